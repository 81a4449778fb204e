"""Elementary functions as branch-free vector code, within 4 ulp in float32 and float64.

Subnormal numbers count as zero, as they do in XLA.
"""

import math
from fractions import Fraction
from functools import partial

import numpy as np

from .builder import Value
from .floats import (
    DOUBLE,
    bits,
    bits_of,
    clip,
    copysign,
    exact_product,
    exact_sum,
    fma,
    from_bits,
    halves,
    in_double,
    library,
    nearest,
    polynomial,
    select,
    trunc,
    unless,
)
from .polynomials import HALF_PI, LN2, pieces

_LN2 = float(LN2)


def _less_ln2(x: Value, n: Value) -> Value:
    """x − n ln 2, without cancellation."""
    high, low = pieces(LN2, np.finfo(x.dtype).nmant - 11, 2)
    return fma(n, -low, fma(n, -high, x))


def _power_of_two(n: Value, dtype: np.dtype, shift: int) -> Value:
    """2^(n + shift), which is 0 just below the normal range and infinite just above it."""
    return from_bits((n << np.finfo(dtype).nmant) + bits_of(2.0**shift, dtype))


def exp(x: Value, tail: Value | None = None, shift: int = 0) -> Value:
    """exp(x + tail)·2^shift, for a tail far smaller than x."""
    info = np.finfo(x.dtype)
    x = clip(x, (info.minexp - 0.5 - shift) * _LN2, (info.maxexp + 0.5 - shift) * _LN2)
    n, pattern = nearest(fma(x, 1 / _LN2, -0.5))
    r = _less_ln2(x, n) if tail is None else _less_ln2(x, n) + tail
    return (fma(r * r, polynomial("exp", r), r) + 1) * _power_of_two(pattern, x.dtype, shift)


def exp2(x: Value) -> Value:
    info = np.finfo(x.dtype)
    x = clip(x, info.minexp - 1, info.maxexp)
    n = x.builder.intrinsic("floor", x)
    r = (x - n) * _LN2
    return (fma(r * r, polynomial("exp", r), r) + 1) * _power_of_two(nearest(n)[1], x.dtype, 0)


def expm1(x: Value) -> Value:
    info = np.finfo(x.dtype)
    inside = clip(x, -50, (info.maxexp + 0.25) * _LN2)
    n, pattern = nearest(inside * (1 / _LN2))
    r, half = _less_ln2(inside, n), _power_of_two(pattern, x.dtype, -1)
    result = fma(half, fma(r * r, polynomial("expm1", r), r), half - 0.5) * 2
    return select(abs(x) < float(info.eps) / 4, x, result)


def _decompose(x: Value) -> tuple[Value, Value]:
    """n and m with x = 2ⁿ m and √½ ≤ m < √2."""
    info, root = np.finfo(x.dtype), bits_of(math.sqrt(0.5), x.dtype)
    pattern = bits(x) + (bits_of(1, x.dtype) - root)
    n = from_bits((pattern >> info.nmant) | bits_of(2.0**info.nmant, x.dtype))
    return n - (2.0**info.nmant + info.maxexp - 1), from_bits((pattern & ((1 << info.nmant) - 1)) + root)


def _log_edges(x: Value, usual: Value) -> Value:
    tiny = float(np.finfo(x.dtype).tiny)
    return select(x >= tiny, select(x < math.inf, usual, x), select(x > -tiny, _like(x, -math.inf), math.nan))


def _like(x: Value, number: float) -> Value:
    return x.builder.constant(number, x.dtype)


def _log_near_one(m: Value) -> Value:
    f = m - 1
    s = f / (m + 1)
    return fma(s, fma(s * s, polynomial("log", s * s), -f), f)


def log(x: Value) -> Value:
    n, m = _decompose(x)
    return _log_edges(x, fma(n, _LN2, _log_near_one(m)))


def log2(x: Value) -> Value:
    n, m = _decompose(x)
    return _log_edges(x, fma(_log_near_one(m), 1 / _LN2, n))


def log1p(x: Value) -> Value:
    rounded = x + 1
    lost = select((rounded > 0) & (rounded < math.inf), (x - (rounded - 1)) / rounded, 0)
    return select(rounded.eq(1), x, log(rounded) + lost)


