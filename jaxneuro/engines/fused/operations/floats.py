"""Small tools for floating-point code: bit patterns, exact sums and products, and code for rare cases."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..code.builder import Builder, Cell, Value
from .polynomials import coefficients

DOUBLE = np.dtype(np.float64)


def select(condition: Value, yes: Any, no: Any) -> Value:
    return condition.builder.select(condition, yes, no)


def fma(x: Value, y: Any, z: Any) -> Value:
    """x·y + z. It is rounded once or twice, as the processor prefers; no caller relies on either."""
    return x.builder.intrinsic("fmuladd", x, y, z)


def copysign(magnitude: Any, sign: Value) -> Value:
    return sign.builder.intrinsic("copysign", magnitude, sign)


def trunc(x: Value) -> Value:
    return x.builder.intrinsic("trunc", x)


def sqrt(x: Value) -> Value:
    return x.builder.intrinsic("sqrt", x)


def like(x: Value, number: float) -> Value:
    """A constant of the type of x."""
    return x.builder.constant(number, x.dtype)


def clip(x: Value, low: float, high: float) -> Value:
    """x moved into [low, high]. NaN stays NaN."""
    x = select(x < low, low, x)
    return select(x > high, high, x)


def bits(x: Value) -> Value:
    return x.cast("bitcast", f"i{x.dtype.itemsize}")


def from_bits(pattern: Value) -> Value:
    return pattern.cast("bitcast", f"f{pattern.dtype.itemsize}")


def bits_of(number: float, dtype: np.dtype) -> int:
    return int(np.array(number, dtype).view(f"i{dtype.itemsize}"))


def nearest(x: Value) -> tuple[Value, Value]:
    """The integer nearest to a moderate x: as a float, and in the low bits of an integer."""
    shifter = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = x + shifter
    return shifted - shifter, bits(shifted)


def polynomial(name: str, x: Value) -> Value:
    """A named polynomial at x, as two Horner chains that the processor can overlap."""

    def horner(terms: list[float], at: Value) -> Any:
        total: Any = terms[-1]
        for term in terms[-2::-1]:
            total = fma(at, total, term)
        return total

    terms = coefficients(name, x.dtype == DOUBLE)
    if len(terms) < 6:
        return horner(terms, x)
    square = x * x
    return fma(x, horner(terms[1::2], square), horner(terms[::2], square))


def halves(x: Value) -> tuple[Value, Value]:
    """x as a sum of two numbers with half as many bits each."""
    high = from_bits(bits(x) & -(1 << (np.finfo(x.dtype).nmant // 2 + 1)))
    return high, x - high


def exact_product(x: Value, y: Value) -> tuple[Value, Value]:
    """The rounded product, and what the rounding lost (Dekker)."""
    (a, b), (c, d), product = halves(x), halves(y), x * y
    return product, fma(b, d, fma(b, c, fma(a, d, fma(a, c, -product))))


def exact_sum(large: Value, small: Value) -> tuple[Value, Value]:
    """The rounded sum, and what the rounding lost."""
    total = large + small
    return total, small - (total - large)


def in_double(function: Callable[..., Value], *args: Value) -> Value:
    if args[0].dtype == DOUBLE:
        return function(*args)
    return function(*(x.cast("fpext", DOUBLE) for x in args)).cast("fptrunc", args[0].dtype)


def outlined(name: str, function: Callable[..., Value], *args: Value) -> Value:
    """A call of a function that is generated once, for long code that is seldom run. It keeps its argument's type."""
    b = args[0].builder
    values = b.align(*args)
    x = values[0]
    head = f"{x.type} @{name}.{b.suffix(x.dtype, x.varying)}"
    if head not in b.declarations:
        own = Builder(b.lanes, flush=b.flush)
        formal = [Value(own, f"%x{i}", x.dtype, x.varying) for i in range(len(values))]
        result = function(*formal).spread(x.varying)
        first = f"define internal {head}({', '.join(map(str, formal))}) noinline nounwind willreturn memory(none) #0 {{"
        b.declarations |= own.declarations | {head: "\n".join([first, *own.entry, *own.lines, f"ret {result}", "}"])}
    return x.like(f"call {head}({', '.join(map(str, values))})")


def unless(rare: Value, usual: Value, otherwise: Callable[[], Value]) -> Value:
    """`usual`, except in the `rare` lanes. Their answer is worked out only if there are any."""
    result = Cell(usual, usual.varying)
    with rare.builder.when(rare, rare=True):
        result.set(select(rare, otherwise(), usual))
    return result.get()
