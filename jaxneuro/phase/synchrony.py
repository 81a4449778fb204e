"""The `CriticalSpeed` analysis.

The conduction speed is lowered in geometric steps until synchrony is unstable, and that bracket is bisected. The search
carries no derivatives: the root gets its own from the implicit function theorem.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..analyses.analysis import Analysis, Variable
from ..core.errors import InputError, check_number
from ..core.model import domain_status
from ..core.precision import epsilon
from ..core.status import Status, conclude, fail
from ..numerics.implicit import only_derivative
from ..numerics.vectors import real
from .interaction import Interaction
from .waves import WaveModel, growth_curve, highest_growth, truncation_variables

#: Speeds are tried downwards by this factor. A smaller one costs more trials; a larger one can step over a narrow band
#: of unstable speeds.
_STRIDE = 1.03
#: Bisection ends at a relative width of the rounding error to this power: 4e-10 in float64, and 7e-5 in float32. The
#: last digits are not sought, since rounding decides the sign of a growth rate so near its zero.
_BISECTION_POWER = 0.6
#: The codes of `synchrony`.
_UNSTABLE_WHEN_FAST, _STABLE_ABOVE, _ALWAYS_STABLE = 1, 2, 3

#: The highest speed found unstable (0 if none), the lowest stable one above it, the wavenumber that grows, a status.
_Bracket = tuple[Array, Array, Array, Array]


class CriticalSpeed(Analysis):
    """`critical_speed`: the conduction speed c* above which synchrony, the wave with β = 0, is stable.

    Args:
        low, high: the range of speeds that is searched, downwards in steps of 3 %.

    `synchrony` says what was found: 1 if it is unstable at `high`, 2 if it is stable above c*, and 3 if it is stable
    over the whole range. Only with 2 is there a speed. The model's own `beta` and `c` play no part.
    """

    low: float = eqx.field(static=True, default=0.1)
    high: float = eqx.field(static=True, default=2000.0)

    forward_mode: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_number("low", self.low)
        check_number("high", self.high)
        if self.low >= self.high:
            raise InputError(f"low must lie below high, but they are {self.low:g} and {self.high:g}")

    def variables(self, model: WaveModel) -> dict[str, Variable]:
        flags = ("none", "unstable_when_fast", "stable_above_a_speed", "always_stable")
        return {
            "critical_speed": Variable("critical speed of synchrony", "c^*"),
            "synchrony": Variable("stability of synchrony", flags=flags),
            **truncation_variables(model),
        }

    def _bracket(self, interaction: Interaction, top: Array, status: Array) -> _Bracket:
        """Searches from one stride below `top`. If that first speed is unstable, the stable end stays at `top`."""

        def attempt(state: _Bracket) -> _Bracket:
            unstable, stable, p, status = state
            c = jnp.where(unstable > 0, (unstable + stable) / 2, stable / _STRIDE)
            growth, there, status = highest_growth(interaction, (-1 / c, -1 / c), status)
            grows = growth >= 0
            return jnp.where(grows, c, unstable), jnp.where(grows, stable, c), jnp.where(grows, there, p), status

        def going(state: _Bracket) -> Array:
            unstable, stable, _, status = state
            bisecting = (stable - unstable > epsilon() ** _BISECTION_POWER * stable) & (stable < top)
            return (status == 0) & jnp.where(unstable > 0, bisecting, stable > self.low)

        return lax.while_loop(going, attempt, (real(0), top, real(0), status))

    def evaluate(self, model: WaveModel) -> dict[str, Array]:
        self.variables(model)
        interaction = model.interaction()
        frozen, status = lax.stop_gradient(interaction), interaction.failure()
        status, top = fail(domain_status(model), status != 0, status), real(self.high * _STRIDE)
        unstable, stable, p, status = self._bracket(frozen, top, status)
        kind = jnp.where(stable == top, _UNSTABLE_WHEN_FAST, jnp.where(unstable > 0, _STABLE_ABOVE, _ALWAYS_STABLE))
        # Newton's step, which changes nothing but gives the root its implicit derivative.
        c = jnp.where(kind == _STABLE_ABOVE, stable, 1)
        slope = jax.jvp(lambda c: growth_curve(frozen, (-1 / c, -1 / c), p), (c,), (real(1),))[1]
        growth = growth_curve(interaction, (-1 / c, -1 / c), p)
        c -= only_derivative(growth) / jnp.where(slope < 0, slope, -math.inf)
        values = {"critical_speed": jnp.where(kind == _STABLE_ABOVE, c, jnp.nan), "synchrony": kind.astype(jnp.int8)}
        values |= {"truncation": interaction.truncation()} if model.truncated() else {}
        return conclude(values, fail(status, ~jnp.isfinite(growth), Status.UNDEFINED))
