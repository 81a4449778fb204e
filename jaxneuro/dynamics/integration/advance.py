"""One attempt at a step of a flow. `advance` has the outline, and its stages follow in their order.

A step never passes a set time (the end of the run, a kick or a beat of the drive): it is shortened beforehand to land
there. Resets and switches cannot be foreseen, so they are located afterwards on the dense output, and cut the step.
Points run in batches, so a rejection is no branch: the step is worked out, and the point stays where it was.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag
from ...core.precision import epsilon, is_double
from ...numerics.implicit import only_derivative
from ...numerics.vectors import Vector, choose, length, real, some, when
from ..solvers import Interpolant, Trial
from ..solvers.clock import Clock
from ..solvers.control import ControllerState
from ..solvers.dense_output import DenseOutput
from ..solvers.stiffness import Stiffness, WithRate, implicit_trials, is_limited
from ..systems.scales import flat
from . import blow_up, damped
from .events import Outcome
from .flow_memory import Recent
from .flow_setup import FlowSetup
from .flow_step import FlowStep
from .stepper import Point, Step
from .tangents import Frame, Tangent, renormalise

#: A pulse shortens a step to no less than so many roundings of the time, so that the field sees the time move.
_LEAST_ROUNDINGS = 4
#: Set times coincide if they are within so many roundings of the time, but never beyond this share of a timer's
#: interval, which in a long run in float32 can be less.
_TIE_ROUNDINGS, _TIE_SHARE = 8, 1e-3
#: A guard with a jump looks rough at any step, so roughness does not reject one of fewer instants than this.
_ROUGH_INSTANTS = 100
#: An event follows the last at once if it comes within so many times the uncertainty of a located event, √ε of a step.
#: In float32 that would be 3 % of a step, so there only `instant` counts.
_ZENO_GAP = 100
#: What such an event adds to `Recent.zeno` if it is the same as the last: three in no time are taken never to end.
#: If a reset serves many cells, each variable may take its turn at that.
#: Different events may well coincide, so those fail only after so many rounds of all the guards.
_ZENO_REPEAT, _ZENO_ROUNDS = 1 / 2, 4


class Proposal(NamedTuple):
    h: Array
    #: The length that it would have if no set time were near.
    usual: Array
    #: Whether it ends on a set time, and for each timer whether on that one.
    lands: Array
    due: list[Array]
    #: Whether a pulse ahead has shortened it, and whether it is the straight last step of a blow-up.
    shortened: Flag
    straight: Flag


class Attempt(NamedTuple):
    trial: Trial
    tangents: list[Trial]
    #: Builds an interpolant from the stepper, a start and its stages.
    curve: Callable[..., Interpolant]
    dense: DenseOutput
    #: For the solver "auto": whether stability limited the explicit method, and the state of the detector.
    limited: Flag
    stiffness: Stiffness | None


class Verdict(NamedTuple):
    """Whether the step is accepted, and the controller and the stiffness detector after it."""

    accepted: Flag
    controller: ControllerState | None
    stiffness: Stiffness | None


def advance(stepper: FlowSetup, point: Point, until: Clock) -> Step:
    """Propose a length, attempt the step, accept or reject it, cut it at its first event, and move the point."""
    proposal = propose(stepper, point, until)
    attempt = attempt_step(stepper, point, proposal)
    verdict = accept_or_reject(stepper, point, proposal, attempt)
    outcome = Outcome.uneventful(attempt.trial, attempt.tangents, point.memory.modes, stepper.events.passed)
    if stepper.is_eventful:
        outcome = _cut_at_event(stepper, point, proposal, attempt, verdict.accepted, outcome)
    step = completed(stepper, point, until, proposal, attempt.dense, verdict, outcome)
    after = step.after._replace(frame=renormalise(step.after.frame))
    if stepper.is_eventful and len(after.frame) > 1:
        cancelled = some(
            (new.doublings < old.doublings) | (length(new.vector) < epsilon() ** 0.25 * length(old.vector))
            for old, new in zip(step.after.frame[1:], after.frame[1:], strict=True)
        )
        after = after._replace(frame=when(cancelled, lambda: _with_own_rates(stepper, after), after.frame))
    return dataclasses.replace(step, after=after)


def _with_own_rates(stepper: FlowSetup, point: Point) -> Frame:
    """An event may leave two tangents parallel. Once Gram–Schmidt has cancelled a quarter of its digits, the second no
    longer matches the rate that was carried with it, and no step that began with that rate might meet the tolerance."""
    fresh = stepper.with_tangents(point, [tangent.vector for tangent in point.frame]).frame
    return tuple(old._replace(rate=new.rate) for old, new in zip(point.frame, fresh, strict=True))


def completed(
    stepper: FlowSetup,
    point: Point,
    until: Clock,
    proposal: Proposal,
    dense: DenseOutput,
    verdict: Verdict,
    outcome: Outcome,
) -> FlowStep:
    """The step with the point at which it ends, whose tangents are not yet orthogonal again."""
    memory, method, (accepted, controller, stiffness) = point.memory, stepper.control.method, verdict
    lands, due = proposal.lands, proposal.due
    if eventful := stepper.is_eventful:
        slopes = (dense.slopes[0], outcome.slope)
        dense = dataclasses.replace(dense, end=outcome.end, slopes=slopes, reach=outcome.reach)
        lands, due = lands & ~outcome.cut, [flag & ~outcome.cut for flag in due]
        if controller and (method.implicit or stiffness):
            # An event may lead into a fast instability, which a long implicit step would quietly damp.
            bounded = jnp.minimum(controller.h, lax.stop_gradient(outcome.cause.time_scale))
            implicit = memory.stiffness is None or memory.stiffness.implicit
            controller = controller._replace(h=choose(implicit, bounded, controller.h))

    dt = proposal.h * outcome.reach if eventful else proposal.h
    clock = choose(lands & ~jnp.asarray(some(due)), until, point.clock.after(dt))
    after = choose(accepted, _arrive(stepper, point, clock, outcome, due, proposal.usual), point)
    # These change even if the step was rejected.
    kept = after.memory._replace(controller=controller, attempts=memory.attempts + 1, stiffness=stiffness)
    after = after._replace(memory=kept)
    on_beat, dt = accepted & due[0] if due else False, choose(accepted, dt, real(0))
    return FlowStep(point, after, dt, dense, outcome, accepted, eventful, on_beat, method.order)


def plain_step(stepper: FlowSetup, point: Point, h: Array, clock: Clock) -> Step:
    """A fixed step of a flow that has no events, which ends at `clock`. A single tangent is not rescaled."""
    no = jnp.array(False)
    attempt = attempt_step(stepper, point, Proposal(h, h, no, [], shortened=False, straight=False))
    outcome = Outcome.uneventful(attempt.trial, attempt.tangents, point.memory.modes, stepper.events.passed)
    after = _arrive(stepper, point, clock, outcome, [], h)
    frame = renormalise(after.frame) if len(after.frame) > 1 else after.frame
    after = after._replace(frame=frame, memory=after.memory._replace(attempts=point.memory.attempts + 1))
    return FlowStep(point, after, h, attempt.dense, outcome, True, False, False, stepper.control.method.order)


def propose(stepper: FlowSetup, point: Point, until: Clock) -> Proposal:
    """The usual step, shortened for a pulse or a sample, lengthened to end a blow-up, and fitted to the set times."""
    memory, t = point.memory, point.clock.t
    usual = stepper.usual_step(memory)
    if stepper.time_origin is not None:
        usual -= only_derivative(t - stepper.time_origin)
    shortened: Flag = False
    straight: Flag = False
    if memory.controller and stepper.pulses and stepper.pulses.landmarks:
        clear = stepper.pulses.longest_step(t, (*point.state, *memory.modes.sides))
        clear = lax.stop_gradient(jnp.maximum(clear, jnp.maximum(stepper.instant, _LEAST_ROUNDINGS * epsilon() * t)))
        usual, shortened = jnp.minimum(usual, clear), clear < usual
    if stepper.is_sampled:
        wait = stepper.next_sample(point)
        usual, shortened = jnp.minimum(usual, wait), shortened | (wait < usual)
    if stepper.explosive:
        ahead = stepper.events.time_to_threshold(t, point.state, memory.rate, memory.modes)
        straight, usual = blow_up.final_step(usual, ahead, point.clock.since(memory.recent.clock), stepper.accuracy)
    h, lands, due = _fit_to_set_times(stepper, point, until, usual)
    return Proposal(h, usual, lands, due, shortened, straight)


def _fit_to_set_times(stepper: FlowSetup, point: Point, until: Clock, usual: Array) -> tuple[Array, Array, list[Array]]:
    """The length of the step, whether it lands on a set time, and on which timers. `until` wins a tie."""
    goal, waits, slacks = until.since(point.clock), [], []
    nearest = goal
    for timer, (_, every) in zip(point.memory.timers, stepper.equations.timers, strict=True):
        slacks.append(jnp.minimum(_TIE_ROUNDINGS * epsilon() * until.t, _TIE_SHARE * every))
        wait = timer.since(point.clock)
        waits.append(jnp.where(wait < goal - slacks[-1], wait, jnp.inf))
        nearest = jnp.where(waits[-1] < nearest, waits[-1], nearest)
    # A step may stretch a little, so that rounding leaves no sliver before the set time.
    lands = nearest * (1 - epsilon() ** 0.5) <= usual
    due = [lands & (wait <= nearest + slack) for wait, slack in zip(waits, slacks, strict=True)]
    return jnp.where(lands, nearest, usual), lands, due


def tangent_starts(stepper: FlowSetup, point: Point) -> list[WithRate]:
    return [(stepper.from_units(v.vector), stepper.from_units(v.rate)) for v in point.frame]


def attempt_step(stepper: FlowSetup, point: Point, proposal: Proposal) -> Attempt:
    """The method's step. A tangent's step is the derivative of the state's, with the switches held on their sides."""
    memory, t, x, h, straight = point.memory, point.clock.t, point.state, proposal.h, proposal.straight
    sides, stiffness = memory.modes.sides, memory.stiffness
    starts = [(x, memory.rate), *tangent_starts(stepper, point)]

    def step(own: FlowSetup, x: Vector, rate: Vector) -> Trial:
        return own.attempt(t, h, sides, x, rate)

    if is_joint := bool(stepper.equations.damping and point.frame):
        starts = [((*x, *starts[1][0]), (*memory.rate, *starts[1][1]))]
    # The state's step comes with the first tangent's. Stages that are taken in a loop are then not computed twice, and
    # each stage of that tangent follows the stage that it reads, so fewer values wait in memory.
    both = [stepper.jvp(i, step, starts[0], v) for i, v in enumerate(starts[1:])]
    trials = [both[0][0], *(tangent for _, tangent in both)] if both else [step(stepper, *starts[0])]
    limited: Flag = False
    chosen, implicit = trials, None
    if stiffness:
        field, copies = damped.field_for(stepper.equations, starts[0][0], sides), 1 + is_joint
        units = flat(stepper.units * copies, x * copies)
        stiff_step = functools.partial(implicit_trials, field, t, h, starts, units, stiffness, memory.attempts)
        chosen, resolving = when(stiffness.implicit, stiff_step, (trials, real(jnp.inf)))
        apart = damped.split(trials[0]) if is_joint else trials
        limited = some(is_limited(trial, stepper.in_units) for trial in apart)
        stiffness, implicit = stiffness._replace(resolving=resolving), stiffness.implicit
    trial, *tangents = damped.split(chosen[0]) if is_joint else chosen

    def curve(own: FlowSetup, x: Vector, stages: list[Vector]) -> Interpolant:
        usual = functools.partial(own.curve, t, h, sides, implicit)
        return (blow_up.curve_for(straight, h, usual) if stepper.explosive else usual)(x, stages)

    if stepper.explosive:
        trial = choose(straight, blow_up.straight(trial, x, memory.rate, h), trial)
        pairs = zip(tangents, tangent_starts(stepper, point), strict=True)
        tangents = [choose(straight, blow_up.unchanged(new, *old), new) for new, old in pairs]
    dense = DenseOutput(t, h, x, trial.end, trial.slopes, lambda: curve(stepper, x, trial.stages))
    return Attempt(trial, tangents, curve, dense, limited, stiffness)


