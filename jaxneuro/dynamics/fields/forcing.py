"""Whether a forcing has a given period.

An orbit that closes between two pulses of a stimulus is not periodic, and what came before it was no transient.
"""

import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag, Real
from ...numerics.linear import stack
from ...numerics.vectors import Vector, every, real
from .equations import Equations

#: A period is a multiple of an interval if it misses one by less than this share of the interval. A measured period is
#: no more accurate than the loosest return that closes an orbit.
PERIOD_TOLERANCE = 1e-3
#: The field is sampled about as often as adaptive steps must see a forcing in a run. The offset within each interval is
#: not round, so that no sample falls on the edge of a pulse.
_SAMPLES, _OFFSET = 1024, 0.318
#: The field repeats if it differs from itself whole periods earlier by at most this share of its range. The error of
#: the period adds up over those periods, so this is looser than that tolerance.
_MOST_MISS = 1e-2
#: Where the mean miss stands in for the worst, it counts so many times, since a mean understates a miss.
_MEAN_WEIGHT = 3


def has_period(equations: Equations, x: Vector, period: Array, start: Real, stop: Real) -> Flag:
    """For the kicks, and for a field whose period is not declared. That is sampled at the state x."""
    checks = []
    for first, interval in equations.timers if equations.kicks else ():
        miss = abs(period / interval - jnp.round(period / interval))
        whole = miss < PERIOD_TOLERANCE * jnp.minimum(period / interval, 1)
        checks.append((first > stop) | (whole & (first <= start + interval)))
    if equations.findings.timed and equations.model.drive_period() is None:
        checks.append(_field_has_period(equations, x, period, real(start), real(stop)))
    return every(checks) if checks else True


def _field_has_period(equations: Equations, x: Vector, period: Array, start: Array, stop: Array) -> Array:
    def look(t: Array) -> Array:
        rate, levels, _ = equations.evaluate(t, x, None)
        return stack((*levels, *(guard(t, x) for guard in equations.guards(())), *rate))

    def compare(i: Array, seen: tuple[Array, ...]) -> tuple[Array, ...]:
        t = start + (stop - start) * (i + _OFFSET) / _SAMPLES
        now, earlier = lax.map(look, jnp.stack([t, t - period * jnp.floor((t - start) / period)]))
        # A level may change its sign each period, as that of a remainder does.
        miss = jnp.where(of_switch, abs(abs(now) - abs(earlier)), abs(now - earlier))
        return jnp.minimum(seen[0], now), jnp.maximum(seen[1], now), jnp.maximum(seen[2], miss), seen[3] + miss

    first = look(start)
    place = jnp.arange(len(first))
    of_switch, of_reset = place < equations.switches, place < equations.switches + len(equations.resets)
    low, high, worst, total = lax.fori_loop(0, _SAMPLES, compare, (first, first, 0 * first, 0 * first))
    idle = (of_switch & (high < 0)) | (of_reset & (low > 0))  # it never happens, or is over
    # What jumps at a switch may be sampled just beside it, so there only the mean miss counts.
    miss = jnp.where(equations.switches > 0, _MEAN_WEIGHT * total / _SAMPLES, worst)
    return (idle | (miss <= _MOST_MISS * (high - low))).all()
