"""Step sizes: what was asked for, how they adapt, and when to give up."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.core import Tracer

from ..core.errors import InputError, unknown
from ..core.precision import epsilon, is_double
from .flows import Flow
from .methods import METHODS, Method, Trial
from .system import Defaults, Solving
from .vectors import Vector, largest, length, real

#: For a run of the model's default length. A longer one gets more in proportion.
_MOST_STEPS = 10**7
#: A point has stalled after this many attempts in a row at a pace that could never finish.
MOST_IDLE = 20_000


class Pace(NamedTuple):
    h: Array
    rejected: Array
    idle: Array
    #: Whether a trial gave NaN since the last real progress.
    undefined: Array


@dataclass(frozen=True)
class Control:
    solver: str
    #: The step if it is fixed, otherwise the longest allowed, if any.
    dt: float | None
    #: None if the step is fixed.
    rtol: float | None
    atol: float
    max_steps: int
    horizon: float

    @classmethod
    def settle(cls, asked: Solving, defaults: Defaults, horizon: float) -> "Control":
        solver = asked.solver or (defaults.adaptive_solver if asked.rtol else defaults.solver) or "tsit5"
        if solver not in METHODS:
            raise unknown("solver", solver, METHODS)
        source = defaults if asked.dt is None and asked.rtol is None else asked
        if source.dt is not None and source.rtol is None:
            if asked.atol is not None:
                raise InputError("a fixed step has no atol; give rtol too, and dt becomes the longest step")
            return cls(
                solver, source.dt, None, 0.0, _count(asked.max_steps or 10 * horizon / source.dt + 1000), horizon
            )
        least = 4 * epsilon()
        if asked.rtol is not None and not least <= asked.rtol < 1:
            raise InputError(f"rtol must lie between {least:.1e}, for this precision, and 1, not {asked.rtol:g}")
        rtol = asked.rtol or max(source.rtol or 1e-8, 0 if is_double() else 1e-5)
        most = asked.max_steps or _MOST_STEPS * max(1, horizon / (defaults.transient + defaults.duration))
        atol = asked.atol or (source.atol if is_double() else None) or 1e-3 * rtol
        return cls(solver, source.dt, rtol, atol, _count(most), horizon)

    @property
    def method(self) -> Method:
        return METHODS[self.solver]

    def settings(self) -> dict[str, Any]:
        adaptive = {"rtol": self.rtol, "atol": self.atol} if self.rtol else {}
        return {"solver": self.solver, **({"dt": self.dt} if self.dt else {}), **adaptive, "max_steps": self.max_steps}

    def domain(self, model: Flow) -> dict[str, Any]:
        """The condition under which a fixed step is stable, if the model tells."""
        decay = None if self.rtol else model.fastest_decay()
        if decay is None:
            return {}
        longest = self.method.reach() / decay
        bound = "a shorter dt" if isinstance(longest, Tracer) else f"dt <= {float(longest):.4g}"
        return {f"{bound} for {self.solver} to be stable on this grid, not {self.dt:g}": self.dt <= longest}

    def noise(self, value: Array) -> Array:
        relative = self.rtol or (1e-12 if is_double() else 1e-6)
        return 30 * ((self.atol or 1e-3 * relative) + relative * abs(value))

    def start(self) -> Pace | None:
        first = min(1e-6 * self.horizon, self.dt or self.horizon)
        return Pace(real(first), jnp.array(False), real(0), jnp.array(False)) if self.rtol else None

    def error(self, x: Vector, trial: Trial, tangents: list[Trial]) -> Array:
        """The error over the tolerance. A tangent's is relative to its own length, however small the state's is."""
        assert self.rtol
        weights = [1 / (self.atol + self.rtol * jnp.maximum(abs(a), abs(b))) for a, b in zip(x, trial.end, strict=True)]
        errors = [
            self.method.error(
                [largest(abs(e) * w for e, w in zip(part, weights, strict=True)) for part in trial.errors]
            )
        ]
        errors += [
            self.method.error([length(part) for part in t.errors]) / (self.rtol * length(t.end)) for t in tangents
        ]
        # An end at which the field is not finite is no place to go on from.
        return lax.stop_gradient(largest(errors) + 0 * length(trial.rate))

    def adapt(self, pace: Pace, h: Array, error: Array, clipped: Array) -> tuple[Array, Pace]:
        """Whether a step of length h is accepted, and the pace after it. A clipped step leaves the pace alone."""
        accepted, h = error <= 1, lax.stop_gradient(abs(h))
        factor = 0.9 * jnp.exp(jnp.log(error) * (-1 / self.method.error_order))
        factor = jnp.where(factor > 0.2, jnp.minimum(factor, jnp.where(pace.rejected, 1, 5)), 0.2)
        progress = accepted & (h > 0.01 * self.horizon / self.max_steps)
        return accepted, Pace(
            h=jnp.where(accepted & clipped, pace.h, h * factor),
            rejected=~accepted,
            idle=jnp.where(progress, 0, jnp.where(pace.h < 1e-30 * self.horizon, MOST_IDLE, pace.idle + 1)),
            undefined=~progress & (pace.undefined | jnp.isnan(error)),
        )


def _count(steps: float) -> int:
    return int(min(steps, int(jnp.iinfo(jnp.result_type(int)).max) // 2))
