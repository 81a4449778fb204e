"""Flows that conserve a sum of variables: their rest, and the derivatives of their attractors."""

import jax.numpy as jnp
import numpy as np
from scans import close, near
from toys import Plane, Toy

import jaxneuro as jn


def test_a_kinetic_scheme_comes_to_rest_though_its_rates_cancel_only_within_rounding():
    """A chain in detailed balance, whose occupancies are as 1 : p/0.7 : 1.3p/0.077."""

    def rate(t, s, p):
        return -p * s[0] + 0.7 * s[1], p * s[0] - (0.7 + 1.3) * s[1] + 0.11 * s[2], 1.3 * s[1] - 0.11 * s[2]

    p = np.geomspace(0.01, 1e4, 40)
    got = jn.scan(Toy(rate, (1.0, 0.0, 0.0)), jn.Observe(jn.Extrema(), jn.Regime()), {"p": p}, audit=False)
    assert (got.regime == jn.Regime.REST).all() and got.settled.all()
    near(got["0_mean"], 1 / (1 + p / 0.7 + 1.3 * p / 0.077), 1e-9)


def test_a_slow_ramp_is_not_taken_for_a_conserved_quantity():
    ramp = Toy(lambda t, s, p: (s[1] - s[0], p), (1.0, 1.0), p=1e-9)
    assert jn.scan(ramp, jn.Observe(jn.Regime(), budget=20_000), {}, audit=False).regime != jn.Regime.REST


def test_derivatives_at_rest_keep_the_sum_whose_weights_and_value_may_both_change():
    """Two pools, of volumes 1 and a, level out at x₀ / (1 + a). With the leak b > 0 they would empty."""
    pools = Plane(lambda x, y, a, b: (y - x - b * x, (x - y) / a), (2.0, 0.0))
    a, analysis = np.array([0.5, 3]), jn.Observe(jn.Extrema("0"), jn.Spectrum())
    got = jn.scan(pools, analysis, {"a": a}, derivatives=["a", "b", "initial.0"], audit=False)
    close([got["d_0_mean_d_a"], got["d_0_mean_d_initial.0"]], [-2 / (1 + a) ** 2, 1 / (1 + a)], 1e-8)
    close(got.d_spectrum_d_a, np.c_[0 * a, 1 / a**2], 1e-8)
    assert np.isnan(got["d_0_mean_d_b"]).all()


def gated(t, s, p):
    """The gate's open share comes to p / (1 + p), and that is the angular frequency. The last variable is a sum."""
    x, y, closed, opened, _ = s
    growth, flux = 1 - x * x - y * y, p * closed - opened
    return growth * x - opened * y, growth * y + opened * x, -flux, flux, x * x


GATED = Toy(gated, (0.5, 0.0, 1.0, 0.0, 0.0))


def test_a_phase_response_exists_unless_its_input_changes_the_sum():
    got = jn.scan(GATED, jn.PhaseResponse(points=16), {"p": [1]}, derivatives=["p"])
    close(got.response[0], -np.sin(np.arange(16) * np.pi / 8) / (2 * np.pi), 1e-7)
    close(got.d_period_d_p, -2 * np.pi, 1e-6)
    assert jn.scan(GATED, jn.PhaseResponse(input="3", points=16), {"p": [1]}).status == jn.Status.NOT_CONVERGED


def test_derivatives_on_a_cycle_allow_for_a_gate_and_for_a_variable_that_only_adds_up():
    p, analysis = np.array([0.5, 2]), jn.Observe(jn.Period(), jn.Extrema(), jn.Lyapunov())
    got = jn.scan(GATED, analysis, {"p": p}, derivatives=["p"], audit=False)
    close([got.d_period_d_p, got.d_3_mean_d_p], [-2 * np.pi / p**2, 1 / (1 + p) ** 2], 1e-6)
    assert (got.d_lyapunov_d_p == 0).all() and np.isnan(got.d_4_mean_d_p).all()


def test_a_sum_that_a_pulse_has_changed_gives_no_derivative():
    pulsed = Toy(lambda t, s, p: (s[1] - s[0] + jnp.where(t < 1, p, 0), s[0] - s[1]), (1.0, 0.0), p=0.5)
    got = jn.scan(pulsed, jn.Observe(jn.Extrema("0")), {}, derivatives=["p"], audit=False)
    close(got["0_mean"], 0.75, 1e-6)
    assert np.isnan(got["d_0_mean_d_p"])


def test_a_leak_of_zero_that_would_act_only_in_the_transient_gives_no_derivative():
    def rate(x, y, z, a, b):
        return a * z - x, x - y - b * jnp.maximum(y - 0.1, 0), y - a * z

    got = jn.scan(Plane(rate, (1.0, 0.0, 0.0), a=0.01), jn.Observe(jn.Extrema("2")), {}, derivatives=["a", "b"])
    close([got["d_2_mean_d_a"], got["d_2_mean_d_b"]], [-2 / 1.02**2, np.nan], 1e-8)


def test_in_float32_a_slow_leak_beside_a_fast_exchange_is_not_taken_for_none():
    pools = Toy(lambda t, s, p: (100 * (s[1] - s[0]) - p * (s[0] - 0.2), 100 * (s[0] - s[1])), (1.0, 0.0), p=1e-3)
    got = jn.scan(pools, jn.Observe(jn.Extrema("0")), {}, precision=32, audit=False)
    close(got["0_mean"], 0.2, 0.01)
