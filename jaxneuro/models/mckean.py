"""McKean's piecewise-linear caricature of FitzHugh–Nagumo."""

from typing import ClassVar

from ..core.aliases import Flag, Real
from ..dynamics.systems.flows import Flow, Kick
from ..dynamics.systems.switches import switch
from ..dynamics.systems.system import Defaults, Threshold
from .fitzhugh_nagumo import VW


def _cubic(v: Real, a: Real) -> Real:
    """f(v), the piecewise-linear stand-in for the cubic."""
    return switch(v - a / 2, switch(v - (1 + a) / 2, 1 - v, v - a), -v)


class McKean(Flow):
    """The oscillating McKean neuron (dimensionless), with period 4.6077 at the defaults.

        μ v' = f(v) − w − w0 + I,   w' = v − γw − v0
        f(v) = −v below a/2,   v − a up to (1 + a)/2,   1 − v above

    A spike is v rising through (1 + a)/2, after it has been below a/2. Below μ = 1e-4, use rodas4.
    Source: Denman-Johnson and Coombes (2003).
    """

    State: ClassVar = VW

    I: float = 0.5
    mu: float = 0.1
    a: float = 0.32
    gamma: float = 0.5
    v0: float = 0.0
    w0: float = 0.0
    initial: VW = VW()

    name: ClassVar[str] = "mckean"
    box: ClassVar[dict[str, tuple[float, float]]] = {"v": (-0.6, 1.4), "w": (-0.2, 1.2)}
    defaults: ClassVar[Defaults] = Defaults(transient=50, duration=100, solver="tsit5")

    def field(self, t: Real, s: VW) -> VW:
        return VW((_cubic(s.v, self.a) - s.w - self.w0 + self.I) / self.mu, s.v - self.gamma * s.w - self.v0)

    def domain(self) -> dict[str, Flag]:
        return {"mu > 0": self.mu > 0}

    def spike(self) -> Threshold:
        return Threshold("v", (1 + self.a) / 2, rearm=self.a / 2)


class KickedMcKean(Flow):
    """The excitable McKean neuron, kicked by v ← v + κ at t = 0, Δ, 2Δ, … (dimensionless).

        ε v' = f(v) − w − w0 + I,   w' = v − γw − v0,   f as in `McKean`, with α for a

    This is the full equation behind `IsochronalMap`, and `locking` is its excitation number. The two agree
    as ε → 0, but not closely at ε = 0.2, as the source expects. A spike is v rising through (1 + α)/2,
    by a kick or by the flow, after it has been below α/2. Source: Coombes and Osbaldestin (2000).
    """

    State: ClassVar = VW

    delta: float = 1.1
    kappa: float = 0.5
    eps: float = 0.2
    alpha: float = 0.25
    gamma: float = 0.5
    I: float = 0.0
    v0: float = 0.0
    w0: float = 0.0
    initial: VW = VW()

    name: ClassVar[str] = "kicked-mckean"
    defaults: ClassVar[Defaults] = Defaults(transient=200, duration=400, solver="tsit5")
    labels: ClassVar[dict[str, str]] = {"delta": r"$\Delta$"}
    shown: ClassVar[tuple[str, ...]] = ("delta", "kappa", "eps")

    def field(self, t: Real, s: VW) -> VW:
        return VW((_cubic(s.v, self.alpha) - s.w - self.w0 + self.I) / self.eps, s.v - self.gamma * s.w - self.v0)

    def events(self) -> list[Kick]:
        return [Kick(every=self.delta, to=lambda t, s: VW(s.v + self.kappa, s.w))]

    def domain(self) -> dict[str, Flag]:
        return {"eps > 0": self.eps > 0, "delta > 0": self.delta > 0}

    def spike(self) -> Threshold:
        return Threshold("v", (1 + self.alpha) / 2, rearm=self.alpha / 2)
