"""Splits off the costly work that depends on no scanned input, so that it is done once for a scan."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

#: Scalar arithmetic stays in the point's own program, where it costs nothing and rounds the same way
#: whether a parameter is fixed or scanned. These, and anything on large or complex arrays, are moved.
_COSTLY = {"while", "scan", "fft", "sort", "custom_linear_solve", "triangular_solve", "lu", "qr", "cholesky"}
_COSTLY |= {"eig", "eigh", "svd", "pure_callback"}
_LARGE = 16


class Stages(NamedTuple):
    #: From the fixed inputs to the shared inputs of `each`.
    once: Callable[..., Sequence[Any]]
    #: From the shared inputs, then the scanned ones, to the outputs.
    each: Callable[..., Sequence[Any]]
    shared: list[jax.ShapeDtypeStruct]


def split(closed: Any, fixed: int) -> Stages:
    """The two stages of a traced function whose first `fixed` inputs are the same at every point."""
    jaxpr = closed.jaxpr
    given, scanned = jaxpr.invars[:fixed], jaxpr.invars[fixed:]
    varying, early = set(scanned), []
    for eqn in jaxpr.eqns:
        if not varying.isdisjoint(_variables(eqn.invars)):
            varying.update(eqn.outvars)
        elif scanned and _is_costly(eqn) and not eqn.effects:
            early.append(eqn)
    moved = {var for eqn in early for var in eqn.outvars}
    late, needed = _needed_for([eqn for eqn in jaxpr.eqns if moved.isdisjoint(eqn.outvars)], jaxpr.outvars)
    handed = [var for eqn in early for var in eqn.outvars if var in needed]

    def function(inputs: list[Any], eqns: list[Any], outputs: list[Any]) -> Callable[..., Sequence[Any]]:
        info = core.DebugInfo("jaxneuro", "point", None, None)
        effects = set().union(*(eqn.effects for eqn in eqns))
        return core.jaxpr_as_fun(
            core.ClosedJaxpr(core.Jaxpr(jaxpr.constvars, inputs, outputs, eqns, effects, info), closed.consts)
        )

    first = function(given, _needed_for(jaxpr.eqns, handed, effects=False)[0], handed)
    compiled = jax.jit(lambda *args: first(*args))
    return Stages(
        once=lambda *args: [*args, *(compiled(*args) if handed else ())],
        each=function([*given, *handed, *scanned], late, list(jaxpr.outvars)),
        shared=[jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in (*given, *handed)],
    )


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


def _is_costly(eqn: Any) -> bool:
    if any(jax.dtypes.issubdtype(var.aval.dtype, jax.dtypes.extended) for var in eqn.outvars):
        return False  # a random key cannot be handed over as an array
    arrays = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    return (
        eqn.primitive.name in _COSTLY
        or any(math.prod(a.shape) > _LARGE or jax.dtypes.issubdtype(a.dtype, jax.numpy.complexfloating) for a in arrays)
        or any(_is_costly(inner) for jaxpr in core.jaxprs_in_params(eqn.params) for inner in jaxpr.eqns)
    )
