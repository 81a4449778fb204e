"""The `FinalState` analysis."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...analyses.analysis import CARRIED, Analysis, Search, Stricter, Values, Variable, plain_disagreements
from ...analyses.derivatives import Qualified
from ...core.aliases import Flag
from ...core.errors import InputError, check_number, plain_float
from ...core.labels import label_for
from ...core.model import Model
from ...core.status import conclude
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.integration.stepper import Stepper
from ...dynamics.systems.delays import has_delays
from ...dynamics.systems.system import Solving, refuse_noise
from ...numerics.vectors import real
from . import under_noise
from .carrying import carried_shape, continuing, handed_on
from .history import with_history
from .one_step import seed_of, with_least_step
from .runs import finer_steps, keyed, plan_run, step_domain, step_inputs, with_step_inputs


class FinalState(Search):
    """Each state variable at the time `duration`, with nothing watched on the way.

    The arguments are those of `Observe`. Its derivatives are those of this one orbit, and so are huge in chaos.
    """

    duration: float | None = eqx.field(static=True, converter=plain_float)
    solving: Solving = eqx.field(static=True)

    def __init__(
        self,
        duration: float | None = None,
        *,
        solver: str | None = None,
        dt: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        history: int | None = None,
    ) -> None:
        check_number("duration", duration)
        self.duration, self.solving = duration, Solving(solver, dt, rtol, atol, max_steps, history=history)

    def _plan(self, model: Model) -> tuple[Stepper, float, list[str]]:
        stepper, _, duration = plan_run(model, 0, self.duration, self.solving, apart=())
        return stepper, duration, stepper.space.output_names()

    def domain(self, model: Model) -> dict[str, Flag]:
        return step_domain(model, self.solving)

    def variables(self, model: Model) -> dict[str, Variable]:
        stepper, _, names = self._plan(model)
        for_audit = {"noisy": Variable("noisy", smooth=False, stored=False)} if stepper.is_noisy and self.fed else {}
        return {name: Variable(f"final {label_for(model, name)}") for name in names} | for_audit

    def inputs(self, model: Model) -> dict[str, float]:
        stepper, duration, _ = self._plan(model)
        return {"duration": duration, **step_inputs(stepper)}

    def stricter(self, model: Model) -> list[Stricter]:
        return finer_steps(self.inputs(model), self.seed(model) is not None)

    def disagreements(self, first: Values, second: Values, names: list[str]) -> dict[str, np.ndarray]:
        return (under_noise.disagreements if "noisy" in first else plain_disagreements)(first, second, names)

    def carried(self, model: Model) -> jax.ShapeDtypeStruct:
        return carried_shape(self._plan(model)[0])

    def seed(self, model: Model) -> int | None:
        return seed_of(model)

    def with_one_step(self, model: Model, trial: Callable[[Analysis], Values]) -> Self:
        return with_least_step(self, self.solving, model, trial)

    def settings(self, model: Model) -> dict[str, object]:
        return super().settings(model) | ({"history": self.solving.history} if self.solving.history else {})

    def adapted(self, model: Model, trial: Callable[[Analysis], Values]) -> Self:
        if not has_delays(model) or self.solving.history:
            return self
        stepper, duration, _ = self._plan(model)
        return with_history(self, self.solving, stepper, duration, 0, trial)

    def qualified(self, model: Model) -> Qualified:
        if CARRIED in (self.fed or ()):
            raise InputError("a final state depends on all the points before it, so with carry it has no derivatives")
        if isinstance(stepper := self._plan(model)[0], FlowStepper) and (stepper.surfaces or stepper.equations.timers):
            refuse_noise(model, "derivatives across events")
        if has_delays(model):
            refuse_noise(model, "derivatives with delays")
        return self.values(model), {}

    def values(self, model: Model) -> dict[str, Array]:
        stepper, duration, names = self._plan(model)
        inputs = self.fed or {name: real(x) for name, x in {"duration": duration, **step_inputs(stepper)}.items()}
        stepper = continuing(keyed(with_step_inputs(stepper, inputs, inputs["duration"]), inputs), inputs)
        start = stepper.start()
        end = stepper.run_to(start, start.clock.after(inputs["duration"]))
        values: dict[str, Array] = dict(zip(names, stepper.space.spread(end.state), strict=True))
        values |= {CARRIED: handed_on(stepper, end, inputs["duration"])} if CARRIED in inputs else {}
        values |= {"noisy": real(1)} if stepper.is_noisy and self.fed else {}
        return conclude(values, stepper.status(end))
