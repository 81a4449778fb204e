"""States from independent fixed-step integration, and from a Taylor method in extended precision."""

import numpy as np
from scans import close, near, rows

import jaxneuro as jn
from jaxneuro.models import RescaledSubthresholdFHN, SubthresholdFHN

LARGE = SubthresholdFHN().replace(initial=(2.0, 0.0, 0.0))


def test_canard_explosion():
    model = SubthresholdFHN(b=0.1, c=0.1).replace(initial=(-1.0, -0.33, -0.33))
    over = {"a": [0.965, 0.96387830, 0.96387829, 0.96, 0.96387829147 + 2e-10, 0.96387829147 - 2e-10]}
    got = jn.scan(model, jn.Observe(jn.Period(), jn.Extrema("x"), transient=100, duration=30), over)
    close(got.period[:4], [0.49437, 0.94890, 2.08049, 1.82974], 1e-4)
    close(got.x_min[:4], [-1.11325, -1.39220, -2.05967, -2.05951], 1e-4)
    close(got.x_max[:4], [-0.88230, -0.55521, 1.85542, 1.92931], 1e-4)
    assert got.x_max[4] < 0 < got.x_max[5]


def test_the_small_cascade():
    measures = jn.Period(), jn.Extrema("x"), jn.Samples(count=4), jn.Signature(), jn.Lyapunov(), jn.Regime()
    got = jn.scan(
        SubthresholdFHN(), jn.Observe(*measures, duration=6000), {"a": [0.9525, 0.9523060, 0.9523035, 0.9523013]}
    )
    close(got.period, [0.64847, 1.56323, 3.13335, np.nan], 1e-3)
    maxima = [[-0.753084] * 4, [-0.680173] * 2 + [-0.647579] * 2, [-0.685935, -0.679917, -0.645420, -0.639779]]
    close(np.sort(got.samples[:3]), maxima, 1e-4)
    close(got.x_min[:3], [-1.22990, -1.31866, -1.32497], 1e-4)
    close([got.x_min[3], got.x_max[3]], [-1.3336, -0.62905], 1e-3)
    close(got.lyapunov[3], 0.44, 0.04)
    close(got.small_peaks, [1, 2, 4, np.nan], 0)
    close(got.regime, [*[jn.Regime.PERIODIC] * 3, jn.Regime.CHAOTIC], 0)


def test_mixed_modes():
    signatures = {0.9523005: "1^22", 0.9510: "1^4 1^5", 0.9486: "1^0", 0.952306: "1^22", 0.9523013: "1^22"}
    signatures |= {0.952: "1^12 1^13", 0.9515: "1^7", 0.9495: "1^1"}
    got = jn.scan(LARGE, jn.Observe(jn.Signature(), jn.Period(), jn.Extrema("x")), {"a": list(signatures)}, audit=False)
    assert [jn.Signature.text(got.sel(a=a)) for a in signatures] == list(signatures.values())
    close(got.period[:5], [14.8358, 9.1972, 1.94789, 14.7726, 14.8238], 1e-3)
    close(got.x_max[:3], [1.8948, 1.9160, 1.9024], 1e-4)
    close(got.x_min[:3], [-2.05816, -2.05815, -2.05814], 1e-4)


def test_the_start_matters():
    got = rows(
        SubthresholdFHN(), jn.Observe(jn.Extrema("x"), transient=0, duration=2000),
        a=[0.9523013, 0.9523005], initial__y=[-0.16, -0.1562], initial__z=[-0.3686, -0.3647],
    )  # fmt: skip
    assert got.x_max[1] < 0 < got.x_max[0]


def test_the_table_preset():
    model = SubthresholdFHN(b=0, c=1).replace(initial=(-1.0, -0.6162, 0.02836))
    got = jn.scan(model, jn.Observe(jn.Period(), jn.Lyapunov(), duration=4000), {"a": [0.99085, 0.990785, 0.99077]})
    close(got.period, [1.2623, 2.5314, np.nan], 1e-3)
    close(got.lyapunov[2], 0.21, 0.03)


def test_the_rescaled_form_is_the_same_system():
    eps, b, c, a, (x, y, z) = 0.01, 0.2, 0.1, 0.9525, SubthresholdFHN().initial
    X, plus, minus = (x + 1) / 0.1, (y + 2 * c / (3 * (b + c))) / eps, (z + 2 * b / (3 * (b + c))) / eps
    model = RescaledSubthresholdFHN(2 / eps * (a - 1 + 2 * b * c / (3 * (b + c))), eps, b, c)
    model = model.replace(initial=(X, X**2 - 0.1 * X**3 / 3 - 1 - (plus + minus), plus - minus))
    close(jn.simulate(model, duration=20, every=1).x, jn.simulate(SubthresholdFHN(a=a), duration=2, every=0.1).x, 1e-7)


def test_periods_of_the_conservative_limit():
    analysis = jn.Observe(jn.Period(), transient=0, duration=50)
    got = jn.scan(RescaledSubthresholdFHN(eps=0), analysis, {"initial.W": -1 - np.array([0.01, 1, 5])})
    near(got.period, [4.44290133, 4.55716082, 5.64878979], 2e-8)
