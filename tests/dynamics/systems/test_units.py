"""Nothing depends on the units of the variables or of the time."""

import numpy as np
import pytest
from cells import AdEx, BurstingAdEx, Calcium, Rescaled, factors
from scans import close, near, rows
from scipy.integrate import solve_ivp

import jaxneuro as jn

R = jn.Regime


def scaled_rows(cell, analysis, name, values, count=8):
    table = np.array([(*own, value) for own in factors(count, seed=1) for value in values])
    got = rows(Rescaled(cell), analysis, **dict(zip(("a", "b", "tau", name), table.T, strict=True)))
    return got, table.T


def test_bursts_in_any_units():
    """The periods are those of the same cell in mV, pA and ms."""
    analysis = jn.Observe(jn.Regime(), jn.Period(), jn.Spikes())
    got, (_, _, tau, reset) = scaled_rows(BurstingAdEx(), analysis, "Vr", [-0.046, -0.044])
    close([got.regime, got.settled], [[R.PERIODIC] * len(tau), [1] * len(tau)], 0)
    close(got.period / tau, np.where(reset < -0.045, 0.138526, 0.193136), 1e-6)
    near(got.spikes_per_burst, got.rate * got.period, 1e-9)
    assert len(set(zip(reset, got.spikes_per_burst.values, strict=True))) == 2


def test_given_times_and_the_phase_response_in_si_units():
    over = {"Vr": [-0.046, -0.044]}
    got = jn.scan(BurstingAdEx(), jn.Observe(jn.Period(), transient=5, duration=10, solver="tsit5"), over)
    close(got.period, [0.138526, 0.193136], 1e-6)
    close(jn.scan(BurstingAdEx(), jn.PhaseResponse(), over).period, [0.138526, 0.193136], 1e-6)


def test_a_model_with_a_box_in_any_unit_of_time():
    class Boxed(Rescaled):
        box = {"v": (-0.07, -0.03), "w": (0, 1e-9)}

    tau = np.array([1e-12, 1e6])
    close(
        jn.scan(Boxed(BurstingAdEx()), jn.Observe(jn.Period(), solver="tsit5"), {"tau": tau}).period / tau,
        0.138526,
        1e-6,
    )


def calcium_cycle(beta):
    def field(t, s):
        return [float(x) for x in Calcium(beta=beta).field(t, s)]

    times = solve_ivp(
        field, (0, 30), (0.1, 1), "LSODA", rtol=1e-11, atol=1e-13, events=lambda t, s: s[0] - 0.6
    ).t_events
    return times[0][-1] - times[0][-3]


