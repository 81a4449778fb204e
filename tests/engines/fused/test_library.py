"""Sorting, complex numbers, transforms, linear algebra, special functions and random numbers, against XLA."""

import itertools

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from kernels import assert_ptx_has_the_cpu_s_bits, assert_same, fused, xla

from jaxneuro.engines.fused.operations.sorting import network

POINTS = 11
TIMES = np.linspace(-2, 2, 50)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(POINTS, *shape))


def complexes(*shape, seed=0):
    return normal(*shape, seed=seed) + 1j * normal(*shape, seed=seed + 100)


def with_ties(*shape):
    choices = [-np.inf, -1, -0.0, 0, 0.5, 0.5, 2, 3, np.inf, np.nan]
    return np.random.default_rng(0).choice(choices, (POINTS, *shape))


def sorts(x):
    return jnp.sort(x), jnp.argsort(x), jnp.argsort(x, axis=0, descending=True), jnp.signbit(jnp.sort(x))


def lookups(x):
    counts = jnp.histogram(x, 4, (-1.0, 2.0))[0]
    found = jnp.interp(x, TIMES, np.sin(TIMES)), jnp.searchsorted(TIMES, x), jnp.searchsorted(jnp.sort(x), 0.1)
    return *found, counts, jnp.median(x), jnp.percentile(x, 30.0), *lax.top_k(x, 3)


def convolutions(x, w):
    grouped = lax.conv_general_dilated(
        x.reshape(2, 4, 5), w.reshape(2, 2, 3), (2,), [(1, 2)], (2,), (2,), feature_group_count=2
    )
    by_batch = lax.conv_general_dilated(x.reshape(2, 2, 10), w.reshape(2, 2, 3), (1,), "VALID", batch_group_count=2)
    plane = jax.scipy.signal.convolve2d(x.reshape(8, 5), w.reshape(4, 3), "same")
    return (
        jnp.convolve(x, w),
        jnp.convolve(x[:4], w[:2], "valid"),
        jnp.correlate(x, w, "same"),
        grouped,
        by_batch,
        plane,
    )


def complex_functions(z, w):
    names = "exp expm1 exp2 log log1p log2 sqrt sin cos tan sinh cosh tanh arcsin arctan arccosh sign square conj angle"
    values = [getattr(jnp, name)(z) for name in names.split()]
    return *values, z * w, z / w, z - w, z**w, z**3, 2**z, abs(z), z == w, z != z, lax.rsqrt(z), lax.logistic(z)


def complex_arrays(z, n):
    orbit = lax.while_loop(lambda s: s[0] < n, lambda s: (s[0] + 1, s[1] * z[0, 0] + 1j), (0, z[1]))[1]
    chosen = lax.cond(n > 2, lambda: z.T, lambda: jnp.pad(z, ((0, 0), (0, 0)))[::-1].T * np.arange(5.0)[None])
    table = np.exp(1j * np.arange(120.0))
    changed = z.at[n].add(2j).at[0, n].multiply(z[1, 1]).at[1].set(np.inf * np.ones(5) + 0j)
    sums = z.sum(), z.prod(axis=0), jnp.cumsum(z[0]), jnp.cumprod(z[0]), z @ z, jnp.convolve(z[0], z[1])
    return (
        orbit,
        chosen,
        changed,
        *sums,
        jnp.asarray(table)[n],
        jnp.concatenate([z[n], z[0].real]),
        jnp.arange(3) * z[0, 0],
    )


def transforms(x):
    spectrum = jnp.fft.rfft(x)
    return spectrum, jnp.fft.irfft(spectrum * (1 + 1j), len(x)), jnp.fft.fft(x + 1j * x[::-1]), jnp.fft.ifft(x)


def algebra(a, b):
    positive = a @ a.conj().T + jnp.eye(len(a))
    lower = [lax.linalg.triangular_solve(positive, a, left_side=left, lower=left, transpose_a=turn, conjugate_a=turn)
             for left, turn in itertools.product([False, True], repeat=2)]  # fmt: skip
    slope = jax.grad(lambda a: jnp.linalg.solve(a, b).real.sum())(a)
    return (
        jnp.linalg.solve(a, b),
        jnp.linalg.inv(a),
        *jnp.linalg.slogdet(a),
        jnp.linalg.cholesky(positive),
        slope,
        *lower,
    )


