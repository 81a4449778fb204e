"""Jacobians and linear solves for one point, with no call to LAPACK, which `xla` would make at every step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.aliases import Real
from .vectors import Vector, choose, total

#: A list of rows of scalars for a few scalar variables, otherwise an array.
Matrix = list[list[Array]] | Array
#: Elimination on separate scalars is fast, but its code grows with the cube of the size. Larger matrices use loops.
_MOST_UNROLLED = 8


def stack(x: Vector) -> Array:
    return jnp.concatenate([part.ravel() for part in x])


def unstack(flat: Array, like: Vector) -> Vector:
    ends = np.cumsum([part.size for part in like])
    return tuple(flat[end - part.size : end].reshape(part.shape) for end, part in zip(ends, like, strict=True))


def as_rows(matrix: Array) -> Matrix:
    return [list(row) for row in matrix] if len(matrix) <= _MOST_UNROLLED else matrix


class Looping:
    """A function that holds loops. Its Jacobian's columns are taken together, so that each loop is compiled once."""

    def __init__(self, function: Callable[[Vector], Vector]) -> None:
        self.function = jax.jit(function)

    def __call__(self, x: Vector) -> Vector:
        return self.function(x)


def columns(function: Callable[[Array], Array], x: Array) -> Array:
    """The Jacobian of a function of one array, a column after another, which keeps the program small."""
    return lax.map(lambda e: jax.jvp(function, (x,), (e,))[1], jnp.eye(len(x))).T


def jacobian(function: Callable[[Vector], Vector], x: Vector) -> Matrix:
    large = len(x) > _MOST_UNROLLED or any(part.ndim for part in x)
    if large or isinstance(function, Looping):
        matrix = jax.jacfwd(lambda flat: stack(function(unstack(flat, x))))(stack(x))
        return matrix if large else as_rows(matrix)

    def column(j: int) -> Vector:
        return jax.jvp(lambda value: function((*x[:j], value, *x[j + 1 :])), (x[j],), (jnp.ones_like(x[j]),))[1]

    return [list(row) for row in zip(*map(column, range(len(x))), strict=True)]


def solver_for(matrix: Matrix, like: Vector, shift: Real = 0, factor: Real = 1) -> Callable[[Vector], Vector]:
    """The function b ↦ (shift + factor·matrix)⁻¹ b, by elimination with partial pivoting."""
    if not isinstance(matrix, list):
        inverse = invert(shift * jnp.eye(len(matrix)) + factor * matrix)
        return lambda b: unstack(inverse @ stack(b), like)
    n = len(matrix)
    rows = [[factor * a + shift if i == j else factor * a for j, a in enumerate(row)] for i, row in enumerate(matrix)]
    # A traced index cannot pick from a list, so the pivot is brought up by one conditional swap with each lower row.
    swaps, multipliers, reciprocals = {}, {}, []
    for k in range(n):
        for i in range(k + 1, n):
            swaps[k, i] = abs(rows[i][k]) > abs(rows[k][k])
            rows[k][k:], rows[i][k:] = choose(swaps[k, i], (rows[i][k:], rows[k][k:]), (rows[k][k:], rows[i][k:]))
        reciprocals.append(1 / rows[k][k])
        for i in range(k + 1, n):
            multipliers[k, i] = rows[i][k] * reciprocals[k]
            rows[i][k + 1 :] = [rows[i][j] - multipliers[k, i] * rows[k][j] for j in range(k + 1, n)]

    def solve(right: Vector) -> Vector:
        b = list(right)
        for k in range(n):
            for i in range(k + 1, n):
                b[k], b[i] = choose(swaps[k, i], (b[i], b[k]), (b[k], b[i]))
            for i in range(k + 1, n):
                b[i] = b[i] - multipliers[k, i] * b[k]
        for k in reversed(range(n)):
            b[k] = total([b[k], *(-rows[k][j] * b[j] for j in range(k + 1, n))]) * reciprocals[k]
        return tuple(b)

    return jax.jit(solve)  # traced once, however often it is used


def invert(matrix: Array) -> Array:
    """Gauss–Jordan elimination with partial pivoting."""
    n = len(matrix)

    def eliminate(k: Array, table: Array) -> Array:
        index = jnp.arange(n)
        best = jnp.argmax(jnp.where(index >= k, abs(table[:, k]), -1))
        pivot = table[best] / table[best, k]
        table = table.at[best].set(table[k])
        return (table - jnp.outer(table[:, k], pivot)).at[k].set(pivot)

    return lax.fori_loop(0, n, eliminate, jnp.concatenate([matrix, jnp.eye(n)], axis=1))[:, n:]
