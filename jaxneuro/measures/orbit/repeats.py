"""A map that comes back to the very same state, bit for bit, can only repeat itself. Those steps need not be taken.

On a stable cycle with the Lyapunov exponent λ, that happens once the transient has decayed below rounding: in float64,
after about 37/|λ| steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Real
from ...dynamics.integration.stepper import Point, Stepper
from ...dynamics.solvers.clock import Clock
from ...numerics.vectors import Vector, dot, every, length, real, scaled

#: The two ends of a stretch are compared, which costs its steps nothing. Its length is a multiple of this, and so of
#: the commonest periods. The multiple grows by one after so many stretches, so that any period divides some length.
_STRETCH, _STRETCHES_ALIKE = 12, 6


class _Stretch(NamedTuple):
    number: Array
    #: When it was to end. Unlike the point's clock, which stops at a failure, this is the same in all lanes.
    time: Array
    first_laps: Vector
    last: Point
    repeats: Array


def _is_same(first: Point, last: Point) -> Array:
    """By their bits, since a map may tell the two zeros apart."""
    pairs = zip(first.state, last.state, strict=True)
    return every(jnp.equal(*(lax.bitcast_convert_type(x, f"int{8 * x.itemsize}") for x in pair)) for pair in pairs)


def run_past_repeats(stepper: Stepper, point: Point, until: Clock) -> tuple[Point, Array]:
    """What `run_to` gives, for a stepper that `is_memoryless`, and a multiple of the exact period, or else 0."""

    def steps(number: Array) -> Array:
        return _STRETCH * jnp.ceil(number / _STRETCHES_ALIKE)

    def going(done: _Stretch) -> Array:
        fits = done.time + steps(done.number + 1) <= until.t
        return fits & ~done.repeats & (stepper.status(done.last) == 0)

    def stretch(done: _Stretch) -> _Stretch:
        first, time = done.last._replace(clock=Clock(done.time, None)), done.time + steps(done.number + 1)
        last = stepper.run_to(first, Clock(time, None))
        return _Stretch(done.number + 1, time, first.laps, last, _is_same(first, last))

    done = lax.while_loop(going, stretch, _Stretch(real(0), point.clock.t, point.laps, point, jnp.array(False)))
    last, turn = done.last, jnp.where(done.repeats, steps(done.number), 0)
    skipped = jnp.where(done.repeats, jnp.floor(until.since(last.clock) / jnp.maximum(turn, 1)), 0)
    laps = tuple(new + skipped * (new - old) for old, new in zip(done.first_laps, last.laps, strict=True))
    return stepper.run_to(last._replace(clock=last.clock.after(skipped * turn), laps=laps), until), turn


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
