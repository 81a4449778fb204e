"""The last step of an upstroke that blows up in finite time, as that of an exponential integrate-and-fire cell does.

Steps shrink with the time that is left, by a factor e for each slope factor that the voltage gains. A cut that lies 700
slope factors away would take steps of 1e-300. So once the threshold is a negligible time away even at the present
velocity, the orbit goes there in a straight line. A tangent keeps its value on the way: the saltation needs only its
ratio to the velocity, which the upstroke does not change.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag, Real
from ...numerics.vectors import Vector, choose, moved, scaled
from ..fields.terms import Term, below
from ..solvers import Interpolant, Trial

_EXPLOSIVE = {"exp", "exp2", "expm1", "sinh", "cosh", "pow"}
#: A time is negligible below this share of the error that the tolerance allows in the time since the last event.
_NEGLIGIBLE = 0.1
#: Ordinary steps will do while the threshold is within so many of them.
_STEPS_AWAY = 30
#: The line goes this much further than the threshold, so that it surely crosses.
_BEYOND = 1.05


def is_possible(outputs: Sequence[Term]) -> bool:
    """Whether the field can grow faster than a polynomial, which is all that ordinary steps cannot follow."""
    return any(term.name in _EXPLOSIVE and term.has_state for term in below(outputs))


def final_step(usual: Array, ahead: Array, elapsed: Array, tolerance: Real) -> tuple[Array, Array]:
    """Whether this is the straight step, and the length of the step. The threshold is the time `ahead` away."""
    straight = (ahead < _NEGLIGIBLE * tolerance * elapsed) & (ahead > _STEPS_AWAY * usual)
    return straight, lax.stop_gradient(jnp.where(straight, _BEYOND * ahead, usual))


def straight(like: Trial, x: Vector, rate: Vector, h: Array) -> Trial:
    """The straight step of the state. Its first stage is the velocity, which `curve_for` reads.

    The velocity is not differentiated, so that a derivative keeps its value as a tangent does.
    """
    line = lax.stop_gradient(rate)
    return like._replace(end=moved(x, h, line), rate=rate, slopes=(line, line), stages=_led_by(line, like.stages))


def unchanged(like: Trial, vector: Vector, rate: Vector) -> Trial:
    """The straight step of a tangent."""
    still = tuple(map(jnp.zeros_like, vector))
    return like._replace(end=vector, rate=rate, slopes=(still, still), stages=_led_by(still, like.stages))


def _led_by(first: Vector, stages: list[Vector]) -> list[Vector]:
    return [first, *jax.tree.map(jnp.zeros_like, stages[1:])]


def curve_for(is_straight: Flag, h: Array, curve: Callable[..., Interpolant]) -> Callable[..., Interpolant]:
    def either(x: Vector, stages: list[Vector]) -> Interpolant:
        usual = curve(x, stages)
        line = (x, scaled(h, stages[0]), *jax.tree.map(jnp.zeros_like, usual[2:]))
        return choose(is_straight, line, usual)

    return either
