"""Finds whether an orbit crosses a kink: a place, other than a switch, where the field's Jacobian jumps.

The orbit and its tangents are still right there. But a derivative of the tangents, such as that of a multiplier, would
miss that the kink is crossed at another time. Most fields with `maximum` or `where` in them only guard a quotient or a
state that is never reached, so the Jacobian itself is looked at. Its sixth difference over a step is tiny where it is
smooth, and at least as large as any jump.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag
from ...core.precision import epsilon
from ...numerics.linear import stack
from ...numerics.vectors import real
from ..solvers import interpolate
from .flow_step import FlowStep
from .flow_stepper import FlowStepper
from .stepper import Point, Step, Stepper
from .tangents import directions

_ORDER = 6
_DIFFERENCE = [(-1) ** k * math.comb(_ORDER, k) for k in range(_ORDER + 1)]
#: The differences count if they add up to this share of the Jacobian's total variation. A harmonic that takes only six
#: steps for a period gives a fortieth of that.
_JUMPS = 1e-3
#: A difference within so many roundings of the Jacobian is none. Its weights alone add up to 64.
_ROUNDINGS = 1000


def crosses_kink(stepper: Stepper, start: Point, time: Array) -> Flag:
    """Whether the orbit does so within this time."""
    if not (isinstance(stepper, FlowStepper) and stepper.equations.may_have_kinks):
        return False
    equations, direction = stepper.equations, stepper.from_units(directions(start.state, 1)[0])

    def watch(sums: tuple[Array, Array], step: Step) -> tuple[Array, Array]:
        assert isinstance(step, FlowStep)
        dense, curve, sides = step.dense, step.dense.curve(), step.before.memory.modes.sides

        def image(theta: Array) -> Array:
            return stack(equations.tangent_rate(dense.t + theta * dense.h, interpolate(curve, theta), sides, direction))

        images = lax.map(image, dense.reach * jnp.linspace(0, 1, _ORDER + 1))
        jump = jnp.maximum(abs(real(_DIFFERENCE) @ images) - _ROUNDINGS * epsilon() * abs(images).max(axis=0), 0)
        variation = abs(jnp.diff(images, axis=0)).sum(axis=0)
        counts = step.accepted & jnp.isfinite(variation)
        return sums[0] + jnp.where(counts, jump, 0), sums[1] + jnp.where(counts, variation, 0)

    zero = jnp.zeros_like(stack(start.state))
    jumps, variation = stepper.follow(start._replace(frame=()), start.clock.after(time), watch, (zero, zero))[1]
    return (jumps > _JUMPS * variation).any()
