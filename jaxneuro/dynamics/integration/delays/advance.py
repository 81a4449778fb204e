"""One attempt at a step of a flow with delays. Its stages are those of `integration.advance`, reading a window.

A step that overlaps a delay needs a guess of its own path. The first is the last step's interpolant, continued. If the
path then turns out to differ by more than the tolerance allows, the step is repeated with that path as the guess.
"""

import jax.numpy as jnp
from jax import Array, lax

from ....core.aliases import Real
from ....core.status import Status, fail
from ....numerics.vectors import Vector, choose, largest, length, lowered, minus, raised, real, some, when
from ...solvers import Interpolant
from ...solvers.clock import Clock
from ...systems.space import Reader
from ..advance import (
    Attempt,
    Verdict,
    accept_or_reject,
    attempt_step,
    completed,
    propose,
    tangent_curves,
    tangent_starts,
)
from ..events import Outcome
from ..flow_step import FlowStep
from ..stepper import Mark, Point, Step
from .ring import SMOOTH, curve_at, line
from .saltation import Crossing, after_echo, crossing
from .setup import DelaySetup, Ending, without_past
from .tangents import frame_of
from .window import Slot, Window

#: An interpolant is continued for up to so many of its own lengths. Beyond that, a straight line is the better guess.
_FURTHEST = 3
#: An adaptive step is halved after so many repeats, and does not grow if it has needed the second number.
_MOST_REPEATS, _COSTLY_REPEATS = 4, 2
#: A fixed step cannot be. It is taken after so many, and fails if it still misses by the second number of tolerances.
_MOST_FIXED_REPEATS, _HOPELESS = 16, 1e6
#: A guess will do if its error moves the state by this share of the error scale, which is a third of the tolerance.
_GUESS_SHARE = 0.01


class _DelayStep(FlowStep):
    def peak(self, reader: Reader, rising: Array, above: Real) -> tuple[Mark, Array]:
        """An arrival that fires a cell at once makes a maximum too, though the cell was not rising."""
        mark, climbing = super().peak(reader, rising, above)
        t, outcome = self.dense.t + self.dt, self.outcome
        highest = raised(raised(reader.read(t, outcome.end), reader.read(t, outcome.after.state)), above)
        for state in outcome.passed:
            is_top = self.accepted & outcome.changed & (reader.read(t, state) > highest)
            mark = choose(is_top, Mark(jnp.array(True), self.dt, state), mark)
        return mark._replace(times=1), climbing


def advance(stepper: DelaySetup, point: Point, until: Clock) -> Step:
    past = point.memory.past
    outlooks, window = stepper.looking(point.clock.t, past, frame_of(point))
    here = _with_rates(stepper, without_past(point), window, past.stale)
    proposal = propose(stepper.reading(window), here, until)
    plan = stepper.plan(point, outlooks, proposal.h, proposal.lands, proposal.usual)
    kept = ~plan.is_changed
    proposal = proposal._replace(h=plan.h, lands=proposal.lands & kept, due=[due & kept for due in proposal.due])
    proposal = proposal._replace(shortened=proposal.shortened | plan.is_changed)
    overlaps = stepper.overlaps(plan)
    window = window and _with_guess(stepper, point, here, window, overlaps, plan.h)

    own = stepper.reading(window)._with(lengths=[jnp.sqrt(tangent.square) for tangent in frame_of(point)])
    attempt = attempt_step(own, here, proposal)
    curves = [attempt.dense.curve(), *tangent_curves(own, here, attempt)]
    verdict, repeats = accept_or_reject(own, here, proposal, attempt), past.repeats
    if window:
        miss = when(some(overlaps), lambda: _miss(own, here, window, overlaps, attempt, curves), real(0))
        verdict, repeats, is_lost = _repeated(here, verdict, plan.h, miss, repeats)
        here = here._replace(status=fail(here.status, is_lost, Status.NOT_CONVERGED))

    outcome = Outcome.uneventful(attempt.trial, attempt.tangents, here.memory.modes, own.events.passed)
    crossed = Crossing.none(outcome, stepper.equations.triggers)
    if stepper.is_eventful:
        crossed = crossing(own, point, outlooks, plan, proposal, attempt.dense, curves, verdict.accepted, crossed)
        own = after_echo(own, point, outlooks, plan, curves, ~crossed.outcome.cut)
    step = completed(own, here, until, proposal, attempt.dense, verdict, crossed.outcome)
    order, is_whole = _order(stepper, crossed.outcome), ~crossed.outcome.cut
    lags = crossed.lags if stepper.is_eventful else ()
    ending = Ending(verdict.accepted, step.dt, plan.h, curves, order, is_whole, crossed.sent, lags)
    before = point._replace(memory=point.memory._replace(past=past._replace(repeats=repeats)))
    after = stepper.remembered(before, step.after, outlooks, plan, ending)
    return _DelayStep(**{**vars(step), "before": point, "after": after})


