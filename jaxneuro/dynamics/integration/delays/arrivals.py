"""The queue of one delayed reset: the times at which those that were sent off will arrive.

The delay is constant, so they arrive in the order in which they were sent.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ....core.aliases import Flag
from ...solvers.clock import Clock
from .ring import read, written

T = TypeVar("T")


class Queue(NamedTuple):
    #: A ring of clocks. The entries from `first` up to `end` are on their way.
    clocks: Array
    first: Array
    end: Array

    @classmethod
    def empty(cls, capacity: int) -> "Queue":
        return cls(jnp.zeros((capacity, len(Clock._fields)), jnp.result_type(float)), *[jnp.zeros((), int)] * 2)

    def due(self, index: Array) -> Clock:
        return Clock(*jnp.unstack(read(self.clocks, index)))

    def wait(self, now: Clock) -> Array:
        return jnp.where(self.end > self.first, self.due(self.first).since(now), jnp.inf)

    def after(self, arrived: Flag, sent: Flag, due: Clock) -> "Queue":
        """The free entry is written whether or not one is sent, since a branch would copy the ring."""
        assert due.rest is not None
        clocks = written(self.clocks, self.end, jnp.stack([due.t, due.rest]))
        return Queue(clocks, self.first + arrived, self.end + sent)

    def fold(self, visit: Callable[[Array, T], T], seen: T) -> T:
        return lax.fori_loop(self.first, self.end, visit, seen)
