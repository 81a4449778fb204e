"""What the code generator knows while it works through one block, and its mutable arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..program import SMALL, Block, Var
from .builder import Builder, Cell, Value
from .tensors import Buffer, Place, Registers, Tensor, both, flatten, places


@dataclass
class Scope:
    builder: Builder
    #: Generates a block: (scope, block, arguments, whether the block may overwrite them) -> results.
    run: Callable[["Scope", Block, list[Tensor], bool], list[Tensor]]
    #: Makes a large constant available to the kernel.
    table: Callable[[np.ndarray], Buffer]
    known: dict[Var, Tensor] = field(default_factory=dict)
    #: The lanes for which this code really runs. The others compute too, but must change nothing.
    mask: Value | bool = True
    #: Operands of the current operation that nothing reads afterwards, so it may overwrite them.
    spare: set[Var] = field(default_factory=set)
    #: A branch whose results are read once, as soon as it ends, and so need not be stored.
    read_once: Block | None = None

    def under(self, mask: Value | bool) -> "Scope":
        return replace(self, mask=mask)

    def apply(self, block: Block, values: list[Value]) -> list[Value]:
        """A block from scalars to scalars, such as the body of a reduction."""
        return [result.get([]) for result in self.run(self, block, [Registers((), [v]) for v in values], False)]


#: The code for an operation that builds its results: (scope, operation, *operands) -> results.
Statement = Callable[..., list[Tensor]]


class Variable:
    """An array that generated code can assign to, in some lanes or in all."""

    def __init__(
        self,
        b: Builder,
        var: Var,
        first: Tensor | None = None,
        reuse: bool = False,
        in_memory: bool = False,
        blank: bool = False,
    ) -> None:
        """It starts as `first`, or as zeros; with `reuse` it may take over the memory of `first`.

        One that is `blank` will be assigned whole before it is read, so its memory is left as it is.
        """
        self.builder, self.var = b, var
        element = first.get if first else lambda place: b.constant(0, var.dtype)
        self.cells: list[Cell] = []
        self.buffer: Buffer | None = None
        if var.size <= SMALL and not in_memory:
            self.cells = [Cell(element(place), var.varying) for place in places(b, var.shape)]
        elif reuse and isinstance(first, Buffer) and first.varying == var.varying:
            self.buffer = first
        else:
            self.buffer = Buffer.allocate(b, var)
            if not blank:
                self.buffer.fill(element)

    @classmethod
    def updating(cls, scope: Scope, var: Var, operand: Var) -> "Variable":
        """It starts as an operand of the current operation, and is changed in place if nothing else reads that."""
        return cls(scope.builder, var, scope.known[operand], reuse=operand in scope.spare)

    def _lanes(self, where: Value | bool, mask: Value | bool) -> Value | bool:
        # Masked lanes keep what they have in memory, which an enclosing loop may still need.
        if self.buffer and self.var.varying and mask is not self.buffer.made_for:
            return both(where, mask)
        return where

    def read(self) -> Tensor:
        return self.buffer or Registers(self.var.shape, [cell.get() for cell in self.cells])

    def put(self, place: Place, value: Value, where: Value | bool, mask: Value | bool) -> None:
        if self.buffer:
            self.buffer.put(place, value, self._lanes(where, mask))
            return
        b, flat = self.builder, flatten(place, self.var.shape)
        for i, cell in enumerate(self.cells):
            if not isinstance(flat, int) or flat == i:
                cell.set(b.select(both(where, isinstance(flat, int) or flat.eq(i)), value, cell.get()))

    def assign(self, source: Tensor, where: Value | bool = True, mask: Value | bool = True) -> None:
        if self.buffer is None:
            for cell, place in zip(self.cells, places(self.builder, self.var.shape), strict=True):
                new = source.get(place)
                cell.set(new if where is True else self.builder.select(where, new, cell.get()))
        elif source is not self.buffer:
            self.buffer.fill(source.get, self._lanes(where, mask))
