"""The last step of an upstroke that blows up in finite time, as that of an exponential integrate-and-fire cell does.

Steps shrink with the time that is left, by a factor e for each slope factor that the voltage gains. A cut that lies 700
slope factors away would take steps of 1e-300. So once the threshold is a negligible time away even at the present
velocity, the orbit goes there in a straight line. A tangent keeps its value on the way: the saltation needs only its
ratio to the velocity, which the upstroke does not change.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.vectors import Vector, choose, moved, scaled
from ..fields.terms import Term
from ..solvers import Interpolant, Trial

_EXPLOSIVE = {"exp", "exp2", "expm1", "sinh", "cosh", "pow"}
#: The time that is negligible, over the tolerance times the time since the last event.
_NEGLIGIBLE = 0.1
#: Ordinary steps will do while the threshold is within so many of them.
_STEPS_AWAY = 30
#: The line goes this much further than the threshold, so that it surely crosses.
_BEYOND = 1.05


def can(terms: Iterable[Term]) -> bool:
    """Whether the field can grow faster than a polynomial, which is all that ordinary steps cannot follow."""
    return any(term.name in _EXPLOSIVE and term.has_state for term in terms)


def final_step(usual: Array, ahead: Array, elapsed: Array, tolerance: float | Array) -> tuple[Array, Array]:
    """Whether this is the straight step, and the length of the step. The threshold is the time `ahead` away."""
    straight = (ahead < _NEGLIGIBLE * tolerance * elapsed) & (ahead > _STEPS_AWAY * usual)
    return straight, lax.stop_gradient(jnp.where(straight, _BEYOND * ahead, usual))


def straight(like: Trial, x: Vector, rate: Vector, h: Array) -> Trial:
    """Its first stage is the velocity, for `curve_for`. A derivative keeps its value, as a tangent does."""
    line = lax.stop_gradient(rate)
    return like._replace(end=moved(x, h, line), rate=rate, slopes=(line, line), stages=_led_by(line, like.stages))


def unchanged(like: Trial, vector: Vector, rate: Vector) -> Trial:
    still = tuple(map(jnp.zeros_like, vector))
    return like._replace(end=vector, rate=rate, slopes=(still, still), stages=_led_by(still, like.stages))


def _led_by(first: Vector, stages: Any) -> list[Vector]:
    return [first, *jax.tree.map(jnp.zeros_like, stages[1:])]


def curve_for(is_straight: Array | bool, h: Array, curve: Callable[..., Interpolant]) -> Callable[..., Interpolant]:
    def either(x: Vector, stages: Any) -> Interpolant:
        usual = curve(x, stages)
        line = (x, scaled(h, stages[0]), *jax.tree.map(jnp.zeros_like, usual[2:]))
        return choose(is_straight, line, usual)

    return either
