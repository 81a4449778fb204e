"""Decides how a model is to be run, from what the caller asked and the model's own defaults."""

from collections.abc import Mapping
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ...analyses.analysis import STREAM, Stricter, seed_words
from ...core.aliases import Flag, PyTree
from ...core.compilation import explained, once
from ...core.errors import InputError
from ...core.model import Model
from ...core.parameters import assign, name_of, numbers
from ...core.precision import epsilon, is_double
from ...dynamics.integration.stepper import Stepper
from ...dynamics.solvers.control import StepControl
from ...dynamics.steppers import make_stepper
from ...dynamics.systems.current_step import CurrentStep
from ...dynamics.systems.delays import delay_domain
from ...dynamics.systems.flows import Flow
from ...dynamics.systems.maps import Map
from ...dynamics.systems.system import Solving
from ...numerics.random import key_for

#: The audit's tolerance over the scan's. It halves the steps of a method of order 5.
_TIGHTER = 1 / 32
#: Half the step for twice the time takes four times as many, and some are rejected.
_MORE_STEPS = 8
#: The audit's tolerance stays above this many roundings, which an error estimate cannot resolve.
_LEAST_TOLERANCE = 100


def steps_ceiling() -> int:
    """The highest `max_steps`: half the range of the integer that counts them."""
    return 2 ** (62 if is_double() else 30)


def plan_run(
    model: Model,
    transient: float | None,
    duration: float | None,
    solving: Solving,
    apart: tuple[str, ...] | None = None,
) -> tuple[Stepper, float, float]:
    """The stepper, the transient and the duration. For `apart`, see `Solving`."""
    own = replace(solving, apart=apart) if isinstance(model, Flow) else solving
    return once(model, ("plan", transient, duration, own, own.apart), lambda: _plan(model, transient, duration, own))


def _plan(
    model: Model, transient: float | None, duration: float | None, solving: Solving
) -> tuple[Stepper, float, float]:
    if isinstance(model, type):
        raise InputError(f"{model.__name__} is a class; make a model of it with {model.__name__}()")
    if isinstance(model, CurrentStep):
        raise InputError(
            "a current step is measured by response or rheobase; for what the cell does in the long run, leave the "
            f"step out and scan {model.step.parameter} itself"
        )
    if not isinstance(model, Map | Flow):
        raise InputError(f"{name_of(model)} is neither a map nor a flow, so it has no orbit to follow")
    transient = float(model.defaults.transient if transient is None else transient)
    duration = float(model.defaults.duration if duration is None else duration)
    for name, time in (("transient", transient), ("duration", duration)):
        if isinstance(model, Map) and not time.is_integer():
            raise InputError(f"{name_of(model)} is a map, so its {name} is a whole number of steps, not {time:g}")
    # A table that the equations index must be JAX's array, as it is in a scan.
    model = assign(model, {path: jnp.asarray(value) for path, value in numbers(model).items() if value.ndim})
    with explained():
        return make_stepper(model, solving, transient + duration), transient, duration


def step_inputs(stepper: Stepper) -> dict[str, float]:
    return {name: float(value) for name, value in stepper.settings().items() if name not in ("solver", "history")}


def with_step_inputs(stepper: Stepper, inputs: dict[str, Array], horizon: Array) -> Stepper:
    """The stepper with the traced values of `step_inputs`."""
    numbers = {name: inputs[name] for name in step_inputs(stepper)}
    if numbers:
        numbers["max_steps"] = numbers["max_steps"].astype(int)
    return stepper.with_numbers(**numbers, horizon=horizon)


def finer_steps(inputs: dict[str, float], is_noisy: bool = False) -> list[Stricter]:
    """For the audit. It also lifts `max_steps`, for this and for a longer run."""
    if "max_steps" not in inputs:
        return []
    more = {"max_steps": min(_MORE_STEPS * inputs["max_steps"], float(steps_ceiling()))}
    halved = {"dt": inputs["dt"] / 2} if "dt" in inputs else {}
    if "step_share" in inputs:
        return [Stricter("half the step", "a --dt below the result's `dt`", more | {"step_share": 0.5})]
    if "rtol" not in inputs:
        instead = "none, so that it is chosen" if is_noisy else "--rtol 1e-8 in its place"
        return [Stricter("half the step", f"a shorter --dt, or {instead}", more | halved)]
    factor = min(max(_TIGHTER, _LEAST_TOLERANCE * epsilon() / inputs["rtol"]), 1)
    tolerances: dict[str, float] = {name: factor * inputs[name] for name in ("rtol", "atol") if name in inputs}
    return [Stricter("a tighter tolerance", f"a smaller --rtol than {inputs['rtol']:g}", more | tolerances | halved)]


def step_domain(model: Model, solving: Solving) -> dict[str, Flag]:
    if not isinstance(model, Flow):
        return {}
    if model.has_noise():
        return delay_domain(model) | StepControl("heun", solving.dt, None, None, 0, 1).domain(model)
    return delay_domain(model) | StepControl.settle(solving, model.defaults, 1).domain(model)


def keyed(stepper: Stepper, inputs: Mapping[str, PyTree]) -> Stepper:
    """With the noise that a scan gives this point. Outside one, it is that of a scan's first point and trial."""
    if not stepper.is_noisy:
        return stepper
    alone = jnp.asarray(seed_words(stepper.space.model.noise_seed)), 0, 0
    return stepper.with_key(key_for(*inputs.get(STREAM, alone)))
