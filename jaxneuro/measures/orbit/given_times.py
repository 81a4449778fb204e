"""A run whose transient and duration are given: most of the transient goes unobserved, and one window follows."""

from dataclasses import replace

from jax import Array

from ...core.aliases import Flag
from ...dynamics.systems.scales import widened
from ..measure import Measure, Orbit
from .following import ALIGNING, Observed, Run, Schedule
from .repeats import run_past_repeats

#: A run that stops early asks so many times during the transient whether it has found a cycle.
_SEARCHES = 8


def for_given_times(
    measures: tuple[Measure, ...],
    orbit: Orbit,
    transient: Array,
    duration: Array,
    on_cycle: str,
    skips: bool,
    skips_repeats: Flag,
) -> Observed:
    """`skips` says whether the transient may be more than 0. `skips_repeats` is as in `Schedule`."""
    run, stepper = Run(measures, orbit, on_cycle=on_cycle), orbit.stepper
    point = stepper.start()
    zero, turn = point.clock, None
    if skips and not run.early:
        until = zero.after(run.rounded_up((1 - ALIGNING) * transient))
        # A passing event is differentiated along the run, and its derivative does not repeat when the state does.
        if stepper.is_memoryless and run.seeking and not any(measure.passing for measure in measures):
            point, steps = run_past_repeats(stepper, point, until)
            turn = None if skips_repeats is False else steps * skips_repeats
        else:
            point = stepper.run_to(point, until)
        stepper = stepper.resized(widened(stepper.space, stepper.scales.sizes, point.state))
        run = Run(measures, replace(orbit, stepper=stepper), on_cycle=on_cycle)
    lead = _SEARCHES if run.early else 1
    schedule = Schedule(zero, transient, duration, lead, skips_repeats=skips_repeats, turn=turn)
    measured = run.measure(point, schedule)
    return Observed(run, measured, run.looks_settled(measured))
