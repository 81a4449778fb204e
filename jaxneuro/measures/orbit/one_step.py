"""One step for all the points of a scan with common noise, since the noise is counted in steps."""

import copy
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...analyses.analysis import Analysis, Values, Variable
from ...core.model import Model
from ...dynamics.integration.noisy_setup import NoisySetup
from ...dynamics.systems.current_step import CurrentStep
from ...dynamics.systems.system import Solving, System
from ...numerics.vectors import real
from .runs import keyed, plan_run

A = TypeVar("A", bound=Analysis)
#: Each point of the sample takes so many steps to show the step that it needs: some hundreds of spikes.
_STEPS = 2**17


def seed_of(model: Model) -> int | None:
    return model.noise_seed if isinstance(model, System) and model.has_noise() else None


class _ChosenStep(Analysis):
    solving: Solving = eqx.field(static=True)

    def variables(self, model: Model) -> dict[str, Variable]:
        return {"dt": Variable("step")}

    def evaluate(self, model: Model) -> dict[str, Array]:
        cell = model.stepped(model.step.amplitude) if isinstance(model, CurrentStep) else model
        stepper = keyed(plan_run(cell, None, None, self.solving)[0], {})
        start = stepper.start()
        until = start.clock.after(_STEPS * stepper.step_length(start))
        end = stepper.follow(start, until, lambda *_: None, None, lambda point: stepper.steps(point) > _STEPS)[0]
        return {"dt": jnp.where(stepper.status(end) == 0, stepper.step_length(end), real(jnp.inf))}


def with_least_step(analysis: A, solving: Solving, cell: Model, trial: Callable[[Analysis], Values]) -> A:
    """The analysis with the shortest step that any point of a sample chooses, unless it has a step already."""
    stepper = plan_run(cell, None, None, solving)[0]
    if not isinstance(stepper, NoisySetup) or not stepper.chooses_step:
        return analysis
    steps = [float(dt) for dt in trial(_ChosenStep(solving))["dt"] if 0 < dt < jnp.inf]
    dt = float(f"{min(steps, default=stepper.first_step()):.6g}")
    logging.getLogger("jaxneuro").info("common noise needs one step for all points; it is %g, and --dt changes it", dt)
    other = copy.copy(analysis)
    object.__setattr__(other, "solving", replace(solving, dt=dt))
    return other
