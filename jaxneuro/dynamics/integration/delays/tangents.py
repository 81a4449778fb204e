"""Tangents of a flow with delays, whose state is its whole past.

A tangent has a ring of its own beside the state's. Where the state jumped, or sent off a delayed reset, it also notes
its *lag*: how much later the neighbouring orbit did so. The inner product of two is that of their present values, plus
the mean over the longest delay of that of their pasts, plus that of the lags that are still to act.

Orthogonalising reads every record, so it is done about once for each delay, and only then is a tangent's length known.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....core.precision import epsilon
from ....numerics.linear import stack
from ....numerics.vectors import Vector, choose, real, scaled
from ...solvers import Interpolant, interpolate
from ...systems.scales import Sizes, times, uneven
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
#: The doublings of a later tangent that is wiped out, for which the state has no direction left. No run outweighs them.
_GONE = -1e12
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

            def add(curves: Vector, own: Stretch, w: Array = frequency, a: Vector = amplitudes, terms: int = terms) -> Vector:
                return with_curve(curves, own.index, tuple(scaled(c, a) for c in _cosine(w, own, terms)))

            # The newest record is read as a guess even where the delay is 0.
            reach = jnp.maximum(span * (1 + epsilon() ** 0.5), jnp.finfo(span.dtype).tiny)
            curves = ring.walk_back(reach, add, blank_curves(len(ring.records), terms, amplitudes))
        lags = jnp.zeros(len(ring.records), span.dtype) if ring and jumps else None
        queued = tuple(real(_uneven_lags(len(queue.clocks), n, i)) for i, queue in enumerate(past.queues))
        frame.append(DelayTangent(vector, tuple(map(jnp.zeros_like, vector)), real(0), curves, lags, queued, real(1)))
    return tuple(frame)


def _uneven_lags(count: int, tangent: int, queue: int) -> np.ndarray:
    return np.sin((1 + tangent) * (1 + queue + 7 * uneven(count)))


def _cosine(frequency: Array, own: Stretch, terms: int) -> list[Array]:
    """The terms of Hermite's cubic through cos(frequency · age), or under noise of the chord."""
    h = jnp.where(own.record.speed > 0, 1 / own.record.speed, 0)
    ages = own.age + own.record.length - real([0, 1]) * h
    (first, last), (up, down) = jnp.cos(frequency * ages), frequency * h * jnp.sin(frequency * ages)
    cubic = [first, last - first, up - (last - first), 2 * (last - first) - up - down]
    return [*cubic, *[real(0)] * terms][:terms]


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
            curve: Interpolant = curve_at(tangent.curves, own.index)
            values = (times(interpolate(curve, own.theta(node)), inverse) for node in _NODES)
            return jnp.concatenate([weight**0.5 * stack(x) for weight, x in zip(_WEIGHTS, values, strict=True)])

        gram += products(list(map(samples, frame))) * (own.length / metric.span)
        lags = [metric.rate * read(t.lags, own.index) for t in frame if t.lags is not None]
        return gram + products(lags) if lags else gram

    gram, inverse = products([stack(t.vector) for t in frame]), tuple(1 / unit for unit in metric.units)
    gram = past.ring.walk_back(metric.span, add, gram) if past.ring else gram
    for i, queue in enumerate(past.queues):
        gram = queue.fold(lambda j, g, i=i: g + products([metric.rate * read(t.queued[i], j) for t in frame]), gram)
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
    """Each tangent replaced by the sum of all with the weights in its row of `change`."""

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

    vectors, rates = (by_tangent(list(map(mixed, by_kind([t[i] for t in frame])))) for i in (0, 1))
    has_lags, tables = frame[0].lags is not None, by_kind([(*t.curves, *[t.lags] * (t.lags is not None)) for t in frame])
    if past.ring:  # the record at the head may be the guess for a step that is to be repeated
        tables = lax.fori_loop(oldest, past.ring.head + 1, mixed_rows, tables)
    queued = [q.fold(mixed_rows, [own])[0] for q, own in zip(past.queues, by_kind([t.queued for t in frame]), strict=True)]
    parts = zip(frame, vectors, rates, by_tangent(tables), by_tangent(queued), strict=True)
    return tuple(
        t._replace(vector=v, rate=rate, curves=own[: len(t.curves)], lags=own[-1] if has_lags else None, queued=lags)
        for t, v, rate, own, lags in parts
    )


def orthogonalised(frame: Frame, past: Past, metric: Metric, spares: Sequence[Vector]) -> Frame:
    """Orthogonal, and of lengths near 1. One that has been wiped out starts again from its spare."""

    def improve(carry: tuple[Frame, Array, Array]) -> tuple[Frame, Array, Array]:
        frame, _, passes = carry
        gram = _gram(frame, past, metric)
        change, squares = _eliminated(gram)
        is_lost = jnp.diag(gram) < jnp.finfo(gram.dtype).tiny
        is_rough = is_lost | (squares < epsilon() ** _WELL_CONDITIONED * jnp.diag(gram))
        factors, gained = halvings(lax.stop_gradient(jnp.sqrt(jnp.where(is_lost, 1, squares))))
        frame = _combined(frame, past, metric.oldest, jnp.where(is_lost, 0, factors)[:, None] * change)
        gained = jnp.where(is_lost, real([math.log2(COLLAPSE), *[_GONE] * (len(frame) - 1)]), gained)
        squares = jnp.where(is_lost, 1, squares * factors * factors)
        frame = tuple(
            t._replace(vector=choose(is_lost[i], spare, t.vector), doublings=t.doublings + gained[i], square=squares[i])
            for i, (t, spare) in enumerate(zip(frame, spares, strict=True))
        )
        return frame, is_rough.any(), passes + 1

    return lax.while_loop(lambda c: c[1] & (c[2] < _MOST_PASSES), improve, (frame, jnp.array(True), real(0)))[0]
