"""The fused engine's own functions against mpmath, and against NumPy at the edges."""

import itertools
from functools import cache

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from kernels import TARGETS, fused

N = 1500
PRECISIONS = [np.float64, np.float32]


def spread(rng, low, high, signed=True):
    return np.exp(rng.uniform(np.log(low), np.log(high), N)) * (rng.choice([-1, 1], N) if signed else 1)


def arguments(name, dtype):
    """Seeded arguments over the whole range in which argument and result are normal numbers."""
    rng, info = np.random.default_rng(1), np.finfo(dtype)
    tiny, huge = float(info.tiny) * 1.01, float(info.max) * 0.99
    low, high = np.log(tiny), np.log(huge)
    small, near_one = rng.uniform(-2, 2, N), 1 + spread(rng, float(info.eps), 0.5)
    if name == "pow":
        x = np.concatenate([spread(rng, tiny, huge, False), near_one, rng.uniform(0.5, 2, N)]).astype(dtype)
        x = x[x != 1]
        return [x, (rng.uniform(low, high, x.size) / np.log(x.astype(float))).astype(dtype)]
    if name == "atan2":
        return [np.concatenate([spread(rng, 1e-18, 1e18), rng.uniform(-2, 2, 2 * N)]).astype(dtype) for _ in "yx"]
    zeros = np.pi / 2 * np.concatenate([np.arange(1, 700), rng.integers(1, 660_000, N)])
    parts = {
        "exp": [rng.uniform(low, high, N), small, spread(rng, tiny, 1), [low, high]],
        "expm1": [rng.uniform(-60, high, N), small, spread(rng, tiny, 1), [high]],
        "log": [spread(rng, tiny, huge, False), near_one, abs(small)],
        "log1p": [spread(rng, tiny, huge, False), spread(rng, tiny, 1), near_one - 1, -spread(rng, 0.5, 0.9999, False)],
        "tanh": [spread(rng, tiny, huge), small, small / 4, 10 * small],
        "cosh": [rng.uniform(-high, high, N), small, [high + 0.69]],
        "sinh": [rng.uniform(-high, high, N), small, spread(rng, tiny, 30), [high + 0.69]],
        "sin": [spread(rng, tiny, huge), spread(rng, 1, 2e6), 4 * small, zeros],
        "cos": [spread(rng, tiny, huge), spread(rng, 1, 2e6), 4 * small, zeros],
        "atan": [spread(rng, tiny, huge), small],
    }[name]
    return [np.concatenate(parts).astype(dtype)]


NAMES = ["exp", "expm1", "log", "log1p", "pow", "tanh", "cosh", "sinh", "sin", "cos", "atan", "atan2"]


@cache
def exact(name, dtype):
    function = mpmath.power if name == "pow" else getattr(mpmath, name)
    with mpmath.workprec(120):
        return [function(*(mpmath.mpf(float(x)) for x in xs)) for xs in zip(*arguments(name, dtype), strict=True)]


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", NAMES)
def test_within_four_ulp(name, dtype):
    for target in TARGETS:
        [got] = fused(getattr(jnp, name), *arguments(name, dtype), target=target)
        with mpmath.workprec(120):
            errors = [
                float(abs(float(a) - b) / float(np.spacing(abs(dtype(float(b))))))
                for a, b in zip(got, exact(name, dtype), strict=True)
            ]
        assert np.max(errors) <= 4, target.cpu


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", [*NAMES, "fmod", "tan", "sqrt"])
def test_nan_infinities_and_zeros(name, dtype):
    edges = [0.0, 1.0, 0.5, 2.0, 3.0, 1e4, float(np.finfo(dtype).max), np.inf]
    edges = [np.nan, *edges, *(-x for x in edges)]
    args = np.array(list(itertools.product(edges, repeat=getattr(np, name).nin)), dtype).T
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*args)
    expected = np.where(abs(expected) < np.finfo(dtype).tiny, np.copysign(dtype(0), expected), expected)
    for target in TARGETS:
        [got] = fused(getattr(jnp, name), *args, target=target)
        np.testing.assert_allclose(got, expected, rtol=4 * np.finfo(dtype).eps)
        numbers = ~np.isnan(expected)
        np.testing.assert_array_equal(np.signbit(got[numbers]), np.signbit(expected[numbers]))


def test_values_that_must_be_exact():
    got = fused(lambda x: (jnp.exp(x), jnp.cos(x), jnp.cosh(x), jnp.log(x + 1), jnp.exp2(x + 3)), np.zeros(1))
    assert [x.item() for x in got] == [1, 1, 1, 0, pytest.approx(8, rel=1e-15)]


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_remainder_is_exact(dtype):
    rng = np.random.default_rng(2)
    y = np.tile(spread(rng, 1e-3, 1e3), 3).astype(dtype)
    times = np.concatenate([spread(rng, 0.1, 1e12), np.round(spread(rng, 1, 1e8)), rng.integers(1, 9, N)])
    x = (y * times).astype(dtype)
    for target in TARGETS:
        np.testing.assert_array_equal(fused(jnp.fmod, x, y, target=target)[0], np.fmod(x, y))
