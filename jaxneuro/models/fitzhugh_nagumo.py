"""Planar neurons with a cubic nullcline. All are dimensionless."""

from typing import ClassVar, NamedTuple

from ..core.aliases import Flag, Real
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Defaults, Threshold


class VW(NamedTuple):
    v: Real = 0.0
    w: Real = 0.0


class UV(NamedTuple):
    u: Real = 0.0
    v: Real = 0.0


class FitzHughNagumo(Flow):
    """The FitzHugh–Nagumo neuron, μv' = v(a − v)(v − 1) − w + I, w' = v − γw (dimensionless).

    It oscillates for I from 0.105 to 1.238. The fast time is t/μ, not μt as printed. Below μ = 1e-4, use
    rodas4. A spike is v rising through 0.4. Source: Coombes's lecture notes.
    """

    State: ClassVar = VW

    I: float = 0.5
    mu: float = 0.01
    a: float = 0.1
    gamma: float = 0.5
    initial: VW = VW()

    name: ClassVar[str] = "fitzhugh-nagumo"
    box: ClassVar[dict[str, tuple[float, float]]] = {"v": (-0.6, 1.3), "w": (-0.4, 1.6)}
    defaults: ClassVar[Defaults] = Defaults(transient=20, duration=40)

    def field(self, t: Real, s: VW) -> VW:
        v, w = s
        return VW((v * (self.a - v) * (v - 1) - w + self.I) / self.mu, v - self.gamma * w)

    def domain(self) -> dict[str, Flag]:
        return {"mu > 0": self.mu > 0}

    def spike(self) -> Threshold:
        return Threshold("v", 0.4)


class Cortical(FitzHughNagumo):
    """A class I cortical neuron: FitzHugh–Nagumo with w' = β(v − v₁)(v − v₂) − γw (dimensionless).

    It starts to fire at I = 0.0093778; the source prints 0.009396, where the period is already down to 980.
    A spike is v rising through 0.4. Source: Coombes's lecture notes.
    """

    I: float = 0.1
    beta: float = 0.5
    v1: float = 0.0
    v2: float = 0.2
    initial: VW = VW(0.5, 0.0)

    name: ClassVar[str] = "cortical"
    box: ClassVar[dict[str, tuple[float, float]]] = {"v": (-0.6, 1.2), "w": (-0.1, 0.5)}
    defaults: ClassVar[Defaults] = Defaults(transient=100, duration=300)

    def field(self, t: Real, s: VW) -> VW:
        return VW(super().field(t, s).v, self.beta * (s.v - self.v1) * (s.v - self.v2) - self.gamma * s.w)


class FitzHughNagumoGeneral(Flow):
    """FitzHugh–Nagumo with four free rates: u' = −au(u − θ)(u − 1) − bv + I, v' = cu − dv (dimensionless).

    The defaults oscillate; c = 0.00267 with I = 0 is bistable. A spike is u rising through 1/2.
    Source: a lecture by Marcolli.
    """

    State: ClassVar = UV

    I: float = 0.4
    a: float = 1.0
    b: float = 1.0
    c: float = 0.02
    d: float = 0.02
    theta: float = 0.25
    initial: UV = UV()

    name: ClassVar[str] = "fitzhugh-nagumo-general"
    box: ClassVar[dict[str, tuple[float, float]]] = {"u": (-0.5, 1.3), "v": (-0.2, 0.9)}
    defaults: ClassVar[Defaults] = Defaults(transient=1500, duration=2000)

    def field(self, t: Real, s: UV) -> UV:
        u, v = s
        return UV(-self.a * u * (u - self.theta) * (u - 1) - self.b * v + self.I, self.c * u - self.d * v)

    def spike(self) -> Threshold:
        return Threshold("u", 0.5)


class VanDerPol(Flow):
    """The van der Pol oscillator, u' = ζ(u − u³/3) − v, v' = cu (dimensionless).

    The source prints −ζ, which makes the cycle unstable. For ζ above 100, use rodas4. A "spike" is u
    rising through 1. Source: a lecture by Marcolli.
    """

    State: ClassVar = UV

    zeta: float = 1.0
    c: float = 1.0
    initial: UV = UV(2.0, 0.0)

    name: ClassVar[str] = "van-der-pol"
    box: ClassVar[dict[str, tuple[float, float]]] = {"u": (-3, 3), "v": (-3, 3)}
    defaults: ClassVar[Defaults] = Defaults(transient=200, duration=300)

    def field(self, t: Real, s: UV) -> UV:
        return UV(self.zeta * (s.u - s.u**3 / 3) - s.v, self.c * s.u)

    def spike(self) -> Threshold:
        return Threshold("u", 1.0)


class BonhoefferVanDerPol(Flow):
    """FitzHugh's original neuron, u' = u − u³/3 − v + I, v' = cu − γ − dv (dimensionless).

    The defaults are the usual v' = 0.08(u + 0.7 − 0.8v), started at the rest for I = 0. A spike is u
    rising through 0. Source: a lecture by Marcolli.
    """

    State: ClassVar = UV

    I: float = 0.5
    c: float = 0.08
    gamma: float = -0.056
    d: float = 0.064
    initial: UV = UV(-1.19940804, -0.62426004)

    name: ClassVar[str] = "bonhoeffer-van-der-pol"
    box: ClassVar[dict[str, tuple[float, float]]] = {"u": (-2.5, 2.5), "v": (-1, 2.5)}
    defaults: ClassVar[Defaults] = Defaults(transient=1000, duration=1000)

    def field(self, t: Real, s: UV) -> UV:
        return UV(s.u - s.u**3 / 3 - s.v + self.I, self.c * s.u - self.gamma - self.d * s.v)

    def spike(self) -> Threshold:
        return Threshold("u", 0.0)
