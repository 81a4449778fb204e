"""The stepper of a flow with delays: how it starts, how it loops, and what it tells the measures about its past."""

from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ....core.aliases import Flag, Real
from ....core.loops import repeat, steps_go_on
from ....core.status import Status, fail
from ....numerics.vectors import Vector, choose, every, length, raised, real, some
from ...solvers import interpolate
from ...solvers.clock import Clock
from ..flow_stepper import FlowStepper
from ..stepper import Point, Step, Stepper
from ..tangents import Frame, longest_length
from . import initial
from .advance import advance
from .arrivals import Queue
from .past import Past
from .ring import Ring, Stretch, curve_at
from .setup import SPARE, DelaySetup
from .tangents import Metric, first_frame, frame_of, general_vectors, orthogonalised, with_frame

T = TypeVar("T")
#: The records of a constant history, which give the first tangents room to differ, and the fewest of any other, between
#: whose nodes a narrower pulse could hide.
_CONSTANT_RECORDS, _LEAST_RECORDS = 16, 64
#: The history is fitted to this share of the error scale, which is a third of the tolerance.
_FIT_SHARE = 0.01
#: The exponents beyond one for each variable that a spectrum has by default, and the most that it may have.
_MORE_EXPONENTS, _MOST_EXPONENTS = 3, 32
#: A mode is not resolved if it decays by more than so many e-foldings in a step.
_FASTEST_PER_STEP = 2
#: Several tangents are orthogonalised after each delay, but not after fewer steps than this, or else as soon as one has
#: grown to this length.
_FEWEST_STEPS, _LONGEST_OF_SEVERAL = 4, 2.0**10
#: A single tangent passes through zero. It is resolved down to its change over so many steps.
_STEPS_OF_CHANGE = 3
#: The shares of the longest delay at which two pasts are compared. They are far from simple fractions of it.
_AGES = (0.236, 0.559, 0.883)
#: Where a resumed rate differs from the last by more than this share, a parameter has been stepped.
_BEND = 1e-6


