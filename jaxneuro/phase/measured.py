"""A phase response that was measured."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ..core.aliases import Flag
from ..core.errors import InputError, check_number
from ..core.model import Model
from ..numerics.pairs import Pair

#: A phase may exceed the cycle by this share, as when 2π or the period was rounded to four digits.
_ROUNDING = 1e-3
#: Fewer points, or a wider gap in cycles, cannot outline even the first harmonic. Four even points pass. A wide gap
#: also shows that `cycle` was given in another unit than the phases.
_MIN_POINTS, _MAX_GAP = 4, 0.3


class MeasuredResponse(Model):
    """A phase response from data, for `Network`: straight lines through the points, round the cycle.

    Args:
        phases: in any order and spacing, from 0 at the spike to `cycle`. Values at equal phases are averaged.
            If both 0 and `cycle` are given, the response may jump there.
        values: the phase advance in cycles, per unit of input times time.
        period: the neuron's, in the synapse's unit of time.
        cycle: the length of one cycle in `phases`: 1, or 2π for radians, 360 for degrees, the period for times.

    Noise is not smoothed away. It adds high modes, which show in the `truncation` of `Waves`.
    """

    period: float
    phases: np.ndarray
    values: np.ndarray

    name: ClassVar[str] = "measured response"

    def __init__(self, phases: ArrayLike, values: ArrayLike, period: float, cycle: float = 1) -> None:
        check_number("cycle", cycle)
        try:
            phases, values = np.asarray(phases, float), np.asarray(values, float)
        except (TypeError, ValueError):
            raise InputError("phases and values must be lists of numbers") from None
        if phases.ndim != 1 or phases.shape != values.shape:
            raise InputError(
                f"phases and values must be two lists of one length, not {phases.shape} and {values.shape}"
            )
        if not (finite := np.isfinite(phases + values)).all():
            raise InputError(f"point {finite.argmin() + 1} of the phase response is not finite")
        if phases.size and (phases.min() < 0 or phases.max() > cycle * (1 + _ROUNDING)):
            raise InputError(
                f"the phases run from {phases.min():g} to {phases.max():g}, but must lie between 0 and {cycle:g}; "
                "for radians, degrees or times, give the length of one `cycle`"
            )
        self.phases, which = np.unique(np.minimum(phases / cycle, 1), return_inverse=True)
        if len(self.phases) < _MIN_POINTS or np.diff(self.phases, append=self.phases[0] + 1).max() > _MAX_GAP:
            raise InputError(
                f"the phases must cover the cycle, with at least {_MIN_POINTS} points "
                f"and no gap of more than {_MAX_GAP} of it"
            )
        self.values, self.period = np.bincount(which, values) / np.bincount(which), period

    def domain(self) -> dict[str, Flag]:
        return {"period > 0, in the synapse's unit of time": self.period > 0}

    def coefficients(self, modes: int) -> Pair:
        """R_0 … R_modes of the piecewise-linear interpolant, exactly."""
        x, y = jnp.append(self.phases, self.phases[0] + 1), jnp.append(self.values, self.values[0])
        width, middle, rise = jnp.diff(x), (x[1:] + x[:-1]) / 2, jnp.diff(y)

        def mode(k: Array) -> Pair:  # by parts: the transform of the slope, over 2πik
            parts, angle = rise * jnp.sinc(k * width) / (2 * math.pi * k), 2 * math.pi * k * middle
            return Pair(-(parts * jnp.sin(angle)).sum(), -(parts * jnp.cos(angle)).sum())

        higher = lax.map(mode, jnp.arange(1.0, modes + 1))
        return Pair(jnp.append(width @ (y[1:] + y[:-1]) / 2, higher.real), jnp.append(0, higher.imag))
