"""Small tools for floating-point code: selections, LLVM's intrinsics and bit patterns."""

from collections.abc import Callable

import numpy as np

from ..code.builder import Operand, Value

DOUBLE = np.dtype(np.float64)


def select(condition: Value, yes: Operand, no: Operand) -> Value:
    return condition.builder.select(condition, yes, no)


def fma(x: Value, y: Operand, z: Operand) -> Value:
    """x·y + z. It is rounded once or twice, as the processor prefers; no caller relies on either."""
    return x.builder.intrinsic("fmuladd", x, y, z)


def copysign(magnitude: Operand, sign: Value) -> Value:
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
    # At this size the spacing of floats is 1, for x of either sign, so the sum is rounded to an integer.
    shifter = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = x + shifter
    return shifted - shifter, bits(shifted)


def in_double(function: Callable[..., Value], *args: Value) -> Value:
    if args[0].dtype == DOUBLE:
        return function(*args)
    return function(*(x.cast("fpext", DOUBLE) for x in args)).cast("fptrunc", args[0].dtype)
