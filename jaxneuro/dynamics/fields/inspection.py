"""Reads a traced field for two things that its author need not declare."""

from typing import Any, NamedTuple

from jax.extend import core

_STEPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"}


class Findings(NamedTuple):
    #: Whether the field depends on the time.
    timed: bool
    #: Whether it depends on the time or the state through a comparison or a rounding.
    stepped: bool


def inspect(jaxpr: Any, variables: int) -> Findings:
    """For a traced function of the time, `variables` state variables, and anything else after them."""
    count = len(jaxpr.invars)
    timed = _follow(jaxpr, [int(i == 0) for i in range(count)])
    return Findings(any(timed), 2 in _follow(jaxpr, [int(i <= variables) for i in range(count)]))


def _follow(jaxpr: Any, inputs: list[int]) -> list[int]:
    """For each output: 0 if it does not depend on the marked inputs, 1 if it does, 2 if through a step.

    A compiled function whose name begins with `_smooth` vouches that its pieces join smoothly.
    """
    marks = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[int]:
        return [0 if isinstance(atom, core.Literal) else marks.get(atom, 0) for atom in atoms]

    for eqn in jaxpr.eqns:
        given = read(eqn.invars)
        if eqn.primitive.name in ("jit", "pjit") and not eqn.params["name"].startswith("_smooth"):
            results = _follow(next(iter(core.jaxprs_in_params(eqn.params))), given)
        else:
            results = [2 if any(given) and eqn.primitive.name in _STEPS else max(given, default=0)] * len(eqn.outvars)
        marks.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)
