"""A map that comes back to the very same state, bit for bit, can only repeat itself. Those steps need not be taken.

On a stable cycle that happens as soon as the transient has decayed below rounding, after 37/|λ| steps in float64.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Real
from ...dynamics.integration.stepper import Point, Step, Stepper
from ...dynamics.solvers.clock import Clock
from ...numerics.vectors import dot, every, length, real, scaled, when

#: States are compared with an anchor, which moves on after so many steps and this share of the steps so far. So a
#: repeat is seen soon after it begins, and yet a cycle of any length is found in the end.
_ANCHOR_STEPS, _ANCHOR_SHARE = 8, 0.25
#: A turn is taken as whole periods of at least so many steps, over which the rounding of a tangent's growth averages.
_LEAST_TURN = 8


class _Anchor(NamedTuple):
    point: Point
    #: The time at which it moves on.
    expires: Array


def _is_same(first: Point, last: Point) -> Array:
    """By their bits, since a map may tell the two zeros apart."""
    pairs = zip(first.state, last.state, strict=True)
    return every(jnp.equal(*(lax.bitcast_convert_type(x, f"int{8 * x.itemsize}") for x in pair)) for pair in pairs)


def run_past_repeats(stepper: Stepper, point: Point, until: Clock) -> tuple[Point, Array]:
    """What `run_to` gives, for a stepper that `is_memoryless`. Also the steps of a turn if the state repeats, or 0."""

    def watch(seen: tuple[_Anchor, Array], step: Step) -> tuple[_Anchor, Array]:
        (anchor, _), old = seen, step.before
        moved_on = _Anchor(old, (1 + _ANCHOR_SHARE) * old.clock.t + _ANCHOR_STEPS)
        anchor = when(old.clock.t >= anchor.expires, lambda: moved_on, anchor)
        return anchor, _is_same(anchor.point, step.after)

    first = _Anchor(point, point.clock.t), jnp.array(False)
    point, ((anchor, _), repeats) = stepper.follow_until(point, until, watch, first, lambda seen: seen[1])
    period = jnp.where(repeats, point.clock.since(anchor.clock), 1)
    skipped = repeats * jnp.floor(until.since(point.clock) / period)
    laps = tuple(new + skipped * (new - old) for old, new in zip(anchor.laps, point.laps, strict=True))
    point = stepper.run_to(point._replace(clock=point.clock.after(skipped * period), laps=laps), until)
    return point, real(repeats) * period * jnp.ceil(_LEAST_TURN / period)


def repeats_exactly(first: Point, last: Point, accuracy: Real) -> Array:
    """Whether a map is back in the very same state, with each tangent along its old line.

    Each element of a tangent is compared with its own size, since one that is tiny may be on its way to the lead.
    """
    same = [old == new for old, new in zip(first.state, last.state, strict=True)]
    for before, after in zip(first.frame, last.frame, strict=True):
        growth = jnp.sign(dot(before.vector, after.vector)) * length(after.vector) / length(before.vector)
        pairs = zip(scaled(growth, before.vector), after.vector, strict=True)
        same += [abs(old - new) <= accuracy * abs(new) for old, new in pairs]
    return every(same)
