"""Splits a spike train into bursts, in constant memory.

A *gap* between bursts is an interval that is long, and also longer than its two neighbours. So the slowing spikes at
the end of a burst stay in it: 18, 46 and 81 are one burst of three. Each interval is judged one spike late, when its
second neighbour is known.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..dynamics.vectors import choose, real
from .measure import ratio

#: A gap is above the geometric mean of the extreme intervals, and above this share of the longest.
_LONG = 0.2
#: And it is at least this share of each neighbour, so that equal intervals are treated alike.
_TIE = 0.9
#: A cycle whose longest interval is less than this many times its shortest has single spikes and no bursts.
_TONIC = 2
#: Firing that does not repeat is regular within this ratio.
_REGULAR = 1.2
#: Otherwise it has bursts only if the mean gap is this many times the mean interval inside them, or, to trust a single
#: whole burst, this many.
_CONTRAST, _LONE_CONTRAST = 3, 10


class Totals(NamedTuple):
    gaps: Array
    spikes: Array
    gap_time: Array
    time: Array

    def since(self, earlier: "Totals") -> "Totals":
        return Totals(*(a - b for a, b in zip(self, earlier, strict=True)))


class Bursts(NamedTuple):
    #: The interval that waits to be judged, the spikes at its start, and the interval before it.
    waiting: Array
    waiting_spikes: Array
    earlier: Array
    #: Over all judged intervals.
    totals: Totals
    #: The totals after the first gap and after the last, between which all bursts are whole, and that first gap.
    opening: Totals
    closing: Totals
    first_gap: Array
    #: The totals at the start of this block, and those of the last block that held a spike.
    mark: Totals
    block: Totals

    @classmethod
    def start(cls) -> "Bursts":
        zero = real(0)
        none = Totals(zero, zero, zero, zero)
        return cls(zero, zero, zero, none, none, none, zero, none, none)

    def restart(self) -> "Bursts":
        return self.start()._replace(waiting=self.waiting, waiting_spikes=self.waiting_spikes, earlier=self.earlier)

    def add(self, interval: Array, spikes: Array, shortest: Array, longest: Array) -> "Bursts":
        """The next interval, which ends in so many spikes at once, and the extreme intervals so far."""

        def is_long(length: Array) -> Array:
            return (length * length >= shortest * longest) & (length > _LONG * longest)

        length = self.waiting
        gap = is_long(length) & (length >= _TIE * jnp.maximum(self.earlier, interval))
        old = self.totals
        totals = Totals(
            old.gaps + gap, old.spikes + self.waiting_spikes, old.gap_time + gap * length, old.time + length
        )
        # A far longer interval may show that the earlier gaps were none. Counting then begins again here.
        opens = gap & ~is_long(self.first_gap)
        return self._replace(
            waiting=interval,
            waiting_spikes=spikes,
            earlier=length,
            totals=totals,
            opening=choose(opens, totals, self.opening),
            closing=choose(gap, totals, self.closing),
            first_gap=jnp.where(opens, length, self.first_gap),
        )

    def end_block(self) -> "Bursts":
        block = self.totals.since(self.mark)
        return self._replace(mark=self.totals, block=choose(block.spikes > 0, block, self.block))

    def finish(self, periodic: Array, shortest: Array, longest: Array) -> tuple[Array, Array]:
        """The spikes in a burst and the duty cycle. On a cycle the last block is whole turns, so both are exact."""
        whole = choose(periodic, self.block, self.closing.since(self.opening))
        active = whole.time - whole.gap_time
        contrast = whole.gap_time * (whole.spikes - whole.gaps) / jnp.where(whole.gaps > 0, whole.gaps, 1)
        bursting = periodic | (contrast >= jnp.where(whole.gaps > 1, _CONTRAST, _LONE_CONTRAST) * active)
        tonic = (longest > 0) & (longest < jnp.where(periodic, _TONIC, _REGULAR) * shortest)
        count, duty = (
            jnp.where(bursting, x, jnp.nan) for x in (ratio(whole.spikes, whole.gaps), ratio(active, whole.time))
        )
        return jnp.where(tonic, 1, count), jnp.where(tonic, 0, duty)
