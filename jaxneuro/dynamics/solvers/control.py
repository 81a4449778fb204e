"""The step-size controller: the tolerances of a run, the error norm, the next step, and when to give up.

It is the elementary (integral) controller of Hairer, Nørsett and Wanner, section II.4. With `error` the local error
estimate over the tolerance, a step is accepted if error ≤ 1. The error is the worst of the state's, in the maximum
norm, and each tangent's, in the 1-norm. Accepted or not, the next step is

    h · clip(safety · error^(−1/error_order), least factor, greatest factor),

except that it does not grow straight after a rejection, and that an accepted step which was shortened, to land on a
set time or before a pulse, leaves the proposal as it was. The power is approximate: see `step_factor`.

Nothing can raise an error inside a batch, so in place of a least step size the controller counts the attempts that
make no progress. A point with too many in a row has stalled. The choice of a step is never differentiated.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from ...core.aliases import Flag, Real
from ...core.errors import InputError, unknown
from ...core.precision import epsilon, is_double
from ...core.renaming import renamed
from ...numerics.vectors import Vector, choose, largest, length, lowered, raised, real, total
from ..systems.flows import Flow
from ..systems.scales import Sizes
from ..systems.system import Defaults, Solving
from . import AUTO, METHODS, RODAS4, SOLVERS, TSIT5, Method, Trial, stiffness
from .explicit import RungeKutta

#: The next step aims this far below the one that would just meet the tolerance, since a rejection wastes a whole step.
_SAFETY = 0.9
#: The bounds on the ratio of one step to the last. The error's power law holds only near the step that was tried.
_LEAST_FACTOR, _GREATEST_FACTOR = 0.2, 5
#: The mantissa at which the bits of a float grow as fast as its binary logarithm.
_TRUE_SLOPE = 1 / math.log(2)
#: The first step, as a share of the run. One that is too short costs little: nine steps can grow it a millionfold.
_FIRST_STEP = 1e-6

#: A step makes progress if `max_steps` of its length would cover at least this share of the run.
_LEAST_PROGRESS = 0.01
#: A point has stalled after this many attempts in a row without progress. Fewer would give up sooner on a hopeless
#: point, but also on one that is passing through a fast transient.
MOST_IDLE = 20_000
#: It has stalled at once if its step falls below this share of the run, which is near where float32 underflows.
_LEAST_STEP = 1e-30
#: The default limit on attempts, which only ends runs that are hopeless. It is for a run of the model's default length,
#: and a longer one gets more in proportion.
_MOST_STEPS = 10**7
#: Events cut fixed steps short, so their limit is a generous multiple of the nominal count, and more for a short run.
_FIXED_MULTIPLE, _FIXED_SPARE = 10, 1000

#: The default tolerances: in float64 periods then have six digits, and float32 can do little better than its own.
_RTOL, _SINGLE_RTOL = 1e-8, 1e-5
#: The least rtol, in machine epsilons. Below it, the rounding of a step alone would exceed the tolerance.
_LEAST_RTOL = 4
#: Fixed steps have no tolerance. These stand in for it in `error_scale`, a little above each precision's rounding.
_FIXED_RTOL, _SINGLE_FIXED_RTOL = 1e-12, 1e-6
#: The absolute tolerance, in each variable's unit, over the relative one. So a variable is controlled relative to
#: itself until it falls to this share of its unit.
_ABSOLUTE = 1e-3
#: The errors of many steps add up to about this many times the tolerance of one.
_ACCUMULATION = 30


class ControllerState(NamedTuple):
    #: The step to try next.
    h: Array
    #: Whether the last attempt was rejected.
    rejected: Array
    #: The attempts since the last progress, and whether any of them gave NaN.
    idle: Array
    undefined: Array


@dataclass(frozen=True)
class StepControl:
    """The settings of a run. Its numbers may be traced, so that a scan can change them without compiling again."""

    solver: str
    #: The step if it is fixed, otherwise the longest allowed, if any.
    dt: Real | None
    #: None if the step is fixed.
    rtol: Real | None
    #: None if it follows each variable's own unit.
    atol: Real | None
    max_steps: int | Array
    #: About how long the run, or the present part of it, is.
    horizon: Real
    #: Whether the field is so long that an explicit method takes its stages in a loop.
    rolled: bool = False
    #: Only if a noisy flow chooses its own step: the share of the usual one that it takes.
    step_share: Real | None = None
    #: If the tangents need less than the state, their own tolerance. It counts only where it is above `rtol`.
    tangent_rtol: Real | None = None
    # A user's `Measure` may reach this under the name that it was released with.
    noise = renamed("error_scale")

    @classmethod
    def settle(cls, asked: Solving, defaults: Defaults, horizon: float, dimension: int = 1) -> "StepControl":
        """What the caller asked for, completed from the model's defaults and then from ours."""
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
            most = _count(asked.max_steps or _FIXED_MULTIPLE * horizon / source.dt + _FIXED_SPARE)
            return cls("tsit5" if solver in (None, AUTO) else str(solver), source.dt, None, None, most, horizon)
        least = _LEAST_RTOL * epsilon()
        if asked.rtol is not None and not least <= asked.rtol < 1:
            raise InputError(f"rtol must lie between {least:.1e}, for this precision, and 1, not {asked.rtol:g}")
        rtol = asked.rtol or max(source.rtol or _RTOL, 0 if is_double() else _SINGLE_RTOL)
        most = _count(asked.max_steps or _MOST_STEPS * max(1, horizon / (defaults.transient + defaults.duration)))
        if solver in (None, AUTO):
            solver = AUTO if dimension <= stiffness.MOST_VARIABLES else "tsit5"
        return cls(str(solver), source.dt, rtol, asked.atol or (source.atol if is_double() else None), most, horizon)

    def for_a_run_of(self, time: Array) -> "StepControl":
        """For a traced length. The step limit and the tangents' tolerance of the last run may not suit it."""
        if self.adaptive or self.dt is None:
            return replace(self, horizon=time, tangent_rtol=None)
        needed = jnp.minimum(_FIXED_MULTIPLE * time / self.dt + _FIXED_SPARE, _count(math.inf)).astype(int)
        return replace(self, horizon=time, max_steps=jnp.maximum(self.max_steps, needed))

    @property
    def adaptive(self) -> bool:
        return self.rtol is not None

    @property
    def method(self) -> Method:
        """For "auto", the explicit one."""
        method = METHODS.get(self.solver, TSIT5)
        return replace(method, rolled=True) if self.rolled and isinstance(method, RungeKutta) else method

    def settings(self) -> dict[str, str | Real]:
        names = ("dt", "rtol", "atol", "step_share")
        steps = {name: value for name in names if (value := getattr(self, name)) is not None}
        return {"solver": self.solver, **steps, "max_steps": self.max_steps}

    def domain(self, model: Flow) -> dict[str, Flag]:
        """The condition under which a fixed step is stable, if the model tells."""
        if self.adaptive or self.dt is None or (decay := model.fastest_decay()) is None:
            return {}
        longest = self.method.reach() / decay
        bound = "a shorter dt" if isinstance(longest, Tracer) else f"dt <= {float(longest):.4g}"
        given = "" if isinstance(self.dt, Tracer) else f", not {self.dt:g}"
        return {f"{bound} for {self.solver} to be stable on this grid{given}": self.dt <= longest}

    def _tolerance(self, value: Array, unit: Real) -> Array:
        relative = (_FIXED_RTOL if is_double() else _SINGLE_FIXED_RTOL) if self.rtol is None else self.rtol
        return (_ABSOLUTE * relative * unit if self.atol is None else self.atol) + relative * value

    def error_scale(self, value: Array, unit: Real = 1.0) -> Array:
        """The change in a variable of this value that numerical error alone could explain."""
        return _ACCUMULATION * self._tolerance(abs(value), unit)

    def start(self) -> ControllerState | None:
        if not self.adaptive:
            return None
        first = jnp.minimum(_FIRST_STEP * self.horizon, self.horizon if self.dt is None else self.dt)
        return ControllerState(real(first), jnp.array(False), real(0), jnp.array(False))

    def error(self, x: Vector, trial: Trial, tangents: list[Trial], units: Sizes, floors: list[Array | None]) -> Array:
        """The error over the tolerance. A tangent's is relative to its own length, however small the state's is.

        The tangents are in `units`. Each may have a floor, below which its length is not resolved. With one, a
        tangent that is no longer finite does not hold the state up.
        """
        assert self.rtol is not None
        ends = zip(x, trial.end, units, strict=True)
        tolerances = [self._tolerance(raised(abs(b), abs(a)), unit) for a, b, unit in ends]
        shares = [[largest([abs(e) / own]) for e, own in zip(part, tolerances, strict=True)] for part in trial.errors]
        errors = [self.method.error([functools.reduce(raised, part) for part in shares])]
        rtol = self.rtol if self.tangent_rtol is None else raised(self.rtol, self.tangent_rtol)
        for tangent, floor in zip(tangents, floors, strict=True):
            size = length(tangent.end) if floor is None else length(tangent.end) + floor
            error = self.method.error([length(part) for part in tangent.errors]) / (rtol * size)
            if floor is not None:
                error = jnp.where((floor < jnp.inf) & jnp.isfinite(length(tangent.slopes[0])), error, 0)
            errors.append(error)
        # The last term is NaN if the field is not finite at the end, or an error is NaN, which rejects the step.
        checked = [*(share for part in shares for share in part[1:]), *errors[1:]]
        defined = total([0 * length(trial.rate), *(lowered(share, 0) for share in checked)])
        return lax.stop_gradient(functools.reduce(raised, errors) + defined)

    def adapt(
        self, controller: ControllerState, h: Array, error: Array, clipped: Array, implicit: Flag
    ) -> tuple[Array, ControllerState]:
        """Whether a step of length h is accepted, and the controller after it.

        A `clipped` step was shortened to meet a set time or a pulse, so if it is accepted the proposal stays.
        """
        accepted, h = error <= 1, lax.stop_gradient(abs(h))
        factor = step_factor(error, self.method.error_order, implicit)
        # The step does not grow straight after a rejection.
        factor = lowered(raised(factor, _LEAST_FACTOR), jnp.where(controller.rejected, real(1), _GREATEST_FACTOR))
        progress = accepted & (h * self.max_steps > _LEAST_PROGRESS * self.horizon)
        proposal, rejected = jnp.where(accepted & clipped, controller.h, h * factor), ~accepted
        idle = jnp.where(controller.h < _LEAST_STEP * self.horizon, MOST_IDLE, controller.idle + 1)
        idle, undefined = jnp.where(progress, 0, idle), ~progress & (controller.undefined | jnp.isnan(error))
        return accepted, ControllerState(proposal, rejected, idle, undefined)


