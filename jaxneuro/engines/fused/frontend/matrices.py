"""The LAPACK routines behind `solve`, `inv`, `det` and `cholesky`, in JAX, with LAPACK's arguments and results."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..program import SMALL

State = TypeVar("State")


def _for_each(matrix: Array, count: int, step: Callable[[int | Array, State], State], first: State) -> State:
    """A loop, which is unrolled for a matrix in registers, since those cannot be indexed while the kernel runs."""
    if matrix.size > SMALL:
        return lax.fori_loop(0, count, step, first)
    return functools.reduce(lambda state, k: step(k, state), range(count), first)


def _getrf(matrix: Array) -> tuple[Array, Array, Array]:
    """LU with partial pivoting: both factors, the rows swapped in (from 1), and the first zero pivot (from 1)."""
    rows, columns = (jnp.arange(n) for n in matrix.shape)
    count = min(matrix.shape)

    def eliminate(k: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, pivots = state
        size = abs(a[:, k].real) + abs(a[:, k].imag)
        best = jnp.argmax(jnp.where(rows >= k, size, -1))
        row = a[best]
        a = jnp.where((rows == k)[:, None], row[None], jnp.where((rows == best)[:, None], a[k][None], a))
        factors = a[:, k] / jnp.where(row[k] == 0, 1, row[k])
        below = (rows > k)[:, None]
        a = jnp.where(below & (columns > k)[None], a - factors[:, None] * row[None], a)
        a = jnp.where(below & (columns == k)[None], factors[:, None], a)
        return a, pivots.at[k].set(best.astype(jnp.int32) + 1)

    a, pivots = _for_each(matrix, count, eliminate, (matrix, jnp.zeros(count, jnp.int32)))
    return a, pivots, _first(jnp.diagonal(a) == 0)


def _potrf(matrix: Array, uplo: str) -> tuple[Array, Array]:
    """Cholesky's factor in one triangle, with the other left as it was, and the first pivot that is not positive."""
    index = jnp.arange(len(matrix))
    lower = index[:, None] >= index[None]

    def eliminate(k: int | Array, a: Array) -> Array:
        column = a[:, k] / jnp.sqrt(a[k, k].real)
        a = jnp.where(lower & (index > k)[None], a - column[:, None] * column.conj()[None], a)
        return jnp.where(lower & (index == k)[None], column[:, None], a)

    a = _for_each(matrix, len(matrix), eliminate, matrix if uplo == "L" else matrix.T)
    return a if uplo == "L" else a.T, _first(~(jnp.diagonal(a).real > 0))


def _trsm(a: Array, b: Array, side: str, uplo: str, trans_x: str, diag: str) -> Array:
    """The solution of op(a) x = b, or of x op(a) = b if the side is R, by substitution."""
    a, lower = a.conj() if trans_x == "C" else a, uplo == "L"
    if (trans_x != "N") != (side == "R"):
        a, lower = a.T, not lower
    index = jnp.arange(len(a))

    def substitute(step: int | Array, x: Array) -> Array:
        k = step if lower else len(a) - 1 - step
        known = x[k] if diag == "U" else x[k] / a[k, k]
        x = jnp.where((index > k if lower else index < k)[:, None], x - a[:, k][:, None] * known[None], x)
        return jnp.where((index == k)[:, None], known[None], x)

    x = _for_each(a, len(a), substitute, b.T if side == "R" else b)
    return x.T if side == "R" else x


def _first(flags: Array) -> Array:
    return jnp.where(flags.any(), jnp.argmax(flags) + 1, 0).astype(jnp.int32)


ROUTINES: dict[str, Callable[..., object]] = {"getrf": _getrf, "potrf": _potrf, "trsm": _trsm}
#: What a user calls some of the routines that are not here.
OTHERS = dict.fromkeys(("geev", "syevd", "heevd"), "eigenvalues by LAPACK")
OTHERS |= dict.fromkeys(("gesdd", "gesvd"), "a singular value decomposition") | {"geqrf": "a QR decomposition"}


def batched(routine: str, options: dict[str, str]) -> Callable[..., object]:
    def function(*matrices: Array) -> object:
        one = functools.partial(ROUTINES[routine], **options)
        return functools.reduce(lambda f, _: jax.vmap(f), matrices[0].shape[:-2], one)(*matrices)

    return function
