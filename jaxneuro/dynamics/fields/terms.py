"""A traced function of the time and the state as one flat list of operations, with what each depends on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from jax.extend import core

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat", "remat2"}

#: An operand of an equation in a jaxpr.
Atom = core.Var | core.Literal


@dataclass(eq=False)
class Term:
    """One value in the function. A compiled function whose name begins with `_smooth` stays one term."""

    #: The primitive's or the function's name, "input" or "constant".
    name: str
    operands: Sequence["Term"] = ()
    #: The numbers of the inputs that it depends on. The time is input 0.
    inputs: frozenset[int] = frozenset()
    equation: core.JaxprEqn | None = None
    #: Which of its equation's results it is, the number of an input, or the value of a constant.
    detail: Any = None

    @property
    def power(self) -> int:
        """The exponent of an `integer_pow`, and 1 for any other term."""
        return self.equation.params["y"] if self.equation and self.name == "integer_pow" else 1

    @property
    def timed(self) -> bool:
        return 0 in self.inputs

    @property
    def has_state(self) -> bool:
        return bool(self.inputs - {0})


def literal_value(atom: core.Literal) -> np.ndarray:
    aval: Any = atom.aval  # JAX declares only the base class, which has no dtype
    return np.asarray(atom.val, aval.dtype)


def read_terms(closed: core.ClosedJaxpr) -> list[Term]:
    """The outputs of a closed jaxpr."""
    inputs = [Term("input", inputs=frozenset({i}), detail=i) for i in range(len(closed.jaxpr.invars))]
    return _inline(closed, inputs)


def _inline(function: core.ClosedJaxpr | core.Jaxpr, arguments: Sequence[Term]) -> list[Term]:
    jaxpr, consts = (function.jaxpr, function.consts) if isinstance(function, core.ClosedJaxpr) else (function, [])
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    known |= {v: Term("constant", detail=c) for v, c in zip(jaxpr.constvars, consts, strict=True)}

    def read(atom: Atom) -> Term:
        return Term("constant", detail=literal_value(atom)) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands, name = [read(atom) for atom in equation.invars], equation.primitive.name
        if name in _CALLS and not str(equation.params.get("name")).startswith("_smooth"):
            results = _inline(equation.params.get("jaxpr") or equation.params["call_jaxpr"], operands)
        else:
            name = equation.params["name"] if name in _CALLS else name
            inputs = frozenset[int]().union(*(operand.inputs for operand in operands))
            results = [Term(name, operands, inputs, equation, i) for i in range(len(equation.outvars))]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def below(terms: Sequence[Term]) -> list[Term]:
    """The terms and all that they are made from, each after its operands."""
    ordered: dict[Term, None] = {}
    waiting = [(term, False) for term in reversed(terms)]
    while waiting:
        term, ready = waiting.pop()
        if ready:
            ordered[term] = None
        elif term not in ordered:
            waiting += [(term, True), *((operand, False) for operand in term.operands if operand not in ordered)]
    return list(ordered)


def evaluate(terms: Sequence[Term], inputs: Sequence[Array]) -> dict[Term, Array]:
    """The value of each of the terms and of all that they are made from."""
    values: dict[Term, Array] = {}
    for term in below(terms):
        if term.equation is None:
            values[term] = inputs[term.detail] if term.name == "input" else term.detail
        else:
            primitive = term.equation.primitive
            result = primitive.bind(*(values[operand] for operand in term.operands), **term.equation.params)
            values[term] = result[term.detail] if primitive.multiple_results else result
    return values
