"""A program as plain Python records. Its operations are StableHLO's, and `callback`."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

#: Arrays of up to this many elements are kept in registers, larger ones in memory. Code for the former is unrolled,
#: so a higher limit trades time to compile, and spilled registers, for fewer loops.
SMALL = 16
DTYPES = {np.dtype(name) for name in ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "c8", "c16"]}


class Unsupported(Exception):
    """The program uses something that the fused engine cannot compile. The arguments say what, and perhaps where."""

    def __str__(self) -> str:
        return " in ".join(self.args)


@dataclass(eq=False, slots=True)
class Var:
    """An array in the program. It is `varying` if it may differ from one point to the next."""

    shape: tuple[int, ...]
    dtype: np.dtype
    varying: bool = False
    #: For an input or an output: whether it stands for a complex array, with the two parts along its last axis.
    paired: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.shape else 1


@dataclass(eq=False, slots=True)
class Op:
    name: str
    operands: list[Var]
    results: list[Var]
    attrs: dict[str, Any] = field(default_factory=dict)
    blocks: list["Block"] = field(default_factory=list)

    def uses(self) -> list[Var]:
        """Everything the operation reads, inside its blocks too, once for each reading."""
        return self.operands + [var for block in self.blocks for var in block.uses()] if self.blocks else self.operands


@dataclass(eq=False)
class Block:
    args: list[Var]
    ops: list[Op]
    results: list[Var]

    def uses(self) -> list[Var]:
        found: list[Var] = []
        self._gather(found)
        return found

    def _gather(self, found: list[Var]) -> None:
        for op in self.ops:
            found += op.operands
            for block in op.blocks:
                block._gather(found)
        found += self.results

    def all_ops(self) -> list[Op]:
        """Its operations and those of the blocks inside it, the outer ones first."""
        ops = list(self.ops)
        for op in ops:  # the list grows while it is read
            for block in op.blocks:
                ops += block.ops
        return ops

    def substitute(self, replacements: dict[Var, Var]) -> None:
        for op in self.ops:
            if not replacements.keys().isdisjoint(op.operands):
                op.operands = [replacements.get(var, var) for var in op.operands]
            for block in op.blocks:
                block.substitute(replacements)
        self.results = [replacements.get(var, var) for var in self.results]


def emit(ops: list[Op], name: str, operands: list[Var], result: Var, **attrs: object) -> Var:
    """Appends an operation with one result, and returns that."""
    ops.append(Op(name, operands, [result], attrs))
    return result


def digest(function: Block, known: dict[Block, bytes] | None = None) -> bytes:
    """Of a block that reads only its own arguments, and of all that it calls."""
    done, numbers, parts = {} if known is None else known, dict[Var, int](), list[object]()

    def declare(variables: list[Var]) -> None:
        for var in variables:
            numbers[var] = len(numbers)
            parts.append((var.shape, var.dtype.char))

    def plain(value: object) -> object:
        if isinstance(value, Block):
            return done.get(value) or digest(value, done)
        if isinstance(value, np.ndarray):
            return value.tobytes() if value.size <= SMALL else hashlib.sha256(value.tobytes()).digest()
        return value

    def visit(block: Block) -> None:
        declare(block.args)
        for op in block.ops:
            parts.append([op.name, [numbers[var] for var in op.operands], *op.attrs, *map(plain, op.attrs.values())])
            for inner in op.blocks:
                parts.append("block")
                visit(inner)
            declare(op.results)
        parts.append([numbers[var] for var in block.results])

    visit(function)
    done[function] = hashlib.sha256(repr(parts).encode()).digest()
    return done[function]
