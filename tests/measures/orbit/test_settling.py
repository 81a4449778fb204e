"""With no times given, each point runs until it is decided."""

from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scans import close, near
from scipy.optimize import brentq
from toys import Toy

import jaxneuro as jn
from jaxneuro.models import HindmarshRose, HopfNormalForm, Logistic, Lorenz
from jaxneuro.numerics.hessenberg import spectrum

R = jn.Regime
ALL = (jn.Regime(), jn.Period(), jn.Lyapunov())


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 20])
def test_eigenvalues_by_loops(size):
    rng = np.random.default_rng(size)
    matrices = [*rng.normal(size=(20, size, size)), np.eye(size), np.zeros((size, size)), np.roll(np.eye(size), 1, 0)]
    matrices += [np.triu(matrices[0]), matrices[1] + matrices[1].T]
    got = jax.vmap(spectrum)(jnp.array(matrices))
    for real, imag, matrix in zip(got.real, got.imag, matrices, strict=True):
        gaps = abs(np.array(real + 1j * imag)[:, None] - np.linalg.eigvals(matrix)[None])
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-10


def test_a_slow_burster_in_milliseconds():
    """LSODA gives these after 300 s."""
    S = namedtuple("S", "V n c")

    class Beta(jn.Flow):
        kc: float = 0.15
        initial: S = S(-65.0, 0.0, 0.1)

        def field(p, t, s):
            ica = 1200 * (s.V - 25) / (1 + jnp.exp((-20 - s.V) / 12))
            gk = 3000 * s.n + 300 * s.c**5 / (s.c**5 + 0.3**5) + 230
            rate = (1 / (1 + jnp.exp((-16 - s.V) / 5)) - s.n) / 16
            return S(-(ica + gk * (s.V + 75)) / 5300, rate, -0.00025 * (4.5e-6 * ica + p.kc * s.c))

    over = {"kc": [0.08, 0.16]}
    got = jn.scan(Beta(), jn.Observe(jn.Spikes(), spike=("V", -30)), over)
    close([got.rate, got.spikes_per_burst, got.settled], [[0, 0.0029761], [np.nan, 119], [1, 1]], 1e-7)
    brief = jn.scan(Beta(), jn.Observe(jn.Spikes(), spike=("V", -30), transient=500, duration=1000), over)
    close(brief.settled, 0, 0)


def test_rest_has_the_exponent_of_its_eigenvalues():
    r0 = brentq(lambda r: (0.015 / np.pi / r) ** 2 + 4 - (10 * np.pi * r) ** 2 - 210 * r, 1e-3, 1, xtol=1e-16)
    v0, delays = -0.015 / np.pi / r0, [0.9, 1.15, 1.3, 50, 60, 75, 90]

    def mass(t, s, td):
        r, v, g = s
        return (0.03 / np.pi + 2 * r * v) / 10, (v**2 + 4 - (10 * np.pi * r) ** 2 - 210 * g) / 10, (r - g) / td

    got = jn.scan(Toy(mass, (r0, v0, r0)), jn.Observe(jn.Regime(), jn.Spectrum(), solver="tsit5"), {"p": delays})
    matrices = [[[v0 / 5, r0 / 5, 0], [-20 * np.pi**2 * r0, v0 / 5, -21], [1 / x, 0, -1 / x]] for x in delays]
    close(got.regime, R.REST, 0)
    close(got.spectrum, -np.sort(-np.linalg.eigvals(matrices).real), 1e-12)


def test_both_sides_of_a_hopf_point_are_decided_without_waiting():
    mu = np.array([-1e-5, -1e-3, 1e-5, 1e-3, 0.5])
    got = jn.scan(HopfNormalForm(), jn.Observe(jn.Regime(), jn.Period(), jn.Spectrum(), jn.Extrema("x")), {"mu": mu})
    close(got.regime, np.where(mu > 0, R.PERIODIC, R.REST), 0)
    near(got.period, np.where(mu > 0, 2 * np.pi, np.nan), 1e-7)
    close(got.x_max, np.sqrt(np.maximum(mu, 0)), 1e-6)
    close(got.spectrum[:, 0], np.minimum(mu, 0), 1e-12)
    near(got.spectrum[:, 1], np.where(mu > 0, -2 * mu, mu), 1e-3)
    assert (got.run_time < 1e4).all()


