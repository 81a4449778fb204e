"""Two copies of a cell, coupled by gap junctions."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...core import parameters
from ...core.aliases import PyTree, Real
from ...core.errors import InputError, unknown
from ...numerics.vectors import Vector, real
from .delays import DelayFlow, Past, with_past
from .draws import apart
from .flows import Flow, Kick, Reset
from .scales import declared_sizes
from .space import Space
from .system import Threshold, noise_function
from .wrappers import AroundCell

#: What is added to the names of the second copy's variables.
SECOND = "_2"
State = OrderedDict[str, Array]


class GapCoupled(AroundCell, Flow):
    """Two copies of a cell, in which each coupled variable gains k (v₂ − v₁), and its twin the reverse.

    Args:
        cell: any flow. Its parameters, and its `initial`, are those of both copies.
        gap: k for each coupled variable, as in `{"v": 0.1}`. It is the parameter `gap.v`, and is a rate: a
            conductance divided by the capacitance.
        head_start: the second copy's coupled variables start higher by this share of their size, since copies that
            start alike stay so.

    `Transverse` says whether synchrony is stable. Other measures alone follow the pair, with the variables `v` and
    `v_2`, and the spikes of the first copy.
    """

    gap: dict[str, Real]
    head_start: Real
    cell: Flow = eqx.field(metadata=parameters.INLINE)

    prefix: ClassVar[str] = "pair of "
    angles = property(lambda self: self._twice(self.cell.angles))
    box = property(lambda self: self._twice(self.cell.box))
    passive = property(lambda self: tuple(self._twice(dict.fromkeys(self.cell.passive))))
    reads_past = property(lambda self: self.cell.reads_past)
    calculus = property(lambda self: self.cell.calculus)
    draws_every = property(lambda self: self.cell.draws_every)
    bound = property(lambda self: self.cell.bound)
    defaults = property(lambda self: self.cell.defaults)
    guesses_spike = property(lambda self: self.cell.guesses_spike)
    shown = property(lambda self: (*(f"gap.{name}" for name in self.gap), *self.cell.shown))
    labels = property(lambda self: {**self.cell.labels, **{f"gap.{name}": f"coupling of {name}" for name in self.gap}})

    def __init__(self, cell: Flow, gap: Mapping[str, Real], head_start: Real = 0.01) -> None:
        self.cell, self.head_start = self.checked(cell), head_start
        if not isinstance(gap, Mapping) or not gap:
            raise InputError(f"gap must give a strength for each coupled variable, as in {{'v': 0.1}}, not {gap!r}")
        self.gap = dict(sorted((parameters.spelled(cell, name), strength) for name, strength in gap.items()))
        space, where = Space(cell), f" of {parameters.name_of(cell)}"
        for name, strength in self.gap.items():
            if name not in space.names:
                raise unknown("state variable", name, space.names, where)
            if name in cell.angles or name in cell.passive:
                kind = "an angle" if name in cell.angles else "passive"
                raise InputError(f"{name}{where} is {kind}, so a difference in it drives no current")
            if not isinstance(strength, int | float) and getattr(strength, "shape", None) != ():
                raise InputError(f"gap.{name} must be one number, not {strength!r}; to vary it, scan gap.{name}")
        if taken := [name for name in space.names if name + SECOND in space.names]:
            raise InputError(f"the second copy's {taken[0]} would be {taken[0]}{SECOND}, which is a variable{where}")

    @staticmethod
    def _twice(table: Mapping[str, PyTree]) -> dict[str, PyTree]:
        return {**table, **{name + SECOND: value for name, value in table.items()}}

    def _joined(self, space: Space, first: Sequence[PyTree], second: Sequence[PyTree]) -> State:
        return OrderedDict(zip(self._twice(dict.fromkeys(space.names)), (*first, *second), strict=True))

    def _copies(self, s: State) -> tuple[Space, list[Vector]]:
        parts = tuple(s.values())
        return Space(self.cell), [parts[: len(parts) // 2], parts[len(parts) // 2 :]]

    def starting_state(self) -> State:
        space = Space(self.cell)
        parts = zip(space.names, space.initial, declared_sizes(space), strict=True)
        ahead = [
            x + self.head_start * (size or jnp.where(x == 0, 1, abs(x))) if name in self.gap else x
            for name, x, size in parts
        ]
        return self._joined(space, space.initial, ahead)

    def history(self, t: Array) -> State:
        """Only for a cell with delays. Both copies have its history."""
        space, cell = Space(self.cell), cast(DelayFlow, self.cell)
        own = space.unpack(cell.history(t), "history")
        return self._joined(space, own, own)

    def _call(self, function: Callable[..., PyTree], which: int, t: Array, s: State, past: Past | None) -> PyTree:
        """One of the cell's functions, for one copy."""

        def own(s: State) -> PyTree:
            space, copies = self._copies(s)
            return space.pack(copies[which])

        return with_past(self.cell, function, t, own(s), past and (lambda delay: own(past(delay))))

    def field(self, t: Array, s: State, past: Past | None = None) -> State:
        space, (first, second) = self._copies(s)

        def of(own: Vector, other: Vector) -> list[Array]:
            with apart(own is second):
                rates = space.unpack(self._call(self.cell.field, int(own is second), t, s, past), "field")
            parts = zip(space.names, rates, own, other, strict=True)
            return [rate + self.gap[name] * (y - x) if name in self.gap else rate for name, rate, x, y in parts]

        return self._joined(space, of(first, second), of(second, first))

    def noise(self, t: Array, s: State, past: Past | None = None) -> State | list[State]:
        """Each copy has sources of its own."""
        space, own = Space(self.cell), noise_function(self.cell, arguments=2)

        def parts(state: PyTree) -> list[Real]:
            return [
                0.0 if zero else g
                for g, zero in zip(space.unpack(state, "noise"), space.written_as_zero(state), strict=True)
            ]

        (first, second), none = (self._call(own, which, t, s, past) for which in (0, 1)), [0.0] * len(space.names)
        if not isinstance(first, list):
            return self._joined(space, parts(first), parts(second))
        return [
            *(self._joined(space, parts(g), none) for g in first),
            *(self._joined(space, none, parts(g)) for g in second),
        ]

    def events(self) -> list[Reset | Kick]:
        def when(reset: Reset, which: int, t: Array, s: State, past: Past | None = None) -> Real:
            return self._call(reset.when, which, t, s, past)

        def to(event: Reset | Kick, chosen: tuple[int, ...], t: Array, s: State, past: Past | None = None) -> State:
            space, copies = self._copies(s)
            for which in chosen:
                with apart(which):
                    copies[which] = space.unpack(self._call(event.to, which, t, s, past), "events")
            return self._joined(space, *copies)

        def copied(event: Reset | Kick) -> list[Reset | Kick]:
            if isinstance(event, Kick):
                return [event._replace(to=functools.partial(to, event, (0, 1)))]
            own = [(functools.partial(when, event, i), functools.partial(to, event, (i,))) for i in (0, 1)]
            return [
                event._replace(when=own[0][0], to=own[0][1]),
                event._replace(when=own[1][0], to=own[1][1], spike=False),
            ]

        return [one for event in self.cell.events() for one in copied(event)]

    def auxiliary(self, t: Array, s: State) -> dict[str, Real]:
        space, (first, second) = self._copies(s)
        return {**space.auxiliary(t, first), **{name + SECOND: x for name, x in space.auxiliary(t, second).items()}}

    def admits(self, s: State) -> Array:
        space, (first, second) = self._copies(s)
        return jnp.logical_and(self.cell.admits(space.pack(first)), self.cell.admits(space.pack(second)))

    def spike(self) -> Threshold | None:
        return self.cell.spike()

    def drive_period(self) -> Real | None:
        return self.cell.drive_period()

    def fastest_decay(self) -> Real | None:
        decay = self.cell.fastest_decay()
        return None if decay is None else decay + 2 * real([0.0, *self.gap.values()]).max()
