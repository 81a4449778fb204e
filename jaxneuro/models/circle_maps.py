"""Maps of a phase, measured in cycles. Each spikes when its phase passes a whole number."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.aliases import Real
from ..core.precision import epsilon
from ..dynamics.systems.maps import Map

#: A kicked point within this many rounding errors of the centre has a direction that is rounding error alone.
_CENTRE_ULPS = 4


class _PhaseMap(Map):
    class State(NamedTuple):
        phi: Real = 0.1

    angles: ClassVar[dict[str, float]] = {"phi": 1.0}
    shown: ClassVar[tuple[str, ...]] = ("tau", "b")

    def fires(self, s: State) -> Array:
        return jnp.maximum(jnp.floor(self.step(s).phi) - jnp.floor(s.phi), 0)


class CircleMap(_PhaseMap):
    """The sine circle map, φ → φ + τ + b sin 2πφ. It is invertible for |b| < 1/(2π).

    Source: Coombes's lecture notes on single neurons.
    """

    tau: float = 0.95
    b: float = 0.1
    initial: _PhaseMap.State = _PhaseMap.State()

    name: ClassVar[str] = "circle-map"

    def step(self, s: _PhaseMap.State) -> _PhaseMap.State:
        return self.State(s.phi + self.tau + self.b * jnp.sin(2 * math.pi * s.phi))


class RadialClock(_PhaseMap):
    """A clock with radial isochrons and period 1, kicked by `b` along x every `tau`.

        φ → g(φ) + τ,   g = atan2(sin 2πφ, cos 2πφ + b)/2π

    For `rotation`, a kick moves the phase the short way round. That is the continuous choice for
    |b| < 1; for |b| > 1 the map has degree 0 and no other is. A kick onto the centre is undefined.

    Source: Coombes's lecture notes, which give g by a picture. Here the kick is towards φ = 0.
    """

    tau: float = 0.95
    b: float = 0.5
    initial: _PhaseMap.State = _PhaseMap.State()

    name: ClassVar[str] = "radial-clock"

    def step(self, s: _PhaseMap.State) -> _PhaseMap.State:
        # The kicked point, along and across the radius that it was on.
        along, across = 1 + self.b * jnp.cos(2 * math.pi * s.phi), -self.b * jnp.sin(2 * math.pi * s.phi)
        shift = jnp.where(abs(along) + abs(across) > _CENTRE_ULPS * epsilon(), jnp.arctan2(across, along), jnp.nan)
        return self.State(s.phi + shift / (2 * math.pi) + self.tau)