def test_newtons_method_keeps_to_the_basin():
    """r' = εr(μ + 2r² − r⁴) has rest, an unstable cycle at r² = 1 − √(1 + μ), and a stable one at 1 + √(1 + μ)."""

    def rate(t, s, mu):
        square = s[0] ** 2 + s[1] ** 2
        growth = 1e-4 * (mu + 2 * square - square**2)
        return growth * s[0] - s[1], growth * s[1] + s[0]

    mu, starts = np.array([-1.02, -0.98, -0.5, -0.02, 0.02]), np.linspace(0.03, 2, 40)
    analysis = jn.Observe(jn.Regime(), jn.Extrema("0"), solver="tsit5")
    got = jn.scan(Toy(rate, (1.0, 0.0)), analysis, {"p": mu, "initial.0": starts})
    root = np.sqrt(np.maximum(1 + mu, 0))[:, None]
    cycles = (mu[:, None] > -1) & (starts[None] ** 2 > 1 - root)
    close(got.settled, 1, 0)
    close(got.regime, np.where(cycles, R.PERIODIC, R.REST), 0)
    close(got["0_max"], cycles * np.sqrt(1 + root), 1e-4)


def test_a_slow_spiral_that_will_reach_its_threshold_is_not_rest():
    """A stable focus at 0 lies beyond the reset of a cell that has drifted to within 1e-4 of it."""
    model = Toy(
        lambda t, s, p: (1 - s[0],), (0.0,), 0.0, lambda p: [jn.Reset(lambda t, s: s[0] - p, lambda t, s: (0.0,))]
    )
    got = jn.scan(model, jn.Observe(jn.Regime(), jn.Period()), {"p": [0.9999, 1.0001]})
    close(got.regime, [R.PERIODIC, R.REST], 0)
    near(got.period[0], np.log(1e4), 1e-4)


def test_doublings_of_a_map_at_close_range():
    r = np.array([3 - 1e-4, 3 + 1e-4, 1 + 6**0.5 - 1e-4, 1 + 6**0.5 + 1e-4])
    got = jn.scan(Logistic(), jn.Observe(*ALL), {"r": r})
    close(got.period, [1, 2, 2, 4], 0)
    near(got.lyapunov[:3], [np.log(r[0] - 2), *(np.log(abs(4 + 2 * r[1:3] - r[1:3] ** 2)) / 2)], 1e-6)


def test_a_long_attracting_cycle_of_a_map():
    class Ramp(jn.Map):
        initial: float = 0.0

        def step(self, x):
            return jnp.where(x > 0.9, 0.01 * x, 0.995 * x + 0.005)

    orbit = [0.0]
    for _ in range(5000):
        orbit.append(0.01 * orbit[-1] if orbit[-1] > 0.9 else 0.995 * orbit[-1] + 0.005)
    assert jn.Observe(jn.Period())(Ramp())["period"] == np.diff(np.flatnonzero(np.array(orbit) > 0.9))[-1] > 400


def test_chaos_runs_until_its_errors_are_small():
    got = jn.scan(Lorenz(), jn.Observe(*ALL), {"rho": [28, 20]})
    close([got.regime, got.settled], [[R.CHAOTIC, R.REST], [1, 1]], 0)
    assert got.lyapunov_error[0] < 0.03 * got.lyapunov[0]
    close(got.lyapunov[0], 0.9056, 4 * float(got.lyapunov_error[0]))
    close(got.lyapunov[1], -0.15479, 1e-5)
    close(jn.scan(HindmarshRose(), jn.Observe(jn.Lyapunov()), {}).lyapunov, 0.0133, 0.001)


