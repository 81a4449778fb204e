"""Adjusts parameters until an analysis meets a target, by bounded nonlinear least squares.

Each residual is a variable's miss as a share of its target. SciPy's own stopping tests are set near rounding, and
success is judged afterwards, at the best of all the points that were tried.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..analyses.analysis import Analysis, AnalysisLike, with_doubts
from ..analyses.calls import compiled
from ..analyses.derivatives import Doubt, Qualified, slopes_of
from ..core import parameters
from ..core.aliases import PyTree
from ..core.errors import InputError, check_number, unknown
from ..core.model import check_domain
from ..core.precision import using
from ..core.status import Status

#: SciPy stops when a step changes the parameters or the cost by less than this share, a few hundred roundings.
_STALLED = 1e-13
#: SciPy stays strictly inside the bounds, so a parameter this near to one, as a share of its size, is said to be at it.
_AT_BOUND = 1e-6
#: Python writes numbers below the second with an exponent. Down to the first, their zeros are few enough to print.
_LEAST_POSITIONAL, _LEAST_PLAIN = 1e-10, 1e-4


@dataclass(frozen=True)
class Tuning:
    """What `tune` found. `model` exists only after a success, so that a miss is never used by mistake."""

    success: bool
    message: str
    #: The adjusted parameters and the targets' values, at the best point that was tried, and the model there.
    parameters: dict[str, float]
    values: dict[str, float]
    closest: PyTree

    @property
    def model(self) -> PyTree:
        if not self.success:
            raise InputError(f"the tuning failed: {self.message}")
        return self.closest

    def __repr__(self) -> str:
        return f"{'tuned' if self.success else 'not tuned'}: {self.message}"


class _Trial(NamedTuple):
    """The targets' values and their Jacobian at the parameters p."""

    p: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray
    #: Why a value or a derivative is missing. It is empty if none is.
    problem: str


class _NoSlope(Exception):
    """Ends SciPy's search at a point that gives it no direction."""


def tune(
    model: PyTree,
    analysis: AnalysisLike,
    targets: Mapping[str, float],
    adjust: str | Sequence[str] | Mapping[str, tuple[float, float]],
    *,
    tolerance: float = 1e-7,
    max_evaluations: int = 100,
) -> Tuning:
    """Adjusts parameters, from their present values, until each variable meets its target.

    Args:
        targets: `{variable: value}`. An element of an array is named as in "spectrum[1]".
        adjust: the parameters, or `{parameter: (low, high)}` to keep them within bounds.
        tolerance: the allowed miss, as a share of the target. For a target of 0, it is a share of what the
            variable would change by if the parameters changed by their own size.
        max_evaluations: the number after which it gives up.

    It is SciPy's trust-region least squares, with exact derivatives, and so a local search. Start where the variable
    exists and responds: a silent neuron's rate gives no hint of where it would fire. If the model declares no spike,
    its level is chosen at the start, and kept.
    """
    from scipy.optimize import least_squares

    check_number("tolerance", tolerance)
    check_number("max_evaluations", max_evaluations, whole=True)
    finite = isinstance(targets, Mapping) and all(isinstance(x, Real) and math.isfinite(x) for x in targets.values())
    if not finite or not targets or not adjust:
        raise InputError("tune needs finite targets, such as {'rate': 0.08}, and parameters to adjust")
    names = sorted({adjust} if isinstance(adjust, str) else set(adjust), key=lambda n: parameters.spelled(model, n))
    with using(64):
        start, low, high = np.array([_range(model, name, adjust) for name in names]).T
        check_domain(model)
        analysis = analysis.adapted_to_point(model) if isinstance(analysis, Analysis) else analysis
        evaluate = _evaluator(model, analysis, list(targets), names)
        goal, sizes = np.array(list(targets.values()), float), np.where(start != 0, abs(start), 1)
        tried: dict[bytes, _Trial] = {}

        def at(p: np.ndarray) -> _Trial:
            if p.tobytes() not in tried:
                tried[p.tobytes()] = evaluate(p)
            return tried[p.tobytes()]

        def misses(p: np.ndarray) -> np.ndarray:
            """NaN makes SciPy shorten its step, which it must at a point that has no derivative and is no solution."""
            miss = (at(p).values - goal) / units
            return miss + (np.nan if at(p).problem and abs(miss).max() > tolerance else 0)

        def jacobian(p: np.ndarray) -> np.ndarray:
            if at(p).problem or not at(p).jacobian.any():
                raise _NoSlope
            return at(p).jacobian / units[:, None]

        sensitivity = np.nan_to_num(abs(at(start).jacobian) @ sizes)
        units = np.where(goal != 0, abs(goal), np.where(sensitivity > 0, sensitivity, 1))
        if not at(start).problem:
            limits = {"xtol": _STALLED, "ftol": _STALLED, "gtol": None, "max_nfev": max_evaluations}
            with suppress(_NoSlope):
                least_squares(misses, start, jacobian, (low, high), x_scale=sizes, **limits)
    p, values, slopes, problem = min(
        tried.values(), key=lambda trial: np.nan_to_num(np.linalg.norm((trial.values - goal) / units), nan=np.inf)
    )
    success = bool((abs(values - goal) <= tolerance * units).all())
    found, met = dict(zip(names, p.tolist(), strict=True)), dict(zip(targets, values.tolist(), strict=True))
    message = " at ".join(", ".join(f"{k} = {_in_digits(v)}" for k, v in table.items()) for table in (met, found))
    if not success:
        bounded = [names[i] for i in np.flatnonzero(np.minimum(p - low, high - p) < _AT_BOUND * sizes)]
        beyond = next((trial.problem for trial in reversed(tried.values()) if trial.problem), "")
        cause = (
            problem
            or (not slopes.any() and f"it does not respond to {', '.join(names)} there")
            or (bounded and f"{bounded[0]} is at its bound")
            or (beyond and f"beyond it, {beyond}")
            or ("the evaluations ran out" if len(tried) >= max_evaluations else "no nearby point comes closer")
        )
        message = f"the closest was {message}; {cause}"
    return Tuning(success, message, found, met, parameters.assign(model, found))


