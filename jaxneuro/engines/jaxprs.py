"""The types of a traced function, and the few tools for it that both engines use.

Annotations are evaluated at import, so only types that every supported version of JAX exports may be named. In
JAX 0.12 `ClosedJaxpr` and `Jaxpr` are one class, so `isinstance` must not be used to tell them apart.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

#: An operand of an equation.
Atom = core.Var | core.Literal


def as_function(closed: ClosedJaxpr) -> Callable[..., Sequence[jax.Array]]:
    function = core.jaxpr_as_fun(closed)
    return lambda *args: function(*args)


def specs_of(closed: ClosedJaxpr) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals]


def avals_of(*atoms: Atom) -> list[Any]:
    """Their abstract values. JAX's annotation promises no shape or dtype, since a token has neither."""
    return [atom.aval for atom in atoms]


def assembled(
    inputs: list[core.Var], eqns: Sequence[JaxprEqn], outputs: Sequence[Atom], source: ClosedJaxpr | None = None
) -> ClosedJaxpr:
    """A function made of these equations, which may read the constants of `source`."""
    names, values = ([], []) if source is None else (source.jaxpr.constvars, source.consts)
    effects, info = set().union(*(eqn.effects for eqn in eqns)), core.DebugInfo("jaxneuro", "point", None, None)
    return ClosedJaxpr(Jaxpr(names, inputs, list(outputs), list(eqns), effects, info), values)


def placed_on(device: jax.Device) -> jax.sharding.NamedSharding:
    """The sharding of an array that lies whole on one device."""
    return jax.sharding.NamedSharding(jax.sharding.Mesh([device], "one"), jax.sharding.PartitionSpec())
