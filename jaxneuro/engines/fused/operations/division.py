"""Exact remainders, and correctly rounded quotients by a divisor that is known in advance."""

import functools
import itertools
import math
from fractions import Fraction

import numpy as np

from ..code.builder import Cell, Value
from .exact import halves
from .floats import DOUBLE, bits, copysign, fma, from_bits, in_double, like, select, trunc
from .rare import outlined, unless

#: A significand has 53 bits, so it can be shifted by this many within a word of 64.
_DIGIT_BITS = 11
#: The short way to a remainder takes only quotients below 2^24, so no product overflows if the divisor is this
#: factor below the largest float.
_HEADROOM = 2**28
#: The bits of a float64's significand.
_PRECISION = 53
#: The two products that stand for a quotient miss it by less than 2^−50 of half a unit in its last place.
_SURE_BITS = 50


def remainder(x: Value, y: Value) -> Value:
    """C's fmod, exactly. A short quotient times each half of the divisor is exact; others need long division."""
    info = np.finfo(x.dtype)
    a, b = abs(x), abs(y)
    times, (high, low) = trunc(a / b), halves(b)
    rest = fma(times, -low, fma(times, -high, a))
    lowest, highest = float(info.tiny / info.eps), float(info.max) / _HEADROOM
    usual = (times < 2.0 ** (info.nmant // 2 - 2)) & (b > lowest) & (b < highest)
    # A NaN needs no help, and lanes that have failed carry one for a long time.
    rare = ~usual & times.eq(times)

    def long() -> Value:
        return in_double(lambda a, b: outlined("long_remainder", _long_remainder, a, b), a, b)

    return copysign(unless(rare, select(rest < 0, rest + b, rest), long), x)


def _long_remainder(a: Value, b: Value) -> Value:
    """For float64 that are not negative, by long division of the significands."""
    builder, hidden = a.builder, 1 << 52
    (rest, high), (divisor, low) = (((bits(x) & (hidden - 1)) | hidden, bits(x) >> 52) for x in (a, b))
    left, digits = Cell(select(a < b, 0, high - low), a.varying), Cell(rest % divisor, a.varying)
    with builder.loop() as go_on_if:
        go_on_if(left.get() > 0)
        step = select(left.get() > _DIGIT_BITS, _DIGIT_BITS, select(left.get() > 0, left.get(), 0))
        digits.set((digits.get() << step) % divisor)
        left.set(left.get() - step)
    result = digits.get().cast("sitofp", DOUBLE) * 2.0**-52 * from_bits(low << 52)
    return select((a < math.inf) & (low > 0), select(a < b, a, result), math.nan)


def _reach(x: Value) -> int:
    """While a divisor and a quotient are within 2^±reach, the residual of the division cannot underflow."""
    return int(np.finfo(x.dtype).maxexp) // 4 - 2


def divide(x: Value, d: Value) -> Value:
    """x/d, as two products if d is a constant that allows it. A division takes three times as long, and blocks others.

    The bits are those of a true division, except where the smaller product underflows. The quotient is then below
    about 1e-290, and misses by less than the least normal number and a rounding.
    """
    if (parts := _as_products(x, d)) is None:
        return x / d
    return x.builder.intrinsic("fma", x, parts[0], x * parts[1])


def _as_products(x: Value, d: Value) -> tuple[float, float] | None:
    """In float32 the smaller product would underflow for numbers that are in use, and a division is quicker."""
    suits = x.dtype == DOUBLE and x.known is None and x.builder.has_fma
    return (
        split_reciprocal(d.known) if suits and d.known and 2.0 ** -_reach(d) < abs(d.known) < 2.0 ** _reach(d) else None
    )


@functools.lru_cache(4096)
def split_reciprocal(d: float) -> tuple[float, float] | None:
    """h and l with h + l ≈ 1/d, if fma(x, h, x·l) is the correctly rounded x/d for every x.

    See Brisebarre, Muller and Raina, IEEE Trans. Computers 53 (2004). Here h is rounded towards 0, so l has its sign,
    and infinities and zeros come out right too.
    """
    exact = 1 / Fraction(d)
    high = 1 / d if abs(1 / d) <= abs(exact) else math.nextafter(1 / d, 0)
    if not (low := float(exact - Fraction(high))):
        return None  # a power of two, which LLVM makes one product
    rounds_right = (float(x * Fraction(high) + Fraction(x * low)) == x / d for x in hardest_dividends(d))
    return (high, low) if all(rounds_right) else None


def hardest_dividends(d: float) -> list[int]:
    """The significands x for which x/d lies so near the middle of two floats that the products might cross it.

    With D the odd part of d's significand, a quotient is x·2^j/D and a middle is an odd integer M, both of 54 bits.
    They differ by s/D, where s = x·2^j − M·D. So there are none unless D is long, and each small s gives a few.
    """
    numerator = abs(d).as_integer_ratio()[0]
    odd, least = numerator // (numerator & -numerator), 2 ** (_PRECISION - 1)
    most = odd >> _SURE_BITS
    pairs = itertools.product(range(-most, most + 1), (odd.bit_length(), odd.bit_length() + 1))
    residues = [s * pow(2, -j, odd) for s, j in pairs if s]
    return [x for residue in residues for x in range(least + (residue - least) % odd, 2 * least, odd)]


def reciprocal(d: Value) -> Value:
    """1/d for `quotient`, or NaN if d is out of its reach."""
    limit = 2.0 ** _reach(d)
    if d.known is not None:
        return like(d, d.dtype.type(1) / d.dtype.type(d.known) if 1 / limit < abs(d.known) < limit else math.nan)
    return select((abs(d) > 1 / limit) & (abs(d) < limit), 1 / d, math.nan)


def quotient(x: Value, d: Value, inverse: Value) -> Value:
    """x/d with the bits of a true division, for a product and two fused multiply-adds. A GPU's division takes ten.

    That this is correctly rounded is known: see Brisebarre, Muller and Raina, IEEE Trans. Computers 53 (2004).
    """
    if _as_products(x, d) or (d.known is not None and abs(math.frexp(d.known)[0]) == 0.5):
        return divide(x, d)
    b, info, reach = x.builder, np.finfo(x.dtype), _reach(x)
    first = x * inverse
    corrected = b.intrinsic("fma", b.intrinsic("fma", -first, d, x), inverse, first)
    # The tests are on integers, which leaves the floating-point unit free.
    exponent = ((bits(first) << 1) >> (info.nmant + 1)).cast("trunc" if x.dtype == DOUBLE else "bitcast", np.uint32)
    zero, within = (bits(first) << 1).eq(0), exponent - (info.maxexp - reach) < 2 * reach - 1
    return unless(~zero & ~within, select(zero, first, corrected), lambda: x / d)
