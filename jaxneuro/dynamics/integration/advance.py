"""One step of a flow: its length, the trial, error control, and any event in it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.precision import epsilon, is_double
from ...numerics.vectors import choose, real, some, when
from ..solvers import Interpolant, Trial
from ..solvers.clock import Clock
from ..solvers.dense_output import DenseOutput
from ..solvers.stiffness import Stiffness, implicit_trials, is_limited
from ..systems.scales import flat
from . import blow_up
from .events import Outcome
from .flow_memory import Recent
from .flow_step import FlowStep
from .stepper import Point, Step
from .tangents import Tangent, renormalise

if TYPE_CHECKING:
    from .flow_stepper import FlowStepper


def _clear_step(stepper: "FlowStepper", point: Point) -> tuple[Array, Array | bool]:
    """The usual step, and whether a pulse ahead has shortened it."""
    memory = point.memory
    usual = stepper._usual_step(memory)
    if not (memory.controller and stepper.pulses and stepper.pulses.landmarks):
        return usual, False
    t = point.clock.t
    clear = stepper.pulses.longest_step(t, (*point.state, *memory.modes.sides))
    clear = lax.stop_gradient(jnp.maximum(clear, jnp.maximum(stepper.instant, 4 * epsilon() * t)))
    return jnp.minimum(usual, clear), clear < usual


def _aim(stepper: "FlowStepper", point: Point, until: Clock, usual: Array) -> tuple[Array, Array, list[Array]]:
    """The length of the step, whether it lands on a set time, and on which timers. `until` wins a tie."""
    goal, waits, slacks = until.since(point.clock), [], []
    nearest = goal
    for timer, (_, every) in zip(point.memory.timers, stepper.equations.timers, strict=True):
        slacks.append(jnp.minimum(8 * epsilon() * until.t, 1e-3 * every))
        wait = timer.since(point.clock)
        waits.append(jnp.where(wait < goal - slacks[-1], wait, jnp.inf))
        nearest = jnp.where(waits[-1] < nearest, waits[-1], nearest)
    lands = nearest <= usual * (1 + epsilon() ** 0.5)
    due = [lands & (wait <= nearest + slack) for wait, slack in zip(waits, slacks, strict=True)]
    return jnp.where(lands, nearest, usual), lands, due


def _try(stepper: "FlowStepper", point: Point, h: Array) -> tuple[list[Trial], Array | bool, Stiffness | None]:
    """The step of the state and of each tangent, and whether stability limited the explicit method."""
    memory, t, sides = point.memory, point.clock.t, point.memory.modes.sides
    attempt, start = functools.partial(stepper.attempt, t, h, sides), (point.state, memory.rate)
    tangents = [(stepper.from_units(v.vector), stepper.from_units(v.rate)) for v in point.frame]
    trials = [attempt(*start), *(jax.jvp(attempt, start, tangent)[1] for tangent in tangents)]
    if (stiffness := memory.stiffness) is None:
        return trials, False, None
    field, units = functools.partial(stepper.equations.field, sides=sides), flat(stepper.units, point.state)
    chosen, resolving = when(
        stiffness.implicit,
        lambda: implicit_trials(field, t, h, start, tangents, units, stiffness, memory.attempts),
        (trials, real(jnp.inf)),
    )
    limited = some(is_limited(trial, stepper.in_units) for trial in trials)
    return chosen, limited, stiffness._replace(resolving=resolving)


def _error(stepper: "FlowStepper", point: Point, dense: DenseOutput, trial: Trial, trials: list[Trial]) -> Array:
    tangents = [t._replace(end=stepper.in_units(t.end), errors=tuple(map(stepper.in_units, t.errors))) for t in trials]
    floor = stepper.tangent_floor
    # A tangent that has shrunk so far that it was rescaled is below any floor.
    floors = [
        None if floor is None else jnp.where((t.doublings < 0) & (floor > 0), jnp.inf, floor) for t in point.frame
    ]
    error = stepper.control.error(point.state, trial, tangents, stepper.units, floors)
    # Between switches the field may be constant while a level swings in time, unseen by the estimate.
    for guard in stepper.equations.guards(point.memory.modes.sides) if stepper.pulses else ():
        error = jnp.maximum(
            error, jnp.where(dense.h > 100 * stepper.instant, lax.stop_gradient(dense.roughness(guard)), 0)
        )
    return error


def advance(stepper: "FlowStepper", point: Point, until: Clock) -> Step:
    memory, t, x, equations, events = point.memory, point.clock.t, point.state, stepper.equations, stepper.events
    usual, shortened = _clear_step(stepper, point)
    straight: Array | bool = False
    if stepper.runs_away:
        ahead, elapsed = (
            events.time_to_threshold(t, x, memory.rate, memory.modes),
            point.clock.since(memory.recent.clock),
        )
        straight, usual = blow_up.final_step(usual, ahead, elapsed, stepper.accuracy)
    h, lands, due = _aim(stepper, point, until, usual)
    (trial, *trials), limited, stiffness = _try(stepper, point, h)
    implicit = None if stiffness is None else stiffness.implicit
    curve: Callable[..., Interpolant] = functools.partial(stepper.curve, t, h, memory.modes.sides, implicit)
    if stepper.runs_away:
        trial = choose(straight, blow_up.straight(trial, x, memory.rate, h), trial)
        starts = [(stepper.from_units(v.vector), stepper.from_units(v.rate)) for v in point.frame]
        trials = [choose(straight, blow_up.unchanged(new, *old), new) for new, old in zip(trials, starts, strict=True)]
        curve = blow_up.curve_for(straight, h, curve)
    dense = DenseOutput(t, h, x, trial.end, trial.slopes, lambda: curve(x, trial.stages))
    accepted: Any = True
    controller = None
    if memory.controller:
        error = choose(straight, real(0), _error(stepper, point, dense, trial, trials))
        accepted, controller = stepper.control.adapt(
            memory.controller, h, error, lands | shortened, implicit is not None and implicit
        )
    if stiffness:
        stiffness = stiffness.after(
            accepted & ~lands, lax.stop_gradient(h), jnp.asarray(limited), stepper.space.dimension
        )

    outcome = Outcome.uneventful(trial, trials, memory.modes, events.passed)
    eventful = bool(stepper.surfaces or equations.kicks)
    if eventful:

        def resolve() -> Outcome:
            pairs = zip(point.frame, trials, strict=True)
            changes = [(stepper.from_units(old.vector), new.stages) for old, new in pairs]
            curves = [jax.jvp(curve, (x, trial.stages), change)[1] for change in changes]
            return events.resolve(dense, curves, memory.modes, kicks, usual, straight)

        kicks = due[len(due) - len(equations.kicks) :]
        outcome = when(accepted & some([events.suspected(dense, memory.modes), *kicks]), resolve, outcome)
        dense = dataclasses.replace(
            dense, end=outcome.end, slopes=(dense.slopes[0], outcome.slope), reach=outcome.reach
        )
        lands, due = lands & ~outcome.cut, [flag & ~outcome.cut for flag in due]
        if controller and (stepper.control.method.implicit or stiffness):
            # An event may lead into a fast instability, which a long implicit step would quietly damp.
            bounded = jnp.minimum(controller.h, lax.stop_gradient(outcome.cause.time_scale))
            controller = controller._replace(h=choose(implicit is None or implicit, bounded, controller.h))

    dt = h * outcome.reach if eventful else h
    after = _arrive(
        stepper, point, choose(lands & ~jnp.asarray(some(due)), until, point.clock.after(dt)), outcome, due, usual
    )
    after = choose(accepted, after, point)
    kept = after.memory._replace(controller=controller, attempts=memory.attempts + 1, stiffness=stiffness)
    after = after._replace(frame=renormalise(after.frame), memory=kept)
    on_beat, order = accepted & due[0] if due else False, stepper.control.method.order
    return FlowStep(point, after, choose(accepted, dt, real(0)), dense, outcome, accepted, eventful, on_beat, order)


def _arrive(
    stepper: "FlowStepper", point: Point, clock: Clock, outcome: Outcome, due: list[Array], usual: Array
) -> Point:
    memory, (state, rate, tangents, modes) = point.memory, outcome.after
    timers = zip(due, memory.timers, stepper.equations.timers, strict=True)
    memory = memory._replace(
        rate=rate,
        modes=stepper.events.rearmed(clock.t, state, rate, modes, usual),
        timers=tuple(choose(flag, timer.after(every), timer) for flag, timer, (_, every) in timers),
    )
    if stepper.surfaces:
        # Different events may well coincide, but one that comes three times in no time never ends.
        last, which = memory.recent, outcome.cause.which
        hurried = clock.since(last.clock) < jnp.maximum(stepper.instant, 100 * epsilon() ** 0.5 * usual * is_double())
        zeno = jnp.where(hurried, last.zeno + jnp.where(which == last.which, 1 / 2, 1 / (4 * stepper.surfaces)), 0)
        recent = choose(outcome.cut, Recent(clock, which, zeno), last)
        memory = memory._replace(recent=recent, on_section=outcome.cause.on_section)
    pairs = zip(tangents, point.frame, strict=True)
    frame = tuple(
        Tangent(stepper.in_units(vector), stepper.in_units(rate), old.doublings) for (vector, rate), old in pairs
    )
    return Point(clock, *stepper.space.wrap(state, point.laps), frame, point.status, memory)
