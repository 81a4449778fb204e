"""The general route from a neuron to its waves. Reference values are from time-domain quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near

import jaxneuro as jn
from jaxneuro.models import HodgkinHuxleyWaves, IntegrateAndFire, McKeanWaves
from jaxneuro.numerics.pairs import Pair
from jaxneuro.phase.fourier import FourierInteraction
from jaxneuro.phase.waves import highest_growth

FINITE = McKeanWaves(variant="finite")
# β, c, then the verdicts of Hodgkin–Huxley at α = 20 and 1, and of finite McKean at α = 20 and 1.
VERDICTS = [
    (0, 2, "UUUU"), (0, 5, "SUSU"), (0, 11, "SSSU"), (0, 25, "SSSS"), (0.05, 8, "SSSU"), (0.12, 10, "USUS"),
    (0.15, 5, "SSS-"), (0.22, 5, "USUS"), (0.3, 3, "SSSS"), (0.4, 2, "SSSU"), (0.2, 1, "UUUU"), (0.3, 8, "UUUU"),
    (0.6, 4, "UUUU"),
]  # fmt: skip
# A response of one mode, for which everything has a closed form.
PHASES = np.sort(np.random.default_rng(0).random(3000))
COSINE = jn.MeasuredResponse(PHASES, 1 - np.cos(2 * np.pi * PHASES), period=2.0)


@pytest.mark.parametrize(
    ("model", "expected", "tolerance"),
    [
        (
            HodgkinHuxleyWaves(),
            [1.22374e-4, 2.55253e-4 + 1.00312e-4j, 2.58345e-4 - 0.12725e-4j, 1.32124e-4 - 0.55443e-4j],
            1e-9,
        ),
        (
            HodgkinHuxleyWaves(alpha=1),
            [1.22374e-4, 1.78768e-4 - 1.13760e-4j, -0.02825e-4 - 1.18910e-4j, -0.25556e-4 - 0.30037e-4j],
            1e-9,
        ),
        (FINITE, [0.339182, 0.752268 + 0.283072j, 0.959815 + 0.123577j, 0.853097 - 0.128077j], 1e-3),
        (FINITE.replace(alpha=1), [0.339182, 0.053545 - 0.277273j, -0.052782 - 0.104219j, -0.037627 - 0.033945j], 1e-3),
    ],
)
def test_interaction_coefficients(model, expected, tolerance):
    np.testing.assert_allclose(model.interaction().coefficient(np.arange(4)), expected, rtol=0, atol=tolerance)


def test_h_itself():
    close(FINITE.replace(alpha=1).interaction()(np.array([0.2, -0.2])), [1.0701, -0.1087], 1e-4)


@pytest.mark.parametrize(
    ("alpha", "beta", "c", "p", "expected"),
    [
        (20, 0, 5, 1, -5.42684e-4),
        (20, 0.3, 2, 2.5, -1.107928e-3 + 1.719152e-3j),
        (1, 0, 5, 1, -1.66668e-5),
        (1, 0.3, 2, 2.5, -9.68188e-5 + 4.11105e-4j),
    ],
)
def test_dispersion_relation(alpha, beta, c, p, expected):
    assert abs(HodgkinHuxleyWaves(beta, c, alpha).dispersion(p) - expected) < 2e-9


@pytest.mark.parametrize(
    ("model", "first", "shares"), [(HodgkinHuxleyWaves(), 0, [0.166, 0.152]), (FINITE, 2, [0.150, 0.099])]
)
def test_verdicts_and_the_stable_share(model, first, shares):
    betas, speeds = (sorted({row[i] for row in VERDICTS}) for i in (0, 1))
    got = jn.scan(model, jn.Waves(), {"alpha": [20, 1], "beta": betas, "c": speeds}, engine="fused")
    for beta, c, verdicts in VERDICTS:
        for stable, verdict in zip(got.stable.sel(beta=beta, c=c), verdicts[first : first + 2], strict=True):
            assert verdict in ("-", "US"[int(stable)]), (beta, c)
    if first == 0:
        close(got.frequency.sel(beta=0, c=5), [0.0869454, 0.0865285], 1e-7)
        close(got.frequency.sel(beta=0.3, c=2), [0.0868007, 0.0865373], 1e-7)
    plane = {"alpha": [20, 1], "beta": np.linspace(0, 1, 250), "c": np.linspace(0.1, 12, 250)}
    close(jn.scan(model, jn.Waves(), plane).stable.mean(["beta", "c"]), shares, 0.003)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (HodgkinHuxleyWaves(), [3.5206, 6.7276]),
        (FINITE, [4.5119, 16.681]),
        (McKeanWaves(variant="smooth"), [3.421, 8.890]),
        (McKeanWaves(), [np.nan, 221.0]),
    ],
)
def test_critical_speeds(model, expected, caplog):
    got = jn.scan(model, jn.CriticalSpeed(), {"alpha": [20, 1]})
    near(got.critical_speed, expected, 3e-4)
    close(got.synchrony, np.where(np.isnan(expected), 1, 2), 0)
    assert not caplog.text


def test_the_critical_speed_in_float32():
    near(jn.scan(HodgkinHuxleyWaves(alpha=1), jn.CriticalSpeed(), {}, precision=32).critical_speed, 6.7276, 1e-3)


def test_any_neuron_with_its_own_parameters_scanned():
    got = jn.scan(jn.Network(IntegrateAndFire(), jn.AlphaSynapse(2.0)), jn.Waves(), {"c": [2, 9], "I": [0.5, 1.5, 3]})
    assert (got.status.sel(I=0.5) == jn.Status.NO_CYCLE).all()
    k = np.arange(-4000, 4001)
    for I in (1.5, 3):
        period = np.log(I / (I - 1))
        response = (np.exp(period) - 1) / (period * I * (period - 2j * np.pi * k))
        H = 4 / (2 + 2j * np.pi * k / period) ** 2 * response.conj() / period
        expected = [1 / period + (H / (1 + 2j * np.pi * k / c)).sum().real for c in (2, 9)]
        near(got.frequency.sel(I=I), expected, 1e-7)
    with pytest.raises(jn.InputError, match="does not oscillate"):
        jn.Network(IntegrateAndFire(I=0.5)).dispersion(1.0)


class Exponential(jn.Model):
    tau: float = 0.5

    def __call__(self, t):
        return jnp.exp(-t / self.tau) / self.tau


def test_measured_data_and_any_kernel():
    H = jn.Network(COSINE, jn.Synapse(Exponential(), 15.0)).replace({"kernel.tau": 0.4}).interaction()
    expected = [1 / 2, -1 / 4 / (1 + 0.4j * np.pi), 0, -1 / 4 / (1 - 0.4j * np.pi)]
    np.testing.assert_allclose(H.coefficient(np.array([0, 1, 2, -1])), expected, atol=2e-6)


def test_measured_data_may_jump_repeat_and_come_in_degrees():
    saw = jn.MeasuredResponse([360, 90, 180, 180, 270, 0], [1, 0.25, 0.4, 0.6, 0.75, 0], 1.0, cycle=360).coefficients(3)
    close([saw.real, saw.imag], [[0.5, 0, 0, 0], [0, *(1 / (2 * np.pi * np.arange(1, 4)))]], 1e-15)


@pytest.mark.parametrize("network", [FINITE.replace(modes=8), jn.Network(COSINE, jn.Synapse(Exponential(), 0.7))])
def test_too_few_modes_or_a_kernel_cut_short_warn(network, caplog):
    jn.scan(network, jn.Waves(), {"c": [1, 2]})
    assert "at 2 of 2 points, the Fourier series has not converged" in caplog.text


@pytest.mark.parametrize(("beta", "c", "p", "stable"), [(0.15, 5, 1, True), (0.3, 2, 2.5, True), (0, 2, 0.6, False)])
def test_the_ring_decays_or_grows_at_the_predicted_rate(beta, c, p, stable, caplog):
    network = HodgkinHuxleyWaves(beta, c)
    got, waves, expected = jn.ring(network, p, spacing=0.04), jn.Waves()(network), network.dispersion(p)
    assert waves["stable"] == stable == (got["size"][-1] < got["size"][0])
    assert abs(complex(got.growth + 1j * got.rotation) - expected) < 5e-3 * abs(expected)
    close(got.frequency, waves["frequency"], 1e-6)
    assert not caplog.text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jn.MeasuredResponse([0, 2, 4, 6], [1] * 4, 1), "radians"),
        (lambda: jn.MeasuredResponse([0, 0.1, 0.2, 0.3], [1] * 4, 1), "cover the cycle"),
        (lambda: jn.MeasuredResponse([0, 0.3, 0.5, 0.8], [1, np.nan, 1, 1], 1), "point 2"),
        (lambda: jn.Network(jn.models.Henon()), "must be a flow"),
        (lambda: jn.Network(COSINE, modes=1), "modes must lie"),
        (lambda: jn.scan(McKeanWaves(mu=0.01), jn.Waves(), {}), "variant finite"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(jn.InputError, match=message):
        make()


def test_the_search_for_unstable_wavenumbers_agrees_with_a_fine_grid():
    """On a random series, whose modes do not decay, so that the highest peak may be any."""
    rng, k = np.random.default_rng(0), np.arange(8)
    p = np.arange(0, 400, 0.002)
    for slopes in [(0.0, 0.0), (0.0, -3.0), *rng.normal(size=(8, 2))]:
        series = (rng.normal(size=8) + 1j * rng.normal(size=8)) / np.maximum(k, 1)
        interaction = FourierInteraction(1.0, Pair(jnp.array(series.real), jnp.array(series.imag)), 0.0, 0)
        z = 1 - 2j * np.pi * np.outer(slopes, k)[..., None]
        levels = (2j * np.pi * k * series)[:, None] / z
        curve = -(1 + p**2) * (levels / (z**2 + p**2)).real.sum(axis=(0, 1))
        ahead = np.maximum(np.maximum.accumulate(curve[::-1])[::-1], -levels.real.sum())
        ceiling = jax.vmap(interaction.for_search(tuple(map(jnp.array, slopes)))[1])(p[::500])
        assert (ceiling >= ahead[::500] - 1e-12).all()
        near(searched(interaction, tuple(map(jnp.array, slopes))), ahead[0], 1e-5)


@jax.jit
def searched(interaction, slopes):
    return highest_growth(interaction, slopes, jnp.int8(0))[0]
