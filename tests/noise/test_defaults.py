"""The step, the length and the spike level that a noisy scan chooses, where the obvious choice gives a wrong number."""

import jax.numpy as jnp
import numpy as np
from noisy import within
from scans import near
from toys import Toy

import jaxneuro as jn


class Driven(Toy):
    """Its last variable has white noise of this amplitude."""

    sigma: float = 0.0

    def noise(self, t, s):
        return (*[0] * (len(s) - 1), self.sigma)


def test_weak_noise_leaves_a_resonance_its_damping():
    p = np.array([1e-3, 1e-2])
    ringing = Driven(lambda t, s, p: (-p * s[0] - s[1], s[0] - p * s[1]), (0.0, 0.0), sigma=1e-6)
    near(jn.scan(ringing, jn.Observe(jn.Lyapunov()), {"p": p}, audit=False).lyapunov, -p, 1e-3)


def test_slow_noise_does_not_shrink_the_error_of_a_rate():
    """A perfect integrator's rate is its mean input, here one that wanders by 10 % over a thousand spikes."""
    reset = [jn.Reset(lambda t, s: s[0] - 1, lambda t, s: (0.0, s[1]))]
    cell = Driven(
        lambda t, s, p: (1 + s[1], -s[1] / 1000), (0.0, 0.0), happenings=lambda p: reset, sigma=0.1 / 500**0.5
    )
    got = jn.scan(cell, jn.Observe(jn.Spikes()), {}, trials=16, audit=False)
    assert got.settled.all() and np.median(abs(got.rate - 1) / got.rate_error) < 1.5  # 0.67 for honest errors


def test_strong_noise_does_not_pull_the_spike_level_down_to_rest():
    """Izhikevich's cell with persistent sodium. An ensemble by Heun's method in NumPy gave these rates, at −20 mV."""

    def rate(t, s, p):
        n, v = s
        sodium = 20 * (v - 60) / (1 + jnp.exp((-20 - v) / 15))
        return 1 / (1 + jnp.exp((-25 - v) / 5)) - n, 4 - 8 * (v + 80) - sodium - 10 * n * (v + 90)

    got = jn.scan(Driven(rate, (0.0, -65.0)), jn.Observe(jn.Spikes()), {"sigma": [1, 2, 5, 10]}, audit=False)
    within(got.rate[2:], [0.0863, 0.1261], np.hypot(got.rate_error[2:], 7e-4))


class Theta(Toy):
    angles, calculus = {"0": 2 * np.pi}, "stratonovich"

    def noise(self, t, s):
        return (self.p * (1 + jnp.cos(s[0])),)


def test_an_angle_that_starts_on_a_saddle_node_gets_a_step_that_suits_its_noise():
    """The step that it comes to must not depend on the start, beyond the factor of a halving."""
    cell = Theta(lambda t, s, p: (1 - jnp.cos(s[0]),), (0.0,), p=3.0)
    got = jn.scan(cell, jn.Observe(jn.Spikes(), transient=0, duration=30), {"initial.0": [0, 2]}, audit=False)
    assert 0.5 < got["dt"][0] / got["dt"][1] < 2