def _long_log(x: Value) -> tuple[Value, Value]:
    """ln x to about 66 bits, as a sum of two float64."""
    n, m = _decompose(x)
    f, divisor = m - 1, m + 1
    s = f / divisor
    product, lost = exact_product(s, divisor)
    s_low = fma(s, (divisor - 1) - m, (f - product) - lost) / divisor
    square, square_low = exact_product(s, s)
    cube, cube_low = exact_product(square, s)
    term, term_low = exact_product(cube, _like(x, 2 / 3))
    ln2_high, ln2_low = pieces(LN2, 41, 2)
    low = fma(fma(square_low, s, cube_low), 2 / 3, fma(cube, float(Fraction(2, 3) - Fraction(2 / 3)), term_low))
    low = fma(s_low * 2, fma(square, square + 1, 1), fma(n, ln2_low, low))
    high = n * ln2_high
    for part in (s * 2, term, cube * square * polynomial("log_tail", square)):
        high, lost = exact_sum(high, part)
        low = low + lost
    high, low = exact_sum(high, low)
    return _log_edges(x, high), low


def power(x: Value, y: Value) -> Value:
    if y.known in (2, 3, 4):
        square = x * x
        return square if y.known == 2 else square * (x if y.known == 3 else square)
    size = abs(x)
    if x.dtype == DOUBLE:
        high, low = _long_log(size)
        exponent, lost = exact_product(high, y)
        result = exp(exponent, select(abs(exponent) < 720, fma(low, y, lost), 0))
    else:
        result = in_double(lambda a, b: exp(log(a) * b), size, y)
    whole = trunc(y).eq(y)
    result = select(size.eq(1) & whole, 1, result)
    result = select(whole & trunc(y * 0.5).ne(y * 0.5), copysign(result, x), result)
    result = select((x < 0) & (x > -math.inf) & ~whole, math.nan, result)
    return select(y.eq(0) | x.eq(1), 1, select(y.eq(1), x, result))


def tanh(x: Value) -> Value:
    grown = expm1(clip(abs(x), 0, 20) * 2)
    return copysign(grown / (grown + 2), x)


def cosh(x: Value) -> Value:
    half = exp(abs(x), shift=-1)
    return select(abs(x) < 1e-9, 1, half + 0.25 / half)


def sinh(x: Value) -> Value:
    grown = expm1(abs(x))
    return copysign(select(abs(x) > 20, exp(abs(x), shift=-1), (grown + grown / (grown + 1)) * 0.5), x)


def _wave(x: Value, quarter_turns: int, name: str) -> Value:
    """sin(x + quarter_turns·π/2). Arguments too large for a short reduction go to float64, then to the C library."""
    reach = 20 if x.dtype == DOUBLE else 10
    n, pattern = nearest(x * (2 / math.pi))
    r = x
    for piece in pieces(HALF_PI, np.finfo(x.dtype).nmant + 1 - reach, 4):
        r = fma(n, -piece, r)
    square, quadrant = r * r, pattern + quarter_turns
    sine = fma(r * square, polynomial("sin", square), r)
    value = select((quadrant & 1).eq(0), sine, fma(square, polynomial("cos", square), 1))
    value = from_bits(bits(value) ^ ((quadrant & 2) << (8 * x.dtype.itemsize - 2)))
    wider = partial(library, name) if x.dtype == DOUBLE else partial(in_double, lambda y: _wave(y, quarter_turns, name))
    return unless(abs(x) > 2.0**reach, value, lambda: wider(x))


def sin(x: Value) -> Value:
    return select(x.eq(0), x, _wave(x, 0, "sin"))


def cos(x: Value) -> Value:
    return _wave(x, 1, "cos")


def atan2(y: Value, x: Value) -> Value:
    a, b = abs(y), abs(x)
    steep = a > b
    ratio = select(a.eq(b), select(a.eq(0), _like(x, 0), 1), select(steep, b, a) / select(steep, a, b))
    upper = ratio > math.tan(math.pi / 8)
    r = select(upper, (ratio - 1) / (ratio + 1), ratio)
    angle = fma(r * r * r, polynomial("atan", r * r), r) + select(upper, _like(x, math.pi / 4), 0)
    angle = select(steep, math.pi / 2 - angle, angle)
    return copysign(select(bits(x) < 0, math.pi - angle, angle), y)


def remainder(x: Value, y: Value) -> Value:
    """C's fmod, exactly."""
    info = np.finfo(x.dtype)
    a, b = abs(x), abs(y)
    times, (high, low) = trunc(a / b), halves(b)
    rest = fma(times, -low, fma(times, -high, a))
    usual = (times < 2.0 ** (info.nmant // 2 - 2)) & (b > float(info.tiny / info.eps)) & (b < float(info.max) / 2**28)
    # A NaN needs no help, and lanes that have failed carry one for a long time.
    rare = ~usual & times.eq(times)
    return unless(rare, copysign(select(rest < 0, rest + b, rest), x), lambda: library("fmod", x, y))
