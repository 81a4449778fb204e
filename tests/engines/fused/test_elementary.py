"""The fused engine's own functions against mpmath, and against NumPy at the edges."""

import itertools
from functools import cache

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from jax import lax
from kernels import TARGETS, assert_ptx_has_the_cpu_s_bits, fused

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
    zeros = np.pi / 2 * np.concatenate([np.arange(1, 700), rng.integers(1, 660_000, N), rng.integers(1, 2**50, N)])
    # No float64 is nearer to a multiple of π/2.
    zeros = np.append(zeros, 6381956970095103 * 2.0**797 if dtype == np.float64 else 16367173 * 2.0**72)
    inside = np.concatenate([spread(rng, tiny, 1), small / 2, (1 - spread(rng, float(info.eps), 0.5, False))])
    tail = 26.5 if dtype == np.float64 else 9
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
        "tan": [spread(rng, tiny, huge), spread(rng, 1, 2e6), 4 * small, zeros],
        "atan": [spread(rng, tiny, huge), small],
        "asin": [inside, -inside],
        "acos": [inside, -inside],
        "asinh": [spread(rng, tiny, huge), small, 10 * small],
        "acosh": [spread(rng, 1, huge, False), 1 + spread(rng, float(info.eps), 9, False)],
        "atanh": [inside],
        "cbrt": [spread(rng, tiny, huge), small],
        "erf": [spread(rng, tiny, huge), small, 3 * small],
        "erfc": [spread(rng, tiny, tail), small, rng.uniform(0, tail, N)],
    }[name]
    return [np.concatenate(parts).astype(dtype)]


NAMES = ["exp", "expm1", "log", "log1p", "pow", "tanh", "cosh", "sinh", "sin", "cos", "atan", "atan2"]
NAMES += ["tan", "asin", "acos", "asinh", "acosh", "atanh", "cbrt", "erf", "erfc"]


def in_jax(name):
    return getattr(lax if name.startswith("erf") else jnp, name)


@cache
def exact(name, dtype):
    others = {"pow": mpmath.power, "cbrt": lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x))}
    function = others.get(name) or getattr(mpmath, name)
    with mpmath.workprec(120):
        return [function(*(mpmath.mpf(float(x)) for x in xs)) for xs in zip(*arguments(name, dtype), strict=True)]


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", NAMES)
def test_within_four_ulp(name, dtype):
    for target in TARGETS:
        [got] = fused(in_jax(name), *arguments(name, dtype), target=target)
        with mpmath.workprec(120):
            errors = [
                float(abs(float(a) - b) / float(np.spacing(abs(dtype(float(b))))))
                for a, b in zip(got, exact(name, dtype), strict=True)
            ]
        assert np.max(errors) <= 4, target.cpu


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", [*NAMES, "fmod", "sqrt"])
def test_nan_infinities_and_zeros(name, dtype):
    edges = [0.0, 1.0, 0.5, 2.0, 3.0, 1e4, float(np.finfo(dtype).max), np.inf]
    edges = [np.nan, *edges, *(-x for x in edges)]
    reference = getattr(scipy.special if name.startswith("erf") else np, name)
    args = np.array(list(itertools.product(edges, repeat=reference.nin)), dtype).T
    with np.errstate(all="ignore"):
        expected = reference(*args)
    expected = np.where(abs(expected) < np.finfo(dtype).tiny, np.copysign(dtype(0), expected), expected)
    for target in TARGETS:
        [got] = fused(in_jax(name), *args, target=target)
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
    x, info = (y * times).astype(dtype), np.finfo(dtype)
    wide = [spread(rng, float(info.tiny / info.eps), float(info.max)).astype(dtype) for _ in "xy"]
    x, y = np.append(x, wide[0]), np.append(y, wide[1])
    for target in TARGETS:
        np.testing.assert_array_equal(fused(jnp.fmod, x, y, target=target)[0], np.fmod(x, y))


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_ptx_gives_the_same_bits(dtype, cards):
    cards()
    names = [name for name in NAMES if name not in ("pow", "atan2")]
    edges = np.array([0, -0.0, 1, -1, np.inf, -np.inf, np.nan], dtype)
    columns = [np.append(np.resize(arguments(name, dtype)[0][::7], 1500), edges) for name in names]
    x, y = (np.append(np.resize(z[::3], 1500), edges) for z in arguments("pow", dtype))

    def every(x, y, *own):
        return [in_jax(name)(z) for name, z in zip(names, own, strict=True)], x**y, jnp.atan2(x, y), jnp.fmod(x, y)

    # Some of these arguments make subnormal numbers on the way.
    assert_ptx_has_the_cpu_s_bits(every, x, y, *columns, flush=True)


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_gpu_divides_by_a_shared_number_with_products_and_rounds_correctly(dtype, cards):
    seen, rng, info = cards(), np.random.default_rng(3), np.finfo(dtype)
    hardest = [2 - k * info.eps for k in range(1, 5)] + [1 + info.eps, 3, -10, 0.1]
    divisors = np.array([*hardest, *rng.uniform(1, 2, 8)], dtype)
    x = np.concatenate([rng.uniform(1, 2, 20000), 2 - np.arange(1, 999) * info.eps, [0, -0.0]]).astype(dtype)
    assert_ptx_has_the_cpu_s_bits(lambda x, d: (x / d, x / 18, x / 5040), x, divisors, varying=[True, False])
    assert seen.executed["divisions64"] == seen.executed["divisions32"] == 0
    wide = np.append(spread(rng, float(info.tiny), float(info.max)), [0, np.inf, np.nan]).astype(dtype)
    odd = np.array([0, -0.0, np.inf, np.nan, info.tiny, info.max, 1e-8, 1e8, 1e30, 7], dtype)
    assert_ptx_has_the_cpu_s_bits(lambda x, d: x / d, wide, odd, varying=[True, False], flush=True)
