"""Inputs on which comparable tools give wrong answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scans import close, near, rows
from toys import Toy

import jaxneuro as jn
from jaxneuro.models import HindmarshRose, HodgkinHuxley, Izhikevich, Lorenz, MorrisLecar


@pytest.mark.parametrize(
    "solving", [{}, {"solver": "dop853"}, {"solver": "rodas4"}, {"solver": "rk4", "dt": 0.02}], ids=str
)
def test_the_tangent_is_resolved_after_the_state_has_underflowed(solving):
    analysis = jn.Observe(jn.Lyapunov(), jn.Regime(), transient=0, duration=1e4, **solving)
    got = jn.scan(Toy(lambda t, s, p: (-s[0],), (1.0,)), analysis, {}, engine="fused")
    close(got.lyapunov, -1, 1e-7)
    assert got.regime == jn.Regime.REST


@pytest.mark.parametrize("precision", [64, 32])
def test_lorenz(precision):
    analysis = jn.Observe(jn.Spectrum(), jn.Regime(), duration=20_000)
    got = jn.scan(Lorenz(), analysis, {"rho": [28, 20]}, precision=precision, audit=False)
    close(got.spectrum[0], [0.9056, 0, -14.5723], 0.005)
    close(got.spectrum[1], [-0.15479, -0.15479, -13.35708], 2e-4)
    close(got.spectrum.sum("exponent"), -41 / 3, 1e-6 if precision == 64 else 1e-3)
    close(got.regime, [jn.Regime.CHAOTIC, jn.Regime.REST], 0)


def test_roessler():
    model = Toy(lambda t, s, p: (-s[1] - s[2], s[0] + 0.2 * s[1], 0.2 + s[2] * (s[0] - 5.7)), (-9.0, 0.0, 0.0))
    close(
        jn.scan(model, jn.Observe(jn.Spectrum(), duration=1e5), {}, audit=False).spectrum, [0.0714, 0, -5.3943], 0.002
    )


def test_hindmarsh_rose():
    got = jn.scan(HindmarshRose(), jn.Observe(jn.Spectrum(), duration=2e5), {}, audit=False)
    close(got.spectrum[:2], [0.0133, 0], 0.001)
    close(got.spectrum[2], -8.414, 0.02)


class Jerk(jn.Flow):
    k1: float = -1.0
    k2: float = -1.0
    initial: tuple = (0.01, 0.01, 0.01)

    def field(self, t, s):
        x, y, z = s
        return y, z, self.k1 - 7 * y + x**2 + self.k2 * z


def test_divergence_in_a_grid():
    analysis = jn.Observe(jn.Spectrum(), transient=100, duration=3000, rtol=1e-6)
    got = jn.scan(Jerk(), analysis, {"k1": [-1, 1, 8], "k2": [-1, 0]}, engine="fused")
    close(got.spectrum[0, 0], [-0.29445, -0.35277, -0.35277], 1e-3)
    close(got.status[1:, 0], jn.Status.DIVERGED, 0)
    assert got.spectrum[1:, 0].isnull().all()
    alone = jn.scan(Jerk(), analysis, {"k1": [-1] * 3, "k2": [-1] * 2}, engine="fused")
    close(alone.spectrum[0, 0], got.spectrum[0, 0], 0)


@pytest.mark.parametrize(
    ("rate", "status"),
    [
        (lambda x: x**3, jn.Status.DIVERGED),
        (jnp.exp, jn.Status.DIVERGED),
        (lambda x: jnp.log(x - 2), jn.Status.UNDEFINED),
        (lambda x: -1 - jnp.sqrt(x - 0.5), jn.Status.UNDEFINED),
        (lambda x: -x / jnp.sqrt(x * x + 1e-60), jn.Status.STALLED),
    ],
    ids=["cube", "exp", "NaN at once", "NaN later", "sliding"],
)
def test_each_failure_has_its_own_status_and_spares_its_neighbour(rate, status, engine):
    model = Toy(lambda t, s, p: (jnp.where(p > 0, rate(s[0]), -s[0]),), (1.0,))
    got = jn.scan(model, jn.Observe(jn.Extrema(), transient=0, duration=5), {"p": [0, 1]}, engine=engine, audit=False)
    close(got.status, [0, status], 0)
    close(got["0_min"], [np.exp(-5), np.nan], 1e-9)


def test_a_slow_passage_is_undecided():
    model = MorrisLecar(I=0.06925)
    orbit = jn.simulate(model, duration=500)
    spike = float(orbit.t[int(orbit.V.argmax("t"))])
    got = jn.Observe(jn.Regime(), jn.Spikes(), transient=spike + 30, duration=100)(model)
    assert (got["regime"], got["rate"]) == (jn.Regime.UNDECIDED, 0)


def test_two_attractors():
    over = {"I": [5, 7, 12], "initial.V": [-61, -60.5, -40], "initial.n": [0.385, 0.38]}
    model = HodgkinHuxley().replace({"initial.m": 0.085, "initial.h": 0.45})
    got = jn.scan(model, jn.Observe(jn.Regime(), jn.Extrema(), jn.Period(), transient=1000), over)
    assert set(got.regime[1].values.flat) == {jn.Regime.REST, jn.Regime.PERIODIC}
    near(got.period[1].max(), 17.132682, 1e-6)
    counted = jn.attractors(got)
    close(counted.attractors, [1, 2, 1], 0)
    close(counted.unsettled, 0, 0)
    np.testing.assert_array_equal(counted.basin[1] == counted.basin[1, 0, 0], got.regime[1] == got.regime[1, 0, 0])


def test_the_float32_clock_does_not_stop():
    model = Toy(lambda t, s, p: (-s[0] + jnp.sin(t),), (0.0,))
    analysis = jn.Observe(jn.Extrema(), transient=3e5 - 100, duration=100, solver="rk4", dt=0.01)
    got = jn.scan(model, analysis, {}, precision=32, audit=False)
    close([got["0_max"], -got["0_min"]], 2**-0.5, 1e-3)


def test_zero_over_zero_in_a_rate():
    model = HodgkinHuxley()
    for gate, V, value, slope in (("m", -40.0, 1, 0.05), ("n", -55.0, 0.1, 0.005)):
        for transform in (jax.grad, jax.jacfwd):
            near(
                [model.rates(V)[gate][0], transform(lambda V, gate=gate: model.rates(V)[gate][0])(V)],
                [value, slope],
                1e-14,
            )
    got = rows(model, jn.Observe(jn.Lyapunov(), transient=0, duration=1), initial__V=[-40, -55])
    assert np.isfinite(got.lyapunov).all()
    x = np.concatenate([np.geomspace(1e-12, 5, 200), -np.geomspace(1e-12, 5, 200)])
    near(jn.exprel(x), np.expm1(x) / x, 1e-15)


def test_independence_of_chunks_and_neighbours():
    model, analysis = (
        Izhikevich(a=0.2, b=2, c=-56, d=-16),
        jn.Observe(jn.Lyapunov(), jn.Spikes(), transient=50, duration=500),
    )
    over = {"I": np.linspace(-105, -80, 37)}
    whole = jn.scan(model, analysis, over)
    assert (whole.lyapunov > 0.05).any()
    xr.testing.assert_equal(jn.scan(model, analysis, over, chunk=5), whole)
    xr.testing.assert_equal(jn.scan(model, analysis, {"I": over["I"][9:10]}), whole.isel(I=[9]))
