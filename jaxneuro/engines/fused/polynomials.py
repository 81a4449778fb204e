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

# name: (k-th Taylor coefficient, interval, degree for float32, degree for float64)
_SERIES: dict[str, tuple[Callable[[int], Fraction], tuple[float, float], int, int]] = {
    # exp r = 1 + r + r² P(r)
    "exp": (lambda k: Fraction(1, math.factorial(k + 2)), (0, 0.6932), 4, 9),
    "expm1": (lambda k: Fraction(1, math.factorial(k + 2)), (-0.3466, 0.3466), 5, 10),
    # ln((1 + s)/(1 − s)) = 2s + s³ P(s²) = 2s + 2s³/3 + s⁵ Q(s²)
    "log": (lambda k: Fraction(2, 2 * k + 3), (0, 0.02944), 2, 6),
    "log_tail": (lambda k: Fraction(2, 2 * k + 5), (0, 0.02944), 2, 7),
    # sin r = r + r³ P(r²), cos r = 1 + r² P(r²), atan r = r + r³ P(r²)
    "sin": (lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 3)), (0, 0.6172), 2, 5),
    "cos": (lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 2)), (0, 0.6172), 3, 6),
    "atan": (lambda k: Fraction((-1) ** (k + 1), 2 * k + 3), (0, 0.1716), 4, 10),
}


@cache
def coefficients(name: str, double: bool) -> list[float]:
    """The polynomial that meets a series at Chebyshev points, lowest power first."""
    term, (low, high), *degrees = _SERIES[name]
    n = degrees[double] + 1
    places = [low + (high - low) * (1 + math.cos(math.pi * (j + 0.5) / n)) / 2 for j in range(n)]
    nodes = [Fraction(round(place * 2**16), 2**16) for place in places]
    table = [sum((term(k) * x**k for k in range(_TERMS)), Fraction(0)) for x in nodes]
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
