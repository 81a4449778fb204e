"""The linear relations between the rows of a matrix, by Gram–Schmidt with pivoting."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.precision import epsilon, is_double


class Relations(NamedTuple):
    #: Row k holds the weights of a combination that vanishes, scaled so that the largest is ±1, if row k of the matrix
    #: depends on the others. Otherwise it is zero. The combinations are independent, and span all that vanish.
    weights: Array
    is_dependent: Array


def relations(matrix: Array, roundings: float) -> Relations:
    """A row depends on others if they leave less than so many roundings of it, however small it is beside them.

    In float32 they must leave nothing, since a slow process beside a fast one may well be as small as that.
    """
    (count, width), tolerance = matrix.shape, roundings * epsilon() * is_double()
    sizes = lax.stop_gradient(abs(matrix).max(axis=1, keepdims=True))
    sizes, index = jnp.where(sizes > 0, sizes, 1), jnp.arange(count)

    def eliminate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, is_left = carry
        rows = table[:, :width]
        squares = jnp.where(is_left, (rows * rows).sum(axis=1), 0)
        k = jnp.argmax(squares)
        is_pivot = ~(squares[k] <= tolerance**2)
        is_left &= ~is_pivot | (index != k)
        shares = (rows * rows[k][None]).sum(axis=1) / jnp.where(is_pivot, squares[k], 1)
        return table - jnp.outer(jnp.where(is_left & is_pivot, shares, 0), table[k]), is_left

    first = jnp.concatenate([matrix, jnp.eye(count)], axis=1) / sizes, jnp.ones(count, bool)
    table, is_dependent = lax.fori_loop(0, count, eliminate, first)
    weights = table[:, width:]
    largest = lax.stop_gradient(abs(weights).max(axis=1, keepdims=True))
    return Relations(jnp.where(is_dependent[:, None], weights / largest, 0), is_dependent)
