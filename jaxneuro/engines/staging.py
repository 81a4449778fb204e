"""Splits off costly work that many points have in common, so that it is not repeated for each."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax.extend import core

from .jaxprs import Atom, ClosedJaxpr, JaxprEqn, assembled, avals_of

#: Scalar arithmetic stays in the point's own program, where it costs nothing and rounds the same way
#: whether a parameter is fixed or scanned. These, and anything on large arrays, are moved.
_COSTLY = {"while", "scan", "fft", "sort", "custom_linear_solve", "triangular_solve", "lu", "qr", "cholesky"}
_COSTLY |= {"eig", "eigh", "svd", "pure_callback"}
#: An array of more elements than this is large: the fused engine would keep it in memory, not in registers.
_LARGE = 16
#: Memory is estimated as if every element were a float64, and as if so many operations' arrays were alive at once.
_ITEM_BYTES, _LIVE_OPERATIONS = 8, 4


class Stages(NamedTuple):
    #: From the chosen inputs to the values that are handed on. It may have no outputs.
    early: ClosedJaxpr
    #: From the chosen inputs, the handed values and the other inputs, to the outputs.
    late: ClosedJaxpr


def rearranged(closed: ClosedJaxpr, order: Sequence[int]) -> ClosedJaxpr:
    """The same function with its inputs in this order."""
    return assembled([closed.jaxpr.invars[i] for i in order], closed.jaxpr.eqns, closed.jaxpr.outvars, closed)


def split(closed: ClosedJaxpr, chosen: Sequence[int]) -> Stages:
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
        assembled(given, _needed_for(jaxpr.eqns, handed, effects=False)[0], handed, closed),
        assembled([*given, *handed, *others], late, jaxpr.outvars, closed),
    )


def subgrid(closed: ClosedJaxpr, shared: int) -> list[int]:
    """Those of the inputs after the first `shared` on which some open-ended loop depends, if that is not all."""
    jaxpr = closed.jaxpr
    needs: dict[core.Var, set[int]] = {var: {i} for i, var in enumerate(jaxpr.invars) if i >= shared}
    count, chosen = len(needs), set[int]()
    for eqn in jaxpr.eqns:
        own = set[int]().union(*(needs.get(var, ()) for var in _variables(eqn.invars)))
        needs.update(dict.fromkeys(eqn.outvars, own))
        if len(chosen | own) < count and not eqn.effects and _loops(eqn):
            chosen |= own
    return sorted(chosen)


def working_bytes(closed: ClosedJaxpr, shared: int) -> int:
    """About how much memory one point needs while it is computed: a few times its largest operation's.

    What follows from the first `shared` inputs alone is held once, and is not counted.
    """

    def largest(eqns: Sequence[JaxprEqn], own: set[core.Var], all_vary: bool) -> int:
        most = _ITEM_BYTES
        for eqn in eqns:
            operands = [var for var in _variables(eqn.invars) if var in own]
            if operands or all_vary:
                own.update(eqn.outvars)
                size = sum(math.prod(aval.shape) * _ITEM_BYTES for aval in avals_of(*operands, *eqn.outvars))
                most = max(most, size, largest(_inner(eqn), set(), True))
        return most

    return _LIVE_OPERATIONS * largest(closed.jaxpr.eqns, set(closed.jaxpr.invars[shared:]), False)


def _variables(atoms: Sequence[Atom]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _needed_for(
    eqns: Sequence[JaxprEqn], outputs: Sequence[Atom], effects: bool = True
) -> tuple[list[JaxprEqn], set[core.Var]]:
    """The equations that the outputs depend on, and every variable that those read."""
    needed, kept = set(_variables(outputs)), []
    for eqn in reversed(eqns):
        if (effects and eqn.effects) or not needed.isdisjoint(eqn.outvars):
            needed.update(_variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1], needed


def _inner(eqn: JaxprEqn) -> list[JaxprEqn]:
    return [inner for jaxpr in core.jaxprs_in_params(eqn.params) for inner in jaxpr.eqns]


def _loops(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "while" or any(map(_loops, _inner(eqn)))


def _is_costly(eqn: JaxprEqn) -> bool:
    if any(jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended) for aval in avals_of(*eqn.outvars)):
        return False  # a random key cannot be handed over as an array
    large = any(math.prod(aval.shape) > _LARGE for aval in avals_of(*eqn.invars, *eqn.outvars))
    return large or eqn.primitive.name in _COSTLY or any(map(_is_costly, _inner(eqn)))
