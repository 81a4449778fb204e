"""Tangents of a flow with delays, whose state is its whole past.

A tangent has a ring of its own beside the state's. Where the state jumped, or sent off a delayed reset, it also notes
its *lag*: how much later the neighbouring orbit did so. The inner product of two is that of their present values, plus
the mean over the longest delay of that of their pasts, plus that of the lags that are still to act.

Orthogonalising reads every record, so it is done about once for each delay, and only then is a tangent's length known.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....core.precision import epsilon
from ....numerics.linear import stack
from ....numerics.vectors import Vector, choose, real, scaled
from ...solvers import Interpolant, interpolate
from ...systems.scales import Sizes, times, uneven
from ..stepper import Point
from ..tangents import COLLAPSE, Tangent, directions, halvings
from .past import Past
from .ring import Stretch, blank_curves, curve_at, read, with_curve, written

#: Gauss's rule with three nodes, on the interval from 0 to 1.
_NODES, _WEIGHTS = (0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5), (5 / 18, 8 / 18, 5 / 18)
#: The Gram matrix squares the tangents' condition. So where one keeps less than ε to this power of its square, the
#: elimination is done again on what it has left, up to the second number of times in all.
_WELL_CONDITIONED, _MOST_PASSES = 0.25, 4
#: A pivot within so many roundings of zero is not divided by.
_PIVOT_ROUNDINGS = 100
#: A later tangent that keeps less than ε to this power of its length is only rounding error: the state has no direction
#: left for it. It then gets so many doublings, which no run outweighs.
_ROUNDING_POWER, _GONE = 0.65, -1e12
#: The past of first tangent number n is a cosine of n times this phase over one delay, so that they are independent.
_PHASE = 2.0


class DelayTangent(NamedTuple):
    """As `Tangent`. Its ring is not counted in units, and `square` is that of its length when last orthogonalised."""

    vector: Vector
    rate: Vector
    doublings: Array
    curves: Vector
    #: The lag at the end of each record, if the state can jump, and that of each entry in each queue.
    lags: Array | None
    queued: Vector
    square: Array

    def stretch(self) -> Array:
        return self.doublings * math.log(2) + jnp.log(self.square) / 2

    def present(self) -> Tangent:
        return Tangent(self.vector, self.rate, self.doublings)


Frame = tuple[DelayTangent, ...]


def frame_of(point: Point) -> Frame:
    """To the measures they are ordinary tangents, whose names they all have."""
    return cast(Frame, point.frame)


def with_frame(point: Point, frame: Sequence[DelayTangent]) -> Point:
    return point._replace(frame=cast(tuple[Tangent, ...], tuple(frame)))


class Metric(NamedTuple):
    """What the inner product needs."""

    #: The longest delay at which the past is felt, and the unit of each recorded variable.
    span: Array
    units: Sizes
    #: A typical rate, which makes a lag comparable with a displacement.
    rate: Array
    #: The first record that will still be felt.
    oldest: Array


def first_frame(past: Past, vectors: Sequence[Vector], recorded: Sequence[Vector], span: Array, jumps: bool) -> Frame:
    """Tangents with these present values, whose `recorded` parts have a cosine as their past, and with uneven lags."""
    ring, frame = past.ring, []
    for n, (vector, amplitudes) in enumerate(zip(vectors, recorded, strict=True)):
        curves: Vector = ()
        if ring:
            frequency, terms = _PHASE * n / jnp.where(span > 0, span, 1), ring.curves[0].shape[1]

            # The newest record is read as a guess even where the delay is 0.
            reach = jnp.maximum(span * (1 + epsilon() ** 0.5), jnp.finfo(span.dtype).tiny)
            add = functools.partial(_with_cosine, frequency, amplitudes)
            curves = ring.walk_back(reach, add, blank_curves(len(ring.records), terms, amplitudes))
        lags = jnp.zeros(len(ring.records), span.dtype) if ring and jumps else None
        queued = tuple(real(_uneven_lags(len(queue.clocks), n, i)) for i, queue in enumerate(past.queues))
        frame.append(DelayTangent(vector, tuple(map(jnp.zeros_like, vector)), real(0), curves, lags, queued, real(1)))
    return tuple(frame)


def _uneven_lags(count: int, tangent: int, queue: int) -> np.ndarray:
    return np.sin((1 + tangent) * (1 + queue + 7 * uneven(count)))


def _with_cosine(frequency: Array, amplitudes: Vector, curves: Vector, own: Stretch) -> Vector:
    """With Hermite's cubic through cos(frequency · age) in this record, or under noise with the chord."""
    h = jnp.where(own.record.speed > 0, 1 / own.record.speed, 0)
    ages = own.age + own.record.length - real([0, 1]) * h
    (first, last), (up, down) = jnp.cos(frequency * ages), frequency * h * jnp.sin(frequency * ages)
    cubic = [first, last - first, up - (last - first), 2 * (last - first) - up - down]
    terms = curves[0].shape[1]
    return with_curve(curves, own.number, tuple(scaled(c, amplitudes) for c in [*cubic, *[real(0)] * terms][:terms]))


def general_vectors(like: Vector, count: int, passive: Sequence[bool]) -> list[Vector]:
    """Present values for so many tangents. There may be more than the state has dimensions, so they repeat."""
    most = sum(x.size for x, idle in zip(like, passive, strict=True) if not idle)
    vectors = directions(like, min(count, most), passive) if count else []
    return [vectors[i % most] for i in range(count)]


