"""Exponentials, logarithms and their kin as branch-free vector code, within 4 ulp in float32 and float64.

An exponential is reduced to exp r with x = r + n ln 2 (Cody and Waite), and a logarithm to ln m with x = 2ⁿ m. What is
left is a polynomial. Every case is computed and one is selected, so that lanes never part.

Subnormal numbers count as zero, as they do in XLA.
"""

import math
from fractions import Fraction

import numpy as np

from ..code.builder import Value
from .exact import exact_product, exact_sum
from .floats import DOUBLE, bits, bits_of, clip, copysign, fma, from_bits, in_double, like, nearest, select, sqrt, trunc
from .polynomials import ERFC_CENTRE, LN2, pieces, polynomial

_LN2 = float(LN2)
#: Above this, x² ± 1 rounds to x² in either precision.
_HUGE = 2.0**28
#: The n of x = r + n ln 2 has at most so many bits. The first piece of ln 2 leaves room for them, so its product with
#: n is exact.
_EXPONENT_BITS = 11
#: Beyond these, in either precision: expm1 x rounds to −1; exp(−2x) is lost beside 1, as in tanh and sinh; exp ±x is
#: not a normal number; and erfc x underflows.
_EXPM1_LOWEST, _ONE_SIDED, _EXP_RANGE, _ERFC_HIGHEST = -50, 20, 720, 28
#: Below the first, cosh x rounds to 1. Below the second, erf x is taken as one product, since the smaller term of the
#: usual sum might underflow.
_COSH_FLAT, _ERF_LINEAR = 1e-9, 1e-100
#: erf and erfc change from the series to the tail here. erfc does so sooner, since 1 − erf x cancels as x grows. The
#: intervals of their polynomials must cover these.
_ERF_TAIL, _ERFC_TAIL = 1, 0.5


def _less_ln2(x: Value, n: Value) -> Value:
    """x − n ln 2, without cancellation."""
    high, low = pieces(LN2, np.finfo(x.dtype).nmant - _EXPONENT_BITS, 2)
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
    inside = clip(x, _EXPM1_LOWEST, (info.maxexp + 0.25) * _LN2)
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
    return select(x >= tiny, select(x < math.inf, usual, x), select(x > -tiny, like(x, -math.inf), math.nan))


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
    term, term_low = exact_product(cube, like(x, 2 / 3))
    ln2_high, ln2_low = pieces(LN2, np.finfo(DOUBLE).nmant - _EXPONENT_BITS, 2)
    low = fma(fma(square_low, s, cube_low), 2 / 3, fma(cube, float(Fraction(2, 3) - Fraction(2 / 3)), term_low))
    low = fma(s_low * 2, fma(square, square + 1, 1), fma(n, ln2_low, low))
    high = n * ln2_high
    for part in (s * 2, term, cube * square * polynomial("log_tail", square)):
        high, lost = exact_sum(high, part)
        low = low + lost
    high, low = exact_sum(high, low)
    return _log_edges(x, high), low


def power(x: Value, y: Value) -> Value:
    """exp(y ln |x|), with C's special cases. The product magnifies the logarithm's error, so that has extra bits."""
    if y.known in (2, 3, 4):
        square = x * x
        return square if y.known == 2 else square * (x if y.known == 3 else square)
    size = abs(x)
    if x.dtype == DOUBLE:
        high, low = _long_log(size)
        exponent, lost = exact_product(high, y)
        result = exp(exponent, select(abs(exponent) < _EXP_RANGE, fma(low, y, lost), 0))
    else:
        result = in_double(lambda a, b: exp(log(a) * b), size, y)
    whole = trunc(y).eq(y)
    result = select(size.eq(1) & whole, 1, result)
    result = select(whole & trunc(y * 0.5).ne(y * 0.5), copysign(result, x), result)
    result = select((x < 0) & (x > -math.inf) & ~whole, math.nan, result)
    return select(y.eq(0) | x.eq(1), 1, select(y.eq(1), x, result))


def tanh(x: Value) -> Value:
    grown = expm1(clip(abs(x), 0, _ONE_SIDED) * 2)
    return copysign(grown / (grown + 2), x)


def cosh(x: Value) -> Value:
    half = exp(abs(x), shift=-1)
    return select(abs(x) < _COSH_FLAT, 1, half + 0.25 / half)


def sinh(x: Value) -> Value:
    grown = expm1(abs(x))
    return copysign(select(abs(x) > _ONE_SIDED, exp(abs(x), shift=-1), (grown + grown / (grown + 1)) * 0.5), x)


def _log_of_twice(x: Value) -> Value:
    return log(x) + _LN2


def asinh(x: Value) -> Value:
    a = abs(x)
    return copysign(select(a > _HUGE, _log_of_twice(a), log1p(a + a * a / (1 + sqrt(fma(a, a, 1))))), x)


def acosh(x: Value) -> Value:
    above = x - 1
    usual = select(x > _HUGE, _log_of_twice(x), log1p(above + sqrt(above * (x + 1))))
    return select(x >= 1, usual, math.nan)


def atanh(x: Value) -> Value:
    a = abs(x)
    return copysign(log1p(a * 2 / (1 - a)) * 0.5, x)


def cbrt(x: Value) -> Value:
    """exp(ln x / 3) has the logarithm's absolute error, which one step of Newton's method removes."""
    a = abs(x)
    root = exp(log(a) * (1 / 3))
    return select((a > 0) & (a < math.inf), copysign(fma(a / (root * root) - root, 1 / 3, root), x), x)


def _erf_near_zero(x: Value) -> Value:
    excess = polynomial("erf", x * x)
    return select(abs(x) < _ERF_LINEAR, x * (excess + 1), fma(x, excess, x))


def _erfc_tail(x: Value) -> Value:
    """For x ≥ ½, as exp(−x²) P(t)/x. The Möbius map t takes the half-line to a short interval."""
    x = clip(x, 0, _ERFC_HIGHEST)
    square, lost = exact_product(x, x)
    return exp(-square, -lost) * (polynomial("erfc", (x - ERFC_CENTRE) / (x + ERFC_CENTRE)) / x)


def erf(x: Value) -> Value:
    return in_double(lambda x: select(abs(x) < _ERF_TAIL, _erf_near_zero(x), copysign(1 - _erfc_tail(abs(x)), x)), x)


def erfc(x: Value) -> Value:
    def double(x: Value) -> Value:
        tail = _erfc_tail(abs(x))
        return select(abs(x) < _ERFC_TAIL, 1 - _erf_near_zero(x), select(x < 0, 2 - tail, tail))

    return in_double(double, x)
