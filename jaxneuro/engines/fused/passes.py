"""Rewrites and analyses of a program, before any code is generated.

None of the rewrites looks at which inputs vary, so a point gets the same bits whether one of its
parameters is fixed or scanned.
"""

import itertools
import operator
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import TypeVar

import numpy as np

from .arithmetic import fuse_products, share_quotients
from .program import SMALL, Block, Op, Var

Node = TypeVar("Node")
_type_of = operator.attrgetter("shape", "dtype", "paired")


def prepare(main: Block, varying: list[bool]) -> tuple[Block, Block]:
    """Simplifies `main` and splits it into what is done once and what is done for each point."""
    _share(main, {}, {})
    if share_quotients(main):
        _share(main, {}, {})
    _prune(main)
    fuse_products(main, Counter(main.uses()))
    _prune(main)
    spread(main, list(itertools.compress(main.args, varying)))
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


def _as_key(attribute: object) -> Hashable:
    return attribute.tobytes() if isinstance(attribute, np.ndarray) else str(attribute)


def _share(block: Block, seen: dict[Hashable, list[Var]], same: dict[Var, Var]) -> None:
    """Common-subexpression elimination. What a block adds to `seen` is gone when it ends."""
    kept, earlier = [], len(seen)
    for op in block.ops:
        op.operands = list(map(same.get, op.operands, op.operands))
        for inner in op.blocks:
            _share(inner, seen, same)
        key = (op.name, *op.operands, *op.blocks, *map(_type_of, op.results), *map(_as_key, op.attrs.values()))
        if (results := seen.setdefault(key, op.results)) is op.results:
            kept.append(op)
        else:
            same.update(zip(op.results, results, strict=True))
    block.ops, block.results = kept, [same.get(var, var) for var in block.results]
    while len(seen) > earlier:
        seen.popitem()


def _carried(loop: Op) -> Iterator[tuple[Var, Var, Var, Var, Var]]:
    """Each variable of a loop: before it, in its test, before and after its body, and after it."""
    test, body = loop.blocks
    return zip(loop.operands, test.args, body.args, body.results, loop.results, strict=True)


def reachable(starts: list[Node], edges: Mapping[Node, list[Node]]) -> set[Node]:
    """The nodes of a directed graph that can be reached from the starts, with those."""
    found, waiting = set[Node](), list(starts)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += edges.get(node, ())
    return found


def _prune(main: Block) -> None:
    """Dead-code elimination: drops the operations, branch results and loop variables that no output depends on."""
    sources: dict[Var, list[Var]] = {}
    for op in main.all_ops():
        if op.name == "while":
            for first, tested, old, new, result in _carried(op):
                sources[tested] = sources[old] = [result]
                sources[result] = [first, new, *op.blocks[0].results]
        elif op.name == "case":
            for i, result in enumerate(op.results):
                sources[result] = [*op.operands, *(branch.results[i] for branch in op.blocks)]
        else:
            read = op.operands + [var for inner in op.blocks for var in inner.results] if op.blocks else op.operands
            for result in op.results:
                sources[result] = read
    live = reachable(main.results, sources)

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

    sweep(main)


def spread(main: Block, varying: list[Var]) -> None:
    """Divergence analysis: marks as varying these variables, and whatever depends on them."""
    followers = defaultdict[Var, list[Var]](list)
    for op in main.all_ops():
        if op.name == "while":
            for first, tested, old, new, result in _carried(op):
                followers[first].append(old)
                followers[new].append(old)
                followers[old] += tested, result
                # Lanes that are still in a loop agree on its counters, though they leave with different ones.
                followers[op.blocks[0].results[0]].append(old if old.size > SMALL else result)
        elif op.name == "case":
            followers[op.operands[0]] += op.results
            for branch in op.blocks:
                for given, result in zip(branch.results, op.results, strict=True):
                    followers[given].append(result)
        else:
            made = op.results + [arg for inner in op.blocks for arg in inner.args] if op.blocks else op.results
            for var in op.uses():
                followers[var] += made
    for var in reachable(varying, followers):
        var.varying = True
