"""A model's state as a flat tuple of real arrays, and the variables that are read off it."""

import warnings
from collections.abc import Callable, Container
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.aliases import PyTree
from ...core.errors import InputError, unknown
from ...core.parameters import is_complex, name_of, spelled
from ...numerics.vectors import Vector, real
from .system import System


class Reader(NamedTuple):
    """One number that is read off the state."""

    name: str
    read: Callable[[Array, Vector], Array]
    #: Its place in the state, unless it is auxiliary.
    place: int | None = None
    #: The length of a full turn, if it is an angle.
    turn: float | None = None


class Space:
    """Translates between a model's own state, such as a NamedTuple, and a flat tuple of real arrays.

    A complex variable z is the two variables `z.real` and `z.imag`.
    """

    def __init__(self, model: System) -> None:
        self.model = model
        named, self._tree = jax.tree.flatten_with_path(model.starting_state())
        #: The model's own variables: their names and shapes, and which are complex.
        names = [jax.tree_util.keystr(path, simple=True, separator=".") or "state" for path, _ in named]
        self._shapes = [(name, np.shape(x)) for name, (_, x) in zip(names, named, strict=True)]
        self._complex = [is_complex(x) for _, x in named]
        suffixes = [(".real", ".imag") if both else ("",) for both in self._complex]
        self.names = [name + suffix for name, own in zip(names, suffixes, strict=True) for suffix in own]
        self.initial = self._parts([x for _, x in named])
        if not named:
            raise InputError(f"the state of {name_of(model)} has no variables")
        for name in model.angles:
            if name not in self.names:
                raise unknown("angle", name, self.names, f" of {name_of(model)}")
        self.turns = [model.angles.get(name) for name in self.names]
        self.passive = [name in model.passive for name in self.names]
        self.dimension = sum(x.size for x in self.initial)
        #: The space in which each of the model's variables is a part, and the places there of those that are bundled.
        self.whole, self.members = self, list[int]()
        #: Where each part is found in an array that has one number for each variable.
        self.slots: list[int | slice] = list(range(len(self.names)))

    def output_names(self, taken: Container[str] = ()) -> list[str]:
        """The variables as a result calls them. A name that another output has gets the suffix `_state`."""
        return [name + "_state" * (name in taken or name == "status") for name in self.whole.names]

    def spread(self, x: Vector) -> Vector:
        """The state in the `whole` space."""
        return x

    def gather(self, x: Vector) -> Vector:
        """A state of the `whole` space, in this one."""
        return x

    def pack(self, x: Vector) -> PyTree:
        parts = iter(x)
        own = [lax.complex(real(next(parts)), real(next(parts))) if both else next(parts) for both in self._complex]
        return jax.tree.unflatten(self._tree, own)

    def _parts(self, variables: list[Array]) -> Vector:
        pairs = zip(variables, self._complex, strict=True)
        parts = ((jnp.real(x), jnp.imag(x)) if both else (x.real if is_complex(x) else x,) for x, both in pairs)
        return tuple(real(part) for own in parts for part in own)

    def unpack(self, state: PyTree, source: str) -> Vector:
        """What the model's function `source` returned, checked against the state."""
        parts, tree = jax.tree.flatten(state)
        shapes, expected = [np.shape(part) for part in parts], [shape for _, shape in self._shapes]
        plain = type(state) in (tuple, list) and isinstance(self.pack(self.initial), tuple | list)
        # A plain tuple may stand for a NamedTuple, anything for a single variable, and a number for a whole array.
        alike = str(tree) == str(self._tree) or (plain and len(state) == len(parts))
        alike = alike or (len(expected) == 1 and state is not None)
        fits = len(parts) == len(expected) and all(s in ((), e) for s, e in zip(shapes, expected, strict=True))
        if not (alike and fits):
            got = "None" if state is None else f"a {type(state).__name__} with shapes {shapes}"
            wanted = ", ".join(f"{name}{list(shape) or ''}" for name, shape in self._shapes)
            raise InputError(
                f"{name_of(self.model)}.{source} returned {got}, but must return a state like initial: {wanted}"
            )
        for part, both, (name, _) in zip(parts, self._complex, self._shapes, strict=True):
            if is_complex(part) and not both:
                warnings.warn(
                    f"{name_of(self.model)}.{source} returned a complex value for {name}, which starts as a real "
                    "number, so its imaginary part is dropped; for a complex variable, start at one such as 1 + 0j",
                    stacklevel=1,
                )
        return tuple(jnp.broadcast_to(part, x.shape) for part, x in zip(self._parts(parts), self.initial, strict=True))

    def written_as_zero(self, state: PyTree) -> list[bool]:
        """For each part of what a model's function returned, whether it is a plain 0 and not the result of anything."""
        zeros = [isinstance(x, int | float) and x == 0 for x in jax.tree.leaves(state)]
        return [zero for zero, both in zip(zeros, self._complex, strict=True) for _ in range(1 + both)]

    def auxiliary(self, t: Array, x: Vector) -> dict[str, Array]:
        return {name: real(value) for name, value in self.model.auxiliary(t, self.pack(x)).items()}

    def reader(self, name: str | None = None) -> Reader:
        """A variable by name, by default the first. `v[3]` is an element of an array, and `v` its first."""
        name = self.names[0] if name is None else spelled(self.model, name)
        base, _, rest = str(name).partition("[")
        index = rest.removesuffix("]") or "0"
        extra = jax.eval_shape(self.auxiliary, real(0), self.initial) if base not in self.names else {}
        if base not in self.names and base not in extra:
            raise unknown("variable", name, [*self.names, *extra], f" of {name_of(self.model)}")
        place = self.names.index(base) if base in self.names else None
        size = (extra[base] if place is None else self.initial[place]).size
        if not index.isdecimal() or int(index) >= size:
            raise InputError(f"{name} does not exist: {base} has the elements 0 to {size - 1}")

        def read(t: Array, x: Vector) -> Array:
            value = self.auxiliary(t, x)[base] if place is None else x[place]
            return value.ravel()[int(index)] if value.ndim else value

        return Reader(name, read, place, None if place is None else self.turns[place])

    def wrap(self, x: Vector, laps: Vector | None = None) -> tuple[Vector, Vector]:
        """The state with its angles reduced to one turn, and the whole turns counted so far."""
        wrapped, counted, earlier = list(x), [], iter(laps or ())
        for i, turn in enumerate(self.turns):
            if turn is not None:
                whole = jnp.floor(x[i] / turn)
                wrapped[i] = x[i] - turn * whole
                counted.append(whole + next(earlier, 0))
        return tuple(wrapped), tuple(counted)

    def unwrap(self, x: Vector, laps: Vector) -> Vector:
        counts = iter(laps)
        return tuple(a if turn is None else a + turn * next(counts) for a, turn in zip(x, self.turns, strict=True))

    def difference(self, x: Vector, y: Vector) -> Vector:
        """x − y, the short way round for angles."""
        return tuple(
            a - b if turn is None else a - b - turn * jnp.round((a - b) / turn)
            for a, b, turn in zip(x, y, self.turns, strict=True)
        )
