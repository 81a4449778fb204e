"""Orbits that take thousands of returns to show what they are."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scans import close, near
from toys import Plane, Toy

import jaxneuro as jn


class Rulkov(jn.Map):
    class State(NamedTuple):
        x: float = -1.0
        y: float = -2.9

    alpha: float = 2.2
    initial: State = State()

    def step(self, s):
        return self.State(self.alpha / (1 + s.x**2) + s.y, s.y - 0.001 * (s.x + 1))


def test_the_averages_on_a_torus_of_a_slow_map():
    """The slow variable stays bounded, so the mean of x is −1. A burst takes about a thousand steps."""
    alphas = np.linspace(2.2, 2.6, 9)
    state, spikes = Rulkov.State(np.full(9, -1.0), np.full(9, -2.9)), 0
    for _ in range(200_000):
        old, state = state, Rulkov.State(alphas / (1 + state.x**2) + state.y, state.y - 0.001 * (state.x + 1))
        spikes += (old.x < -0.5) & (state.x >= -0.5)
    for measure, name, expected in (jn.Spikes(), "rate", spikes / 200_000), (jn.Extrema("x"), "x_mean", [-1] * 9):
        got = jn.scan(Rulkov(), jn.Observe(measure, spike=("x", -0.5)), {"alpha": alphas}, audit=False)
        assert (got.settled == 1).all()
        near(got[name], expected, 0.015)


def test_a_clock_does_not_hold_up_a_torus():
    def field(t, s, p):
        growth = 1 - s[0] ** 2 - s[1] ** 2
        return growth * s[0] - s[1] + 0.05 * jnp.sin(p * t), growth * s[1] + s[0], 1.0

    analysis = jn.Observe(jn.Regime(), jn.Extrema())
    got = jn.scan(Toy(field, (1.0, 0.0, 0.0)), analysis, {"p": [2**0.5]}, audit=False).isel(p=0)
    assert (got.regime, got.settled) == (jn.Regime.QUASIPERIODIC, 1)
    close(got["0_mean"], 0, 2e-3)


def test_near_returns_at_uneven_times_hide_no_long_cycle():
    class NagumoSato(jn.Map):
        drive: float = 0.5
        initial: tuple = (0.1,)

        def step(self, s):
            return (0.99 * s[0] + self.drive - jnp.where(s[0] > 0, 1.0, 0.0),)

    drives = np.linspace(0.003, 0.997, 100)
    orbit = [np.full(100, 0.1)]
    for _ in range(20_000):
        orbit.append(0.99 * orbit[-1] + drives - (orbit[-1] > 0))
    periods = 1 + (abs(np.array(orbit[-2::-1]) - orbit[-1]) < 1e-13).argmax(axis=0)
    close(jn.scan(NagumoSato(), jn.Observe(jn.Period()), {"drive": drives}, audit=False).period, periods, 0)


def test_cells_that_slip_slowly_are_not_locked():
    """The difference of the phases obeys ψ' = d − 2k sin ψ, so they lock only for d < 2k."""

    def field(x1, y1, x2, y2, d, k):
        z, w = x1 + 1j * y1, x2 + 1j * y2
        dz = (1 + 1j - x1**2 - y1**2) * z + k * (w - z)
        dw = (1 + 1j * (1 + d) - x2**2 - y2**2) * w + k * (z - w)
        return dz.real, dz.imag, dw.real, dw.imag

    analysis, detunings = jn.Observe(jn.Regime(), jn.Period(), budget=1_000_000), [0.0019, 0.0020002, 0.002001]
    got = jn.scan(Plane(field, (1.0, 0.0, 1.0, 0.0), b=0.001), analysis, {"a": detunings}, audit=False)
    near(got.period, [2 * np.pi / 1.00095, np.nan, np.nan], 1e-8)
    assert list(got.regime == jn.Regime.PERIODIC) == [True, False, False]


def test_a_saddle_that_is_reached_by_underflow_is_no_rest():
    """May and Leonard's heteroclinic cycle. Each of its corners has the eigenvalue 0.2."""

    def field(t, s, p):
        return tuple(s[i] * (1 - s[i] - 0.8 * s[(i + 1) % 3] - p * s[(i + 2) % 3]) for i in range(3))

    got = jn.scan(Toy(field, (0.5, 0.2, 0.1)), jn.Observe(jn.Regime(), jn.Lyapunov()), {"p": [2]}, audit=False)
    assert (got.settled != 1).all()
