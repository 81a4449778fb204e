"""Models with delays."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ..core.aliases import Flag, Real
from ..dynamics.systems.delays import DelayFlow, Past
from ..dynamics.systems.system import Defaults, Threshold


class MackeyGlass(DelayFlow):
    """Delayed feedback in the production of blood cells: x' = β y/(1 + yⁿ) − γ x, with y = x(t − τ).

    Here n = 10. As τ grows it oscillates, doubles its period, and is chaotic from about 16.8. Source: Mackey and Glass
    (1977).
    """

    class State(NamedTuple):
        x: Real = 1.2

    tau: float = 17.0
    beta: float = 0.2
    gamma: float = 0.1
    initial: State = State()

    name: ClassVar[str] = "mackey-glass"
    box: ClassVar[dict[str, tuple[float, float]]] = {"x": (0.0, 2.0)}
    defaults: ClassVar[Defaults] = Defaults(transient=1000, duration=10_000)

    def field(self, t: Real, s: State, past: Past) -> State:
        y = past(self.tau).x
        return self.State(self.beta * y / (1 + y**10) - self.gamma * s.x)


class DelayCoupledFitzHughNagumo(DelayFlow):
    """Two excitable FitzHugh–Nagumo neurons, each of which feels the other's voltage after a delay.

        ε v' = v − v³/3 − w + k (v₂(t − τ) − v),   w' = v + a,   and likewise for the second

    Rest is stable for a > 1. The first cell starts in a spike. If the coupling is strong enough and the delay outlasts
    the refractory time, the two then pass that to and fro for ever, with a period a little above 2τ. Source: Dahlem,
    Hiller, Panchuk and Schöll (2009).
    """

    class State(NamedTuple):
        v: Real = 2.0
        w: Real = -0.57
        v_2: Real = -1.3
        w_2: Real = -0.57

    tau: float = 3.0
    k: float = 0.5
    a: float = 1.3
    eps: float = 0.01
    initial: State = State()

    name: ClassVar[str] = "delay-coupled-fitzhugh-nagumo"
    defaults: ClassVar[Defaults] = Defaults(transient=50, duration=100)

    def field(self, t: Real, s: State, past: Past) -> State:
        then = past(self.tau)

        def cell(v: Real, w: Real, other: Real) -> tuple[Real, Real]:
            return (v - v**3 / 3 - w + self.k * (other - v)) / self.eps, v + self.a

        return self.State(*cell(s.v, s.w, then.v_2), *cell(s.v_2, s.w_2, then.v))

    def history(self, t: Real) -> State:
        """Both have been at rest."""
        v = -jnp.asarray(self.a)
        return self.State(v, v - v**3 / 3, v, v - v**3 / 3)

    def spike(self) -> Threshold:
        return Threshold("v", 0.0)

    def domain(self) -> dict[str, Flag]:
        return {"eps > 0": self.eps > 0}
