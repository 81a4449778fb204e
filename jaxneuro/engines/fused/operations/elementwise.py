"""StableHLO's elementwise operations, with XLA's answers at the edges (NaN, division by zero, long shifts)."""

import math
import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from ..code.builder import BOOL, Value
from ..program import Op, Unsupported
from . import circular, division, elementary
from .floats import bits, copysign, fma, select, sqrt, trunc


def convert(x: Value, dtype: np.dtype) -> Value:
    b, source, target = x.builder, x.dtype, dtype
    if source == target:
        return x
    if target == BOOL:
        return x.ne(0)
    if x.known is not None and source.kind != "f" and target.kind != "f":
        return b.constant(x.known, target)
    if source.kind == "f" and target.kind == "f":
        return x.cast("fpext" if target.itemsize > source.itemsize else "fptrunc", target)
    if target.kind == "f":
        return x.cast("sitofp" if source.kind == "i" else "uitofp", target)
    if source.kind == "f":  # saturates, and NaN gives 0
        info = np.iinfo(target)
        inside = select(x.ne(x), 0, x.cast("fptosi" if target.kind == "i" else "fptoui", target))
        return select(x >= float(info.max), info.max, select(x <= float(info.min), info.min, inside))
    if source == BOOL or target.itemsize > source.itemsize:
        return x.cast("sext" if source.kind == "i" else "zext", target)
    return x.cast("trunc" if target.itemsize < source.itemsize else "bitcast", target)


def _extreme(direction: str, x: Value, y: Value) -> Value:
    if x.known is not None:
        x, y = y, x
    result = select(x.builder.compare(direction, y, x), y, x)
    return select(y.ne(y), y, result) if x.dtype.kind == "f" else result


maximum, minimum = partial(_extreme, "GT"), partial(_extreme, "LT")


def _divide_integers(instruction: str, x: Value, y: Value, by_zero: Value | int) -> Value:
    traps, signed = y.eq(0), x.dtype.kind == "i"
    if signed:
        traps = traps | (x.eq(np.iinfo(x.dtype).min) & y.eq(-1))
    return select(y.eq(0), by_zero, x.builder.binary("us"[signed] + instruction, x, select(traps, 1, y)))


def _shift(instruction: str, x: Value, by: Value) -> Value:
    width = 8 * x.dtype.itemsize
    within = (by >= 0) & (by < width)
    if instruction == "ashr":
        return x.builder.binary(instruction, x, select(within, by, width - 1))
    # In two halves. LLVM would take a selection of 0 for PTX's own long shift, which reads only 32 bits of the count.
    half = (by := select(within, by, width)) >> 1
    return x.builder.binary(instruction, x.builder.binary(instruction, x, half), by - half)


def _sign(x: Value) -> Value:
    if x.dtype.kind == "f":
        return select(abs(x) > 0, copysign(1, x), x)
    return select(x > 0, 1, select(x < 0, -1, x))


def _rank(x: Value) -> Value:
    """An integer in IEEE 754's total order, in which −0 is below 0, and a NaN lies beyond the infinity of its sign."""
    pattern = bits(x)
    return select(pattern < 0, pattern ^ np.iinfo(pattern.dtype).max, pattern)


def _round_half_away(x: Value) -> Value:
    whole = trunc(x)
    return select(abs(x - whole) >= 0.5, whole + copysign(1, x), whole)


def _intrinsic(name: str) -> Callable[[Value], Value]:
    return lambda x: x.builder.intrinsic(name, x)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "add": lambda x, y: x | y if x.dtype == BOOL else x + y,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "add_product": lambda a, x, y: fma(x, y, a),
    "subtract_product": lambda a, x, y: fma(-x, y, a),
    "subtract_from_product": lambda a, x, y: fma(x, y, -a),
    "fma": lambda x, y, z: x.builder.intrinsic("fma", x, y, z),
    "divide": lambda x, y: division.divide(x, y) if x.dtype.kind == "f" else _divide_integers("div", x, y, -1),
    "remainder": lambda x, y: division.remainder(x, y) if x.dtype.kind == "f" else _divide_integers("rem", x, y, x),
    "reciprocal": division.reciprocal,
    "divide_with_reciprocal": division.quotient,
    "negate": operator.neg,
    "square": lambda x: x * x,
    "abs": lambda x: abs(x) if x.dtype.kind == "f" else select(x < 0, -x, x),
    "sign": _sign,
    "maximum": maximum,
    "minimum": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "select": select,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": partial(_shift, "shl"),
    "shift_right_logical": partial(_shift, "lshr"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "is_finite": lambda x: abs(x) < math.inf,
    "floor": _intrinsic("floor"),
    "ceil": _intrinsic("ceil"),
    "round_nearest_even": _intrinsic("rint"),
    "round_nearest_afz": _round_half_away,
    "sqrt": sqrt,
    "rsqrt": lambda x: 1 / sqrt(x),
    "exponential": elementary.exp,
    "exponential_minus_one": elementary.expm1,
    "exp2": elementary.exp2,
    "log": elementary.log,
    "log2": elementary.log2,
    "log_plus_one": elementary.log1p,
    "logistic": lambda x: 1 / (elementary.exp(-x) + 1),
    "power": elementary.power,
    "tanh": elementary.tanh,
    "cosh": elementary.cosh,
    "sinh": elementary.sinh,
    "asinh": elementary.asinh,
    "acosh": elementary.acosh,
    "atanh": elementary.atanh,
    "cbrt": elementary.cbrt,
    "erf": elementary.erf,
    "erfc": elementary.erfc,
    "sine": circular.sin,
    "cosine": circular.cos,
    "tan": circular.tan,
    "asin": circular.asin,
    "acos": circular.acos,
    "atan2": circular.atan2,
    "atan": lambda x: circular.atan2(x, x.builder.constant(1, x.dtype)),
}


def function_for(op: Op) -> Callable[..., Value]:
    """What an operation does to one element of each operand."""
    if op.name == "convert":
        return lambda x: convert(x, op.results[0].dtype)
    if op.name == "bitcast_convert" and op.operands[0].shape == op.results[0].shape:
        return lambda x: x.cast("bitcast", op.results[0].dtype)
    if op.name == "compare":
        key = _rank if "TOTALORDER" in op.attrs.get("compare_type", "") else lambda x: x
        return lambda x, y: x.builder.compare(op.attrs["comparison_direction"], key(x), key(y))
    if op.name not in FUNCTIONS or (op.name == "power" and op.results[0].dtype.kind != "f"):
        raise Unsupported(f"the operation {op.name}")
    return FUNCTIONS[op.name]
