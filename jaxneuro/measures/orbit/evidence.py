"""What the ends of the blocks say about whether the transient is over. It costs nothing between them.

The samples are tested for a trend by their total variation, which equals their range if they are monotonic. This is a
judgement and no proof, for runs whose times were given. Its thresholds are round choices, laxer than those of `Regime`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.aliases import PyTree
from ...dynamics.integration.stepper import Point, Stepper
from ...numerics.vectors import Vector, choose, every, real, some
from ..extrema import Extrema
from ..lyapunov import Growth
from ..measure import Block, Measure

#: Samples of a stationary motion go up and down about five times their range. Less than this many is a trend.
_TREND_VARIATION = 1.5
#: A state that moves less than this many error scales, in each of so many blocks in a row, has stopped. One block
#: alone may happen to end where it began.
_STILL, _STILL_BLOCKS = 10, 2
#: An exponent has a sign if it is this many standard errors from zero, and beyond that by so many e-foldings in all. A
#: little contraction betrays an orbit that is still converging, but a passage by a saddle can stretch by a few.
_STANDARD_ERRORS, _CONTRACTING, _STRETCHING = 2, 0.1, 5
#: Fewer returns than this that do not close may be any part of a transient.
_FEWEST_RETURNS = 64
#: Peaks are alike within this share of the swing.
_EVEN = 0.02
#: The squared changes of independent values add up to twice their scatter. Less than this many times means that
#: neighbours have a correlation above a half, which 32 independent ones show by chance once in about 500 times.
_VON_NEUMANN = 1
#: Rates that scatter by less than this share do not matter, correlated or not. It is above the rounding of float32.
_STEADY = 2e-3


class Totals(NamedTuple):
    """What the measures have added up since they started: the spikes, and the integral of each variable with a mean."""

    spikes: Array | None
    integrals: Array | None

    @classmethod
    def of(cls, fed: Sequence[tuple[Measure, PyTree]]) -> "Totals":
        """From each measure and its memory."""
        counts = (measure.spikes_counted(memory) for measure, memory in fed)
        integrals = [measure.integrals(memory) for measure, memory in fed if type(measure) is Extrema]
        spikes = next((count for count in counts if count is not None), None)
        return cls(spikes, jnp.concatenate(integrals) if integrals else None)


class Counts(NamedTuple):
    """The spike rates of the blocks, for von Neumann's test of whether they are independent."""

    last: Array
    #: The sums of the squared changes from block to block, of the rates and of their squares; and the blocks.
    changes: Array
    rates: Array
    squares: Array
    blocks: Array

    def including(self, rate: Array) -> "Counts":
        change = jnp.where(self.blocks > 0, rate - self.last, 0)
        return Counts(rate, self.changes + change**2, self.rates + rate, self.squares + rate**2, self.blocks + 1)

    def are_correlated(self) -> Array:
        level = self.rates**2 / jnp.maximum(self.blocks, 1)
        scatter = self.squares - level
        return (self.changes < _VON_NEUMANN * scatter) & (scatter > _STEADY**2 * level)


class Evidence(NamedTuple):
    #: The state at the end of the last block and the height of the last return, their range, and their total variation.
    last: Vector
    low: Vector
    high: Vector
    variation: Vector
    #: How many blocks in a row the state has not moved in.
    still: Array
    growth: Growth
    #: The totals so far, and their rates: that of the spikes, and the means.
    totals: Totals
    spikes: Growth | None
    means: Growth | None
    #: The return that the search for a cycle was anchored at when the measures started.
    anchor: Vector
    #: Only under noise, and if spikes are counted.
    counts: Counts | None

    @classmethod
    def start(cls, point: Point, peak: Array | None, like: Totals, anchor: Vector, is_noisy: bool) -> "Evidence":
        sample, totals = _sample(point, peak), jax.tree.map(jnp.zeros_like, like)
        spikes, means = (None if zeros is None else Growth.start(zeros) for zeros in totals)
        none = tuple(map(jnp.zeros_like, sample))
        counts = Counts(*[real(0)] * len(Counts._fields)) if is_noisy and spikes else None
        return cls(sample, sample, sample, none, real(0), Growth.start(), totals, spikes, means, anchor, counts)

    def add(self, stepper: Stepper, block: Block, peak: Array | None, totals: Totals) -> "Evidence":
        sample, time = _sample(block.last, peak), block.last.clock.since(block.first.clock)
        moves = [*map(abs, stepper.space.difference(block.last.state, block.first.state))]
        pairs = zip(moves, stepper.error_scales(block.last.state), strict=True)
        still = every(stepper.compared(move <= _STILL * error_scale for move, error_scale in pairs))
        if stepper.longest_delay is not None:
            still &= stepper.has_still_past(block.last, [_STILL * x for x in stepper.error_scales(block.last.state)])
        gains = jax.tree.map(jnp.subtract, totals, self.totals)
        after = self._replace(
            last=sample,
            low=tuple(map(jnp.minimum, self.low, sample)),
            high=tuple(map(jnp.maximum, self.high, sample)),
            variation=tuple(v + abs(new - old) for v, new, old in zip(self.variation, sample, self.last, strict=True)),
            still=jnp.where(still, self.still + 1, 0),
            growth=self.growth.add(block, 0) if block.last.frame else self.growth,
            totals=totals,
            spikes=self.spikes and self.spikes.including(gains.spikes, time),
            means=self.means and self.means.including(gains.integrals, time),
            counts=self.counts and self.counts.including(gains.spikes / time),
        )
        return choose(time > 0, after, self)

    @property
    def has_stopped(self) -> Array:
        return self.still >= _STILL_BLOCKS

    def has_trend(self, stepper: Stepper, watched: int | None) -> Array:
        places = [*range(len(stepper.space.names)), watched][: len(self.last)]
        ranges = [high - low for low, high in zip(self.low, self.high, strict=True)]
        trends = [
            ((variation < _TREND_VARIATION * span) & (span > _STILL * stepper.error_scale(x, place))).any()
            for variation, span, x, place in zip(self.variation, ranges, self.last, places, strict=True)
        ]
        return jnp.asarray(some(stepper.compared(trends) if stepper.is_noisy else trends))

    def is_stationary(self, stepper: Stepper, watched: int | None, elapsed: Array, returns: Array) -> Array:
        """Whether nothing trends, and either a tangent shows chaos or many returns show no contraction."""
        exponent, margin = self.growth.exponent(), _STANDARD_ERRORS * self.growth.error()
        contracting, chaotic = -exponent > margin + _CONTRACTING / elapsed, exponent > margin + _STRETCHING / elapsed
        return ~self.has_trend(stepper, watched) & ~contracting & (chaotic | (returns >= _FEWEST_RETURNS))

    def has_even_peaks(self, watched: int | None, parts: int) -> Array:
        """Whether a flow's returns are all alike, as on a cycle that a coarse step keeps from closing."""
        if watched is None or len(self.last) == parts:
            return jnp.array(False)
        return self.high[-1] - self.low[-1] < _EVEN * (self.high[-1] - self.low[watched].min())


def _sample(point: Point, peak: Array | None) -> Vector:
    return point.state if peak is None else (*point.state, peak)