def test_a_conserved_quantity_and_a_clock_do_not_keep_a_point_open():
    def rate(t, s, p):
        closed, opened, x, y, _ = s
        flux, growth = 2 * closed - opened, p - x * x - y * y
        return -flux, flux, growth * x - y, growth * y + x, 1.0

    analysis = jn.Observe(jn.Regime(), jn.Period(), jn.Extrema("1"), spike=("2", 0.1), solver="tsit5")
    got = jn.scan(Toy(rate, (0.9, 0.0, 0.1, 0.0, 0.0)), analysis, {"p": [-1, 1]})
    close([got.regime, got.period, got["1_mean"]], [[R.REST, R.PERIODIC], [np.nan, 2 * np.pi], [0.6, 0.6]], 1e-6)


def test_a_cycle_is_found_though_the_first_variable_is_at_rest():
    def rate(t, s, p):
        return 1 - s[0], *HopfNormalForm().field(t, s[1:])

    got = jn.scan(Toy(rate, (0.0, 0.1, 0.0)), jn.Observe(jn.Regime(), jn.Period(), solver="tsit5"), {})
    close([got.regime, got.period], [R.PERIODIC, 2 * np.pi], 1e-6)


def test_a_phase_that_is_not_declared_gives_up_early():
    model = Toy(lambda t, s, p: (2 - jnp.sin(s[0]),), (0.0,))
    got = jn.scan(model, jn.Observe(jn.Regime(), solver="tsit5"), {}, audit=False)
    assert (got.settled, got.status) == (0, 0)


def test_the_budget_ends_a_run_and_the_message_says_what_to_do(caplog):
    got = jn.scan(Logistic(), jn.Observe(*ALL, budget=5000), {"r": [2.5, 3]})
    close([got.settled, got.status, got.regime], [[1, 0], [0, 0], [R.REST, R.UNDECIDED]], 0)
    assert 3500 < got.run_time[1] < 7000
    assert "at 1 of 2 points, the orbit had not settled within its budget of 5,000 steps" in caplog.text
    assert "--budget" in caplog.text


@pytest.mark.parametrize("measures", [(jn.Extrema(),), (jn.Lyapunov(),), (jn.Regime(),)], ids=str)
def test_given_times_are_kept_and_judged(measures):
    got = jn.scan(HopfNormalForm(), jn.Observe(*measures, transient=60, duration=60), {"mu": [-1, -0.01, 1e-3, 1]})
    close(got.settled, [1, 0, 0, 1], 0)
    close(got.run_time[:3], 120, 1e-9)


def test_a_point_does_not_depend_on_its_round_its_chunk_or_how_it_is_called():
    analysis, r = jn.Observe(*ALL), np.linspace(2.9, 4, 3001)
    whole = jn.scan(Logistic(), analysis, {"r": r})
    assert whole.run_time.max() > 100 * whole.run_time.min()
    xr.testing.assert_equal(jn.scan(Logistic(), analysis, {"r": r}, chunk=7), whole)
    for i in (0, int(whole.run_time.argmax("r")), 2999):
        for name, value in analysis(Logistic(r=r[i])).items():
            np.testing.assert_array_equal(value, whole[name][i])


def test_derivatives_follow_the_same_rule():
    mu = np.array([1e-4, 0.25])
    got = jn.scan(HopfNormalForm(), jn.Observe(jn.Extrema("x")), {"mu": mu}, derivatives="mu")
    near(got.d_x_max_d_mu, 0.5 / np.sqrt(mu), 1e-3)


def test_a_reset_makes_a_cycle_of_one_variable_beside_another_at_rest():
    reset = [jn.Reset(lambda t, s: s[1] - 1, lambda t, s: (s[0], 0.0))]
    cell = Toy(lambda t, s, p: (1 - s[0], 2 - s[1]), (0.0, 0.0), happenings=lambda p: reset)
    close(jn.scan(cell, jn.Observe(jn.Period()), {}, audit=False).period, np.log(2), 1e-7)
