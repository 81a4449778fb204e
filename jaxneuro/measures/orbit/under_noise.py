"""How long a noisy orbit runs, and whether two such runs agree.

A noisy orbit never closes or stops, so it is **decided** when the standard error of each average is small and no
variable still trends. Windows follow one another, each as long as the last one's errors call for. Only the last is
reported: its length was fixed before it began, so stopping does not bias it, and all before it is the transient.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...analyses.analysis import Values, differs
from ...dynamics.fields.stimulus import stimulus_of
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.integration.noisy_stepper import NoisyStepper
from ...dynamics.integration.stepper import Point
from ...numerics.vectors import choose, largest, real
from ..measure import Measure, Orbit
from ..probe import Probe
from .following import ALIGNING, Measured, Observed, Run, Schedule
from .settling import Effort

#: Twice the usual blocks, so that an error is itself known to 13 %.
_BLOCKS = 32
#: The steps of the first window, some tens of spikes. The model's own transient is a guess, and is followed for between
#: a quarter and four times as many.
_FIRST_STEPS, _TRANSIENT_FACTOR = 2**14, 4
#: The error that is small: a share of the value, or else so much for each first step. The second lets a value near
#: zero be decided. For a rate it is such that even a Poisson train always is, within the default budget.
_RATE, _EXPONENT, _OTHER = (0.01, 1e-6), (0.03, 2e-5), (0.01, 2e-5)
#: For a mean it is this share of the variable's range.
_MEAN = 0.005
#: Once the budget is spent, errors of so many times those will do.
_LAST_RESORT = 6
#: Blocks that are correlated understate the error of a rate, so the next window is at least this many times as long.
_DECORRELATING = 8
#: A window aims at this many times the length that the errors call for, and is between these many times the last. The
#: least is not round, so that blocks which are in step with a cycle, and so show a false trend, do not stay so.
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH = 1.5, 2.137, 32
#: A window that is too short anyway takes all the steps that are left, if those are under this many times its own. One
#: whose steps were underestimated is cut short at the second number times the budget.
_ROOM, _OVERRUN = 3, 2
#: A transient may take this share of that.
_TRANSIENT_SHARE = 0.1
#: Two runs agree within so many standard errors, at one point or in the mean over all. Student's t has a longer tail
#: for few points, so the mean is judged only from the second number on.
_ERROR_BARS, _FEWEST_POINTS = 5, 12
#: A difference below this share is less than the error that a decided run is allowed anyway.
_STEP_ERROR = 3e-3


class _Epoch(NamedTuple):
    measured: Measured
    #: The length of the last window and of the next, and the time that is skipped before that.
    last: Array
    duration: Array
    skipped: Array
    settled: Array
    done: Array


def _with_stimulus(orbit: Orbit, window: Array, holds: bool) -> Orbit:
    stepper = orbit.stepper.without_sums(orbit.reader.place)
    if isinstance(stepper, FlowStepper) and not stepper.neutral:
        stimulus = stimulus_of(stepper.equations, window)
        stepper = stepper.with_stimulus(stimulus, jnp.where(stimulus.idle & holds, window / 2, jnp.nan))
    return replace(orbit, stepper=stepper)


def _run(measures: tuple[Measure, ...], orbit: Orbit, duration: Array) -> Run:
    return Run(measures, replace(orbit, duration=duration), on_cycle="ignore")


def _window(run: Run, point: Point, transient: Array, duration: Array, skips: bool, most: Array | None) -> Measured:
    zero, stepper = point.clock, run.stepper
    if skips:
        # A step that has had to shrink must not spend the budget on the transient, unless that is the experiment.
        limit = jnp.inf if most is None else stepper.steps(point) + _TRANSIENT_SHARE * most
        until = zero.after(run.rounded_up((1 - ALIGNING) * transient))
        point = stepper.follow(
            point._replace(frame=()), until, lambda *_: None, None, lambda p: stepper.steps(p) > limit
        )[0]
        transient = jnp.where(stepper.steps(point) > limit, point.clock.since(zero) / (1 - ALIGNING), transient)
    if isinstance(stepper, NoisyStepper):
        point = stepper.resolving_resonance(point)
    return run.measure(point, Schedule(zero, transient, duration, 1, _BLOCKS, most))


def _trends(run: Run, measured: Measured) -> Array:
    return measured.evidence.has_trend(run.stepper, run.watched.place)


def for_given_times(
    measures: tuple[Measure, ...], orbit: Orbit, transient: Array, duration: Array, skips: bool
) -> Observed:
    run = _run(measures, _with_stimulus(orbit, transient + duration, holds=False), duration)
    measured = _window(run, run.stepper.start(), transient, duration, skips, None)
    return Observed(run, measured, ~_trends(run, measured))


def until_decided(measures: tuple[Measure, ...], orbit: Orbit, effort: Effort) -> Observed:
    orbit = _with_stimulus(orbit, effort.transient + effort.duration, holds=True)
    stepper, stimulus = orbit.stepper, orbit.stepper.stimulus
    first_point = stepper.start()
    once = False if stimulus is None else stimulus.once

    def in_periods(duration: Array) -> Array:
        """Blocks of whole periods of the drive, or of whole steps of a map."""
        grain = _BLOCKS * (stimulus.period if stimulus else real(stepper.drive or 0))
        return jnp.where((grain > 0) & (grain < _MOST_GROWTH * duration), jnp.ceil(duration / grain) * grain, duration)

    def run(epoch: _Epoch) -> _Epoch:
        own, start = _run(measures, orbit, epoch.duration), epoch.measured.window.last
        measured = _window(
            own, start, epoch.skipped, epoch.duration, True, jnp.where(once, jnp.inf, _OVERRUN * effort.budget)
        )
        window, steps = measured.window, stepper.steps(measured.window.last)
        taken, left = steps - stepper.steps(window.first), effort.budget - steps
        excess = _excess(own, measured, 1 / stepper.step_length(first_point)) * jnp.sqrt(effort.patience)
        counts = measured.evidence.counts
        correlated = counts.are_correlated() if counts else no
        spent = left < _LEAST_GROWTH * taken
        settled = ~_trends(own, measured) & (once | (~correlated & (excess <= jnp.where(spent, _LAST_RESORT, 1))))
        settled &= stimulus is None or once | (window.first.clock.t >= stimulus.onset)
        growth = jnp.clip(_SAFETY * excess**2, jnp.where(correlated, _DECORRELATING, _LEAST_GROWTH), _MOST_GROWTH)
        is_last = (growth >= _MOST_GROWTH) & (left < _ROOM * growth * taken)
        growth = jnp.where(is_last, left / taken, jnp.minimum(growth, left / taken))
        duration = in_periods(growth * window.elapsed)
        done = settled | spent | once | (stepper.status(window.last) != 0)
        return _Epoch(measured, epoch.duration, duration, duration / _BLOCKS, settled, done)

    no = jnp.array(False)
    first = jnp.minimum(effort.patience * _FIRST_STEPS, effort.budget / 2) * stepper.step_length(first_point)
    skipped = jnp.clip(effort.patience * effort.transient, first / _TRANSIENT_FACTOR, first * _TRANSIENT_FACTOR)
    skipped, duration = choose(once, (effort.transient, effort.duration), (skipped, in_periods(first)))
    blank = _run(measures, orbit, duration).blank(first_point)
    end = lax.while_loop(lambda epoch: ~epoch.done, run, _Epoch(blank, duration, duration, skipped, no, no))
    return Observed(_run(measures, orbit, end.last), end.measured, end.settled, stimulus)


def _excess(run: Run, measured: Measured, steps_per_time: Array) -> Array:
    """The largest of the standard errors, each over what is allowed."""
    values, shares = dict[str, Array](), [real(0)]
    for measure, memory in zip(run.measures, measured.observer.memories, strict=True):
        values |= {} if isinstance(measure, Probe) else measure.finish(run.orbit, memory, measured.window)
    for name in (name for name in values if f"{name}_error" in values):
        stem, value = name.removesuffix("_mean"), abs(values[name])
        share, floor = _RATE if name == "rate" else _EXPONENT if name in ("lyapunov", "spectrum") else _OTHER
        allowed = jnp.maximum(share * value, floor * steps_per_time)
        if f"{stem}_max" in values:
            allowed = _MEAN * (values[f"{stem}_max"] - values[f"{stem}_min"]) + run.stepper.error_scale(value)
        is_absent = jnp.isnan(value) & (measured.window.elapsed > 0)
        shares.append(jnp.where(is_absent, 0, jnp.nan_to_num(values[f"{name}_error"] / allowed, nan=jnp.inf)))
    return largest(shares)


def disagreements(first: Values, second: Values, names: list[str]) -> dict[str, np.ndarray]:
    """The two runs have other noise, so a value must agree within its errors, if it has any. A bias that these hide
    still shows as a shift of all the points one way. Extremes grow with the time, and are not compared."""
    moved, skipped = {}, ("settled", "run_time", "stimulus", "dt", "samples", "fano", "fano_window")
    for name in names:
        if name in skipped or name.endswith(("_error", "_min", "_max")):
            continue
        a, b = first[name].astype(float), second[name].astype(float)
        errors = np.hypot(first[f"{name}_error"], second[f"{name}_error"]) if f"{name}_error" in first else None
        # Where there is next to no noise, the step's own error shows.
        is_visible = differs(a, b, _STEP_ERROR * np.maximum(abs(a), name in ("isi_cv", "duty_cycle")))
        moved[name] = _shifted(a, b, abs(a) + abs(b) if errors is None else errors, is_visible)
        if errors is not None:
            is_known = np.isfinite(a + b + errors).reshape(len(a), -1).all(axis=1)
            moved[name] |= is_known & is_visible & differs(a, b, _ERROR_BARS * errors)
    return moved


def _shifted(a: np.ndarray, b: np.ndarray, scale: np.ndarray, is_visible: np.ndarray) -> np.ndarray:
    """If Student's test finds a shift, the points that have moved its way."""
    scores = np.clip((a - b) / scale, -_ERROR_BARS, _ERROR_BARS).reshape(len(a), -1)[:, 0] * is_visible
    known = scores[np.isfinite(scores)]
    if len(known) < _FEWEST_POINTS or abs(known.mean()) * len(known) ** 0.5 <= _ERROR_BARS * known.std(ddof=1):
        return np.zeros(len(a), bool)
    return scores * known.mean() > 0
