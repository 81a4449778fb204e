"""Writes LLVM IR. A `Value` is one number if it is uniform, and one number per lane if it is varying."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..program import Var
from .scratch import Loop, Reservation

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
#: The fields of a float64.
_SIGN, _EXPONENT = -(1 << 63), 0x7FF << 52
#: Marks a branch as seldom taken, with the weights that LLVM gives to `__builtin_expect`.
RARELY = '!prof !{!"branch_weights", i32 1, i32 2000}'
_COMPARISONS = {
    "f": {"EQ": "oeq", "NE": "une", "LT": "olt", "LE": "ole", "GT": "ogt", "GE": "oge"},
    "i": {"EQ": "eq", "NE": "ne", "LT": "slt", "LE": "sle", "GT": "sgt", "GE": "sge"},
    "u": {"EQ": "eq", "NE": "ne", "LT": "ult", "LE": "ule", "GT": "ugt", "GE": "uge"},
}


@functools.cache
def _type(dtype: np.dtype, lanes: int) -> str:
    """With no lanes, a scalar."""
    bits = 1 if dtype == BOOL else 8 * dtype.itemsize
    scalar = {32: "float", 64: "double"}[bits] if dtype.kind == "f" else f"i{bits}"
    return f"<{lanes} x {scalar}>" if lanes else scalar


def _operator(on_floats: str, on_integers: str, swap: bool = False) -> Callable[[Value, Operand], Value]:
    def method(self: Value, other: Operand) -> Value:
        instruction = on_floats if self.dtype.kind == "f" else on_integers
        return self.builder.binary(instruction, *((other, self) if swap else (self, other)))

    return method


def _comparison(direction: str) -> Callable[[Value, Operand], Value]:
    return lambda self, other: self.builder.compare(direction, self, other)


@functools.lru_cache(4096, typed=True)
def _literal(number: float, sign: float, dtype: np.dtype) -> tuple[str, float]:
    """Its text, and its value in that type. The sign only keeps the two zeros apart."""
    known = np.array(number).astype(dtype).item()
    return f"0x{np.float64(known).view(np.uint64):016X}" if dtype.kind == "f" else str(int(known)), known


class Value:
    """An SSA value. Operators emit instructions, and accept Python numbers on either side."""

    __slots__ = ("builder", "dtype", "known", "name", "text", "type", "varying")

    def __init__(self, builder: Builder, name: str, dtype: np.dtype, varying: bool, known: float | None = None) -> None:
        """`known` is the number itself, for a constant."""
        self.builder, self.name, self.dtype, self.varying, self.known = builder, name, dtype, varying, known
        self.type = _type(dtype, builder.lanes * varying)
        self.text = f"{self.type} {name}"

    __add__, __radd__ = _operator("fadd", "add"), _operator("fadd", "add", swap=True)
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swap=True)
    __mul__, __rmul__ = _operator("fmul", "mul"), _operator("fmul", "mul", swap=True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", swap=True)
    __floordiv__, __mod__ = _operator("", "udiv"), _operator("", "urem")  # for indices
    __and__, __or__, __xor__ = _operator("", "and"), _operator("", "or"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__, __gt__, __ge__, eq, ne = map(_comparison, ("LT", "LE", "GT", "GE", "EQ", "NE"))

    def __neg__(self) -> Value:
        return self.like(f"fneg {self}") if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> Value:
        return self ^ -1

    def __abs__(self) -> Value:
        return self.builder.intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a Value is not known until the kernel runs")

    def __str__(self) -> str:
        return self.text

    def like(self, instruction: str) -> Value:
        return self.builder.emit(instruction, self.dtype, self.varying)

    def cast(self, instruction: str, dtype: DTypeLike) -> Value:
        target = self.builder.type(np.dtype(dtype), self.varying)
        return self.builder.emit(f"{instruction} {self} to {target}", np.dtype(dtype), self.varying)

    def spread(self, varying: bool = True) -> Value:
        """The same number in every lane."""
        assert varying or not self.varying, "a varying value reached a uniform place"
        if self.varying == varying:
            return self
        b, vector = self.builder, self.builder.type(self.dtype, True)
        if self.known is not None:
            return Value(b, f"splat ({self})", self.dtype, True)
        first = b.emit(f"insertelement {vector} poison, {self}, i32 0", self.dtype, True)
        return first.like(f"shufflevector {first}, {vector} poison, <{b.lanes} x i32> zeroinitializer")


#: A Python number takes the type of the values beside it.
Operand = Value | float


class Cell:
    """A mutable variable. LLVM turns it into registers."""

    def __init__(self, first: Value, varying: bool) -> None:
        b = self.builder = first.builder
        self.dtype, self.varying, self.name = first.dtype, varying, b.fresh("%cell")
        b.entry.append(f"{self.name} = alloca {b.type(self.dtype, varying)}")
        b.types[self.name] = self.dtype, varying
        self.set(first)

    def get(self) -> Value:
        b = self.builder
        return b.emit(f"load {b.type(self.dtype, self.varying)}, ptr {self.name}", self.dtype, self.varying)

    def set(self, value: Value) -> None:
        self.builder.lines.append(f"store {value.spread(self.varying)}, ptr {self.name}")


@dataclass(frozen=True)
class Site:
    """A place at which a kernel calls back."""

    #: Which callback it is, and the table of the kernel that must be given its address.
    number: int
    address: np.ndarray
    operands: list[Var]
    results: list[Var]
    in_loop: bool


class Builder:
    """The body of one function, and the declarations it needs."""

    def __init__(self, lanes: int, threads: int = 1, flush: bool = False, has_fma: bool = True) -> None:
        """So many `threads` interleave their arrays. With `flush`, the code itself sets subnormal float64 to zero.

        `has_fma` says that a fused multiply-add is an instruction, and not a slow call of a library.
        """
        self.lanes, self.threads, self.flush, self.has_fma = lanes, threads, flush, has_fma
        self.entry: list[str] = []
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        #: The type of each value and cell, and whether it is varying.
        self.types: dict[str, tuple[np.dtype, bool]] = {}
        #: The arrays in scratch memory, by the name of their pointer.
        self.reservations: dict[str, Reservation] = {}
        #: All loops in the order in which they begin, and those around the current line.
        self.loops: list[Loop] = []
        self.enclosing: list[Loop] = []
        self.sites: list[Site] = []
        #: The lanes for which the block that is being generated really runs.
        self.mask: Value | bool = True
        self._branch_depth = 0
        self._count = itertools.count()

    def fresh(self, prefix: str) -> str:
        return f"{prefix}{next(self._count)}"

    def type(self, dtype: np.dtype, varying: bool) -> str:
        return _type(dtype, self.lanes * varying)

    def suffix(self, dtype: np.dtype, varying: bool) -> str:
        """How the name of an intrinsic spells a type."""
        scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else self.type(dtype, False)
        return f"v{self.lanes}{scalar}" if varying else scalar

    def emit(self, instruction: str, dtype: np.dtype, varying: bool) -> Value:
        name = f"%v{next(self._count)}"
        self.lines.append(f"{name} = {instruction}")
        self.types[name] = dtype, varying
        return Value(self, name, dtype, varying)

    def constant(self, number: float, dtype: np.dtype) -> Value:
        text, known = _literal(number, math.copysign(1, number), dtype)
        return Value(self, text, dtype, False, known)

    def align(self, *items: Operand, varying: bool = False) -> list[Value]:
        """Values and Python numbers as values of one type."""
        for item in reversed(items):
            if isinstance(item, Value):
                dtype, varying = item.dtype, varying or item.varying
        values = []
        for item in items:
            value = item if isinstance(item, Value) else self.constant(item, dtype)
            values.append(value if value.varying == varying else value.spread())
        return values

    def binary(self, instruction: str, left: Operand, right: Operand) -> Value:
        x, y = self.align(left, right)
        return self.rounded(self.emit(f"{instruction} {x.text}, {y.name}", x.dtype, x.varying))

    def rounded(self, x: Value) -> Value:
        """The result of an arithmetic instruction, which may have underflowed."""
        if not self.flush or x.dtype != np.float64:
            return x
        pattern = x.cast("bitcast", INDEX)
        return self.select((pattern & _EXPONENT).eq(0), pattern & _SIGN, pattern).cast("bitcast", x.dtype)

    def compare(self, direction: str, left: Operand, right: Operand) -> Value:
        x, y = self.align(left, right)
        kind = "u" if x.dtype == BOOL else x.dtype.kind
        instruction = "fcmp" if kind == "f" else "icmp"
        return self.emit(f"{instruction} {_COMPARISONS[kind][direction]} {x}, {y.name}", BOOL, x.varying)

    def select(self, condition: Value | bool, yes: Any, no: Any) -> Value:
        if isinstance(condition, bool):
            return yes if condition else no
        x, y = self.align(yes, no, varying=condition.varying)
        return self.emit(f"select {condition.text}, {x.text}, {y.text}", x.dtype, x.varying)

    def intrinsic(self, name: str, *items: Operand) -> Value:
        """A call of one of LLVM's intrinsics whose operands all have the result's type. For any other, use `emit`."""
        values = self.align(*items)
        x = values[0]
        function = f"{x.type} @llvm.{name}.{self.suffix(x.dtype, x.varying)}"
        result = self.emit(f"call {function}({', '.join([value.text for value in values])})", x.dtype, x.varying)
        return self.rounded(result) if name in ("fma", "fmuladd") else result

    def any(self, condition: Value) -> Value:
        """Whether the condition holds in some lane."""
        if not condition.varying:
            return condition
        bits = self.fresh("%v")
        self.lines.append(f"{bits} = bitcast {condition} to i{self.lanes}")
        return self.emit(f"icmp ne i{self.lanes} {bits}, 0", BOOL, False)

    @contextmanager
    def when(self, condition: Value, rare: bool = False) -> Iterator[None]:
        """Code that runs, for all lanes, only if the condition holds in some lane."""
        then, after = self.fresh("then"), self.fresh("after")
        weights = f", {RARELY}" if rare else ""
        self.lines += [f"br {self.any(condition)}, label %{then}, label %{after}{weights}", f"{then}:"]
        self._branch_depth += 1
        yield
        self._branch_depth -= 1
        self.lines += [f"br label %{after}", f"{after}:"]

    @contextmanager
    def loop(self, trips: int | None = None) -> Iterator[Callable[[Value], None]]:
        """Yields a function that leaves the loop unless a condition holds in some lane.

        `trips` is a bound that the caller knows. It is only recorded, for `pausing`.
        """
        head, after = self.fresh("loop"), self.fresh("after")

        def go_on_if(condition: Value) -> None:
            body = self.fresh("body")
            self.lines += [f"br {self.any(condition)}, label %{body}, label %{after}", f"{body}:"]

        self.loops.append(loop := Loop(head, after, len(self.lines), 0, trips, self._branch_depth))
        if self.enclosing:
            self.enclosing[-1].inner.append(loop)
        self.enclosing.append(loop)
        self.lines += [f"br label %{head}", f"{head}:"]
        yield go_on_if
        self.enclosing.pop().last = len(self.lines)
        self.lines += [f"br label %{head}", f"{after}:"]

    @contextmanager
    def count(self, start: Value, stop: Value | int, step: int = 1) -> Iterator[Value]:
        counter = Cell(start, varying=False)
        with self.loop(stop if isinstance(stop, int) else None) as go_on_if:
            index = counter.get()
            go_on_if(index < stop)
            yield index
            counter.set(index + step)
