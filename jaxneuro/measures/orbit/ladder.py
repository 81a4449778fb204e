"""The amplitudes at which a cell begins to feel a step, and a look at what it does there, to choose its spike level."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...analyses.analysis import Analysis, Values, Variable
from ...core import parameters
from ...dynamics.integration.stepper import Point, Stepper
from ...dynamics.systems.current_step import CurrentStep
from ...dynamics.systems.delays import with_past
from ...dynamics.systems.scales import flat
from ...dynamics.systems.space import Space
from ...numerics.linear import stack
from ...numerics.vectors import real
from .runs import plan_run
from .survey import Survey

#: A faint step could move no variable by more than this share of its size, even with no leak.
_FAINT = 1e-2
#: The ladder of amplitudes has so many rungs, each this many times the last. It spans a factor of 2e5, from faint to
#: far more than the rheobase, and few cells fire over a narrower range than that between two rungs.
_RUNGS, _RUNG = 31, 1.5


def faint_amplitude(clamp: CurrentStep, stepper: Stepper, point: Point) -> Array:
    whole = stepper.space.spread(point.state)

    def field(amplitude: Array) -> Array:
        space = Space(cell := clamp.stepped(amplitude))
        rate = with_past(cell, cell.field, point.clock.t, space.pack(whole), lambda delay: space.pack(whole))
        return stack(stepper.space.gather(space.unpack(rate, "field")))

    speed = abs(jax.jvp(field, (real(0),), (real(1),))[1] / flat(stepper.scales.sizes, point.state)).max()
    held = abs(real(parameters.find(clamp.cell, clamp.step.parameter).value))
    faint = _FAINT / (speed * clamp.step.length)
    # A parameter that the field does not feel at first, such as a threshold, is judged by its own size.
    return lax.stop_gradient(
        jnp.where(jnp.isfinite(faint) & (faint > 0), faint, _FAINT**2 * jnp.where(held > 0, held, 1))
    )


class Ladder(Analysis):
    """A `Survey` of the cell under the step's own amplitude and a wide range of others, since a held cell is silent."""

    survey: Survey

    def variables(self, model: CurrentStep) -> dict[str, Variable]:
        return self.survey.variables(model) | {"statuses": Variable("statuses")}

    def evaluate(self, model: CurrentStep) -> dict[str, Array]:
        stepper = plan_run(model.cell, None, None, self.survey.solving, apart=())[0]
        own = model.replace({"step.length": real(model.cell.defaults.duration)})
        rungs = faint_amplitude(own, stepper, stepper.start()) * real(_RUNG ** np.arange(_RUNGS))
        values = lax.map(lambda x: self.survey.evaluate(model.stepped(x)), jnp.append(rungs, model.step.amplitude))
        statuses = real(values.pop("status"))
        return values | {"statuses": statuses, "status": jnp.zeros((), jnp.int8)}

    @staticmethod
    def as_points(values: Values) -> Values:
        """With each rung as a point of its own."""
        rungs = {name: x.reshape(-1, *x.shape[2:]) for name, x in values.items() if name != "status"}
        return rungs | {"status": rungs["statuses"]}
