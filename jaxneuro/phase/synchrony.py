"""The `CriticalSpeed` analysis."""

import math
from typing import Any, ClassVar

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
from .waves import WaveModel, growth_curve, highest_growth, truncation_variables

#: Speeds are tried downwards by this factor.
_STRIDE = 1.03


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

    def variables(self, model: Any) -> dict[str, Variable]:
        flags = ("none", "unstable_when_fast", "stable_above_a_speed", "always_stable")
        return {
            "critical_speed": Variable("critical speed of synchrony", "c^*"),
            "synchrony": Variable("stability of synchrony", flags=flags),
            **truncation_variables(model),
        }

    def evaluate(self, model: WaveModel) -> dict[str, Array]:
        self.variables(model)
        interaction = model.interaction()
        frozen, status = lax.stop_gradient(interaction), interaction.failure()
        status = fail(domain_status(model), status != 0, status)

        def attempt(state: Any) -> Any:
            unstable, stable, p, status = state
            c = jnp.where(unstable > 0, (unstable + stable) / 2, stable / _STRIDE)
            growth, there, status = highest_growth(frozen, (-1 / c, -1 / c), status)
            grows = growth >= 0
            return jnp.where(grows, c, unstable), jnp.where(grows, stable, c), jnp.where(grows, there, p), status

        def going(state: tuple[Array, ...]) -> Array:
            unstable, stable, _, status = state
            bisecting = (stable - unstable > epsilon() ** 0.6 * stable) & (stable < top)
            return (status == 0) & jnp.where(unstable > 0, bisecting, stable > self.low)

        top = real(self.high * _STRIDE)
        unstable, stable, p, status = lax.while_loop(going, attempt, (real(0), top, real(0), status))
        kind = jnp.where(stable == top, 1, jnp.where(unstable > 0, 2, 3))
        # Newton's step, which changes nothing but gives the root its implicit derivative.
        c = jnp.where(kind == 2, stable, 1)
        slope = jax.jvp(lambda c: growth_curve(frozen, (-1 / c, -1 / c), p), (c,), (real(1),))[1]
        growth = growth_curve(interaction, (-1 / c, -1 / c), p)
        c -= only_derivative(growth) / jnp.where(slope < 0, slope, -math.inf)
        values = {"critical_speed": jnp.where(kind == 2, c, jnp.nan), "synchrony": kind.astype(jnp.int8)}
        values |= {"truncation": interaction.truncation()} if model.truncated() else {}
        return conclude(values, fail(status, ~jnp.isfinite(growth), Status.UNDEFINED))
