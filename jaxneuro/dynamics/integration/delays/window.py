"""The few records that one step reads, taken out of the ring once for all its stages.

A step reads at most `SLOTS` records at each delay, and is shortened if it would need more. So it cannot pass over
something brief in the past, such as a spike that has set out towards a cell at rest. It also ends at the echo of a
breakpoint, so it never interpolates across one.

A step that is longer than a delay τ *overlaps*: it reads itself. Its path is then guessed as P, and the delayed state
is taken as x(t) − (P(t) − P(t − τ)). That is exact at τ = 0, and an error in P enters only through its change over τ.

Times here are counted from the start of the step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....core.aliases import Flag
from ....numerics.vectors import Vector, choose, real
from ...fields.delays import Delayed
from ...solvers import Interpolant, interpolate
from .ring import SMOOTH, Cursor, Ring, curve_at

#: With two, steps would often be cut short by the uneven records of an ordinary orbit. Each more is read at every step.
SLOTS = 3


class Slot(NamedTuple):
    """A record as one delay sees it: the time from which it serves, and at which its θ is 0."""

    opens: Array
    start: Array
    speed: Array


class Outlook(NamedTuple):
    """What lies ahead of one cursor."""

    slots: tuple[Slot, ...]
    #: When each record is used up. Infinite for one that is not yet written, or lies beyond a breakpoint.
    ends: tuple[Array, ...]
    #: The longest step that the slots serve, and the order of the breakpoint there.
    room: Array
    order: Array

    @property
    def last(self) -> Array:
        """The number of the slot that ends at `room`."""
        return sum((end < jnp.inf).astype(int) for end in self.ends) - jnp.ones((), int)


def outlook(ring: Ring, cursor: Cursor, deepest: int) -> Outlook:
    """Steps land on the echoes of breakpoints whose order is below `deepest`."""
    slots, ends, start, is_open = [], [], -cursor.offset, cursor.delay > 0
    room, order = real(jnp.inf), real(SMOOTH)
    for i in range(SLOTS):
        record = ring.record(cursor.number + i)
        is_open &= cursor.number + i < ring.head if i else True
        slots.append(Slot(jnp.where(is_open, start, jnp.inf), start, record.speed))
        start += record.length
        ends.append(jnp.where(is_open, start, jnp.inf))
        breaks = is_open & (record.order < deepest)
        room = jnp.where(is_open if i == SLOTS - 1 else breaks, start, room)
        order = jnp.where(breaks, record.order, order)
        is_open &= ~breaks
    return Outlook(tuple(slots), tuple(ends), room, order)


def moved_on(cursor: Cursor, ahead: Outlook, dt: Array, slack: Array, may_echo: Flag) -> tuple[Cursor, Array]:
    """The cursor after a step of length dt, and whether it has passed the breakpoint, which it does only if it may."""
    index, offset, is_held = cursor.number, cursor.offset + dt, (ahead.order < SMOOTH) & jnp.logical_not(may_echo)
    for end, onward in zip(ahead.ends, (*ahead.ends[1:], jnp.inf), strict=True):
        passes = (end <= dt + slack) & ~(is_held & (onward == jnp.inf))
        index, offset = index + passes, jnp.where(passes, dt - end, offset)
    return Cursor(cursor.delay, index, offset), (ahead.order < SMOOTH) & ~is_held & (ahead.room <= dt + slack)


class Timing(NamedTuple):
    """The times of a window, which the state and its tangents share."""

    now: Array
    delays: tuple[Array, ...]
    slots: tuple[tuple[Slot, ...], ...]
    #: Unless the step is known to read only records: whether it overlaps each delay, and the slot of its guess.
    overlaps: tuple[Array, ...] | None = None
    guess: Slot | None = None


class Curves(NamedTuple):
    """The interpolants of a window, for the state or for one tangent."""

    slots: tuple[tuple[Interpolant, ...], ...]
    guess: Interpolant | None = None


class Window(NamedTuple):
    timing: Timing
    state: Curves
    tangents: tuple[Curves, ...]

    @classmethod
    def of(cls, now: Array, ring: Ring, outlooks: Sequence[Outlook], tangents: Sequence[Vector]) -> "Window":
        def load(curves: Vector) -> Curves:
            return Curves(tuple(tuple(curve_at(curves, c.number + i) for i in range(SLOTS)) for c in ring.cursors))

        timing = Timing(now, tuple(c.delay for c in ring.cursors), tuple(own.slots for own in outlooks))
        return cls(timing, load(ring.curves), tuple(map(load, tangents)))

    def with_last(
        self, flags: Sequence[Flag], slots: Sequence[Slot], curves: Sequence[Sequence[Interpolant]]
    ) -> "Window":
        """For each delay whose flag is set, with another last slot. `curves` are by delay, the state's first."""

        def replaced(olds: Sequence[tuple], news: Sequence[object]) -> tuple[tuple, ...]:
            parts = zip(flags, olds, news, strict=True)
            return tuple((*old[:-1], choose(flag, new, old[-1])) for flag, old, new in parts)

        pairs = zip((self.state, *self.tangents), zip(*curves, strict=True), strict=True)
        state, *tangents = (own._replace(slots=replaced(own.slots, new)) for own, new in pairs)
        return Window(self.timing._replace(slots=replaced(self.timing.slots, slots)), state, tuple(tangents))

    def with_guess(self, overlaps: Sequence[Array], slot: Slot, curves: Sequence[Interpolant]) -> "Window":
        """The same with a guess of the step's own path, for the state and each tangent."""
        seen = [Slot(jnp.where(d > 0, d, -jnp.inf), slot.start + d, slot.speed) for d in self.timing.delays]
        return self.with_last(overlaps, seen, [curves] * len(seen))._noting(overlaps, slot, curves)

    def with_no_guess(self, curves: Sequence[Interpolant]) -> "Window":
        """A window of the same shape as `with_guess` gives, for a step that overlaps nothing."""
        return self._noting([jnp.array(False)] * len(self.timing.delays), Slot(*[real(0)] * 3), curves)

    def _noting(self, overlaps: Sequence[Array], slot: Slot, curves: Sequence[Interpolant]) -> "Window":
        pairs = zip((self.state, *self.tangents), curves, strict=True)
        state, *tangents = (own._replace(guess=curve) for own, curve in pairs)
        return Window(self.timing._replace(overlaps=tuple(overlaps), guess=slot), state, tuple(tangents))

    def for_a_jump(self) -> "Window":
        """A jump of the state leaves its past as it was, so that is read off the guess alone."""
        return self._replace(timing=self.timing._replace(overlaps=None, guess=None))