def test_rest_cycles_and_exponents_in_any_units():
    analysis = jn.Observe(jn.Regime(), jn.Period(), jn.Lyapunov())
    got, (_, _, tau, beta) = scaled_rows(Calcium(), analysis, "beta", [0.28, 0.4, 0.78])
    close(got.regime, np.where(beta == 0.4, R.PERIODIC, R.REST), 0)
    near(got.period / tau, np.where(beta == 0.4, calcium_cycle(0.4), np.nan), 1e-6)
    near((got.lyapunov * tau).values.reshape(-1, 3), np.tile((got.lyapunov * tau)[:3], (len(tau) // 3, 1)), 1e-8)


def test_equilibria_in_any_units():
    got, (a, _, _, beta) = scaled_rows(
        Calcium(), jn.Equilibrium("nearest"), "beta", [0.288, 0.29, 0.774, 0.775], count=24
    )
    assert len(set(zip(beta, got.equilibria.values, strict=True))) == 4  # there are others, with a negative Y
    close(got.stable, (beta < 0.288953) | (beta > 0.774268), 0)
    near(got.Z / a, (1 + 7.3 * beta) / 10, 1e-9)


@pytest.mark.parametrize("own", [(1e-6, 1e-6, 1), (1e-12, 1e6, 1e-12), (1e6, 1e-9, 1e6)], ids=str)
def test_branches_in_any_units(own):
    found = jn.branch(Rescaled(Calcium(), *own), {"beta": (0, 1)}, cycles=own[2] != 1)
    close([point.value for point in found.points("hopf")], [0.288953, 0.774268], 1e-6)
    assert sum(branch.on == "cycle" for branch in found.branches) == (own[2] != 1)


class Cubic(jn.Flow):
    p: float = 0.0
    unit: float = 1.0
    initial: float = 0.02

    def starting_state(self):
        return self.initial * self.unit

    def field(self, t, x):
        return self.unit * (self.p + x / self.unit - (x / self.unit) ** 3)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e6])
def test_a_search_widens_a_box_that_is_too_small(unit):
    close(jn.equilibria(Cubic(unit=unit)).state / unit, [-1, 0, 1], 1e-9)
    close(jn.Equilibrium()(Cubic(unit=unit))["equilibria"], 3, 0)
    [branch] = jn.branch(Cubic(unit=unit), {"p": (-1, 1)}, cycles=False).branches
    close(sorted(point.value for point in branch.points), np.array([-1, 1]) * 2 / 27**0.5, 1e-9)


def test_a_branch_is_followed_far_beyond_its_estimated_box():
    class Steep(jn.Flow):
        p: float = 0.0
        initial: float = 1.0

        def field(self, t, x):
            return 10**self.p - x

    [branch] = jn.branch(Steep(), {"p": (-2, 5)}, cycles=False).branches
    close(sorted(branch.parameter[[0, -1]]), [-2, 5], 1e-9)


def test_a_huge_variable_has_not_diverged_and_a_tiny_map_closes():
    class Scaled(jn.Map):
        unit: float = 1.0
        r: float = 3.2

        def starting_state(self):
            return 0.3 * self.unit

        def step(self, x):
            return self.r * x * (1 - x / self.unit)

    for times in ({}, {"transient": 2000}):
        got = jn.scan(Scaled(), jn.Observe(jn.Period(), **times), {"unit": [1e-12, 1, 1e14], "r": [3.2, 3.5, 3.9, 4.5]})
        close(got.period, [[2, 4, np.nan, np.nan]] * 3, 0)
        close(got.status, [[0, 0, 0, jn.Status.DIVERGED]] * 3, 0)


def adex_period(slope):
    """Past the threshold the voltage is the independent variable, so that nothing blows up."""

    def field(t, s):
        v, w = s
        return (-30 * (v + 70.6) + 30 * slope * np.exp(min((v + 50.4) / slope, 600)) - w + 1000) / 281, (
            4 * (v + 70.6) - w
        ) / 144

    def along_voltage(v, s):
        speed, drift = field(0, (v, s[1]))
        return 1 / speed, drift / speed

    def rising(t, s):
        return s[0] + 50.4 - 3 * slope

    rising.terminal, w, tight = True, 0.0, {"rtol": 1e-11, "atol": 1e-12}
    for _ in range(40):
        slow = solve_ivp(field, (0, 1e3), (-70.6, w + 80.5), "DOP853", events=rising, **tight)
        period, w = solve_ivp(along_voltage, (slow.y[0, -1], 20), (slow.t[-1], slow.y[1, -1]), "DOP853", **tight).y[
            :, -1
        ]
    return period


def test_an_exponential_cell_reaches_its_cut_however_sharp():
    slopes = [0.02, 0.1, 0.5, 0.8, 2]
    got = jn.scan(AdEx(cut=20), jn.Observe(jn.Period(), jn.Lyapunov(), jn.Extrema("v")), {"DT": slopes})
    near(got.period, [adex_period(slope) for slope in slopes], 1e-6)
    close([got.lyapunov, got.v_max], [[0] * 5, [20] * 5], 1e-6)
    given = jn.scan(
        AdEx(cut=20), jn.Observe(jn.Period(), jn.Lyapunov(), transient=2000, solver="dop853"), {"DT": slopes}
    )
    close([given.period, given.lyapunov], [got.period, [0] * 5], 1e-4)
