"""Closed forms, published exponents, and values from independent root finding and iteration."""

import jax
import numpy as np
from scans import close, rows

import jaxneuro as jn
from jaxneuro.models import CircleMap, FitzHughNagumoMap, Henon, Logistic, RadialClock

LOCKING = jn.Observe(jn.Rotation(), jn.Period(), transient=200_000, duration=2000)


def test_circle_map_orbits(engine):
    analysis = jn.Observe(jn.Rotation(), jn.Lyapunov(), jn.Samples(count=1), jn.Spikes(), duration=400_000)
    got = rows(CircleMap(), analysis, engine, tau=[0.95, 0.5, 0.3, 0.5], b=[0.1, 0.1, 0.1, 0.4])
    close(got.rotation[:3], [1, 0.5, 0.288522], 1e-5)
    close(got.rate[:3], [1, 0.5, 0.288522], 1e-5)
    close(got.lyapunov[:3], [-0.785569, -0.251085, 0], 1e-5)
    close(got.lyapunov[3], 0.635, 0.01)
    close(got.samples[0], 5 / 12, 1e-12)


def test_circle_map_tongues(engine):
    borders = {
        (0.1, 1 / 4): (0.26341843, 0.26633169),
        (0.1, 1 / 3): (0.33755437, 0.34579345),
        (0.1, 2 / 5): (0.40349246, 0.40458781),
        (0.1, 1 / 2): (0.48477324, 0.51522676),
        (0.1, 1): (0.9, 1.1),
        (0.5 / np.pi, 1 / 4): (0.27621183, 0.29206441),
        (0.5 / np.pi, 1 / 3): (0.33666501, 0.36722450),
        (0.5 / np.pi, 2 / 5): (0.40233098, 0.41255450),
        (0.5 / np.pi, 1 / 2): (0.46301722, 0.53698278),
    }
    tau = np.repeat(list(borders.values()), 2, axis=1) + np.array([-1, 1, -1, 1]) * 1e-6
    b, ratio = np.repeat(list(borders), 4, axis=0).T
    got = rows(CircleMap(), LOCKING, engine, tau=tau.ravel(), b=b)
    locked = (abs(got.rotation.values - ratio) < 1e-15) & got.period.notnull().values
    np.testing.assert_array_equal(locked.reshape(-1, 4), [[False, True, True, False]] * len(borders))


def test_circle_map_doubles_and_turns_rigidly(engine):
    got = rows(CircleMap(), LOCKING, engine, tau=[0.9, 0.9, 0.4, 2**-0.5, -1.25], b=[0.333, 0.335, 0, 0, 0])
    close(got.period, [1, 2, 5, np.nan, 4], 0)
    close(got.rotation, [1, 1, 0.4, 2**-0.5, -1.25], 1e-12)


def test_circle_map_exponent_has_the_closed_form_derivative():
    # On the fixed point λ = ln(1 − 2π√(b² − (1 − τ)²)).
    root = np.sqrt(0.1**2 - 0.05**2)
    slope = jax.grad(lambda b: jn.Observe(jn.Lyapunov())(CircleMap(tau=0.95, b=b))["lyapunov"])(0.1)
    close(slope, -2 * np.pi * 0.1 / root / (1 - 2 * np.pi * root), 1e-9)


def test_radial_clock_new_phase(engine):
    got = rows(
        RadialClock(tau=0), lambda m: {"g": m.step(m.initial).phi % 1}, engine,
        initial__phi=[0.25, 0.4, 0.25, 0.4, 0.5], b=[0.5, 0.5, 1.5, 1.5, 1],
    )  # fmt: skip
    close(got.g, [0.17620819, 0.32703417, 0.09358352, 0.11218383, np.nan], 5e-9)
    assert got.status[-1] == jn.Status.UNDEFINED


def test_radial_clock_locking_and_doubling(engine):
    tau = 1 + np.array([1 / 12 - 1e-6, -1 / 12 + 1e-6, 1 / 12 + 1e-6, -0.3616749 + 1e-4, -0.3616749 - 1e-4])
    got = rows(RadialClock(), LOCKING, engine, tau=tau, b=[0.5, 0.5, 0.5, 1.5, 1.5])
    close(got.period, [1, 1, np.nan, 1, 2], 0)
    close(got.rotation[:2], 1, 0)


def both_starts(analysis, engine, A, upper=None):
    n = len(A)
    starts = {"initial__u": [0.01] * n + [0.99] * n, "initial__v": [0] * n + [0.1] * n}
    return rows(FitzHughNagumoMap(), analysis, engine, A=[*A, *(A if upper is None else upper)], **starts)


def test_fitzhugh_nagumo_map_cycles(engine):
    got = both_starts(jn.Observe(jn.Period(), jn.Samples(count=2)), engine, [3, 4.5, 5, 5.7], [3, 4.5, 5, 5.94])
    close(got.period, [1, 2, 4, 3, 1, 2, 2, 3], 0)
    cycles = [[0, 0], [-0.06583076, 0.11594689], [0.99931878] * 2, [0.90858685, 1.05657009]]
    close(np.sort(got.samples[[0, 1, 4, 5]]), cycles, 5e-9)


def test_fitzhugh_nagumo_map_cascades(engine):
    lower = [3.9217864924, 4.8474562709, 5.0514559594, 5.0953979856, 5.1048235120, 5.1068425745]
    upper = [4.0942773163, 5.0566209774, 5.2684368503, 5.3140551726, 5.3238398806, 5.3259358684]
    sides = [[a + side * 1e-4 for a in cascade for side in (-1, 1)] for cascade in (lower, upper)]
    got = both_starts(jn.Observe(jn.Period(), transient=600_000, duration=400), engine, *sides)
    close(got.period, [1, 2, 2, 4, 4, 8, 8, 16, 16, 32, 32, 64] * 2, 0)


def test_fitzhugh_nagumo_map_exponents_and_escape(engine):
    got = both_starts(jn.Observe(jn.Lyapunov(), duration=200_000), engine, [5, 5.5, 6, 7, 7.83])
    close(got.lyapunov, [-0.190, 0.362, 0.536, 0.746, np.nan, -0.066, 0.221, 0.082, 0.746, np.nan], 0.01)
    close(got.status[[4, 9]], jn.Status.DIVERGED, 0)


def test_henon_spectrum(engine):
    got = jn.scan(Henon(), jn.Observe(jn.Spectrum(), jn.Lyapunov(), duration=1e6), {"a": [1.4]}, engine=engine)
    close(got.spectrum[0], [0.41922, -1.62319], 2e-3)
    close(got.spectrum.sum(), np.log(0.3), 1e-12)
    close(got.lyapunov, got.spectrum[:, 0], 0)


def test_logistic_exponents(engine):
    got = jn.scan(Logistic(), jn.Observe(jn.Lyapunov(), duration=1e5), {"r": [4, 2.5, 3.2, 0.5]}, engine=engine)
    close(got.lyapunov[0], np.log(2), 1e-4)
    close(got.lyapunov[1:], [np.log(0.5), np.log(4 + 2 * 3.2 - 3.2**2) / 2, np.log(0.5)], 1e-12)
