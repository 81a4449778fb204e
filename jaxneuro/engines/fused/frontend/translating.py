"""Translates a traced JAX function into a program.

Calls, loops and branches are taken from the jaxpr. What each other primitive means is left to JAX: see `primitives`.
"""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ....core.loops import STEPS_GO_ON
from ...jaxprs import Atom, ClosedJaxpr, Jaxpr, JaxprEqn
from ..inlining import inlined
from ..operations.callbacks import Callback
from ..program import Block, Op, Unsupported, Var, digest, emit
from . import complex_parts, primitives

#: These only call a function, which is the parameter named here.
_CALLS = dict.fromkeys(("jit", "pjit", "remat2", "remat", "checkpoint"), "jaxpr")
_CALLS |= dict.fromkeys(("closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr")


@dataclass(frozen=True, eq=False)
class Translation:
    """A function with its calls left in, which is several times smaller than with them inlined."""

    function: Block
    #: What its operations `callback` do, by their number.
    callbacks: list[Callback]

    @functools.cached_property
    def digest(self) -> str:
        """Of all that it computes, but for what its callbacks do."""
        return hashlib.sha256(digest(self.function)).hexdigest()

    def main(self) -> Block:
        """One new block of real arithmetic."""
        main = inlined(self.function)
        return complex_parts.split(main) if complex_parts.are_in(main) else main


class _Effect(Exception):
    """An equation has a side effect, so the function cannot be translated one equation at a time."""


def translate(closed: ClosedJaxpr) -> Translation:
    """It raises `Unsupported` for a type or an effect that the engine does not have."""
    translator = _Translator()
    try:
        function = translator.function(closed)
    except _Effect:  # JAX may be able to turn it into values, as it does for a mutable array
        return Translation(primitives.as_a_whole(closed, _expansion), [])
    except Unsupported as reason:
        raise Unsupported(reason.args[0], *primitives.users_line(translator.path)) from None
    return Translation(function, primitives.define(translator.waiting, _expansion))


def _expansion(closed: ClosedJaxpr) -> Block:
    translation = translate(closed)
    if translation.callbacks:
        raise translation.callbacks[0].reason
    return translation.function


def _like(variables: Sequence[Var]) -> list[Var]:
    return [Var(var.shape, var.dtype) for var in variables]


def _constant(ops: list[Op], value: Any, var: Var) -> Var:
    if not isinstance(getattr(value, "dtype", var.dtype), np.dtype):
        value = jax.random.key_data(value)
    return emit(ops, "constant", [], var, value=np.asarray(value).astype(var.dtype))  # a copy: the user's may change


def _call(ops: list[Op], callee: Block, operands: list[Var]) -> list[Var]:
    ops.append(Op("call", operands, _like(callee.results), {"callee": callee}))
    return ops[-1].results


class _Translator:
    def __init__(self) -> None:
        #: By the identity of a jaxpr, which is kept so that no other can take it.
        self.functions: dict[int, tuple[ClosedJaxpr | Jaxpr, Block]] = {}
        self.waiting: primitives.Waiting = {}
        #: The equation that is being translated, after those that enclose it.
        self.path: list[JaxprEqn] = []

    def function(self, closed: ClosedJaxpr | Jaxpr) -> Block:
        if id(closed) not in self.functions:
            self.functions[id(closed)] = closed, self.block(closed)
        return self.functions[id(closed)][1]

    def block(self, closed: ClosedJaxpr | Jaxpr) -> Block:
        jaxpr, ops = getattr(closed, "jaxpr", closed), list[Op]()
        args = [primitives.var_for(var.aval) for var in jaxpr.invars]
        known = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[var] = _constant(ops, value, primitives.var_for(var.aval))

        def read(atom: Atom) -> Var:
            if type(atom) is core.Literal:
                return _constant(ops, atom.val, primitives.var_for(atom.aval))
            return known[atom]

        for eqn in jaxpr.eqns:
            self.path.append(eqn)
            known.update(zip(eqn.outvars, self.equation(eqn, [read(atom) for atom in eqn.invars], ops), strict=True))
            self.path.pop()
        return Block(args, ops, [read(atom) for atom in jaxpr.outvars])

    def equation(self, eqn: JaxprEqn, operands: list[Var], ops: list[Op]) -> list[Var]:
        name, params = eqn.primitive.name, eqn.params
        if eqn.effects:
            raise _Effect
        if _CALLS.get(name) in params:
            return _call(ops, self.function(params[_CALLS[name]]), operands)
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            own = operands[first : first + lengths.solve] + operands[sum(lengths) :]
            return _call(ops, self.function(params["jaxprs"].solve), own)
        if name == "while":
            return self.loop(params, operands, ops)
        if name == "cond":
            return self.branches(params, operands, ops)
        if name == "scan" and (counts := _scan_counts(params)):
            return self.scan(params, *counts, operands, ops)
        results = [primitives.var_for(var.aval) for var in eqn.outvars]
        ops.append(Op("call", operands, results, {"callee": primitives.block_for(self.path, self.waiting)}))
        return results

    def calling(self, closed: ClosedJaxpr, shared: list[Var], carried: list[Var]) -> Block:
        args, ops = _like(carried), list[Op]()
        return Block(args, ops, list(_call(ops, self.function(closed), shared + args)))

    def loop(self, params: dict[str, Any], operands: list[Var], ops: list[Op]) -> list[Var]:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carried = operands[second:]
        test = self.calling(params["cond_jaxpr"], operands[:first], carried)
        body = self.calling(params["body_jaxpr"], operands[first:second], carried)
        if test.results[0].shape:
            test, body = _for_a_batch(test, body)
        over_steps = any(eqn.params.get("name") == STEPS_GO_ON for eqn in params["cond_jaxpr"].jaxpr.eqns)
        ops.append(Op("while", carried, _like(carried), {"over_steps": True} if over_steps else {}, [test, body]))
        return ops[-1].results

    def branches(self, params: dict[str, Any], operands: list[Var], ops: list[Op]) -> list[Var]:
        if platforms := params.get("branches_platforms"):
            chosen = next((i for i, own in enumerate(platforms) if own and "cpu" in own), len(platforms) - 1)
            return _call(ops, self.function(params["branches"][chosen]), operands[1:])
        blocks = [self.calling(branch, operands[1:], []) for branch in params["branches"]]
        ops.append(Op("case", operands[:1], _like(blocks[0].results), {}, blocks))
        return ops[-1].results

    def scan(self, params: dict[str, Any], fixed: int, carries: int, operands: list[Var], ops: list[Op]) -> list[Var]:
        """A loop that carries a counter, the scan's own state, and the arrays that it fills.

        One that asks to be unrolled in full is written out. Any less is only a hint, and is not followed.
        """
        step, length = self.function(params["jaxpr"]), params["length"]
        index = np.dtype(np.int32 if length <= np.iinfo(np.int32).max else np.int64)

        def number(ops: list[Op], value: int, dtype: np.dtype = index) -> Var:
            return _constant(ops, value, Var((), dtype))

        def trip(ops: list[Op], row: Var, state: list[Var]) -> list[Var]:
            rows = []
            for x in operands[fixed + carries :]:
                one, starts = Var((1, *x.shape[1:]), x.dtype), [row, *[zero] * (len(x.shape) - 1)]
                emit(ops, "dynamic_slice", [x, *starts], one, slice_sizes=one.shape)
                rows.append(emit(ops, "reshape", [one], Var(x.shape[1:], x.dtype)))
            results = _call(ops, step, [*operands[:fixed], *state[:carries], *rows])
            filled = []
            for whole, y in zip(state[carries:], results[carries:], strict=True):
                one, starts = emit(ops, "reshape", [y], Var((1, *y.shape), y.dtype)), [row, *[zero] * len(y.shape)]
                filled.append(emit(ops, "dynamic_update_slice", [whole, one, *starts], *_like([whole])))
            return results[:carries] + filled

        zero, firsts = number(ops, 0), operands[fixed : fixed + carries]
        for var in step.results[carries:]:
            whole = Var((length, *var.shape), var.dtype)
            firsts.append(emit(ops, "broadcast_in_dim", [number(ops, 0, var.dtype)], whole, broadcast_dimensions=()))
        if params["unroll"] == 0 or params["unroll"] >= length:  # to JAX, 0 means in full
            for place in reversed(range(length)) if params["reverse"] else range(length):
                firsts = trip(ops, number(ops, place), firsts)
            return firsts
        test, body = (Block(_like([zero, *firsts]), [], []) for _ in range(2))
        limit, going = number(test.ops, length), Var((), np.dtype(bool))
        test.results = [emit(test.ops, "compare", [test.args[0], limit], going, comparison_direction="LT")]

        (row, *state), own = body.args, body.ops
        body.results = [emit(own, "add", [row, number(own, 1)], Var((), index))]
        if params["reverse"]:
            row = emit(own, "subtract", [number(own, length - 1), row], Var((), index))
        body.results += trip(own, row, state)
        ops.append(Op("while", [zero, *firsts], _like([zero, *firsts]), {}, [test, body]))
        return ops[-1].results[1:]


def _scan_counts(params: dict[str, Any]) -> tuple[int, int] | None:
    """How many operands are constants, and how many are carried. None if this version of JAX says it another way."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    if hasattr(params.get("ft_in"), "unpack"):
        fixed, carried, _ = (len(list(group)) for group in params["ft_in"].unpack())
        return fixed, carried
    return None


def _for_a_batch(test: Block, body: Block) -> tuple[Block, Block]:
    """Under `vmap` a loop's test is an array. It goes on while any holds, and the others keep what they have."""
    [call], truth = test.ops, np.dtype(bool)
    [going], dims = call.results, tuple(range(len(call.results[0].shape)))
    either = Block([Var((), truth), Var((), truth)], [], [])
    either.results = [emit(either.ops, "or", list(either.args), Var((), truth))]
    test.results = [Var((), truth)]
    no = _constant(test.ops, False, Var((), truth))
    test.ops.append(Op("reduce", [going, no], list(test.results), {"dimensions": dims}, [either]))
    shared = call.operands[: len(call.operands) - len(body.args)]
    [going] = _call(body.ops, call.attrs["callee"], shared + body.args)
    for i, (old, new) in enumerate(zip(body.args, body.results, strict=True)):
        mask = emit(body.ops, "broadcast_in_dim", [going], Var(old.shape, truth), broadcast_dimensions=dims)
        body.results[i] = emit(body.ops, "select", [mask, new, old], *_like([old]))
    return test, body
