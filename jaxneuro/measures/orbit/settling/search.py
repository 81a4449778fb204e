"""Follows an orbit with no tangents and no measures, until an attractor is proved or the orbit is worth measuring.

It goes in stages that are counted in steps, each half as long again as the last, so no unit of time enters. After each
stage, an orbit that nearly closes is handed to `shooting`, and one that hardly moves to `rest`. A failed proof leaves
the orbit where it was. The thresholds are round choices, which say when a proof or a window is worth its cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ....core.aliases import Flag
from ....dynamics.integration.delays import DelayStepper
from ....dynamics.integration.flow_stepper import FlowStepper
from ....dynamics.integration.stepper import Point, Step, Stepper
from ....dynamics.integration.trackers import Climb, Returns, section_reader
from ....dynamics.solvers.clock import Clock
from ....dynamics.systems.scales import Sizes, magnitudes
from ....numerics.vectors import choose, every, real, smallest, some, when
from ...regime import Box
from ..cycles import CLOSINGS, Cycle, CycleFinder, CycleRule
from .coordinates import MOST_VARIABLES, Attractor
from .rest import Rest, come_to_rest, come_to_rest_with_delays
from .shooting import Shooting, shoot

#: The steps of the first stage, about one spike's, and how much longer each next one is.
FIRST_STAGE, _STAGE_GROWTH = 128, 1.5
#: Where steps are long, a stage ends instead when the time has grown by this factor.
TIME_GROWTH = 4
#: An orbit that returns within this share of its swing is a candidate. A false one divides that by `_TIGHTENING`.
_LOOSE, _TIGHTENING = 1e-2, 6
#: An orbit that moved less than this share of each variable's size in a stage may be near rest.
_SLOW = 0.02
#: Two stages cover the same ground if their ranges agree to this share.
_SAME_RANGE = 0.3
#: A variable will not come back if it is this many times its first size, and its growth has been proportional to the
#: time within this share, for this many stages in a row.
_RUNAWAY, _PROPORTIONAL, _RUNAWAY_STAGES = 1e3, 0.2, 4
#: A slow variable that starts from nothing grows like that too, for some hundreds of spikes. So it counts only after
#: the default budget divided by `_RUNAWAY_BUDGET_DIVISOR`, or once some variable has reached this share of the bound
#: for divergence.
_RUNAWAY_BUDGET_DIVISOR, _RUNAWAY_BOUND = 50, 1e-6
#: An iteration of shooting costs a turn for each variable, and about this many are needed. An orbit that converges
#: briskly gets there sooner by itself, so shooting waits until the orbit has cost as much, or has closed tightly.
_SHOOTING_ITERATIONS = 4
#: One attempt may take the remaining steps divided by this, so that the orbit can go on if it fails.
_ATTEMPT_DIVISOR = 2
#: The model's own transient is only a guess, so it is waited for up to this many times the least steps.
_GUESS_FOLLOWED = 8
#: A variable swings if its range in a stage is this many times its net change and its error scale.
_SWINGING = 2
#: A forced orbit is given so many periods to close: three for a candidate, and as many again to contract.
_LEAST_DRIVE_PERIODS = 6
#: A transient with delays lasts for some multiple of the longest, so an orbit is not measured before so many.
_LEAST_DELAYS = 16
#: Shooting starts this share of the way through the longest interval between returns. It is the golden section, far
#: from simple fractions, at which events are likelier.
_QUIET = 0.382
#: A variable's size is the largest that it has reached, but at least this share of the first estimate, so it is not 0.
_UNSEEN = 1e-3


class _Interval(NamedTuple):
    length: Array
    start: Clock


class _Observer(NamedTuple):
    """What is updated at each step of the search."""

    section: Climb | None
    cycle: Cycle
    box: Box
    returns: Array
    last_return: Clock
    #: The longest interval between returns since the anchor, and that of the cycle before.
    running: _Interval
    longest: _Interval
    #: Whether the orbit has been a candidate during this stage.
    closed: Array


class History(NamedTuple):
    """What outlives one search."""

    point: Point
    #: The largest magnitude of each variable so far.
    reached: Array
    #: How near a return must come, as a share of the swing, for the orbit to be a candidate for shooting.
    loose: Array
    #: The returns in the last cycle that was seen, and the steps that Newton's method has taken.
    returns: Array
    newton_steps: Array
    #: The steps of the orbit itself after which Newton's method may be tried again.
    retry: Array
    #: The step that resolves the instability of an equilibrium on which the orbit sits.
    longest_step: Array
    #: The stages in a row in which a variable has run away.
    runaway: Array
    #: Whether the watched variable has stood still for a whole stage while others went to and fro.
    watches_all: Array


class SearchResult(NamedTuple):
    history: History
    attractor: Attractor
    #: Whether the orbit has closed or stopped though nothing could be proved, and whether it is unstable there.
    unproved: Array
    repels: Array
    #: Whether going on would change nothing.
    hopeless: Array
    #: The steps and the returns in a unit of time.
    step_rate: Array
    return_rate: Array


class Limits(NamedTuple):
    #: The steps of the first stage, and the steps and the time before which the orbit is not handed on unproved.
    stage: Array
    least_steps: Array
    least_time: Array
    #: The steps in all at which the search ends, and at which the point is put off to a later round.
    most_steps: Array
    allowance: Array
    #: A proof is accepted only when the orbit has run this many times as long as it took to find the first.
    patience: Array
    #: Where it is not NaN, the orbit is only run up to this time.
    fixed_end: Array


class _Stage(NamedTuple):
    result: SearchResult
    observer: _Observer
    #: The length of the next stage, and the time from which a proof is accepted, which is infinite before the first.
    steps: Array
    confirm_at: Array
    done: Array


class _Segment(NamedTuple):
    """The piece of the orbit that one stage has followed."""

    stepper: Stepper
    history: History
    observer: _Observer
    #: The steps since the start of the run, and the steps and the time of this stage.
    steps: Array
    taken: Array
    elapsed: Array
    #: Whether the orbit has not failed, and is free to go on.
    alive: Array
    #: The range of each variable in this stage, or in the past that a delay still reaches if that is wider.
    widths: list[Array]


class _Candidate(NamedTuple):
    """Whether the orbit nearly closes, whether it does within the tolerance, and whether shooting is tried on it."""

    found: Array
    tight: Array
    tried: Array
    turn_steps: Array


class Search:
    def __init__(self, stepper: Stepper, finder: CycleFinder, first_time: Array, exponents: int) -> None:
        """`finder` will judge the windows, which want so many exponents. The first stage lasts at most `first_time`."""
        self.exponents = exponents
        self.stepper, self.watched = stepper, finder.reader
        self.tolerance, self.longest = finder.rule.tolerance, finder.longest
        self.first_time, self.small = first_time, stepper.space.dimension <= MOST_VARIABLES
        self.can_shoot = self.small and stepper.can_shoot
        self.flow = stepper if isinstance(stepper, FlowStepper) else None
        #: Whether the point has no clock: its cycle then has a free period, and it can come to rest.
        self.free: Flag = self.flow is not None and stepper.drive is None
        if self.free and stepper.found_drive is not None:
            self.free = stepper.found_drive == 0

    def start(self, point: Point) -> History:
        reached, no = magnitudes(self.stepper.space, point.state), jnp.array(False)
        return History(point, reached, real(_LOOSE), real(0), real(0), real(0), real(jnp.inf), real(0), no)

    def sizes(self, history: History) -> Sizes:
        return tuple(
            size if isinstance(size, float) else jnp.maximum(history.reached[i], _UNSEEN * size)
            for i, size in zip(self.stepper.space.slots, self.stepper.scales.sizes, strict=True)
        )

    def stepper_for(self, history: History) -> Stepper:
        """One that knows what the orbit has shown so far. One variable alone can oscillate only by jumps."""
        stepper = self.stepper.resized(self.sizes(history))
        if self.free is not False and len(stepper.space.whole.names) > (1 if stepper.jumps else 2):
            stepper.watches_all = history.watches_all
        return stepper

    def spent(self, history: History) -> Array:
        return self.stepper.steps(history.point) + history.newton_steps

    def told_of(self, history: History, cycle: Cycle, finder: CycleFinder) -> History:
        """After a cycle has closed in a window, the next search may try Newton's method at once.

        It must look more closely than the window did, or small oscillations in the cycle may again pass for closings.
        With fixed steps, their jitter would then hide the cycle instead.
        """
        closer = self._tightened(jnp.minimum(history.loose, finder.near))
        loose = closer if self.stepper.fixed_step is None else history.loose
        return history._replace(returns=cycle.marks, retry=0 * history.retry, loose=loose)

    def looking_closer(self, history: History) -> History:
        """For an orbit that contracts but does not close. Near returns at uneven times may hide a long cycle."""
        return history._replace(loose=self._tightened(self._tightened(history.loose)))

    def run(self, history: History, limits: Limits) -> SearchResult:
        point, no = history.point, jnp.array(False)
        none, finder = _Interval(real(0), point.clock), self._finder(self.stepper, history)
        section = Returns(self.stepper, self.watched).start(point)
        observer = _Observer(section, finder.start(point), Box.empty(point.state), real(0), point.clock, none, none, no)
        result = SearchResult(history, Attractor.none(self.stepper, point.state), no, no, no, real(0), real(0))
        first = _Stage(result, observer, limits.stage, real(jnp.inf), no)
        return lax.while_loop(lambda stage: ~stage.done, lambda stage: self._stage(stage, limits), first).result

    def _tightened(self, loose: Array) -> Array:
        return jnp.maximum(loose / _TIGHTENING, self.stepper.tolerance)

    def _finder(self, stepper: Stepper, history: History) -> CycleFinder:
        return CycleFinder(stepper, self.watched, CycleRule(None, self.longest, history.returns, history.loose))

    def _follow(self, stepper: Stepper, stage: _Stage, end: Clock, quota: Array) -> tuple[Point, _Observer]:
        """To the end of the stage, and from there to the quiet part of a cycle if there seems to be one."""
        history, start = stage.result.history, stage.result.history.point
        returns, finder = Returns(stepper, section_reader(stepper, self.watched)), self._finder(stepper, history)

        def watch(observer: _Observer, step: Step) -> _Observer:
            mark, climb = returns.update(observer.section, step)
            cycle = finder.update(observer.cycle, step, mark)[0]
            box = observer.box.join(Box(step.after.state, step.after.state))
            observer = observer._replace(section=climb, cycle=cycle, box=box)

            def note() -> _Observer:
                now = step.before.clock.after(mark.offset)
                interval = _Interval(now.since(observer.last_return), observer.last_return)
                running = choose(interval.length > observer.running.length, interval, observer.running)
                anew = _Interval(real(0), now), running
                running, longest = choose(cycle.returns == 0, anew, (running, observer.longest))
                closed = observer.closed | (cycle.streak >= CLOSINGS)
                return _Observer(climb, cycle, box, observer.returns + 1, now, running, longest, closed)

            return when(mark.happened, note, observer)

        def leg(number: Array, state: tuple[Point, _Observer]) -> tuple[Point, _Observer]:
            point, observer = state
            quiet, period = observer.longest.start.after(_QUIET * observer.longest.length), observer.cycle.period
            wait = jnp.where(observer.cycle.periodic(point.clock), quiet.since(point.clock) % period, 0)
            until = choose(number == 0, end, point.clock.after(wait)) if self.flow else end
            return stepper.follow(point, until, watch, observer, lambda p: (number == 0) & (stepper.steps(p) >= quota))

        first = start, stage.observer._replace(box=Box(start.state, start.state), returns=real(0))
        return lax.fori_loop(0, 2, leg, first) if self.flow else leg(jnp.array(0), first)

    def _stage(self, stage: _Stage, limits: Limits) -> _Stage:
        """Follows the orbit for one stage, tries to prove its attractor, and decides whether the search ends."""
        segment = self._integrate(stage, limits)
        stepper, point, observer = segment.stepper, segment.history.point, segment.observer
        candidate = self._candidate(segment)
        shooting, rest = self._prove(segment, candidate, limits)
        attractor = choose(rest.attractor.proved, rest.attractor, shooting.attractor)
        missed = candidate.tried & ~attractor.proved
        history = self._after_attempt(segment, candidate, missed, shooting, rest)
        history = self._with_ranges(history, stage, segment, attractor)

        confirm_at = jnp.minimum(stage.confirm_at, limits.patience * point.clock.t)
        confirm_at = jnp.where(attractor.proved, confirm_at, stage.confirm_at)
        attractor = attractor._replace(proved=attractor.proved & (point.clock.t >= confirm_at))
        error_scales = stepper.error_scales(point.state)
        ranges = stepper.compared(zip(segment.widths, error_scales, strict=True))
        still = every(width <= error_scale for width, error_scale in ranges)
        frozen = every(width == 0 for width, _ in ranges) & (self.free is not False) & self.free & jnp.isinf(confirm_at)
        unproved = (missed & candidate.tight) | (still & ~candidate.found & (self.free is not False) & (not self.small))
        swings = stepper.compared(zip(observer.box.widths, error_scales, strict=True))
        ready = self._is_worth_measuring(segment, stage.observer.box, swings, limits)
        # A clock that is about to overflow ends the run too.
        latest = jnp.finfo(segment.elapsed.dtype).max ** 0.5
        hopeless, spent = frozen | (history.runaway >= _RUNAWAY_STAGES) | (point.clock.t > latest), self.spent(history)
        done = ~segment.alive | attractor.proved | hopeless
        done |= spent >= jnp.minimum(limits.most_steps, limits.allowance)
        done |= (unproved | (ready & ~candidate.found)) & jnp.isinf(confirm_at)

        taken, elapsed = segment.taken, segment.elapsed
        rates = (amount / jnp.where(elapsed > 0, elapsed, 1) for amount in (taken, observer.returns))
        repels = shooting.repels & candidate.tried
        result = SearchResult(history, attractor, unproved, repels, hopeless & ~attractor.proved, *rates)
        length = jnp.minimum(jnp.where(taken >= stage.steps, _STAGE_GROWTH, 1) * stage.steps, limits.most_steps - spent)
        observer = observer._replace(closed=jnp.array(False))
        return _Stage(result, observer, jnp.maximum(length, FIRST_STAGE), confirm_at, done)

    def _integrate(self, stage: _Stage, limits: Limits) -> _Segment:
        history, fixed = stage.result.history, ~jnp.isnan(limits.fixed_end)
        before, zero = history.point, Clock.zero(whole=not self.flow)
        quota = jnp.where(fixed, jnp.inf, self.stepper.steps(before) + stage.steps)
        end = jnp.maximum(TIME_GROWTH * before.clock.t, self.first_time) if self.flow else jnp.ceil(quota)
        stepper = self.stepper_for(history).with_longest_step(history.longest_step)
        if self.flow:
            stepper = stepper.with_numbers(horizon=jnp.where(fixed, self.first_time, end))
        point, observer = self._follow(stepper, stage, zero.after(jnp.where(fixed, limits.fixed_end, end)), quota)
        steps, elapsed = stepper.steps(point), point.clock.since(before.clock)
        taken = steps - stepper.steps(before)
        reached = jnp.maximum(history.reached, jnp.maximum(*(magnitudes(stepper.space, x) for x in observer.box)))
        history = history._replace(point=point, reached=reached, runaway=self._runaway(history, point))
        stepper = stepper.resized(self.sizes(history))
        widths, alive = observer.box.widths, (stepper.status(point) == 0) & ~fixed
        if (spread := stepper.past_spread(point)) is not None:
            # While a reset is on its way the spread is infinite, and the variable may still move by all its size.
            parts = zip(widths, spread, stepper.scales.sizes, strict=True)
            widths = [jnp.maximum(width, jnp.where(far < jnp.inf, far, size)) for width, far, size in parts]
        return _Segment(stepper, history, observer, steps, taken, elapsed, alive, widths)

    def _candidate(self, segment: _Segment) -> _Candidate:
        stepper, point, cycle, steps = segment.stepper, segment.history.point, segment.observer.cycle, segment.steps
        found = segment.alive & cycle.periodic(point.clock)
        found &= stepper.repeats(point, cycle.period, point.clock.t, point.clock.t) if stepper.stimulus else True
        tight = cycle.gap <= (self.tolerance or stepper.tolerance)
        turn_steps = segment.taken * cycle.period / segment.elapsed
        turns = _SHOOTING_ITERATIONS * stepper.space.dimension
        tried = found & (steps >= segment.history.retry) & (tight | (steps >= turns * turn_steps))
        return _Candidate(found, tight, tried, turn_steps)

    def _after_attempt(
        self, segment: _Segment, candidate: _Candidate, missed: Array, shooting: Shooting, rest: Rest
    ) -> History:
        """After a miss, the next candidate must be nearer, and waits for as many steps as the miss has cost."""
        history, cycle = segment.history, segment.observer.cycle
        false_lead = (missed & ~candidate.tight) | (segment.observer.closed & ~cycle.periodic(history.point.clock))
        return history._replace(
            loose=jnp.where(false_lead, self._tightened(history.loose), history.loose),
            returns=jnp.where(candidate.found, cycle.marks, history.returns),
            newton_steps=history.newton_steps + shooting.steps,
            retry=jnp.where(missed, segment.steps + shooting.steps, history.retry),
            longest_step=rest.escape_time / 2,  # a longer step could damp the instability that it should follow
        )

    def _with_ranges(self, history: History, stage: _Stage, segment: _Segment, attractor: Attractor) -> History:
        """Notes whether the watched variable is of no use as a section, and the size of a proved attractor."""
        stepper, first, full = segment.stepper, stage.result.history.point, segment.taken >= stage.steps
        useless = full & self._only_others_swing(stepper, segment.observer.box, first, history.point)
        watches_all = history.watches_all | useless
        reached = jnp.maximum(history.reached, attractor.proved * magnitudes(stepper.space, attractor.state))
        return history._replace(watches_all=watches_all, reached=reached)

    def _is_worth_measuring(
        self, segment: _Segment, earlier: Box, ranges: list[tuple[Array, Array]], limits: Limits
    ) -> Array:
        """Whether the orbit has run long enough, and keeps its `earlier` range. `ranges` is (width, error scale)."""
        stepper, box, t = segment.stepper, segment.observer.box, segment.history.point.clock.t
        ends = zip(box.low, earlier.low, box.high, earlier.high, strict=True)
        shifts = stepper.compared(jnp.maximum(abs(a - b), abs(c - d)) for a, b, c, d in ends)
        pairs = zip(shifts, ranges, strict=True)
        ready = every(shift <= _SAME_RANGE * width + error_scale for shift, (width, error_scale) in pairs)
        waited = (t >= limits.least_time) | (segment.steps >= _GUESS_FOLLOWED * limits.least_steps)
        ready &= (segment.steps >= limits.least_steps) & waited
        if stepper.longest_delay is not None:
            ready &= t >= _LEAST_DELAYS * stepper.longest_delay
        if stepper.stimulus is not None:
            ready &= t >= stepper.stimulus.onset + _LEAST_DRIVE_PERIODS * stepper.stimulus.period
        return ready

    def _prove(self, segment: _Segment, candidate: _Candidate, limits: Limits) -> tuple[Shooting, Rest]:
        """Shoots at a candidate, and seeks an equilibrium if the orbit is slow or shooting finds that it dies out."""
        (stepper, history, observer, *_, alive, widths), (*_, tried, turn_steps) = segment, candidate
        point, no, period = history.point, jnp.array(False), observer.cycle.period
        blank = Attractor.none(stepper, point.state)
        shooting, rest = Shooting(blank, no, no, real(0)), Rest(blank, real(jnp.inf))
        if self.can_shoot:
            drive = stepper.drive if stepper.found_drive is None else stepper.found_drive
            if drive is not None:
                period = choose(self.free, period, jnp.round(period / jnp.where(drive > 0, drive, 1)) * drive)
            allowed = (limits.most_steps - self.spent(history)) / _ATTEMPT_DIVISOR
            shooting = when(tried, lambda: shoot(stepper, point, period, self.free, turn_steps, allowed), shooting)
        if self.small and isinstance(stepper, FlowStepper) and self.free is not False:
            pairs = stepper.compared(zip(widths, stepper.scales.sizes, strict=True))
            slow = alive & self.free & (every(width <= _SLOW * size for width, size in pairs) | shooting.dies_out)
            state = choose(shooting.dies_out, shooting.attractor.state, point.state)
            if isinstance(stepper, DelayStepper):
                rest = when(slow, lambda: come_to_rest_with_delays(stepper, point, self.exponents), rest)
            else:
                rest = when(slow, lambda: come_to_rest(stepper, point, state, shooting.dies_out), rest)
        return shooting, rest

    def _only_others_swing(self, stepper: Stepper, box: Box, first: Point, last: Point) -> Array:
        """Whether the watched variable stood still while another went to and fro."""
        error_scales, place = stepper.error_scales(last.state), self.watched.place or 0
        parts = stepper.compared(zip(box.widths, first.state, last.state, error_scales, strict=True))
        swings = some((width > _SWINGING * (abs(b - a) + error_scale)).any() for width, a, b, error_scale in parts)
        return swings & (box.widths[place] <= error_scales[place]).all()

    def _runaway(self, history: History, point: Point) -> Array:
        """A clock, or a phase that is not declared as an angle, grows in proportion to the time for ever."""
        stepper, before = self.stepper, history.point
        longer = point.clock.t / jnp.where(before.clock.t > 0, before.clock.t, jnp.inf)
        old, new = (magnitudes(stepper.space, own.state) for own in (before, point))
        flags = [
            ((new[i] > _RUNAWAY * size) & (abs(new[i] - old[i] * longer) < _PROPORTIONAL * old[i] * (longer - 1))).any()
            for i, size in zip(stepper.space.slots, stepper.scales.sizes, strict=True)
        ]
        patient = stepper.steps(point) > stepper.budget / _RUNAWAY_BUDGET_DIVISOR
        patient |= new.max() > _RUNAWAY_BOUND * smallest(stepper.bounds)
        return jnp.where(some(stepper.compared(flags)) & patient, history.runaway + 1, 0)
