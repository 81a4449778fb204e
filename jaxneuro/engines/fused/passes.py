"""Rewrites and analyses of a program, before any code is generated.

None of the rewrites looks at which inputs vary, so a point gets the same bits whether one of its
parameters is fixed or scanned.
"""

import itertools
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


def hoist(inputs: list[Var], once: Block, per_point: Block) -> Block:
    """Takes out of the loops and branches of `per_point` the small values that all points share.

    The block that is returned gives those, and all else that is shared. A division by one gets its reciprocal too.
    """
    early = {*(var for var in inputs if not var.varying), *(var for op in once.ops for var in op.results)}
    moved, reciprocals = list(once.ops), dict[Var, Var]()

    def sift(block: Block) -> None:
        kept = []
        for op in block.ops:
            # Any other operation ends and cannot fail, so it does no harm if its branch is never taken.
            if not op.blocks and early.issuperset(op.operands) and all(var.size <= SMALL for var in op.results):
                moved.append(op)
                early.update(op.results)
                continue
            kept.append(op)
            for inner in op.blocks:
                sift(inner)
            if op.name == "divide" and (divisor := op.operands[1]) in early and divisor.dtype.kind == "f":
                if divisor not in reciprocals:
                    reciprocals[divisor] = Var(divisor.shape, divisor.dtype)
                    moved.append(Op("reciprocal", [divisor], [reciprocals[divisor]]))
                    early.add(reciprocals[divisor])
                op.name, op.operands = "divide_with_reciprocal", [*op.operands, reciprocals[divisor]]
        block.ops = kept

    sift(per_point)
    return Block([], moved, [var for var in dict.fromkeys(per_point.uses()) if var in early])


def _share(block: Block, seen: dict[Hashable, list[Var]], same: dict[Var, Var]) -> None:
    """Compute repeated expressions once. What a block adds to `seen` is gone when it ends."""
    kept, earlier = [], len(seen)
    for op in block.ops:
        op.operands = [same.get(var, var) for var in op.operands]
        for inner in op.blocks:
            _share(inner, seen, same)
        attrs = [value.tobytes() if isinstance(value, np.ndarray) else str(value) for value in op.attrs.values()]
        key = (op.name, *op.operands, *attrs, *op.blocks, *((var.shape, var.dtype, var.paired) for var in op.results))
        if key in seen:
            same.update(zip(op.results, seen[key], strict=True))
        else:
            seen[key] = op.results
            kept.append(op)
    block.ops, block.results = kept, [same.get(var, var) for var in block.results]
    while len(seen) > earlier:
        seen.popitem()


def _prune(main: Block) -> None:
    """Drop the operations, the results of branches and the variables of loops that no output depends on."""
    sources: dict[Var, list[Var]] = {}

    def link(block: Block) -> None:
        for op in block.ops:
            for inner in op.blocks:
                link(inner)
            if op.name == "while":
                test, body = op.blocks
                for first, tested, old, new, result in zip(
                    op.operands, test.args, body.args, body.results, op.results, strict=True
                ):
                    sources[tested] = sources[old] = [result]
                    sources[result] = [first, new, *test.results]
            elif op.name == "case":
                for i, result in enumerate(op.results):
                    sources[result] = [*op.operands, *(branch.results[i] for branch in op.blocks)]
            else:
                read = [*op.operands, *(var for inner in op.blocks for var in inner.results)]
                for result in op.results:
                    sources[result] = read

    def sweep(block: Block) -> None:
        block.ops = [op for op in block.ops if not live.isdisjoint(op.results)]
        for op in block.ops:
            if op.name in ("while", "case") and not all(kept := [var in live for var in op.results]):
                lists = [branch.results for branch in op.blocks]
                if op.name == "while":
                    lists[:1] = [op.operands, *(inner.args for inner in op.blocks)]
                for own in (op.results, *lists):
                    own[:] = itertools.compress(list(own), kept)
            for inner in op.blocks:
                sweep(inner)

    link(main)
    live, waiting = set[Var](), list(main.results)
    while waiting:
        if (var := waiting.pop()) not in live:
            live.add(var)
            waiting += sources.get(var, ())
    sweep(main)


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
