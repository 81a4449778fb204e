"""Turns a program into code for one GPU thread, and code for the host that works out what all threads share.

The 32 threads of a warp interleave their inputs, outputs and scratch element by element, as the lanes of a CPU do, so
their accesses coalesce.
"""

from dataclasses import dataclass

import numpy as np

from .. import passes
from ..code.builder import Builder
from ..code.scope import Scope
from ..code.tensors import Buffer, tabulate
from ..lowering import run, scratch_pointers, with_one_nan
from ..program import SMALL, Block, Unsupported, Var
from .pausing import make_pausable
from .sharing import Shared, hand_over

#: The threads that an NVIDIA GPU runs in step.
WARP = 32
#: The bytes that an element may have.
_ITEMSIZES = (1, 2, 4, 8)
#: A kernel's parameters may take 4096 bytes, and each takes at most 8. Five are taken by the launch itself.
_MOST_PARAMETERS = 4096 // 8 - 5
#: A thread's scratch is refused above this, with which one block takes 4 GiB. It holds four copies of the largest
#: history of a model with delays.
_MOST_SCRATCH_BYTES = 2**26


@dataclass
class ThreadSource:
    """Its parameters are the shared numbers, then the addresses of shared arrays, inputs, outputs and `tables`."""

    #: From the uniform inputs to all that the threads share. It runs on the host.
    setup: Block
    shared: Shared
    tables: list[np.ndarray]
    parameters: list[str]
    declarations: list[str]
    #: They read `%warp`, `%lane` and `%scratch`, and what `pausing` asks for. `entry` belongs in the first block.
    entry: list[str]
    body: list[str]
    #: For each warp.
    scratch_bytes: int
    #: The most registers that the state of a hot loop takes.
    state_registers: int


def lower_for_threads(inputs: list[Var], once: Block, per_point: Block, flush: bool) -> ThreadSource:
    """With `flush`, subnormal float64 results become zero, as on a CPU."""
    setup = passes.hoist(inputs, once, per_point)
    b, tables, pointers = Builder(1, WARP, flush), list[np.ndarray](), list[str]()

    def shared(var: Var) -> Buffer:
        pointers.append(f"ptr noalias readonly {(array := b.fresh('%array'))}")
        return Buffer(b, array, var.shape, var.dtype, False, 1, is_constant=True)

    def own(var: Var) -> Buffer:
        pointers.append(f"ptr {(array := b.fresh('%array'))}")
        b.entry += _column(f"{array}.own", array, WARP * var.size * var.dtype.itemsize, var.dtype.itemsize)
        return Buffer(b, f"{array}.own", var.shape, var.dtype, True, WARP)

    def table(values: np.ndarray) -> Buffer:
        tables.append(np.ascontiguousarray(values))
        return shared(Var(values.shape, values.dtype))

    scope = Scope(b, run, table)
    handed, numbers = hand_over(scope, inputs, setup, shared)
    for var in (var for var in inputs if var.varying):
        buffer = own(var)
        scope.known[var] = tabulate(b, var, buffer.get) if var.size <= SMALL else buffer
    outputs = [own(var) for var in per_point.results]
    for output, result in zip(outputs, run(scope, per_point, [], False), strict=True):
        output.fill(with_one_nan(result))
    registers = make_pausable(b)
    addresses, size = scratch_pointers(b, "%scratch.{}")
    size += -size % (max(_ITEMSIZES) * WARP)  # so that the rows of every warp are aligned
    if size > WARP * _MOST_SCRATCH_BYTES:
        raise Unsupported(f"arrays that need {size // WARP >> 20} MiB for each point")
    if len(numbers) + len(pointers) > _MOST_PARAMETERS:
        raise Unsupported(f"{len(pointers)} separate arrays in one GPU kernel")
    columns = [line for n in _ITEMSIZES for line in _column(f"%scratch.{n}", "%scratch", size, n)]
    parameters = [*map(str, numbers), *pointers]
    entry, declarations = [*columns, *addresses, *b.entry], list(b.declarations.values())
    return ThreadSource(setup, handed, tables, parameters, declarations, entry, b.lines, size, registers)


def _column(name: str, base: str, warp_bytes: int, itemsize: int) -> list[str]:
    """Defines the address of this thread's first element, in an array that holds so many bytes for each warp."""
    return [
        f"{name}.warp = mul i64 %warp, {warp_bytes}",
        f"{name}.lane = mul i64 %lane, {itemsize}",
        f"{name}.offset = add i64 {name}.warp, {name}.lane",
        f"{name} = getelementptr i8, ptr {base}, i64 {name}.offset",
    ]
