"""What every result of `Observe` says about the run itself."""

import jax
import jax.numpy as jnp
from jax import Array

from ...analyses.analysis import Variable
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.integration.noisy_setup import NoisySetup
from ...numerics.vectors import real
from ..measure import Orbit, ratio
from .following import Observed

#: For the audit: whether the orbit neither closed nor stopped, the length of the window, the standard error of the
#: count of spikes as a share of it, and the smallest unit of any variable.
_FOR_AUDIT = ("irregular", "window", "count_error", "unit")
NAMES = ("settled", "run_time", "spike_flag", "stimulus", "dt", "noisy", *_FOR_AUDIT)
STIMULI = ("none", "periodic", "once", "late")
#: A window cuts the spike train at any phase, so its count is uncertain by about this much even if firing is regular.
_COUNT_ROUNDING = 0.5
_NO_VERDICT = (
    "the run ended undecided; see `settled` and `conduction`. A pulse that is still on its way needs a longer "
    "--duration, and one that does not pass `begin` and then `end` needs other values of those options. A front that "
    "is pinned, or a medium that fires all at once, has no speed"
)


def _reads_its_stimulus(orbit: Orbit) -> bool:
    """Whether the result has `stimulus`. It would add nothing for a declared drive that is only made of sines."""
    stepper = orbit.stepper
    if not isinstance(stepper, FlowStepper) or stepper.neutral:
        return False
    equations = stepper.equations
    shaped = bool(equations.kicks or equations.switches or (stepper.pulses and stepper.pulses.shaped))
    return shaped or equations.model.drive_period() is None


def variables(orbit: Orbit, budget: int | None, audited: bool, times_pulse: bool = False) -> dict[str, Variable]:
    time, model = "steps" if orbit.time_unit == "step" else orbit.time_unit, orbit.stepper.space.model
    timed = bool(budget) and _reads_its_stimulus(orbit)
    unsettled = (
        f"the orbit had not settled within its budget of {budget:,} steps"
        f"{', or within the window of a stimulus that does not repeat' * timed}, so its values may be those of a "
        f"transient; see `settled`, and raise --budget{' or give a longer --duration' * timed}"
        if budget
        else "the orbit had not settled in the time given, so its values may be those of a transient; see `settled`, "
        "and give longer times, or neither --transient nor --duration, so that each point runs until it is decided"
    )
    unsettled = _NO_VERDICT if times_pulse else unsettled
    described = {
        "settled": Variable("whether the orbit settled", flags=("unsettled", "settled"), notes=((0, unsettled),)),
        "run_time": Variable("time for which the orbit ran", units=time, smooth=False),
    }
    if isinstance(orbit.stepper, NoisySetup):
        described["dt"] = Variable("step", units=time, smooth=False)
    if orbit.stepper.is_noisy and audited:
        described["noisy"] = Variable("noisy", smooth=False, stored=False)
    if timed:
        start, end = model.defaults.transient, model.defaults.transient + model.defaults.duration
        once = (
            f"the stimulus is on and does not repeat, so it is taken as the experiment: t = {start:g} to {end:g} is "
            "measured, with no wait for the orbit to settle; change that window with --transient and --duration"
        )
        late = (
            f"the stimulus changes only after t = {end:g}, and is held at the value that it has before then; "
            "to include that change, give a longer --duration"
        )
        notes = ((STIMULI.index("once"), once), (STIMULI.index("late"), late))
        described["stimulus"] = Variable("kind of stimulus", flags=STIMULI, notes=notes)
    return described | {name: Variable(name, smooth=False, stored=False) for name in _FOR_AUDIT if audited}


def values(observed: Observed, audited: bool) -> dict[str, Array]:
    (window, _, evidence), stimulus = observed.measured, observed.stimulus
    found = {"settled": real(observed.settled), "run_time": window.last.clock.t}
    if isinstance(stepper := observed.run.stepper, NoisySetup):
        found["dt"] = stepper.step_length(window.last)
    found |= {"noisy": real(1)} if stepper.is_noisy and audited else {}
    if stimulus is not None and _reads_its_stimulus(observed.run.orbit):
        kinds = (stimulus.period > 0, stimulus.once, stimulus.late)
        found["stimulus"] = real([i * kind for i, kind in enumerate(kinds, 1)]).max()
    if audited:
        spread = real(0) if evidence.spikes is None else evidence.spikes.error() * window.elapsed + _COUNT_ROUNDING
        counted = real(0) if evidence.totals.spikes is None else evidence.totals.spikes
        run, fixed_steps = observed.run, observed.run.stepper.fixed_step is not None
        jittery = evidence.has_even_peaks(run.watched.place, len(window.last.state)) & fixed_steps
        found |= {
            "irregular": real(~window.periodic & ~evidence.has_stopped & ~jittery),
            "window": window.elapsed,
            "count_error": ratio(spread, jnp.maximum(counted, 1)),
            "unit": real(run.stepper.unit(None)),
        }
    return jax.lax.stop_gradient(found)