def special_functions(x):
    gammas = special.gammaln(5 * x), special.digamma(5 * x), special.polygamma(1, abs(x)), special.gammainc(2.5, abs(x))
    return *gammas, special.erfinv(x / 3), special.i1e(x), special.zeta(2 + abs(x), 1.5), jnp.nextafter(x, 0.0) - x


def draws(n):
    fixed, own = jax.random.key(3), jax.random.fold_in(jax.random.key(n), 7)
    kinds = jax.random.normal(own), jax.random.uniform(own, (20,)), jax.random.normal(own, (3,), np.float32) > 0
    return n * jax.random.normal(fixed, (4,)), *kinds, jax.random.permutation(own, 6), jax.random.exponential(own)


CASES = {
    "short sorts": (sorts, with_ties(2, 7)),
    "long sorts": (sorts, with_ties(3, 37).astype(np.float32)),
    "lookups": (lookups, 2 * normal(21)),
    "convolutions": (convolutions, normal(40), normal(12, seed=1)),
    "complex functions": (complex_functions, complexes(), complexes(seed=1)),
    "complex arrays": (complex_arrays, complexes(5, 5), np.arange(POINTS) % 5),
    "a short transform": (transforms, normal(4)),
    "a transform of odd length": (transforms, normal(3 * 11)),
    "a long transform": (transforms, normal(96)),
    "transforms of a plane": (lambda x: (jnp.fft.fft2(x), jnp.fft.irfft2(jnp.fft.rfft2(x) ** 2)), normal(2, 3, 10)),
    "a small matrix": (algebra, normal(3, 3), normal(3)),
    "a larger complex matrix": (algebra, complexes(6, 6), complexes(6)),
    "stacked matrices": (lambda a: (jnp.linalg.inv(a), jax.scipy.linalg.lu(a[0, :, :1])[1]), normal(2, 2, 2)),
    "special functions": (special_functions, normal()),
    "random numbers": (draws, np.arange(POINTS)),
}


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_xla(case):
    assert_same(*CASES[case], rtol=1e-12)


@pytest.mark.parametrize("case", sorted(set(CASES) - {"a larger complex matrix", "a long transform"}))
def test_the_ptx_has_the_same_bits(case, cards):
    cards()
    assert_ptx_has_the_cpu_s_bits(*CASES[case])


def test_shared_complex_values_reach_a_gpu(cards):
    cards()
    arguments = (lambda w, x: (w * w, w.sum() * x), complexes(2)[0], normal())
    assert_same(*arguments, varying=[False, True], rtol=1e-15)
    assert_ptx_has_the_cpu_s_bits(*arguments, varying=[False, True])


@pytest.mark.parametrize("n", range(1, 13))
def test_the_network_sorts_every_sequence_of_zeros_and_ones(n):
    """By the zero–one principle it then sorts everything."""
    rows = np.array(list(itertools.product([0, 1], repeat=n)))
    for i, j in network(n):
        rows[:, [i, j]] = np.sort(rows[:, [i, j]], axis=1)
    assert (np.diff(rows, axis=1) >= 0).all()


def test_complex_arithmetic_does_not_overflow_on_the_way():
    z = np.array([1e200 + 2e200j, 3e-200 - 1e-200j, 800 + 0j, 1e-9 + 1e-9j])
    with np.errstate(all="ignore"):
        expected = [z / (2 * z.conj()), abs(z), np.sqrt(z), np.log(z), np.tanh(z.real + 1j)]
    got = fused(lambda z: (z / (2 * z.conj()), abs(z), jnp.sqrt(z), jnp.log(z), jnp.tanh(z.real + 1j)), z)
    np.testing.assert_allclose(got, expected, rtol=1e-15)


def test_a_matrix_that_cannot_be_factorised_gives_no_finite_answer():
    matrices = np.array([np.ones((4, 4)), -np.eye(4), np.full((4, 4), np.nan)])

    def point(a):
        return jnp.isfinite(jnp.linalg.solve(a, jnp.arange(4.0))).all(), jnp.isfinite(jnp.linalg.cholesky(a)).all()

    np.testing.assert_array_equal(fused(point, matrices), [[False, True, False], [False] * 3])
    np.testing.assert_array_equal(fused(jnp.linalg.det, matrices), xla(jnp.linalg.det, matrices))
