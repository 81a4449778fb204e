"""The polynomials and constants of the elementary functions, derived in exact arithmetic from their series.

Each polynomial interpolates its function at Chebyshev points, which comes close to the minimax polynomial of its
degree. An interval is the range of the reduced argument, rounded outwards.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

from ..code.builder import Value
from .floats import DOUBLE, fma, like

#: On the intervals below, so many terms of each series leave an error far below a float64's.
_TERMS = 28
#: Constants are computed in fixed point with so many bits, which is several times what any float needs. Sums of
#: truncated terms carry guard bits as well.
_BITS, _GUARD_BITS = 200, 64
#: The depth of Laplace's continued fraction. It converges most slowly at x = ½, where this gives 23 digits.
_DEPTH = 3000
#: Nodes are rounded to multiples of the inverse of this, which keeps the exact fractions short.
_NODE_GRID = 2**16
#: From so many coefficients on, two Horner chains that overlap are worth the squaring that they need.
_FEWEST_FOR_TWO_CHAINS = 6
#: ln 2 = 2 artanh(1/3). Each term gives three more bits.
LN2 = sum(Fraction(2, (2 * k + 1) * 3 ** (2 * k + 1)) for k in range(60))

#: erfc's tail is a polynomial in (x − c)/(x + c), with this c. It gives about the lowest degree.
ERFC_CENTRE = 3


def _half_pi(bits: int) -> int:
    """π/2 · 2^bits, to within a few units for each term, by Machin's formula. A term gives over four more bits."""
    terms = ((8 << bits) // 5**n - (2 << bits) // 239**n for n in range(1, bits // 2, 2))
    return sum((-1) ** k * term // (2 * k + 1) for k, term in enumerate(terms))


HALF_PI = Fraction(_half_pi(_BITS + _GUARD_BITS), 1 << (_BITS + _GUARD_BITS))


def two_over_pi(bits: int) -> int:
    """Its first so many binary digits."""
    return (1 << (2 * bits + _GUARD_BITS)) // _half_pi(bits + _GUARD_BITS)


def _series(term: Callable[[int], Fraction]) -> Callable[[Fraction], Fraction]:
    return lambda x: sum((term(k) * x**k for k in range(_TERMS)), Fraction(0))


def _root_pi() -> Fraction:
    return Fraction(math.isqrt(int(2 * HALF_PI * 4**_BITS)), 2**_BITS)


def _erf_excess(square: Fraction) -> Fraction:
    return 2 / _root_pi() * _series(lambda k: Fraction((-1) ** k, math.factorial(k) * (2 * k + 1)))(square) - 1


def _erfc_tail(t: Fraction) -> Fraction:
    """x exp(x²) erfc x, by Laplace's continued fraction."""
    x, one = ERFC_CENTRE * (1 + t) / (1 - t), 1 << _BITS
    rest = fixed = int(x * one)
    for k in range(_DEPTH, 0, -1):
        rest = fixed + k * one * one // (2 * rest)
    return Fraction(int(x * one * one / rest / _root_pi()), one)


# name: (function, interval, degree for float32, degree for float64)
_FUNCTIONS: dict[str, tuple[Callable[[Fraction], Fraction], tuple[float, float], int, int]] = {
    # exp r = 1 + r + r² P(r)
    "exp": (_series(lambda k: Fraction(1, math.factorial(k + 2))), (0, 0.6932), 4, 9),
    "expm1": (_series(lambda k: Fraction(1, math.factorial(k + 2))), (-0.3466, 0.3466), 5, 10),
    # ln((1 + s)/(1 − s)) = 2s + s³ P(s²) = 2s + 2s³/3 + s⁵ Q(s²)
    "log": (_series(lambda k: Fraction(2, 2 * k + 3)), (0, 0.02944), 2, 6),
    "log_tail": (_series(lambda k: Fraction(2, 2 * k + 5)), (0, 0.02944), 2, 7),
    # sin r = r + r³ P(r²), cos r = 1 + r² P(r²), atan r = r + r³ P(r²)
    "sin": (_series(lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 3))), (0, 0.6172), 2, 5),
    "cos": (_series(lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 2))), (0, 0.6172), 3, 6),
    "atan": (_series(lambda k: Fraction((-1) ** (k + 1), 2 * k + 3)), (0, 0.1716), 4, 10),
    # erf x = x + x P(x²). Both are only used in float64.
    "erf": (_erf_excess, (0, 1), 12, 12),
    "erfc": (_erfc_tail, (-0.7143, 0.8065), 23, 23),
}


@cache
def coefficients(name: str, double: bool) -> list[float]:
    """The polynomial that meets a function at Chebyshev points, lowest power first."""
    function, (low, high), *degrees = _FUNCTIONS[name]
    n = degrees[double] + 1
    places = [low + (high - low) * (1 + math.cos(math.pi * (j + 0.5) / n)) / 2 for j in range(n)]
    nodes = [Fraction(round(place * _NODE_GRID), _NODE_GRID) for place in places]
    table = [function(x) for x in nodes]
    for order in range(1, n):  # Newton's divided differences
        table[order:] = [(table[j] - table[j - 1]) / (nodes[j] - nodes[j - order]) for j in range(order, n)]
    result: list[Fraction] = []
    for node, difference in zip(nodes[::-1], table[::-1], strict=True):
        result = [a - node * b for a, b in zip([difference, *result], [*result, Fraction(0)], strict=True)]
    return [float(c) for c in result]


def polynomial(name: str, x: Value) -> Value:
    """A named polynomial at x. A long one is two Horner chains in x², of its odd and its even terms."""

    def horner(terms: list[float], at: Value) -> Value:
        total = like(at, terms[-1])
        for term in terms[-2::-1]:
            total = fma(at, total, term)
        return total

    terms = coefficients(name, x.dtype == DOUBLE)
    if len(terms) < _FEWEST_FOR_TWO_CHAINS:
        return horner(terms, x)
    square = x * x
    return fma(x, horner(terms[1::2], square), horner(terms[::2], square))


def pieces(number: Fraction | int, bits: int, count: int) -> list[float]:
    """Floats that add up to `number`. All but the last have only `bits` bits, so small multiples are exact."""
    parts, rest = [], Fraction(number)
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(rest)[1] - bits)
        parts.append(float(int(rest / unit) * unit))
        rest -= Fraction(parts[-1])
    return [*parts, float(rest)]
