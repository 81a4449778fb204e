"""Reference values from time-domain quadrature, and brute-force Fourier sums written here."""

import jax
import numpy as np
import pytest
from scans import close, near, rows

import jaxneuro as jn
from jaxneuro.models import McKeanWaves

PERIOD, LEFT, J0, JT = 3.831866240049, 2.887155560191, -1.430753527629, 26.360549842371


def modes(variant, alpha, count):
    """k and H_k for k = 1 ... count, from the Fourier coefficients of the phase response."""
    k = np.arange(1, count + 1)
    omega, shift = 2 * np.pi * k / PERIOD, np.exp(2j * np.pi * k * LEFT / PERIOD)
    exact, smooth = (JT + J0 * shift) * (1 - 1 / (1.5 - 1j * omega)), -(J0 + JT / shift) / (1.5 - 1j * omega)
    return k, alpha**2 / (alpha + 1j * omega) ** 2 * np.conj(exact if variant == "exact" else smooth) / PERIOD**2


def brute_growth(variant, alpha, beta, c, p):
    k, H = modes(variant, alpha, 3000)
    z = 1 - 2j * np.pi * k * np.array([[beta - 1 / c], [-beta - 1 / c]])
    return np.array([-(1 + q * q) * (2j * np.pi * k * H / (z * (z * z + q * q))).real.sum() for q in p])


def test_the_oscillator():
    H = McKeanWaves(variant="smooth").interaction()
    close([1 / H.frequency, H.place, *H.jumps], [PERIOD, 0.753459379666, J0, JT], 1e-11)


@pytest.mark.parametrize(
    ("variant", "alpha", "expected"),
    [
        (
            "smooth",
            20,
            [-1.13189669, 0.686490082 + 0.415978258j, 0.073934227 - 0.505711411j, -0.330072957 + 0.022228326j],
        ),
        (
            "smooth",
            1,
            [-1.13189669, 0.050554983 - 0.213157850j, -0.038996488 + 0.021742810j, 0.009537115 + 0.010143653j],
        ),
        (
            "exact",
            20,
            [0.565948345, 1.340689664 + 0.309776908j, 1.693363302 - 0.084062803j, 1.591260650 - 0.378875384j],
        ),
        (
            "exact",
            1,
            [0.565948345, -0.031823253 - 0.374193284j, -0.095801936 - 0.112958530j, -0.054816637 - 0.041646246j],
        ),
    ],
)
def test_interaction_coefficients(variant, alpha, expected):
    got = McKeanWaves(variant=variant, alpha=alpha).interaction().coefficient(np.arange(4))
    np.testing.assert_allclose(got, expected, rtol=0, atol=1e-8)


DISPERSION = {
    "smooth": [
        (-1.8751783, -0.244417361), (-0.422704138 - 0.225847869j, -0.495508332),
        (0.276756156, -1.03052909), (-0.335879657 + 0.456358333j, -0.987349277),
    ],
    "exact": [
        (-0.401007047, 0.110865087), (-0.437822265 + 1.6857056j, 0.234088286),
        (0.923794379, 0.287949607), (0.628432966 + 0.207404691j, 0.467765543),
    ],
}  # fmt: skip
# β, c, then the verdicts of smooth at α = 20 and 1, and of exact at α = 20 and 1.
VERDICTS = [
    (0, 2, "UUUU"), (0, 5, "SUUU"), (0, 11, "SSUU"), (0, 25, "SSUU"), (0.05, 8, "SSUU"), (0.12, 10, "SSUS"),
    (0.15, 5, "SSUU"), (0.22, 5, "-SUS"), (0.3, 3, "USUU"), (0.4, 2, "U-UU"), (0.2, 1, "UUUU"), (0.3, 8, "UUUU"),
    (0.6, 4, "UUUU"),
]  # fmt: skip
CRITICAL_SPEEDS = {"smooth": [(20, 3.421), (1, 8.890)], "exact": [(1, 221.0)]}


