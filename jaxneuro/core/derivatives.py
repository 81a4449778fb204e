"""Reverse-mode derivatives of functions that contain open-ended loops."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from . import parameters

T = TypeVar("T")


def by_forward_mode(function: Callable[[Any], T], model: Any) -> T:
    """`function(model)`, differentiable in either mode in memory that does not grow with its loops.

    The Jacobian is built by forward mode, one column for each number that is being differentiated.
    Where a value is NaN, so is its derivative.
    """
    values = parameters.numbers(model)
    skeleton = parameters.assign(model, dict.fromkeys(values))

    def plain(values: dict[str, Any]) -> T:
        return function(parameters.assign(skeleton, values))

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, Any]:
        [values], [dots] = primals, tangents
        columns, weights, result = [], [], None
        for path, dot in dots.items():
            if isinstance(dot, SymbolicZero) or dot.dtype == jax.dtypes.float0:
                continue

            def column(direction: Any, path: str = path) -> Any:
                return jax.jvp(lambda x: plain({**values, path: x}), (values[path],), (direction,))

            if dot.ndim:
                basis = jnp.eye(dot.size, dtype=dot.dtype).reshape(-1, *dot.shape)
                result, slopes = jax.vmap(column, out_axes=(None, 0))(basis)
            else:
                result, slopes = column(jnp.ones((), dot.dtype))
            columns.append(slopes)
            weights.append(dot)
        result = plain(values) if result is None else result

        def combine(value: Any, *slopes: Any) -> Any:
            if not jnp.issubdtype(value.dtype, jnp.floating):
                return np.zeros(value.shape, jax.dtypes.float0)
            blank, total = jnp.where(jnp.isnan(value), jnp.nan, 0), jnp.zeros_like(value)
            for slope, weight in zip(slopes, weights, strict=True):
                total += (
                    jnp.tensordot(weight.ravel(), slope + blank[None], 1) if weight.ndim else weight * (slope + blank)
                )
            return total

        return result, jax.tree.map(combine, result, *columns)

    wrapped = jax.custom_jvp(plain)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped({path: jnp.asarray(value) for path, value in values.items()})
