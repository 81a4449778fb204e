"""Eigenvalues by Francis's double-shift QR algorithm, written as loops over one array.

Householder reflections reduce the matrix to Hessenberg form, and implicit QR steps in real arithmetic reduce that to
diagonal blocks of one or two rows. The matrix is scaled so that its largest entry is 1. Every loop over rows runs its
whole length under a mask, so that all lanes use the same indices.

Use this module for a test inside another loop: the program is short whatever the matrix's size. It has no derivatives.
For eigenvalues that are results, use `eigen`, which has them and is faster for a few variables.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.precision import epsilon

#: Two sweeps for each eigenvalue are usual, so the limit only ends an iteration that has failed.
_MOST_SWEEPS_EACH = 30
#: Every so many sweeps take other shifts, which breaks the cycles that symmetric matrices can fall into.
_EXCEPTIONAL = 10
#: They are displaced by these shares of the last two subdiagonal entries, which are arbitrary but unequal.
_DISPLACE_FIRST, _DISPLACE_SECOND = 0.75, 0.3


def spectrum(matrix: Array) -> Array:
    """The eigenvalues of a real matrix with comparable entries, in no particular order. NaN if they were not found."""
    matrix = lax.stop_gradient(matrix)
    return lax.complex(*_spectrum(matrix)) if len(matrix) > 1 else matrix[0].astype(complex)


@jax.jit
def _spectrum(matrix: Array) -> tuple[Array, Array]:
    n, size = len(matrix), abs(matrix).max()
    usable = jnp.isfinite(matrix).all()
    size = jnp.where(usable & (size > 0), size, 1)
    h = jnp.where(usable, matrix / size, 0)
    if n > 2:
        # A last row and column of zeros give the last reflection its three rows.
        h = _deflated(jnp.pad(lax.fori_loop(0, n - 2, _clear_column, h), ((0, 1), (0, 1))))
        h = lax.while_loop(
            lambda state: _unreduced(state[0]).any() & (state[1] < _MOST_SWEEPS_EACH * n),
            lambda state: (_sweep(*state), state[1] + 1),
            (h, jnp.array(0)),
        )[0][:n, :n]
        usable &= ~_unreduced(h).any()
    # Each 2 × 2 block that is left holds two eigenvalues, the roots of its characteristic polynomial.
    diagonal, below, above = (_band(h, k) for k in (0, -1, 1))
    mean, half = (diagonal[:-1] + diagonal[1:]) / 2, (diagonal[:-1] - diagonal[1:]) / 2
    discriminant = half**2 + below * above
    root, paired = jnp.sqrt(abs(discriminant)), below != 0
    spread, imag = jnp.where(discriminant > 0, root, 0), jnp.where(paired & (discriminant < 0), root, 0)
    real = jnp.where(jnp.pad(paired, (0, 1)), jnp.pad(mean + spread, (0, 1)), diagonal)
    real = jnp.where(jnp.pad(paired, (1, 0)), jnp.pad(mean - spread, (1, 0)), real)
    size = jnp.where(usable, size, jnp.nan)
    return real * size, (jnp.pad(imag, (0, 1)) - jnp.pad(imag, (1, 0))) * size


def _band(h: Array, k: int) -> Array:
    """The k-th diagonal, as a strided slice."""
    n = len(h)
    return lax.slice(h.ravel(), (k if k >= 0 else -k * n,), (n * n,), (n + 1,))[: n - abs(k)]


def reflector(column: Array, lead: Array) -> Array:
    """v such that 1 − vvᵀ turns the column into a multiple of the axis that `lead` marks. Zero for a zero column."""
    largest = abs(column).max()
    column = column / jnp.where(largest > 0, largest, 1)
    norm = jnp.sqrt((column**2).sum())
    v = column + jnp.where(lead, jnp.where(column < 0, -norm, norm), 0)
    return v * jnp.sqrt(2 / jnp.where(largest > 0, (v**2).sum(), 1))


def _clear_column(k: Array, h: Array) -> Array:
    index = jnp.arange(len(h))
    v = reflector(jnp.where(index > k, h[:, k], 0), index == k + 1)
    h = h - jnp.outer(v, v @ h)
    return h - jnp.outer(h @ v, v)


def _deflated(h: Array) -> Array:
    """With zeros below the subdiagonal, and on it where an entry is negligible."""
    row, column = jnp.arange(len(h))[:, None], jnp.arange(len(h))[None]
    return jnp.where((row <= column) | ((row == column + 1) & (abs(h) > epsilon())), h, 0)


def _unreduced(h: Array) -> Array:
    """For each row, whether a block of three rows or more passes through it and the two above."""
    linked = _band(h, -1) != 0
    return jnp.pad(linked[1:] & linked[:-1], (2, 0))


def _sweep(h: Array, count: Array) -> Array:
    """Chases a bulge down the last block that is larger than 2 × 2."""
    size, index = len(h), jnp.arange(len(h))
    diagonal, left, right = _band(h, 0), jnp.pad(_band(h, -1), (1, 0)), jnp.pad(_band(h, 1), (0, 1))
    last = jnp.where(_unreduced(h), index, 0).max()
    first = jnp.where((left == 0) & (index < last), index, 0).max()

    def at(band: Array, i: Array) -> Array:
        return jnp.where(index == i, band, 0).sum()

    a, d = at(diagonal, last - 1), at(diagonal, last)
    offset = jnp.where(count % _EXCEPTIONAL == _EXCEPTIONAL - 1, abs(at(left, last)) + abs(at(left, last - 1)), 0)
    # The first column of (H − s₁)(H − s₂), in differences, which stay accurate for clustered eigenvalues.
    top, link = at(diagonal, first), at(left, first + 1)
    from_a, from_d = top - a - _DISPLACE_FIRST * offset, top - d - _DISPLACE_SECOND * offset
    x = from_a * from_d - at(right, last - 1) * at(left, last) + at(right, first) * link
    y = link * (from_a + from_d + at(diagonal, first + 1) - top)
    shifted = jnp.stack([x, y, link * at(left, first + 2)])

    def chase(k: Array, h: Array) -> Array:
        zero = jnp.zeros_like(k)
        bulge = lax.dynamic_slice(h, (k, jnp.maximum(k - 1, 0)), (3, 1))[:, 0]
        column = jnp.where((k >= first) & (k + jnp.arange(3) <= last), jnp.where(k == first, shifted, bulge), 0)
        v = reflector(jnp.where(k < last, column, 0), jnp.arange(3) == 0)
        rows = lax.dynamic_slice(h, (k, zero), (3, size))
        h = lax.dynamic_update_slice(h, rows - jnp.outer(v, v @ rows), (k, zero))
        columns = lax.dynamic_slice(h, (zero, k), (size, 3))
        return lax.dynamic_update_slice(h, columns - jnp.outer(columns @ v, v), (zero, k))

    return _deflated(lax.fori_loop(0, size - 2, chase, h))
