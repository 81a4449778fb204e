"""Derivatives of functions that contain open-ended loops, and the doubts about them.

JAX cannot differentiate a `while_loop` in reverse mode. So the Jacobian is built in forward mode, and the rule that JAX
is given is only a product with it, which can be transposed.
"""

import functools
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
from ..core.aliases import Flag, PyTree
from ..core.compilation import CAPTURED, is_traced
from ..core.errors import InputError
from ..core.parameters import Numbers
from .calls import compiled, embedded, kept

T = TypeVar("T")
D = TypeVar("D")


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
    #: The value depends on tangents, and its cycle crosses a kink of the field that is not written as a `switch`.
    KINK = 5


#: Values whose forward derivatives are right, and a `Doubt` for each value about which there may be one.
Qualified = tuple[dict[str, Array], dict[str, Any]]


def doubt_if(where: Flag, reason: Doubt, earlier: Array | int = 0) -> Array:
    """`reason` where the condition holds, unless there is an earlier doubt."""
    return jnp.where(where & (earlier == 0), int(reason), earlier)


def frozen(model: T) -> T:
    """The model with numbers that have no derivatives."""
    return parameters.assign(model, lax.stop_gradient(parameters.numbers(model)))


def slopes_of(function: Callable[[PyTree], tuple[T, D]], model: PyTree, paths: Sequence[str]) -> tuple[T, T, D]:
    """For a function that returns values and doubts: the values, their derivatives, and the doubts.

    The derivatives have a first axis over the numbers at `paths`, in sorted order. They are NaN where the value is
    not finite, or is in doubt.
    """
    values, paths = parameters.numbers(model), [parameters.spelled(model, path) for path in paths]
    flat, unravel = ravel_pytree({path: jnp.asarray(values[path]) for path in paths})

    def column(direction: Array) -> tuple[T, T, D]:
        result, slopes, doubts = jax.jvp(
            lambda flat: function(parameters.assign(model, unravel(flat))), (flat,), (direction,), has_aux=True
        )
        slopes = jax.tree.map(_nan_unless_finite, result, slopes)
        if doubts:
            slopes |= {name: jnp.where(doubt == 0, slopes[name], jnp.nan) for name, doubt in doubts.items()}
        return result, slopes, doubts

    if len(flat) > 1:
        return jax.vmap(column, out_axes=(None, 0, None))(jnp.eye(len(flat)))
    result, slopes, doubts = column(jnp.ones_like(flat))
    return result, jax.tree.map(lambda slope: slope[None], slopes), doubts


def _nan_unless_finite(value: Array, slope: Array) -> Array:
    return jnp.where(jnp.isfinite(value), slope, jnp.nan) if value.dtype.kind == "f" else jnp.zeros(value.shape)


def _weighted_sum(weights: Array, slopes: Array) -> Array:
    """Σ weight·slope, in which a zero times NaN is zero in both modes. A branch that is not taken has such zeros."""
    bad = ~jnp.isfinite(slopes)
    terms = jnp.broadcast_to(weights.reshape(-1, *[1] * (slopes.ndim - 1)), slopes.shape)
    # The NaNs are put in by a "solve" with the identity matrix, because that is the one linear function
    # whose transpose JAX lets us write and can still batch.
    marked = lax.custom_linear_solve(
        lambda x: x, terms, lambda _, x: jnp.where(bad & (x != 0), jnp.nan, x), symmetric=True
    )
    return (marked * jnp.where(bad, 1, slopes)).sum(axis=0)


def by_forward_mode(
    function: Callable[[PyTree], T], model: PyTree, qualified: Callable[[PyTree], Qualified] | None = None
) -> T:
    """`function(model)`, differentiable in either mode in memory that does not grow with its loops.

    The Jacobian is built by forward mode, one column for each number that is being differentiated. It is that of
    `qualified`, if given, which returns the same values and the doubts about them.
    """
    values = parameters.numbers(model)
    skeleton, captured = parameters.assign(model, dict.fromkeys(values)), list[Array]()

    def plain(values: Numbers) -> T:
        return function(parameters.assign(skeleton, values))

    def rule(primals: tuple[Numbers], tangents: tuple[Numbers]) -> tuple[T, T]:
        [values], [dots] = primals, tangents
        dots = {path: d for path, d in dots.items() if _moves(d)}
        if not dots:
            raise InputError(CAPTURED)

        def with_jacobian(values: Numbers) -> tuple[PyTree, PyTree]:
            both: Callable[[PyTree], tuple[PyTree, object]] = qualified or (lambda model: (function(model), {}))
            return slopes_of(both, parameters.assign(skeleton, values), list(dots))[:2]

        code = (function, qualified, sorted(dots))
        if is_traced(values):
            result, jacobian = embedded(with_jacobian, code, skeleton, values, captured)
        else:
            result, jacobian = kept(code, skeleton, values, lambda: compiled(with_jacobian, values))(values)
        weights = jnp.concatenate([dots[path].ravel() for path in sorted(dots)])

        def combine(value: Array, slopes: Array) -> Array | np.ndarray:
            return (
                _weighted_sum(weights, slopes) if value.dtype.kind == "f" else np.zeros(value.shape, jax.dtypes.float0)
            )

        return result, jax.tree.map(combine, result, jacobian)

    if not is_traced(values):
        return jax.device_put(kept(function, skeleton, values, lambda: compiled(plain, values))(values))
    wrapped = jax.custom_jvp(lambda values: embedded(plain, function, skeleton, values, captured))
    wrapped.defjvp(rule, symbolic_zeros=True)
    result = wrapped({path: jnp.asarray(value) for path, value in values.items()})
    if captured:
        _refuse_derivatives(captured)
    return result


@jax.custom_jvp
def _refuse_derivatives(captured: list[Array]) -> None:
    """The rule above knows only the model's own numbers, and not those that its code has closed over."""


@functools.partial(_refuse_derivatives.defjvp, symbolic_zeros=True)
def _(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[None, None]:
    if any(map(_moves, tangents[0])):
        raise InputError(CAPTURED)
    return None, None


def _moves(dot: Array | np.ndarray) -> bool:
    return not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
