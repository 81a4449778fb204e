"""Functions whose plain derivatives fail in real files, and roundings that need no switch of their own.

`dynamics/fields/inspection.py` looks for jumps that no switch locates. It passes over a compiled function whose name
begins with `_smooth`, so the roundings whose jumps are already accounted for have such names.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

Arrays = tuple[Array, ...]


@jax.jit
def _smooth_floor(x: Array) -> Array:
    return jnp.floor(x)


@jax.jit
def _smooth_located_floor(x: Array, floor: Array) -> Array:
    """Returns `floor`, which a switch has found. `dynamics/fields/stimulus.py` knows the name, and reads it as ⌊x⌋."""
    return floor


@jax.jit
def _smooth_is_small(x: Array, limit: float) -> Array:
    return abs(x) < limit


@jax.jit
def _smooth_remainder(x: Array, y: Array, floor: Array) -> Array:
    """For a negative divisor, XPPAUT's mod is C's, plus the divisor if that is negative."""
    rest = lax.rem(x, y)
    return jnp.where(y > 0, x - y * floor, jnp.where(rest < 0, rest + y, rest))


@jax.jit
def _smooth_held_sample(straight: Array, cell: Array, values: Array) -> Array:
    """The value at the left of the cell, which a switch has found. XPPAUT holds the first one a cell earlier too."""
    is_inside = (cell >= -1) & (cell < len(values) - 1)
    return jnp.where(is_inside, values[jnp.clip(cell, 0, len(values) - 1).astype(int)], straight)


@jax.jit
def _smooth_cubic_samples(straight: Array, position: Array, values: Array) -> Array:
    """The cubic through the four nearest values, but in the first and the last cell a line."""
    cell = jnp.clip(jnp.floor(position), 1, len(values) - 3)
    s, (a, b, c, d) = position - cell, lax.dynamic_slice_in_dim(values, cell.astype(int) - 1, 4)
    cubic = b + s * (c - b) - s * (1 - s) * ((2 - s) * (a - 2 * b + c) + (1 + s) * (b - 2 * c + d)) / 6
    return jnp.where((s >= 0) & (s <= 1), cubic, straight)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def sigmoid(u: Array, constant: float) -> Array:
    """1/(constant + exp u). A steep one overflows harmlessly, but its plain derivative is then ∞/∞."""
    return 1 / (constant + jnp.exp(u))


@sigmoid.defjvp
def _sigmoid_jvp(constant: float, primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    value = sigmoid(primals[0], constant)
    return value, value * (constant * value - 1) * tangents[0]


@jax.custom_jvp
def _ratio(x: Array, y: Array) -> Array:
    """x/y, with derivatives that never square y."""
    return x / y


@_ratio.defjvp
def _ratio_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    value = _ratio(*primals)
    return value, _ratio(tangents[0] - value * tangents[1], primals[1])


@jax.custom_jvp
def power(x: Array, y: Array) -> Array:
    """x^y, with derivatives that stay finite for a base that is about to underflow, and are zero once it has."""
    return x**y


def _power_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    (x, y), (dx, dy), value = primals, tangents, power(*primals)
    base, slope = jnp.where(x == 0, 1, x), jnp.zeros_like(value)
    if not isinstance(dx, SymbolicZero):
        slope += y * value * _ratio(dx, base)
    if not isinstance(dy, SymbolicZero):
        slope += value * jnp.log(abs(base)) * dy
    return value, slope


power.defjvp(_power_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def whole_power(x: Array, y: Array, usual: int) -> Array:
    """x^y where y equals `usual`, with its derivative by y too."""
    return x**usual


def _whole_power_jvp(usual: int, primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    value, slope = whole_power(x, y, usual), jnp.zeros_like(x)
    if usual and not isinstance(dx, SymbolicZero):
        slope += usual * whole_power(x, y - 1, usual - 1) * dx
    if not isinstance(dy, SymbolicZero):
        slope += value * jnp.log(jnp.where(x == 0, 1, abs(x))) * dy
    return value, slope


whole_power.defjvp(_whole_power_jvp, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=2)
def power_near(x: Array, y: Array, usual: int) -> Array:
    """An exponent that is a parameter seldom leaves its whole value, and products are far cheaper than a power."""
    return lax.cond(y == usual, lambda: whole_power(x, y, usual), lambda: power(x, y))


# Compiled, each is traced once, and its calls in different cells can be seen to be alike.
compiled_power, compiled_sigmoid = jax.jit(power), jax.jit(sigmoid, static_argnums=1)
floor, located_floor = _smooth_floor, _smooth_located_floor
is_small, remainder = _smooth_is_small, _smooth_remainder
held_sample, cubic_samples = _smooth_held_sample, _smooth_cubic_samples
