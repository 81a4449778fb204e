"""Newton's method for one point. It is ours because it must stay on separate scalars to compile on `fused`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.precision import is_double
from .implicit import only_derivative
from .linear import jacobian, solver_for
from .vectors import Vector, choose, dot, largest, moved, real

Function = Callable[[Vector], Vector]


class _Search(NamedTuple):
    #: The last accepted iterate, the step from it, that step's size, and the share of it being tried.
    x: Vector
    step: Vector
    size: Array
    share: Array
    residual: Array
    steps: Array
    #: Whether the residual fell as it does only at a root.
    plunged: Array


def tolerance() -> float:
    return 1e-9 if is_double() else 1e-4


def distance(x: Vector, scale: Vector) -> Array:
    return largest(abs(a) / s for a, s in zip(x, scale, strict=True))


def _at_least(scale: Vector, x: Vector) -> Vector:
    return tuple(jnp.maximum(s, abs(a)) for s, a in zip(scale, x, strict=True))


def is_isolated(function: Function, root: Vector, scale: Vector) -> Array:
    """Far out, a function may underflow to zero together with its Jacobian. That is no root."""
    return jnp.isfinite(distance(solver_for(jacobian(function, root), root)(scale), scale))


def are_same(a_minus_b: Vector, a: Vector, scale: Vector) -> Array:
    return distance(a_minus_b, _at_least(scale, a)) < 100 * tolerance()


def solve(
    function: Function,
    start: Vector,
    scale: Vector,
    avoid: Sequence[tuple[Vector, Array]] = (),
    most: Any = 50,
    longest: Any = 0.5,
    reach: Vector | None = None,
) -> tuple[Vector, Array]:
    """A root and whether it is one. Steps are at most `longest` times `scale`, and halve where the function is NaN.

    `avoid` lists known roots, each with whether it is in use. They are deflated, so the search finds another.
    With `reach`, the scale is only an estimate: steps are bounded by `reach` instead, and both grow with the iterate.
    The result has no derivative: see `polish`.
    """

    def go(search: _Search) -> _Search:
        x = moved(search.x, search.share, search.step)
        value = function(x)
        step = tuple(-a for a in solver_for(jacobian(function, x), x)(value))
        here, region = (scale, scale) if reach is None else (_at_least(scale, x), _at_least(reach, x))
        residual, size = distance(value, here), distance(step, here)
        step, size = choose(residual == 0, (tuple(map(jnp.zeros_like, x)), real(0)), (step, size))
        pull = real(1)
        for root, in_use in avoid:  # Newton's step for f/|x − root| is that for f, rescaled
            away = tuple((a - b) / s**2 for a, b, s in zip(x, root, here, strict=True))
            pull += jnp.where(in_use, dot(away, step) / dot(away, moved(x, -1, root)), 0)
        size = jnp.maximum(size, size / abs(pull))
        fresh = _Search(
            x,
            step,
            size,
            jnp.minimum(abs(pull) ** -1, longest / distance(step, region)) * jnp.sign(pull),
            residual,
            search.steps + 1,
            jnp.isfinite(search.size) & (residual < search.residual / 100),
        )
        retreat = search._replace(share=search.share / 2, steps=jnp.where(search.steps > 0, search.steps + 1, most))
        return lax.stop_gradient(choose(jnp.isfinite(size), fresh, retreat))

    first = _Search(
        start, tuple(map(jnp.zeros_like, start)), real(jnp.inf), real(0), real(jnp.inf), real(0), jnp.array(False)
    )
    end = lax.while_loop(lambda s: (s.size > tolerance()) & (s.steps < most), go, lax.stop_gradient(first))
    # Next to a pole the steps are tiny too, but the residual is not. Its size depends on the unit of time, and its
    # fall does not.
    return moved(end.x, 1, end.step), (end.size <= tolerance()) & (
        (end.residual < tolerance() ** 0.5 * 1e3) | end.plunged
    )


def polish(function: Function, root: Vector) -> Vector:
    """The root, with the derivative that the implicit function theorem gives it."""
    root = lax.stop_gradient(root)
    step = solver_for(lax.stop_gradient(jacobian(function, root)), root)(function(root))
    return tuple(x - only_derivative(s) for x, s in zip(root, step, strict=True))


def is_singular(function: Function, root: Vector, scale: Vector) -> Array:
    """Whether the root's error, in its softest direction, would change the inverse Jacobian by more than 1e-4."""
    root, scale = lax.stop_gradient((root, scale))

    probe = tuple(s / (1 + 0.618 * i) for i, s in enumerate(scale))

    def soften(carry: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], Array]:
        x, last = carry
        soft = lax.stop_gradient(solver_for(jacobian(function, x), x)(probe))
        size = distance(soft, scale)
        return (moved(x, tolerance() / size, soft), soft), distance(moved(soft, -1, last), scale) / size

    return ~(lax.scan(soften, (root, root), length=2)[1][1] < tolerance() ** 0.45)
