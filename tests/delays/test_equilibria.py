"""The rightmost characteristic root."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from delayed import Autapse, Hutchinson, Linear, Two, roots
from scans import close, near
from scipy.special import lambertw

import jaxneuro as jn
from jaxneuro.numerics.characteristic import Linearised, Roots


def test_the_stability_map_over_gain_and_delay_is_lambert_s(engine):
    over = {"a": [-5.0, 0, 0.5], "b": np.linspace(-8, 8, 21), "tau": [0, *np.geomspace(1e-4, 100, 13)]}
    result = jn.scan(Linear(), jn.Equilibrium(), over, engine=engine)
    expected = np.reshape([roots(*point)[0] for point in itertools.product(*over.values())], result.growth.shape)
    close(result.growth, expected.real, 1e-11)
    close(result.frequency, abs(expected.imag), 1e-11)
    assert (result.stable == (expected.real < 0)).all()


def test_its_derivatives_and_a_double_root():
    result = jn.scan(Linear(), jn.Equilibrium(), {"b": [-1, -0.2, -1 / math.e]}, derivatives=["b", "tau"])
    w = lambertw(result.b.values[:2])
    close(result.d_growth_d_b[:2] + 0, (w / (1 + w) / result.b[:2].values).real, 1e-8)
    close(result.d_growth_d_tau[:2], (w / (1 + w) - w).real, 1e-8)
    close(result.d_frequency_d_tau[:2], (w / (1 + w) - w).imag, 1e-8)
    close(result.growth[2], -1, 1e-6)
    assert list(result.derivative_flag) == [0, 0, jn.Doubt.BIFURCATION]


def test_hutchinson_s_hopf_point_and_a_model_whose_resets_alone_are_delayed():
    result = jn.scan(Hutchinson(), jn.Equilibrium("highest"), {"r": [1.5, math.pi / 2, 1.6]})
    close([result.growth[1], result.frequency[1], result.x[1]], [0, math.pi / 2, 1], 1e-12)
    assert list(result.stable[[0, 2]]) == [1, 0]
    assert list(result.equilibria) == [2] * 3
    close(jn.scan(Autapse(I=0.5), jn.Equilibrium(), {}).growth, -1, 1e-12)


def test_a_fast_mode_behind_a_long_delay_and_a_link_that_closes_no_loop():
    class Resonator(jn.DelayFlow):
        tau: float = 1.0
        loop: float = 1.0
        initial: Two = Two(0.1 + 0j, 0.1)

        def field(self, t, s, past):
            return Two((-1 + 200j) * s.a + 1.5 * self.loop * past(self.tau).a, -30 * s.b + past(self.tau).a.real)

    result = jn.scan(Resonator(), jn.Equilibrium(), {"loop": [1, 0], "tau": [0.5, 50, 500]})
    expected = [
        -1 + 200j + lambertw(1.5 * tau * np.exp((1 - 200j) * tau), np.arange(-9, 9)) / tau for tau in (0.5, 50, 500)
    ]
    close(result.growth[0], [own.real.max() for own in expected], 1e-9)
    close(result.frequency[0, :2], [own[own.real.argmax()].imag for own in expected[:2]], 1e-7)
    close(result.growth[1], [-1] * 3, 1e-12)


def collocated(instant, delayed, delays, nodes=60):
    """The eigenvalues of the generator on Chebyshev's grid, which is another method altogether."""
    n, x = len(instant), delays.max() * (np.cos(np.pi * np.arange(nodes + 1) / nodes) - 1) / 2
    weights = np.r_[0.5, np.ones(nodes - 1), 0.5] * (-1) ** np.arange(nodes + 1)
    slopes = weights[None] / weights[:, None] / (x[:, None] - x[None] + np.eye(nodes + 1))
    matrix = np.kron(slopes - np.diag(slopes.sum(1)), np.eye(n))
    matrix[:n] = np.kron(np.eye(nodes + 1)[:1], instant)
    for own, tau in zip(delayed, delays, strict=True):
        row = weights / (-tau - x + 1e-300)
        matrix[:n] += np.kron(row[None] / row.sum(), own)
    values = np.linalg.eigvals(matrix)
    return np.sort(values[abs(values) * delays.max() < nodes].real)[::-1]  # the grid resolves no faster ones


def test_random_systems_with_two_delays_agree_with_collocation():
    random, count = np.random.default_rng(0), 200
    instant, delayed = random.normal(size=(count, 3, 3)) - np.eye(3), random.normal(size=(count, 2, 3, 3))
    delayed *= random.choice([0, 0.05, 1], delayed.shape)
    instant[:20], delayed[:20] = instant[:20, :1, :1] * np.eye(3), delayed[:20, :, :1, :1] * np.eye(3)  # triple roots
    delayed[:, 0] += 0.2 * np.eye(3)
    delays = random.uniform(0.1, 4, (count, 2))
    found = jax.jit(jax.vmap(lambda *parts: Roots(Linearised(*parts)).rightmost(4)))(
        instant, delayed, jnp.array(delays)
    )
    near(found.real, [collocated(*parts)[:4] for parts in zip(instant, delayed, delays, strict=True)], 1e-5)
