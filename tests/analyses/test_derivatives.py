"""Derivatives against closed forms, and against central differences of converged values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near
from toys import Toy

import jaxneuro as jn
from jaxneuro import Doubt, Observe, models

TIGHT = {"rtol": 1e-11}
BURSTLESS = models.Izhikevich(a=0.1, d=2.0)
#: name: the model, the analysis, the parameter, the step of the differences, and the variables
CASES = {
    "cycle of a map": (
        models.Henon(a=0.4),
        Observe(jn.Spectrum(), jn.Extrema("x")),
        "a",
        1e-5,
        "spectrum x_max x_mean",
    ),
    "adaptive steps": (
        models.VanDerPol(),
        Observe(jn.Period(), jn.Spikes(), jn.Extrema("u"), **TIGHT),
        "zeta",
        1e-3,
        "period rate u_max",
    ),
    "a reset, with a tiny multiplier": (models.Izhikevich(), Observe(jn.Spectrum(), **TIGHT), "I", 1e-3, "spectrum"),
    "equilibrium": (models.HodgkinHuxley(I=8.0), jn.Equilibrium(), "g_K", 1e-3, "growth V n"),
    "multiplier": (BURSTLESS, jn.PeriodicOrbit(solver="tsit5"), "I", 1e-3, "period growth multiplier_real"),
    "Hopf current": (models.HodgkinHuxley(I=9.0), jn.Bifurcation("hopf", "I"), "g_K", 1e-3, "value frequency"),
    "phase response": (BURSTLESS, jn.PhaseResponse(points=8), "I", 1e-3, "response response_mean"),
    "waves": (models.HodgkinHuxleyWaves(beta=0.3, c=2.0), jn.Waves(), "I", 1e-3, "growth frequency"),
    "critical speed": (models.HodgkinHuxleyWaves(alpha=2.0), jn.CriticalSpeed(), "alpha", 1e-3, "critical_speed"),
    "conduction": (
        models.FitzHughNagumoMedium(sites=50, length=50.0),
        Observe(jn.Conduction(), duration=80, rtol=1e-9),
        "theta",
        1e-4,
        "speed",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_both_modes_match_central_differences(case):
    """One scan gives the values and the forward derivative. The reverse one is part of the scanned function."""
    model, analysis, name, step, variables = CASES[case]
    value, variables = model.parameters()[name], variables.split()

    def both_modes(model):
        def smooth(p):
            result = analysis(model.replace({name: p}))
            return jnp.concatenate([result[v].ravel() for v in variables])

        values, linear = jax.linearize(smooth, model.parameters()[name])
        backward = jax.vmap(jax.linear_transpose(linear, 1.0))(jnp.eye(len(values)))[0]
        return {"values": values, "forward": linear(1.0), "reverse": backward}

    got = jn.scan(model, both_modes, {name: [value - step, value, value + step]}, engine="fused")
    expected = (got["values"][2] - got["values"][0]).values / (2 * step)
    assert abs(expected).max() > 0
    for mode in ("forward", "reverse"):
        np.testing.assert_allclose(got[mode][1], expected, rtol=1e-5, atol=1e-7 * abs(expected).max())


def test_a_scan_by_a_scanned_and_a_fixed_parameter(engine):
    analysis = Observe(jn.Lyapunov(), jn.Period(), jn.Rotation())
    got = jn.scan(models.CircleMap(b=0.1), analysis, {"tau": [0.95, 1.02]}, derivatives=["tau", "b"], engine=engine)
    root = np.sqrt(0.1**2 - (1 - got.tau) ** 2)  # λ = ln(1 − 2π·root) on the fixed point
    slope = -2 * np.pi / (1 - 2 * np.pi * root) / root
    near([got.d_lyapunov_d_tau, got.d_lyapunov_d_b], [slope * (1 - got.tau), slope * 0.1], 1e-10)
    close([got.d_rotation_d_tau, got.derivative_flag], 0, 1e-12)
    assert "d_period_d_tau" not in got  # a count
    assert "d_lyapunov_error_d_tau" not in got


def test_chaos_and_the_edge_of_a_step_are_flagged_and_keep_their_values():
    analysis, over = Observe(jn.Lyapunov(), jn.Rotation()), {"tau": [0.3, 0.5, 0.9], "b": [0.1, 0.4]}
    got, plain = (jn.scan(models.CircleMap(), analysis, over, derivatives=by) for by in (["tau"], []))
    assert got.lyapunov.equals(plain.lyapunov)
    for tau, b, reason in ((0.3, 0.1, Doubt.APERIODIC), (0.5, 0.4, Doubt.APERIODIC), (0.9, 0.1, Doubt.BIFURCATION)):
        point = got.sel(tau=tau, b=b)
        assert (point.derivative_flag, point.status) == (reason, 0)
        assert np.isnan([point.d_lyapunov_d_tau, point.d_rotation_d_tau]).all()
    assert got.derivative_flag.sel(tau=0.5, b=0.1) == Doubt.OK


def test_the_hopf_form_on_both_sides_and_at_the_point():
    """At the focus, the finite-time exponent oscillates, and its own derivative would be wrong at any duration."""
    model, over = models.HopfNormalForm(omega=2.0), {"mu": [-0.2, 0, 0.25]}
    got = jn.scan(model, Observe(jn.Spectrum(), jn.Extrema("x")), over, derivatives="mu")
    close(got.d_spectrum_d_mu, [[1, 1], [np.nan] * 2, [0, -2]], 1e-6)
    close(got.d_x_max_d_mu, [0, np.nan, 1], 1e-6)
    assert list(got.derivative_flag == Doubt.OK) == [True, False, True]
    slope = jax.grad(lambda mu: jn.PeriodicOrbit(solver="tsit5")(model.replace(mu=mu))["multiplier_real"][0])(0.25)
    near(slope, -2 * np.pi * np.exp(-np.pi / 2), 1e-7)


def test_a_value_that_still_holds_its_transient_gets_no_derivative():
    relaxing = Toy(lambda t, s, p: (p - s[0],), (5.0,), 1.0)
    got = jn.scan(relaxing, Observe(jn.Extrema(), transient=0, duration=50), {}, derivatives="p")
    close([got.d_0_min_d_p, got.d_0_max_d_p, got.d_0_mean_d_p], [1, np.nan, np.nan], 1e-7)
    assert got.derivative_flag == Doubt.NOT_CONVERGED


def test_a_forcing_with_no_declared_period():
    forced = Toy(lambda t, s, p: (jnp.sin(p * t) - s[0],), (0.0,), 2.0)
    got = jn.scan(forced, Observe(jn.Extrema(), jn.Period(), transient=40, duration=40), {}, derivatives="p")
    near([got.d_0_max_d_p, got.d_period_d_p], [-2 / 5**1.5, -np.pi / 2], 1e-5)


def test_eigenvalues_of_a_matrix_that_is_already_triangular_and_of_one_at_a_double_root():
    model = Toy(lambda t, s, p: (-s[0] + s[1], p * s[0] - 2 * s[1]), (0.1, 0.1))
    got = jn.scan(model, jn.Equilibrium(), {"p": [0, -0.25]}, derivatives="p")
    close(got.d_growth_d_p, [1, np.nan], 1e-9)  # λ = −3/2 + √(1/4 + p)
    assert got.derivative_flag[1] == Doubt.BIFURCATION


def test_an_equilibrium_at_its_fold():
    got = jn.scan(models.SaddleNodeNormalForm(), jn.Equilibrium(), {"mu": [1e-13, 1e-4]}, derivatives="mu")
    near(got.d_x_d_mu, [np.nan, 50], 1e-8)
    assert list(got.derivative_flag) == [Doubt.BIFURCATION, Doubt.OK]


def test_the_mean_response_is_the_slope_of_the_frequency():
    slope = jax.grad(lambda I: Observe(jn.Spikes())(BURSTLESS.replace(I=I))["rate"])(10.0)
    near(jn.PhaseResponse("I", points=8)(BURSTLESS)["response_mean"], slope, 1e-6)


def test_h_k_has_a_derivative():
    def exact(I):
        period, k = jnp.log(I / (I - 1)), 2
        response = jnp.expm1(period) / (period * I * (period - 2j * np.pi * k))
        return (400 / (20 + 2j * np.pi * k / period) ** 2 * response.conj() / period).imag

    def general(I):
        return jn.Network(models.IntegrateAndFire(I=I)).interaction().coefficient(2).imag

    near([jax.grad(general)(1.5), jax.jacfwd(general)(1.5)], jax.grad(exact)(1.5), 1e-5)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_no_nan_leaks_from_a_branch_that_is_not_taken(transform):
    def either(r):
        result = Observe(jn.Lyapunov(), jn.Spikes())(models.Logistic(r=r))
        return jnp.where(r > 3.6, r**2, result["lyapunov"]) + jnp.where(jnp.isnan(result["isi_cv"]), 0, 0 * r)

    close(jax.vmap(transform(either))(jnp.array([2.5, 3.9, 5.0])), [2, 7.8, 10], 1e-9)


def test_grad_is_nan_in_chaos():
    assert np.isnan(jax.grad(lambda r: Observe(jn.Lyapunov())(models.Logistic(r=r))["lyapunov"])(3.9))


def test_mistakes():
    with pytest.raises(jn.InputError, match="did you mean 'r'"):
        jn.scan(models.Logistic(), Observe(jn.Lyapunov()), {}, derivatives=["R"])
    with pytest.raises(jn.InputError, match="counts and verdicts have no derivative"):
        jn.scan(models.Logistic(), Observe(jn.Period()), {}, derivatives=["r"])
