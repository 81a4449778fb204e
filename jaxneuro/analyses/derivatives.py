"""Derivatives of functions that contain open-ended loops, and the doubts about them."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ..core import parameters
from ..core.compilation import is_traced
from .calls import compiled, embedded, kept

T = TypeVar("T")


class Doubt(IntEnum):
    """Why a derivative is NaN although its value is not. The numbers are stored in results, so they never change."""

    OK = 0
    #: The orbit is neither at rest nor on a cycle: it is chaotic, quasiperiodic, or has not settled.
    APERIODIC = 1
    #: The solution is at a bifurcation, or two eigenvalues meet.
    BIFURCATION = 2
    #: The value is not yet that of the attractor, or its derivative is beyond the precision.
    NOT_CONVERGED = 3
    #: The derivative came out infinite or NaN.
    UNDEFINED = 4


#: Values whose forward derivatives are right, and a `Doubt` for each value about which there may be one.
Qualified = tuple[dict[str, Array], dict[str, Any]]


def doubt_if(where: Any, reason: Doubt, earlier: Any = 0) -> Array:
    return jnp.where(where & (earlier == 0), int(reason), earlier)


def frozen(model: T) -> T:
    """The model with numbers that have no derivatives."""
    return parameters.assign(model, lax.stop_gradient(parameters.numbers(model)))


def slopes_of(function: Callable[[Any], Any], model: Any, paths: Sequence[str]) -> tuple[Any, Any, Any]:
    """For a function that returns values and doubts: the values, their derivatives, and the doubts.

    The derivatives have a first axis over the numbers at `paths`, in sorted order. They are NaN where the value is
    not finite, or is in doubt.
    """
    values, paths = parameters.numbers(model), [parameters.spelled(model, path) for path in paths]
    flat, unravel = ravel_pytree({path: jnp.asarray(values[path]) for path in paths})

    def column(direction: Array) -> Any:
        result, slopes, doubts = jax.jvp(
            lambda flat: function(parameters.assign(model, unravel(flat))), (flat,), (direction,), has_aux=True
        )
        slopes = jax.tree.map(
            lambda x, s: jnp.where(jnp.isfinite(x), s, jnp.nan) if x.dtype.kind == "f" else jnp.zeros(x.shape),
            result, slopes,
        )  # fmt: skip
        if doubts:
            slopes |= {name: jnp.where(doubt == 0, slopes[name], jnp.nan) for name, doubt in doubts.items()}
        return result, slopes, doubts

    if len(flat) > 1:
        return jax.vmap(column, out_axes=(None, 0, None))(jnp.eye(len(flat)))
    result, slopes, doubts = column(jnp.ones_like(flat))
    return result, jax.tree.map(lambda slope: slope[None], slopes), doubts


def _times(weights: Array, slopes: Array) -> Array:
    """Σ weight·slope, in which a zero times NaN is zero in both modes. A branch that is not taken has such zeros."""
    bad = ~jnp.isfinite(slopes)
    terms = jnp.broadcast_to(weights.reshape(-1, *[1] * (slopes.ndim - 1)), slopes.shape)
    # This is the one linear function whose transpose JAX lets us write and can still batch.
    marked = lax.custom_linear_solve(
        lambda x: x, terms, lambda _, x: jnp.where(bad & (x != 0), jnp.nan, x), symmetric=True
    )
    return (marked * jnp.where(bad, 1, slopes)).sum(axis=0)


def by_forward_mode(function: Callable[[Any], T], model: Any, qualified: Callable[[Any], Any] | None = None) -> T:
    """`function(model)`, differentiable in either mode in memory that does not grow with its loops.

    The Jacobian is built by forward mode, one column for each number that is being differentiated. It is that of
    `qualified`, if given, which returns the same values and the doubts about them.
    """
    values = parameters.numbers(model)
    skeleton = parameters.assign(model, dict.fromkeys(values))

    def plain(values: dict[str, Any]) -> T:
        return function(parameters.assign(skeleton, values))

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, Any]:
        [values], [dots] = primals, tangents
        dots = {path: d for path, d in dots.items() if not isinstance(d, SymbolicZero) and d.dtype != jax.dtypes.float0}

        def with_jacobian(values: dict[str, Any]) -> tuple[T, Any]:
            both: Any = qualified or (lambda model: (function(model), {}))
            return slopes_of(both, parameters.assign(skeleton, values), list(dots))[:2]

        code = (function, qualified, sorted(dots))
        if is_traced(values):
            result, jacobian = embedded(with_jacobian, code, skeleton, values)
        else:
            result, jacobian = kept(code, skeleton, values, lambda: compiled(with_jacobian, values))(values)
        weights = jnp.concatenate([dots[path].ravel() for path in sorted(dots)])

        def combine(value: Any, slopes: Any) -> Any:
            return _times(weights, slopes) if value.dtype.kind == "f" else np.zeros(value.shape, jax.dtypes.float0)

        return result, jax.tree.map(combine, result, jacobian)

    if not is_traced(values):
        return jax.device_put(kept(function, skeleton, values, lambda: compiled(plain, values))(values))
    wrapped = jax.custom_jvp(lambda values: embedded(plain, function, skeleton, values))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped({path: jnp.asarray(value) for path, value in values.items()})
