"""Splits off costly work that many points have in common, so that it is not repeated for each."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

#: Scalar arithmetic stays in the point's own program, where it costs nothing and rounds the same way
#: whether a parameter is fixed or scanned. These, and anything on large arrays, are moved.
_COSTLY = {"while", "scan", "fft", "sort", "custom_linear_solve", "triangular_solve", "lu", "qr", "cholesky"}
_COSTLY |= {"eig", "eigh", "svd", "pure_callback"}
_LARGE = 16


class Stages(NamedTuple):
    #: From the chosen inputs to the values that are handed on. It may have no outputs.
    early: Any
    #: From the chosen inputs, the handed values and the other inputs, to the outputs.
    late: Any


def as_function(closed: Any) -> Callable[..., Sequence[Any]]:
    function = core.jaxpr_as_fun(closed)
    return lambda *args: function(*args)


def specs_of(closed: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals]


def rearranged(closed: Any, order: Sequence[int]) -> Any:
    """The same function with its inputs in this order."""
    jaxpr = closed.jaxpr
    return _function(closed, [jaxpr.invars[i] for i in order], list(jaxpr.eqns), list(jaxpr.outvars))


def _function(closed: Any, inputs: list[Any], eqns: list[Any], outputs: list[Any]) -> Any:
    info = core.DebugInfo("jaxneuro", "point", None, None)
    effects = set().union(*(eqn.effects for eqn in eqns))
    return core.ClosedJaxpr(core.Jaxpr(closed.jaxpr.constvars, inputs, outputs, eqns, effects, info), closed.consts)


def split(closed: Any, chosen: Sequence[int]) -> Stages:
    """A traced function in two stages. The first does the costly work that needs only the `chosen` inputs."""
    jaxpr = closed.jaxpr
    given = [jaxpr.invars[i] for i in chosen]
    others = [var for i, var in enumerate(jaxpr.invars) if i not in chosen]
    varying, early = set(others), []
    for eqn in jaxpr.eqns:
        if not varying.isdisjoint(_variables(eqn.invars)):
            varying.update(eqn.outvars)
        elif others and _is_costly(eqn) and not eqn.effects:
            early.append(eqn)
    moved = {var for eqn in early for var in eqn.outvars}
    late, needed = _needed_for([eqn for eqn in jaxpr.eqns if moved.isdisjoint(eqn.outvars)], jaxpr.outvars)
    handed = [var for eqn in early for var in eqn.outvars if var in needed]
    return Stages(
        _function(closed, given, _needed_for(jaxpr.eqns, handed, effects=False)[0], handed),
        _function(closed, [*given, *handed, *others], late, list(jaxpr.outvars)),
    )


def subgrid(closed: Any, shared: int) -> list[int]:
    """Those of the inputs after the first `shared` on which some open-ended loop depends, if that is not all."""
    jaxpr = closed.jaxpr
    needs: dict[Any, set[int]] = {var: {i} for i, var in enumerate(jaxpr.invars) if i >= shared}
    count, chosen = len(needs), set[int]()
    for eqn in jaxpr.eqns:
        own = set[int]().union(*(needs.get(var, ()) for var in _variables(eqn.invars)))
        needs.update(dict.fromkeys(eqn.outvars, own))
        if len(chosen | own) < count and not eqn.effects and _loops(eqn):
            chosen |= own
    return sorted(chosen)


def working_bytes(closed: Any, shared: int) -> int:
    """About how much memory one point needs while it is computed: a few times its largest operation's.

    What follows from the first `shared` inputs alone is held once, and is not counted.
    """

    def largest(eqns: Sequence[Any], own: set[Any], all_vary: bool) -> int:
        most = 8
        for eqn in eqns:
            operands = [var for var in _variables(eqn.invars) if var in own]
            if operands or all_vary:
                own.update(eqn.outvars)
                size = sum(math.prod(var.aval.shape) * 8 for var in (*operands, *eqn.outvars))
                most = max(most, size, largest(_inner(eqn), set(), True))
        return most

    return 4 * largest(closed.jaxpr.eqns, set(closed.jaxpr.invars[shared:]), False)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _needed_for(eqns: Sequence[Any], outputs: Sequence[Any], effects: bool = True) -> tuple[list[Any], set[Any]]:
    """The equations that the outputs depend on, and every variable that those read."""
    needed, kept = set(_variables(outputs)), []
    for eqn in reversed(eqns):
        if (effects and eqn.effects) or not needed.isdisjoint(eqn.outvars):
            needed.update(_variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1], needed


def _inner(eqn: Any) -> list[Any]:
    return [inner for jaxpr in core.jaxprs_in_params(eqn.params) for inner in jaxpr.eqns]


def _loops(eqn: Any) -> bool:
    return eqn.primitive.name == "while" or any(map(_loops, _inner(eqn)))


def _is_costly(eqn: Any) -> bool:
    if any(jax.dtypes.issubdtype(var.aval.dtype, jax.dtypes.extended) for var in eqn.outvars):
        return False  # a random key cannot be handed over as an array
    arrays = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    return (
        eqn.primitive.name in _COSTLY
        or any(math.prod(a.shape) > _LARGE for a in arrays)
        or any(map(_is_costly, _inner(eqn)))
    )
