"""Where differentiating the attractor would give a wrong number, and where it still gives the right one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near
from scipy.integrate import solve_ivp
from toys import Plane, Toy

import jaxneuro as jn

PHASES = np.arange(8) * np.pi / 4


def rectified_exponent(b, k):
    """Of x' = −x − k·max(x, 0) + b + sin t, it is −1 less k times the share of the time with x > 0."""

    def field(t, x):
        return -x - k * np.maximum(x, 0) + b + np.sin(t)

    crossings = solve_ivp(field, (0, 60), [0], "DOP853", rtol=1e-12, atol=1e-14, events=lambda t, x: x[0]).t_events[0]
    up = -2 if b + np.sin(crossings[-2]) > 0 else -3
    return -1 - k * (crossings[up + 1] - crossings[up]) / (2 * np.pi)


def rectified(relu, b, k):
    model = Toy(lambda t, s, p: (-s[0] - k * relu(s[0]) + p + jnp.sin(t),), (0.0,), period=2 * np.pi)
    return jn.scan(model, jn.Observe(jn.Lyapunov(), jn.Extrema()), {"p": b}, derivatives=["p"], audit=False)


def test_an_exponent_has_no_derivative_across_a_kink():
    """The second cycle stays above the kink."""
    got = rectified(jax.nn.relu, [0.2, 3], 2)
    assert list(got.derivative_flag) == [jn.Doubt.KINK, 0]
    close(got.lyapunov, [rectified_exponent(0.2, 2), -3], 1e-6)
    close(got.d_lyapunov_d_p, [np.nan, 0], 1e-8)
    close(got.d_0_mean_d_p[1], 1 / 3, 1e-6)
    assert np.isfinite(got.d_0_mean_d_p[0])


def test_as_a_switch_it_has_one_though_the_multiplier_is_tiny():
    offsets = [0.1, 0.3, 0.5]
    slopes = [(rectified_exponent(b + 3e-4, 5) - rectified_exponent(b - 3e-4, 5)) / 6e-4 for b in offsets]
    near(rectified(lambda x: jn.switch(x, x, 0.0), offsets, 5).d_lyapunov_d_p, slopes, 1e-5)


def test_a_section_map_has_the_kinks_of_its_flow():
    flow = Toy(lambda t, s, p: (-s[0] - 2 * jnp.maximum(s[0], 0) + p + jnp.sin(t),), (0.0,), period=2 * np.pi)
    got = jn.scan(jn.Stroboscopic(flow), jn.PeriodicOrbit(1), {"p": [0.2, 3]}, derivatives=["p"], audit=False)
    assert list(got.derivative_flag) == [jn.Doubt.KINK, 0]


def test_a_corner_of_the_jacobian_is_no_kink():
    """With x = p + sin t, the exponent of y' = −y·(1 + max(x, 0)²) is −1 less the mean of that square."""

    def field(t, s, p):
        return p + jnp.sin(t) + jnp.cos(t) - s[0], -s[1] * (1 + jnp.maximum(s[0], 0) ** 2)

    model = Toy(field, (0.0, 0.0), period=2 * np.pi)
    got = jn.scan(model, jn.Observe(jn.Spectrum()), {"p": [0]}, derivatives=["p"], audit=False)
    close(got.d_spectrum_d_p, [[0, -2 / np.pi]], 1e-4)


def test_a_late_reset_of_an_exponential_cell_leaves_its_exponents_without_derivatives():
    def field(v, w, current, top):
        return (-30 * (v + 70.6) + 60 * jnp.exp((v + 50.4) / 2) - w + current) / 281, (4 * (v + 70.6) - w) / 144

    def reset(current, top):
        return [jn.Reset(when=lambda t, s: s[0] - top, to=lambda t, s: (-70.6, s[1] + 80))]

    cell, grid = Plane(field, (-65.0, 0.0), happenings=reset), {"b": [-42, -40.4, -20], "a": [640, 790, 800, 810]}
    got = jn.scan(cell, jn.Observe(jn.Spectrum(), jn.Period()), grid, derivatives=["a"], audit=False).isel(exponent=1)
    close(got.derivative_flag.T, [[0, 0, jn.Doubt.NOT_CONVERGED]] * 4, 0)
    near(got.d_spectrum_d_a[:2, 2], (got.spectrum[:2, 3] - got.spectrum[:2, 1]) / 20, 5e-3)
    assert np.isfinite(got.d_period_d_a).all()


def circle(x, y, a, b):
    """r' = r(a − r²), θ' = 1, with a smooth factor of 1 that is written in two pieces. `b` adds a kink."""
    growth = (a - x**2 - y**2) * jnp.where(x > 0, jnp.cosh(x) ** 2 - jnp.sinh(x) ** 2, 1)
    return growth * x - y - b * jnp.interp(x, jnp.array([-9.0, 0.1, 9]), jnp.array([0.0, 0, 9])), growth * y + x


