"""Neurons that are driven by white noise."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from ..core.aliases import Flag, Real
from ..dynamics.systems.flows import Flow, Reset
from ..dynamics.systems.system import Defaults, Threshold

#: Siegert's integrands are Gaussian below the reset, and are cut off where they have fallen by e to minus this squared.
_TAIL = 6
#: Beyond so many standard deviations from threshold the intervals overflow, and the cell never fires in any run.
_NEVER = 15
#: The nodes of Simpson's rule for those integrals, which give five digits.
_NODES = 20_001


class NoisyIntegrateAndFire(Flow):
    """The leaky integrate-and-fire neuron under white noise: dv = (μ − v) dt + σ dW, and at v = 1, v ← 0.

    `siegert()` gives its exact rate and coefficient of variation. Source: Siegert (1951).
    """

    class State(NamedTuple):
        v: Real = 0.0

    mu: float = 0.8
    sigma: float = 0.3
    initial: State = State()

    name: ClassVar[str] = "noisy-integrate-and-fire"
    box: ClassVar[dict[str, tuple[float, float]]] = {"v": (-0.5, 1.5)}
    defaults: ClassVar[Defaults] = Defaults(transient=20, duration=200)

    def field(self, t: Real, s: State) -> State:
        return self.State(self.mu - s.v)

    def noise(self, t: Real, s: State) -> State:
        return self.State(self.sigma)

    def events(self) -> list[Reset]:
        return [Reset(when=lambda t, s: s.v - 1, to=lambda t, s: self.State(0.0))]

    def domain(self) -> dict[str, Flag]:
        return {"sigma >= 0": self.sigma >= 0}

    def siegert(self) -> dict[str, float]:
        """`rate` and `isi_cv`, from the moments of the first passage. It needs σ > 0, and plain numbers."""
        from scipy.integrate import simpson  # slow to import, and a scan does without it
        from scipy.special import dawsn, erfcx

        low, high = -self.mu / self.sigma, (1 - self.mu) / self.sigma
        if high > _NEVER:
            return {"rate": 0.0, "isi_cv": 1.0}
        x = np.linspace(low, high, _NODES)
        mean = math.sqrt(math.pi) * simpson(erfcx(-x), x=x)
        # With the order of integration changed, the inner integral of exp(x²) is Dawson's function.
        y = np.concatenate([np.linspace(-math.hypot(min(low, 0), _TAIL), low, _NODES)[:-1], x])
        start = np.maximum(y, low)
        inner = np.exp(high**2 - y**2) * dawsn(high) - np.exp(start**2 - y**2) * dawsn(start)
        variance = 2 * math.pi * simpson(erfcx(-y) ** 2 * inner, x=y)
        return {"rate": 1 / mean, "isi_cv": math.sqrt(variance) / mean}


class NoisyFitzHughNagumo(Flow):
    """An excitable FitzHugh–Nagumo neuron with noise in its slow variable, which shows coherence resonance.

        ε v' = v − v³/3 − w,   dw = (v + a) dt + σ dW

    Without noise it rests for a > 1. Source: Pikovsky and Kurths (1997).
    """

    class State(NamedTuple):
        v: Real = -1.05
        w: Real = -0.664

    a: float = 1.05
    eps: float = 0.01
    sigma: float = 0.06
    initial: State = State()

    name: ClassVar[str] = "noisy-fitzhugh-nagumo"
    box: ClassVar[dict[str, tuple[float, float]]] = {"v": (-2.5, 2.5), "w": (-1.5, 1.5)}
    defaults: ClassVar[Defaults] = Defaults(transient=20, duration=100)

    def field(self, t: Real, s: State) -> State:
        return self.State((s.v - s.v**3 / 3 - s.w) / self.eps, s.v + self.a)

    def noise(self, t: Real, s: State) -> State:
        return self.State(0.0, self.sigma)

    def spike(self) -> Threshold:
        return Threshold("v", 0.0)

    def domain(self) -> dict[str, Flag]:
        return {"eps > 0": self.eps > 0, "sigma >= 0": self.sigma >= 0}
