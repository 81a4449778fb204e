"""Excitable media: a line of cells that are coupled by diffusion."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..core.aliases import Flag, Real
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.maps import Map
from ..dynamics.systems.media import Medium
from ..dynamics.systems.system import Defaults, Threshold
from .fitzhugh_nagumo import UV
from .hodgkin_huxley import HodgkinHuxley, Membrane


class HodgkinHuxleyCable(Membrane, Medium):
    """An axon with sealed ends, which conducts at 1.2315 cm/ms (12.315 m/s) at 6.3 °C (mV, ms, cm, Ω·cm).

        C ∂V/∂t = 1000·radius/(2·resistivity) ∂²V/∂x² + I − ionic current

    The membrane is that of `HodgkinHuxley`, with every rate multiplied by 3^((temperature − 6.3)/10). It starts
    at `initial`, except that V is `stimulus` over the first `stimulated` cm. Use it with `Conduction`. At the
    default 200 sites the speed is 0.2 % low. Source: a lecture by Marcolli, which calls the resistivity a resistance.
    """

    State: ClassVar = HodgkinHuxley.State

    I: float = 0.0
    temperature: float = 6.3
    radius: float = 0.0238
    resistivity: float = 35.4
    length: float = 5.0
    stimulus: float = 0.0
    stimulated: float = 0.5
    sites: int = eqx.field(static=True, default=200)
    initial: HodgkinHuxley.State = HodgkinHuxley.State()

    name: ClassVar[str] = "hodgkin-huxley-cable"
    length_unit: ClassVar[str] = "cm"
    defaults: ClassVar[Defaults] = Defaults(transient=0, duration=10, solver="tsit5", rtol=1e-5)
    labels: ClassVar[dict[str, str]] = Membrane.labels | {"x": "$x$ (cm)", "temperature": "temperature (°C)"}
    shown: ClassVar[tuple[str, ...]] = ("temperature",)

    def spacing(self) -> Real:
        return self.length / self.sites

    def diffusivity(self) -> Real:
        """In cm²/ms."""
        return 1000 * self.radius / (2 * self.resistivity * self.C)

    def starting_state(self) -> HodgkinHuxley.State:
        s = self.everywhere(self.initial)
        return s._replace(V=s.V + self.share_below(self.stimulated) * (self.stimulus - s.V))

    def field(self, t: Real, s: HodgkinHuxley.State) -> HodgkinHuxley.State:
        # The temperature factor, with Q₁₀ = 3.
        phi = jnp.exp(math.log(3) / 10 * (self.temperature - 6.3))
        gates = {x: phi * (alpha - (alpha + beta) * getattr(s, x)) for x, (alpha, beta) in self.rates(s.V).items()}
        diffusion = self.diffusivity() * self.laplacian(jnp.asarray(s.V))
        return self.State(diffusion + (self.I - self.ionic(*s)) / self.C, **gates)

    def fastest_decay(self) -> Real:
        # The discrete Laplacian's eigenvalues reach −4/Δx². To that is added the membrane's conductance over C.
        # About a quarter of the channels are open at the height of a spike.
        return 4 * self.diffusivity() / self.spacing() ** 2 + (self.g_L + (self.g_Na + self.g_K) / 4) / self.C

    def domain(self) -> dict[str, Flag]:
        return super().domain() | {f"{n} > 0": getattr(self, n) > 0 for n in ("radius", "resistivity", "length")}

    def spike(self) -> Threshold:
        return Threshold(f"V[{self.sites // 2}]", -20.0)


class FitzHughNagumoMedium(Flow, Medium):
    """FitzHugh–Nagumo reaction–diffusion with sealed ends, whose pulse travels at 0.5195 (dimensionless).

        ∂u/∂t = κ ∂²u/∂x² − au(u − θ)(u − 1) − bv + I,   ∂v/∂t = cu − dv

    With b = 0 it carries a front, at the speed √(aκ/2)(1 − 2θ). It starts at `initial`, except that u is
    `stimulus` for x < `stimulated`. Use it with `Conduction`. At the default 800 sites the speed is 0.1 % low.
    Source: a lecture by Marcolli.
    """

    State: ClassVar = UV

    theta: float = 0.1
    a: float = 1.0
    b: float = 1.0
    c: float = 0.005
    d: float = 0.01
    kappa: float = 1.0
    I: float = 0.0
    length: float = 200.0
    stimulus: float = 1.0
    stimulated: float = 10.0
    sites: int = eqx.field(static=True, default=800)
    initial: UV = UV()

    name: ClassVar[str] = "fitzhugh-nagumo-medium"
    defaults: ClassVar[Defaults] = Defaults(transient=0, duration=600, solver="tsit5", rtol=1e-5)

    def spacing(self) -> Real:
        return self.length / self.sites

    def starting_state(self) -> UV:
        u, v = self.everywhere(self.initial)
        return UV(u + self.share_below(self.stimulated) * (self.stimulus - u), v)

    def field(self, t: Real, s: UV) -> UV:
        u, v = s
        reaction = -self.a * u * (u - self.theta) * (u - 1) - self.b * v + self.I
        return UV(self.kappa * self.laplacian(jnp.asarray(u)) + reaction, self.c * u - self.d * v)

    def fastest_decay(self) -> Real:
        return 4 * self.kappa / self.spacing() ** 2 + abs(self.a)

    def domain(self) -> dict[str, Flag]:
        return {"kappa >= 0": self.kappa >= 0, "length > 0": self.length > 0}

    def spike(self) -> Threshold:
        return Threshold(f"u[{self.sites // 2}]", 0.5)


class CoupledMapLattice(Map, Medium):
    """A ring of `FitzHughNagumoMap` cells: u⁺ gains D(u[k+1] − 2u[k] + u[k−1]).

    It is Euler's method on `FitzHughNagumoMedium`, with A = aΔt and D = κΔt/Δx². With an even number of sites,
    the zero state loses stability to the alternating mode at Aθ + 4D = 2 + αβ/(1 + γ). `initial` holds single
    numbers or one for each site. An irregular `ripple` is added to u, since a uniform ring stays uniform.

    Source: a lecture by Marcolli, which prints βv for βu, and whose D = κ/Δ is unstable for small steps.
    """

    State: ClassVar = UV

    A: float = 6.0
    D: float = 0.02
    theta: float = 0.51
    alpha: float = 0.01
    beta: float = 0.02
    gamma: float = 0.8
    ripple: float = 0.01
    sites: int = eqx.field(static=True, default=32)
    initial: UV = UV(0.01, 0.0)

    name: ClassVar[str] = "coupled-map-lattice"
    defaults: ClassVar[Defaults] = Defaults(transient=3000, duration=2000)
    labels: ClassVar[dict[str, str]] = {"x": "site"}
    shown: ClassVar[tuple[str, ...]] = ("A", "D")

    def spacing(self) -> float:
        return 1.0

    def starting_state(self) -> UV:
        u, v = self.everywhere(self.initial)
        return UV(u + self.ripple * jnp.sin(jnp.arange(1.0, self.sites + 1) ** 2), v)

    def step(self, s: UV) -> UV:
        u, v = s
        local = u - self.A * u * (u - self.theta) * (u - 1) - self.alpha * v
        return UV(local + self.D * self.laplacian(jnp.asarray(u), ring=True), self.beta * u + self.gamma * v)

    def spike(self) -> Threshold:
        return Threshold(f"u[{self.sites // 2}]", self.theta)
