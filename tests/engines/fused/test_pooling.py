"""Pools of points, whose lanes are refilled. `test_random_programs` tries them on many shapes of program."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import module

import jaxneuro as jn
from jaxneuro.core.loops import steps_go_on
from jaxneuro.core.precision import using
from jaxneuro.engines import kernels
from jaxneuro.engines.fused import Kernel


def sum_below(n):
    return lax.while_loop(lambda c: steps_go_on(c[0] < n), lambda c: (c[0] + 1, c[1] + c[0]), (0, 0))[1]


def two_sums(n, times):
    def add(carry):
        return carry[0] + 1, carry[1] + sum_below(n + carry[0] % 3) + sum_below(n % 7)

    return lax.while_loop(lambda carry: carry[0] < times, add, (jnp.array(0), 0))[1]


@pytest.fixture(scope="module")
def kernel():
    with using(64):
        return Kernel(module(two_sums, [np.arange(1), 3], [True, False]), [True, False])


@pytest.mark.parametrize("count", [0, 1, 9, 1000, 5003])
@pytest.mark.parametrize("threads", [1, 3])
def test_every_point_comes_back_to_its_place(kernel, count, threads):
    n, reported = np.random.default_rng(0).integers(0, 300, count), []
    kernel.threads = threads
    expected = sum((n + i) * (n + i - 1) // 2 + (n % 7) * (n % 7 - 1) // 2 for i in range(3))
    np.testing.assert_array_equal(kernel([n, 3], count, reported.append)[0], expected)
    assert kernel.source.pool < 5003
    assert sum(reported) == count


def test_a_pool_that_has_begun_can_be_stopped(kernel):
    """Left to itself it would never end."""

    def interrupt(done):
        raise KeyboardInterrupt

    kernel.threads = 1
    with pytest.raises(KeyboardInterrupt):
        kernel([np.arange(20), 2**62], 20, interrupt)


@pytest.mark.parametrize("precision", [64, 32])
def test_a_decided_map_has_the_bits_of_single_vectors(precision, monkeypatch):
    """It has rest, cycles and chaos, resets, and a measure with a large array."""
    model, over = jn.models.Izhikevich(a=0.2, b=2, c=-56, d=-16), {"I": np.linspace(-110, -80, 40)}
    request = model, jn.Observe(jn.Lyapunov(), jn.Spikes(), jn.Regime(), jn.Samples(count=20)), over
    monkeypatch.setattr("jaxneuro.engines.fused.lanes.cores", lambda: 1)
    kernels._kernels.clear()
    pooled = jn.scan(*request, precision=precision, audit=False)
    assert any(kernel.source.pool for kernel in kernels._kernels.values())
    assert set(pooled.regime.values) >= {jn.Regime.REST, jn.Regime.PERIODIC, jn.Regime.CHAOTIC}
    kernels._kernels.clear()
    assert jn.scan(*request, precision=precision, audit=False, chunk=8).equals(pooled)
    assert not any(kernel.source.pool for kernel in kernels._kernels.values())


def test_a_constant_exponent_beside_a_varying_one_rounds_as_it_does_without_a_pool():
    def powers(x, n):
        exponents = jnp.array([3.0, n])

        def steps(y):
            return lax.while_loop(lambda c: steps_go_on(c[0] < n), lambda c: (c[0] + 1, c[1] + x**exponents), (0, y))[1]

        return lax.while_loop(lambda y: y[0] < 1, lambda y: steps(steps(y)), jnp.zeros(2))

    args = list(np.random.default_rng(0).uniform(1, 2, (2, 100)))
    pooled, alone = (Kernel(module(powers, args, [True] * 2), [True] * 2, most=most) for most in (2**20, 1))
    assert (bool(pooled.source.pool), alone.source.pool) == (True, None)
    np.testing.assert_array_equal(pooled(args, 100), alone(args, 100))
