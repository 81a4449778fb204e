"""The one loop that follows an orbit and feeds every measure.

A window is a transient and then a duration, both cut into blocks. `Run.watch` runs at each step, and `Run._close_block`
at the end of each block. The measures start again when the transient ends, and once more if the orbit closes, unless
its period was known. From then on each block is a whole number of cycles, so averages over a periodic orbit have no end
effect. If a block of a map repeats exactly, all later ones would be copies of it, so the transient or the window ends
early.
"""

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag, PyTree, Real
from ...core.status import Status, conclude, fail
from ...dynamics.fields.stimulus import Stimulus
from ...dynamics.integration.stepper import Point, Step, Stepper
from ...dynamics.integration.trackers import Climb, Returns, section_reader, spike_tracker, value_at, value_at_mark
from ...dynamics.solvers.clock import Clock
from ...numerics.vectors import choose, real, when
from ..measure import BLOCKS, Block, Measure, Observation, Orbit, Window, is_built_in
from ..period import Period
from ..probe import Probe
from ..regime import Regime, RerunRegime
from .cycles import CLOSINGS, Cycle, CycleFinder, CycleRule
from .evidence import Evidence, Totals
from .repeats import repeats_exactly

ON_CYCLE = ("whole", "stop", "ignore")
#: Tangents join for this last part of the transient, to turn towards the directions they will keep.
ALIGNING = 0.25
#: A cycle that is found late is still measured over this many blocks.
_FEWEST_BLOCKS = 4
#: A run that stops early measures its cycle in blocks that are this many times shorter. It gives up accuracy of the
#: exponents for speed.
_EARLY_SHORTENING = 4
#: A cycle is measured for at least so many turns, as bursts need. A span that exceeds whole turns by less than
#: `_TURN_ROUNDING` is taken as rounded, and gets no further turn.
_FEWEST_TURNS, _TURN_ROUNDING = 2, 1e-6
#: A period that was known is that of the returns if they agree within so many times the accuracy of one step. A mean
#: over the turns has a relative error of that size.
_PERIOD_ERROR = 10
#: After a transient that ended early, the first block has at least so many steps, over which roundings average.
_BRIEF = 8
#: A late cycle and the rounding to whole turns prolong a run. It is taken to end within so many durations and periods.
_MOST_DURATIONS, _MORE_PERIODS = 1.25, 3
_DEFAULT_RULE = CycleRule()


class Schedule(NamedTuple):
    """One window: from `zero`, the transient in `lead` blocks, and then the duration in `blocks`."""

    zero: Clock
    transient: Array
    duration: Array
    lead: Real = 1
    blocks: Real = BLOCKS
    #: The steps since the start of the whole run at which the window is cut short.
    most_steps: Array | None = None
    #: Whether the window may end once a map's cycle repeats exactly.
    skips_repeats: Flag = False
    #: The steps after which a map's state repeats exactly; 0 if it has not, and None if that is not sought. The rest of
    #: such a transient is cut into blocks of doubling length, and ends with the first in which the tangents repeat too.
    turn: Array | None = None
    #: If not 0, the orbit is known to have this period, and each block is one turn. It may then close within the blocks
    #: that are measured, and the measures need not start again.
    period: Array | None = None


class ObserverState(NamedTuple):
    """All that changes at each step, apart from the point."""

    #: The memories of the trackers of returns and of spikes.
    section: Climb | None
    spikes: PyTree
    cycle: Cycle
    #: The watched variable at a flow's last return, and the returns since the measures started.
    peak: Array | None
    returns: Array | None
    memories: tuple[PyTree, ...]


class Measured(NamedTuple):
    """A window that has been measured."""

    window: Window
    observer: ObserverState
    evidence: Evidence


class _Current(NamedTuple):
    """The block that is under way: its first point, when it ends, and whether it has."""

    first: Point
    until: Clock
    ended: Flag


