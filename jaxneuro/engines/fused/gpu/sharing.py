"""How what all points share gets from the host to a GPU's threads.

Small values become parameters of the kernel. Those lie in constant memory, which an instruction reads directly, so they
take no registers.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..code.builder import Value
from ..code.scope import Scope
from ..code.tensors import Buffer, Formula, Place, Registers, places
from ..lowering import dry_run
from ..program import SMALL, Block, Var

#: Numbers beyond so many are packed into arrays, which leaves some of a kernel's 512 parameters for addresses.
_MOST_NUMBERS = 350
#: A result of the host's block, and an element of it.
_Element = tuple[int, int]


@dataclass
class Shared:
    """Which results of the host's block are handed over, and how."""

    numbers: list[_Element] = field(default_factory=list)
    #: A whole result, or numbers of one type.
    arrays: list[int | list[_Element]] = field(default_factory=list)

    def pick(self, results: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        def elements(which: list[_Element]) -> list[np.ndarray]:
            return [results[i].ravel()[j] for i, j in which]

        arrays = [results[which] if isinstance(which, int) else elements(which) for which in self.arrays]
        return elements(self.numbers), [np.ascontiguousarray(array) for array in arrays]


def hand_over(
    scope: Scope, inputs: list[Var], setup: Block, array: Callable[[Var], Buffer]
) -> tuple[Shared, list[Value]]:
    """Makes the results of `setup` known in the scope. Also returns the parameters that stand for the numbers.

    `array` adds a parameter for an array's address.
    """
    b, shared, parameters = scope.builder, Shared(), list[Value]()
    readers, packed = dict[str, Callable[[], Value]](), defaultdict[np.dtype, list[_Element]](list)
    tables: dict[np.dtype, Buffer] = {}

    def reader(x: Value, element: _Element) -> Callable[[], Value]:
        if x.known is not None:
            return partial(b.constant, x.known, x.dtype)
        if x.name not in readers and len(parameters) < _MOST_NUMBERS:
            shared.numbers.append(element)
            parameters.append(parameter := Value(b, b.fresh("%shared"), x.dtype, False))
            readers[x.name] = lambda: parameter
        elif x.name not in readers:
            if x.dtype not in tables:
                shared.arrays.append(packed[x.dtype])
                tables[x.dtype] = array(Var((1,), x.dtype))
            readers[x.name] = partial(tables[x.dtype].get, [len(packed[x.dtype])])
            packed[x.dtype].append(element)
        return readers[x.name]

    def read(shape: tuple[int, ...], own: list[Callable[[], Value]], place: Place) -> Value:
        return Registers(shape, [one() for one in own]).get(place)

    for i, (var, elements) in enumerate(zip(setup.results, _small_results(inputs, setup), strict=True)):
        if var.size > SMALL:
            shared.arrays.append(i)
            scope.known[var] = array(var)
            continue
        own = [reader(x, (i, j)) for j, x in enumerate(elements)]
        if tables and any(x.known is None for x in elements):  # it is loaded where it is used
            scope.known[var] = Formula(var.shape, partial(read, var.shape, own))
        else:
            scope.known[var] = Registers(var.shape, [one() for one in own])
    return shared, parameters


def _small_results(inputs: list[Var], setup: Block) -> list[list[Value]]:
    """The elements of each small result, in code that is thrown away.

    What is a constant in the CPU's code must be one in the GPU's, since a power, for one, is then computed otherwise.
    Only generating the code shows which those are.
    """
    b, tensors = dry_run(inputs, setup)
    results = zip(setup.results, tensors, strict=True)
    return [[x.get(place) for place in places(b, var.shape)] if var.size <= SMALL else [] for var, x in results]
