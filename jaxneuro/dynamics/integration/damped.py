"""Tangents with a damping that the orbit does not have: δ′ = (Df − D) δ, as across the synchronous orbit of a pair.

Such a tangent's step is not the derivative of the state's. So the two are stepped as one *joint* state, twice as long,
which any method then solves to its own order. At events the usual saltation matrix holds.
"""

import functools
from collections.abc import Callable

import jax
from jax import Array

from ...numerics.vectors import Vector
from ..fields.equations import Equations
from ..solvers import Interpolant, Trial
from ..solvers.method import Field
from ..systems.switches import Sides


def field_for(equations: Equations, x: Vector, sides: Sides) -> Field:
    """The field for a state like x, which may be a joint one."""
    is_joint = len(x) > len(equations.space.initial)
    return functools.partial(functools.partial(_joint_field, equations) if is_joint else equations.field, sides=sides)


def _joint_field(equations: Equations, t: Array, joint: Vector, sides: Sides) -> Vector:
    x, v = halves(joint)
    return (*equations.field(t, x, sides), *equations.tangent_rate(t, x, sides, v))


def halves(joint: Vector) -> tuple[Vector, Vector]:
    return joint[: len(joint) // 2], joint[len(joint) // 2 :]


def split(joint: Trial) -> list[Trial]:
    """The trial of the state, and that of the tangent."""

    def is_vector(node: object) -> bool:
        return isinstance(node, tuple) and bool(node) and isinstance(node[0], jax.Array)

    return [jax.tree.map(lambda x, i=i: halves(x)[i], joint, is_leaf=is_vector) for i in (0, 1)]


def curve(
    build: Callable[..., Interpolant], state: tuple[Vector, list[Vector]], tangent: tuple[Vector, list[Vector]]
) -> list[Interpolant]:
    """The interpolants of the state and the tangent, each from its start and its stages."""
    joint = build((*state[0], *tangent[0]), [(*a, *b) for a, b in zip(state[1], tangent[1], strict=True)])
    return list(zip(*map(halves, joint), strict=True))