class Progress(NamedTuple):
    """All that changes at each block."""

    point: Point
    observer: ObserverState
    evidence: Evidence
    #: Where the measures last started, and the blocks since then. Those of the transient are negative.
    origin: Point
    number: Array
    #: Once a cycle has been found, the blocks that were left of the duration; before that, 0.
    left: Array
    #: Only if blocks are followed in parts, so that a lane with a short block need not wait for one with a long block.
    current: _Current | None


class Run:
    """Feeds the measures over one window of an orbit."""

    def __init__(
        self, measures: tuple[Measure, ...], orbit: Orbit, rule: CycleRule = _DEFAULT_RULE, on_cycle: str = "whole"
    ) -> None:
        """The settings of a `Period` among the measures take precedence over the rule's."""
        self.early, self.seeking = on_cycle == "stop", on_cycle != "ignore"
        self.measures, self.orbit = measures, orbit
        stepper = self.stepper = orbit.stepper
        self.watched = orbit.reader if orbit.reader.place is not None else stepper.space.reader()
        period = next((m for m in measures if isinstance(m, Period)), Period())
        rule = rule._replace(tolerance=period.tolerance or rule.tolerance, longest=period.longest or rule.longest)
        self.returns = Returns(stepper, section_reader(stepper, self.watched))
        self.finder = CycleFinder(stepper, self.watched, rule)
        # Where the model resets, `Grazing` reads the spikes too, and it comes with any measure that needs their level.
        counting = any(m.counts_spikes or (m.needs_level and orbit.stepper.fires) for m in measures)
        self.spikes = spike_tracker(stepper, orbit.threshold) if counting else None

    def on(self, stepper: Stepper) -> "Run":
        """The same run, with steps that are taken otherwise but judged alike."""
        other = copy.copy(self)
        other.stepper = stepper
        return other

    def blank(self, point: Point) -> Measured:
        """A window of no length."""
        stepper, orbit = self.stepper, self.orbit
        count = max(measure.tangents(orbit) for measure in self.measures)
        point = stepper.with_frame(point, count)
        observer = ObserverState(
            self.returns.start(point),
            self.spikes.start(point) if self.spikes else None,
            self.finder.start(point),
            value_at(self.watched, point) if self.seeking and stepper.drive is None else None,
            real(0) if self.seeking and stepper.drive is None else None,
            tuple(measure.start(orbit, point) for measure in self.measures),
        )
        totals = self._totals(observer)
        evidence = Evidence.start(point, observer.peak, totals, observer.cycle.anchor, self.stepper.is_noisy)
        return Measured(Window(point, point, jnp.array(False), real(0)), observer, evidence)

    def measure(self, point: Point, schedule: Schedule) -> Measured:
        """One window, which is run a second time if a `RerunRegime` asks for that."""
        start = self.blank(point)
        reruns = [(i, measure) for i, measure in enumerate(self.measures) if isinstance(measure, RerunRegime)]
        if not reruns:
            return self._window(start, schedule, False)
        [(place, regime)] = reruns

        def run(carry: tuple[Measured, Array]) -> tuple[Measured, Array]:
            earlier, number = carry
            new = self._window(start, schedule, number > 0)
            memories = list(earlier.observer.memories)
            memories[place] = regime.with_across(memories[place], new.observer.memories[place])
            confirmed = earlier._replace(observer=earlier.observer._replace(memories=tuple(memories)))
            again = (number == 0) & regime.may_be_torus(self.orbit, new.observer.memories[place], new.window)
            return choose(number > 0, confirmed, new), jnp.where(again, real(1), -1)

        return lax.while_loop(lambda carry: carry[1] >= 0, run, (start, real(0)))[0]

    def _window(self, start: Measured, schedule: Schedule, across: Flag) -> Measured:
        """If `across`, the first tangent loses its part along the flow at the end of each block."""
        (point, *_), observer, evidence = start

        def unfinished(progress: Progress) -> Array:
            point, periodic = progress.point, progress.observer.cycle.periodic(progress.point.clock)
            blocks = jnp.where(periodic & (progress.left > 0), progress.left, schedule.blocks)
            if schedule.period is not None:  # a known cycle that is late to close is waited for
                blocks += CLOSINGS * ((schedule.period > 0) & ~periodic)
            affordable = schedule.most_steps is None or self.stepper.steps(point) < schedule.most_steps
            more = (progress.number < blocks) & (self.stepper.status(point) == 0) & affordable
            return more if progress.current is None else more | ~progress.current.ended

        in_parts = self._watches_steps and self.stepper.has_stretches
        current = _Current(point, point.clock, jnp.array(True)) if in_parts else None
        first = Progress(point, observer, evidence, point, -real(schedule.lead), real(0), current)
        end = lax.while_loop(unfinished, lambda progress: self._go_on(progress, schedule, across), first)
        cycle = end.observer.cycle
        window = Window(end.origin, end.point, cycle.periodic(end.point.clock), cycle.period)
        return Measured(window, end.observer, end.evidence)

    def values(self, window: Window, observer: ObserverState, more: dict[str, Array] | None = None) -> dict[str, Array]:
        values, status = dict[str, Array](), self.stepper.status(window.last)
        for measure, memory in self._paired(observer):
            values |= {} if measure.hidden else measure.finish(self.orbit, memory, window)
            if isinstance(measure, Probe) and (own := values.pop("status", None)) is not None:
                status = fail(status, own != 0, own)
        for tangent in window.last.frame[: max(m.tangents(self.orbit) for m in self.measures if not m.hidden)]:
            status = fail(status, ~jnp.isfinite(tangent.stretch()), Status.UNDEFINED)
        return conclude(values | (more or {}), status)

    def looks_settled(self, measured: Measured) -> Array:
        """For a window whose times were not chosen to decide it: whether it shows no sign of a transient."""
        window, observer, evidence = measured
        for measure, memory in self._paired(observer):
            if isinstance(measure, Regime) and not measure.hidden:
                return measure.classify(self.orbit, memory, window) != Regime.UNDECIDED
        for measure, memory in self._paired(observer):
            if (own := measure.is_decided(self.orbit, memory, window)) is not None:
                return own
        returns = real(jnp.inf) if observer.returns is None else observer.returns
        if self.stepper.drive is not None:
            returns = window.elapsed / self.stepper.drive
        stationary = evidence.is_stationary(self.stepper, self.watched.place, window.elapsed, returns)
        return window.periodic | evidence.has_stopped | (stationary & ~observer.cycle.is_closing(window.last.clock))

    def rounded_up(self, time: Array) -> Array:
        """A map runs for whole steps."""
        return jnp.ceil(time) if self.stepper.closes_at_rest else time

    def _paired(self, observer: ObserverState) -> list[tuple[Measure, PyTree]]:
        return list(zip(self.measures, observer.memories, strict=True))

    def _totals(self, observer: ObserverState) -> Totals:
        return Totals.of(self._paired(observer))

    def _block_end(self, progress: Progress, schedule: Schedule) -> Clock:
        """When the next block ends: at its share of the transient or the duration, or on a cycle after whole turns."""
        first, observer, _, origin, number, left, _ = progress
        each, period, turn = schedule.duration / schedule.blocks, observer.cycle.period, schedule.turn
        if turn is not None:
            is_brief = (origin.clock.since(schedule.zero) < schedule.transient) & (number == 0)
            each = jnp.where(is_brief, jnp.minimum(each, _BRIEF), each)
        span = (number + 1) * each
        shortening = _EARLY_SHORTENING if self.early else 1
        cycles = jnp.ceil(lax.stop_gradient(span / jnp.where(left > 0, period, 1)) / shortening - _TURN_ROUNDING)
        cycles = jnp.maximum(cycles, jnp.where(number + 1 >= left, _FEWEST_TURNS, 1))
        span = jnp.where((left > 0) & observer.cycle.periodic(first.clock), cycles * period, self.rounded_up(span))
        if schedule.skips_repeats is not False:
            # It is the first block that is known to repeat. A tangent may take several turns of the state to do so.
            span = jnp.where(left == _FEWEST_TURNS, _FEWEST_TURNS * first.clock.since(origin.clock), span)
        led = self.rounded_up(schedule.transient * (schedule.lead + number + 1) / schedule.lead)
        if turn is not None:
            # Whole turns before the end, so that the window begins at the same phase if they are left out.
            now = first.clock.since(schedule.zero)
            least = jnp.maximum(now - self.rounded_up((1 - ALIGNING) * schedule.transient), 1)
            led -= turn * jnp.maximum(jnp.floor((led - now - least) / jnp.maximum(turn, 1)), 0)
        return choose(number < 0, schedule.zero.after(led), origin.clock.after(span))

    @property
    def _watches_steps(self) -> bool:
        return self.seeking or any(type(measure).update is not Measure.update for measure in self.measures)

    def _go_on(self, progress: Progress, schedule: Schedule, across: Flag) -> Progress:
        """Begins a block unless one is under way, follows it or a part of it, and closes it if it has ended."""

        def begin() -> tuple[Point, Point, Clock]:
            # Each block counts the growth of its tangents from zero, so a long run loses no digits of it.
            frame = tuple(tangent._replace(doublings=real(0)) for tangent in progress.point.frame)
            first = progress.point._replace(frame=frame)
            return first, first, self._block_end(progress, schedule)

        old, observer = progress.current, progress.observer
        point, first, until = when(old.ended, begin, (progress.point, old.first, old.until)) if old else begin()
        if self._watches_steps:
            most, steps = schedule.most_steps, self.stepper.steps
            spent = None if most is None else lambda point: steps(point) >= most
            point, observer, ended = self.stepper.follow_part(point, until, self._screened, observer, spent)
        else:
            point, ended = self.stepper.run_to(point, until), True
        moved = progress._replace(point=point, observer=observer, current=None)
        after = when(ended, lambda: self._close_block(moved, first, schedule, across), moved)
        return after._replace(current=old and _Current(first, until, ended))

    def _close_block(self, progress: Progress, first: Point, schedule: Schedule, across: Flag) -> Progress:
        end, observer, evidence, origin, number, left, _ = progress
        last = end._replace(frame=when(across, lambda: self.stepper.across_the_flow(end), end.frame))
        observer = observer._replace(cycle=self._confirmed(observer.cycle, last, schedule))
        block = Block(number, first, last)
        kept, fresh = self.end_block(observer, block)
        found = (left == 0) & observer.cycle.periodic(last.clock)
        following = number + 1
        if schedule.period is not None:
            found &= ~self._has_whole_turns(observer.cycle, number, schedule)
        if schedule.turn is not None:
            aligning = self._is_aligning(block, found, schedule)
            found, following = found & ~aligning, following - aligning
        restart, totals = (number < 0) | found, self._totals(observer)
        fewest = jnp.minimum(_FEWEST_BLOCKS, schedule.blocks)
        anew = Evidence.start(last, observer.peak, totals, observer.cycle.anchor, self.stepper.is_noisy)
        memories = choose(restart, fresh, kept)
        returns = None if observer.returns is None else observer.returns * ~restart
        evidence = choose(restart, anew, evidence.add(self.stepper, block, observer.peak, totals))
        if schedule.skips_repeats is not False:
            left = choose(schedule.skips_repeats, self._shortened(left, origin, last, evidence), left)
        return Progress(
            last,
            observer._replace(memories=memories, returns=returns),
            evidence,
            choose(restart, last, origin),
            jnp.where(found, 0, following),
            jnp.where(found, jnp.maximum((schedule.blocks - number - 1) * (not self.early), fewest), left),
            None,
        )

    def _has_whole_turns(self, cycle: Cycle, number: Array, schedule: Schedule) -> Array:
        """Whether the orbit has closed in time, and with a period that divides the one that was known."""
        assert schedule.period is not None
        gap = abs(schedule.period - jnp.round(schedule.period / cycle.period) * cycle.period)
        return (number < schedule.blocks) & (gap < _PERIOD_ERROR * self.stepper.accuracy * schedule.period)

    def _is_aligning(self, block: Block, periodic: Array, schedule: Schedule) -> Array:
        """Whether some of the transient is left after this block, and is still needed."""
        early = (block.number < 0) & (block.last.clock.since(schedule.zero) < schedule.transient)
        return early & ~(periodic & repeats_exactly(block.first, block.last, self.stepper.accuracy))

    def _shortened(self, left: Array, origin: Point, last: Point, evidence: Evidence) -> Array:
        """The blocks for a map's cycle. One that repels keeps them all, so that `Regime` sees by how much."""

        def judge() -> Array:
            exact = repeats_exactly(origin, last, self.stepper.accuracy) & ~(evidence.growth.exponent() > 0)
            return jnp.where(exact, _FEWEST_TURNS, left)  # each block has at least one turn

        return when(left > _FEWEST_TURNS, judge, left)

    def _confirmed(self, cycle: Cycle, point: Point, schedule: Schedule) -> Cycle:
        """A cycle counts only if the forcing, if any, repeats with it for as long as the run could go on."""
        begins = schedule.zero.t + schedule.transient
        start = jnp.minimum(point.clock.t, begins)
        stop = begins + _MOST_DURATIONS * schedule.duration + _MORE_PERIODS * cycle.period

        def check() -> Array:
            return jnp.where(self.stepper.repeats(point, cycle.period, start, stop), cycle.streak, 0)

        return cycle._replace(streak=when(cycle.streak >= CLOSINGS, check, cycle.streak))

    def end_block(self, observer: ObserverState, block: Block) -> tuple[tuple[PyTree, ...], tuple[PyTree, ...]]:
        """The measures' memories after the block, and what they would be if they started again."""
        pairs = self._paired(observer)
        kept = tuple(measure.end_block(self.orbit, memory, block) for measure, memory in pairs)
        return kept, tuple(measure.restart(self.orbit, memory, block.last) for measure, memory in pairs)

    def _screened(self, observer: ObserverState, step: Step) -> ObserverState:
        """An array that both paths of a screened step update would be copied, where now it is changed in place."""
        suits = all(map(is_built_in, self.measures)) and not any(map(jnp.ndim, jax.tree.leaves(observer)))
        return step.screened(self.watch, observer) if suits else self.watch(observer, step)

    def watch(self, observer: ObserverState, step: Step) -> ObserverState:
        section, climb = self.returns.update(observer.section, step)
        spike, armed = self.spikes.update(observer.spikes, step) if self.spikes else (None, None)
        cycle, closed, peak, returns = observer.cycle, jnp.array(False), observer.peak, observer.returns
        if self.seeking:
            cycle, closed = self.finder.update(cycle, step, section)
        if peak is not None and (count := returns) is not None:
            peak, returns = when(
                section.happened, lambda: (value_at_mark(self.watched, step, section), count + 1), (peak, count)
            )
        trough = None if observer.section is None else observer.section.low
        sight = Observation(step, spike, section, closed, cycle.period, trough)
        memories = tuple(measure.update(self.orbit, memory, sight) for measure, memory in self._paired(observer))
        return ObserverState(climb, armed, cycle, peak, returns, memories)


class Observed(NamedTuple):
    """The end of a whole run."""

    run: Run
    measured: Measured
    settled: Array
    #: Only if the run depended on it.
    stimulus: Stimulus | None = None
