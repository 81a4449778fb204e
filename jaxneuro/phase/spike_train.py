"""The spikes in one period of a cycle, as the Fourier coefficients of their train. Each of them drives a synapse."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..bifurcation.solutions.orbits import STEPS_PER_PERIOD
from ..core.aliases import PyTree
from ..dynamics.integration.stepper import Step, value_at
from ..dynamics.integration.trackers import Maxima, Returns, value_at_mark
from ..numerics.linear import unstack
from ..numerics.pairs import Pair
from ..numerics.vectors import choose, real, when
from .cycle import Cycle, Oscillator

#: The period that is counted begins this phase before the origin, so that the origin's own spike is counted just once.
#: It exceeds the error of the period in float32. The longest gap lies there, so no other spike does.
_LEAD = 2e-3
#: Where maxima mark the spikes, one counts if it lies in the upper half of the cycle's range, and the variable has
#: risen to it by this share of that range, as in the choice of a spike's level. That leaves out humps and ripples.
_LEAST_HEIGHT, _LEAST_RISE = 0.5, 0.25
#: An angle spikes at the half turn, and a mark that is further from it than this share of a turn is only a hump.
_AT_HALF_TURN = 0.01


class _Count(NamedTuple):
    memory: PyTree
    #: For maxima, the lowest value since the last spike.
    low: Array
    #: When the origin was passed. Infinite until it has been.
    origin: Array
    sums: Pair


def spike_train(oscillator: Oscillator, cycle: Cycle, modes: int) -> Pair:
    """Σ exp(−2πikθ) over the phases θ of the spikes, for k from 0 to `modes`. For one spike at the origin it is 1."""
    (phase, state, _), tracker, k = cycle.anchor, oscillator.tracker, jnp.arange(modes + 1.0)
    stepper = oscillator.orbits.stepper_for(cycle.period, cycle.period / STEPS_PER_PERIOD)
    start, like = stepper.start(unstack(state, oscillator.space.initial)), oscillator.space.initial
    begin, end = (lax.stop_gradient((turns - _LEAD - phase) * cycle.period) for turns in (1, 2))
    if isinstance(tracker, Maxima):
        samples = lax.stop_gradient(lax.map(lambda x: tracker.reader.read(real(0), unstack(x, like)), cycle.states))
        bottom, swing = samples.min(), samples.max() - samples.min()

    def watch(count: _Count, step: Step) -> _Count:
        (mark, memory), low = tracker.update(count.memory, step), count.low
        now, is_spike = step.before.clock.t + mark.offset, mark.happened
        if isinstance(tracker, Maxima):
            peak, value = lax.stop_gradient(
                (value_at_mark(tracker.reader, step, mark), value_at(tracker.reader, step.after))
            )
            is_spike &= (peak > bottom + _LEAST_HEIGHT * swing) & (peak > low + _LEAST_RISE * swing)
            low = jnp.where(is_spike | (value < low), value, low)
        if isinstance(tracker, Returns):
            reader = tracker.passages[0].reader
            assert reader.turn
            is_spike &= abs(value_at_mark(reader, step, mark) / reader.turn % 1 - 0.5) < _AT_HALF_TURN
        origin = jnp.where(mark.happened & (now > begin) & jnp.isinf(count.origin), now, count.origin)

        def add() -> Pair:
            angle = 2 * math.pi * k * (now - origin) / cycle.period
            return count.sums + Pair(jnp.cos(angle), -jnp.sin(angle))

        return _Count(memory, low, origin, when(is_spike & (now > begin), add, count.sums))

    low = lax.stop_gradient(value_at(tracker.reader, start)) if isinstance(tracker, Maxima) else real(0)
    count = _Count(tracker.start(start), low, real(jnp.inf), Pair(0 * k, 0 * k))
    sums = stepper.follow(start, start.clock.after(jnp.where(cycle.status == 0, end, 0)), watch, count)[1].sums
    # If no maximum stands out as a spike, the origin is taken for one.
    return choose(sums.real[0] > 0, sums, Pair(jnp.ones_like(k), 0 * k))
