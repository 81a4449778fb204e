"""Circular functions and their inverses, within 4 ulp for every argument.

An argument is reduced modulo π/2, and a polynomial is evaluated on what is left. Arctangents are reduced to the
first octant, and then to |r| ≤ tan(π/8).
"""

import math
from collections.abc import Callable

import numpy as np

from ..code.builder import Value
from .exact import exact_sum
from .floats import DOUBLE, bits, copysign, fma, from_bits, in_double, like, nearest, select, sqrt
from .polynomials import HALF_PI, pieces, polynomial, two_over_pi
from .rare import outlined, unless

#: A function of x, from r and an integer n with x = r + n π/2 and |r| ≤ π/4. Only the last two bits of n are right.
_Reduced = Callable[[Value, Value], Value]
#: The short reduction serves |x| up to 2 to these powers, in float64 and in float32. Each piece of π/2 gives up so
#: many bits, to keep its product with n exact, so a longer reach would need more pieces than these.
_DOUBLE_REACH, _SINGLE_REACH, _PIECES = 20, 10, 4
_WORD, _HALF_WORD = (1 << 64) - 1, (1 << 32) - 1


def _short_reduction(x: Value, reach: int) -> tuple[Value, Value]:
    """Cody and Waite's, for |x| up to 2^reach."""
    n, pattern = nearest(x * (2 / math.pi))
    for piece in pieces(HALF_PI, np.finfo(x.dtype).nmant + 1 - reach, _PIECES):
        x = fma(n, -piece, x)
    return x, pattern


def _high_product(m: Value, w: Value) -> Value:
    """The upper word of the product of two unsigned words, of which m has at most 53 bits."""
    (a, b), (c, d) = (m >> 32, m & _HALF_WORD), (w >> 32, w & _HALF_WORD)
    middle = b * c + ((b * d) >> 32)
    return a * c + (middle >> 32) + ((a * d + (middle & _HALF_WORD)) >> 32)


def _long_reduction(x: Value) -> tuple[Value, Value]:
    """Payne and Hanek's, for a float64 above 1.

    With |x| = m·2^e, only 192 bits of 2/π matter to x·2/π modulo 4. They leave 126 bits of its fraction, and no float64
    is within 2^−62 of a multiple of π/2.
    """
    b, unsigned = x.builder, np.dtype(np.uint64)
    pattern = abs(x).cast("bitcast", unsigned)
    m, start = (pattern & ((1 << 52) - 1)) | (1 << 52), (pattern >> 52) - (1075 - 62)
    # The digits begin with a word of zeros, so the bit that is worth 2^(1−e) has the place e + 62.
    digits = two_over_pi(19 * 64)
    table = [b.constant((digits >> 64 * (19 - k)) & _WORD, unsigned) for k in range(20)]
    words, shift = table[:4], start & 63
    for k in range(1, 17):
        words = [select((start >> 6).eq(k), table[k + j], word) for j, word in enumerate(words)]
    first, second, third = ((words[j] << shift) | ((words[j + 1] >> 1) >> (63 - shift)) for j in range(3))
    # (high, low) is x·2/π modulo 4 in fixed point, with two bits before the point.
    low = m * second + (carried := _high_product(m, third))
    high = m * first + _high_product(m, second) + (low < carried).cast("zext", unsigned)
    n = (high + (1 << 61)) >> 62
    high = high - (n << 62)
    # The 126 bits of the fraction, as three floats of 42 bits each.
    parts = [b.binary("ashr", high, 20), ((high & 0xFFFFF) << 22) | (low >> 42), low & ((1 << 42) - 1)]
    top, middle, bottom = (part.cast("sitofp", DOUBLE) * 2.0 ** (-42 * k) for k, part in enumerate(parts, 1))
    fraction, lost = exact_sum(top, middle)
    near, rest = pieces(HALF_PI, 53, 2)
    r = fma(fraction, near, fma(fraction, rest, (lost + bottom) * near)) + (x - x)  # NaN for an infinite x
    return select(x < 0, -r, r), select(x < 0, -n, n).cast("bitcast", np.int64)


def _circular(x: Value, name: str, function: _Reduced) -> Value:
    """Arguments too large for the short reduction go to float64, then to the long one."""
    reach = _DOUBLE_REACH if x.dtype == DOUBLE else _SINGLE_REACH

    def wider() -> Value:
        if x.dtype == DOUBLE:
            return outlined(f"large_{name}", lambda y: function(*_long_reduction(y)), x)
        return in_double(lambda y: _circular(y, name, function), x)

    return unless(abs(x) > 2.0**reach, function(*_short_reduction(x, reach)), wider)


def _sine_and_cosine(r: Value) -> tuple[Value, Value]:
    square = r * r
    return fma(r * square, polynomial("sin", square), r), fma(square, polynomial("cos", square), 1)


def _sine(r: Value, n: Value) -> Value:
    value = select((n & 1).eq(0), *_sine_and_cosine(r))
    return from_bits(bits(value) ^ ((n & 2) << (8 * r.dtype.itemsize - 2)))


def _tangent(r: Value, n: Value) -> Value:
    (sine, cosine), even = _sine_and_cosine(r), (n & 1).eq(0)
    return select(even, sine, -cosine) / select(even, cosine, sine)


def sin(x: Value) -> Value:
    return select(x.eq(0), x, _circular(x, "sin", _sine))


def cos(x: Value) -> Value:
    return _circular(x, "cos", lambda r, n: _sine(r, n + 1))


def tan(x: Value) -> Value:
    return select(x.eq(0), x, _circular(x, "tan", _tangent))


def atan2(y: Value, x: Value) -> Value:
    a, b = abs(y), abs(x)
    steep = a > b
    ratio = select(a.eq(b), select(a.eq(0), like(x, 0), 1), select(steep, b, a) / select(steep, a, b))
    upper = ratio > math.tan(math.pi / 8)
    r = select(upper, (ratio - 1) / (ratio + 1), ratio)
    angle = fma(r * r * r, polynomial("atan", r * r), r) + select(upper, like(x, math.pi / 4), 0)
    angle = select(steep, math.pi / 2 - angle, angle)
    return copysign(select(bits(x) < 0, math.pi - angle, angle), y)


def asin(x: Value) -> Value:
    return atan2(x, sqrt((1 - x) * (1 + x)))


def acos(x: Value) -> Value:
    return atan2(sqrt((1 - x) * (1 + x)), x)
