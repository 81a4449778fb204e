"""Where arrays live: small ones in registers, large ones in memory. Both are read an element at a time."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from ..program import SMALL, Var
from .builder import BOOL, INDEX, Builder, Value
from .scratch import Reservation

#: A position along one axis: a Python int if it is known now, otherwise a Value. Always within bounds.
Index = int | Value
Place = Sequence[Index]
_BYTE = np.dtype(np.uint8)


def flatten(place: Place, shape: Sequence[int]) -> Index:
    """The row-major offset of a place. Indices that are known while compiling cost no instruction."""
    known, stride, terms = 0, 1, list[Index]()
    for index, length in zip(reversed(place), reversed(shape), strict=True):
        if isinstance(index, Value):
            terms.append(index * stride if stride != 1 else index)
        else:
            known += index * stride
        stride *= length
    return functools.reduce(operator.add, terms + [known] * bool(known)) if terms else known


def both(first: Value | bool, second: Value | bool) -> Value | bool:
    if isinstance(first, bool):
        return second if first else False
    return first if second is True else first & second


def places(b: Builder, shape: Sequence[int]) -> Iterator[Place]:
    """Every place in a shape: unrolled if it is small, otherwise once, inside generated loops."""
    if math.prod(shape) <= SMALL:
        yield from itertools.product(*map(range, shape))
    else:
        with ExitStack() as loops:
            yield [0 if n == 1 else loops.enter_context(b.count(b.constant(0, INDEX), n)) for n in shape]


@dataclass(eq=False)
class Registers:
    shape: tuple[int, ...]
    values: list[Value]

    def get(self, place: Place) -> Value:
        flat = flatten(place, self.shape) if place else 0
        if isinstance(flat, int):
            return self.values[flat]
        result = self.values[0]
        for i, value in enumerate(self.values[1:], 1):
            result = flat.builder.select(flat.eq(i), value, result)
        return result


@dataclass(eq=False)
class Buffer:
    """An array in memory. If it is varying, the lanes of each element lie side by side, as do a warp's threads."""

    builder: Builder
    pointer: str
    shape: tuple[int, ...]
    dtype: np.dtype
    varying: bool
    #: The distance from one element to the next, in elements.
    stride: int
    #: Whether nothing writes it while the kernel runs. A GPU then reads it through its read-only cache.
    is_constant: bool = False
    #: The lanes for which it was made. Nothing reads what the others hold, so a write need not spare them.
    made_for: Value | bool = True

    @classmethod
    def allocate(cls, b: Builder, var: Var) -> "Buffer":
        pointer, stride = b.fresh("%buffer"), b.threads * (b.lanes if var.varying else 1)
        b.reservations[pointer] = Reservation(var.dtype.itemsize, var.size * var.dtype.itemsize * stride, len(b.lines))
        return cls(b, pointer, var.shape, var.dtype, var.varying, stride, made_for=b.mask)

    @property
    def _stored(self) -> np.dtype:
        return _BYTE if self.dtype == BOOL else self.dtype

    def _address(self, place: Place) -> tuple[str, bool]:
        """A typed pointer to an element, and whether it is a vector of pointers, one for each lane."""
        b, flat = self.builder, flatten(place, self.shape)
        flat = flat * self.stride if self.stride > 1 else flat
        flat = flat if isinstance(flat, Value) else b.constant(flat, INDEX)
        if self.varying and flat.varying:
            flat = flat + Value(b, f"<{', '.join(f'i64 {i}' for i in range(b.lanes))}>", INDEX, True)
        name = b.fresh("%at")
        if self.pointer in b.reservations:
            b.reservations[self.pointer].mention(len(b.lines), b.enclosing)
        b.lines.append(f"{name} = getelementptr {b.type(self._stored, False)}, ptr {self.pointer}, {flat}")
        return (f"<{b.lanes} x ptr> {name}" if flat.varying else f"ptr {name}"), flat.varying

    def start(self) -> str:
        """A typed pointer to the first element."""
        return self._address([0] * len(self.shape))[0]

    def _masked(self, verb: str) -> str:
        return f"@llvm.masked.{verb}.{self.builder.suffix(self._stored, True)}.v{self.builder.lanes}p0"

    def get(self, place: Place, volatile: bool = False) -> Value:
        b, dtype = self.builder, self._stored
        address, scattered = self._address(place)
        kind = b.type(dtype, self.varying or scattered)
        if scattered and self.is_constant and b.lanes == 1:  # a gather cannot be marked as constant
            b.lines.append(f"{(pointer := b.fresh('%at'))} = extractelement {address}, i32 0")
            instruction = f"load {kind}, ptr {pointer}, align {dtype.itemsize}, !invariant.load !{{}}"
        elif scattered:
            function, mask = f"{kind} {self._masked('gather')}", b.type(BOOL, True)
            b.declarations[function] = f"declare {function}(<{b.lanes} x ptr>, i32, {mask}, {kind})"
            instruction = f"call {function}({address}, i32 {dtype.itemsize}, {mask} splat (i1 1), {kind} poison)"
        else:
            instruction = f"load {'volatile ' * volatile}{kind}, {address}, align {dtype.itemsize}"
        value = b.emit(instruction, dtype, self.varying or scattered)
        return value.ne(0) if self.dtype == BOOL else value

    def put(self, place: Place, value: Value, where: Value | bool = True) -> None:
        b = self.builder
        if where is not True:
            # LLVM would otherwise make a masked store of it, which on AMD's AVX2 takes twenty times as long.
            value = b.select(where, value, self.get(place, volatile=b.lanes > 1))
        value = (value.cast("zext", _BYTE) if self.dtype == BOOL else value).spread(self.varying)
        address, scattered = self._address(place)
        if scattered:
            function, mask = f"void {self._masked('scatter')}", b.type(BOOL, True)
            b.declarations[function] = f"declare {function}({value.type}, <{b.lanes} x ptr>, i32, {mask})"
            b.lines.append(f"call {function}({value}, {address}, i32 {self._stored.itemsize}, {mask} splat (i1 1))")
        else:
            b.lines.append(f"store {value}, {address}, align {self._stored.itemsize}")

    def fill(self, element: Callable[[Place], Value], where: Value | bool = True) -> "Buffer":
        for place in places(self.builder, self.shape):
            self.put(place, element(place), where)
        return self


@dataclass(eq=False)
class Formula:
    """An array that is never stored: each element is computed where it is read."""

    shape: tuple[int, ...]
    get: Callable[[Place], Value]


Tensor = Registers | Buffer | Formula


def tabulate(b: Builder, var: Var, element: Callable[[Place], Value]) -> Tensor:
    """A new array, from a formula for its elements."""
    if var.size <= SMALL:
        return Registers(var.shape, list(map(element, itertools.product(*map(range, var.shape)))))
    return Buffer.allocate(b, var).fill(element)
