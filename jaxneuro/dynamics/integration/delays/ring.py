"""The ring buffer that holds the dense output of the last steps, and a cursor into it for each delay.

A *record* is one step: its length, and an interpolant for each variable whose past is read. Only lengths are kept and
no times, so a long run loses no digits. A record also notes the *order* of the breakpoint at its end: 0 if a variable
jumps there, 1 if its slope does, and so on. One delay later that has an *echo*, whose order is one higher.

The ring is large, so it never goes through a `choose` or a branch, which would copy it. Every attempt at a step writes
the record at `head` in place, and an accepted one then moves `head` on.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ....core.aliases import Flag, Real
from ....numerics.vectors import Vector, choose, real
from ...solvers import Interpolant

T = TypeVar("T")
#: The order where there is no breakpoint, or none that a step need land on.
SMOOTH = 99.0


class Record(NamedTuple):
    length: Array
    #: The interpolant's θ for each unit of time. An event may have ended the record before θ = 1.
    speed: Array
    order: Array


class Cursor(NamedTuple):
    """Where the time t − delay is: so far into the record with this number."""

    delay: Array
    number: Array
    offset: Array


class Stretch(NamedTuple):
    """The part of a record that lies within some time of the present."""

    number: Array
    record: Record
    #: The time from its end to the present, and its length.
    age: Array
    length: Array

    def theta(self, share: float) -> Array:
        return (self.record.length - (1 - share) * self.length) * self.record.speed


def read(table: Array, index: Array) -> Array:
    """Records are numbered from 0 for ever. A table's length is a power of two."""
    return lax.dynamic_index_in_dim(table, index & (len(table) - 1), keepdims=False, allow_negative_indices=False)


def written(table: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, index & (len(table) - 1), 0, allow_negative_indices=False)


def blank_curves(capacity: int, terms: int, like: Vector) -> Vector:
    return tuple(jnp.zeros((capacity, terms, *x.shape), x.dtype) for x in like)


def curve_at(curves: Vector, index: Array) -> Interpolant:
    return tuple(zip(*(jnp.unstack(read(table, index)) for table in curves), strict=True))


def with_curve(curves: Vector, index: Array, curve: Interpolant) -> Vector:
    parts = zip(curves, zip(*curve, strict=True), strict=True)
    return tuple(written(table, index, jnp.stack(terms)) for table, terms in parts)


def line(start: Vector, slope: Vector | None, terms: int) -> Interpolant:
    """A straight interpolant, or with no slope a constant one, for a record whose speed is 1."""
    zero = tuple(map(jnp.zeros_like, start))
    return (start, slope or zero, *[zero] * (terms - 2))


class Ring(NamedTuple):
    records: Array
    #: A table for each recorded variable, by record and term of the interpolant.
    curves: Vector
    #: The number of the next record.
    head: Array
    cursors: tuple[Cursor, ...]

    @classmethod
    def empty(cls, capacity: int, terms: int, like: Vector) -> "Ring":
        records = jnp.zeros((capacity, len(Record._fields)), like[0].dtype)
        return cls(records, blank_curves(capacity, terms, like), jnp.zeros((), int), ())

    @property
    def oldest(self) -> Array:
        """The first record that is still needed."""
        return jnp.stack([cursor.number for cursor in self.cursors]).min()

    def record(self, index: Array) -> Record:
        return Record(*jnp.unstack(read(self.records, index)))

    def with_record(self, index: Array, record: Record, curve: Interpolant) -> "Ring":
        records = written(self.records, index, real(list(record)))
        return self._replace(records=records, curves=with_curve(self.curves, index, curve))

    def with_breakpoint(self, order: Real) -> "Ring":
        """With one at the present, unless there is a worse one."""
        last = self.record(self.head - 1)
        row = real(list(last._replace(order=jnp.minimum(last.order, order))))
        return self._replace(records=written(self.records, self.head - 1, row))

    def walk_back(self, span: Array, visit: Callable[[T, Stretch], T], seen: T) -> T:
        """Folds over the records of the last `span`, the newest first."""
        lowest = jnp.maximum(self.head - len(self.records) + 1, 0)

        def go(carry: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
            index, age, seen = carry
            record = self.record(index)
            stretch = Stretch(index, record, age, jnp.minimum(record.length, span - age))
            return index - 1, age + record.length, visit(seen, stretch)

        return lax.while_loop(lambda c: (c[1] < span) & (c[0] >= lowest), go, (self.head - 1, real(0), seen))[2]

    def sought(self, ages: Sequence[Array], wanted: Flag = True) -> list[Cursor]:
        """A cursor for each age. Where the ring does not reach so far, it lies before the oldest record."""

        def note(cursors: list[Cursor], own: Stretch) -> list[Cursor]:
            start = own.age + own.record.length
            return [
                choose(own.age < old.delay, Cursor(old.delay, own.number, start - old.delay), old) for old in cursors
            ]

        last = self.head - 1
        present = [Cursor(age, last, self.record(last).length - age) for age in ages]
        return self.walk_back(jnp.where(wanted, lax.stop_gradient(real(list(ages)).max()), 0), note, present)
