"""The barnacle muscle fibre."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ..core.aliases import Flag, Real
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Defaults, Threshold


class MorrisLecar(Flow):
    """The Morris–Lecar neuron (dimensionless), which starts to fire at a saddle-node on its cycle.

    That is at I = 0.0691768; the source prints 0.06925, where the period is already down to 203.5. Firing
    ends at I = 0.107652. A spike is V rising through 0. Source: Coombes's lecture notes.
    """

    class State(NamedTuple):
        V: Real = -0.3
        w: Real = 0.0

    I: float = 0.08
    g_Ca: float = 1.33
    g_K: float = 2.0
    g_L: float = 0.5
    V_Ca: float = 1.0
    V_K: float = -0.7
    V_L: float = -0.5
    V1: float = -0.01
    V2: float = 0.15
    V3: float = 0.1
    V4: float = 0.145
    phi: float = 1 / 3
    initial: State = State()

    name: ClassVar[str] = "morris-lecar"
    box: ClassVar[dict[str, tuple[float, float]]] = {"V": (-0.8, 0.6), "w": (-0.05, 0.6)}
    defaults: ClassVar[Defaults] = Defaults(transient=500, duration=1500, solver="tsit5")
    shown: ClassVar[tuple[str, ...]] = ("I",)

    def field(self, t: Real, s: State) -> State:
        V, w = s
        m_inf, w_inf = ((1 + jnp.tanh((V - self.V1) / self.V2)) / 2, (1 + jnp.tanh((V - self.V3) / self.V4)) / 2)
        return self.State(
            self.I - self.g_L * (V - self.V_L) - self.g_K * w * (V - self.V_K) - self.g_Ca * m_inf * (V - self.V_Ca),
            self.phi * jnp.cosh((V - self.V3) / (2 * self.V4)) * (w_inf - w),
        )

    def domain(self) -> dict[str, Flag]:
        return {"V2 > 0": self.V2 > 0, "V4 > 0": self.V4 > 0, "phi > 0": self.phi > 0}

    def spike(self) -> Threshold:
        return Threshold("V", 0.0)
