"""The rule by which a point runs until it is decided.

An epoch is a `search` and then a window in which the measures are fed. On an attractor that the search has proved, the
window is a few turns. Otherwise it is at least as long as all that came before, and decides the point if it shows chaos
with small errors, or quasiperiodicity for the second time. If it does not, it becomes transient and the next epoch
begins. Every decision reads only the point's own orbit.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ....core.precision import is_double
from ....core.status import Status, fail
from ....dynamics.fields.stimulus import stimulus_of
from ....dynamics.integration.flow_stepper import FlowStepper
from ....numerics.vectors import choose, real
from ...lyapunov import Spectrum
from ...measure import BLOCKS, Measure, Orbit, Window
from ...regime import Regime
from ..following import ALIGNING, Observed, Run, Schedule, Stretch
from .search import FIRST_STAGE, Finding, Limits, Search, Trail

#: The steps before an orbit that does not close is first measured: about a hundred spikes, or a thousand iterates.
_FLOW_STEPS, _MAP_STEPS = 16_384, 1000
#: A window holds at least so many returns, so that each block has a dozen. A torus must show four times as many.
_RETURNS = 250
#: Chaos is decided when the standard error of the exponent is this share of it, or this much for each return.
_EXPONENT_ERROR, _EXPONENT_ERROR_PER_RETURN = 0.03, 0.006
#: And that of the rate likewise.
_RATE_ERROR, _RATE_ERROR_PER_RETURN = 0.01, 0.0005
#: When the budget is spent, errors of up to this many times those still count as small.
_LAST_RESORT = 4
#: A window is between these many times as long as the one before.
_LEAST_GROWTH, _MOST_GROWTH = 2, 16
#: The turns of a proved cycle before it is measured: one to find a return, and two to close on it.
_LEAD = 3
#: The turns that are measured. Bursts need two; an exponent that only a tangent gives needs many.
_TURNS, _TURNS_FOR_TANGENTS = 2, 32
#: A long cycle gets only the turns that fit into so many steps, since a tangent aligns within one.
_STEPS_FOR_TANGENTS = 2**15
#: A cycle that was not proved must keep its range to this share over a whole window.
_NO_DRIFT = 0.01
#: An orbit that stays on a cycle while its neighbours leave by this many e-foldings is exactly on it.
_TRAPPED = 100
#: The search leaves this share of the budget for the last window.
_LAST_WINDOW = 0.25
#: The first stage lasts at most so many of the fastest time scale at the start.
_FIRST_TIME_SCALES = 100
#: The most returns in a cycle, unless `Period` says otherwise. In float32 a chaotic map closes by accident.
_LONGEST = 2**16


class Effort(NamedTuple):
    #: The model's own times: first guesses, or the experiment if its stimulus does not repeat.
    transient: Array
    duration: Array
    budget: Array
    #: A point that needs more steps than this ends with the status step limit, and is run again with more.
    allowance: Array
    #: How many times as long as usual the point is to run.
    patience: Array


class _Verdict(Regime):
    """What decides a point if the regime was not asked for."""

    hidden: ClassVar[bool] = True

    def tangents(self, orbit: Orbit) -> int:
        return 1


class _Epoch(NamedTuple):
    trail: Trail
    stretch: Stretch
    #: The least length of the next window, and the steps and the time before which the next search does not give up.
    duration: Array
    least_steps: Array
    least_time: Array
    was_torus: Array
    settled: Array
    done: Array


def first_time(stepper: FlowStepper, window: Array) -> Array:
    """How long the first stage may last, from the model's own run and from its field."""
    return jnp.minimum(window / BLOCKS, _FIRST_TIME_SCALES / real(stepper.scales.rate))


def until_decided(measures: tuple[Measure, ...], orbit: Orbit, effort: Effort) -> Observed:
    epochs = _Epochs(measures, orbit, effort)
    end = lax.while_loop(lambda epoch: ~epoch.done, epochs.run, epochs.start())
    return Observed(epochs.run_for(end.trail), end.stretch, end.settled, epochs.stimulus)