@pytest.mark.parametrize(
    ("analysis", "name", "slope"),
    [
        (jn.Observe(jn.Period(), jn.Spectrum()), "spectrum", [0, -2]),
        (jn.PeriodicOrbit(), "growth", -2),
        (jn.PhaseResponse(points=8, origin=jn.Threshold("0", 0.0)), "response", -2 / np.pi * np.cos(PHASES)),
    ],
    ids=["spectrum", "multiplier", "phase response"],
)
def test_pieces_that_join_smoothly_are_no_kink(analysis, name, slope):
    """The response to a push on x has the amplitude 1/(2π√a)."""
    got = jn.scan(Plane(circle, (0.5, 0.0), a=0.25), analysis, {"b": [0, 0.1]}, derivatives=["a"], audit=False)
    close(got[f"d_{name}_d_a"][0], slope, 1e-5)
    assert np.isnan(got[f"d_{name}_d_a"][1].values.ravel()[-1])
    assert np.isfinite(got.d_period_d_a).all()


def kicks(p):
    return [jn.Kick(every=2.0, to=lambda t, s: (s[0] + p,))]


def leak(drive):
    return lambda t, s, p: (p * drive(t) - s[0],)


@pytest.mark.parametrize(
    ("model", "slopes"),
    [
        (Toy(leak(lambda t: 1 + jnp.sin(t)), (0.0,)), [np.nan, 1]),
        (Toy(leak(lambda t: 1 + jnp.sin(t)), (0.0,), period=2 * np.pi), [np.nan, 1]),
        (Toy(leak(lambda t: 0.0), (0.0,), happenings=kicks), [np.nan, 0.5]),
        (Toy(leak(lambda t: jn.switch(jnp.sin(t), 1.0, 0.0)), (0.0,)), [np.nan, 0.5]),
        (Toy(leak(lambda t: jn.switch(t - 490, 1.0, 0.0)), (0.0,)), [1, 1]),
    ],
    ids=["sine", "declared", "kicks", "square wave", "a step after rest is proved"],
)
def test_an_amplitude_of_zero(model, slopes):
    """The mean is proportional to the amplitude, and does not depend on the start."""
    got = jn.scan(model, jn.Observe(jn.Extrema()), {"p": [0, 1e-3]}, derivatives=["p", "initial.0"], audit=False)
    close(got.d_0_mean_d_p, slopes, 1e-6)
    close(got["d_0_mean_d_initial.0"], [0, 0], 1e-6)


def test_a_slow_variable_under_a_drive_makes_no_free_cycle():
    model = Toy(lambda t, s, p: (0.001 * (p - s[0]) + jnp.sin(t),), (0.0,))
    got = jn.scan(model, jn.Observe(jn.Extrema(), jn.Period()), {"p": [1]}, derivatives=["p"], audit=False)
    close([got.d_0_mean_d_p, got.d_period_d_p], [[1], [0]], 1e-6)


@pytest.mark.parametrize(
    ("level", "slope"), [(lambda t, p: jnp.sin(2 * jnp.pi * t / p), 0), (lambda t, p: 1 - t % p, np.nan)]
)
def test_pulses_by_their_period_only_if_both_edges_are_located(level, slope):
    """The mean is the share of the time for which the pulse is on."""
    model = Toy(lambda t, s, p: (jn.switch(level(t, p), 1.0, 0.0) - s[0],), (0.0,))
    got = jn.scan(model, jn.Observe(jn.Extrema()), {"p": [3]}, derivatives=["p"], audit=False)
    close(got.d_0_mean_d_p, [slope], 1e-6)


def test_a_drive_that_vanishes_at_rest():
    """The response is linear in the input, so away from 0 its slope is the mean over the input."""
    model = Toy(lambda t, s, p: (p - s[0] * (1 + jnp.sin(t) / 2),), (0.0,))
    got = jn.scan(model, jn.Observe(jn.Extrema()), {"p": [0, 0.5]}, derivatives=["p"], audit=False)
    close(got.d_0_mean_d_p, [np.nan, 2 * got["0_mean"][1]], 1e-6)


def test_a_number_that_the_field_closes_over():
    def mean(current, p=0.0):
        return jn.Observe(jn.Extrema())(Toy(lambda t, s, p: (current + p - s[0],), (0.0,), p))["0_mean"]

    near(jax.jit(jax.vmap(mean))(jnp.array([2.0, 3])), [2, 3], 1e-12)
    for transformed in jax.grad(mean), jax.jit(jax.grad(mean)), jax.grad(jax.jit(mean)):
        with pytest.raises(jn.InputError, match="not one of its fields; make it a field"):
            transformed(2.0)


def test_what_cannot_be_traced_says_so():
    with pytest.raises(jn.InputError, match="duration is a setting"):
        jax.vmap(jn.FinalState)(jnp.ones(2))
    with pytest.raises(jn.InputError, match="r is traced by JAX, but this function runs outside jit"):
        jax.jit(lambda r: jn.simulate(jn.models.Logistic(r=r)))(3.0)
