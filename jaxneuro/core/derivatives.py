"""Reverse-mode derivatives of functions that contain open-ended loops."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from . import parameters
from .compilation import compiled, is_traced, kept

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
        dots = {path: d for path, d in dots.items() if not isinstance(d, SymbolicZero) and d.dtype != jax.dtypes.float0}
        size = sum(dot.size for dot in dots.values())

        def with_jacobian(values: dict[str, Any]) -> tuple[T, Any]:
            flat, unravel = ravel_pytree({path: values[path] for path in dots})

            def column(direction: Any) -> Any:
                result, slopes = jax.jvp(lambda flat: plain(values | unravel(flat)), (flat,), (direction,))
                return result, jax.tree.map(lambda s: jnp.zeros(s.shape) if s.dtype == jax.dtypes.float0 else s, slopes)

            if size == 1:
                result, slopes = column(jnp.ones_like(flat))
                return result, jax.tree.map(lambda slope: slope[None], slopes)
            return jax.vmap(column, out_axes=(None, 0))(jnp.eye(size))

        result, jacobian = (with_jacobian if is_traced(values) else compiled(with_jacobian, values))(values)
        weights = jnp.concatenate([dots[path].ravel() for path in sorted(dots)] or [jnp.zeros(0)])

        def combine(value: Any, slopes: Any) -> Any:
            if not jnp.issubdtype(value.dtype, jnp.floating):
                return np.zeros(value.shape, jax.dtypes.float0)
            slopes = jnp.where(jnp.isnan(value)[None], jnp.nan, slopes)
            return (weights.reshape(size, *[1] * value.ndim) * slopes).sum(axis=0)

        return result, jax.tree.map(combine, result, jacobian)

    if not is_traced(values):
        return jax.device_put(kept(function, skeleton, values, lambda: compiled(plain, values))(values))
    wrapped = jax.custom_jvp(plain)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped({path: jnp.asarray(value) for path, value in values.items()})
