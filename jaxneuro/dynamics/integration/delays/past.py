"""All that a point remembers of its past, and that as one flat array, for carrying it to another point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....numerics.linear import stack, unstack
from ....numerics.vectors import real
from ...solvers.clock import Clock
from .arrivals import Queue
from .ring import Ring


class Past(NamedTuple):
    #: None if only resets are delayed.
    ring: Ring | None
    queues: tuple[Queue, ...]
    #: Whether the rates of the state and the tangents must be worked out anew, as after an echo.
    stale: Array
    #: How often the present step has been repeated with its own interpolant as the guess.
    repeats: Array

    @property
    def load(self) -> Array:
        """The entries that are in use, in the ring or in the fullest queue."""
        counts = [queue.end - queue.first for queue in self.queues]
        return jnp.stack(
            [jnp.zeros((), int), *counts, *([self.ring.head - self.ring.oldest] if self.ring else [])]
        ).max()

    def _lasting(self) -> tuple[Ring | None, tuple[Queue, ...]]:
        return self.ring and self.ring._replace(cursors=()), self.queues

    def packed(self, now: Clock) -> Array:
        """For a clock that starts again at zero. The counters are reduced, so that any float holds them."""
        ring, queues = self._lasting()
        if ring:
            capacity = len(ring.records)
            ring = ring._replace(head=jnp.minimum(ring.head, ring.head % capacity + capacity))

        def shifted(queue: Queue) -> Queue:
            waits, first = Clock(*queue.clocks.T).since(now), queue.first % len(queue.clocks)
            return Queue(jnp.stack([waits, 0 * waits], axis=1), first, first + queue.end - queue.first)

        # An entry that is not in use may hold the NaN of a rejected step.
        return jnp.nan_to_num(stack(tuple(map(real, jax.tree.leaves((ring, tuple(map(shifted, queues))))))))

    def unpacked(self, flat: Array) -> "Past":
        """A past of the same shape, whose ring has no cursors yet."""
        like, tree = jax.tree.flatten(self._lasting())
        parts = (part.astype(old.dtype) for part, old in zip(unstack(flat, tuple(like)), like, strict=True))
        ring, queues = jax.tree.unflatten(tree, parts)
        return self._replace(ring=ring, queues=queues)
