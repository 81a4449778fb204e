"""A program as plain Python records. Its operations are StableHLO's."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

#: Arrays of up to this many elements are kept in registers, larger ones in memory.
SMALL = 16


class Unsupported(Exception):
    """The program uses something that the fused engine cannot compile. The arguments say what, and perhaps where."""

    def __str__(self) -> str:
        return " in ".join(self.args)


@dataclass(eq=False)
class Var:
    """An array in the program. It is `varying` if it may differ from one point to the next."""

    shape: tuple[int, ...]
    dtype: np.dtype
    varying: bool = False
    #: For an input or an output: whether it stands for a complex array, with the two parts along its last axis.
    paired: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False)
class Op:
    name: str
    operands: list[Var]
    results: list[Var]
    attrs: dict[str, Any] = field(default_factory=dict)
    blocks: list["Block"] = field(default_factory=list)

    def uses(self) -> list[Var]:
        """Everything the operation reads, inside its blocks too, once for each reading."""
        return (
            [*self.operands, *(var for block in self.blocks for var in block.uses())] if self.blocks else self.operands
        )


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

    def substitute(self, replacements: dict[Var, Var]) -> None:
        for op in self.ops:
            op.operands = [replacements.get(var, var) for var in op.operands]
            for block in op.blocks:
                block.substitute(replacements)
        self.results = [replacements.get(var, var) for var in self.results]
