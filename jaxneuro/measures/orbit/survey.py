"""A first look at an orbit, from which the level of its spikes is chosen. It is one plain loop, to compile quickly."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...analyses.analysis import Analysis, Variable
from ...core.model import Model
from ...dynamics.fields.stimulus import stimulus_of
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.integration.noisy_step import NoisyStep
from ...dynamics.integration.stepper import Point, Step
from ...dynamics.systems.space import Space
from ...dynamics.systems.system import Solving
from ...dynamics.systems.wrappers import AroundCell
from ...numerics.vectors import choose, real
from .runs import plan_run
from .settling import TIME_GROWTH, first_time

#: The turning points that are kept: a few hundred spikes of a small cell.
ROWS = 2048
#: Of a larger model, only so many variables are considered, since each is a column of every row.
_MOST_VARIABLES = 32
#: With no times given, so many steps are discarded and as many recorded: some hundreds of spikes, of a flow or a map.
_FLOW_STEPS, _MAP_STEPS = 50_000, 5000
#: At rest steps grow without bound, so the look also ends after so many growths of the time, a factor of 1e9.
_MOST_STAGES = 15
#: `max_steps` is at least this many times those steps, which is twice what the survey takes.
_STEP_HEADROOM = 4
#: Under noise, a variable has turned only once it has come back by this share of its range.
_JITTER = 0.2


class _Record(NamedTuple):
    last: Array
    rising: Array
    #: The squared speed, summed over the time.
    action: Array
    rows: Array
    written: Array
    low: Array
    high: Array
    #: Under noise, the integrals of 1, and of each variable less its start and the square of that.
    sums: Array


def is_voltage(name: str) -> bool:
    return name.rpartition(".")[2].lower().startswith("v")


def candidates(space: Space) -> list[str]:
    names = [name for name, passive in zip(space.whole.names, space.whole.passive, strict=True) if not passive]
    return sorted(names, key=lambda name: not is_voltage(name))[:_MOST_VARIABLES]


class Survey(Analysis):
    """A ring of the last states at which any of the `candidates` turned, and how sharply each moves."""

    transient: float | None = eqx.field(static=True)
    duration: float | None = eqx.field(static=True)
    solving: Solving = eqx.field(static=True)
    #: Whether the times are to be kept, even if they are only the model's own.
    keeps_times: bool = eqx.field(static=True)
    #: Whether it looks at the cell inside the model, and not at the whole.
    inside: bool = eqx.field(static=True, default=False)

    def variables(self, model: Model) -> dict[str, Variable]:
        return {name: Variable(name) for name in ("rows", "count", "last", "action", "moments")}

    def evaluate(self, model: Model) -> dict[str, Array]:
        model = model.cell if self.inside and isinstance(model, AroundCell) else model
        stepper, transient, duration = plan_run(model, self.transient, self.duration, self.solving, apart=())
        window, kept, steps = real(transient + duration), jnp.array(self.keeps_times), _MAP_STEPS
        first, readers = real(steps), [stepper.space.reader(name) for name in candidates(stepper.space)]
        if isinstance(stepper, FlowStepper):
            first, steps = first_time(stepper, window), _FLOW_STEPS
            kept |= not stepper.neutral and stimulus_of(stepper.equations, window).once
            stepper = stepper.with_numbers(max_steps=max(stepper.settings()["max_steps"], _STEP_HEADROOM * steps))

        def read(point: Point) -> Array:
            return jnp.stack([reader.read(point.clock.t, point.state) for reader in readers])

        def watch(record: _Record, step: Step) -> _Record:
            x = read(step.after)
            powers = jnp.stack([(x - read(start)) ** k for k in range(3)])
            sums = record.sums + powers * step.dt if stepper.is_noisy else record.sums
            change, low, high = x - record.last, jnp.minimum(record.low, x), jnp.maximum(record.high, x)
            if isinstance(step, NoisyStep):  # `last` is then the furthest that each has got since it turned
                is_jitter = (record.rising == (change < 0)) & (abs(change) < _JITTER * (high - low))
                x, change = jnp.where(is_jitter, record.last, x), jnp.stack([step.drift(own) for own in readers])
            rising = jnp.where(x == record.last, record.rising, x > record.last)
            turned = (rising != record.rising).any()
            rows = record.rows.at[jnp.where(turned, record.written % ROWS, ROWS)].set(record.last, mode="drop")
            action = record.action + change**2 / jnp.where(step.dt > 0, step.dt, jnp.inf)
            return _Record(x, rising, action, rows, record.written + turned, low, high, sums)

        def stage(state: tuple[Point, _Record, Array, Array]) -> tuple[Point, _Record, Array, Array]:
            point, record, number, was_recording = state
            recording = jnp.where(kept, number > 0, stepper.steps(point) >= steps)
            cleared = record._replace(action=0 * record.action, written=0 * record.written, sums=0 * record.sums)
            record = choose(was_recording, record, cleared)
            given = jnp.where(recording, window, transient)
            end = jnp.where(kept, given, jnp.maximum(TIME_GROWTH * point.clock.t, first))
            quota = jnp.where(kept, jnp.inf, steps * (1 + recording))
            own = stepper.with_numbers(horizon=jnp.where(kept, window, end))
            point, record = own.follow(point, start.clock.after(end), watch, record, lambda p: own.steps(p) >= quota)
            return point, record, number + 1, recording

        def going(state: tuple[Point, _Record, Array, Array]) -> Array:
            point, _, number, _ = state
            more = jnp.where(kept, number < 2, (stepper.steps(point) < 2 * steps) & (number < _MOST_STAGES))
            return more & (stepper.status(point) == 0)

        start = stepper.with_numbers(horizon=jnp.where(kept, window, first)).start()
        x = read(start)
        blank = _Record(x, x > x, 0 * x, jnp.zeros((ROWS, len(x))), jnp.zeros((), int), x, x, jnp.zeros((3, len(x))))
        point, record, *_ = lax.while_loop(going, stage, (start, blank, real(0), jnp.array(False)))
        values = {"rows": record.rows, "count": real(record.written), "last": record.last, "action": record.action}
        time, first, second = record.sums
        mean = first / time
        values["moments"] = jnp.stack([mean + x, jnp.sqrt(jnp.maximum(second / time - mean**2, 0))])
        return values | {"status": stepper.status(point).astype(jnp.int8)}
