"""Many scalar variables as one array, so that the program for a large model is hardly longer than its field.

The solver and the measures write a few hundred operations for each part of the state, which for a hundred scalars would
take minutes to compile. Each variable in the bundle keeps its own size, so no tolerance changes.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ...core.aliases import PyTree
from ...numerics.vectors import Vector
from ..systems.space import Reader, Space
from ..systems.switches import Held
from .rerolling import Rerolled

#: Fewer than this run faster as separate numbers, and compile soon enough.
FEWEST = 24
#: A field of fewer equations runs faster as it is written, and compiles soon enough.
LONG_FIELD = 1500

#: The field, the levels of the switches, and by number the levels of the resets that hold a switch.
Evaluation = tuple[Vector, tuple[Array, ...], dict[int, Array]]
Evaluate = Callable[[Array, Vector, Held], Evaluation]


def candidates(space: Space, apart: Sequence[str]) -> list[int]:
    """The places of the scalars about which nothing is declared. The first variable is watched, so it stays apart."""
    named = {name.lower() for name in (*apart, *space.model.box)}
    return [
        i
        for i, name in enumerate(space.names)
        if i and not (space.initial[i].ndim or space.turns[i] or space.passive[i] or name.lower() in named)
    ]


@jax.jit
def _elements(bundle: Array) -> Vector:
    return jnp.unstack(bundle)


_stacked = jax.jit(jnp.stack)


class Bundled(Space):
    """The variables that stay apart, in their order, and then the bundle."""

    def __init__(self, whole: Space, members: list[int]) -> None:
        self.whole, self.model, self.dimension, self.members = whole, whole.model, whole.dimension, members
        self._apart = sorted(set(range(len(whole.names))) - set(members))
        self.names = [*(whole.names[i] for i in self._apart), "the bundle"]
        self.turns = [*(whole.turns[i] for i in self._apart), None]
        self.passive = [*(whole.passive[i] for i in self._apart), False]
        self.slots = [*range(len(self._apart)), slice(len(self._apart), None)]
        self.initial = self.gather(whole.initial)

    def gather(self, x: Vector) -> Vector:
        return (*(x[i] for i in self._apart), _stacked([x[i] for i in self.members]))

    def spread(self, x: Vector) -> Vector:
        parts = dict(zip((*self._apart, *self.members), (*x[:-1], *_elements(x[-1])), strict=True))
        return tuple(parts[i] for i in range(len(parts)))

    def pack(self, x: Vector) -> PyTree:
        return self.whole.pack(self.spread(x))

    def unpack(self, state: PyTree, source: str) -> Vector:
        return self.gather(self.whole.unpack(state, source))

    def rerolled(self, evaluate: Evaluate, t: Array, x: Vector, sides: Held) -> Evaluation:
        """`Equations.evaluate` of the whole space, with alike cells computed together."""
        apart, scalar = dict(zip(self._apart, x[:-1], strict=True)), jax.ShapeDtypeStruct((), x[-1].dtype)
        args = (t, tuple(apart.get(i, scalar) for i in range(len(self.whole.names))), sides)
        closed, shapes = jax.make_jaxpr(evaluate, return_shape=True)(*args)
        if len(closed.jaxpr.eqns) < LONG_FIELD:
            rate, switches, resets = jax.jit(evaluate)(t, self.spread(x), sides)
            return self.gather(rate), switches, resets
        given = {i: leaf for i, leaf in enumerate(jax.tree.leaves(args)) if leaf is not scalar}
        values = Rerolled(closed, [1 + i for i in self.members], x[-1], given)
        rate, *levels = jax.tree.unflatten(jax.tree.structure(shapes), closed.jaxpr.outvars)
        bundle = values.stacked([rate[i] for i in self.members])
        own = jax.tree.map(lambda atom: jnp.asarray(values.one(atom)), ([rate[i] for i in self._apart], *levels))
        return (*own[0], jnp.asarray(bundle)), own[1], own[2]

    def reader(self, name: str | None = None) -> Reader:
        """A variable in the bundle has no place of its own, like an auxiliary variable."""
        own = self.whole.reader(name)
        if own.place in self.members:
            index = self.members.index(own.place)
            return Reader(own.name, lambda t, x: x[-1][index])
        place = None if own.place is None else self._apart.index(own.place)
        return own._replace(read=lambda t, x: own.read(t, self.spread(x)), place=place)
