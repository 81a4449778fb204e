"""Many scalar variables as one array, so that the program for a large model is hardly longer than its field.

The solver and the measures write a few hundred operations for each part of the state, which for a hundred scalars would
take minutes to compile. Each variable in the bundle keeps its own size, so no tolerance changes.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .system import Reader, Space
from .vectors import Vector

#: Fewer than this run faster as separate numbers, and compile soon enough.
FEWEST = 24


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
        self.initial = self._gather(whole.initial)

    def _gather(self, x: Vector) -> Vector:
        return (*(x[i] for i in self._apart), _stacked([x[i] for i in self.members]))

    def spread(self, x: Vector) -> Vector:
        parts = dict(zip((*self._apart, *self.members), (*x[:-1], *_elements(x[-1])), strict=True))
        return tuple(parts[i] for i in range(len(parts)))

    def pack(self, x: Vector) -> Any:
        return self.whole.pack(self.spread(x))

    def unpack(self, state: Any, source: str) -> Vector:
        return self._gather(self.whole.unpack(state, source))

    def reader(self, name: str | None = None) -> Reader:
        """One in the bundle has no place of its own, like an auxiliary variable."""
        own = self.whole.reader(name)
        if own.place in self.members:
            index = self.members.index(own.place)
            return Reader(own.name, lambda t, x: x[-1][index])
        place = None if own.place is None else self._apart.index(own.place)
        return own._replace(read=lambda t, x: own.read(t, self.spread(x)), place=place)
