"""Small systems with closed-form answers. All are dimensionless. Source: Coombes's lecture notes."""

import math
from typing import ClassVar, NamedTuple

from ..core.aliases import Flag, Real
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Defaults, Threshold


class HopfNormalForm(Flow):
    """The supercritical Hopf bifurcation, r' = μr − r³, θ' = ω, in Cartesian form (dimensionless).

    For μ > 0 its cycle has radius √μ and period 2π/ω. A "spike" is x rising through 0.01.
    Source: Coombes's lecture notes.
    """

    class State(NamedTuple):
        x: Real = 0.1
        y: Real = 0.0

    mu: float = 0.25
    omega: float = 1.0
    initial: State = State()

    name: ClassVar[str] = "hopf-normal-form"
    box: ClassVar[dict[str, tuple[float, float]]] = {"x": (-1, 1), "y": (-1, 1)}
    defaults: ClassVar[Defaults] = Defaults(transient=300, duration=300, solver="tsit5")

    def field(self, t: Real, s: State) -> State:
        x, y = s
        growth = self.mu - (x**2 + y**2)
        return self.State(growth * x - self.omega * y, self.omega * x + growth * y)

    def spike(self) -> Threshold:
        return Threshold("x", 0.01)


class SaddleNodeNormalForm(Flow):
    """The saddle-node bifurcation, x' = μ − x² (dimensionless), with equilibria ±√μ.

    The source calls the parameter λ. For μ < 0 the orbit diverges. A "spike" is x rising through 0.
    Source: Coombes's lecture notes.
    """

    class State(NamedTuple):
        x: Real = 0.0

    mu: float = 1.0
    initial: State = State()

    name: ClassVar[str] = "saddle-node-normal-form"
    defaults: ClassVar[Defaults] = Defaults(transient=100, duration=100, solver="tsit5")

    def field(self, t: Real, s: State) -> State:
        return self.State(self.mu - s.x**2)

    def spike(self) -> Threshold:
        return Threshold("x", 0.0)


class Polar(NamedTuple):
    r: Real = 0.5
    theta: Real = 0.0


class _Clock(Flow):
    State: ClassVar = Polar

    angles: ClassVar[dict[str, float]] = {"theta": 2 * math.pi}
    defaults: ClassVar[Defaults] = Defaults(transient=100, duration=100, solver="tsit5")

    def spike(self) -> Threshold:
        return Threshold("theta", math.pi)

    def domain(self) -> dict[str, Flag]:
        return {"initial.r > 0": self.starting_state().r > 0}


class RadialIsochrons(_Clock):
    """An oscillator whose isochrons are rays: r' = a(1 − r)r, θ' = 1 (dimensionless, radians).

    Its asymptotic phase is θ. A "spike" is θ passing π. Source: Coombes's lecture notes.
    """

    a: float = 1.0
    initial: Polar = Polar()

    name: ClassVar[str] = "radial-isochrons"

    def field(self, t: Real, s: Polar) -> Polar:
        return Polar(self.a * (1 - s.r) * s.r, 1.0)


class SpiralIsochrons(_Clock):
    """An oscillator whose isochrons are spirals: r' = a(1 − r)r², θ' = r (dimensionless, radians).

    Its asymptotic phase is θ + (1 − 1/r)/a. A "spike" is θ passing π. Source: Coombes's lecture notes.
    """

    a: float = 5.0
    initial: Polar = Polar()

    name: ClassVar[str] = "spiral-isochrons"

    def field(self, t: Real, s: Polar) -> Polar:
        return Polar(self.a * (1 - s.r) * s.r**2, s.r)
