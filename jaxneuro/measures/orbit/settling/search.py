"""Follows an orbit with no tangents and no measures, until an attractor is proved or the orbit is worth measuring.

It goes in stages that are counted in steps, each half as long again as the last, so no unit of time enters. After each
stage, an orbit that nearly closes is handed to `shooting`, and one that hardly moves to `rest`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ....dynamics.integration.flow_stepper import FlowStepper
from ....dynamics.integration.stepper import Point, Step, Stepper
from ....dynamics.integration.trackers import Climb, Returns, section_reader
from ....dynamics.solvers.clock import Clock
from ....dynamics.systems.scales import Sizes, magnitudes
from ....dynamics.systems.space import Reader
from ....numerics.vectors import choose, every, real, smallest, some, when
from ...regime import Box
from ..cycles import Cycle, CycleFinder
from .coordinates import MOST_VARIABLES, Attractor
from .rest import Rest, come_to_rest
from .shooting import Shot, shoot

#: The steps of the first stage, about one spike's, and how much longer each next one is.
FIRST_STAGE, _STAGE_GROWTH = 128, 1.5
#: Where steps are long, a stage ends instead when the time has grown by this factor.
TIME_GROWTH = 4
#: An orbit that returns within this share of its swing is a candidate. A false one divides that by `_TIGHTENING`.
LOOSE, _TIGHTENING = 1e-2, 6
#: An orbit that moved less than this share of each variable's size in a stage may be near rest.
_SLOW = 0.02
#: Two stages cover the same ground if their ranges agree to this share.
_SAME_RANGE = 0.3
#: A variable that is this many times its first size, and still grows as the time does, will not come back.
_RUNAWAY, _RUNAWAY_STAGES = 1e3, 4
#: A time that is only a guess is waited for up to this many times the least steps.
_GUESS_FOLLOWED = 8
#: A variable swings if its range in a stage is this many times its net change and its noise.
_SWINGING = 2
#: A forced orbit is given so many periods to close: three for a candidate, and as many again to contract.
_LEAST_BEATS = 6
#: An irrational share of the longest interval between returns, at which no event is likely.
_QUIET = 0.382
#: An estimate of a size that the orbit has not borne out still counts for this much.
_UNSEEN = 1e-3


class _Interval(NamedTuple):
    length: Array
    start: Clock


class _Watch(NamedTuple):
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


class Trail(NamedTuple):
    """What outlives one search."""

    point: Point
    #: The largest magnitude of each variable so far.
    reached: Array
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


class Finding(NamedTuple):
    trail: Trail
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
    finding: Finding
    watch: _Watch
    steps: Array
    confirm_at: Array
    done: Array


class Search:
    def __init__(
        self, stepper: Stepper, watched: Reader, tolerance: float | None, longest: int | Array, first_time: Array
    ) -> None:
        """`first_time` is the most that the first stage may last."""
        self.stepper, self.watched, self.tolerance, self.longest = stepper, watched, tolerance, longest
        self.first_time, self.small = first_time, stepper.space.dimension <= MOST_VARIABLES
        self.flow = stepper if isinstance(stepper, FlowStepper) else None
        #: Whether the point has no clock: its cycle then has a free period, and it can come to rest.
        self.free: Array | bool = self.flow is not None and stepper.drive is None
        if self.free and stepper.found_drive is not None:
            self.free = stepper.found_drive == 0

    def start(self, point: Point) -> Trail:
        return Trail(
            point,
            magnitudes(self.stepper.space, point.state),
            real(LOOSE),
            real(0),
            real(0),
            real(0),
            real(jnp.inf),
            real(0),
            jnp.array(False),
        )

    def sizes(self, trail: Trail) -> Sizes:
        return tuple(
            size if isinstance(size, float) else jnp.maximum(trail.reached[i], _UNSEEN * size)
            for i, size in zip(self.stepper.space.slots, self.stepper.scales.sizes, strict=True)
        )

    def stepper_for(self, trail: Trail) -> Stepper:
        """One that knows what the orbit has shown so far."""
        stepper = self.stepper.resized(self.sizes(trail))
        if self.free is not False and len(stepper.space.whole.names) > 2:  # one variable alone cannot oscillate
            stepper.watches_all = trail.watches_all
        return stepper

    def spent(self, trail: Trail) -> Array:
        return self.stepper.steps(trail.point) + trail.newton_steps

    def run(self, trail: Trail, limits: Limits) -> Finding:
        point, no = trail.point, jnp.array(False)
        none, finder = _Interval(real(0), point.clock), self._finder(self.stepper, trail)
        section = Returns(self.stepper, self.watched).start(point)
        watch = _Watch(section, finder.start(point), Box.empty(point.state), real(0), point.clock, none, none, no)
        finding = Finding(trail, Attractor.none(self.stepper, point.state), no, no, no, real(0), real(0))
        first = _Stage(finding, watch, limits.stage, real(jnp.inf), no)
        return lax.while_loop(lambda stage: ~stage.done, lambda stage: self._stage(stage, limits), first).finding

    def _finder(self, stepper: Stepper, trail: Trail) -> CycleFinder:
        return CycleFinder(stepper, self.watched, None, self.longest, expected=trail.returns, loose=trail.loose)

    def _follow(self, stepper: Stepper, stage: _Stage, end: Clock, quota: Array) -> tuple[Point, _Watch]:
        """To the end of the stage, and from there to the quiet part of a cycle if there seems to be one."""
        trail = stage.finding.trail
        returns, finder = Returns(stepper, section_reader(stepper, self.watched)), self._finder(stepper, trail)

        def watch(seen: _Watch, step: Step) -> _Watch:
            mark, climb = returns.update(seen.section, step)
            cycle = finder.update(seen.cycle, step, mark)[0]
            box = seen.box.join(Box(step.after.state, step.after.state))
            seen = seen._replace(section=climb, cycle=cycle, box=box)

            def note() -> _Watch:
                now = step.before.clock.after(mark.offset)
                interval = _Interval(now.since(seen.last_return), seen.last_return)
                running = choose(interval.length > seen.running.length, interval, seen.running)
                running, longest = choose(
                    cycle.returns == 0, (_Interval(real(0), now), running), (running, seen.longest)
                )
                closed = seen.closed | (cycle.streak >= 2)
                return seen._replace(
                    returns=seen.returns + 1, last_return=now, running=running, longest=longest, closed=closed
                )

            return when(mark.happened, note, seen)

        def leg(number: Array, state: tuple[Point, _Watch]) -> tuple[Point, _Watch]:
            point, seen = state
            quiet, period = seen.longest.start.after(_QUIET * seen.longest.length), seen.cycle.period
            wait = jnp.where(seen.cycle.periodic(point.clock), quiet.since(point.clock) % period, 0)
            until = choose(number == 0, end, point.clock.after(wait)) if self.flow else end
            return stepper.follow(point, until, watch, seen, lambda p: (number == 0) & (stepper.steps(p) >= quota))

        first = trail.point, stage.watch._replace(box=Box(trail.point.state, trail.point.state), returns=real(0))
        return lax.fori_loop(0, 2, leg, first) if self.flow else leg(jnp.array(0), first)

    def _stage(self, stage: _Stage, limits: Limits) -> _Stage:
        trail, fixed = stage.finding.trail, ~jnp.isnan(limits.fixed_end)
        before, zero = trail.point, Clock.zero(whole=not self.flow)
        quota = jnp.where(fixed, jnp.inf, self.stepper.steps(before) + stage.steps)
        end = jnp.maximum(TIME_GROWTH * before.clock.t, self.first_time) if self.flow else jnp.ceil(quota)
        stepper = self.stepper_for(trail).with_longest_step(trail.longest_step)
        if self.flow:
            stepper = stepper.with_numbers(horizon=jnp.where(fixed, self.first_time, end))
        point, watch = self._follow(stepper, stage, zero.after(jnp.where(fixed, limits.fixed_end, end)), quota)
        steps, elapsed = stepper.steps(point), point.clock.since(before.clock)
        taken, cycle, box = steps - stepper.steps(before), watch.cycle, watch.box
        reached = jnp.maximum(trail.reached, jnp.maximum(*(magnitudes(stepper.space, x) for x in box)))
        trail = trail._replace(point=point, reached=reached, runaway=self._runaway(trail, point))
        stepper = stepper.resized(self.sizes(trail))
        alive = (stepper.status(point) == 0) & ~fixed

        candidate = alive & cycle.periodic(point.clock)
        candidate &= stepper.repeats(point, cycle.period, point.clock.t, point.clock.t) if stepper.stimulus else True
        tight, turn_steps = cycle.gap <= (self.tolerance or stepper.tolerance), taken * cycle.period / elapsed
        # An orbit that converges briskly gets there sooner by itself than by Newton's method.
        trying = candidate & (steps >= trail.retry) & (tight | (steps >= 4 * stepper.space.dimension * turn_steps))
        shot, rest = self._prove(stepper, trail, watch, trying, alive, turn_steps, limits)
        attractor = choose(rest.attractor.proved, rest.attractor, shot.attractor)
        missed = trying & ~attractor.proved
        false_lead = (missed & ~tight) | (watch.closed & ~cycle.periodic(point.clock))
        trail = trail._replace(
            loose=jnp.where(false_lead, jnp.maximum(trail.loose / _TIGHTENING, stepper.tolerance), trail.loose),
            returns=jnp.where(candidate, cycle.marks, trail.returns),
            newton_steps=trail.newton_steps + shot.steps,
            retry=jnp.where(missed, steps + shot.steps, trail.retry),
            longest_step=rest.escape_time / 2,
            watches_all=trail.watches_all
            | ((taken >= stage.steps) & self._only_others_swing(stepper, box, before, point)),
            reached=jnp.maximum(trail.reached, attractor.proved * magnitudes(stepper.space, attractor.state)),
        )

        confirm_at = jnp.where(
            attractor.proved, jnp.minimum(stage.confirm_at, limits.patience * point.clock.t), stage.confirm_at
        )
        attractor = attractor._replace(proved=attractor.proved & (point.clock.t >= confirm_at))
        error_scales = stepper.compared(stepper.error_scales(point.state))
        widths, earlier = stepper.compared(box.widths), stage.watch.box
        still = every(width <= error_scale for width, error_scale in zip(widths, error_scales, strict=True))
        frozen = every(width == 0 for width in widths) & (self.free is not False) & self.free & jnp.isinf(confirm_at)
        unproved = (missed & tight) | (still & ~candidate & (self.free is not False) & (not self.small))
        shifts = stepper.compared(
            jnp.maximum(abs(a - b), abs(c - d))
            for a, b, c, d in zip(box.low, earlier.low, box.high, earlier.high, strict=True)
        )
        ready = every(
            shift <= _SAME_RANGE * w + error_scale
            for shift, w, error_scale in zip(shifts, widths, error_scales, strict=True)
        )
        guessed = (point.clock.t >= limits.least_time) | (steps >= _GUESS_FOLLOWED * limits.least_steps)
        ready &= (steps >= limits.least_steps) & guessed
        if stepper.stimulus is not None:
            ready &= point.clock.t >= stepper.stimulus.onset + _LEAST_BEATS * stepper.stimulus.period
        # A clock that is about to overflow ends the run too.
        hopeless = frozen | (trail.runaway >= _RUNAWAY_STAGES) | (point.clock.t > jnp.finfo(elapsed.dtype).max ** 0.5)
        spent = self.spent(trail)
        done = ~alive | attractor.proved | hopeless | (spent >= jnp.minimum(limits.most_steps, limits.allowance))
        done |= (unproved | (ready & ~candidate)) & jnp.isinf(confirm_at)
        rates = (amount / jnp.where(elapsed > 0, elapsed, 1) for amount in (taken, watch.returns))
        finding = Finding(trail, attractor, unproved, shot.repels & trying, hopeless & ~attractor.proved, *rates)
        length = jnp.minimum(jnp.where(taken >= stage.steps, _STAGE_GROWTH, 1) * stage.steps, limits.most_steps - spent)
        return _Stage(
            finding, watch._replace(closed=jnp.array(False)), jnp.maximum(length, FIRST_STAGE), confirm_at, done
        )

    def _prove(
        self, stepper: Stepper, trail: Trail, watch: _Watch, trying: Array, alive: Array, turn_steps: Array,
        limits: Limits,
    ) -> tuple[Shot, Rest]:  # fmt: skip
        point, no, period = trail.point, jnp.array(False), watch.cycle.period
        blank = Attractor.none(stepper, point.state)
        shot, rest = Shot(blank, no, no, real(0)), Rest(blank, real(jnp.inf))
        if self.small and stepper.can_shoot:
            drive = stepper.drive if stepper.found_drive is None else stepper.found_drive
            if drive is not None:
                period = choose(self.free, period, jnp.round(period / jnp.where(drive > 0, drive, 1)) * drive)
            allowed = (limits.most_steps - self.spent(trail)) / 2
            shot = when(trying, lambda: shoot(stepper, point, period, self.free, turn_steps, allowed), shot)
        if self.small and isinstance(stepper, FlowStepper) and self.free is not False:
            pairs = stepper.compared(zip(watch.box.widths, stepper.scales.sizes, strict=True))
            slow = alive & self.free & (every(width <= _SLOW * size for width, size in pairs) | shot.dies_out)
            state = choose(shot.dies_out, shot.attractor.state, point.state)
            rest = when(slow, lambda: come_to_rest(stepper, point, state, shot.dies_out), rest)
        return shot, rest

    def _only_others_swing(self, stepper: Stepper, box: Box, first: Point, last: Point) -> Array:
        error_scales, place = stepper.error_scales(last.state), self.watched.place or 0
        parts = stepper.compared(zip(box.widths, first.state, last.state, error_scales, strict=True))
        swings = some((width > _SWINGING * (abs(b - a) + error_scale)).any() for width, a, b, error_scale in parts)
        return swings & (box.widths[place] <= error_scales[place]).all()

    def _runaway(self, trail: Trail, point: Point) -> Array:
        """A clock, or a phase that is not declared as an angle, grows in proportion to the time for ever."""
        stepper, before = self.stepper, trail.point
        longer = point.clock.t / jnp.where(before.clock.t > 0, before.clock.t, jnp.inf)
        old, new = (magnitudes(stepper.space, own.state) for own in (before, point))
        flags = [
            ((new[i] > _RUNAWAY * size) & (abs(new[i] - old[i] * longer) < 0.2 * old[i] * (longer - 1))).any()
            for i, size in zip(stepper.space.slots, stepper.scales.sizes, strict=True)
        ]
        # A slow variable that starts from nothing grows like that too, for some hundreds of spikes.
        patient = (stepper.steps(point) > stepper.budget / 50) | (new.max() > 1e-6 * smallest(stepper.bounds))
        return jnp.where(some(stepper.compared(flags)) & patient, trail.runaway + 1, 0)
