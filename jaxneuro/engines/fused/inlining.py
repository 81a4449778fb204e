"""Makes one block of a function and all that it calls."""

from typing import Any

from .program import Block, Op, Var

#: The results of the calls that a block has made, by the function and the operands.
_Calls = dict[tuple[Any, ...], list[Var]]


def inlined(function: Block) -> Block:
    """A copy, which shares no variable with the function."""
    return _copy(function, {})


def _copy(block: Block, known: dict[Var, Var]) -> Block:
    args, ops = [Var(arg.shape, arg.dtype) for arg in block.args], list[Op]()
    return Block(args, ops, _inline(block, args, known, ops, {}))


def _inline(block: Block, args: list[Var], known: dict[Var, Var], ops: list[Op], calls: _Calls) -> list[Var]:
    known.update(zip(block.args, args, strict=True))
    for item in block.ops:
        operands = [known[var] for var in item.operands]
        if item.name == "call":
            if (results := calls.get(key := (item.attrs["callee"], *operands))) is None:
                results = calls[key] = _inline(item.attrs["callee"], operands, {}, ops, calls)
        elif item.name == "optimization_barrier":
            results = operands
        else:
            blocks = [_copy(inner, known) for inner in item.blocks]
            op = Op(item.name, operands, [Var(var.shape, var.dtype) for var in item.results], item.attrs, blocks)
            results = _drop_unchanged(op) if op.name == "while" else op.results
            ops.append(op)
        known.update(zip(item.results, results, strict=True))
    return [known[var] for var in block.results]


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
