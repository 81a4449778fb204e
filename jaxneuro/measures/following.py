"""The one loop that follows an orbit and feeds every measure."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.status import Status, conclude, fail
from ..dynamics.stepping import Point, Step
from ..dynamics.tangents import directions
from ..dynamics.trackers import Returns, spike_tracker
from ..dynamics.vectors import choose, real, when
from .cycles import Cycle, CycleFinder
from .measure import BLOCKS, Block, Measure, Orbit, Sight, Window
from .period import Period

ON_CYCLE = ("whole", "stop", "ignore")
#: Tangents join for this last part of the transient, to turn towards the directions they will keep.
_ALIGNING = 0.25
#: A cycle that is found late is still measured over this many blocks.
_FEWEST_BLOCKS = 4
#: A run that stops early asks so many times during the transient whether it has found a cycle.
_SEARCHES = 8


class Seen(NamedTuple):
    """All that changes at each step, apart from the point."""

    section: Any
    spikes: Any
    cycle: Cycle
    memories: tuple[Any, ...]


class Progress(NamedTuple):
    """All that changes at each block."""

    point: Point
    seen: Seen
    #: Where the measures last started, and the blocks since then. Those of the transient are negative.
    origin: Point
    number: Array
    #: Once a cycle has been found, the blocks that were left of the duration; before that, 0.
    left: Array


class Run:
    def __init__(
        self,
        measures: tuple[Measure, ...],
        orbit: Orbit,
        transient: float,
        duration: float,
        like: "Run | None" = None,
        on_cycle: str = "whole",
    ) -> None:
        """It looks for cycles as the run `like` does, if that is given."""
        self.early, self.seeking = on_cycle == "stop", on_cycle != "ignore"
        self.measures, self.orbit, self.transient, self.duration = measures, orbit, transient, duration
        stepper = self.stepper = orbit.stepper
        watched = orbit.reader if orbit.reader.place is not None else stepper.space.reader()
        period = next(
            (measure for measure in (like.measures if like else measures) if isinstance(measure, Period)), Period()
        )
        self.returns, self.finder = (
            Returns(stepper, watched),
            CycleFinder(stepper, watched, period.tolerance, period.longest),
        )
        counting = any(measure.counts_spikes for measure in measures)
        self.spikes = spike_tracker(stepper, orbit.threshold) if counting else None

    def follow(self) -> tuple[Window, Seen]:
        stepper, orbit = self.stepper, self.orbit
        point = stepper.start()
        self.zero = point.clock
        if self.transient and not self.early:
            point = stepper.run_to(point, self.zero.after(self._whole((1 - _ALIGNING) * self.transient)))
        count = max(measure.tangents(orbit) for measure in self.measures)
        point = stepper.with_tangents(point, directions(point.state, count, stepper.space.passive) if count else [])
        seen = Seen(
            self.returns.start(point),
            self.spikes.start(point) if self.spikes else None,
            self.finder.start(point),
            tuple(measure.start(orbit, point) for measure in self.measures),
        )
        end = lax.while_loop(
            self._unfinished, self._block, Progress(point, seen, point, real(-_SEARCHES if self.early else -1), real(0))
        )
        return Window(end.origin, end.point, end.seen.cycle.periodic(end.point.clock), end.seen.cycle.period), end.seen

    def values(self, window: Window, seen: Seen) -> dict[str, Array]:
        values: dict[str, Array] = {}
        for measure, memory in zip(self.measures, seen.memories, strict=True):
            values |= measure.finish(self.orbit, memory, window)
        status = self.stepper.status(window.last)
        for tangent in window.last.frame:
            status = fail(status, ~jnp.isfinite(tangent.stretch()), Status.UNDEFINED)
        return conclude(values, status)

    def _whole(self, time: Any) -> Any:
        """A map runs for whole steps."""
        return jnp.ceil(time) if self.zero.rest is None else time

    def _blocks(self, progress: Progress) -> Array:
        periodic = progress.seen.cycle.periodic(progress.point.clock)
        return jnp.where(periodic & (progress.left > 0), progress.left, BLOCKS)

    def _unfinished(self, progress: Progress) -> Array:
        return (progress.number < self._blocks(progress)) & (self.stepper.status(progress.point) == 0)

    def _block(self, progress: Progress) -> Progress:
        first, seen, origin, number, left = progress
        span, period = (number + 1) * (self.duration / BLOCKS), seen.cycle.period
        cycles = jnp.ceil(lax.stop_gradient(span / jnp.where(left > 0, period, 1)) / (4 if self.early else 1) - 1e-6)
        cycles = jnp.maximum(cycles, jnp.where(number + 1 >= left, 2, 1))
        span = jnp.where((left > 0) & seen.cycle.periodic(first.clock), cycles * period, self._whole(span))
        settled = self._whole(self.transient * (1 + (number + 1) / _SEARCHES)) if self.early else real(self.transient)
        until = choose(number < 0, self.zero.after(settled), origin.clock.after(span))
        first = first._replace(frame=tuple(tangent._replace(doublings=real(0)) for tangent in first.frame))
        if self.seeking or any(type(measure).update is not Measure.update for measure in self.measures):
            last, seen = self.stepper.follow(first, until, self.watch, seen)
        else:
            last = self.stepper.run_to(first, until)

        seen = seen._replace(cycle=self._confirmed(seen.cycle, last))
        kept, fresh = self.end_block(seen, Block(number, first, last))
        found = (left == 0) & seen.cycle.periodic(last.clock)
        restart = (number < 0) | found
        return Progress(
            last,
            seen._replace(memories=choose(restart, fresh, kept)),
            choose(restart, last, origin),
            jnp.where(found, 0, number + 1),
            jnp.where(found, jnp.maximum((BLOCKS - number - 1) * (not self.early), _FEWEST_BLOCKS), left),
        )

    def _confirmed(self, cycle: Cycle, point: Point) -> Cycle:
        """A cycle counts only if the forcing, if any, repeats with it for as long as the run could go on."""
        start, stop = (
            jnp.minimum(point.clock.t, self.transient),
            self.transient + 1.25 * self.duration + 3 * cycle.period,
        )

        def check() -> Array:
            return jnp.where(self.stepper.repeats(point, cycle.period, start, stop), cycle.streak, 0)

        return cycle._replace(streak=when(cycle.streak >= 2, check, cycle.streak))

    def end_block(self, seen: Seen, block: Block) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """The measures' memories after the block, and what they would be if they started again."""
        pairs = list(zip(self.measures, seen.memories, strict=True))
        kept = tuple(measure.end_block(self.orbit, memory, block) for measure, memory in pairs)
        return kept, tuple(measure.restart(self.orbit, memory, block.last) for measure, memory in pairs)

    def watch(self, seen: Seen, step: Step) -> Seen:
        section, climb = self.returns.update(seen.section, step)
        spike, armed = self.spikes.update(seen.spikes, step) if self.spikes else (None, None)
        cycle, closed = seen.cycle, jnp.array(False)
        if self.seeking:
            cycle, closed = self.finder.update(cycle, step, section)
        sight = Sight(step, spike, section, closed, cycle.period)  # type: ignore[arg-type]
        memories = zip(self.measures, seen.memories, strict=True)
        return Seen(
            climb, armed, cycle, tuple(measure.update(self.orbit, memory, sight) for measure, memory in memories)
        )
