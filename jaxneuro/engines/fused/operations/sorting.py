"""Sorting by Batcher's merge exchange (Knuth, vol. 3, 5.2.2, algorithm M).

Which elements it compares does not depend on the data, so all lanes, and a warp's threads, stay together.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..code.builder import INDEX
from ..code.scope import Scope, Statement, Variable
from ..code.tensors import Formula, Index, Tensor, places
from ..program import SMALL, Op
from .indexing import merge


def network(n: int) -> Iterator[tuple[int, int]]:
    """The pairs of places to put in order, one after another."""
    top = p = 1 << max((n - 1).bit_length() - 1, 0)
    while p:
        q, r, d = top, 0, p
        while d:
            yield from ((i, i + d) for i in range(n - d) if i & p == r)
            q, r, d = q // 2, p, q - p
        p //= 2


def sort(scope: Scope, op: Op, *operands: Tensor) -> list[Tensor]:
    """It is stable: each element's first place travels with it, and breaks ties."""
    b, shape = scope.builder, operands[0].shape
    axis = op.attrs.get("dimension", -1) % len(shape)
    arrays = [Variable(b, var, x) for var, x in zip(op.results, operands, strict=True)]
    counting = Formula(shape, lambda place: b.align(b.constant(0, INDEX), place[axis])[1])
    arrays.append(Variable(b, replace(op.results[0], dtype=INDEX), counting))

    def exchange(i: Index, j: Index) -> None:
        for rest in places(b, shape[:axis] + shape[axis + 1 :]):
            here, there = merge([axis], [i], rest), merge([axis], [j], rest)
            *pairs, (first, second) = all_pairs = [(x.read().get(here), x.read().get(there)) for x in arrays]
            [ordered] = scope.apply(op.blocks[0], [x for pair in pairs for x in pair])
            [reverse] = scope.apply(op.blocks[0], [x for pair in pairs for x in pair[::-1]])
            swap = b.select(ordered ^ reverse, reverse, second < first)
            for array, (x, y) in zip(arrays, all_pairs, strict=True):
                array.put(here, b.select(swap, y, x), True, True)
                array.put(there, b.select(swap, x, y), True, True)

    steps = np.array(list(network(shape[axis])), INDEX).reshape(-1, 2)
    if op.results[0].size <= SMALL:
        for i, j in steps.tolist():
            exchange(i, j)
    elif len(steps):
        table = scope.table(steps)
        with b.count(b.constant(0, INDEX), len(steps)) as step:
            exchange(table.get([step, 0]), table.get([step, 1]))
    return [array.read() for array in arrays[:-1]]


STATEMENTS: dict[str, Statement] = {"sort": sort}
