"""The features of a cell's response to a step, in constant memory."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...analyses.analysis import Variable
from ...core.errors import InputError, check_number, plain_float
from ...core.labels import label_for
from ...core.model import Model, domain_status
from ...core.parameters import name_of
from ...core.status import fail
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.integration.stepper import Step
from ...dynamics.integration.trackers import negated, value_at, value_at_mark
from ...dynamics.systems.current_step import CurrentStep
from ...dynamics.systems.flows import Flow
from ...numerics.vectors import choose, real, when
from ..measure import Orbit, Window, ratio
from .protocol import AFTER, BASELINE, STEADY, STEP, Clamp, Held, Protocol
from .train import Latest, Peak, Peaks

#: Firing has stopped if the step goes on for this many times the longest wait for a spike, after the last.
_SILENCE = 2
#: A silent cell is in block if it stays above the voltage at which its first spike took off, and above this share of
#: the way from its rest to its peak. Hodgkin and Huxley's is at 0.04 at rest after one spike, and at 0.2 in block.
_DEPOLARISED = 1 / 6
#: A rise lingers at a threshold if its slope falls to this share. Hodgkin and Huxley's stays above 0.8 in block.
_SLOWED = 0.6
#: Just below its firing range a cell rests at its threshold, so block lies higher by this share of the spike.
_CLEARLY = 0.05


class _Train(NamedTuple):
    """The spikes whose peaks are final."""

    number: Array
    rebounds: Array
    first: Peak
    last_time: Array
    first_interval: Array
    last_interval: Array
    longest: Array
    #: The sum of (T′ − T)/(T′ + T) over successive intervals.
    slowing: Array

    def including(self, peak: Peak) -> "_Train":
        count, interval = self.number, peak.time - self.last_time
        change = (interval - self.last_interval) / jnp.where(count > 1, interval + self.last_interval, 1)
        counted = _Train(
            count + 1,
            self.rebounds,
            choose(count == 0, peak, self.first),
            peak.time,
            jnp.where(count == 1, interval, self.first_interval),
            interval,
            jnp.maximum(self.longest, interval),
            self.slowing + jnp.where(count > 1, change, 0),
        )
        return choose(peak.is_in_step, counted, self._replace(rebounds=self.rebounds + (peak.leg == AFTER)))


class _Takeoff(NamedTuple):
    """Where the first spike took off: at the last inflection before its peak from which the rise got steeper.

    A step that hardly slows down there is far above threshold. Its inflection only shows how long the channels take to
    open, and the spike counts as begun with the step.
    """

    slope: Array
    #: The first slope, where the rise was last slowing and below a share of that, and the same when it last quickened.
    first: Array
    slowest: Array
    value: Array

    def after(self, first: Array, last: Array, dt: Array) -> "_Takeoff":
        slope = jnp.where(dt > 0, (last - first) / jnp.where(dt > 0, dt, 1), self.slope)
        initial = jnp.where(jnp.isinf(self.first), slope, self.first)
        slowest = jnp.where((slope < self.slope) & (slope < _SLOWED * initial), last, self.slowest)
        return _Takeoff(slope, initial, slowest, jnp.where(slope > self.slope, slowest, self.value))


class _Seen(NamedTuple):
    latest: Latest
    train: _Train
    falling: Array
    #: The lowest value during the step, after the first spike, and in the step's last tenth.
    lowest: Array
    trough: Array
    floor: Array
    takeoff: _Takeoff
    #: The integrals over the baseline and over that tenth.
    baseline: Array
    steady: Array


class _Flanks(NamedTuple):
    """Where the first spike rises and falls through a level, and whether each crossing is awaited."""

    up: Array
    down: Array
    below: Array
    above: Array


class Response(Clamp):
    """The features of the response to a `CurrentStep`, by eFEL's definitions. Times are from the start of the step.

    Args:
        start, end: for a flow with a stimulus of its own and no `CurrentStep`, the times at which that begins and ends.
            The orbit then runs from its `initial`, with no hold.

    It gives `spike_count`, `latency`, `first_interval`, `last_interval` and `adaptation`; the first spike's `peak`,
    `width` at half height and `trough`; `resting`, `steady` and `sag`; `rebound_spikes`, in as long again after a
    step that lowered the voltage; and `block`, which is 1 if firing ended in depolarisation block. A feature that needs
    more spikes than there were is NaN. It may be used with `Observe`, for its options, or alone.
    """

    begins: float | None = eqx.field(static=True, converter=plain_float)
    ends: float | None = eqx.field(static=True, converter=plain_float)
    passing = property(lambda self: self.ends is not None)

    def __init__(self, start: float | None = None, end: float | None = None) -> None:
        check_number("start", start, zero=True)
        check_number("end", end)
        if (start is None) != (end is None) or (start is not None and end is not None and start >= end):
            raise InputError(f"a response's window needs a start and a later end, not {start} and {end}")
        self.begins, self.ends = start, end

    def options(self) -> dict[str, object]:
        return {"start": self.begins, "end": self.ends}

    def followed(self, model: Model) -> Flow:
        if isinstance(model, CurrentStep) and self.passing:
            raise InputError("a current step is its own window, so response takes no start and end with it")
        if isinstance(model, CurrentStep):
            return model.cell
        if not isinstance(model, Flow):
            raise InputError(f"response needs a flow, and {name_of(model)} is none")
        if not self.passing:
            raise InputError(
                "response needs a current step, as with --step I or jn.CurrentStep(cell, 'I'); for a model with a "
                "stimulus of its own, give its times, as with --option response.start=100 --option response.end=600"
            )
        return model

    def own_window(self) -> tuple[float, float] | None:
        return None if self.begins is None or self.ends is None else (self.begins, self.ends - self.begins)

    def protocol(self, orbit: Orbit, held: Held, window: Window) -> Protocol:
        if (times := self.own_window()) is None:
            return super().protocol(orbit, held, window)
        assert isinstance(orbit.stepper, FlowStepper)
        stepper = orbit.stepper.for_a_run_of(real(times[0] + 2 * times[1]))
        return Protocol(stepper, None, stepper.start(), *times)

    def finish(self, orbit: Orbit, memory: Held, window: Window) -> dict[str, Array]:
        protocol = self.protocol(orbit, memory, window)
        peaks, clamp = Peaks(orbit, protocol), protocol.clamp
        amplitude, first = clamp.step.amplitude if clamp else 0.0, value_at(orbit.reader, protocol.onset)
        status, seen = _record(orbit, peaks, amplitude)
        train, nan = seen.train.including(seen.latest.peak), real(jnp.nan)
        if clamp:
            outside = domain_status(clamp.stepped(amplitude)) | domain_status(clamp)
            status = fail(outside, status != 0, status)
            # A hold that a stimulus of the model's own has passed through has no mean to speak of.
            is_stationary = window.periodic | bool(orbit.stepper.neutral or orbit.stepper.is_noisy)
            moves = is_stationary & ~self.is_at_rest(orbit, memory, window)
            resting = jnp.where(moves, ratio(memory.integral.t, window.elapsed), first)
        else:
            resting = protocol.mean_over(BASELINE, seen.baseline) if protocol.wait else first

        def given(spikes: int, value: Array) -> Array:
            return jnp.where(train.number >= spikes, value, nan)

        peak, steady = given(1, train.first.value), protocol.mean_over(STEADY, seen.steady)
        trough = given(1, jnp.where(jnp.isfinite(seen.trough), seen.trough, nan))
        width = nan
        if peaks.has_shape:
            width = when(peak > trough, lambda: _width(peaks, amplitude, (peak + trough) / 2, train.first.time), nan)
        silent = protocol.length - train.last_time > _SILENCE * train.longest
        is_lowered = (train.number == 0) & (steady <= resting + orbit.stepper.error_scale(resting, orbit.reader.place))
        # Noise hides the inflection.
        is_high = (seen.floor > seen.takeoff.value + _CLEARLY * (peak - resting)) | orbit.stepper.is_noisy
        values = {
            "spike_count": train.number,
            "latency": given(1, train.first.time),
            "first_interval": given(2, train.first_interval),
            "last_interval": given(2, train.last_interval),
            "adaptation": ratio(train.slowing, train.number - 2),
            "peak": peak,
            "width": width,
            "trough": trough,
            "resting": resting,
            "steady": steady,
            "sag": jnp.where(is_lowered, jnp.maximum(steady - seen.lowest, 0), nan),
            "rebound_spikes": train.rebounds * (is_lowered | bool(orbit.reader.turn)),
            "block": real(silent & is_high & (steady > resting + _DEPOLARISED * (peak - resting)) & peaks.has_shape),
        }
        blank = dict.fromkeys(("peak", "trough", "sag", "steady"), nan) if orbit.reader.turn else {}
        return values | blank | {"status": status}

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        time, name = orbit.time_unit, label_for(orbit.stepper.space.model, orbit.reader.name)
        return {
            "spike_count": Variable("spikes during the step", smooth=False),
            "latency": Variable("latency of the first spike", units=time),
            "first_interval": Variable("first interspike interval", units=time),
            "last_interval": Variable("last interspike interval", units=time),
            "adaptation": Variable("adaptation index", style="signed"),
            "peak": Variable(f"first peak of {name}"),
            "width": Variable("width of the first spike at half height", units=time),
            "trough": Variable(f"first trough of {name}"),
            "resting": Variable(f"resting {name}"),
            "steady": Variable(f"late mean of {name}"),
            "sag": Variable(f"sag of {name}"),
            "rebound_spikes": Variable("rebound spikes", style="count"),
            "block": Variable("depolarisation block", flags=("none", "block")),
        }


def _record(orbit: Orbit, peaks: Peaks, amplitude: Array | float) -> tuple[Array, _Seen]:
    """Runs the whole experiment. Returns its status too."""
    reader, protocol, zero, infinity = orbit.reader, peaks.protocol, real(0), real(jnp.inf)

    def watch(seen: _Seen, step: Step, leg: Array) -> _Seen:
        spike, latest = peaks.update(seen.latest, step, leg)
        train = when(spike.happened, lambda: seen.train.including(seen.latest.peak), seen.train)
        dip, falling = step.peak(negated(reader), seen.falling, -jnp.inf)
        low = value_at(reader, step.after)
        low = jnp.where(dip.happened, jnp.minimum(low, value_at_mark(reader, step, dip)), low)
        stepped, integral = (leg == STEP) | (leg == STEADY), step.integral(reader)
        # While the first spike is still rising, nothing has come after its peak.
        is_first = stepped & (train.number == 0) & latest.peak.is_in_step
        has_risen = peaks.has_shape and (latest.peak.value <= value_at(reader, step.after))
        ends = value_at(reader, step.before), value_at(reader, step.after)
        is_rising = stepped & (train.number == 0) & (~latest.peak.is_in_step | has_risen)
        return _Seen(
            latest,
            train,
            falling,
            jnp.where(stepped, jnp.minimum(seen.lowest, jnp.minimum(low, value_at(reader, step.before))), seen.lowest),
            jnp.where(is_first, jnp.where(has_risen, infinity, jnp.minimum(seen.trough, low)), seen.trough),
            jnp.where(leg == STEADY, jnp.minimum(seen.floor, low), seen.floor),
            choose(is_rising, lax.stop_gradient(seen.takeoff.after(*ends, real(step.dt))), seen.takeoff),
            seen.baseline + jnp.where(leg == BASELINE, integral, 0),
            seen.steady + jnp.where(leg == STEADY, integral, 0),
        )

    train = _Train(zero, zero, Peak(zero, zero, zero), zero, zero, zero, zero, zero)
    takeoff = _Takeoff(infinity, infinity, *[lax.stop_gradient(value_at(reader, protocol.onset))] * 2)
    first = _Seen(peaks.start(), train, jnp.array(False), infinity, infinity, infinity, takeoff, zero, zero)
    end, seen = protocol.run(amplitude, watch, first, lambda seen, leg: False)
    return protocol.stepper.status(end), seen


def _width(peaks: Peaks, amplitude: Array | float, level: Array, peak_time: Array) -> Array:
    """The level is known only after the trough, so the experiment is run again as far as the first spike's fall."""
    reader, protocol = peaks.reader, peaks.protocol

    def watch(flanks: _Flanks, step: Step, leg: Array) -> _Flanks:
        now, fixed = protocol.since_step(step.before.clock), lax.stop_gradient(level)
        rise, below = step.crossing(reader, level, fixed, flanks.below)
        fall, above = step.crossing(negated(reader), -level, -fixed, flanks.above)
        # A reset takes the spike through the level at the very time of its peak.
        is_after = fall.happened & jnp.isnan(flanks.down) & (now + step.dt >= peak_time - protocol.stepper.instant)
        up = jnp.where(rise.happened & (now <= peak_time), now + rise.offset, flanks.up)
        return _Flanks(up, jnp.where(is_after, now + fall.offset, flanks.down), below, above)

    value, nan = value_at(reader, protocol.onset), real(jnp.nan)
    first = _Flanks(nan, nan, value < level, value > level)
    flanks = protocol.run(amplitude, watch, first, lambda flanks, leg: ~jnp.isnan(flanks.down))[1]
    return flanks.down - flanks.up