class _Epochs:
    def __init__(self, measures: tuple[Measure, ...], orbit: Orbit, effort: Effort) -> None:
        self.effort, self.asked = effort, measures
        self.measures = measures if any(isinstance(m, Regime) for m in measures) else (*measures, _Verdict())
        self.judge, self.regime = next((i, m) for i, m in enumerate(self.measures) if isinstance(m, Regime))
        run = Run(measures, orbit, longest=_LONGEST if is_double() or not orbit.stepper.closes_at_rest else None)
        stepper, window = orbit.stepper.without_sums(run.watched.place), effort.transient + effort.duration
        self.stimulus, self.flows, first = None, isinstance(stepper, FlowStepper), real(0)
        if isinstance(stepper, FlowStepper):
            if not stepper.neutral:
                self.stimulus = stimulus_of(stepper.equations, window)
                stepper = stepper.with_stimulus(self.stimulus, jnp.where(self.stimulus.idle, window / 2, jnp.nan))
            first = choose(self.once, window, first_time(stepper, window))
            stepper = stepper.with_numbers(horizon=first)
        self.orbit = replace(orbit, stepper=stepper)
        self.search = Search(stepper, run.watched, run.period.tolerance, run.finder.longest, first)

    @property
    def once(self) -> Array | bool:
        return False if self.stimulus is None else self.stimulus.once

    def run_for(self, trail: Trail, horizon: Array | None = None, finding: Finding | None = None) -> Run:
        stepper = self.search.stepper_for(trail)
        if self.flows:
            stepper = stepper.with_numbers(horizon=trail.point.clock.t if horizon is None else horizon)
        orbit = replace(self.orbit, stepper=stepper)
        if finding is None:
            return Run(self.measures, orbit)
        # A torus comes within any tolerance of its start in the end, so a very long cycle counts only with its proof.
        trusted = finding.attractor.proved | (finding.unproved & (not (self.search.small and stepper.can_shoot)))
        longest = jnp.where(trusted, self.search.longest, stepper.longest)
        return Run(self.measures, orbit, longest=longest, expected=trail.returns * trusted)

    def start(self) -> _Epoch:
        trail, no = self.search.start(self.orbit.stepper.start()), jnp.array(False)
        stretch = self.run_for(trail).blank(trail.point)
        window = stretch.window._replace(exponents=self._exponents(None), proved=no)
        steps = self.effort.patience * (_FLOW_STEPS if self.flows else _MAP_STEPS)
        return _Epoch(trail, stretch._replace(window=window), real(0), steps, self.effort.transient, no, no, no)

    def _exponents(self, finding: Finding | None) -> Array:
        count = max(measure.tangents(self.orbit) for measure in self.measures)
        known = jnp.full(count, real(jnp.nan))
        if finding is None or not self.search.small:
            return known
        return jnp.where(finding.attractor.proved, finding.attractor.exponents[:count], known)

    def run(self, epoch: _Epoch) -> _Epoch:
        effort, search, once = self.effort, self.search, self.once
        limits = Limits(
            stage=jnp.maximum(search.spent(epoch.trail) / 8, FIRST_STAGE),
            least_steps=epoch.least_steps,
            least_time=epoch.least_time,
            most_steps=(1 - _LAST_WINDOW) * effort.budget,
            allowance=effort.allowance,
            patience=effort.patience,
            fixed_end=choose(once, (1 - ALIGNING) * effort.transient, real(jnp.nan)),
        )
        finding = search.run(epoch.trail, limits)
        trail, attractor, exponents = finding.trail, finding.attractor, self._exponents(finding)
        # Tangents that no measure will read need not be accurate, which spares a stiff cycle its fastest decay.
        read = max([0, *(m.tangents(self.orbit) for m in self.asked if not isinstance(m, Regime))])
        unread = attractor.proved & jnp.isfinite(exponents[:read]).all()
        schedule = self._schedule(epoch, finding, unread)
        end = schedule.transient + schedule.duration
        run = self.run_for(trail, jnp.where(attractor.proved & ~unread, end, schedule.zero.t + end), finding)
        stepper = run.stepper.with_tangent_floor(jnp.where(unread, jnp.inf, real(0)))
        stepper = stepper.with_longest_step(
            jnp.where(attractor.period * attractor.proved > 0, attractor.period / 32, jnp.inf)
        )
        point = choose(attractor.proved, stepper.relocated(trail.point, attractor.state), trail.point)
        spent = search.spent(trail)
        put_off = spent + jnp.where(attractor.proved | once, 0, end * finding.step_rate) > effort.allowance
        point = point._replace(status=fail(stepper.status(point), put_off, Status.STEP_LIMIT))
        most = jnp.where(once, jnp.inf, 2 * effort.budget - trail.newton_steps)
        stretch = run.on(stepper).measure(point, schedule._replace(most_steps=most))
        stretch = stretch._replace(window=stretch.window._replace(exponents=exponents, proved=attractor.proved))
        return self._judged(epoch, finding, run, stretch, schedule)

    def _schedule(self, epoch: _Epoch, finding: Finding, unread: Array) -> Schedule:
        effort, trail, attractor, stepper = self.effort, finding.trail, finding.attractor, self.orbit.stepper
        now, wanted = trail.point.clock, max(measure.least_returns() for measure in self.measures)
        affordable = jnp.maximum(effort.budget - self.search.spent(trail), _LAST_WINDOW * effort.budget / 4)
        affordable /= jnp.maximum(finding.step_rate, jnp.finfo(now.t.dtype).tiny ** 0.5)

        returns = effort.patience * max(_RETURNS * (1 if self.flows else 8), wanted)
        enough = jnp.where(finding.return_rate > 0, returns / finding.return_rate, 0)
        duration = jnp.maximum(
            jnp.maximum(now.t, enough), jnp.maximum(epoch.duration, jnp.minimum(effort.duration, 8 * now.t))
        )
        duration = jnp.minimum(jnp.where(finding.hopeless, now.t, duration), affordable)
        drive = stepper.drive if self.stimulus is None else self.stimulus.period
        if drive is not None:
            grain = jnp.where(affordable > BLOCKS * drive, BLOCKS * drive, drive)
            duration = jnp.where(drive > 0, jnp.ceil(duration / jnp.where(drive > 0, grain, 1)) * grain, duration)
        schedule = Schedule(now, duration / BLOCKS, duration, real(1), real(BLOCKS), real(jnp.inf))

        period = jnp.where(attractor.period > 0, attractor.period, attractor.moment)
        for_tangents = jnp.clip(
            jnp.floor(_STEPS_FOR_TANGENTS / (finding.step_rate * period)), _TURNS, _TURNS_FOR_TANGENTS
        )
        turns = jnp.maximum(jnp.where(unread, _TURNS, for_tangents), jnp.ceil(wanted / jnp.maximum(trail.returns, 1)))
        turns = jnp.where(attractor.period > 0, jnp.clip(jnp.floor(affordable / period), _TURNS, turns), _TURNS)
        # Fixed steps repeat exactly only if they start afresh with each turn, as they did for Newton's method.
        blocks = turns if stepper.fixed_step is not None else jnp.minimum(turns, BLOCKS)
        lead = real(_LEAD + 5 * any(isinstance(m, Spectrum) for m in self.measures))
        schedule = choose(
            attractor.proved, Schedule(now, lead * period, turns * period, lead, blocks, real(jnp.inf)), schedule
        )
        own = Schedule(
            now._replace(t=real(0), rest=now.rest if now.rest is None else real(0)),
            effort.transient,
            effort.duration,
            real(1),
            real(BLOCKS),
            real(jnp.inf),
        )
        return choose(self.once, own, schedule)

    def _judged(self, epoch: _Epoch, finding: Finding, run: Run, stretch: Stretch, schedule: Schedule) -> _Epoch:
        orbit, effort, window, memory = run.orbit, self.effort, stretch.window, stretch.seen.memories[self.judge]
        drifts = (
            ~finding.attractor.proved
            & ~jnp.asarray(self.once)
            & ~self.regime.is_steady(orbit, memory, window, _NO_DRIFT)
        )
        closed, window = window.periodic, window._replace(periodic=window.periodic & ~drifts)
        regime, growth = self.regime.classify(orbit, memory, window), stretch.evidence.growth
        regular = (regime == Regime.REST) | (regime == Regime.PERIODIC)
        # A still state whose tangent is not defined, as at the root of a square root, has nothing more to show.
        regular_enough = regular & (
            finding.attractor.proved | (finding.unproved & ~finding.repels) | (regime == Regime.REST)
        )
        regular_enough |= self.regime.is_still(orbit, memory, window) & jnp.isnan(growth.exponent())
        # Stillness between two pulses, or before the first kick, is no rest.
        if self.stimulus is not None:
            whole = self.regime.is_still(orbit, memory._replace(final=memory.early.join(memory.late)), window)
            regime = jnp.where((regime == Regime.REST) & ~whole & ~finding.attractor.proved, Regime.UNDECIDED, regime)
            regular_enough &= (regime != Regime.UNDECIDED) | whole
        excess = self._excess_error(stretch, window, memory.returns)
        torus = (regime == Regime.QUASIPERIODIC) & ~closed
        trail, chaotic = finding.trail._replace(point=window.last._replace(frame=())), regime == Regime.CHAOTIC
        spent = self.search.spent(trail) >= (1 - _LAST_WINDOW) * effort.budget
        settled = regular_enough | (chaotic & (excess <= jnp.where(spent, _LAST_RESORT, 1)))
        settled |= torus & (epoch.was_torus | spent) & (memory.returns >= 4 * _RETURNS)
        settled &= self.stimulus is None or window.first.clock.t >= self.stimulus.onset
        settled = choose(self.once, run.looks_settled(stretch), settled)

        trail = trail._replace(
            returns=jnp.where(closed, stretch.seen.cycle.marks, trail.returns), retry=trail.retry * ~closed
        )
        trapped = window.periodic & (growth.exponent() * window.elapsed > _TRAPPED)
        done = settled | self.once | finding.hopeless | trapped | spent | (run.stepper.status(window.last) != 0)
        # The error falls as the square root of the time, and its estimate is itself uncertain by a fifth.
        longer = jnp.where(chaotic, jnp.clip(1.5 * excess**2, _LEAST_GROWTH, _MOST_GROWTH), _LEAST_GROWTH)
        duration = jnp.where(finding.attractor.proved | closed, epoch.duration, longer * schedule.duration)
        least_time = window.last.clock.t + jnp.where(closed, 6 * window.period, 0)
        # What is not chaos may be a cycle that is longer than the search has yet had time to close.
        least_steps = run.stepper.steps(window.last) * jnp.where(chaotic, 1, _LEAST_GROWTH)
        was_torus = torus | (epoch.was_torus & (regime == Regime.UNDECIDED) & ~closed)
        return _Epoch(
            trail, stretch._replace(window=window), duration, least_steps, least_time, was_torus, settled, done
        )

    def _excess_error(self, stretch: Stretch, window: Window, returns: Array) -> Array:
        """The larger of the errors of the exponent and of the rate, each over what is allowed."""
        growth, spikes, per_return = stretch.evidence.growth, stretch.evidence.spikes, returns / window.elapsed
        excess = growth.error() / jnp.maximum(
            _EXPONENT_ERROR * growth.exponent(), _EXPONENT_ERROR_PER_RETURN * per_return
        )
        if spikes is not None:
            allowed = jnp.maximum(_RATE_ERROR * spikes.exponent(), _RATE_ERROR_PER_RETURN * per_return)
            excess = jnp.maximum(excess, spikes.error() / allowed)
        return jnp.nan_to_num(excess, nan=1e3) * jnp.sqrt(self.effort.patience)
