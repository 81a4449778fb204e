"""The one loop that follows an orbit and feeds every measure."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.status import Status, conclude, fail
from ...dynamics.fields.stimulus import Stimulus
from ...dynamics.integration.stepper import Point, Step, Stepper
from ...dynamics.integration.tangents import directions
from ...dynamics.integration.trackers import Returns, section_reader, spike_tracker, value_at, value_at_mark
from ...dynamics.solvers.clock import Clock
from ...dynamics.systems.scales import widened
from ...numerics.vectors import choose, real, when
from ..measure import BLOCKS, Block, Measure, Observation, Orbit, Window
from ..period import Period
from ..regime import Regime
from .cycles import Cycle, CycleFinder
from .evidence import Evidence

ON_CYCLE = ("whole", "stop", "ignore")
#: Tangents join for this last part of the transient, to turn towards the directions they will keep.
ALIGNING = 0.25
#: A cycle that is found late is still measured over this many blocks.
_FEWEST_BLOCKS = 4
#: A run that stops early asks so many times during the transient whether it has found a cycle.
_SEARCHES = 8


class Schedule(NamedTuple):
    """One window: from `zero`, the transient in `lead` blocks, and then the duration in `blocks`."""

    zero: Clock
    transient: Array
    duration: Array
    lead: float | Array = 1
    blocks: float | Array = BLOCKS
    #: The steps since the start of the whole run at which the window is cut short.
    most_steps: Array | None = None


class ObserverState(NamedTuple):
    """All that changes at each step, apart from the point."""

    section: Any
    spikes: Any
    cycle: Cycle
    #: The watched variable at a flow's last return, and the returns since the measures started.
    peak: Array | None
    returns: Array | None
    memories: tuple[Any, ...]


class Stretch(NamedTuple):
    """A window that has been measured."""

    window: Window
    seen: ObserverState
    evidence: Evidence


class Progress(NamedTuple):
    """All that changes at each block."""

    point: Point
    seen: ObserverState
    evidence: Evidence
    #: Where the measures last started, and the blocks since then. Those of the transient are negative.
    origin: Point
    number: Array
    #: Once a cycle has been found, the blocks that were left of the duration; before that, 0.
    left: Array


class Run:
    def __init__(
        self, measures: tuple[Measure, ...], orbit: Orbit, like: "Run | None" = None, on_cycle: str = "whole",
        longest: int | Array | None = None, expected: Array | None = None,
    ) -> None:  # fmt: skip
        """It looks for cycles as the run `like` does, if that is given. For the last two, see `CycleFinder`."""
        self.early, self.seeking = on_cycle == "stop", on_cycle != "ignore"
        self.measures, self.orbit = measures, orbit
        stepper = self.stepper = orbit.stepper
        self.watched = orbit.reader if orbit.reader.place is not None else stepper.space.reader()
        self.period: Period = like.period if like else next((m for m in measures if isinstance(m, Period)), Period())
        longest = like.finder.longest if like else longest
        self.returns = Returns(stepper, section_reader(stepper, self.watched))
        self.finder: CycleFinder = CycleFinder(
            stepper, self.watched, self.period.tolerance, self.period.longest or longest, expected
        )
        counting = any(measure.counts_spikes for measure in measures)
        self.spikes = spike_tracker(stepper, orbit.threshold) if counting else None

    def on(self, stepper: Stepper) -> "Run":
        """The same run, with steps that are taken otherwise but judged alike."""
        other = copy.copy(self)
        other.stepper = stepper
        return other

    def blank(self, point: Point) -> Stretch:
        """A window of no length."""
        stepper, orbit = self.stepper, self.orbit
        count = max(measure.tangents(orbit) for measure in self.measures)
        point = stepper.with_tangents(point, directions(point.state, count, stepper.space.passive) if count else [])
        seen = ObserverState(
            self.returns.start(point),
            self.spikes.start(point) if self.spikes else None,
            self.finder.start(point),
            value_at(self.watched, point) if self.seeking and stepper.drive is None else None,
            real(0) if self.seeking and stepper.drive is None else None,
            tuple(measure.start(orbit, point) for measure in self.measures),
        )
        evidence = Evidence.start(point, seen.peak, self._counted(seen) is not None)
        return Stretch(Window(point, point, jnp.array(False), real(0)), seen, evidence)

    def measure(self, point: Point, schedule: Schedule) -> Stretch:
        (point, *_), seen, evidence = self.blank(point)

        def unfinished(progress: Progress) -> Array:
            point, periodic = progress.point, progress.seen.cycle.periodic(progress.point.clock)
            blocks = jnp.where(periodic & (progress.left > 0), progress.left, schedule.blocks)
            affordable = schedule.most_steps is None or self.stepper.steps(point) < schedule.most_steps
            return (progress.number < blocks) & (self.stepper.status(point) == 0) & affordable

        first = Progress(point, seen, evidence, point, -real(schedule.lead), real(0))
        end = lax.while_loop(unfinished, lambda progress: self._block(progress, schedule), first)
        cycle = end.seen.cycle
        return Stretch(
            Window(end.origin, end.point, cycle.periodic(end.point.clock), cycle.period), end.seen, end.evidence
        )

    def values(self, window: Window, seen: ObserverState, more: dict[str, Array] | None = None) -> dict[str, Array]:
        values: dict[str, Array] = {}
        for measure, memory in zip(self.measures, seen.memories, strict=True):
            values |= {} if measure.hidden else measure.finish(self.orbit, memory, window)
        status = self.stepper.status(window.last)
        for tangent in window.last.frame[: max(m.tangents(self.orbit) for m in self.measures if not m.hidden)]:
            status = fail(status, ~jnp.isfinite(tangent.stretch()), Status.UNDEFINED)
        return conclude(values | (more or {}), status)

    def looks_settled(self, stretch: Stretch) -> Array:
        """For a window whose times were not chosen to decide it: whether it shows no sign of a transient."""
        window, seen, evidence = stretch
        for measure, memory in zip(self.measures, seen.memories, strict=True):
            if isinstance(measure, Regime) and not measure.hidden:
                return measure.classify(self.orbit, memory, window) != Regime.UNDECIDED
        for measure, memory in zip(self.measures, seen.memories, strict=True):
            if (own := measure.is_decided(self.orbit, memory, window)) is not None:
                return own
        drive = self.stepper.drive
        returns = (
            window.elapsed / drive if drive is not None else real(jnp.inf) if seen.returns is None else seen.returns
        )
        stationary = evidence.is_stationary(self.stepper, self.watched.place, window.elapsed, returns)
        return window.periodic | evidence.has_stopped | (stationary & ~seen.cycle.hovers(window.last.clock))

    def whole(self, time: Any) -> Any:
        """A map runs for whole steps."""
        return jnp.ceil(time) if self.stepper.closes_at_rest else time

    def _counted(self, seen: ObserverState) -> Array | None:
        counts = (measure.spikes_counted(memory) for measure, memory in zip(self.measures, seen.memories, strict=True))
        return next((count for count in counts if count is not None), None)

    def _block(self, progress: Progress, schedule: Schedule) -> Progress:
        first, seen, evidence, origin, number, left = progress
        span, period = (number + 1) * (schedule.duration / schedule.blocks), seen.cycle.period
        cycles = jnp.ceil(lax.stop_gradient(span / jnp.where(left > 0, period, 1)) / (4 if self.early else 1) - 1e-6)
        cycles = jnp.maximum(cycles, jnp.where(number + 1 >= left, 2, 1))
        span = jnp.where((left > 0) & seen.cycle.periodic(first.clock), cycles * period, self.whole(span))
        led = self.whole(schedule.transient * (schedule.lead + number + 1) / schedule.lead)
        until = choose(number < 0, schedule.zero.after(led), origin.clock.after(span))
        first = first._replace(frame=tuple(tangent._replace(doublings=real(0)) for tangent in first.frame))
        if self.seeking or any(type(measure).update is not Measure.update for measure in self.measures):
            most, steps = schedule.most_steps, self.stepper.steps
            last, seen = self.stepper.follow(
                first, until, self.watch, seen, None if most is None else lambda p: steps(p) >= most
            )
        else:
            last = self.stepper.run_to(first, until)

        seen, block = seen._replace(cycle=self._confirmed(seen.cycle, last, schedule)), Block(number, first, last)
        kept, fresh = self.end_block(seen, block)
        found = (left == 0) & seen.cycle.periodic(last.clock)
        restart, counted = (number < 0) | found, self._counted(seen)
        fewest = jnp.minimum(_FEWEST_BLOCKS, schedule.blocks)
        anew = Evidence.start(last, seen.peak, counted is not None)
        return Progress(
            last,
            seen._replace(
                memories=choose(restart, fresh, kept), returns=None if seen.returns is None else seen.returns * ~restart
            ),
            choose(restart, anew, evidence.add(self.stepper, block, seen.peak, counted)),
            choose(restart, last, origin),
            jnp.where(found, 0, number + 1),
            jnp.where(found, jnp.maximum((schedule.blocks - number - 1) * (not self.early), fewest), left),
        )

    def _confirmed(self, cycle: Cycle, point: Point, schedule: Schedule) -> Cycle:
        """A cycle counts only if the forcing, if any, repeats with it for as long as the run could go on."""
        begins = schedule.zero.t + schedule.transient
        start, stop = jnp.minimum(point.clock.t, begins), begins + 1.25 * schedule.duration + 3 * cycle.period

        def check() -> Array:
            return jnp.where(self.stepper.repeats(point, cycle.period, start, stop), cycle.streak, 0)

        return cycle._replace(streak=when(cycle.streak >= 2, check, cycle.streak))

    def end_block(self, seen: ObserverState, block: Block) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """The measures' memories after the block, and what they would be if they started again."""
        pairs = list(zip(self.measures, seen.memories, strict=True))
        kept = tuple(measure.end_block(self.orbit, memory, block) for measure, memory in pairs)
        return kept, tuple(measure.restart(self.orbit, memory, block.last) for measure, memory in pairs)

    def watch(self, seen: ObserverState, step: Step) -> ObserverState:
        section, climb = self.returns.update(seen.section, step)
        spike, armed = self.spikes.update(seen.spikes, step) if self.spikes else (None, None)
        cycle, closed, peak, returns = seen.cycle, jnp.array(False), seen.peak, seen.returns
        if self.seeking:
            cycle, closed = self.finder.update(cycle, step, section)
        if peak is not None and (count := returns) is not None:
            peak, returns = when(
                section.happened, lambda: (value_at_mark(self.watched, step, section), count + 1), (peak, count)
            )
        trough = None if seen.section is None else seen.section.low
        sight = Observation(step, spike, section, closed, cycle.period, trough)  # type: ignore[arg-type]
        memories = zip(self.measures, seen.memories, strict=True)
        return ObserverState(
            climb, armed, cycle, peak, returns, tuple(m.update(self.orbit, memory, sight) for m, memory in memories)
        )


class Observed(NamedTuple):
    """The end of a whole run."""

    run: Run
    stretch: Stretch
    settled: Array
    #: Only if the run depended on it.
    stimulus: Stimulus | None = None


def for_given_times(
    measures: tuple[Measure, ...], orbit: Orbit, transient: Array, duration: Array, on_cycle: str, skips: bool
) -> Observed:
    """`skips` says whether the transient may be more than 0."""
    run, stepper = Run(measures, orbit, on_cycle=on_cycle), orbit.stepper
    point = stepper.start()
    zero = point.clock
    if skips and not run.early:
        point = stepper.run_to(point, zero.after(run.whole((1 - ALIGNING) * transient)))
        stepper = stepper.resized(widened(stepper.space, stepper.scales.sizes, point.state))
        run = Run(measures, replace(orbit, stepper=stepper), on_cycle=on_cycle)
    stretch = run.measure(point, Schedule(zero, transient, duration, _SEARCHES if run.early else 1))
    return Observed(run, stretch, run.looks_settled(stretch))