def _gram(frame: Frame, past: Past, metric: Metric) -> Array:
    def products(rows: Sequence[Array]) -> Array:
        table = jnp.stack(rows).reshape(len(frame), -1)
        return table @ table.T

    def add(gram: Array, own: Stretch) -> Array:
        def samples(tangent: DelayTangent) -> Array:
            curve: Interpolant = curve_at(tangent.curves, own.number)
            values = (times(interpolate(curve, own.theta(node)), inverse) for node in _NODES)
            return jnp.concatenate([weight**0.5 * stack(x) for weight, x in zip(_WEIGHTS, values, strict=True)])

        gram += products(list(map(samples, frame))) * (own.length / metric.span)
        lags = [metric.rate * read(t.lags, own.number) for t in frame if t.lags is not None]
        return gram + products(lags) if lags else gram

    def add_queued(queue: int, index: Array, gram: Array) -> Array:
        return gram + products([metric.rate * read(t.queued[queue], index) for t in frame])

    gram, inverse = products([stack(t.vector) for t in frame]), tuple(1 / unit for unit in metric.units)
    gram = past.ring.walk_back(metric.span, add, gram) if past.ring else gram
    for i, queue in enumerate(past.queues):
        gram = queue.fold(functools.partial(add_queued, i), gram)
    return gram


def _eliminated(gram: Array) -> tuple[Array, Array]:
    """Gram–Schmidt on the Gram matrix: the triangular matrix that makes the tangents orthogonal, and their squares."""
    index, least = jnp.arange(len(gram)), _PIVOT_ROUNDINGS * epsilon() * jnp.diag(gram)

    def eliminate(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        change, gram = pair
        is_clear = gram[i, i] > least[i]
        shares = jnp.where((index > i) & is_clear, gram[:, i], 0) / jnp.where(is_clear, gram[i, i], 1)
        return change - jnp.outer(shares, change[i]), gram - jnp.outer(shares, gram[i])

    change, rest = lax.fori_loop(0, len(gram) - 1, eliminate, (jnp.eye(len(gram)), gram))
    return change, jnp.maximum(jnp.diag(rest), least)


def _combined(frame: Frame, past: Past, oldest: Array, change: Array) -> Frame:
    """Each tangent replaced by the sum of all with the weights in its row of `change`. Their rates go stale."""

    def mixed(parts: Sequence[Array]) -> list[Array]:
        return list(jnp.unstack(jnp.tensordot(change, jnp.stack(parts), 1)))

    def mixed_rows(index: Array, tables: list[list[Array]]) -> list[list[Array]]:
        """`tables` has a list for each kind of table, with one for each tangent."""
        rows = (mixed([read(table, index) for table in own]) for own in tables)
        pairs = (zip(own, new, strict=True) for own, new in zip(tables, rows, strict=True))
        return [[written(table, index, row) for table, row in own] for own in pairs]

    def by_kind(vectors: Sequence[Vector]) -> list[list[Array]]:
        return list(map(list, zip(*vectors, strict=True)))

    def by_tangent(kinds: Sequence[Sequence[Array]]) -> list[Vector]:
        return list(zip(*kinds, strict=True)) or [()] * len(frame)

    vectors = by_tangent([mixed(own) for own in by_kind([t.vector for t in frame])])
    tables = by_kind([t.curves if t.lags is None else (*t.curves, t.lags) for t in frame])
    if past.ring:  # the record at the head may be the guess for a step that is to be repeated
        tables = lax.fori_loop(oldest, past.ring.head + 1, mixed_rows, tables)
    queued = [
        q.fold(mixed_rows, [own])[0] for q, own in zip(past.queues, by_kind([t.queued for t in frame]), strict=True)
    ]
    return tuple(
        t._replace(vector=v, curves=own[: len(t.curves)], lags=None if t.lags is None else own[-1], queued=lags)
        for t, v, own, lags in zip(frame, vectors, by_tangent(tables), by_tangent(queued), strict=True)
    )


class _Pass(NamedTuple):
    frame: Frame
    is_rough: Array
    number: Array
    #: The logarithm of each tangent's true length before the first pass.
    before: Array


def orthogonalised(frame: Frame, past: Past, metric: Metric, spares: Sequence[Vector]) -> Frame:
    """Orthogonal, and of lengths near 1. One that has been wiped out starts again from its spare."""

    def improve(last: _Pass) -> _Pass:
        gram = _gram(last.frame, past, metric)
        (change, squares), whole = _eliminated(gram), jnp.diag(gram)
        is_lost = whole < jnp.finfo(gram.dtype).tiny
        is_rough = is_lost | (squares < epsilon() ** _WELL_CONDITIONED * whole)
        factors, gained = halvings(lax.stop_gradient(jnp.sqrt(jnp.where(is_lost, 1, squares))))
        mixed = _combined(last.frame, past, metric.oldest, jnp.where(is_lost, 0, factors)[:, None] * change)
        gained = jnp.where(is_lost, math.log2(COLLAPSE), gained)
        squares = jnp.where(is_lost, 1, squares * factors * factors)
        frame = tuple(
            t._replace(vector=choose(is_lost[i], spare, t.vector), doublings=t.doublings + gained[i], square=squares[i])
            for i, (t, spare) in enumerate(zip(mixed, spares, strict=True))
        )
        before = real([t._replace(square=own).stretch() for t, own in zip(last.frame, whole, strict=True)])
        return _Pass(frame, is_rough.any(), last.number + 1, jnp.where(last.number == 0, before, last.before))

    start = _Pass(frame, jnp.array(True), real(0), jnp.zeros(len(frame)))
    (first, *others), _, _, before = lax.while_loop(lambda p: p.is_rough & (p.number < _MOST_PASSES), improve, start)
    kept = (t.stretch() - old for t, old in zip(others, before[1:], strict=True))
    flags = ((share < _ROUNDING_POWER * math.log(epsilon())) | jnp.isinf(share) for share in kept)
    return first, *(t._replace(doublings=t.doublings + _GONE * flag) for t, flag in zip(others, flags, strict=True))
