"""Step sizes: what was asked for, how they adapt, and when to give up."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.core import Tracer

from ...core.errors import InputError, unknown
from ...core.precision import epsilon, is_double
from ...core.renaming import renamed
from ...numerics.vectors import Vector, choose, largest, length, real
from ..systems.flows import Flow
from ..systems.scales import Sizes
from ..systems.system import Defaults, Solving
from . import AUTO, METHODS, RODAS4, SOLVERS, TSIT5, Method, Trial, stiffness
from .explicit import RungeKutta

#: For a run of the model's default length. A longer one gets more in proportion.
_MOST_STEPS = 10**7
#: A point has stalled after this many attempts in a row at a pace that could never finish.
MOST_IDLE = 20_000
#: The default tolerances: in float64 periods then have six digits, and float32 can do little better than its own.
_RTOL, _SINGLE_RTOL = 1e-8, 1e-5
#: The absolute tolerance, in each variable's unit, over the relative one.
_ABSOLUTE = 1e-3
#: The errors of many steps add up to about this many times the tolerance of one.
_NOISE = 30


class ControllerState(NamedTuple):
    h: Array
    rejected: Array
    idle: Array
    #: Whether a trial gave NaN since the last real progress.
    undefined: Array


@dataclass(frozen=True)
class StepControl:
    """Its numbers may be traced, so that a scan can change them without compiling again."""

    solver: str
    #: The step if it is fixed, otherwise the longest allowed, if any.
    dt: float | Array | None
    #: None if the step is fixed.
    rtol: float | Array | None
    #: None if it follows each variable's own unit.
    atol: float | Array | None
    max_steps: int | Array
    #: About how long the run, or the present part of it, is.
    horizon: float | Array
    #: Whether the field is so long that an explicit method takes its stages in a loop.
    rolled: bool = False
    noise = renamed("error_scale")

    @classmethod
    def settle(cls, asked: Solving, defaults: Defaults, horizon: float, dimension: int = 1) -> "StepControl":
        if defaults.foreign and asked.solver in (None, AUTO) and asked.dt is None:
            stiff = defaults.solver == "rodas4" and dimension > stiffness.MOST_VARIABLES
            own = min(defaults.rtol or _RTOL, _RTOL)
            defaults = replace(defaults, solver="rodas4" if stiff else None, dt=None, rtol=own, atol=None)
        solver = asked.solver or (defaults.solver and (defaults.adaptive_solver if asked.rtol else defaults.solver))
        if solver and solver not in SOLVERS:
            raise unknown("solver", solver, SOLVERS)
        source = defaults if asked.dt is None and asked.rtol is None else asked
        if source.dt is not None and source.rtol is None:
            if asked.atol is not None:
                raise InputError("a fixed step has no atol; give rtol too, and dt becomes the longest step")
            most = _count(asked.max_steps or 10 * horizon / source.dt + 1000)
            return cls("tsit5" if solver in (None, AUTO) else str(solver), source.dt, None, None, most, horizon)
        least = 4 * epsilon()
        if asked.rtol is not None and not least <= asked.rtol < 1:
            raise InputError(f"rtol must lie between {least:.1e}, for this precision, and 1, not {asked.rtol:g}")
        rtol = asked.rtol or max(source.rtol or _RTOL, 0 if is_double() else _SINGLE_RTOL)
        most = _count(asked.max_steps or _MOST_STEPS * max(1, horizon / (defaults.transient + defaults.duration)))
        if solver in (None, AUTO):
            solver = AUTO if dimension <= stiffness.MOST_VARIABLES else "tsit5"
        return cls(str(solver), source.dt, rtol, asked.atol or (source.atol if is_double() else None), most, horizon)

    @property
    def adaptive(self) -> bool:
        return self.rtol is not None

    @property
    def method(self) -> Method:
        """For "auto", the explicit one."""
        method = METHODS.get(self.solver, TSIT5)
        return replace(method, rolled=True) if self.rolled and isinstance(method, RungeKutta) else method

    def settings(self) -> dict[str, Any]:
        steps = {name: value for name in ("dt", "rtol", "atol") if (value := getattr(self, name)) is not None}
        return {"solver": self.solver, **steps, "max_steps": self.max_steps}

    def domain(self, model: Flow) -> dict[str, Any]:
        """The condition under which a fixed step is stable, if the model tells."""
        decay = None if self.adaptive else model.fastest_decay()
        if decay is None:
            return {}
        longest = self.method.reach() / decay
        bound = "a shorter dt" if isinstance(longest, Tracer) else f"dt <= {float(longest):.4g}"
        given = "" if isinstance(self.dt, Tracer) else f", not {self.dt:g}"
        return {f"{bound} for {self.solver} to be stable on this grid{given}": self.dt <= longest}

    def _allowed(self, value: Array, unit: float | Array) -> Array:
        relative = (1e-12 if is_double() else 1e-6) if self.rtol is None else self.rtol
        return (_ABSOLUTE * relative * unit if self.atol is None else self.atol) + relative * value

    def error_scale(self, value: Array, unit: float | Array = 1.0) -> Array:
        return _NOISE * self._allowed(abs(value), unit)

    def start(self) -> ControllerState | None:
        if not self.adaptive:
            return None
        first = jnp.minimum(1e-6 * self.horizon, self.horizon if self.dt is None else self.dt)
        return ControllerState(real(first), jnp.array(False), real(0), jnp.array(False))

    def error(self, x: Vector, trial: Trial, tangents: list[Trial], units: Sizes, floors: list[Array | None]) -> Array:
        """The error over the tolerance. A tangent's is relative to its own length, however small the state's is.

        The tangents are in `units`. Each may have a floor, below which its length is not resolved. With one, a
        tangent that is no longer finite does not hold the state up.
        """
        assert self.rtol is not None
        ends = zip(x, trial.end, units, strict=True)
        weights = [1 / self._allowed(jnp.maximum(abs(a), abs(b)), unit) for a, b, unit in ends]
        parts = [largest(abs(e) * w for e, w in zip(part, weights, strict=True)) for part in trial.errors]
        errors = [self.method.error(parts)]
        for tangent, floor in zip(tangents, floors, strict=True):
            size = length(tangent.end) if floor is None else length(tangent.end) + floor
            error = self.method.error([length(part) for part in tangent.errors]) / (self.rtol * size)
            errors.append(
                error
                if floor is None
                else jnp.where((floor < jnp.inf) & jnp.isfinite(length(tangent.slopes[0])), error, 0)
            )
        # An end at which the field is not finite is no place to go on from.
        return lax.stop_gradient(largest(errors) + 0 * length(trial.rate))

    def adapt(
        self, controller: ControllerState, h: Array, error: Array, clipped: Array, implicit: Array | bool
    ) -> tuple[Array, ControllerState]:
        """Whether a step of length h is accepted, and the pace after it. A clipped step leaves the pace alone."""
        accepted, h = error <= 1, lax.stop_gradient(abs(h))
        power = choose(implicit, -1 / RODAS4.error_order, -1 / self.method.error_order)
        factor = 0.9 * jnp.exp(jnp.log(error) * power)
        factor = jnp.where(factor > 0.2, jnp.minimum(factor, jnp.where(controller.rejected, 1, 5)), 0.2)
        progress = accepted & (h > 0.01 * self.horizon / self.max_steps)
        return accepted, ControllerState(
            h=jnp.where(accepted & clipped, controller.h, h * factor),
            rejected=~accepted,
            idle=jnp.where(progress, 0, jnp.where(controller.h < 1e-30 * self.horizon, MOST_IDLE, controller.idle + 1)),
            undefined=~progress & (controller.undefined | jnp.isnan(error)),
        )


def _count(steps: float) -> int:
    return int(min(steps, int(jnp.iinfo(jnp.result_type(int)).max) // 2))