def _range(model: PyTree, name: str, adjust: Iterable[str]) -> tuple[float, float, float]:
    value = float(parameters.single_number(model, name))
    span = adjust[name] if isinstance(adjust, Mapping) else (-math.inf, math.inf)
    if np.shape(span) != (2,) or not span[0] < span[1]:
        raise InputError(f"the bounds of {name} must be two numbers, the lower first, not {span!r}")
    if not span[0] <= value <= span[1]:
        raise InputError(f"the search starts at {name} = {value:g}, which must lie within its bounds")
    return value, span[0], span[1]


def _evaluator(
    model: PyTree, analysis: AnalysisLike, targets: list[str], names: list[str]
) -> Callable[[np.ndarray], _Trial]:
    """Compiles the analysis and its derivatives as a function of the adjusted parameters."""
    described = analysis.variables(model) if isinstance(analysis, Analysis) else {}

    def pick(values: Mapping[str, ArrayLike], target: str, required: bool = True) -> Array:
        name, _, index = target.removesuffix("]").partition("[")
        if name not in values and required:
            raise unknown("variable", name, values)
        if name in described and not described[name].is_smooth:
            raise InputError(f"{name} has no derivative, so it cannot be tuned")
        value = jnp.ravel(values.get(name, 0))
        if value.size != 1 and not (index.isdecimal() and int(index) < value.size):
            raise InputError(f"{name} has {value.size} elements; name one, as in {name}[0]")
        return value[int(index) if value.size > 1 else 0]

    def qualified(model: PyTree) -> Qualified:
        values, doubts = with_doubts(analysis, model) if described else (analysis(model), {})
        picked = {"values": jnp.stack([pick(values, t).astype(float) for t in targets])}
        picked["status"] = jnp.asarray(values.get("status", 0))
        return picked, {"values": jnp.stack([pick(doubts, target, required=False) for target in targets])}

    def everything(p: Array) -> tuple[dict[str, Array], ...]:
        here = parameters.assign(model, parameters.numbers(model) | dict(zip(names, p, strict=True)))
        return slopes_of(qualified, here, names)

    function = compiled(everything, np.zeros(len(names)))

    def evaluate(p: np.ndarray) -> _Trial:
        result, slopes, doubts = function(p)
        values, jacobian, problem = np.asarray(result["values"]), np.asarray(slopes["values"]).T, ""
        if result["status"]:
            problem = f"the status is {Status(int(result['status'])).words}"
        elif not np.isfinite(values).all():
            problem = f"{targets[np.isfinite(values).argmin()]} does not exist"
        elif not np.isfinite(jacobian).all():
            reason = Doubt(int(np.max(doubts["values"])) or Doubt.UNDEFINED)
            problem = f"there is no derivative ({reason.name.lower().replace('_', ' ')})"
        return _Trial(p.copy(), values, jacobian, problem)

    return evaluate


def _in_digits(value: float) -> str:
    """Ten significant digits. A small value keeps its zeros, so that it reads as nearly 0."""
    if _LEAST_POSITIONAL < abs(value) < _LEAST_PLAIN:
        return np.format_float_positional(value, precision=10, fractional=False, trim="-")
    return f"{value:.10g}"
