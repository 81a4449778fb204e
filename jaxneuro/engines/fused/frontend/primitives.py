"""What each of JAX's primitives does, as a block: JAX lowers it to StableHLO once for each set of types.

A program has tens of thousands of equations and a few hundred kinds of them, so this is far quicker than lowering it.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ....core.compilation import exact_items, lowered_for_cpu
from ....core.errors import is_users_file
from ....core.precision import is_double
from ...jaxprs import Atom, ClosedJaxpr, JaxprEqn, as_function, assembled, avals_of
from ..inlining import inlined
from ..lowering import dry_run
from ..operations.callbacks import Callback
from ..program import DTYPES, Block, Op, Unsupported, Var
from . import complex_parts
from .reading import Expand, read

#: The blocks that are still empty, each with an equation that needs it, after the equations that enclose that.
Waiting = dict[Hashable, tuple[Block, list[JaxprEqn]]]
#: Functions that the engine has its own code for, and that some versions of JAX would spell out less accurately.
_OWN = {name: name for name in ("erf", "erfc", "tanh", "sinh", "cosh", "asinh", "acosh", "atanh", "asin", "acos")}
_OWN |= {"exp": "exponential", "expm1": "exponential_minus_one", "log": "log", "log1p": "log_plus_one"}
#: Only the blocks of JAX's own primitives are remembered, since a user may give one of theirs another rule.
_BUILT_IN = {x for home in (core.primitives, jax.lax) for x in vars(home).values() if isinstance(x, core.Primitive)}
#: A long session meets ever more shapes. Beyond so many, all are forgotten.
_MOST_KNOWN = 20_000
_known: dict[Hashable, Block] = {}


def var_for(aval: Any) -> Var:
    if not hasattr(aval, "dtype"):
        raise Unsupported(f"values of type {aval}")
    if aval.dtype in DTYPES:
        return Var(aval.shape, aval.dtype)
    if aval.dtype == jax.dtypes.float0:
        return Var(aval.shape, np.dtype(bool))
    if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
        return Var(aval.shape + _key_shape(aval.dtype), np.dtype(np.uint32))
    raise Unsupported(f"values of type {aval.dtype}")


@functools.cache
def _key_shape(dtype: np.dtype) -> tuple[int, ...]:
    return jax.eval_shape(jax.random.key_data, jax.ShapeDtypeStruct((), dtype)).shape


def block_for(path: list[JaxprEqn], waiting: Waiting) -> Block:
    """The block of the last of these equations. If it is new, it is empty until `define` has filled it."""
    eqn = path[-1]
    types = [(aval.shape, aval.dtype) for aval in avals_of(*eqn.invars, *eqn.outvars)]
    key: Hashable = (eqn.primitive, eqn.ctx, is_double(), *exact_items(eqn.params), *types)
    try:
        found = _known.get(key)
    except TypeError:  # a parameter that cannot be hashed
        key, found = object(), None
    if found is None and key not in waiting:
        waiting[key] = Block([], [], []), list(path)
    return found or waiting[key][0]


def define(waiting: Waiting, expand: Expand) -> list[Callback]:
    """Fills the blocks. One that cannot be compiled calls back, and what it calls is returned."""
    callbacks, eqns = list[Callback](), [path[-1] for _, path in waiting.values()]
    if len(_known) > _MOST_KNOWN:
        _known.clear()
    for (key, (block, path)), eqn, made in zip(waiting.items(), eqns, _blocks(eqns, expand), strict=True):
        if isinstance(made, Unsupported):
            reason = Unsupported(made.args[0], *users_line(path))
            if any(aval.dtype not in DTYPES for aval in avals_of(*eqn.invars, *eqn.outvars)):
                raise reason
            callbacks.append(Callback(_side_by_side([eqn]), reason))
            made = _single("callback", eqn, number=len(callbacks) - 1)
        elif eqn.primitive in _BUILT_IN and not any(core.jaxprs_in_params(eqn.params)):
            _known[key] = block
        block.args, block.ops, block.results = made.args, made.ops, made.results
    return callbacks


def _single(name: str, eqn: JaxprEqn, **attrs: object) -> Block:
    args, results = ([var_for(atom.aval) for atom in atoms] for atoms in (eqn.invars, eqn.outvars))
    return Block(args, [Op(name, list(args), list(results), attrs)], results)


def _blocks(eqns: Sequence[JaxprEqn], expand: Expand) -> list[Block | Unsupported]:
    """All are lowered as one function, which is then cut up. If that fails, each half is tried."""
    try:
        whole = inlined(as_a_whole(_side_by_side(eqns), expand)) if eqns else Block([], [], [])
    except Exception as error:  # JAX may be unable to lower it too. That matters only if its result is used
        if half := len(eqns) // 2:
            return [*_blocks(eqns[:half], expand), *_blocks(eqns[half:], expand)]
        return [error if isinstance(error, Unsupported) else Unsupported(f"the operation {eqns[0].primitive.name}")]
    args, results, blocks = iter(whole.args), iter(whole.results), list[Block | Unsupported]()
    makers = {var: op for op in whole.ops for var in op.results}
    for eqn in eqns:
        own, made = [next(args) for _ in eqn.invars], [next(results) for _ in eqn.outvars]
        if eqn.primitive.name in _OWN and own[0].dtype.kind == "f":
            blocks.append(_single(_OWN[eqn.primitive.name], eqn))
        else:
            blocks.append(_unless_refused(Block(own, _needed_for(made, makers), made)))
    return blocks


def _needed_for(results: list[Var], makers: dict[Var, Op]) -> list[Op]:
    """Depth first, so that the order does not depend on what else was lowered with them."""
    ordered: dict[Op, None] = {}
    waiting = [(makers[var], False) for var in reversed(results) if var in makers]
    while waiting:
        op, ready = waiting.pop()
        if ready:
            ordered[op] = None
        elif op not in ordered:
            waiting += [(op, True), *((makers[var], False) for var in reversed(op.uses()) if var in makers)]
    return list(ordered)


def _unless_refused(block: Block) -> Block | Unsupported:
    try:
        real = complex_parts.split(inlined(block)) if complex_parts.are_in(block) else block
        dry_run(real.args, real)
    except Unsupported as reason:
        return reason
    return block


def _side_by_side(eqns: Sequence[JaxprEqn]) -> ClosedJaxpr:
    """A closed jaxpr from the operands of all the equations to their results."""

    def fresh(atoms: Sequence[Atom]) -> list[core.Var]:
        return [core.Var(atom.aval) for atom in atoms]

    inputs = [fresh(eqn.invars) for eqn in eqns]
    apart = [eqn.replace(invars=[*own], outvars=fresh(eqn.outvars)) for eqn, own in zip(eqns, inputs, strict=True)]
    return assembled([var for own in inputs for var in own], apart, [var for eqn in apart for var in eqn.outvars])


def as_a_whole(closed: ClosedJaxpr, expand: Expand) -> Block:
    """Lowers a whole function to StableHLO, and reads that."""
    specs = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in closed.in_avals]
    block = read(lowered_for_cpu(as_function(closed), *specs).compiler_ir("stablehlo"), expand)
    if len(block.args) != len(specs):  # newer versions of JAX pass them on the side
        raise Unsupported("the large constants of a library's operation")
    return block


def users_line(path: list[JaxprEqn]) -> list[str]:
    """The innermost line of the user's own code that led to the last equation, if there is one."""
    tracebacks: list[Any] = [eqn.source_info.traceback for eqn in reversed(path)]
    frames = [frame for traceback in tracebacks if traceback for frame in traceback.frames]
    return [f"{frame.file_name}, line {frame.line_num}" for frame in frames if is_users_file(frame.file_name)][:1]
