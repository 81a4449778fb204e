"""Whether a window on an orbit that does not close is long enough for its averages.

Each function gives an *excess*: the largest standard error over what is allowed, so that 1 or less will do. The
thresholds are round choices that trade the length of a run against its accuracy.
"""

import jax.numpy as jnp
from jax import Array

from ....core.aliases import Flag
from ....numerics.vectors import real
from ...measure import ratio
from ..evidence import Evidence

#: In chaos the error of the exponent may be this share of it, or this much for each return. The second limit lets weak
#: chaos end, whose exponent is too small to be known to a share of itself.
_EXPONENT_ERROR, _EXPONENT_ERROR_PER_RETURN = 0.03, 0.006
#: And that of the rate likewise. Where a clock sets the returns, a slow cell may fire once in thousands of them, so the
#: second limit is then at most `_SLOW_RATE_ERROR` of the rate.
_RATE_ERROR, _RATE_ERROR_PER_RETURN, _SLOW_RATE_ERROR = 0.01, 0.0005, 0.03
#: On a torus an average errs only by the unfinished turns at the ends of the window. These shares of the rate, and of
#: each variable's range for its mean, take about a thousand turns of the slowest oscillation.
_TORUS_RATE_ERROR, _TORUS_MEAN_ERROR = 0.0025, 0.001
#: When the budget is spent, errors of so many times those will do. Both make 4 % of a rate.
_LAST_RESORT, _TORUS_LAST_RESORT = 4, 16
#: The excess of an error that is NaN, which is far too large.
_UNKNOWN = 1e3


def in_chaos(evidence: Evidence, return_rate: Array, is_clocked: Flag, spent: Array) -> Array:
    growth, spikes = evidence.growth, evidence.spikes
    excess = growth.error() / jnp.maximum(_EXPONENT_ERROR * growth.exponent(), _EXPONENT_ERROR_PER_RETURN * return_rate)
    if spikes is not None:
        rate, floor = spikes.exponent(), _RATE_ERROR_PER_RETURN * return_rate
        floor = jnp.where(is_clocked & ~spent & (rate > 0), jnp.minimum(floor, _SLOW_RATE_ERROR * rate), floor)
        excess = jnp.maximum(excess, spikes.error() / jnp.maximum(_RATE_ERROR * rate, floor))
    return jnp.nan_to_num(excess, nan=_UNKNOWN) / jnp.where(spent, _LAST_RESORT, 1)


def on_torus(evidence: Evidence, ranges: Array | None, spent: Array) -> Array:
    """`ranges` are those of the variables with a mean. What is not measured or does not vary has no excess."""
    excess = real(0)
    if evidence.spikes is not None:
        excess = jnp.fmax(excess, ratio(evidence.spikes.error(), _TORUS_RATE_ERROR * evidence.spikes.exponent()))
    if evidence.means is not None and ranges is not None:
        excess = jnp.fmax(excess, jnp.nanmax(ratio(evidence.means.error(), _TORUS_MEAN_ERROR * ranges)))
    return excess / jnp.where(spent, _TORUS_LAST_RESORT, 1)
