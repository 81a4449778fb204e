"""The rule by which a point runs until it is decided.

An epoch is a `search`, which follows the orbit and tries to prove its attractor by Newton's method, and then a window
in which the measures are fed. On a proved attractor the window is a few turns. Otherwise it is at least as long as all
that came before, if the budget allows. `verdict` judges the window, and the point has **settled** if it is

- at rest, and was so before the window began;
- periodic, and either the cycle was proved, or the search saw it close without repelling and it does not drift;
- chaotic, with small standard errors of the exponent and of the firing rate;
- quasiperiodic for the second time, so that the search in between has had its chance to find a long cycle, with
  small errors of the firing rate and of the means.

Once the budget is spent, larger errors will do, and one window for a torus. A window that settles nothing
becomes transient, and the next epoch begins. The point ends **unsettled** if the budget is spent, if the search finds
that going on would change nothing, or if the orbit lies exactly on an unstable cycle. A stimulus that does not repeat
is an experiment with its own times: it gets one epoch, which `Run.looks_settled` judges.

Every decision reads only the point's own orbit, so a result does not depend on the other points of a scan. The
thresholds are round choices that trade the length of a run against the risk of reporting a transient.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ....core.aliases import Flag
from ....core.precision import is_double
from ....core.status import Status, fail
from ....dynamics.fields.stimulus import stimulus_of
from ....dynamics.integration.flow_stepper import FlowStepper
from ....numerics.vectors import choose, real
from ...lyapunov import Spectrum
from ...measure import BLOCKS, Measure, Orbit, is_built_in
from ...regime import Regime
from ..cycles import CLOSINGS, STEPS_PER_TURN, CycleRule
from ..following import ALIGNING, Measured, Observed, Run, Schedule
from .coordinates import Attractor
from .search import FIRST_STAGE, History, Limits, Search, SearchResult
from .verdict import Judge

#: The steps before an orbit that does not close is first measured: about a hundred spikes, or a thousand iterates.
_FLOW_STEPS, _MAP_STEPS = 16_384, 1000
#: A window holds at least so many returns of a flow, so that each block has a dozen. Those of a map cost only a step.
_FLOW_RETURNS, _MAP_RETURNS = 250, 2000
#: With delays, a block spans so many of the longest, or its scatter would say little of the error.
_DELAYS_PER_BLOCK = 4
#: The returns that a torus must show. The more there are, the longer a cycle must be to pass for one.
_TORUS_RETURNS = 1000
#: A window is between these many times as long as the one before, so that the discarded ones cost less than the last.
#: It aims at `_SAFETY` times the length that the errors call for, since they are uncertain by about a fifth.
_LEAST_GROWTH, _MOST_GROWTH, _SAFETY = 2, 16, 1.5
#: The model's own duration is only a guess, so it lengthens a window to at most this many times the run so far.
_GUESSED_DURATION = 8
#: The turns of a proved cycle before it is measured: one to find a return, and two to close on it. A whole spectrum
#: gets `_SPECTRUM_LEAD` more, in which its tangents align. If no tangent is read, the closing turns are measured.
_LEAD, _SPECTRUM_LEAD = 1 + CLOSINGS, 5
#: In chaos, the local errors of a single tangent may add up to this share of the last window's standard error. The next
#: window has at least a quarter of that error, so even if they all had one sign they would be a hundredth of it.
_TANGENT_ERROR = 1 / 400
#: After a window that closed, the search goes on for this many periods: three to close again, and as many to contract.
_CLOSING_PERIODS = 6
#: The turns that are measured. Bursts need two; an exponent that only a tangent gives needs many.
_TURNS, _TURNS_FOR_TANGENTS = 2, 32
#: A long cycle gets only the turns that fit into so many steps, since a tangent aligns within one.
_STEPS_FOR_TANGENTS = 2**15
#: An orbit that stays on a cycle while its neighbours leave by this many e-foldings is exactly on it.
_TRAPPED = 100
#: The search leaves this share of the budget for the last window. However little is left, a window may plan on that
#: divided by `_SHORTEST_DIVISOR`. One whose steps were underestimated is cut short at `_OVERRUN` times the budget.
_LAST_WINDOW, _SHORTEST_DIVISOR, _OVERRUN = 0.25, 4, 2
#: A search's first stage has the steps spent so far divided by this, so that a long orbit is not judged by a short
#: piece.
_STAGE_DIVISOR = 8
#: The first stage lasts at most so many of the fastest time scale at the start, in case the model's own times are far
#: too long.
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


class _HiddenRegime(Regime):
    """What decides a point if the regime was not asked for."""

    hidden: ClassVar[bool] = True

    def tangents(self, orbit: Orbit) -> int:
        return 1


class _Epoch(NamedTuple):
    history: History
    measured: Measured
    #: The least length of the next window, and the steps and the time before which the next search does not give up.
    duration: Array
    least_steps: Array
    least_time: Array
    #: Whether an earlier window was quasiperiodic, and none since has spoken against that.
    was_torus: Array
    #: The standard error of the exponent if the last window was chaotic, and otherwise 0.
    chaos_error: Array
    settled: Array
    done: Array


def first_time(stepper: FlowStepper, window: Array) -> Array:
    """How long the first stage may last, from the model's own run and from its field."""
    return jnp.minimum(window / BLOCKS, _FIRST_TIME_SCALES / real(stepper.scales.rate))


