"""Error-free transformations: a sum or a product as its rounded value and its rounding error."""

import numpy as np

from ..code.builder import Value
from .floats import bits, fma, from_bits


def halves(x: Value) -> tuple[Value, Value]:
    """x as a sum of two numbers with half as many bits each."""
    high = from_bits(bits(x) & -(1 << (np.finfo(x.dtype).nmant // 2 + 1)))
    return high, x - high


def exact_product(x: Value, y: Value) -> tuple[Value, Value]:
    """The rounded product, and what the rounding lost (Dekker)."""
    (a, b), (c, d), product = halves(x), halves(y), x * y
    return product, fma(b, d, fma(b, c, fma(a, d, fma(a, c, -product))))


def exact_sum(large: Value, small: Value) -> tuple[Value, Value]:
    """The rounded sum, and what the rounding lost (Dekker's Fast2Sum)."""
    total = large + small
    return total, small - (total - large)
