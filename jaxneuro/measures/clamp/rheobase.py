"""The least step that makes a cell fire: a search upwards from a tiny amplitude, and then bisection."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...analyses.analysis import Variable
from ...core.model import domain_status
from ...dynamics.integration.stepper import Step
from ...numerics.implicit import only_derivative
from ...numerics.vectors import choose, real
from ..measure import Orbit, Window
from ..orbit.ladder import faint_amplitude
from .protocol import AFTER, Clamp, Held, Protocol
from .train import Latest, Peak, Peaks

#: The amplitude grows by this factor until the cell fires, so only a narrower range of firing can be missed. After so
#: many tries, a factor of 1e14, the cell is taken never to fire.
_GROWTH, _MOST_TRIES = 1.5, 80
#: Bisection ends at this many times the solver's accuracy, or after so many halvings, which exhaust any float.
_RESOLUTION, _MOST_HALVINGS = 4, 60


class _Bracket(NamedTuple):
    #: The largest amplitude that has not fired, and the least that has, which is infinite at first.
    silent: Array
    firing: Array
    tries: Array
    status: Array


class Rheobase(Clamp):
    """`rheobase`: the least positive amplitude of a `CurrentStep` for which `Response` counts a spike.

    It depends on `step.length`, and not on `step.amplitude`. It is 0 if the held cell fires in that time anyway, and
    NaN if no amplitude within the cell's domain makes it fire. Any crossing of the spike level counts, so a cell that
    has lost its spikes gives the current that lifts it there passively. It may be used with `Observe` or alone.
    """

    survives_noise: ClassVar[bool] = False

    def finish(self, orbit: Orbit, memory: Held, window: Window) -> dict[str, Array]:
        protocol = self.protocol(orbit, memory, window)
        assert protocol.clamp
        clamp, faint = protocol.clamp, faint_amplitude(protocol.clamp, protocol.stepper, protocol.onset)

        def attempt(bracket: _Bracket) -> _Bracket:
            silent, firing, tries, _ = bracket
            rising = jnp.where(tries == 0, 0, jnp.maximum(_GROWTH * silent, faint))
            amplitude = lax.stop_gradient(jnp.where(jnp.isinf(firing), rising, (silent + firing) / 2))
            peak, status = _first_spike(orbit, protocol, amplitude)
            ends = choose(peak.is_in_step, (silent, amplitude), (amplitude, firing))
            is_outside = domain_status(clamp.stepped(amplitude)) != 0
            ends = choose(is_outside, (silent, firing), ends)
            # A cell may blow up after its spike, which has counted by then.
            status = jnp.where(peak.is_in_step | (is_outside & (tries > 0)), 0, status)
            return _Bracket(*ends, jnp.where(is_outside, jnp.inf, tries + 1), status)

        def going(bracket: _Bracket) -> Array:
            silent, firing, tries, status = bracket
            wide = firing - silent > _RESOLUTION * protocol.stepper.accuracy * silent
            return (status == 0) & wide & (tries < _MOST_TRIES + _MOST_HALVINGS * jnp.isfinite(firing))

        end = lax.while_loop(going, attempt, _Bracket(real(0), real(jnp.inf), real(0), protocol.onset.status))
        least = lax.stop_gradient(jnp.where(jnp.isfinite(end.firing), end.firing, jnp.nan))
        return {"rheobase": least + _shift(orbit, protocol, least) if orbit.implicit else least, "status": end.status}

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        unit = orbit.asked.labels["step.amplitude"].partition(" (")[2].removesuffix(")") if orbit.asked else ""
        return {"rheobase": Variable(f"rheobase ({unit})" if unit else "rheobase")}


def _first_spike(orbit: Orbit, protocol: Protocol, amplitude: Array) -> tuple[Peak, Array]:
    """The first spike in the step, if there is one, and the status."""
    peaks = Peaks(orbit, protocol)

    def watch(latest: Latest, step: Step, leg: Array) -> Latest:
        return peaks.update(latest, step, leg)[1]

    def done(latest: Latest, leg: Array) -> Array:
        return (latest.peak.is_in_step & ~latest.rising) | ((leg == AFTER) & ~latest.peak.is_in_step)

    end, latest = protocol.run(amplitude, watch, peaks.start(), done)
    return latest.peak, protocol.stepper.status(end)


def _shift(orbit: Orbit, protocol: Protocol, least: Array) -> Array:
    """Zero, with the derivative of the rheobase.

    At the rheobase the spike comes just as the step ends, or its peak just reaches the level, and the rheobase moves so
    as to keep that so. Whichever is nearer in the amplitude is the one. At a true threshold both are infinitely steep,
    and give the same.
    """
    amplitude = jnp.nan_to_num(least)
    peak, slope = jax.jvp(lambda amplitude: _first_spike(orbit, protocol, amplitude)[0], (amplitude,), (real(1),))
    height = peak.value - (orbit.threshold.level if orbit.threshold else 0)
    late = peak.time - protocol.length
    is_height = (abs(height * slope.time) < abs(late * slope.value)) | (slope.time == 0)
    miss, slope = choose(is_height, (height, slope.value), (late, slope.time))
    return only_derivative(jnp.where(least == 0, 0, -miss / lax.stop_gradient(jnp.where(least == 0, 1, slope))))
