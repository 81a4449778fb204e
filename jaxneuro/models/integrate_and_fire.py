"""Neurons with a threshold and a reset. Each reset is a spike."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..core.aliases import Flag, Real
from ..core.errors import unknown
from ..dynamics.systems.flows import Flow, Reset
from ..dynamics.systems.switches import switch
from ..dynamics.systems.system import Defaults

DRIVES = ("square", "sine")


class IntegrateAndFire(Flow):
    """The leaky integrate-and-fire neuron, v' = −v/τ + I (dimensionless).

    At the default threshold and reset its period is τ ln(Iτ/(Iτ − 1)). Source: Coombes's lecture notes.
    """

    class State(NamedTuple):
        v: Real = 0.0

    I: float = 1.5
    tau: float = 1.0
    threshold: float = 1.0
    reset: float = 0.0
    initial: State = State()

    name: ClassVar[str] = "integrate-and-fire"
    box: ClassVar[dict[str, tuple[float, float]]] = {"v": (-0.5, 1.5)}
    defaults: ClassVar[Defaults] = Defaults(transient=50, duration=200, solver="tsit5")

    def current(self, t: Real) -> Real:
        return self.I

    def field(self, t: Real, s: State) -> State:
        return self.State(-s.v / self.tau + self.current(t))

    def events(self) -> list[Reset]:
        return [Reset(when=lambda t, s: s.v - self.threshold, to=lambda t, s: self.State(self.reset))]

    def domain(self) -> dict[str, Flag]:
        return {"tau > 0": self.tau > 0, "reset < threshold": self.reset < self.threshold}


class ForcedIntegrateAndFire(IntegrateAndFire):
    """Integrate-and-fire with a square-wave or sine drive of period Δ: v' = −v/τ + I + ε·drive(t).

    `drive = "square"` is +1 in the first half of each period and −1 in the second; "sine" is sin(2πt/Δ).
    With the square wave, 1:1 locking holds for |I − I₀| < ε tanh(Δ/4τ), where I₀ = 1/(τ(1 − exp(−Δ/τ))),
    until grazing cuts it short. The source prints |I − I₀| < ε. Source: Coombes's lecture notes.
    """

    I: float = 1.15
    eps: float = 0.2
    delta: float = 2.0
    drive: str = eqx.field(static=True, default="square")

    name: ClassVar[str] = "forced-integrate-and-fire"
    defaults: ClassVar[Defaults] = Defaults(transient=400, duration=800, solver="tsit5")
    labels: ClassVar[dict[str, str]] = {"delta": r"$\Delta$"}
    shown: ClassVar[tuple[str, ...]] = ("I", "eps")

    def __check_init__(self) -> None:
        if self.drive not in DRIVES:
            raise unknown("drive", self.drive, DRIVES)

    def current(self, t: Real) -> Real:
        wave = jnp.sin(2 * math.pi / self.delta * t)
        return self.I + self.eps * (wave if self.drive == "sine" else switch(wave, 1.0, -1.0))

    def drive_period(self) -> Real:
        return self.delta

    def domain(self) -> dict[str, Flag]:
        return super().domain() | {"delta > 0": self.delta > 0}


class Izhikevich(Flow):
    """Izhikevich's simple neuron (mV, ms). The defaults are regular spiking, with period 44.81 ms.

        v' = 0.04v² + 5v + 140 − u + I,   u' = a(bv − u);   at v = 30, v ← c and u ← u + d

    (a, b, c, d, I) = (0.2, 2, −56, −16, −99) is chaotic. Source: Izhikevich (2003).
    """

    class State(NamedTuple):
        v: Real = -65.0
        u: Real = -13.0

    a: float = 0.02
    b: float = 0.2
    c: float = -65.0
    d: float = 8.0
    I: float = 10.0
    initial: State = State()

    name: ClassVar[str] = "izhikevich"
    box: ClassVar[dict[str, tuple[float, float]]] = {"v": (-100, 30), "u": (-25, 15)}
    time_unit: ClassVar[str] = "ms"
    defaults: ClassVar[Defaults] = Defaults(transient=1000, duration=2000, solver="tsit5")
    labels: ClassVar[dict[str, str]] = {"v": "$v$ (mV)", "c": "$c$ (mV)"}

    def field(self, t: Real, s: State) -> State:
        return self.State(0.04 * s.v**2 + 5 * s.v + 140 - s.u + self.I, self.a * (self.b * s.v - s.u))

    def events(self) -> list[Reset]:
        return [Reset(when=lambda t, s: s.v - 30, to=lambda t, s: self.State(self.c, s.u + self.d))]

    def domain(self) -> dict[str, Flag]:
        return {"c < 30": self.c < 30}