def recall(timing: Timing, curves: Curves, places: Sequence[int], s: Array, x: Vector, is_rough: bool) -> Delayed:
    """The state at each delay, at the time s of the step and the present state x. It is linear in `curves` and x.

    A path that noise makes `is_rough` is taken as straight within a step, and its guess is its start.
    """
    delayed, present = [], tuple(x[place] for place in places)
    guess = timing.guess and curves.guess and interpolate(curves.guess, (s - timing.guess.start) * timing.guess.speed)
    for k, (delay, slots, own) in enumerate(zip(timing.delays, timing.slots, curves.slots, strict=True)):
        chosen = slots[0][1:], own[0]
        for slot, curve in zip(slots[1:], own[1:], strict=True):
            chosen = choose(s > slot.opens, (slot[1:], curve), chosen)
        (start, speed), curve = chosen
        values = interpolate(curve, (s - start) * speed)
        if not (timing.overlaps and guess):
            values = choose(delay > 0, values, present)
        elif is_rough:
            share = jnp.where(delay > 0, 1 - delay / jnp.maximum(s, delay), 1) * timing.overlaps[k]
            values = tuple(a + share * (y - p) for a, y, p in zip(values, present, guess, strict=True))
        else:
            inside = tuple(y + (a - p) for a, y, p in zip(values, present, guess, strict=True))
            values = choose(timing.overlaps[k], inside, values)
        known = dict(zip(places, values, strict=True))
        delayed.append(tuple(known.get(place, part) for place, part in enumerate(x)))
    return tuple(delayed)
