"""Elementwise functions of complex numbers, in JAX, in terms of their real and imaginary parts."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def _multiply(z: Array, w: Array) -> Array:
    return lax.complex(z.real * w.real - z.imag * w.imag, z.real * w.imag + z.imag * w.real)


def _divide(z: Array, w: Array) -> Array:
    """Smith's method, which never squares the divisor's parts."""
    wide = abs(w.real) >= abs(w.imag)
    large, small = jnp.where(wide, w.real, w.imag), jnp.where(wide, w.imag, w.real)
    a, b = jnp.where(wide, z.real, z.imag), jnp.where(wide, z.imag, z.real)
    ratio = jnp.where(large == 0, 0, small / large)
    size = large + small * ratio
    return lax.complex((a + b * ratio) / size, jnp.where(wide, b - a * ratio, a * ratio - b) / size)


def _scaled(z: Array, factor: Array | float) -> Array:
    return lax.complex(z.real * factor, z.imag * factor)


def _times_i(z: Array) -> Array:
    return lax.complex(-z.imag, z.real)


def _product(large: Array, x: Array) -> Array:
    """It is zero if x is, even where the other factor has overflowed."""
    return jnp.where(x == 0, x, large * x)


def _exp(z: Array) -> Array:
    size = jnp.exp(z.real)
    return lax.complex(size * jnp.cos(z.imag), _product(size, jnp.sin(z.imag)))


def _expm1(z: Array) -> Array:
    real = jnp.expm1(z.real) * jnp.cos(z.imag) - 2 * jnp.sin(z.imag / 2) ** 2
    return lax.complex(real, _exp(z).imag)


def _sinh(z: Array) -> Array:
    return lax.complex(jnp.sinh(z.real) * jnp.cos(z.imag), _product(jnp.cosh(z.real), jnp.sin(z.imag)))


def _cosh(z: Array) -> Array:
    return lax.complex(jnp.cosh(z.real) * jnp.cos(z.imag), _product(jnp.sinh(z.real), jnp.sin(z.imag)))


def _tanh(z: Array) -> Array:
    """(t + i·s)/(1 + i·t·s) with t = tanh x and s = tan y, multiplied out so that nothing cancels."""
    t, s = jnp.tanh(z.real), jnp.tan(z.imag)
    size = 1 + (t * s) ** 2
    return lax.complex(t * (1 + s * s) / size, s / jnp.cosh(z.real) ** 2 / size)


def _power(z: Array, w: Array) -> Array:
    return jnp.where(w == 0, 1, jnp.where((z == 0) & (w.real > 0), 0, jnp.exp(w * jnp.log(z))))


def _sign(z: Array) -> Array:
    size = jnp.where(z == 0, 1, abs(z))
    return lax.complex(z.real / size, z.imag / size)


def compare(direction: str, z: Array, w: Array) -> Array:
    """Only equality has a meaning."""
    equal = (z.real == w.real) & (z.imag == w.imag)
    return {"EQ": equal, "NE": ~equal}[direction]


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "multiply": _multiply,
    "square": lambda z: lax.complex((z.real - z.imag) * (z.real + z.imag), 2 * z.real * z.imag),
    "divide": _divide,
    "abs": lambda z: jnp.hypot(z.real, z.imag),
    "sign": _sign,
    "rsqrt": lambda z: 1 / jnp.sqrt(z),
    "exponential": _exp,
    "exponential_minus_one": _expm1,
    "exp2": lambda z: _exp(_scaled(z, math.log(2))),
    "log2": lambda z: _scaled(jnp.log(z), 1 / math.log(2)),
    "logistic": lambda z: 1 / (1 + _exp(-z)),
    "power": _power,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sine": lambda z: -_times_i(_sinh(_times_i(z))),
    "cosine": lambda z: _cosh(_times_i(z)),
    "tan": lambda z: -_times_i(_tanh(_times_i(z))),
}
