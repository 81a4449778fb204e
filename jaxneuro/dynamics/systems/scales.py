"""The size of each variable, so that no tolerance depends on the units in which a model is written.

A *size* is an estimate of a variable's magnitude: the width of its `box` or turn, or else one that is read off the
equations near the start. Every estimate changes with the units exactly as the variable does.

A *unit* is what an absolute tolerance is multiplied by, and what a tangent's component is counted in. It need be right
only to a few decades. So it is 1 for a variable of ordinary size, and otherwise a power of two, which rounds nothing.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...core.aliases import Real
from ...core.precision import epsilon
from ...numerics.vectors import Vector, real
from .space import Space

#: One number for each part of the state, or for each variable in a bundle. It is a Python float if the model declares
#: it, and then costs no arithmetic.
Sizes = tuple[Real, ...]

#: A unit lies within these multiples of the size. The absolute tolerance is a thousandth of the unit times the
#: relative one, so even at the upper end it is stricter than the relative tolerance of the whole variable.
_LEAST_UNIT, _GREATEST_UNIT = 1e-3, 1e2
#: The shares of the run at which the field is probed. They are not round, so as to miss the zeros of a forcing. Each
#: probe also carries sizes one link further along a chain of variables that start at zero.
_PROBE_TIMES = (0.0, 0.0137, 0.137, 0.618)
#: Later probes move the state by this share of its size, so that a product of two zeros shows its coupling.
_NUDGE = 0.05
#: A variable with next to no decay of its own would seem to grow for ever. It is given this share of the fastest rate.
_SLOWEST_RATE = 1e-3
#: A rate within so many roundings of the variable's speed over its size is a zero, as at the top of x (1 − x).
_RATE_ROUNDINGS = 8
#: The golden section. Its multiples make weights that are all different, so that symmetric terms do not cancel.
GOLDEN = 0.618


class Scales(NamedTuple):
    sizes: Sizes
    #: About the fastest rate of a flow at its start, or 0 if that is not known.
    rate: Real


def uneven(count: int) -> np.ndarray:
    """Numbers between 0 and 1, for weights that must not cancel."""
    return GOLDEN * np.arange(1, count + 1) % 1


def declared_sizes(space: Space) -> list[float | None]:
    box = space.model.box
    return [
        float(turn) if turn else float(box[name][1] - box[name][0]) if name in box else None
        for name, turn in zip(space.names, space.turns, strict=True)
    ]


def magnitudes(space: Space, x: Vector) -> Array:
    """The largest element of each variable, as one array. What is not finite tells nothing, and counts as 0."""
    pairs = zip(x, space.slots, strict=True)
    sizes = jnp.concatenate([abs(part) if isinstance(slot, slice) else abs(part).max()[None] for part, slot in pairs])
    return jnp.where(jnp.isfinite(sizes), sizes, 0)


def _unless_declared(space: Space, found: Array) -> Sizes:
    found = lax.stop_gradient(jnp.where(found > 0, found, 1))
    return tuple(found[i] if size is None else size for i, size in zip(space.slots, declared_sizes(space), strict=True))


def _all_declared(space: Space) -> Sizes | None:
    sizes = tuple(size for size in declared_sizes(space) if size is not None)
    return sizes if len(sizes) == len(space.names) else None


def of_map(space: Space, step: Callable[[Vector], Vector]) -> Scales:
    """The start and its image. A variable that is still zero takes the first later value that is not."""
    if sizes := _all_declared(space):
        return Scales(sizes, 0.0)

    def probe(i: Array, seen: tuple[Vector, Array]) -> tuple[Vector, Array]:
        x = step(seen[0])
        return x, jnp.where((i == 0) | (seen[1] == 0), jnp.maximum(seen[1], magnitudes(space, x)), seen[1])

    start = lax.stop_gradient(space.initial)
    _, found = lax.fori_loop(0, len(_PROBE_TIMES), probe, (start, magnitudes(space, start)))
    return Scales(_unless_declared(space, found), 0.0)


def of_flow(
    space: Space, field: Callable[[Array, Vector], Vector], events: Callable[[], Array], horizon: ArrayLike
) -> Scales:
    """Each variable is as large as its start, as what `events` make it, and as its forcing over its rate of decay."""
    if sizes := _all_declared(space):
        return Scales(sizes, _crossing_rate(space, field, sizes))
    start, count = lax.stop_gradient(space.initial), len(space.whole.names)
    others = ~jnp.eye(count, dtype=bool)
    # Unequal weights, so that the terms of a stencil do not cancel.
    weights = [real(0.5 + 0.5 * uneven(x.size).reshape(x.shape)) for x in start]

    def probe(i: Array, seen: tuple[Array, Array]) -> tuple[Array, Array]:
        sizes, t = seen[0], real(_PROBE_TIMES)[i] * horizon
        x = tuple(a + (i > 0) * _NUDGE * sizes[j] * w for j, a, w in zip(space.slots, start, weights, strict=True))

        def column(j: Array) -> tuple[Array, Array]:
            direction = tuple((j == np.arange(count)[k]) * w for k, w in zip(space.slots, weights, strict=True))
            rate, change = jax.jvp(lambda x: field(t, x), (x,), (direction,))
            return magnitudes(space, rate), magnitudes(space, change)

        speeds, columns = lax.stop_gradient(lax.map(column, jnp.arange(count)))
        speed, coupling = speeds[0], columns.T
        # A diagonal entry of the Jacobian and the mean of two mirrored ones are rates, whatever the units.
        rates = (jnp.sqrt(coupling) * jnp.sqrt(coupling.T)).max(axis=1)
        rates = jnp.where(rates > _RATE_ROUNDINGS * epsilon() * _quotient(speed, sizes), rates, 0)
        fastest = jnp.where(rates.max() > 0, rates.max(), _quotient(speed, sizes).max())
        rates = jnp.where(rates > 0, jnp.maximum(rates, _SLOWEST_RATE * fastest), fastest)
        driven = _quotient(speed + jnp.where(others, coupling * sizes[None], 0).sum(axis=1), rates)
        sizes = jnp.where((i == 0) | (sizes == 0), jnp.maximum(sizes, driven), sizes)
        # What nothing has moved, such as a synapse before its pulse, is as large as it must be to move another.
        felt = _quotient(coupling, (rates * sizes)[:, None]).max(axis=0)
        sizes = jnp.where((i == len(_PROBE_TIMES) - 1) & (sizes == 0), _quotient(real(1), felt), sizes)
        return sizes, jnp.where(seen[1] > 0, seen[1], fastest)

    declared = [size or 0 for size in declared_sizes(space)]
    known = jnp.maximum(magnitudes(space, start), real(declared + [0] * (count - len(declared))))
    found, rate = lax.fori_loop(0, len(_PROBE_TIMES), probe, lax.stop_gradient((jnp.maximum(known, events()), real(0))))
    return Scales(_unless_declared(space, found), lax.stop_gradient(rate))


def _crossing_rate(space: Space, field: Callable[[Array, Vector], Vector], sizes: Sizes) -> Array:
    """How often the velocity a little way from the start would cross the box."""
    x = tuple(a + _NUDGE * size for a, size in zip(space.initial, sizes, strict=True))
    return lax.stop_gradient((magnitudes(space, field(real(0), x)) / real(sizes)).max())


def _quotient(top: Array, bottom: Array) -> Array:
    quotient = top / jnp.where(bottom > 0, bottom, jnp.inf)
    return jnp.where(jnp.isfinite(quotient), quotient, 0)


def widened(space: Space, sizes: Sizes, seen: Sequence[Array]) -> Sizes:
    """The estimated sizes, raised to what the orbit has shown."""
    if all(isinstance(size, float) for size in sizes):
        return sizes
    shown = lax.stop_gradient(magnitudes(space, tuple(seen)))
    pairs = zip(space.slots, sizes, strict=True)
    return tuple(size if isinstance(size, float) else jnp.maximum(size, shown[i]) for i, size in pairs)


def unit_for(size: Real) -> Real:
    """The number nearest to 1 that the size allows, rounded down to a power of two."""
    if isinstance(size, float):
        return 2.0 ** math.floor(math.log2(min(max(1, _LEAST_UNIT * size), _GREATEST_UNIT * size)))
    unit = jnp.clip(1, _LEAST_UNIT * size, _GREATEST_UNIT * size)
    info = jnp.finfo(unit.dtype)
    exponent = lax.bitcast_convert_type(unit, f"int{info.bits}") >> info.nmant
    return lax.bitcast_convert_type(jnp.maximum(exponent, 1) << info.nmant, unit.dtype)


def times(x: Vector, factors: Sizes) -> Vector:
    return tuple(a if isinstance(f, float) and f == 1 else a * f for a, f in zip(x, factors, strict=False))


def flat(sizes: Sizes, like: Vector) -> Array:
    """One size for each element of the stacked state."""
    return jnp.concatenate([jnp.full(x.size, real(size)) for size, x in zip(sizes, like, strict=True)])
