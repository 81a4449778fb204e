"""What the measures become under noise. Each average gets a standard error, from the scatter between blocks."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..analyses.analysis import Variable
from ..core.aliases import PyTree
from ..core.errors import InputError
from ..core.parameters import name_of
from ..dynamics.integration.flow_stepper import FlowStepper
from ..dynamics.integration.stepper import Point
from ..dynamics.systems.system import NOISE_OFF
from ..numerics.vectors import choose, real, when
from .extrema import Extrema
from .lyapunov import Growth
from .measure import Block, Measure, Observation, Orbit, Window, ratio
from .period import Rotation
from .spikes import Spikes

#: Spikes are also counted in so many windows, which gives a Fano factor to 9 %.
_WINDOWS = 256
#: Those windows serve if they hold so many spikes, and if cutting the train at their ends, which adds about a sixth to
#: the variance of a count, is at most this share of it. Otherwise the blocks do.
_FEWEST_COUNTED, _CUT_SHARE = 8, 0.1
#: A window within this share of its planned length is whole.
_WHOLE = 1e-3
#: Below this coefficient of variation the rate is that of the intervals, since a count would be off by up to one spike.
#: Fewer spikes than the second number may be that regular by chance.
_REGULAR, _FEWEST_REGULAR = 0.01, 6
#: Independent intervals fall into clusters too. They give a Fano factor of CV², so true bursts must have under this
#: share of that, which such a train shows by chance three times in 10 000.
_ORGANISED = 0.35


class _Counts(NamedTuple):
    #: When the measuring began, the number of the window with the last spike, and the spikes in that.
    origin: Array
    window: Array
    open: Array
    #: The sum of the squared counts of the windows before it.
    squares: Array
    #: The sums of the cosine and the sine of the spikes' phases in the drive.
    cosine: Array
    sine: Array


class _Noisy(NamedTuple):
    train: PyTree
    counts: _Counts
    #: The spikes before this block, and the blocks' counts.
    earlier: Array
    growth: Growth


class NoisySpikes(Spikes):
    """Adds `rate_error`, `fano` with its `fano_window`, and for a flow that depends on the time `vector_strength`."""

    def _period(self, orbit: Orbit) -> Array | None:
        """Of the drive: 0 if it has none, and None if that is known beforehand."""
        stepper = orbit.stepper
        if not isinstance(stepper, FlowStepper) or stepper.neutral:
            return None
        return real(0) if stepper.stimulus is None else stepper.stimulus.period

    def _afresh(self, train: PyTree, point: Point) -> _Noisy:
        return _Noisy(train, _Counts(point.clock.t, *[real(0)] * 5), real(0), Growth.start())

    def start(self, orbit: Orbit, point: Point) -> PyTree:
        return self._afresh(super().start(orbit, point), point)

    def restart(self, orbit: Orbit, memory: PyTree, point: Point) -> PyTree:
        return self._afresh(super().restart(orbit, memory.train, point), point)

    def spikes_counted(self, memory: PyTree) -> Array:
        return memory.train.spikes

    def update(self, orbit: Orbit, memory: PyTree, sight: Observation) -> PyTree:
        assert sight.spike and orbit.duration is not None
        spike, counts, width, period = sight.spike, memory.counts, orbit.duration / _WINDOWS, self._period(orbit)

        def count() -> _Counts:
            t, times = sight.step.before.clock.t + spike.offset, real(spike.times)
            window = jnp.clip(jnp.ceil((t - counts.origin) / width), 1, _WINDOWS)
            same = (counts.open + times, counts.squares)
            now = counts._replace(window=window)
            held, squares = choose(window == counts.window, same, (times, counts.squares + counts.open**2))
            if period is not None:
                angle = 2 * math.pi * (t / jnp.where(period > 0, period, 1) % 1)
                now = now._replace(cosine=now.cosine + times * jnp.cos(angle), sine=now.sine + times * jnp.sin(angle))
            return now._replace(open=held, squares=squares)

        if spike.happened is False:
            return memory
        train = super().update(orbit, memory.train, sight)
        return memory._replace(train=train, counts=when(spike.happened, count, counts)._replace(origin=counts.origin))

    def end_block(self, orbit: Orbit, memory: PyTree, block: Block) -> PyTree:
        spikes, time = memory.train.spikes, block.last.clock.since(block.first.clock)
        growth = memory.growth.including(spikes - memory.earlier, time)
        return _Noisy(super().end_block(orbit, memory.train, block), memory.counts, spikes, growth)

    def finish(self, orbit: Orbit, memory: PyTree, window: Window) -> dict[str, Array]:
        values, counts, spikes, time = (
            super().finish(orbit, memory.train, window),
            memory.counts,
            memory.train.spikes,
            window.elapsed,
        )
        assert orbit.duration is not None
        scatter, mean = memory.growth.error() * time, spikes / _WINDOWS
        variance = (counts.squares + counts.open**2 - spikes * mean) / (_WINDOWS - 1)
        # A window that was cut short has not filled all of them.
        is_whole = jnp.isclose(time, orbit.duration, _WHOLE)
        is_fine = is_whole & (mean >= _FEWEST_COUNTED) & (_CUT_SHARE * variance >= 1 / 6)
        fano, windows = choose(
            is_fine, (ratio(variance, mean), real(_WINDOWS)), (ratio(scatter**2, spikes), memory.growth.blocks)
        )
        # With no spike at all, the rate may still be about one in the whole time.
        rate, error = values["rate"], jnp.where(spikes > 0, scatter, 1) / time
        is_regular = (
            (values["isi_cv"] < _REGULAR) & (spikes >= _FEWEST_REGULAR) & (abs(time / values["isi_mean"] - spikes) <= 1)
        )
        of_intervals = 1 / values["isi_mean"], values["isi_cv"] / values["isi_mean"] / jnp.sqrt(spikes)
        rate, error = choose(is_regular, of_intervals, (rate, error))
        values |= {"rate": rate, "rate_error": error, "fano": fano, "fano_window": time / windows}
        is_clear = (values["spikes_per_burst"] == 1) | (fano < _ORGANISED * values["isi_cv"] ** 2)
        values |= {name: jnp.where(is_clear, values[name], jnp.nan) for name in ("spikes_per_burst", "duty_cycle")}
        if (period := self._period(orbit)) is not None:
            values["vector_strength"] = ratio(jnp.hypot(counts.cosine, counts.sine), spikes * (period > 0))
        return values

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        described = super().variables(orbit)
        described |= {
            "rate_error": Variable("standard error of the rate", units=orbit.rate_unit, smooth=False),
            "fano": Variable("Fano factor"),
            "fano_window": Variable("window of the Fano factor", units=described["isi_mean"].units),
        }
        return described | ({} if self._period(orbit) is None else {"vector_strength": Variable("vector strength")})


class NoisyExtrema(Extrema):
    """Adds `v_mean_error` for each variable v."""

    def start(self, orbit: Orbit, point: Point) -> PyTree:
        ranges = super().start(orbit, point)
        return ranges, [(real(0), Growth.start())] * len(ranges)

    def restart(self, orbit: Orbit, memory: PyTree, point: Point) -> PyTree:
        return self.start(orbit, point)

    def update(self, orbit: Orbit, memory: PyTree, sight: Observation) -> PyTree:
        return super().update(orbit, memory[0], sight), memory[1]

    def end_block(self, orbit: Orbit, memory: PyTree, block: Block) -> PyTree:
        totals, time = [own.integral.t for own in memory[0]], block.last.clock.since(block.first.clock)
        pairs = zip(totals, memory[1], strict=True)
        return memory[0], [(total, growth.including(total - earlier, time)) for total, (earlier, growth) in pairs]

    def finish(self, orbit: Orbit, memory: PyTree, window: Window) -> dict[str, Array]:
        pairs = zip(self._readers(orbit), memory[1], strict=True)
        errors = {f"{reader.name}_mean_error": growth.error() for reader, (_, growth) in pairs}
        return super().finish(orbit, memory[0], window) | errors

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        described = super().variables(orbit)
        means = (f"{reader.name}_mean" for reader in self._readers(orbit))
        return described | {
            f"{name}_error": Variable(f"standard error of the {described[name].long_name}", smooth=False)
            for name in means
        }


class NoisyRotation(Rotation):
    """Adds `rotation_error`."""

    def start(self, orbit: Orbit, point: Point) -> Growth:
        return Growth.start()

    def end_block(self, orbit: Orbit, memory: Growth, block: Block) -> Growth:
        return memory.including(self._turns(orbit, block.first, block.last), block.last.clock.since(block.first.clock))

    def finish(self, orbit: Orbit, memory: PyTree, window: Window) -> dict[str, Array]:
        return super().finish(orbit, None, window) | {"rotation_error": memory.error()}

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        described = super().variables(orbit)
        error = Variable("standard error of the rotation number", units=described["rotation"].units, smooth=False)
        return described | {"rotation_error": error}


def under_noise(measure: Measure, orbit: Orbit) -> Measure:
    """The measure that takes its place. One that has no meaning is refused."""
    if not measure.survives_noise or measure.needs_cycles:
        raise InputError(
            f"{type(measure).__name__.lower()} has no meaning under the noise of {name_of(orbit.stepper.space.model)}; "
            f"measure spikes, extrema or lyapunov, or {NOISE_OFF}"
        )
    if measure.tangents(orbit):
        orbit.stepper.check_tangents()
    kind = {Spikes: NoisySpikes, Extrema: NoisyExtrema, Rotation: NoisyRotation}.get(type(measure))
    return kind(**vars(measure)) if kind else measure
