"""The `FinalState` analysis."""

import equinox as eqx
import jax
from jax import Array

from ...analyses.analysis import CARRIED, Search, Stricter, Variable
from ...analyses.derivatives import Qualified
from ...core.aliases import Flag
from ...core.errors import InputError, check_number
from ...core.labels import label_for
from ...core.model import Model
from ...core.status import conclude
from ...dynamics.integration.stepper import Stepper
from ...dynamics.systems.system import Solving
from ...numerics.vectors import real
from .carrying import carried_shape, continuing, handed_on
from .runs import finer_steps, plan_run, step_domain, step_inputs, with_step_inputs


class FinalState(Search):
    """Each state variable at the time `duration`, with nothing watched on the way.

    The arguments are those of `Observe`. Its derivatives are those of this one orbit, and so are huge in chaos.
    """

    duration: float | None = eqx.field(static=True)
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
    ) -> None:
        check_number("duration", duration)
        self.duration, self.solving = duration, Solving(solver, dt, rtol, atol, max_steps)

    def _plan(self, model: Model) -> tuple[Stepper, float, list[str]]:
        stepper, _, duration = plan_run(model, 0, self.duration, self.solving, apart=())
        return stepper, duration, stepper.space.output_names()

    def domain(self, model: Model) -> dict[str, Flag]:
        return step_domain(model, self.solving)

    def variables(self, model: Model) -> dict[str, Variable]:
        return {name: Variable(f"final {label_for(model, name)}") for name in self._plan(model)[2]}

    def inputs(self, model: Model) -> dict[str, float]:
        stepper, duration, _ = self._plan(model)
        return {"duration": duration, **step_inputs(stepper)}

    def stricter(self, model: Model) -> list[Stricter]:
        return finer_steps(self.inputs(model))

    def carried(self, model: Model, differentiated: bool) -> jax.ShapeDtypeStruct:
        if differentiated:
            raise InputError("a final state depends on all the points before it, so with carry it has no derivatives")
        return carried_shape(self._plan(model)[0])

    def qualified(self, model: Model) -> Qualified:
        stepper, duration, names = self._plan(model)
        inputs = self.fed or {name: real(x) for name, x in {"duration": duration, **step_inputs(stepper)}.items()}
        stepper = continuing(with_step_inputs(stepper, inputs, inputs["duration"]), inputs)
        start = stepper.start()
        end = stepper.run_to(start, start.clock.after(inputs["duration"]))
        values: dict[str, Array] = dict(zip(names, stepper.space.spread(end.state), strict=True))
        values |= {CARRIED: handed_on(stepper, end, inputs["duration"])} if CARRIED in inputs else {}
        return conclude(values, stepper.status(end)), {}
