"""Splits a spike train into bursts, in constant memory.

A *gap* between bursts is an interval that is long, and also longer than its two neighbours. So the slowing spikes at
the end of a burst stay in it: 18, 46 and 81 are one burst of three. Each interval is judged one spike late, when its
second neighbour is known. The thresholds are conventions, since a burst has no sharp definition.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics.vectors import choose, real
from .measure import ratio

#: A gap is above the geometric mean of the extreme intervals, and above this share of the longest.
_LONG = 0.2
#: And it is at least this share of each neighbour, so that equal intervals are treated alike.
_TIE = 0.99
#: A cycle whose longest interval is less than this many times its shortest has single spikes and no bursts.
_TONIC = 2
#: Firing that does not repeat is regular within this ratio.
_REGULAR = 1.2
#: Otherwise it has bursts only if the mean gap is this many times the mean interval inside them, or, to trust a single
#: whole burst, this many.
_CONTRAST, _LONE_CONTRAST = 3, 10


class Tally(NamedTuple):
    """The gaps, and the intervals of any kind, over some part of the train."""

    gaps: Array
    gap_time: Array
    spikes: Array
    time: Array


class Bursts(NamedTuple):
    #: The interval that waits to be judged, and the one before it.
    waiting: Array
    earlier: Array
    #: The first gap, and the number and the time of all gaps from that one on.
    first_gap: Array
    gaps: Array
    gap_time: Array
    #: The intervals and the time so far, at the end of the first gap and of the last. All bursts between are whole.
    opened: tuple[Array, Array]
    closed: tuple[Array, Array]
    #: These change only between blocks: the totals and the first gap as this one began, and the last with a spike.
    mark: tuple[Tally, Array]
    block: Tally

    @classmethod
    def start(cls) -> "Bursts":
        zero = real(0)
        none = Tally(zero, zero, zero, zero)
        return cls(zero, zero, zero, zero, zero, (zero, zero), (zero, zero), (none, zero), none)

    def restart(self) -> "Bursts":
        return self.start()._replace(waiting=self.waiting, earlier=self.earlier)

    def add(self, interval: Array, so_far: tuple[Array, Array], shortest: Array, longest: Array) -> "Bursts":
        """The next interval, the number and the time of those before it, and the extremes of all."""
        length, square, least = self.waiting, shortest * longest, _LONG * longest

        def is_long(length: Array) -> Array:
            return (length * length >= square) & (length > least)

        gap = is_long(length) & (length >= _TIE * jnp.where(interval > self.earlier, interval, self.earlier))
        # A far longer interval may show that the earlier gaps were none. Counting then begins again here.
        opens = gap & ~is_long(self.first_gap)
        counted = choose(gap, (self.gaps + 1, self.gap_time + length, so_far), (self.gaps, self.gap_time, self.closed))
        first_gap, gaps, gap_time, opened = choose(
            opens, (length, real(1), length, so_far), (self.first_gap, *counted[:2], self.opened)
        )
        return Bursts(interval, length, first_gap, gaps, gap_time, opened, counted[2], self.mark, self.block)

    def end_block(self, spikes: Array, time: Array) -> "Bursts":
        """With the number and the time of all intervals so far."""
        (before, first_gap), now = self.mark, Tally(self.gaps, self.gap_time, spikes, time)
        before = choose(first_gap == self.first_gap, before, before._replace(gaps=real(0), gap_time=real(0)))
        block = Tally(*(a - b for a, b in zip(now, before, strict=True)))
        return self._replace(mark=(now, self.first_gap), block=choose(block.spikes > 0, block, self.block))

    def finish(self, periodic: Array, shortest: Array, longest: Array) -> tuple[Array, Array]:
        """The spikes in a burst and the duty cycle. On a cycle the last block is whole turns, so both are exact."""
        spikes, time = (last - first for first, last in zip(self.opened, self.closed, strict=True))
        whole = choose(periodic, self.block, Tally(self.gaps - 1, self.gap_time - self.first_gap, spikes, time))
        active = whole.time - whole.gap_time
        contrast = whole.gap_time * (whole.spikes - whole.gaps) / jnp.where(whole.gaps > 0, whole.gaps, 1)
        bursting = periodic | (contrast >= jnp.where(whole.gaps > 1, _CONTRAST, _LONE_CONTRAST) * active)
        tonic = (longest > 0) & (longest < jnp.where(periodic, _TONIC, _REGULAR) * shortest)
        ratios = ratio(whole.spikes, whole.gaps), ratio(active, whole.time)
        count, duty = (jnp.where(bursting, x, jnp.nan) for x in ratios)
        return jnp.where(tonic, 1, count), jnp.where(tonic, 0, duty)
