"""Counter-based random numbers: each is a function of a key and a counter, so no generator has a state.

The cipher is Threefry2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), which needs only sums, rotations and
XOR of 32-bit words. Box and Muller's method has no rejection loop, so it suits lanes. It is worked in float32 at either
precision, which is twice as fast, and errs far less than any statistic could show.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .vectors import real

Words = tuple[Array, Array]
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA
#: The terms of the Taylor series of sin(πx/2) that bring it within the rounding of float32 for |x| ≤ 1.
_SINE = [(-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6)]


def word(number: ArrayLike) -> Array:
    return jnp.asarray(np.uint32(number) if isinstance(number, int) else number).astype(jnp.uint32)


def threefry(key: Words, counter: tuple[ArrayLike, ArrayLike]) -> Words:
    keys = (*key, key[0] ^ key[1] ^ word(_PARITY))
    a, b = word(counter[0]) + keys[0], word(counter[1]) + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = (b << word(rotation) | b >> word(32 - rotation)) ^ a
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + word(group))
    return a, b


def key_for(seed: Array, point: ArrayLike, trial: ArrayLike) -> Words:
    """The key of one run. `seed` is two words."""
    return threefry((seed[0], seed[1]), (point, trial))


class Block(NamedTuple):
    """The independent numbers that one counter gives: two standard normal ones, and a uniform one of 16 bits."""

    first: Array
    second: Array
    coin: Array


def _single(bits: Array) -> Array:
    """Of at most 31 bits. Every vector unit converts signed integers, and not all convert unsigned ones."""
    return lax.bitcast_convert_type(bits, jnp.int32).astype(jnp.float32)


def _quarter_sine(x: Array) -> Array:
    total: Array | float = _SINE[-1]
    for term in reversed(_SINE[:-1]):
        total = total * (x * x) + term
    return total * x


def block(key: Words, counter: tuple[ArrayLike, ArrayLike]) -> Block:
    """The radius has 31 bits, so that |z| reaches 6.6. The angle has 16, and one bit more for the second's sign."""
    a, b = threefry(key, counter)
    radius = jnp.sqrt(-2 * jnp.log((_single(a >> word(1)) + 0.5) * 2.0**-31))
    angle = (_single(b >> word(16)) + 0.5) * 2.0**-15 - 1
    second = radius * _quarter_sine(1 - abs(angle))
    coin = (_single(b & word(0xFFFF)) + 0.5) * 2.0**-16
    return Block(real(radius * _quarter_sine(angle)), real(jnp.where(a & word(1) == 0, second, -second)), coin)


def uniform(key: Words, counter: tuple[ArrayLike, ArrayLike]) -> Array:
    """Strictly between 0 and 1, with 31 bits, or the 23 that float32 can hold so."""
    bits = min(jnp.finfo(real(0).dtype).nmant, 31)
    return (real(lax.bitcast_convert_type(threefry(key, counter)[0] >> word(32 - bits), jnp.int32)) + 0.5) * 2.0**-bits


def surprise(coin: Array) -> Array:
    """−ln of a uniform number, which is a standard exponential one."""
    return real(-jnp.log(coin))


def most_surprise(coin: Array) -> Array:
    """An upper bound of that, within 0.06, with no logarithm: the bits of a float, as an integer, follow its own."""
    one = int(np.float32(1).view(np.int32))
    below = (one - lax.bitcast_convert_type(coin, jnp.int32)).astype(jnp.float32)
    return real(below * (1.0001 * math.log(2) * 2.0**-23))
