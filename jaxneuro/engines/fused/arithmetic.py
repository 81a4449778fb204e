"""Rewrites that save floating-point instructions. They change roundings, but alike for every point and every target."""

from collections import Counter

import numpy as np

from .program import Block, Op, Var, emit


def share_quotients(block: Block) -> bool:
    """Makes the derivative of q = x/y from q and 1/y, which all tangents share. Returns whether it found any.

    JAX 0.10 writes it as dx/y + (−dy·x)·(1/y²), which takes two more divisions and overflows sooner.
    """
    makers: dict[Var, Op] = {}
    quotients: dict[tuple[Var, ...], Var] = {}
    #: For each term (−dy·x)·(1/y²) that has been rewritten: y, −dy·q and 1/y.
    terms: dict[Var, tuple[Var, Var, Var]] = {}
    ops: list[Op] = []

    def operands(var: Var, name: str) -> list[Var]:
        return makers[var].operands if var in makers and makers[var].name == name else []

    def rewrite_term(op: Op) -> None:
        product, inverse = operands(op.operands[0], "multiply"), operands(op.operands[1], "divide")
        square = operands(inverse[1], "multiply") if inverse and _is_one(makers, inverse[0]) else []
        if product and square and square[0] is square[1] and (q := quotients.get((product[1], y := square[0]))):
            reciprocal = emit(ops, "divide", [inverse[0], y], Var(q.shape, q.dtype))
            op.operands = [emit(ops, "multiply", [product[0], q], Var(q.shape, q.dtype)), reciprocal]
            terms[op.results[0]] = y, op.operands[0], reciprocal

    def rewrite_sum(op: Op) -> None:
        (y, change, reciprocal), first = terms[op.operands[1]], operands(op.operands[0], "divide")
        if first and first[1] is y:
            total = emit(ops, "add", [first[0], change], Var(change.shape, change.dtype))
            op.name, op.operands = "multiply", [total, reciprocal]

    found = False
    for op in block.ops:
        for inner in op.blocks:
            found |= share_quotients(inner)
        if op.name == "divide" and op.results[0].dtype.kind == "f":
            quotients[tuple(op.operands)] = op.results[0]
        elif op.name == "multiply":
            rewrite_term(op)
        elif op.name == "add" and op.operands[1] in terms:
            rewrite_sum(op)
        ops.append(op)
        makers.update(dict.fromkeys(op.results, op))
    block.ops = ops
    return found or bool(terms)


def _is_one(makers: dict[Var, Op], var: Var) -> bool:
    while var in makers and makers[var].name == "broadcast_in_dim":
        var = makers[var].operands[0]
    return var in makers and makers[var].name == "constant" and bool(np.all(makers[var].attrs["value"] == 1))


def fuse_products(block: Block, uses: Counter[Var]) -> None:
    """Turns a ± b·c into one operation where the product is used nowhere else."""
    products: dict[Var, list[Var]] = {}
    ops: list[Op] = []
    for op in block.ops:
        for inner in op.blocks:
            fuse_products(inner, uses)
        if op.name == "negate" and op.operands[0] in products:  # the sign costs nothing inside the fused operation
            first, second = products[op.operands[0]]
            op.name, op.operands = "multiply", [emit(ops, "negate", [first], Var(first.shape, first.dtype)), second]
        if op.name == "multiply" and op.results[0].dtype.kind == "f" and uses[op.results[0]] == 1:
            products[op.results[0]] = op.operands
        elif op.name in ("add", "subtract"):
            left, right = op.operands
            if right in products:
                op.name, op.operands = f"{op.name}_product", [left, *products[right]]
            elif left in products:
                op.name = "add_product" if op.name == "add" else "subtract_from_product"
                op.operands = [right, *products[left]]
        ops.append(op)
    block.ops = ops