def _with_rates(stepper: DelaySetup, point: Point, window: Window | None, stale: Array) -> Point:
    """The last step's rates hold unless the past that is read has just jumped."""
    x, sides, t = point.state, point.memory.modes.sides, real(0) if window else point.clock.t

    def rates() -> tuple[Vector, list[Vector]]:
        equations = [stepper.within(window, i) if window else stepper.equations for i in range(len(point.frame) or 1)]
        pairs = zip(equations, point.frame, strict=False)
        tangents = [own.tangent_rate(t, x, sides, stepper.from_units(old.vector)) for own, old in pairs]
        return equations[0].field(t, x, sides), list(map(stepper.in_units, tangents))

    rate, others = when(stale, rates, (point.memory.rate, [own.rate for own in point.frame]))
    frame = tuple(own._replace(rate=new) for own, new in zip(point.frame, others, strict=True))
    return point._replace(frame=frame, memory=point.memory._replace(rate=rate))


def _with_guess(
    stepper: DelaySetup, point: Point, here: Point, window: Window, overlaps: list[Array], h: Array
) -> Window:
    """`point` has the rings, and `here` the rates."""
    ring, is_repeat = point.memory.past.ring, point.memory.past.repeats > 0
    starts = [(here.state, here.memory.rate), *tangent_starts(stepper, here)]
    lines = [line(stepper.recorded(x), stepper.recorded(rate), stepper.terms) for x, rate in starts]

    def guessed() -> Window:
        index = jnp.where(is_repeat, ring.head, ring.head - 1)
        record = ring.record(index)
        slot = Slot(real(0), jnp.where(is_repeat, 0, -record.length), record.speed)
        curves = [curve_at(table, index) for table in (ring.curves, *(own.curves for own in frame_of(point)))]
        is_near = (record.speed > 0) & (h < _FURTHEST * record.length) & (record.order > 1)
        straight = Slot(real(0), real(0), real(1)), lines
        return window.with_guess(overlaps, *choose(is_repeat | is_near, (slot, curves), straight))

    return when(some(overlaps), guessed, window.with_no_guess(lines))


def _miss(
    stepper: DelaySetup,
    point: Point,
    window: Window,
    overlaps: list[Array],
    attempt: Attempt,
    curves: list[Interpolant],
) -> Array:
    """How far the step's own path would have moved its end, had it been the guess, over what is allowed."""
    h, end, sides = attempt.dense.h, attempt.trial.end, point.memory.modes.sides
    recorded = [tuple(map(stepper.recorded, curve)) for curve in curves]
    better = window.with_guess(overlaps, Slot(real(0), real(0), 1 / h), recorded)
    change = minus(stepper.within(better, 0).field(h, end, sides), attempt.trial.rate)
    misses = [abs(h * a) / (_GUESS_SHARE * b) for a, b in zip(change, stepper.error_scales(end), strict=True)]
    for i, (own, floor) in enumerate(zip(attempt.tangents, stepper.tangent_floors(point.frame, h), strict=True)):
        change = minus(stepper.within(better, i).tangent_rate(h, end, sides, own.end), own.rate)
        size = length(stepper.in_units(own.end)) + (0 if floor is None else floor)
        misses.append(jnp.nan_to_num(h * length(stepper.in_units(change)) / (stepper.accuracy * size)))
    return lax.stop_gradient(largest(misses))


def _repeated(point: Point, verdict: Verdict, h: Array, miss: Array, repeats: Array) -> tuple[Verdict, Array, Array]:
    """The verdict once the guess is judged too, the count of repeats, and whether a fixed step has failed."""
    old, new, misses = point.memory.controller, verdict.controller, miss > 1
    if new is None:
        again = misses & (repeats < _MOST_FIXED_REPEATS)
        return verdict._replace(accepted=~again), jnp.where(again, repeats + 1, 0), ~again & (miss > _HOPELESS)
    again, h = verdict.accepted & misses & (repeats < _MOST_REPEATS), lax.stop_gradient(h)
    halved = old._replace(h=h / 2, rejected=jnp.array(True), idle=old.idle + 1)
    new = new._replace(h=jnp.where(repeats >= _COSTLY_REPEATS, lowered(new.h, old.h), new.h))
    new = choose(verdict.accepted & misses, choose(again, old, halved), new)
    return Verdict(verdict.accepted & ~misses, new, None), jnp.where(again, repeats + 1, 0), jnp.array(False)


def _order(stepper: DelaySetup, outcome: Outcome) -> Array:
    """Of the breakpoint that an event has made in the recorded variables."""
    if not stepper.is_eventful:
        return real(SMOOTH)

    def differs(first: Vector, second: Vector) -> Array:
        return jnp.asarray(some((a != b).any() for a, b in stepper.recorded(list(zip(first, second, strict=True)))))

    jumps, bends = differs(outcome.end, outcome.after.state), differs(outcome.slope, outcome.after.rate)
    return jnp.where(outcome.changed, jnp.where(jumps, 0, jnp.where(bends, 1, 2)), real(SMOOTH))
