"""The squid giant axon. Units: mV, ms, µA/cm², mS/cm² and µF/cm²."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.aliases import Flag, Real
from ..dynamics.systems.flows import Flow, exprel
from ..dynamics.systems.system import Defaults, Threshold

#: True equilibria of the reduced model have U = V. This gap, in mV, is ample for the error of one that was computed.
_EQUILIBRIUM_GAP = 1e-2


class Membrane(Flow):
    """The currents and gating rates that the full neuron, its reduction and the cable share."""

    I: float = 10.0
    C: float = 1.0
    g_Na: float = 120.0
    g_K: float = 36.0
    g_L: float = 0.3
    V_Na: float = 50.0
    V_K: float = -77.0
    V_L: float = -54.402
    k_m: float = 0.0556

    time_unit: ClassVar[str] = "ms"
    defaults: ClassVar[Defaults] = Defaults(transient=400, duration=400, solver="tsit5")
    labels: ClassVar[dict[str, str]] = {"I": r"$I$ ($\mu$A/cm$^2$)", "V": "$V$ (mV)", "U": "$U$ (mV)"}
    labels |= {f"g_{ion}": rf"$g_\mathrm{{{ion}}}$ (mS/cm$^2$)" for ion in ("Na", "K", "L")}
    labels |= {f"V_{ion}": rf"$V_\mathrm{{{ion}}}$ (mV)" for ion in ("Na", "K", "L")}
    shown: ClassVar[tuple[str, ...]] = ("I",)

    def rates(self, V: Real) -> dict[str, tuple[Array, Array]]:
        """α and β of each gate, per ms."""
        return {
            "m": (1 / exprel(-0.1 * (V + 40)), 4 * jnp.exp(-self.k_m * (V + 65))),
            "h": (0.07 * jnp.exp(-0.05 * (V + 65)), 1 / (1 + jnp.exp(-0.1 * (V + 35)))),
            "n": (0.1 / exprel(-0.1 * (V + 55)), 0.125 * jnp.exp(-0.0125 * (V + 65))),
        }

    def ionic(self, V: Real, m: Real, h: Real, n: Real) -> Real:
        return self.g_L * (V - self.V_L) + self.g_K * n**4 * (V - self.V_K) + self.g_Na * m**3 * h * (V - self.V_Na)

    def domain(self) -> dict[str, Flag]:
        return {"C > 0": self.C > 0, "g_Na, g_K and g_L >= 0": (self.g_Na >= 0) & (self.g_K >= 0) & (self.g_L >= 0)}

    def spike(self) -> Threshold:
        return Threshold("V", -30.0)


class HodgkinHuxley(Membrane):
    """The Hodgkin–Huxley neuron at 6.3 °C (mV, ms, µA/cm², mS/cm², µF/cm²), started at its rest for I = 0.

        C V' = I − g_L(V − V_L) − g_K n⁴(V − V_K) − g_Na m³h(V − V_Na),   x' = α_x(1 − x) − β_x x

    `k_m` is the rate in β_m = 4 exp(−k_m(V + 65)). The default 0.0556 is Coombes's rounding of the original
    1/18; set `k_m = 1/18` for that, which shows in the third digit. Rest and firing coexist for I from
    6.247 to 9.750. A spike is V rising through −30 mV. Below about −100 mV the gates are stiff: use rodas4.

    Source: Coombes's lecture notes. For the sign convention of 1952, see `HodgkinHuxley1952`.
    """

    class State(NamedTuple):
        V: Real = -65.00023695
        m: Real = 0.05293101
        h: Real = 0.59612904
        n: Real = 0.31767328

    initial: State = State()

    name: ClassVar[str] = "hodgkin-huxley"
    box: ClassVar[dict[str, tuple[float, float]]] = {"V": (-90, 50), "m": (0, 1), "h": (0, 1), "n": (0, 1)}

    def field(self, t: Real, s: State) -> State:
        gates = {x: alpha * (1 - getattr(s, x)) - beta * getattr(s, x) for x, (alpha, beta) in self.rates(s.V).items()}
        return self.State((self.I - self.ionic(*s)) / self.C, **gates)


class ReducedHodgkinHuxley(Membrane):
    """Hodgkin–Huxley in two variables (mV, ms): m = m∞(V), h = h∞(U), n = n∞(U).

    U moves so that the ionic current changes as it would with the true h and n:

        U' = [F_h (h∞(V) − h∞(U))/τ_h(V) + F_n (n∞(V) − n∞(U))/τ_n(V)] / [F_h h∞'(U) + F_n n∞'(U)]

    The denominator can vanish outside V_K ≤ V ≤ V_Na. Source: Coombes's lecture notes.
    """

    class State(NamedTuple):
        V: Real = -65.00023695
        U: Real = -65.00023695

    initial: State = State()

    name: ClassVar[str] = "reduced-hodgkin-huxley"
    box: ClassVar[dict[str, tuple[float, float]]] = {"V": (-77, 50), "U": (-77, 50)}

    def admits(self, s: State) -> Flag:
        # Above V_Na the two terms of U' can cancel, which makes equilibria that the full model lacks.
        return jnp.abs(s.V - s.U) < _EQUILIBRIUM_GAP

    def steady(self, V: Real) -> list[Array]:
        """m∞, h∞ and n∞."""
        return [alpha / (alpha + beta) for alpha, beta in self.rates(V).values()]

    def field(self, t: Real, s: State) -> State:
        (m, h_V, n_V), (_, rate_h, rate_n) = self.steady(s.V), map(sum, self.rates(s.V).values())
        (_, h, n), (_, h_slope, n_slope) = jax.jvp(self.steady, (s.U,), (jnp.ones_like(s.U),))
        F_h, F_n = self.g_Na * m**3 * (s.V - self.V_Na), 4 * self.g_K * n**3 * (s.V - self.V_K)
        U = (F_h * (h_V - h) * rate_h + F_n * (n_V - n) * rate_n) / (F_h * h_slope + F_n * n_slope)
        return self.State((self.I - self.ionic(s.V, m, h, n)) / self.C, U)


class HodgkinHuxley1952(Flow):
    """Hodgkin–Huxley in the original convention (mV, ms): v = −(V + 65) is negative when depolarised.

    It is `HodgkinHuxley` with k_m = 1/18, and I > 0 still depolarises. The auxiliary variable V is the
    modern potential, and a spike is V rising through −30 mV.

    Source: a lecture by Marcolli, which leaves I out and pairs these rates with the modern V.
    """

    class State(NamedTuple):
        v: Real = 0.0
        m: Real = 0.053
        h: Real = 0.596
        n: Real = 0.318

    I: float = 10.0
    C: float = 1.0
    g_Na: float = 120.0
    g_K: float = 36.0
    g_L: float = 0.3
    v_Na: float = -115.0
    v_K: float = 12.0
    v_L: float = -10.598
    initial: State = State()

    name: ClassVar[str] = "hodgkin-huxley-1952"
    box: ClassVar[dict[str, tuple[float, float]]] = {"v": (-115, 25), "m": (0, 1), "h": (0, 1), "n": (0, 1)}
    time_unit: ClassVar[str] = "ms"
    defaults: ClassVar[Defaults] = Membrane.defaults
    labels: ClassVar[dict[str, str]] = {**Membrane.labels, "v": "$v$ (mV)"}
    shown: ClassVar[tuple[str, ...]] = ("I",)
    domain, spike = Membrane.domain, Membrane.spike

    def field(self, t: Real, s: State) -> State:
        v, m, h, n = s
        ionic = self.g_K * n**4 * (v - self.v_K) + self.g_Na * m**3 * h * (v - self.v_Na) + self.g_L * (v - self.v_L)
        return self.State(
            (-self.I - ionic) / self.C,
            (1 - m) / exprel(0.1 * (v + 25)) - 4 * jnp.exp(v / 18) * m,
            0.07 * jnp.exp(v / 20) * (1 - h) - h / (jnp.exp(0.1 * (v + 30)) + 1),
            0.1 * (1 - n) / exprel(0.1 * (v + 10)) - 0.125 * jnp.exp(v / 80) * n,
        )

    def auxiliary(self, t: Real, s: State) -> dict[str, Real]:
        return {"V": -s.v - 65}
