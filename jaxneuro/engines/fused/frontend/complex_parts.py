"""Splits each complex array of a program into two real ones. Functions such as products have been expanded before."""

import numpy as np

from ..operations.indexing import FORMULAS
from ..program import Block, Op, Unsupported, Var, emit

#: These do to each part what they do to the whole.
_PARTWISE = {*FORMULAS, "add", "subtract", "negate", "select", "dynamic_update_slice"} - {"iota"}
#: These take any number of arrays, so they take both parts.
_VARIADIC = {"while", "case", "reduce", "reduce_window", "scatter", "callback"}
_BILINEAR = {"dot_general", "convolution"}
_COMPLEX = {np.dtype("c8"), np.dtype("c16")}


def are_in(block: Block) -> bool:
    """Whether a block without calls has any complex array."""
    own = (*block.args, *(var for op in block.ops for var in op.results))
    return any(var.dtype.kind == "c" for var in own) or any(are_in(inner) for op in block.ops for inner in op.blocks)


def split(main: Block) -> Block:
    """A complex input or output becomes one `paired` array. The block is used up."""
    splitter, ops = _Splitter(), list[Op]()
    args = [splitter.unpaired(arg, ops) if arg.dtype.kind == "c" else arg for arg in main.args]
    for op in main.ops:
        splitter.rewrite(op, ops)
    return Block(args, ops, [splitter.paired(var, ops) for var in main.results])


def _part(var: Var, *more: int) -> Var:
    return Var(var.shape + more, np.finfo(var.dtype).dtype)


class _Splitter:
    def __init__(self) -> None:
        #: The real arrays that stand for an array: two if it is complex, one if it was a part of one.
        self.known: dict[Var, list[Var]] = {}

    def parts(self, variables: list[Var]) -> list[Var]:
        return [part for var in variables for part in self.known.get(var, [var])]

    def declared(self, variables: list[Var]) -> list[Var]:
        self.known |= {var: [_part(var), _part(var)] for var in variables if var.dtype.kind == "c"}
        return self.parts(variables)

    def unpaired(self, var: Var, ops: list[Op]) -> Var:
        whole, rank = _part(var, 2), len(var.shape)
        whole.paired = True
        for i, part in enumerate(self.declared([var])):
            start, strides = (0,) * rank + (i,), (1,) * (rank + 1)
            column = emit(ops, "slice", [whole], _part(var, 1), start_indices=start, strides=strides)
            emit(ops, "reshape", [column], part)
        return whole

    def paired(self, var: Var, ops: list[Op]) -> Var:
        if var.dtype.kind != "c":
            return self.parts([var])[0]
        columns = [emit(ops, "reshape", [part], _part(var, 1)) for part in self.known[var]]
        whole = emit(ops, "concatenate", columns, _part(var, 2), dimension=len(var.shape))
        whole.paired = True
        return whole

    def block(self, block: Block) -> Block:
        args, ops = self.declared(block.args), list[Op]()
        for op in block.ops:
            self.rewrite(op, ops)
        return Block(args, ops, self.parts(block.results))

    def rewrite(self, op: Op, ops: list[Op]) -> None:
        is_real = _COMPLEX.isdisjoint([var.dtype for var in op.operands + op.results])
        if is_real and not op.blocks and self.known.keys().isdisjoint(op.operands):
            ops.append(op)
            return
        operands = self.parts(op.operands)
        if is_real or op.name in _VARIADIC:
            blocks = [self.block(block) for block in op.blocks]
            ops.append(Op(op.name, operands, self.declared(op.results), op.attrs, blocks))
        else:
            self.known[op.results[0]] = self.computed(op, operands, ops)

    def computed(self, op: Op, operands: list[Var], ops: list[Op]) -> list[Var]:
        """The parts of the one result of an operation that reads or makes complex numbers."""
        result = op.results[0]

        def emit_part(name: str, *operands: Var, **attrs: object) -> Var:
            return emit(ops, name, list(operands), _part(result), **attrs)

        def zeros() -> Var:
            zero = emit(ops, "constant", [], Var((), _part(result).dtype), value=np.zeros((), _part(result).dtype))
            return emit_part("broadcast_in_dim", zero, broadcast_dimensions=())

        if op.name == "complex":
            return operands
        if op.name in ("real", "imag"):
            return [operands[op.name == "imag"]]
        if op.name == "constant":
            return [emit_part("constant", value=np.array(part(op.attrs["value"]))) for part in (np.real, np.imag)]
        if op.name == "convert" and result.dtype.kind != "c":
            return [emit(ops, "convert", operands[:1], result)]
        if op.name in ("convert", "iota"):
            made = [emit_part("convert", x) for x in operands] or [emit_part("iota", **op.attrs)]
            return made if len(made) == 2 else [*made, zeros()]
        if op.name in _PARTWISE:
            return [emit_part(op.name, *(self.parts([var])[i] for var in op.operands), **op.attrs) for i in (0, -1)]
        if op.name in _BILINEAR and len(operands) == 4:
            ac, ad, bc, bd = (emit_part(op.name, x, y, **op.attrs) for x in operands[:2] for y in operands[2:])
            return [emit_part("subtract", ac, bd), emit_part("add", ad, bc)]
        if op.name in _BILINEAR and len(operands) == 3:
            left, right = (self.parts([var]) for var in op.operands)
            return [emit_part(op.name, x, y, **op.attrs) for x in left for y in right]
        raise Unsupported(f"the operation {op.name} on complex numbers")
