"""Proves that a flow comes to rest: Newton's method finds the equilibrium, and its eigenvalues say that it is stable.

That the orbit goes there is taken as shown only if it is so near that the linearisation holds: the nonlinear terms must
be small beside the weakest damping, and no event may lie within reach.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ....core.precision import epsilon, is_double
from ....dynamics.integration.delays import DelayStepper
from ....dynamics.integration.flow_stepper import FlowStepper
from ....dynamics.integration.stepper import Point
from ....numerics.characteristic import Roots
from ....numerics.dependence import relations
from ....numerics.hessenberg import spectrum
from ....numerics.linear import columns, invert
from ....numerics.vectors import Vector, dot, every, real, when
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


def _newton(stepper: FlowStepper, axes: Coordinates, point: Point, state: Vector) -> tuple[Vector, Array]:
    """The displacement from `state` to an equilibrium, the Jacobian and the field there; and the size of each step."""
    t, sides = point.clock.t, point.memory.modes.sides
    identity = jnp.eye(len(axes))

    def field(y: Array) -> Array:
        return axes.of(stepper.equations.field(t, axes.moved(state, y), sides))

    def improve(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
        y = carry[0]
        jacobian, rate = columns(field, y), field(y)
        # A very long implicit Euler step. Unlike Newton's it exists where a quantity is conserved, and conserves it.
        step = invert(_neutral(jacobian) * identity - jacobian + _restraint(jacobian, rate)) @ rate
        return (y + step, jacobian, rate), abs(step).max()

    zero = jnp.zeros(len(axes))
    return lax.scan(improve, (zero, identity, zero), length=_STEPS)


def come_to_rest(stepper: FlowStepper, point: Point, state: Vector, led_there: Array) -> Rest:
    """`led_there` says that the orbit has been followed to `state`, in the linear regime, by other means."""
    axes = Coordinates(stepper)
    (y, jacobian, rate), steps = _newton(stepper, axes, point, state)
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
    return Rest(Attractor(proved, root, real(0), moment, exponents, real(jnp.inf)), escape_time)


def come_to_rest_with_delays(stepper: DelayStepper, point: Point, count: int) -> Rest:
    """The whole past must be near, and the characteristic roots take the place of eigenvalues. `count` are wanted."""
    axes, blank = Coordinates(stepper), Attractor.none(stepper, point.state)
    (y, *_), steps = _newton(stepper, axes, point, point.state)
    root, distance = axes.moved(point.state, y), abs(y).max() + axes.of(stepper.past_spread(point)).max()
    has_arrived = distance <= _ARRIVED * stepper.accuracy
    converged = (steps[-1] <= stepper.accuracy) | has_arrived

    def judge() -> Rest:
        sides = point.memory.modes.sides
        roots = Roots(stepper.equations.linearised(point.clock.t, sides, root, lambda y: axes.moved(root, y), axes.of))
        values = roots.rightmost(count)
        first, is_neutral = values[0], abs(values.real) <= roots.resolution(0 * values)
        # Newton's steps see only the present, so they understate the nonlinear terms of a past that is further out.
        curvature = jnp.maximum(steps[1] / steps[0] ** 2, 1)
        is_linear = has_arrived | (curvature * distance <= _LINEAR * -first.real / abs(first))
        # A root at 0 belongs to a line of equilibria, and only the orbit itself shows where on that it stops.
        is_stable = jnp.where(is_neutral[0], has_arrived & (first.imag == 0), first.real < 0)
        proved = is_stable & is_linear & _is_clear(stepper, point, root, axes.vector(0 * y + distance))
        rates = jnp.pad(jnp.where(is_neutral, 0, values.real), (0, axes.sums))
        rates = jnp.where(jnp.isnan(rates).any(), rates, -jnp.sort(-rates))[:count]
        moment = jnp.where(roots.scale > 0, 1 / roots.scale, stepper.control.horizon)
        attractor = Attractor(
            proved & ~jnp.isnan(rates).any(),
            root,
            real(0),
            moment,
            blank.exponents.at[:count].set(rates),
            blank.condition,
        )
        return Rest(attractor, jnp.where((first.real > 0) & ~is_neutral[0], 1 / abs(first), jnp.inf))

    return when(converged & (distance <= _NEAR), judge, Rest(blank, real(jnp.inf)))


def _neutral(jacobian: Array) -> Array:
    return jnp.maximum(_NEUTRAL * epsilon() * abs(jacobian).max(), jnp.finfo(jacobian.dtype).tiny ** 0.5)


def _restraint(jacobian: Array, rate: Array) -> Array:
    """A fast decay of each conserved quantity. Without it, the step would magnify the rounding in that quantity's rate.

    A quantity whose rate is more than rounding is not conserved but drifts, and the step must show that. In float32
    the two cannot be told apart.
    """
    laws = relations(jacobian, _NEUTRAL).weights
    rounding = is_double() * _NEUTRAL * epsilon() * abs(jacobian).sum(axis=1)
    laws = jnp.where((abs(laws @ rate) <= abs(laws) @ rounding)[:, None], laws, 0)
    return abs(jacobian).max() * laws.T @ laws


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
