"""Whether the tangents along a cycle can be differentiated, as the derivative of a multiplier needs.

Two things spoil that, though the orbit and the tangents themselves are right.

- A *kink* is a place, other than a switch, where the field's Jacobian jumps. The derivative would miss that it is
  crossed at another time. Most fields with `maximum` or `where` in them only guard a quotient or a state that is never
  reached, so the Jacobian itself is looked at. Its sixth difference over a step is at least as large as any jump, and
  stays so as the interval is halved around that. Where it is continuous, the difference shrinks with the interval.
- At a reset after a *blow-up*, second derivatives are differences of terms that grow with the square of the speed.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...analyses.derivatives import Doubt, doubt_if
from ...core.precision import epsilon
from ...dynamics.integration.flow_step import FlowStep
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.integration.stepper import Point, Step, Stepper
from ...dynamics.integration.tangents import directions
from ...dynamics.sections import SectionStepper
from ...dynamics.solvers import interpolate
from ...numerics.linear import stack
from ...numerics.vectors import length, minus, real, when

_ORDER = 6
_DIFFERENCE = [(-1) ** k * math.comb(_ORDER, k) for k in range(_ORDER + 1)]
#: Jumps count if they add up to this share of the Jacobian's total variation. A mere corner of it gives about a
#: hundredth before the interval is halved, and so far less after so many halvings.
_JUMPS, _HALVINGS = 1e-4, 12
#: A difference within so many roundings of the Jacobian is none. Its weights alone add up to 64.
_ROUNDINGS = 1000
#: A reset may be met at this many times the orbit's mean speed, or that after it if that is higher. The derivative
#: of an exponential integrate-and-fire cell's exponent is then still right to a few per cent, and usually far better.
_BLOW_UP = 50


class _Sums(NamedTuple):
    #: For each row of the Jacobian.
    jumps: Array
    variation: Array
    #: The length of the orbit, and the highest speeds just before and just after an event.
    path: Array
    before: Array
    after: Array


def may_doubt_tangents(stepper: Stepper) -> bool:
    flow = stepper.inner if isinstance(stepper, SectionStepper) else stepper
    return isinstance(flow, FlowStepper) and (flow.equations.may_have_kinks or may_blow_up(flow))


def doubt_of_tangents(stepper: Stepper, start: Point, period: Array) -> Array | int:
    """The `Doubt` for the cycle of a flow or a section map. With a period of 0 there is none."""
    if not may_doubt_tangents(stepper):
        return 0
    if isinstance(stepper, FlowStepper):
        return _along(stepper, start._replace(frame=()), period)[1]
    assert isinstance(stepper, SectionStepper)
    flow = stepper.inner

    def one_return(_: Array, carry: tuple[tuple[Array, ...], Array]) -> tuple[tuple[Array, ...], Array]:
        end, doubt = _along(flow, flow.start(carry[0]), real(stepper.span))
        return end.state, jnp.maximum(carry[1], doubt)

    return lax.fori_loop(0, jnp.nan_to_num(period).astype(int), one_return, (start.state, jnp.array(0)))[1]


def may_blow_up(flow: Stepper) -> bool:
    return isinstance(flow, FlowStepper) and flow.explosive and len(flow.equations.resets) > flow.equations.section


def _along(flow: FlowStepper, start: Point, time: Array) -> tuple[Point, Array]:
    """Follows the flow for this time, or to its section."""

    def watch(sums: _Sums, step: Step) -> _Sums:
        assert isinstance(step, FlowStep)
        if flow.equations.may_have_kinks:
            jump, variation = _jump(flow, step)
            counts = step.accepted & jnp.isfinite(variation)
            jump, variation = jnp.where(counts, jump, 0), jnp.where(counts, variation, 0)
            sums = sums._replace(jumps=sums.jumps + jump, variation=sums.variation + variation)
        if may_blow_up(flow):
            moved = jnp.where(step.accepted, length(flow.in_units(minus(step.dense.end, step.dense.start))), 0)
            before, after = (
                jnp.where(step.accepted & step.outcome.cut, length(flow.in_units(rate)), 0)
                for rate in (step.outcome.slope, step.after.memory.rate)
            )
            sums = _Sums(*sums[:2], sums.path + moved, jnp.fmax(sums.before, before), jnp.fmax(sums.after, after))
        return sums

    rows = jnp.zeros_like(stack(start.state))
    first = _Sums(rows, rows, real(0), real(0), real(0))
    end, sums = flow.follow(start, start.clock.after(time), watch, first, lambda point: point.memory.on_section)
    blows_up = sums.before > _BLOW_UP * jnp.maximum(sums.after, sums.path / end.clock.since(start.clock))
    kinked = (sums.jumps > _JUMPS * sums.variation).any()
    return end, doubt_if(kinked, Doubt.KINK, doubt_if(blows_up, Doubt.NOT_CONVERGED))


def _jump(flow: FlowStepper, step: FlowStep) -> tuple[Array, Array]:
    """For each row of the Jacobian, along a direction in general position: its jump in the step, and its variation."""
    dense, curve, sides = step.dense, step.dense.curve(), step.before.memory.modes.sides
    direction = flow.from_units(directions(dense.start, 1)[0])

    def image(theta: Array) -> Array:
        t, x = dense.t + theta * dense.h, interpolate(curve, theta)
        return stack(flow.equations.tangent_rate(t, x, sides, direction))

    def difference(images: Array) -> Array:
        return jnp.maximum(abs(real(_DIFFERENCE) @ images) - _ROUNDINGS * epsilon() * abs(images).max(axis=0), 0)

    def halve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, half = carry[0], carry[1] / 2
        both = lax.map(image, low + half * jnp.linspace(0, 2, 2 * _ORDER + 1))
        left, right = difference(both[: _ORDER + 1]), difference(both[_ORDER:])
        later = (right * weights).max() > (left * weights).max()
        return low + half * later, half, jnp.where(later, right, left)

    images = lax.map(image, dense.reach * jnp.linspace(0, 1, _ORDER + 1))
    whole, variation = difference(images), abs(jnp.diff(images, axis=0)).sum(axis=0)
    weights = jnp.where(variation > 0, 1 / variation, 0)
    first, suspect = (real(0), real(dense.reach), whole), (whole > _JUMPS * variation).any()
    return when(suspect, lambda: lax.fori_loop(0, _HALVINGS, halve, first)[2], 0 * whole), variation
