"""The constants of the elementary functions, derived in exact arithmetic from their series."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

_TERMS = 28
LN2 = sum(Fraction(2, (2 * k + 1) * 3 ** (2 * k + 1)) for k in range(60))
HALF_PI = sum(
    Fraction((-1) ** k, 2 * k + 1) * (Fraction(8, 5 ** (2 * k + 1)) - Fraction(2, 239 ** (2 * k + 1)))
    for k in range(50)
)

#: erfc's tail is a polynomial in (x − c)/(x + c), with this c. It gives about the lowest degree.
ERFC_CENTRE = 3


def two_over_pi(bits: int) -> int:
    """The first so many binary digits, from Machin's formula in integers."""
    one = 1 << (bits + 64)
    half_pi = sum(
        (-1) ** k * (8 * one // 5 ** (2 * k + 1) - 2 * one // 239 ** (2 * k + 1)) // (2 * k + 1)
        for k in range(bits // 4 + 16)
    )
    return (one << bits) // half_pi


def _series(term: Callable[[int], Fraction]) -> Callable[[Fraction], Fraction]:
    return lambda x: sum((term(k) * x**k for k in range(_TERMS)), Fraction(0))


def _root_pi() -> Fraction:
    return Fraction(math.isqrt(int(2 * HALF_PI * 4**200)), 2**200)


def _erf_excess(square: Fraction) -> Fraction:
    return 2 / _root_pi() * _series(lambda k: Fraction((-1) ** k, math.factorial(k) * (2 * k + 1)))(square) - 1


def _erfc_tail(t: Fraction) -> Fraction:
    """x exp(x²) erfc x, by Laplace's continued fraction. At x = ½ this depth gives 23 digits."""
    x, one = ERFC_CENTRE * (1 + t) / (1 - t), 1 << 200
    rest = fixed = int(x * one)
    for k in range(3000, 0, -1):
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
    nodes = [Fraction(round(place * 2**16), 2**16) for place in places]
    table = [function(x) for x in nodes]
    for order in range(1, n):  # Newton's divided differences
        table[order:] = [(table[j] - table[j - 1]) / (nodes[j] - nodes[j - order]) for j in range(order, n)]
    result: list[Fraction] = []
    for node, difference in zip(nodes[::-1], table[::-1], strict=True):
        result = [a - node * b for a, b in zip([difference, *result], [*result, Fraction(0)], strict=True)]
    return [float(c) for c in result]


def pieces(number: Fraction | int, bits: int, count: int) -> list[float]:
    """Floats that add up to `number`. All but the last have only `bits` bits, so small multiples are exact."""
    parts, rest = [], Fraction(number)
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(rest)[1] - bits)
        parts.append(float(int(rest / unit) * unit))
        rest -= Fraction(parts[-1])
    return [*parts, float(rest)]
