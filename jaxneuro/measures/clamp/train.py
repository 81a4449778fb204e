"""The spikes of one experiment. As in eFEL, a spike's time is that of its peak, and that decides whether it counts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.aliases import PyTree
from ...dynamics.integration.stepper import Mark, Step
from ...dynamics.integration.trackers import spike_tracker, value_at, value_at_mark
from ...numerics.vectors import choose, real
from ..measure import Orbit
from .protocol import AFTER, STEP, Protocol


class Peak(NamedTuple):
    """The highest point since a spike began. Before the first spike its leg is −1."""

    value: Array
    #: From the start of the step.
    time: Array
    leg: Array

    @property
    def is_in_step(self) -> Array:
        return (self.leg >= STEP) & (self.leg < AFTER)


class Latest(NamedTuple):
    armed: PyTree
    rising: Array
    peak: Peak


class Peaks:
    """Follows the latest spike. Its peak is final once the next spike begins, or the run ends."""

    def __init__(self, orbit: Orbit, protocol: Protocol) -> None:
        self.reader, self.protocol = orbit.reader, protocol
        self.spikes = spike_tracker(protocol.stepper, orbit.threshold)
        #: A reset, or the passage of an angle, is a moment and has no shape.
        self.has_shape = orbit.threshold is not None and orbit.reader.turn is None

    def start(self) -> Latest:
        return Latest(self.spikes.start(self.protocol.onset), jnp.array(False), Peak(real(jnp.inf), real(0), real(-1)))

    def update(self, latest: Latest, step: Step, leg: Array) -> tuple[Mark, Latest]:
        """The mark of a new spike, and the latest spike after this step."""
        (spike, armed), reader = self.spikes.update(latest.armed, step), self.reader

        def at(mark: Mark) -> Peak:
            time = self.protocol.since_step(step.before.clock) + mark.offset
            return Peak(value_at_mark(reader, step, mark), time, real(leg))

        peak = choose(spike.happened, at(spike), latest.peak)
        if not self.has_shape:
            return spike, Latest(armed, latest.rising, peak)
        top, rising = step.peak(reader, latest.rising, jnp.where(spike.happened, -jnp.inf, peak.value))
        # Where the step ends on an upstroke and the voltage turns down at once, the peak is that corner.
        end = Peak(value_at(reader, step.after), self.protocol.since_step(step.after.clock), real(leg))
        for happened, other in ((top.happened, at(top)), (True, end)):
            peak = choose(happened & (other.value > peak.value), other, peak)
        return spike, Latest(armed, rising, peak)
