"""Neurons that are an angle, in radians. Each spikes as its first angle passes π."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ..core.aliases import Real
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Defaults, Threshold


class ThetaNeuron(Flow):
    """The theta neuron, θ' = q(1 − cos θ) + p(1 + cos θ) (dimensionless), of period π/√(pq).

    It is the normal form z' = p + qz² of a saddle-node on a cycle, with z = tan(θ/2). There q is *half*
    the second derivative, a factor that the source leaves out. Source: Coombes's lecture notes.
    """

    class State(NamedTuple):
        theta: Real = 0.0

    p: float = 0.25
    q: float = 1.0
    initial: State = State()

    name: ClassVar[str] = "theta-neuron"
    angles: ClassVar[dict[str, float]] = {"theta": 2 * math.pi}
    defaults: ClassVar[Defaults] = Defaults(transient=100, duration=500, solver="tsit5")

    def field(self, t: Real, s: State) -> State:
        return self.State(self.q * (1 - jnp.cos(s.theta)) + self.p * (1 + jnp.cos(s.theta)))

    def spike(self) -> Threshold:
        return Threshold("theta", math.pi)


class AtollBurster(Flow):
    """The atoll model of parabolic bursting: φ' = 1 − cos φ + (1 + cos φ) cos θ, θ' = ω (dimensionless).

    It fires while cos θ > 0: 15 spikes a burst at the default. Source: Coombes's lecture notes.
    """

    class State(NamedTuple):
        phi: Real = -math.pi / 2
        theta: Real = math.pi

    omega: float = 0.05
    initial: State = State()

    name: ClassVar[str] = "atoll-burster"
    angles: ClassVar[dict[str, float]] = {"phi": 2 * math.pi, "theta": 2 * math.pi}
    defaults: ClassVar[Defaults] = Defaults(transient=1000, duration=3000, solver="tsit5")

    def field(self, t: Real, s: State) -> State:
        return self.State(1 - jnp.cos(s.phi) + (1 + jnp.cos(s.phi)) * jnp.cos(s.theta), self.omega)

    def spike(self) -> Threshold:
        return Threshold("phi", math.pi)
