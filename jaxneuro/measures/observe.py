"""`Observe`: the one loop that follows an orbit and feeds every measure."""

from collections import Counter
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..core import parameters
from ..core.analysis import Analysis, Variable
from ..core.derivatives import by_forward_mode
from ..core.errors import InputError, check_number
from ..core.status import Status, conclude, fail
from ..dynamics.stepping import Point, Step
from ..dynamics.system import Solving, Threshold
from ..dynamics.tangents import directions
from ..dynamics.trackers import Returns, spike_tracker
from ..dynamics.vectors import choose, real
from .cycles import Cycle, CycleFinder
from .measure import BLOCKS, Block, Measure, Orbit, Sight, Window
from .period import Period
from .runs import plan_run, step_domain, threshold_from

#: Tangents join for this last part of the transient, to turn towards the directions they will keep.
_ALIGNING = 0.25
#: A cycle that is found late is still measured over this many blocks.
_FEWEST_BLOCKS = 4


class Observe(Analysis):
    """An analysis that follows one orbit and feeds every measure from it.

    Args:
        measures: such as `Lyapunov()`, `Period()` and `Spikes()`.
        transient: the time (for a map, the number of steps) that is discarded first.
        duration: the time that is then measured. Both default to the model's own.
        spike: `(variable, level)` or a `Threshold`, in place of the model's own idea of a spike.
        solver: for a flow, "tsit5", "dop853", "rk4" or, if it is stiff, "rodas4".
        dt: a fixed step. Together with `rtol`, the longest adaptive step.
        rtol, atol: the tolerances of adaptive steps.
        max_steps: the steps after which a point is given up.

    If the orbit turns out to be periodic, all that came before counts as transient, and the run ends
    on a whole number of cycles. It may therefore be somewhat longer than asked.
    """

    measures: tuple[Measure, ...]
    transient: float | None = eqx.field(static=True)
    duration: float | None = eqx.field(static=True)
    spike: Threshold | None = eqx.field(static=True)
    solving: Solving = eqx.field(static=True)

    def __init__(
        self,
        *measures: Measure,
        transient: float | None = None,
        duration: float | None = None,
        spike: Threshold | tuple[str, float] | None = None,
        solver: str | None = None,
        dt: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        if not measures or not all(isinstance(measure, Measure) for measure in measures):
            raise InputError(f"Observe takes one or more measures, such as jn.Lyapunov(), not {measures!r}")
        check_number("transient", transient, zero=True)
        check_number("duration", duration)
        self.measures, self.transient, self.duration = measures, transient, duration
        self.spike, self.solving = threshold_from(spike), Solving(solver, dt, rtol, atol, max_steps)

    def _orbit(self, model: Any) -> tuple[Orbit, float, float]:
        stepper, transient, duration = plan_run(model, self.transient, self.duration, self.solving)
        threshold = self.spike or model.spike()
        return (Orbit(stepper, stepper.space.reader(threshold and threshold.variable), threshold), transient, duration)

    def variables(self, model: Any) -> dict[str, Variable]:
        orbit = self._orbit(model)[0]
        described = [item for measure in self.measures for item in measure.variables(orbit).items()]
        for name, count in Counter(name for name, _ in described).items():
            if count > 1:
                raise InputError(f"two measures both give {name}; keep one of them")
        return dict(described)

    def domain(self, model: Any) -> dict[str, Any]:
        return step_domain(model, self.solving)

    def settings(self, model: Any) -> dict[str, Any]:
        orbit, transient, duration = self._orbit(model)
        measures = {
            type(m).__name__: {k: leaf.value for k, leaf in parameters.leaves(m).items()} for m in self.measures
        }
        spike = {"spike": self.spike._asdict()} if self.spike else {}
        return {"measures": measures, "transient": transient, "duration": duration, **spike, **orbit.stepper.settings()}

    def evaluate(self, model: Any) -> dict[str, Array]:
        self.variables(model)
        return by_forward_mode(lambda model: _Run(self.measures, *self._orbit(model)).result(), model)


class _Seen(NamedTuple):
    """All that changes at each step, apart from the point."""

    section: Any
    spikes: Any
    cycle: Cycle
    memories: tuple[Any, ...]


class _Progress(NamedTuple):
    """All that changes at each block."""

    point: Point
    seen: _Seen
    #: Where the measures last started, and the blocks since then. The block for aligning is number -1.
    origin: Point
    number: Array
    #: Once a cycle has been found, the blocks that were left of the duration; before that, 0.
    left: Array


class _Run:
    def __init__(self, measures: tuple[Measure, ...], orbit: Orbit, transient: float, duration: float) -> None:
        self.measures, self.orbit, self.transient, self.duration = measures, orbit, transient, duration
        stepper = self.stepper = orbit.stepper
        watched = orbit.reader if orbit.reader.place is not None else stepper.space.reader()
        period = next((measure for measure in measures if isinstance(measure, Period)), Period())
        self.returns, self.finder = (
            Returns(stepper, watched),
            CycleFinder(stepper, watched, period.tolerance, period.longest),
        )
        counting = any(measure.counts_spikes for measure in measures)
        self.spikes = spike_tracker(stepper, orbit.threshold) if counting else None

    def result(self) -> dict[str, Array]:
        stepper, orbit = self.stepper, self.orbit
        point = stepper.start()
        self.zero = point.clock
        if self.transient:
            point = stepper.run_to(point, self.zero.after(self._whole((1 - _ALIGNING) * self.transient)))
        count = max(measure.tangents(orbit) for measure in self.measures)
        point = stepper.with_tangents(point, directions(point.state, count) if count else [])
        seen = _Seen(
            self.returns.start(point),
            self.spikes.start(point) if self.spikes else None,
            self.finder.start(point),
            tuple(measure.start(orbit, point) for measure in self.measures),
        )
        end = lax.while_loop(self._unfinished, self._block, _Progress(point, seen, point, real(-1), real(0)))
        window = Window(end.origin, end.point, end.seen.cycle.periodic(end.point.clock), end.seen.cycle.period)
        values: dict[str, Array] = {}
        for measure, memory in zip(self.measures, end.seen.memories, strict=True):
            values |= measure.finish(orbit, memory, window)
        status = stepper.status(end.point)
        for tangent in end.point.frame:
            status = fail(status, ~jnp.isfinite(tangent.stretch()), Status.UNDEFINED)
        return conclude(values, status)

    def _whole(self, time: Any) -> Any:
        """A map runs for whole steps."""
        return jnp.ceil(time) if self.zero.rest is None else time

    def _blocks(self, progress: _Progress) -> Array:
        periodic = progress.seen.cycle.periodic(progress.point.clock)
        return jnp.where(periodic & (progress.left > 0), progress.left, BLOCKS)

    def _unfinished(self, progress: _Progress) -> Array:
        return (progress.number < self._blocks(progress)) & (self.stepper.status(progress.point) == 0)

    def _block(self, progress: _Progress) -> _Progress:
        orbit, (first, seen, origin, number, left) = self.orbit, progress
        span, period = (number + 1) * (self.duration / BLOCKS), seen.cycle.period
        cycles = jnp.ceil(lax.stop_gradient(span / jnp.where(left > 0, period, 1)) - 1e-6)
        cycles = jnp.maximum(cycles, jnp.where(number + 1 >= left, 2, 1))
        span = jnp.where((left > 0) & seen.cycle.periodic(first.clock), cycles * period, self._whole(span))
        until = choose(number < 0, self.zero.after(real(self.transient)), origin.clock.after(span))
        first = first._replace(frame=tuple(tangent._replace(doublings=real(0)) for tangent in first.frame))
        last, seen = self.stepper.follow(first, until, self._watch, seen)

        pairs = list(zip(self.measures, seen.memories, strict=True))
        kept = tuple(measure.end_block(orbit, memory, Block(number, first, last)) for measure, memory in pairs)
        fresh = tuple(measure.restart(orbit, memory, last) for measure, memory in pairs)
        found = (left == 0) & seen.cycle.periodic(last.clock)
        restart = (number < 0) | found
        return _Progress(
            last,
            seen._replace(memories=choose(restart, fresh, kept)),
            choose(restart, last, origin),
            jnp.where(restart, 0, number + 1),
            jnp.where(found, jnp.maximum(BLOCKS - number - 1, _FEWEST_BLOCKS), left),
        )

    def _watch(self, seen: _Seen, step: Step) -> _Seen:
        section, climb = self.returns.update(seen.section, step)
        spike, armed = self.spikes.update(seen.spikes, step) if self.spikes else (None, None)
        cycle, closed = self.finder.update(seen.cycle, step, section)
        sight = Sight(step, spike, section, closed, cycle.period)  # type: ignore[arg-type]
        memories = zip(self.measures, seen.memories, strict=True)
        return _Seen(
            climb, armed, cycle, tuple(measure.update(self.orbit, memory, sight) for measure, memory in memories)
        )
