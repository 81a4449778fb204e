"""Proves that a flow comes to rest: Newton's method finds the equilibrium, and its eigenvalues say that it is stable.

That the orbit goes there is taken as shown only if it is so near that the linearisation holds: the nonlinear terms must
be small beside the weakest damping, and no event may lie within reach.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ....core.precision import epsilon
from ....dynamics.integration.flow_stepper import FlowStepper
from ....dynamics.integration.stepper import Point
from ....numerics.hessenberg import spectrum
from ....numerics.linear import columns, invert
from ....numerics.vectors import Vector, dot, every, real
from .coordinates import Attractor, Coordinates

#: The furthest that the orbit may be from the equilibrium, as a share of each variable's size. Within `_ARRIVED` error
#: scales, Newton's steps are too inexact to measure the nonlinear terms, and the orbit counts as there.
_NEAR, _ARRIVED = 1e-3, 100
#: The second Newton step over the first measures the nonlinear terms. It must be below this share of the weakest
#: damping.
_LINEAR = 0.1
#: Transient growth may carry the orbit this many times further out, so an event must be further away than that.
_CLEARANCE = 30
#: From within `_NEAR`, quadratic convergence needs three steps. Two more are spare.
_STEPS = 5
#: An eigenvalue below this many roundings of the Jacobian is the zero of a conserved quantity, and a residual below
#: `_RESIDUAL` of them is zero too.
_NEUTRAL, _RESIDUAL = 100, 10


class Rest(NamedTuple):
    attractor: Attractor
    #: If the orbit is at an unstable equilibrium, the time scale of its instability. Otherwise infinity.
    escape_time: Array


def come_to_rest(stepper: FlowStepper, point: Point, state: Vector, led_there: Array) -> Rest:
    """`led_there` says that the orbit has been followed to `state`, in the linear regime, by other means."""
    axes, t, sides = Coordinates(stepper), point.clock.t, point.memory.modes.sides
    identity = jnp.eye(len(axes))

    def field(y: Array) -> Array:
        return axes.of(stepper.equations.field(t, axes.moved(state, y), sides))

    def improve(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
        y = carry[0]
        jacobian, rate = columns(field, y), field(y)
        # A very long implicit Euler step. Unlike Newton's it exists where a quantity is conserved, and conserves it.
        step = invert(_neutral(jacobian) * identity - jacobian) @ rate
        return (y + step, jacobian, rate), abs(step).max()

    zero = jnp.zeros(len(axes))
    (y, jacobian, rate), steps = lax.scan(improve, (zero, identity, zero), length=_STEPS)
    values, neutral, norm = spectrum(jacobian), _neutral(jacobian), abs(jacobian).sum(axis=1).max()
    conserved = abs(values) <= neutral
    # Along a conserved direction the step is rounding over `neutral`, so there only the residual can vanish.
    converged = (steps[-1] <= stepper.accuracy) | (conserved.any() & (abs(rate).max() <= _RESIDUAL * epsilon() * norm))
    damping = jnp.where(conserved, 1, -values.real / jnp.where(conserved, 1, abs(values))).min()
    stable = (conserved | (values.real < -neutral)).all()
    distance = abs(y).max()
    near = distance <= _NEAR
    linear = near & ((steps[1] <= _LINEAR * damping * steps[0]) | (distance <= _ARRIVED * stepper.accuracy))
    root = axes.moved(state, y)
    proved = converged & stable & (linear | led_there) & _is_clear(stepper, point, root, axes.vector(0 * y + distance))
    exponents = axes.exponents(jnp.where(conserved, 0, values.real))
    moment = jnp.where(norm > 0, 1 / norm, stepper.control.horizon)
    growth = jnp.where(values.real > neutral, abs(values), 0).max()
    escape_time = jnp.where(converged & (distance <= _NEAR) & (growth > 0), 1 / growth, jnp.inf)
    return Rest(Attractor(proved, root, real(0), moment, exponents), escape_time)


def _neutral(jacobian: Array) -> Array:
    return jnp.maximum(_NEUTRAL * epsilon() * abs(jacobian).max(), jnp.finfo(jacobian.dtype).tiny ** 0.5)


def _is_clear(stepper: FlowStepper, point: Point, root: Vector, reach: Vector) -> Array:
    """Whether the root is on this side of every event, by more than the orbit can still swing."""
    flags, modes = [jnp.array(True)], point.memory.modes
    guards = stepper.equations.guards(modes.sides)
    for guard, armed in zip(guards, (*modes.armed, *[True] * len(modes.sides)), strict=True):
        level, gradient = jax.value_and_grad(guard, 1)(point.clock.t, root)
        slopes = tuple(map(abs, gradient))
        margin, blur = _CLEARANCE * dot(slopes, reach), dot(slopes, stepper.error_scales(root))
        # An orbit that has crept up to a surface, within the solver's error, does not cross it.
        flags.append(jnp.where(armed, level + margin <= blur, abs(level) + blur >= margin))
    return every(flags)
