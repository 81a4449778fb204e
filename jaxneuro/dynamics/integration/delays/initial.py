"""Fills the ring with the model's history, or with a constant, or makes an old ring reach further back."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....core.aliases import Flag
from ....numerics.vectors import Vector, choose, combination, every, minus, real, some
from ...solvers import Interpolant, interpolate
from .ring import SMOOTH, Record, Ring, curve_at, line

#: A fit is checked this near to the ends of its record, where it is worst and where its nodes would miss a jump.
_EDGE = 1e-6
#: A record that holds a jump of the history never fits. It is accepted at this share of the usual length.
_SHORTEST = 2.0**-24
#: Two records that fit may be this many times their allowed error apart. Any more is a jump.
_JUMP = 10
#: A record may be this much longer than planned, so that rounding leaves no sliver before the present.
_STRETCH = 1.001


@functools.cache
def _fitting(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's nodes, and the matrix from the values there to the terms of an `Interpolant`."""
    nodes = (1 - np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2
    factors = [np.ones(terms), *(1 - nodes if i % 2 else nodes for i in range(terms - 1))]
    return nodes, np.linalg.inv(np.cumprod(factors, axis=0).T)


def _fitted(history: Callable[[Array], Vector], start: Array, h: Array, terms: int) -> tuple[Interpolant, list[Vector]]:
    """The interpolant from `start` to `start + h`, and its errors near the ends."""
    nodes, matrix = _fitting(terms)
    edges = (_EDGE, 1 - _EDGE)
    tables = jax.vmap(history)(start + h * real([*nodes, *edges]))
    *values, early, late = zip(*map(jnp.unstack, tables), strict=True)
    # Differences from one value, so that a constant comes out exactly.
    changes = [minus(own, values[0]) for own in values]
    first, *others = (combination(row.tolist(), changes) for row in matrix)
    curve = (combination((1, 1), (values[0], first)), *others)
    return curve, [minus(interpolate(curve, theta), own) for theta, own in zip(edges, (early, late), strict=True)]


def filled(
    ring: Ring,
    history: Callable[[Array], Vector],
    span: Array,
    usual: Array,
    allowed: Callable[[Vector], Vector] | None,
) -> Ring:
    """An empty ring with records from −span to 0, of the `usual` length, or shorter until their errors are `allowed`.

    It stops if the ring is full. The present is a breakpoint of order 0, since the orbit may start anywhere.
    """
    terms, span, usual = ring.curves[0].shape[1], lax.stop_gradient(span), lax.stop_gradient(usual)

    def add(carry: tuple[Ring, Array, Array]) -> tuple[Ring, Array, Array]:
        ring, left, h = carry
        h = jnp.where(left <= _STRETCH * h, left, h)
        curve, errors = _fitted(history, -left, h, terms)
        fits: Flag = True
        if allowed:
            pairs = (pair for error in errors for pair in zip(error, allowed(curve[0]), strict=True))
            fits = every(~(abs(error) > most) for error, most in pairs) | (h <= _SHORTEST * usual)
            ends = zip(curve[0], interpolate(curve_at(ring.curves, ring.head - 1), 1.0), allowed(curve[0]), strict=True)
            jumps = some((abs(new - old) > _JUMP * most).any() for new, old, most in ends)
            ring = ring.with_breakpoint(jnp.where(fits & jumps, 0, SMOOTH))
        ring = ring.with_record(ring.head, Record(h, 1 / jnp.where(h > 0, h, 1), real(SMOOTH)), curve)
        later = choose(fits, (ring.head + 1, left - h, jnp.minimum(2 * h, usual)), (ring.head, left, h / 2))
        return ring._replace(head=later[0]), *lax.stop_gradient(later[1:])

    def going(carry: tuple[Ring, Array, Array]) -> Array:
        return ((carry[1] > 0) | (carry[0].head == 0)) & (carry[0].head < len(ring.records))

    return lax.while_loop(going, add, (ring, span, usual))[0].with_breakpoint(0)


def constant(ring: Ring, state: Vector, span: Array, count: int) -> Ring:
    """The ring begun anew, with so many records in which the state stays as it is."""
    curve, h = line(state, None, ring.curves[0].shape[1]), lax.stop_gradient(span) / count
    record = Record(h, 1 / jnp.where(h > 0, h, 1), real(SMOOTH))
    ring = lax.fori_loop(0, count, lambda i, ring: ring.with_record(i, record, curve), ring)
    return ring._replace(head=jnp.full_like(ring.head, count))


def for_delays(ring: Ring, delays: Sequence[Array], changed: Flag = True) -> Ring:
    """With cursors for these delays, if they have `changed`.

    Where the ring does not reach back far enough, its oldest record gives way to a constant that does.
    """
    cursors = ring.sought(delays, changed)
    index, offsets = jnp.stack([c.number for c in cursors]).min(), real([c.offset for c in cursors])
    record, curve, missing = ring.record(index), curve_at(ring.curves, index), lax.stop_gradient(-offsets.min())
    is_short = changed & (missing > (_STRETCH - 1) * record.length)
    held = line(interpolate(curve, record.length * record.speed), None, len(curve))
    longer = record._replace(length=record.length + missing, speed=1 / (record.length + missing))
    ring = ring.with_record(index, *choose(is_short, (longer, held), (record, curve)))
    moved = tuple(c._replace(offset=c.offset + jnp.where(is_short & (c.number == index), missing, 0)) for c in cursors)
    return ring._replace(cursors=choose(changed, moved, ring.cursors) if ring.cursors else moved)