@pytest.mark.parametrize("variant", DISPERSION)
def test_dispersion_relation(variant):
    for (alpha, beta, c, p), (expected, _) in zip(
        [(20, 0, 5, 1), (20, 0.3, 2, 2.5), (1, 0, 5, 1), (1, 0.3, 2, 2.5)], DISPERSION[variant], strict=True
    ):
        got = McKeanWaves(beta=beta, c=c, alpha=alpha, variant=variant).dispersion(np.array([p, 0, -p]))
        np.testing.assert_allclose(got, [expected, 0, np.conj(expected)], rtol=3e-8, atol=1e-9)


@pytest.mark.parametrize("variant", DISPERSION)
def test_verdicts_frequencies_and_critical_speeds(variant, engine):
    first = 0 if variant == "smooth" else 2
    cases = [(a, beta, c, v[first + i]) for beta, c, v in VERDICTS for i, a in enumerate((20, 1))]
    cases += [(a, 0, c * factor, v) for a, c in CRITICAL_SPEEDS[variant] for factor, v in ((0.999, "U"), (1.001, "S"))]
    cases += [(20, 0, c, "U") for c in np.geomspace(0.1, 2000, 30) if variant == "exact"]
    cases = [(20, 0, 5, "-"), (20, 0.3, 2, "-"), (1, 0, 5, "-"), (1, 0.3, 2, "-"), *cases]
    alpha, beta, c, verdicts = zip(*cases, strict=True)
    got = rows(McKeanWaves(variant=variant), jn.Waves(), engine, alpha=alpha, beta=beta, c=c)
    close(got.frequency[:4], [frequency for _, frequency in DISPERSION[variant]], 1e-8)
    assert "".join("-" if v == "-" else "US"[int(s)] for v, s in zip(verdicts, got.stable, strict=True)) == "".join(
        verdicts
    )
    np.testing.assert_array_equal(got.stable, got.growth < 0)


@pytest.mark.parametrize(("variant", "shares"), [("smooth", [0.127, 0.169]), ("exact", [0.006, 0.074])])
def test_stable_share_of_the_plane(variant, shares):
    over = {"alpha": [20, 1], "beta": np.linspace(0, 1, 250), "c": np.linspace(0.1, 12, 250)}
    got = jn.scan(McKeanWaves(variant=variant), jn.Waves(), over, engine="fused")
    assert not got.status.any()
    close(got.stable.mean(["beta", "c"]), shares, 0.003)


@pytest.mark.parametrize("variant", DISPERSION)
def test_growth_where_the_closed_form_is_zero_over_zero(variant):
    # α equal to the decay rate 1.5, a slope at a pole of either kind, and one ordinary point.
    alpha = np.array([1.5, 1.5004, 1.5, 1, 1, 3])
    c = np.array([2, 2, 1.5 * PERIOD, PERIOD, 1.5 * PERIOD, 1.3])
    beta = [0.1, 0.1, 0, 0, 0, 0.3]
    got = rows(McKeanWaves(variant=variant), jn.Waves(), alpha=alpha, beta=beta, c=c)
    for point, growth in zip(zip(alpha, beta, c, strict=True), got.growth, strict=True):
        p = np.arange(0, 25, 0.1)
        top = p[brute_growth(variant, *point, p).argmax()]
        expected = brute_growth(variant, *point, [*(top + np.linspace(-0.1, 0.1, 201)), 1e9]).max()
        near(growth, expected, 1e-4 if top > 24 else 1e-6)


def test_growth_and_frequency_have_derivatives():
    def values(c):
        result = jn.Waves()(McKeanWaves(beta=0.3, c=c, variant="smooth"))
        return jax.numpy.stack([result["growth"], result["frequency"]])

    near(jax.jit(jax.jacrev(values))(2.0), (values(2 + 1e-4) - values(2 - 1e-4)) / 2e-4, 1e-5)


def test_the_default_is_exact_and_bad_input_is_refused():
    assert McKeanWaves().variant == "exact"
    with pytest.raises(jn.InputError, match="did you mean 'smooth'"):
        McKeanWaves().replace(variant="smoth")
    with pytest.raises(jn.InputError, match="needs a neuron that oscillates"):
        jn.scan(McKeanWaves(I=0.1), jn.Waves(), {"c": [1, 2]})
    with pytest.raises(jn.InputError, match="henon is not one"):
        jn.scan(jn.models.Henon(), jn.Waves(), {"a": [1]})
