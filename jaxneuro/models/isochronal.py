"""The periodically kicked McKean neuron, as a map of one variable."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.aliases import Flag, Real
from ..dynamics.systems.maps import Map
from ..dynamics.systems.system import Defaults


class IsochronalMap(Map):
    """The isochronal map of a McKean neuron that is kicked by `kappa` every `delta` (dimensionless).

        ε v' = f(v) − w − w0 + I,   w' = v − γw − v0,   f = −v, v − α or 1 − v on its three branches

    `tau` is the time since the end of a spike, just after a kick; `x = tau + delta` is its value just
    before the next. A step spikes if the kick reaches the threshold κc, so `rate` is the excitation
    number. `eps = 0` gives the binary model. At `eps = 0.2` the map is only a qualitative model of the
    differential equation, `KickedMcKean`.

    The orbit is undefined where a logarithm is: at κ = κc or κ = 1 for ε > 0, and on firing with u ≥ 1.
    For κ ≤ κ_rest it never fires, and tau grows without a period.

    Source: Coombes and Osbaldestin (2000), with these corrections: φ_ε is 4^ε φ, not 4εφ; the lower knee
    is I − w0 − α/2; the last branch has ln|κ − 1|; and the travel times enter with the signs used here.
    """

    class State(NamedTuple):
        tau: Real = 0.1

    delta: float = 1.0
    kappa: float = 0.5
    eps: float = 0.2
    alpha: float = 0.25
    gamma: float = 0.5
    I: float = 0.0
    v0: float = 0.0
    w0: float = 0.0
    initial: State = State()

    name: ClassVar[str] = "isochronal-map"
    box: ClassVar[dict[str, tuple[float, float]]] = {"tau": (-2.5, 1.5)}
    defaults: ClassVar[Defaults] = Defaults(transient=2000, duration=2000)
    labels: ClassVar[dict[str, str]] = {"delta": r"$\Delta$", "x": r"$\tau + \Delta$"}
    shown: ClassVar[tuple[str, ...]] = ("delta", "kappa", "eps")

    def constants(self) -> tuple[Real, Real, Real]:
        """β, φ_ε, and κ_rest: the smallest kick that fires a resting neuron."""
        beta, A = 1 + self.gamma, self.I - self.w0 - self.v0
        upper_knee = self.I - self.w0 - self.alpha / 2 + 1 / 2
        return beta, 4**self.eps * (beta * upper_knee - A), 2 * A / beta + self.alpha - 2 * (A + self.v0)

    def domain(self) -> dict[str, Flag]:
        beta, phi, kappa_rest = self.constants()
        return {
            "delta > 0": self.delta > 0,
            "kappa > 0": self.kappa > 0,
            "eps >= 0": self.eps >= 0,
            "gamma > -1": beta > 0,
            "0 < 4^eps φ < 1 (eps < 0.41504 if all else is default)": (phi > 0) & (phi < 1),
            "a rest state on the left branch, which depends on alpha, gamma, I, v0 and w0": kappa_rest > 0,
        }

    def recovery(self, s: State) -> tuple[Array, Array]:
        """The recovery variable u just before the next kick, and the smallest kick κc that would fire."""
        beta, phi, kappa_rest = self.constants()
        u = phi * jnp.exp(-beta * (s.tau + self.delta))
        return u, kappa_rest + 2 / beta * u

    def fires(self, s: State) -> Array:
        return self.kappa >= self.recovery(s)[1]

    def step(self, s: State) -> State:
        (beta, phi, _), (u, kappa_c), kappa, fires = self.constants(), self.recovery(s), self.kappa, self.fires(s)
        # The branch is chosen first, so that no logarithm ever sees the argument of another branch.
        g = jnp.log((1 - phi) / (1 - jnp.where(fires, u, 0))) * (1 / beta)
        # The time that v takes to reach the left or right branch is ε ln(distance), less a constant.
        to_branch, between = jnp.where(fires, abs(1 - kappa), kappa), jnp.where(fires, 1 - kappa_c, kappa_c)
        to_middle = abs(kappa - kappa_c)
        near_middle = (2 * to_middle < between) & (self.eps > 0)
        distance = jnp.where(near_middle, between**2 / (4 * jnp.where(near_middle, to_middle, 1)), to_branch)
        travel = self.eps * jnp.log(jnp.where((self.eps > 0) | (distance > 0), distance, 1))
        tau = jnp.where(fires, g, s.tau + self.delta) - travel
        return self.State(jnp.where(jnp.isfinite(tau), tau, jnp.nan))

    def auxiliary(self, t: Real, s: State) -> dict[str, Real]:
        return {"x": s.tau + self.delta}
