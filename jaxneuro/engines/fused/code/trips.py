"""Finds a bound on the trips of a loop that counts up to a constant, such as Newton's method or a bisection."""

from collections.abc import Iterator, Mapping

from ..program import Block, Op, Var
from .tensors import Registers, Tensor

#: A count beyond the range of an int32 is taken as no bound at all.
_MOST_TRIPS = 2**31


def most_trips(loop: Op, firsts: Mapping[Var, Tensor], outside: Mapping[Var, Tensor]) -> int | None:
    """`firsts` has the first value of each argument of the test, and `outside` the values made before the loop."""
    test, body = loop.blocks
    makers = {var: op for block in (test, body) for op in block.ops for var in op.results}

    def constant(var: Var) -> float | None:
        if var in makers:
            op = makers[var]
            if op.name == "convert":
                return constant(op.operands[0])
            return op.attrs["value"].item() if op.name == "constant" else None
        return _known(outside.get(var))

    for counter, limit in _upper_limits(test, makers):
        place = test.args.index(counter)
        step = makers.get(body.results[place])
        if step and step.name == "add" and body.args[place] in step.operands:
            rise = constant(step.operands[step.operands[0] is body.args[place]])
            first, last = _known(firsts[counter]), constant(limit)
            if rise is not None and rise >= 1 and first is not None and last is not None and last - first < _MOST_TRIPS:
                return max(int(last - first) + 1, 1)
    return None


def _known(tensor: Tensor | None) -> float | None:
    return tensor.values[0].known if isinstance(tensor, Registers) and not tensor.shape else None


def _upper_limits(test: Block, makers: Mapping[Var, Op]) -> Iterator[tuple[Var, Var]]:
    """The arguments that must each stay below something for the loop to go on."""
    conditions = [test.results[0]]
    while conditions:
        if (op := makers.get(conditions.pop())) is None:
            continue
        if op.name == "and":
            conditions += op.operands
        elif op.name == "compare" and op.attrs["comparison_direction"] in ("LT", "LE") and op.operands[0] in test.args:
            yield op.operands[0], op.operands[1]
