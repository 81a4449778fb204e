"""Rewrites and analyses of a program, before any code is generated.

None of the rewrites looks at which inputs vary, so a point gets the same bits whether one of its
parameters is fixed or scanned.
"""

from collections import Counter
from collections.abc import Hashable

import numpy as np

from .program import SMALL, Block, Op, Var


def prepare(main: Block, varying: list[bool]) -> tuple[Block, Block]:
    """Simplify `main` and split it into what is done once and what is done for each point."""
    _share(main, {}, {})
    _prune(main)
    _fuse_products(main, Counter(main.uses()))
    _prune(main)
    for arg, flag in zip(main.args, varying, strict=True):
        arg.varying = flag
    while _spread(main):
        pass
    # An operation that reads a varying value must wait for it, even if all its results are uniform.
    late, once, each = {arg for arg in main.args if arg.varying}, [], []
    for op in main.ops:
        if late.isdisjoint(op.uses()):
            once.append(op)
        else:
            each.append(op)
            late.update(op.results)
    per_point = Block([], each, main.results)
    early = {var for op in once for var in op.results}
    return Block([], once, [var for var in per_point.uses() if var in early]), per_point


def _share(block: Block, seen: dict[Hashable, list[Var]], same: dict[Var, Var]) -> None:
    """Compute repeated expressions once."""
    kept = []
    for op in block.ops:
        op.operands = [same.get(var, var) for var in op.operands]
        for inner in op.blocks:
            _share(inner, dict(seen), same)
        attrs = [value.tobytes() if isinstance(value, np.ndarray) else str(value) for value in op.attrs.values()]
        key = (op.name, *op.operands, *attrs, *op.blocks, *((var.shape, var.dtype) for var in op.results))
        if key in seen:
            same.update(zip(op.results, seen[key], strict=True))
        else:
            seen[key] = op.results
            kept.append(op)
    block.ops, block.results = kept, [same.get(var, var) for var in block.results]


def _prune(block: Block) -> None:
    """Drop operations whose results nothing reads. A custom call may have effects, so it stays."""
    live, kept = set(block.results), []
    for op in reversed(block.ops):
        if op.name == "custom_call" or not live.isdisjoint(op.results):
            for inner in op.blocks:
                _prune(inner)
            live.update(op.uses())
            kept.append(op)
    block.ops = kept[::-1]


def _fuse_products(block: Block, uses: Counter[Var]) -> None:
    """Turn a ± b·c into one operation where the product is used nowhere else."""
    products: dict[Var, Op] = {}
    for op in block.ops:
        for inner in op.blocks:
            _fuse_products(inner, uses)
        if op.name == "multiply" and op.results[0].dtype.kind == "f" and uses[op.results[0]] == 1:
            products[op.results[0]] = op
        elif op.name in ("add", "subtract"):
            left, right = op.operands
            if right in products:
                op.name, op.operands = f"{op.name}_product", [left, *products[right].operands]
            elif left in products:
                op.name = "add_product" if op.name == "add" else "subtract_from_product"
                op.operands = [right, *products[left].operands]


def _spread(block: Block) -> bool:
    """Mark as varying whatever depends on something varying. Returns whether a mark was added."""
    changed = False

    def mark(var: Var, varying: bool) -> None:
        nonlocal changed
        if varying and not var.varying:
            var.varying = changed = True

    for op in block.ops:
        if op.name == "while":
            test, body = op.blocks
            diverges = test.results[0].varying
            for first, tested, old, new, result in zip(
                op.operands, test.args, body.args, body.results, op.results, strict=True
            ):
                # Lanes that are still in a loop agree on its counters, though they leave with different ones.
                mark(old, first.varying or new.varying or (diverges and old.size > SMALL))
                mark(tested, old.varying)
                mark(result, old.varying or diverges)
        elif op.name == "case":
            for i, result in enumerate(op.results):
                mark(result, op.operands[0].varying or any(branch.results[i].varying for branch in op.blocks))
        else:
            varying = any(var.varying for var in op.uses())
            for var in (*op.results, *(arg for inner in op.blocks for arg in inner.args)):
                mark(var, varying)
        for inner in op.blocks:
            changed |= _spread(inner)
    return changed
