"""Tangent vectors that stay orthogonal and of moderate size, and remember how much they have grown.

This is Benettin's method with modified Gram–Schmidt, except that the vectors are not normalised: only powers of two are
divided out, and counted. So a vector's true length is its own times 2^doublings, with no rounding from the rescaling.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.precision import is_double
from ...numerics.linear import stack, unstack
from ...numerics.vectors import Vector, choose, dot, length, moved, real, scaled, when

#: A vector that a step wipes out counts as shrunk by this much, and starts again.
COLLAPSE = 1e-300
#: Written out, Gram–Schmidt is faster, but its program grows with the square of the count. Above this it is a loop.
_MOST_UNROLLED = 8
#: A vector is rescaled once its length is outside 2^±this, in float64 and in float32. Its square is then still far
#: inside the range, which leaves room for the growth of the next step.
_MOST_DOUBLINGS, _MOST_SINGLE_DOUBLINGS = 100, 16


class Tangent(NamedTuple):
    vector: Vector
    #: Its time derivative, which a flow's stepper reuses. Empty for a map.
    rate: Vector
    #: The powers of two that have been divided out of it.
    doublings: Array

    def stretch(self) -> Array:
        """The logarithm of its true length."""
        return self.doublings * math.log(2) + jnp.log(dot(self.vector, self.vector)) / 2


Frame = tuple[Tangent, ...]


def directions(like: Vector, count: int, passive: Sequence[bool] = ()) -> list[Vector]:
    """Orthonormal vectors in general position, so that none starts inside an invariant subspace."""
    sizes = [x.size for x in like]
    # Any irregular numbers would do. A formula gives the same ones in every run.
    columns = np.sin(1 + np.outer(np.arange(count) + math.e, np.arange(1, sum(sizes) + 1) ** 1.5))
    if any(passive):
        columns[:, np.repeat(passive, sizes)] = 0
    rows = np.linalg.qr(columns.T)[0].T
    split = (np.split(row, np.cumsum(sizes)[:-1]) for row in rows)
    return [tuple(real(part.reshape(x.shape)) for part, x in zip(parts, like, strict=True)) for parts in split]


def renormalise(frame: Frame) -> Frame:
    """Gram–Schmidt, then a rescaling by a power of two when one is due.

    That is exact and needs no logarithm or square root, which `Tangent.stretch` takes when asked.
    """
    spares = directions(frame[0].vector, len(frame)) if frame else []
    if len(frame) > _MOST_UNROLLED:
        return tuple(map(_rescaled, _orthogonal(frame), spares))
    done: list[Tangent] = []
    squares: list[Array] = []
    for (vector, rate, doublings), fresh in zip(frame, spares, strict=True):
        for earlier, square in zip(done, squares, strict=True):
            overlap = -dot(vector, earlier.vector) / square
            vector, rate = moved(vector, overlap, earlier.vector), moved(rate, overlap, earlier.rate)
        done.append(_rescaled(Tangent(vector, rate, doublings), fresh))
        squares.append(dot(done[-1].vector, done[-1].vector))
    return tuple(done)


def _orthogonal(frame: Frame) -> Frame:
    """Gram–Schmidt as a loop over the rows of one array, whose program does not grow with the square of the count."""
    like, size = (*frame[0].vector, *frame[0].rate), sum(x.size for x in frame[0].vector)

    def project(i: Array, rows: Array) -> Array:
        overlaps = rows[:, :size] @ rows[i, :size]
        shares = jnp.where((jnp.arange(len(frame)) > i) & (overlaps[i] > 0), overlaps, 0)
        return rows - jnp.outer(shares / jnp.where(overlaps[i] > 0, overlaps[i], 1), rows[i])

    rows = lax.fori_loop(0, len(frame) - 1, project, jnp.stack([stack((*t.vector, *t.rate)) for t in frame]))
    parts, count = [unstack(row, like) for row in rows], len(frame[0].vector)
    return tuple(Tangent(x[:count], x[count:], t.doublings) for x, t in zip(parts, frame, strict=True))


def longest_length() -> float:
    return 2.0 ** (_MOST_DOUBLINGS if is_double() else _MOST_SINGLE_DOUBLINGS)


def halvings(size: Array) -> tuple[Array, Array]:
    """The power of two that brings a size into [1, 2), from the bits of its exponent, and how often that halves it."""
    info = jnp.finfo(size.dtype)
    biased = lax.bitcast_convert_type(size, f"int{info.bits}") >> info.nmant
    factor = lax.bitcast_convert_type((2 * info.maxexp - 2 - biased) << info.nmant, size.dtype)
    return factor, real(biased.astype(jnp.int32)) - (info.maxexp - 1)


def _rescaled(tangent: Tangent, fresh: Vector) -> Tangent:
    size = lax.stop_gradient(length(tangent.vector))
    info, limit = jnp.finfo(size.dtype), longest_length()

    def rescale() -> Tangent:
        factor, gained = halvings(size)
        usual = Tangent(scaled(factor, tangent.vector), scaled(factor, tangent.rate), tangent.doublings + gained)
        still = tuple(jnp.zeros_like(part) for part in tangent.rate)
        return choose(size < info.tiny, Tangent(fresh, still, tangent.doublings + math.log2(COLLAPSE)), usual)

    return when((size > limit) | (size < 1 / limit), rescale, tangent)
