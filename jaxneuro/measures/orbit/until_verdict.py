"""A run that waits for a pulse along a medium, where nobody has said how long that takes.

It ends as soon as the pulse has been timed. Until then it goes on in stages, each of which doubles the time, and gives
up once the medium has come to rest with no stimulus to come. No test in it depends on the model's units.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag
from ...dynamics.fields.stimulus import outlook, stimulus_of
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.integration.stepper import Point, Step, Stepper
from ...numerics.vectors import every, real
from ..conduction import Arrivals, Conduction
from ..measure import BLOCKS, Measure, Orbit, Window
from .following import Observed, Run
from .given_times import for_given_times

#: The steps after which a point is given up. Explicit steps carry a front across n sites in about n²/30, so this serves
#: several thousand sites, or a front that is a thousand times slower than usual on a few hundred.
MOST_STEPS = 2_000_000
#: The first stage lasts so many of the fastest time scale at the start, so that a slow drift shows within it.
_FIRST_TIME_SCALES = 100
#: A variable has come to rest if one stage changes it by less than this share of the most that any did, and the next,
#: though twice as long, by less than `_DECAY` of that. An exponential decay passes the second test with the first,
#: whereas a drift or a growth, however slow, does not.
_QUIET, _DECAY = 0.01, 0.1
#: A periodic stimulus is given at least so many periods, since a pulse may get through only after others have not.
_FEWEST_BEATS = 16
#: A second run takes other steps, so it is this much longer than the first, to be sure of seeing the same arrival.
_MARGIN = 1.05


class _Stage(NamedTuple):
    point: Point
    arrivals: Arrivals
    #: For each variable, its change in the last stage, and the largest in any.
    change: tuple[Array, ...]
    largest: tuple[Array, ...]
    #: Whether the run has shown all that it will, and whether a stimulus may still be to come.
    over: Array
    pending: Array


def until_verdict(measures: tuple[Measure, ...], orbit: Orbit, window: Array, on_cycle: str) -> Observed:
    """`window` is the length of a usual run. A stimulus that never ends is followed for at least that long.

    Other measures need to know their duration beforehand, so they get a second run. It does not end with the arrival,
    but once the medium is at rest or the `window` has passed too.
    """
    place, conduction = next((i, m) for i, m in enumerate(measures) if isinstance(m, Conduction))
    alone = len(measures) == 1
    start, end = _follow(conduction, orbit, window, alone)
    if alone:
        run = Run(measures, orbit, on_cycle="ignore")
        measured = run.blank(start)._replace(window=Window(start, end.point, jnp.array(False), real(0)))
        arrivals = end.arrivals
    else:
        run = Run(measures, orbit)
        duration = lax.stop_gradient(run.rounded_up(_MARGIN * end.point.clock.t))
        orbit = replace(orbit, stepper=orbit.stepper.with_numbers(horizon=duration))
        run, measured, *_ = for_given_times(measures, orbit, real(0), duration, on_cycle, False, False)
        arrivals = measured.observer.memories[place]
    memories = list(measured.observer.memories)
    memories[place] = arrivals._replace(may_conduct=arrivals.may_conduct | (end.pending & ~end.over))
    measured = measured._replace(observer=measured.observer._replace(memories=tuple(memories)))
    return Observed(run, measured, run.looks_settled(measured))


def _follow(conduction: Conduction, orbit: Orbit, window: Array, ends_on_arrival: bool) -> tuple[Point, _Stage]:
    stepper, first = orbit.stepper, jnp.ceil(window / BLOCKS)
    if isinstance(stepper, FlowStepper):
        rate = real(stepper.scales.rate)
        first = lax.stop_gradient(jnp.where(rate > 0, _FIRST_TIME_SCALES / rate, first))
    start = stepper.with_numbers(horizon=first).start()

    def watch(seen: tuple[Arrivals, Array], step: Step) -> tuple[Arrivals, Array]:
        return conduction.after(orbit, seen[0], step), stepper.steps(step.after)

    def enough(seen: tuple[Arrivals, Array]) -> Array:
        return (seen[0].is_complete & ends_on_arrival) | (seen[1] >= MOST_STEPS)

    def advance(last: _Stage) -> _Stage:
        began = lax.stop_gradient(last.point.clock.t)
        until, seen = jnp.maximum(2 * began, first), (last.arrivals, stepper.steps(last.point))
        own = stepper.with_numbers(horizon=until)
        point, (arrivals, _) = own.follow_until(last.point, start.clock.after(until), watch, seen, enough)
        before, now = lax.stop_gradient((last.point.state, point.state))
        change = tuple(abs(x).max() for x in stepper.space.difference(now, before))
        errors = (scale.max() for scale in stepper.error_scales(now))
        resting = every(
            ((old <= _QUIET * most) | (old <= error)) & ((new <= _DECAY * old) | (new <= error))
            for new, old, most, error in zip(change, last.change, last.largest, errors, strict=True)
        )
        resting &= began > 0
        pending, paced = _stimulus_after(stepper, began, until, window)
        over = (resting & ~pending) | (paced & conduction.is_quiet(orbit, point))
        over |= arrivals.is_complete & (ends_on_arrival | resting | (until >= window))
        # A stage that ran out of steps was too short to show rest.
        over &= stepper.steps(point) < MOST_STEPS
        largest = tuple(map(jnp.maximum, change, last.largest))
        return _Stage(point, arrivals, change, largest, over, pending)

    def going(last: _Stage) -> Array:
        return ~last.over & (stepper.steps(last.point) < MOST_STEPS) & (stepper.status(last.point) == 0)

    zeros, no = (real(0),) * len(start.state), jnp.array(False)
    return start, lax.while_loop(going, advance, _Stage(start, conduction.start(orbit, start), zeros, zeros, no, no))


def _stimulus_after(stepper: Stepper, began: Array, until: Array, window: Array) -> tuple[Array, Flag]:
    """Whether a stimulus may act in this stage or later, and whether a periodic one has acted for long enough."""
    if not isinstance(stepper, FlowStepper) or stepper.neutral:
        return jnp.array(False), False
    varies, late = outlook(stepper.equations, began, until)
    for first, interval in stepper.equations.timers:
        late |= first >= began
        varies |= interval <= window
    stimulus = stimulus_of(stepper.equations, until)
    period = stimulus.period if stepper.drive is None else stepper.drive
    paced = (period > 0) & (until >= jnp.maximum(window, stimulus.onset + _FEWEST_BEATS * period))
    return late | (varies & (until < window)), paced & ~late
