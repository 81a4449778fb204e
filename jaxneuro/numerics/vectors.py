"""Arithmetic on states, which are tuples of separate arrays.

They are never stacked into one array: separate scalars stay in registers on a CPU, and let XLA fuse
a whole step into one kernel on a GPU.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.aliases import Flag, Real

Vector = tuple[Array, ...]
T = TypeVar("T")


def real(number: jax.typing.ArrayLike | Sequence[Real | Sequence[Real]]) -> Array:
    """A float of the current precision."""
    dtype = jnp.result_type(float)
    if isinstance(number, int | float | np.ndarray | np.generic):
        return jnp.asarray(np.asarray(number, dtype))  # JAX's own conversion takes five times as long to trace
    return jnp.asarray(number, dtype)


def total(terms: Iterable[T]) -> T:
    """A sum that does not start from 0, which would be traced as one more addition."""
    return functools.reduce(operator.add, terms)


def some(flags: Iterable[Flag]) -> Flag:
    """Whether any flag is set. It stays a Python False if there are none."""
    flags = [flag for flag in flags if flag is not False]
    return functools.reduce(operator.or_, flags) if flags else False


def _collapse(reduction: Callable[[Array], Array], x: Array) -> Array:
    return reduction(x) if x.ndim else x


def every(flags: Iterable[Array]) -> Array:
    return functools.reduce(operator.and_, (_collapse(jnp.all, flag) for flag in flags))


def raised(x: Real, floor: Real) -> Array:
    """The larger of the two, or x if either is NaN. It is one instruction, where `jnp.maximum` is four."""
    return jnp.where(floor > x, floor, x)


def lowered(x: Real, ceiling: Real) -> Array:
    """The smaller of the two, or x if either is NaN."""
    return jnp.where(ceiling < x, ceiling, x)


def largest(parts: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, (_collapse(jnp.max, part) for part in parts))


def smallest(parts: Iterable[Real]) -> Array:
    return functools.reduce(jnp.minimum, (_collapse(jnp.min, real(part)) for part in parts))


def dot(x: Vector, y: Vector) -> Array:
    return total(_collapse(jnp.sum, a * b) for a, b in zip(x, y, strict=True))


def length(x: Vector) -> Array:
    """The 1-norm, which is the cheapest."""
    return total(_collapse(jnp.sum, abs(a)) for a in x)


def scaled(factor: Real, x: Vector) -> Vector:
    return tuple(factor * a for a in x)


def moved(x: Vector, distance: Real, direction: Vector) -> Vector:
    return tuple(a + distance * b for a, b in zip(x, direction, strict=True))


def minus(x: Vector, y: Vector) -> Vector:
    return tuple(a - b for a, b in zip(x, y, strict=True))


def combination(weights: Sequence[float], vectors: Sequence[Vector]) -> Vector:
    """A weighted sum that spends nothing on weights of 0 and 1."""
    terms = [v if w == 1 else scaled(w, v) for w, v in zip(weights, vectors, strict=False) if w]
    return tuple(total(parts) for parts in zip(*terms, strict=True))


def choose(flag: Flag, yes: T, no: T) -> T:
    """One of two pytrees."""
    if isinstance(flag, bool):
        return yes if flag else no
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), yes, no)


def when(flag: Flag, change: Callable[[], T], otherwise: T) -> T:
    """`change()` if the flag is set. The fused engine skips the work unless some lane needs it."""
    if isinstance(flag, bool):
        return change() if flag else otherwise
    return lax.cond(flag, change, lambda: otherwise)


def descending_order(keys: Array) -> Array:
    """The indices that sort an array, largest first. Equal elements keep their order, and NaNs come last."""
    return jnp.argsort(-keys)
