"""Makes one block of a function and all that it calls."""

from .program import SMALL, Block, Op, Var

#: The results of the calls that a block has made, by the function and the operands.
_Calls = dict[tuple[object, ...], list[Var]]
#: The operations that `_inline` does not simply copy.
_SPECIAL = {"call", "constant", "optimization_barrier"}


def inlined(function: Block) -> Block:
    """A copy, which shares no variable with the function."""
    return _copy(function, {})


def _copy(block: Block, known: dict[Var, Var]) -> Block:
    args, ops = [Var(arg.shape, arg.dtype) for arg in block.args], list[Op]()
    return Block(args, ops, _inline(block, args, known, ops, {}))


def _inline(block: Block, args: list[Var], known: dict[Var, Var], ops: list[Op], calls: _Calls) -> list[Var]:
    known.update(zip(block.args, args, strict=True))
    look_up = known.__getitem__
    for item in block.ops:
        operands = list(map(look_up, item.operands))
        if item.name == "call":
            callee = item.attrs["callee"]
            if (results := calls.get(key := (callee, *operands))) is None:
                results = calls[key] = _alone(callee, operands, ops) or _inline(callee, operands, {}, ops, calls)
        elif item.name == "constant":  # equal ones are one, so that the calls which read them are seen to be equal
            value, [var] = item.attrs["value"], item.results
            key = (var.shape, var.dtype, value.tobytes() if value.size <= SMALL else id(value))
            if (results := calls.get(key)) is None:
                results = calls[key] = [Var(var.shape, var.dtype)]
                ops.append(Op("constant", [], results, item.attrs))
        elif item.name == "optimization_barrier":
            results = operands
        else:
            blocks = [_copy(inner, known) for inner in item.blocks]
            op = Op(item.name, operands, [Var(var.shape, var.dtype) for var in item.results], item.attrs, blocks)
            results = _drop_unchanged(op) if op.name == "while" else op.results
            ops.append(op)
        if len(results) == 1:
            known[item.results[0]] = results[0]
        else:
            known.update(zip(item.results, results, strict=True))
    return list(map(look_up, block.results))


def _alone(callee: Block, operands: list[Var], ops: list[Op]) -> list[Var] | None:
    """A short cut for most calls, whose function is one plain operation on its arguments."""
    if len(callee.ops) != 1 or len(callee.results) != 1:
        return None
    [only], [result] = callee.ops, callee.results
    if only.blocks or only.name in _SPECIAL or only.operands != callee.args or only.results != callee.results:
        return None
    ops.append(Op(only.name, operands, [Var(result.shape, result.dtype)], only.attrs, []))
    return ops[-1].results


def _drop_unchanged(loop: Op) -> list[Var]:
    """Stop carrying what a loop only hands on, such as its tables. Returns the original results."""
    test, body = loop.blocks
    changes = [new is not old for old, new in zip(body.args, body.results, strict=True)]
    results = [new if c else old for c, old, new in zip(changes, loop.operands, loop.results, strict=True)]
    if not all(changes):
        for block in loop.blocks:
            block.substitute({a: old for c, a, old in zip(changes, block.args, loop.operands, strict=True) if not c})
    for carried in (loop.operands, loop.results, test.args, body.args, body.results):
        carried[:] = [var for c, var in zip(changes, carried, strict=True) if c]
    return results