def step_factor(error: Array, order: int, implicit: Flag = False) -> Array:
    """About safety · error^(−1/order), with the order of rodas4 if `implicit`. A NaN counts as an infinite error.

    The next step cannot begin before this is known, and a true power takes half as long as a small model's whole step.
    So the bits of a float, read as an integer, stand for its logarithm. Both ends are scaled so that the value and the
    slope are right where the factor is 1. Elsewhere it is up to 7 % too small, which errs on the side of caution.
    """
    width = jnp.finfo(error.dtype).bits
    integer, half = np.dtype(f"uint{width}").type, width // 2
    centre = int(np.array(_TRUE_SLOPE, error.dtype).view(integer))

    def constants(order: int) -> tuple[Array, Array, Array]:
        # A product of two half words divides the bits by the order. Every vector unit has that product.
        slope = round(2**half / order)
        offset = centre + (centre >> half) * slope
        return real(_TRUE_SLOPE / _SAFETY**order), jnp.asarray(integer(slope)), jnp.asarray(integer(offset))

    scale, slope, offset = choose(implicit, constants(RODAS4.error_order), constants(order))
    bits = lax.bitcast_convert_type(lowered(real(jnp.finfo(error.dtype).max ** 0.5), error * scale), integer)
    return lax.bitcast_convert_type(offset - (bits >> half) * slope, error.dtype) * (1 / _TRUE_SLOPE)


def _count(steps: float) -> int:
    """At most half the largest integer, so that a counter can pass the limit without overflow."""
    return int(min(steps, int(jnp.iinfo(jnp.result_type(int)).max) // 2))
