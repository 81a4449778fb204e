"""How much of its past a point with delays must have room for. A sample of the points shows that.

The room is fixed when the kernel is compiled. It changes no bit of a result: a point that outgrows it fails.
"""

import copy
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...analyses.analysis import Analysis, Values, Variable
from ...core.model import Model
from ...core.status import Status
from ...dynamics.integration.delays import SPARE, DelayStepper
from ...dynamics.integration.stepper import Point, Step, Stepper
from ...dynamics.systems.current_step import CurrentStep
from ...dynamics.systems.system import Solving
from ...dynamics.systems.wrappers import AroundCell
from ...numerics.vectors import real
from .runs import keyed, plan_run

A = TypeVar("A", bound=Analysis)
#: Each point of the sample is followed for so many of its delays or its own run, but at most for so many steps.
_DELAYS, _STEPS = 20, 2**14
#: The room over the sample's need. The audit halves the steps. The rest is for the points that the sample has missed,
#: such as a few that fire in a map that is mostly at rest.
_MARGIN = 6
#: So much room costs next to no time, so every point gets it.
_FREE_ENTRIES, _FREE_BYTES = 1024, 2**17
#: Each further tangent is a faster mode, which takes about so many more steps in a delay at the default tolerance.
_PER_TANGENT = 128
#: A point that has made no progress for so many attempts is failing, whatever room it gets.
_STALLING = 1000


class _Need(Analysis):
    """The most entries that a point's past holds in a short run, or would hold if that run had room."""

    #: `xla` copies the whole ring in every step, and this one is large.
    only_sizes: ClassVar[bool] = True
    solving: Solving = eqx.field(static=True)
    time: float | None = eqx.field(static=True)
    #: Whether the cell inside the model is followed, and whether with a tangent, which has errors of its own.
    inside: bool = eqx.field(static=True)
    has_tangent: bool = eqx.field(static=True)

    def variables(self, model: Model) -> dict[str, Variable]:
        return {"entries": Variable("entries")}

    def evaluate(self, model: Model) -> dict[str, Array]:
        if self.inside and isinstance(model, AroundCell):
            model = model.stepped(model.step.amplitude) if isinstance(model, CurrentStep) else model.cell
        stepper, transient, duration = plan_run(model, None, None, self.solving)
        assert isinstance(stepper, DelayStepper) and stepper.longest_delay is not None
        delay = real([stepper.longest_delay, *stepper.equations.delays]).max()
        time = jnp.maximum(_DELAYS * delay, transient + duration) if self.time is None else real(self.time)
        own = keyed(stepper.with_numbers(horizon=time), {})

        def note(most: Array, step: Step) -> Array:
            return jnp.maximum(most, step.after.memory.past.load)

        def is_spent(point: Point) -> Array:
            return own.steps(point) > _STEPS

        start = own.with_frame(own.start(), int(self.has_tangent))
        end, most = own.follow(start, start.clock.after(time), note, start.memory.past.load, is_spent)
        # A run that ended within its first delay has shown only how densely its steps lie.
        reach, status = jnp.minimum(delay, time), own.status(end)
        stopped = (end.clock.t < reach) & (is_spent(end) | (status == Status.HISTORY_FULL))
        first = stepper.history_step(delay) if stepper.equations.recorded else jnp.inf
        made = real(end.memory.past.load - start.memory.past.load) + jnp.minimum(end.clock.t, delay) / first
        projected = jnp.where(end.clock.t > 0, made * reach / end.clock.t, delay / first)
        entries = jnp.maximum(real(most), jnp.where(stopped, projected, 0))
        # A point that blows up should have just the room to show that.
        entries = jnp.where((status == Status.DIVERGED) | (status == Status.UNDEFINED), entries / _MARGIN, entries)
        is_stalling = end.memory.controller is not None and end.memory.controller.idle > _STALLING
        return {"entries": jnp.where(is_stalling, 0, entries)}


def with_history(
    analysis: A,
    solving: Solving,
    stepper: Stepper,
    time: float | None,
    tangents: int,
    trial: Callable[[Analysis], Values],
) -> A:
    """The analysis with room for its history. Its run lasts for `time`, if that is given, with so many `tangents`."""
    assert isinstance(stepper, DelayStepper)
    inside = not isinstance(stepper.space.model, AroundCell)
    sample = trial(_Need(replace(solving, history=stepper.capacity_for(1, spare=_STEPS)), time, inside, tangents > 0))
    entries = float(np.nan_to_num(sample["entries"]).max())
    least = max(_PER_TANGENT * tangents, min(_FREE_ENTRIES, _FREE_BYTES / stepper.entry_bytes))
    capacity = stepper.capacity_for(entries + SPARE, spare=max(_MARGIN, least / (entries + SPARE)))
    logging.getLogger("jaxneuro").info(
        "each point has room for a history of %s steps, in %s kB; --history changes that",
        f"{capacity:,}",
        f"{capacity * stepper.entry_bytes / 1e3:,.0f}",
    )
    other = copy.copy(analysis)
    object.__setattr__(other, "solving", replace(solving, history=capacity))
    return other
