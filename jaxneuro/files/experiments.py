"""The options that build an experiment around a model: a current step, or a second copy."""

from collections.abc import Iterable

from ..core import parameters
from ..core.errors import InputError
from ..core.model import Model
from ..core.text import resolve
from ..dynamics.systems.current_step import CurrentStep
from ..dynamics.systems.pairs import GapCoupled
from ..dynamics.systems.space import Space


def with_step(model: Model, name: object) -> CurrentStep:
    """A model that has a step already keeps its amplitude and its times."""
    cell = CurrentStep.checked(model.cell if isinstance(model, CurrentStep) else model)
    path = resolve("parameter", name, cell.parameters(), f" of {parameters.name_of(cell)}")
    return model.replace({"step.parameter": path}) if isinstance(model, CurrentStep) else CurrentStep(cell, path)


def with_gap(model: Model, names: Iterable[str]) -> GapCoupled:
    """Each strength is 0 until it is set, unless the model is a pair that has one already."""
    if isinstance(model, CurrentStep):
        raise InputError("a model with a current step cannot be coupled; give --gap to the cell itself")
    cell, known = (model.cell, model.gap) if isinstance(model, GapCoupled) else (GapCoupled.checked(model), {})
    variables = [resolve("state variable", own, Space(cell).names, f" of {parameters.name_of(cell)}") for own in names]
    return GapCoupled(cell, {name: known.get(name, 0.0) for name in variables})