class DelayStepper(DelaySetup):
    #: A packed past to start from, unless the flag is false.
    carried: tuple[Array, Array] | None = None
    #: While a step is taken, the whole length of each tangent.
    lengths: Sequence[Array] = ()
    #: How many tangents error control resolves.
    resolved: int = _MOST_EXPONENTS

    @property
    def dimension(self) -> int:
        more = _MORE_EXPONENTS if self.equations.recorded else max(self.equations.triggers, 2)
        return min(super().dimension + more, _MOST_EXPONENTS)

    @property
    def most_exponents(self) -> int:
        return _MOST_EXPONENTS

    @property
    def has_stretches(self) -> bool:
        return False

    def blank_past(self) -> Past:
        like = self.recorded(self.space.initial)
        ring = Ring.empty(self.capacity, self.terms, like) if like else None
        queues = tuple(Queue.empty(self.capacity) for _ in self.equations.arrivals)
        return Past(ring, queues, jnp.array(True), jnp.zeros((), int))

    def carrying(self, packed: Array, is_given: Array) -> Self:
        return self._with(carried=(packed, is_given))

    @property
    def has_valid_delays(self) -> Array:
        delays = [real(0), *self.equations.delays, *(own.every for own in self.equations.arrivals)]
        return every((delay >= 0) & (delay < jnp.inf) for delay in map(real, delays))

    @property
    def _delays(self) -> list[Array]:
        return [jnp.where(self.has_valid_delays, delay, 0) for delay in self.equations.delays]

    def history_step(self, span: Array) -> Array:
        """The usual length of a record of the history."""
        if self.fixed_step is not None:
            return real(self.fixed_step)
        return span / (_CONSTANT_RECORDS if self.equations.has_constant_history else _LEAST_RECORDS)

    def _first_past(self) -> Past:
        past = self.blank_past()
        if past.ring:
            span, places = real(self._delays).max(), self.equations.recorded

            def allowed(x: Vector) -> Vector:
                return tuple(_FIT_SHARE * self.error_scale(own, place) for own, place in zip(x, places, strict=True))

            history, step = lambda t: self.recorded(self.equations.history(t)), self.history_step(span)
            past = past._replace(
                ring=initial.filled(past.ring, history, span, step, allowed if self.control.adaptive else None)
            )
        if self.carried:
            past = choose(self.carried[1], past.unpacked(self.carried[0]), past)
            past = past._replace(ring=past.ring and past.ring.with_breakpoint(0))
        return past._replace(ring=past.ring and initial.for_delays(past.ring, self._delays))

    def start(self, state: Vector | None = None, t: Real | None = None) -> Point:
        assert t is None, "the history ends at t = 0"
        past = self._first_past()
        point = super(DelayStepper, self.reading(self.looking(real(0), past, ())[1])).start(state)
        is_new = ~self.carried[1] if self.carried else True
        parts = zip(past.queues, self.equations.resets, point.memory.modes.armed, self.equations.arrivals, strict=False)
        queues = tuple(
            queue.after(False, ~armed & reset.at_start & is_new, point.clock.after(arrival.every))
            for queue, reset, armed, arrival in parts
        )
        status = fail(point.status, ~self.has_valid_delays, Status.INVALID_PARAMETERS)
        return point._replace(status=status, memory=point.memory._replace(past=past._replace(queues=queues)))

    def relocated(self, point: Point, state: Vector) -> Point:
        """In a state that it has always had."""
        past, delays = point.memory.past, self._delays
        ring = past.ring and initial.constant(past.ring, self.recorded(state), real(delays).max(), _CONSTANT_RECORDS)
        queues = tuple(queue._replace(first=queue.end) for queue in past.queues)
        past = Past(ring and initial.for_delays(ring, delays), queues, jnp.array(True), 0 * past.repeats)
        return super().relocated(point._replace(memory=point.memory._replace(past=past)), state)

    def resumed(self, point: Point) -> Point:
        past, delays = point.memory.past, self._delays
        if ring := past.ring:
            is_changed = some(cursor.delay != delay for cursor, delay in zip(ring.cursors, delays, strict=True))
            past = past._replace(ring=initial.for_delays(ring, delays, is_changed))
        after = FlowStepper.relocated(self.reading(self.looking(point.clock.t, past, ())[1]), point, point.state)
        if past.ring:
            pairs = zip(after.memory.rate, point.memory.rate, strict=True)
            bends = some((abs(new - old) > _BEND * abs(new + old)).any() for new, old in pairs)
            past = past._replace(ring=past.ring.with_breakpoint(jnp.where(bends, 1, jnp.inf)))
        return after._replace(memory=after.memory._replace(past=past._replace(repeats=0 * past.repeats)))

    def failures(self, point: Point) -> list[tuple[Flag, Status]]:
        return [*super().failures(point), (point.memory.past.load > self.capacity - SPARE, Status.HISTORY_FULL)]

    def advance(self, point: Point, until: Clock) -> Step:
        return advance(self, point, until)

    def _spares(self, count: int) -> list[Vector]:
        idle = [a or b for a, b in zip(self.space.passive, self.ignored or self.space.passive, strict=True)]
        return general_vectors(self.space.initial, count, idle if self.frozen.damping else self.space.passive)

    def with_frame(self, point: Point, count: int) -> Point:
        return self.with_tangents(point, self._spares(count))

    def with_tangents(self, point: Point, vectors: list[Vector]) -> Point:
        """Each is given a past of its own, and they are then made orthogonal."""
        if not vectors:
            return point._replace(frame=())
        past = point.memory.past._replace(stale=jnp.array(True), repeats=0 * point.memory.past.repeats)
        recorded = [self.recorded(self.from_units(vector)) for vector in vectors]
        frame = first_frame(past, vectors, recorded, self.span, self.jumps)
        frame = tuple(own._replace(rate=()) for own in frame) if self.is_noisy else frame
        point = self._orthogonalised(with_frame(point._replace(memory=point.memory._replace(past=past)), frame))
        return point._replace(frame=tuple(own._replace(doublings=real(0)) for own in point.frame))

    def _orthogonalised(self, point: Point) -> Point:
        rate = lax.stop_gradient(jnp.fmax(real(self.scales.rate), 1 / self.space.model.defaults.duration))
        past, oldest = point.memory.past, jnp.zeros((), int)
        if ring := past.ring:
            pairs = zip(self.equations.felt, ring.cursors, strict=True)
            oldest = jnp.stack([jnp.where(is_felt, cursor.number, ring.head - 1) for is_felt, cursor in pairs]).min()
        metric = Metric(self.span, self.recorded(self.units), rate, oldest)
        frame = orthogonalised(frame_of(point), past, metric, self._spares(len(point.frame)))
        past = past._replace(stale=jnp.array(True))
        return with_frame(point._replace(memory=point.memory._replace(past=past)), frame)

    def tangent_floors(self, frame: Frame, h: Array) -> list[Array | None]:
        """A tangent may be all lag and no present value, so there is a floor far below where it is rescaled."""
        parts = zip(super().tangent_floors(frame, h), frame, self.lengths, strict=True)
        floors: list[Array | None] = [
            _STEPS_OF_CHANGE * h * length(own.rate) + whole / longest_length() ** 2 + (0 if floor is None else floor)
            for floor, own, whole in parts
        ]
        return [floor if i < self.resolved else real(jnp.inf) for i, floor in enumerate(floors)]

    def resolving(self, count: int) -> Self:
        """A copy for a run that reads only so many exponents. The next may be one of order −1/τ, however short τ is."""
        return self._with(resolved=max(count, 1))

    def least_exponent(self, first: Point, last: Point) -> Array:
        return -_FASTEST_PER_STEP * (self.steps(last) - self.steps(first)) / last.clock.since(first.clock)

    def _is_due(self, point: Point, steps: Array, last: Clock) -> Array:
        """Whether the tangents must be orthogonalised, so many steps after the `last` time."""
        sizes = [length(own.vector) for own in point.frame]
        has_turned = (steps >= _FEWEST_STEPS) & (point.clock.since(last) >= self.span)
        if len(sizes) > 1:
            return has_turned | some(size > _LONGEST_OF_SEVERAL for size in sizes)
        return (sizes[0] > longest_length()) | (has_turned & (sizes[0] < 1 / longest_length()))

    def _fold(
        self, point: Point, until: Clock, watch: Callable[[T, Step], T], seen: T, going: Callable[[Point, T], Array]
    ) -> tuple[Point, T]:
        """It ends with orthogonal tangents. A single one is seldom due, so there the inner loop is the long one."""
        if not point.frame:
            return Stepper._fold(self, point, until, watch, seen, going)
        marks = (steps_go_on, jnp.asarray) if len(point.frame) == 1 else (jnp.asarray, steps_go_on)

        def step(carry: tuple[Point, T, Array]) -> tuple[Point, T, Array]:
            taken = self.advance(carry[0], until)
            return taken.after, watch(carry[1], taken), carry[2] + 1

        def stretch(carry: tuple[Point, T]) -> tuple[Point, T]:
            def steps_on(own: tuple[Point, T, Array]) -> Array:
                return marks[0](going(*own[:2]) & ((own[2] == 0) | ~self._is_due(own[0], own[2], carry[0].clock)))

            point, seen, _ = repeat(steps_on, step, (*carry, jnp.zeros((), int)))
            return self._orthogonalised(point), seen

        return lax.while_loop(lambda carry: marks[1](going(*carry)), stretch, (point, seen))

    def fingerprint(self, step: Step | None, offset: Array) -> Vector:
        """The recorded variables at a few ages, and two moments of the times at which each queue's resets arrive.

        The moments give no weight to a reset that is just leaving or arriving, which may be on either side of a mark.
        """
        if step is None:
            still = tuple(map(jnp.zeros_like, self.recorded(self.space.initial)))
            return (*still * len(_AGES), *[real(0)] * 2 * self.equations.triggers)
        past, numbers, now = step.after.memory.past, list[Array](), step.before.clock.after(offset)
        if ring := past.ring:
            for cursor in ring.sought([share * self.span + step.dt - offset for share in _AGES]):
                numbers += interpolate(
                    curve_at(ring.curves, cursor.number), cursor.offset * ring.record(cursor.number).speed
                )
        for queue, old, own in zip(past.queues, step.before.memory.past.queues, self.equations.arrivals, strict=True):

            def add(i: Array, sums: Vector, queue: Queue = queue, delay: Real = own.every) -> Vector:
                share = jnp.clip(queue.due(i).since(now) / jnp.where(delay > 0, delay, 1), 0, 1)
                return sums[0] + share * (1 - share), sums[1] + share**2 * (1 - share)

            numbers += queue._replace(first=old.first, end=old.end).fold(add, (real(0), real(0)))
        return lax.stop_gradient(tuple(numbers))

    def past_gaps(self, first: Vector, second: Vector, scales: Sequence[Array]) -> list[tuple[Array, Array]]:
        places = [*self.equations.recorded * len(_AGES), *[None] * 2 * self.equations.triggers]
        return [
            (abs(a - b), real(1)) if place is None else (abs(self._gap(place, a, b)), scales[place])
            for place, a, b in zip(places, first, second, strict=True)
        ]

    def _gap(self, place: int, a: Array, b: Array) -> Array:
        turn = self.space.turns[place]
        return a - b if turn is None else a - b - turn * jnp.round((a - b) / turn)

    def past_spread(self, point: Point) -> Vector:
        past, places = point.memory.past, self.equations.recorded

        def widen(spread: dict[int, Array], own: Stretch) -> dict[int, Array]:
            curve = curve_at(past.ring.curves, own.number)
            for share in (0, 0.5, 1):
                pairs = zip(places, interpolate(curve, own.theta(share)), strict=True)
                spread = {i: raised(spread[i], abs(self._gap(i, x, point.state[i]))) for i, x in pairs}
            return spread

        spread = {place: jnp.zeros_like(point.state[place]) for place in places}
        spread = past.ring.walk_back(self.span, widen, spread) if past.ring else spread
        is_waiting = some(queue.end > queue.first for queue in past.queues)
        parts = (spread.get(place, jnp.zeros_like(x)) for place, x in enumerate(point.state))
        return lax.stop_gradient(tuple(jnp.where(is_waiting, jnp.inf, part) for part in parts))

    def packed_size(self) -> int:
        return jax.eval_shape(lambda: self.blank_past().packed(Clock.zero())).size