def until_decided(measures: tuple[Measure, ...], orbit: Orbit, effort: Effort) -> Observed:
    epochs = _Epochs(measures, orbit, effort)
    end = lax.while_loop(lambda epoch: ~epoch.done, epochs.run, epochs.start())
    return Observed(epochs.run_for(end.history), end.measured, end.settled, epochs.stimulus)


class _Epochs:
    def __init__(self, measures: tuple[Measure, ...], orbit: Orbit, effort: Effort) -> None:
        self.effort, self.asked, self.wanted_returns = effort, measures, max(m.least_returns() for m in measures)
        self.measures = measures if any(isinstance(m, Regime) for m in measures) else (*measures, _HiddenRegime())
        longest = _LONGEST if is_double() or not orbit.stepper.closes_at_rest else None
        run = Run(measures, orbit, CycleRule(longest=longest))
        stepper, window = orbit.stepper.without_sums(run.watched.place), effort.transient + effort.duration
        self.stimulus, self.flows, first = None, isinstance(stepper, FlowStepper), real(0)
        if isinstance(stepper, FlowStepper):
            if not stepper.neutral:
                self.stimulus = stimulus_of(stepper.equations, window)
                stepper = stepper.with_stimulus(self.stimulus, jnp.where(self.stimulus.idle, window / 2, jnp.nan))
            first = choose(self.once, window, first_time(stepper, window))
            stepper = stepper.with_numbers(horizon=first)
        self.orbit = replace(orbit, stepper=stepper)
        self.search = Search(stepper, run.finder, first, max(m.tangents(orbit) for m in self.measures))
        self.judge = Judge(self.measures, self.search, self.once)

    @property
    def once(self) -> Flag:
        """Whether the stimulus does not repeat, so that the model's own times are kept."""
        return False if self.stimulus is None else self.stimulus.once

    def run_for(self, history: History, horizon: Array | None = None, result: SearchResult | None = None) -> Run:
        """The run that measures a window, with what the search has learnt of the orbit."""
        stepper = self.search.stepper_for(history)
        if self.flows:
            stepper = stepper.with_numbers(horizon=history.point.clock.t if horizon is None else horizon)
        orbit = replace(self.orbit, stepper=stepper)
        if result is None:
            return Run(self.measures, orbit)
        # A torus comes within any tolerance of its start in the end, so a very long cycle counts only with its proof.
        trusted = result.attractor.proved | (result.unproved & (not self.search.can_shoot))
        longest = jnp.where(trusted, self.search.longest, stepper.longest)
        rule = CycleRule(longest=longest, expected=history.returns * trusted)
        if self._keeps_proved_returns:
            rule = rule._replace(condition=jnp.where(result.attractor.proved, result.attractor.condition, jnp.inf))
        return Run(self.measures, orbit, rule)

    @property
    def _keeps_proved_returns(self) -> bool:
        """Not with fixed steps, whose jitter a proof does not show, nor if the user has said which returns are alike.

        A plain map does without: its tolerance is so tight that half a turn hardly ever comes near.
        """
        stepper, search = self.orbit.stepper, self.search
        exempt = stepper.fixed_step is not None or search.tolerance is not None or stepper.is_memoryless
        return search.can_shoot and not exempt

    def start(self) -> _Epoch:
        history, no = self.search.start(self.orbit.stepper.start()), jnp.array(False)
        measured = self.run_for(history).blank(history.point)
        window = measured.window._replace(exponents=self._exponents(None), proved=no)
        steps = self.effort.patience * (_FLOW_STEPS if self.flows else _MAP_STEPS)
        measured = measured._replace(window=window)
        return _Epoch(history, measured, real(0), steps, self.effort.transient, no, real(0), no, no)

    def _exponents(self, result: SearchResult | None) -> Array:
        """Those that eigenvalues or multipliers have given, and NaN for the others."""
        count = max(measure.tangents(self.orbit) for measure in self.measures)
        known = jnp.full(count, real(jnp.nan))
        if result is None or not self.search.small:
            return known
        return jnp.where(result.attractor.proved, result.attractor.exponents[:count], known)

    def run(self, epoch: _Epoch) -> _Epoch:
        """One epoch: search, measure, judge."""
        effort, search, once = self.effort, self.search, self.once
        limits = Limits(
            stage=jnp.maximum(search.spent(epoch.history) / _STAGE_DIVISOR, FIRST_STAGE),
            least_steps=epoch.least_steps,
            least_time=epoch.least_time,
            most_steps=(1 - _LAST_WINDOW) * effort.budget,
            allowance=effort.allowance,
            patience=effort.patience,
            fixed_end=choose(once, (1 - ALIGNING) * effort.transient, real(jnp.nan)),
        )
        result = search.run(epoch.history, limits)
        history, attractor, exponents = result.history, result.attractor, self._exponents(result)
        # Tangents that no measure will read need not be accurate, which spares a stiff cycle its fastest decay.
        read = max([0, *(m.tangents(self.orbit) for m in self.asked if not isinstance(m, Regime))])
        unread = attractor.proved & jnp.isfinite(exponents[:read]).all()
        schedule = self._schedule(epoch, result, unread)
        end = schedule.transient + schedule.duration
        run = self.run_for(history, jnp.where(attractor.proved & ~unread, end, schedule.zero.t + end), result)
        stepper = run.stepper.with_tangent_floor(jnp.where(unread, jnp.inf, real(0)))
        if self.flows and len(exponents) == 1:
            allowed = _TANGENT_ERROR * epoch.chaos_error / result.step_rate
            stepper = stepper.with_numbers(tangent_rtol=jnp.where(attractor.proved | result.unproved, 0, allowed))
        on_cycle = attractor.period * attractor.proved > 0
        stepper = stepper.with_longest_step(jnp.where(on_cycle, attractor.period / STEPS_PER_TURN, jnp.inf))
        point = choose(attractor.proved, stepper.relocated(history.point, attractor.state), history.point)
        spent = search.spent(history)
        # A window that this round of the scan cannot afford is not begun: the point starts again in the next round.
        put_off = spent + jnp.where(attractor.proved | once, 0, end * result.step_rate) > effort.allowance
        point = point._replace(status=fail(stepper.status(point), put_off, Status.STEP_LIMIT))
        most = jnp.where(once, jnp.inf, _OVERRUN * effort.budget - history.newton_steps)
        measured = run.on(stepper).measure(point, schedule._replace(most_steps=most))
        window = measured.window._replace(exponents=exponents, proved=attractor.proved)
        window = window._replace(period=self._best_period(window.period, attractor))
        return self._judged(epoch, result, run, measured._replace(window=window), schedule)

    def _best_period(self, of_returns: Array, attractor: Attractor) -> Array:
        """That of the proof, if the returns bear it out. Their times have the larger error of the dense output.

        With fixed steps the two differ by the jitter, and the measures have seen the returns.
        """
        stepper = self.orbit.stepper
        if not self.flows or stepper.fixed_step is not None:
            return of_returns
        agrees = abs(of_returns - attractor.period) < stepper.tolerance * attractor.period
        return jnp.where(attractor.proved & agrees, attractor.period, of_returns)

    def _schedule(self, epoch: _Epoch, result: SearchResult, unread: Array) -> Schedule:
        """The next window: whole turns of a proved attractor, the model's own times, or else a long average."""
        effort, now = self.effort, result.history.point.clock
        left = effort.budget - self.search.spent(result.history)
        affordable = jnp.maximum(left, _LAST_WINDOW * effort.budget / _SHORTEST_DIVISOR)
        affordable /= jnp.maximum(result.step_rate, jnp.finfo(now.t.dtype).tiny ** 0.5)
        duration = self._averaging_time(epoch, result, affordable)
        # With delays only tangents give the exponents of a cycle, and its multipliers may lie close together.
        aligns = self.orbit.stepper.longest_delay is not None and any(isinstance(m, Spectrum) for m in self.measures)
        lead = jnp.where(result.unproved, duration, duration / BLOCKS) if aligns else duration / BLOCKS
        schedule = Schedule(now, lead, duration, real(1), real(BLOCKS), real(jnp.inf), period=real(0))
        schedule = choose(result.attractor.proved, self._whole_turns(result, unread, affordable), schedule)
        zero = now._replace(t=real(0), rest=now.rest if now.rest is None else real(0))
        own = Schedule(zero, effort.transient, effort.duration, real(1), real(BLOCKS), real(jnp.inf), period=real(0))
        return choose(self.once, own, schedule)

    def _averaging_time(self, epoch: _Epoch, result: SearchResult, affordable: Array) -> Array:
        """As long as all that came before, with enough returns, and in whole periods of any drive."""
        effort, t = self.effort, result.history.point.clock.t
        returns = effort.patience * max(_FLOW_RETURNS if self.flows else _MAP_RETURNS, self.wanted_returns)
        enough = jnp.maximum(t, jnp.where(result.return_rate > 0, returns / result.return_rate, 0))
        duration = jnp.maximum(enough, jnp.maximum(epoch.duration, jnp.minimum(effort.duration, _GUESSED_DURATION * t)))
        if (delay := self.orbit.stepper.longest_delay) is not None:
            duration = jnp.maximum(duration, effort.patience * BLOCKS * _DELAYS_PER_BLOCK * delay)
        duration = jnp.minimum(jnp.where(result.hopeless, t, duration), affordable)
        drive = self.orbit.stepper.drive if self.stimulus is None else self.stimulus.period
        if drive is None:
            return duration
        grain = jnp.where(affordable > BLOCKS * drive, BLOCKS * drive, drive)
        return jnp.where(drive > 0, jnp.ceil(duration / jnp.where(drive > 0, grain, 1)) * grain, duration)

    def _whole_turns(self, result: SearchResult, unread: Array, affordable: Array) -> Schedule:
        """The window on a proved attractor. At rest, a short time stands in for the period."""
        history, attractor = result.history, result.attractor
        period = jnp.where(attractor.period > 0, attractor.period, attractor.moment)
        fitting = jnp.floor(_STEPS_FOR_TANGENTS / (result.step_rate * period))
        turns = jnp.where(unread, _TURNS, jnp.clip(fitting, _TURNS, _TURNS_FOR_TANGENTS))
        turns = jnp.maximum(turns, jnp.ceil(self.wanted_returns / jnp.maximum(history.returns, 1)))
        turns = jnp.where(attractor.period > 0, jnp.clip(jnp.floor(affordable / period), _TURNS, turns), _TURNS)
        # Fixed steps repeat exactly only if they start afresh with each turn, as they did for Newton's method.
        blocks = turns if self.orbit.stepper.fixed_step is not None else jnp.minimum(turns, BLOCKS)
        lead = real(_LEAD + _SPECTRUM_LEAD * any(isinstance(m, Spectrum) for m in self.measures))
        # `Schedule.period` needs blocks of one turn. A user's measure may read the cycle's time before it has closed.
        known = jnp.where(unread & (blocks == turns) & all(map(is_built_in, self.measures)), attractor.period, 0)
        lead = jnp.where(known > 0, _LEAD - CLOSINGS, lead)
        return Schedule(history.point.clock, lead * period, turns * period, lead, blocks, real(jnp.inf), period=known)

    def _judged(self, epoch: _Epoch, result: SearchResult, run: Run, measured: Measured, schedule: Schedule) -> _Epoch:
        """Whether the window settles the point or ends its run, and otherwise what the next epoch must do."""
        history = result.history._replace(point=measured.window.last._replace(frame=()))
        spent, closed = self.search.spent(history) >= (1 - _LAST_WINDOW) * self.effort.budget, measured.window.periodic
        window, regime, regular, returns, shortfall = self.judge.verdict(result, run.orbit, measured, spent)
        torus, chaotic = (regime == Regime.QUASIPERIODIC) & ~closed, regime == Regime.CHAOTIC
        shortfall *= self.effort.patience

        irregular = chaotic | (torus & (epoch.was_torus | spent) & (returns >= _TORUS_RETURNS))
        settled = regular | (irregular & (shortfall <= 1))
        settled &= self.stimulus is None or window.first.clock.t >= self.stimulus.onset
        settled = choose(self.once, run.looks_settled(measured), settled)

        history = choose(closed, self.search.told_of(history, measured.observer.cycle, run.finder), history)
        contracts = (regime == Regime.UNDECIDED) & ~closed & (measured.evidence.growth.exponent() < 0)
        history = choose(contracts, self.search.looking_closer(history), history)
        # Chaos too may close a few times, as it passes a weakly unstable cycle.
        on_cycle = jnp.minimum(window.elapsed, measured.observer.cycle.streak * window.period)
        trapped = window.periodic & (measured.evidence.growth.exponent() * on_cycle > _TRAPPED)
        done = settled | self.once | result.hopeless | trapped | spent | (run.stepper.status(window.last) != 0)

        longer = jnp.clip(_SAFETY * jnp.where(chaotic | torus, shortfall, 0), _LEAST_GROWTH, _MOST_GROWTH)
        duration = jnp.where(result.attractor.proved | closed, epoch.duration, longer * schedule.duration)
        least_time = window.last.clock.t + jnp.where(closed, _CLOSING_PERIODS * window.period, 0)
        # What is not chaos may be a cycle that is longer than the search has yet had time to close.
        least_steps = run.stepper.steps(window.last) * jnp.where(chaotic, 1, _LEAST_GROWTH)
        was_torus = torus | (epoch.was_torus & (regime == Regime.UNDECIDED) & ~closed)
        if run.stepper.longest_delay is not None and run.stepper.neutral and window.exponents is not None:
            # A stable cycle of an autonomous flow has the exponent 0, with or without a proof.
            first = jnp.where(regular & (regime == Regime.PERIODIC), 0, window.exponents[0])
            window = window._replace(exponents=window.exponents.at[0].set(first))
        measured = measured._replace(window=window._replace(periodic=window.periodic & (settled | self.once)))
        chaos_error = jnp.where(chaotic, measured.evidence.growth.error(), 0)
        return _Epoch(history, measured, duration, least_steps, least_time, was_torus, chaos_error, settled, done)
