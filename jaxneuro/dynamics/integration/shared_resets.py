"""A reset that serves many cells, with a guard such as `s.v.max() - 1`.

Such a guard need not fall below zero when a cell is reset: the next cell may have reached the threshold too, or have
been lifted past it. That cell then fires at the same moment. It is told from a reset that leaves the state on its own
surface by the guard's gradient, which has lost the cell that fired.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag
from ...core.precision import epsilon
from ...numerics.vectors import Vector, choose, dot, moved, real, some
from ..fields.equations import Equations
from ..systems.flows import Guard, Reset

#: A state is put beyond the surface by so many roundings of the guard's terms.
_ROUNDINGS = 8


class Avalanche(NamedTuple):
    state: Vector
    #: The cells that fired after the first.
    followers: Array
    #: Whether the guard has passed to a cell that has not fired yet.
    passed_on: Array


def just_beyond(guard: Guard, t: Array, x: Vector) -> Vector:
    """A located state may fall short by rounding, and then `jnp.where(s.v >= 1, 0, s.v)` would reset no cell."""
    level, gradient = jax.value_and_grad(guard, 1)(t, x)
    margin = _ROUNDINGS * epsilon() * (dot(tuple(map(abs, gradient)), tuple(map(abs, x))) + abs(level))
    square = dot(gradient, gradient)
    distance = jnp.maximum(margin - level, 0) / jnp.where(square > 0, square, 1)
    return moved(x, *lax.stop_gradient((distance, gradient)))


def avalanche(
    equations: Equations, reset: Reset, guard: Guard, t: Array, ends: tuple[Vector, Vector], fired: Flag
) -> Avalanche:
    """All that follows at once if the reset has `fired`, and so taken the state from one of the `ends` to the other."""

    def landed(before: Vector, after: Vector, followers: Array) -> Avalanche:
        old, new = (lax.stop_gradient(jax.grad(guard, 1)(t, x)) for x in (before, after))
        has_left = some(((a != 0) & (b == 0)).any() for a, b in zip(old, new, strict=True))
        return Avalanche(after, followers, jnp.asarray(fired & has_left))

    def going(last: Avalanche) -> Array:
        return last.passed_on & (guard(t, last.state) >= 0) & (last.followers < equations.space.dimension)

    def fire(last: Avalanche) -> Avalanche:
        return landed(last.state, equations.jump(reset, t, last.state), last.followers + 1)

    return lax.while_loop(going, fire, landed(*ends, real(0)))


def jump_of(equations: Equations, number: int, guards: list[Guard], t: Array, x: Vector, happens: Flag) -> Vector:
    """The state after the event with this number, if it `happens`."""
    start = just_beyond(guards[number], t, x) if number in equations.shared else x
    return choose(happens, equations.jump(equations.events[number], t, start), x)