def accept_or_reject(stepper: FlowSetup, point: Point, proposal: Proposal, attempt: Attempt) -> Verdict:
    """A fixed step is always accepted."""
    controller, stiffness, h = point.memory.controller, attempt.stiffness, proposal.h
    if controller is None:
        return Verdict(True, None, None)
    error = choose(proposal.straight, real(0), _error(stepper, point, attempt))
    clipped, implicit = proposal.lands | proposal.shortened, stiffness is not None and stiffness.implicit
    accepted, controller = stepper.control.adapt(controller, h, error, clipped, implicit)
    if stiffness:
        # The length of a step that lands on a set time says nothing of stiffness.
        telling, dimension = accepted & ~proposal.lands, stepper.space.dimension
        stiffness = stiffness.after(telling, lax.stop_gradient(h), jnp.asarray(attempt.limited), dimension)
    return Verdict(accepted, controller, stiffness)


def _error(stepper: FlowSetup, point: Point, attempt: Attempt) -> Array:
    """The error over the tolerance, of the state, the tangents and any guard that moves with the time."""
    dense, in_units = attempt.dense, stepper.in_units
    tangents = [t._replace(end=in_units(t.end), errors=tuple(map(in_units, t.errors))) for t in attempt.tangents]
    floors = stepper.tangent_floors(point.frame, dense.h)
    error = stepper.control.error(point.state, attempt.trial, tangents, stepper.units, floors)
    # Between switches the field may be constant while a level swings in time, unseen by the estimate.
    for guard in stepper.equations.guards(point.memory.modes.sides) if stepper.pulses else ():
        counts = dense.h > _ROUGH_INSTANTS * stepper.instant
        error = jnp.maximum(error, jnp.where(counts, lax.stop_gradient(dense.roughness(guard)), 0))
    return error


