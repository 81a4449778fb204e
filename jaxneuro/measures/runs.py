"""Settles how a model is to be run, from what the caller asked and the model's own defaults."""

import math
from numbers import Real
from typing import Any

import jax.numpy as jnp

from ..core.compilation import explained
from ..core.errors import InputError
from ..core.parameters import assign, name_of, numbers
from ..dynamics.control import Control
from ..dynamics.flows import Flow
from ..dynamics.maps import Map
from ..dynamics.stepping import Stepper
from ..dynamics.system import Solving, System, Threshold


def plan_run(
    model: Any, transient: float | None, duration: float | None, solving: Solving
) -> tuple[Stepper, float, float]:
    """The stepper, the transient and the duration."""
    if isinstance(model, type):
        raise InputError(f"{model.__name__} is a class; make a model of it with {model.__name__}()")
    if not isinstance(model, System):
        raise InputError(f"{name_of(model)} is neither a map nor a flow, so it has no orbit to follow")
    transient = float(model.defaults.transient if transient is None else transient)
    duration = float(model.defaults.duration if duration is None else duration)
    for name, time in (("transient", transient), ("duration", duration)):
        if isinstance(model, Map) and not time.is_integer():
            raise InputError(f"{name_of(model)} is a map, so its {name} is a whole number of steps, not {time:g}")
    # A table that the equations index must be JAX's array, as it is in a scan.
    model = assign(model, {path: jnp.asarray(value) for path, value in numbers(model).items() if value.ndim})
    with explained():
        return model.stepper(solving, transient + duration), transient, duration


def step_domain(model: Any, solving: Solving) -> dict[str, Any]:
    return Control.settle(solving, model.defaults, 1).domain(model) if isinstance(model, Flow) else {}


def threshold_from(spike: Any) -> Threshold | None:
    if spike is None:
        return None
    if isinstance(spike, tuple | list) and len(spike) in (2, 3) and isinstance(spike[0], str):
        levels = [x for x in spike[1:] if x is not None]
        if spike[1] is not None and all(isinstance(x, Real) and math.isfinite(x) for x in levels):
            if levels[-1] > levels[0]:
                raise InputError(f"the level that rearms a spike, {levels[-1]}, must not lie above its threshold")
            return Threshold(spike[0], *map(float, levels))
    raise InputError(f"spike must be a variable and a finite level, such as ('v', -20), not {spike!r}")
