"""Reads off a traced field whether it depends on the time, and whether it may jump or kink without a `switch`."""

from collections.abc import Sequence
from typing import NamedTuple

from jax.extend import core

from .terms import Atom, Term, below

_STEPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"}
#: What may make a kink. A loop or a branch may hold any of the others.
_KINKS = _STEPS | {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "argmax", "argmin", "cummax", "cummin"}
_KINKS |= {"sort", "top_k", "cond", "while", "scan"}
#: The mark of a value that depends on the marked inputs through one of `_STEPS`. It outranks 0 and 1.
_STEPPED = 2


class Findings(NamedTuple):
    #: Whether the field depends on the time.
    timed: bool
    #: Whether it depends on the time or the state through a comparison or a rounding.
    stepped: bool


def inspect(jaxpr: core.Jaxpr, variables: int) -> Findings:
    """For a traced function of the time, `variables` state variables, and anything else after them."""
    count = len(jaxpr.invars)
    timed = _follow(jaxpr, [int(i == 0) for i in range(count)])
    return Findings(any(timed), _STEPPED in _follow(jaxpr, [int(i <= variables) for i in range(count)]))


def may_have_kinks(terms: Sequence[Term]) -> bool:
    return any(term.has_state and term.name in _KINKS for term in below(terms))


def _follow(jaxpr: core.Jaxpr, inputs: list[int]) -> list[int]:
    """For each output: 0 if it does not depend on the marked inputs, 1 if it does, `_STEPPED` if through a step.

    A compiled function whose name begins with `_smooth` vouches that its pieces join smoothly.
    """
    marks = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Atom]) -> list[int]:
        return [0 if isinstance(atom, core.Literal) else marks.get(atom, 0) for atom in atoms]

    for eqn in jaxpr.eqns:
        given = read(eqn.invars)
        if eqn.primitive.name in ("jit", "pjit") and not eqn.params["name"].startswith("_smooth"):
            results = _follow(next(iter(core.jaxprs_in_params(eqn.params))), given)
        else:
            mark = _STEPPED if any(given) and eqn.primitive.name in _STEPS else max(given, default=0)
            results = [mark] * len(eqn.outvars)
        marks.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)