def tangent_curves(stepper: FlowSetup, point: Point, attempt: Attempt) -> list[Interpolant]:
    pairs, start = zip(point.frame, attempt.tangents, strict=True), (point.state, attempt.trial.stages)
    changes = [(stepper.from_units(old.vector), new.stages) for old, new in pairs]
    if stepper.equations.damping:
        return [damped.curve(functools.partial(attempt.curve, stepper), start, change)[1] for change in changes]
    return [stepper.pushed(i, attempt.curve, start, change) for i, change in enumerate(changes)]


def _cut_at_event(
    stepper: FlowSetup, point: Point, proposal: Proposal, attempt: Attempt, accepted: Flag, uneventful: Outcome
) -> Outcome:
    """How the step ends. Events are resolved only if it is accepted, and a kick is due or a cheap test suspects one."""
    events, modes, dense = stepper.events, point.memory.modes, attempt.dense
    kicks = proposal.due[len(proposal.due) - len(stepper.equations.kicks) :]

    def resolve() -> Outcome:
        curves = tangent_curves(stepper, point, attempt)
        return events.resolve(dense, curves, modes, kicks, proposal.usual, proposal.straight)

    return when(accepted & some([events.suspected(dense, modes), *kicks]), resolve, uneventful)


def _arrive(stepper: FlowSetup, point: Point, clock: Clock, outcome: Outcome, due: list[Array], usual: Array) -> Point:
    """The point after an accepted step, with its timers moved on and any Zeno behaviour counted."""
    memory, (state, rate, tangents, modes) = point.memory, outcome.after
    modes = stepper.events.rearmed(clock.t, state, rate, modes, usual)
    timers = zip(due, memory.timers, stepper.equations.timers, strict=True)
    moved_on = tuple(choose(flag, timer.after(every), timer) for flag, timer, (_, every) in timers)
    memory = memory._replace(rate=rate, modes=modes, timers=moved_on)
    if stepper.surfaces:
        last, which, other = memory.recent, outcome.cause.which, 1 / (_ZENO_ROUNDS * stepper.surfaces)
        gap = clock.since(last.clock)
        at_once = gap < jnp.maximum(stepper.instant, _ZENO_GAP * epsilon() ** 0.5 * usual * is_double())
        turns = stepper.space.dimension if stepper.equations.shared else 1
        zeno = jnp.where(at_once, last.zeno + jnp.where(which == last.which, _ZENO_REPEAT / turns, other / turns), 0)
        recent = choose(outcome.cut, Recent(clock, which, zeno), last)
        memory = memory._replace(recent=recent, on_section=outcome.cause.on_section)
    pairs = zip(tangents, point.frame, strict=True)
    frame = tuple(Tangent(stepper.in_units(v), stepper.in_units(rate), old.doublings) for (v, rate), old in pairs)
    return Point(clock, *stepper.space.wrap(state, point.laps), frame, point.status, memory)
