"""A cell with a step added to one of its parameters."""

import math
from typing import ClassVar

import equinox as eqx

from ...core import parameters
from ...core.aliases import Flag, Real
from ...core.errors import InputError
from ...core.labels import label_for
from .flows import Flow
from .wrappers import AroundCell


class _Step(eqx.Module):
    parameter: str = eqx.field(static=True)
    amplitude: Real
    length: Real
    delay: Real


class CurrentStep(AroundCell):
    """The current-clamp experiment: a cell is held until it has settled, and then one parameter is stepped.

    Args:
        cell: any flow. Its own value of the parameter is the holding current.
        parameter: the name of the current, or of any other parameter.
        amplitude: what is added to it. This is the parameter `step.amplitude`, and the others are named likewise.
        length: for how long. By default, the cell's own duration.
        delay: the time from the end of the hold to the step, which gives a simulated trace its baseline.

    Measure it with `Response` or `Rheobase`, or record it with `simulate`, where the hold ends at t = 0. A cell that
    does not come to rest is taken from the lowest point of its cycle.
    """

    step: _Step
    cell: Flow = eqx.field(metadata=parameters.INLINE)

    prefix: ClassVar[str] = "step on "
    labels = property(lambda self: self._labels())
    shown = property(lambda self: (*["step.amplitude"] * bool(self.step.amplitude), "step.length", *self.cell.shown))

    def __init__(
        self, cell: Flow, parameter: str, amplitude: Real = 0.0, length: Real | None = None, delay: Real = 0.0
    ) -> None:
        self.cell = self.checked(cell)
        length = float(cell.defaults.duration) if length is None else length
        self.step = _Step(parameters.spelled(cell, parameter), amplitude, length, delay)

    def __check_init__(self) -> None:
        name = self.step.parameter
        parameters.single_number(self.cell, name)
        if name.partition(".")[0] == "initial" or name in self.cell.passive:
            raise InputError(f"{name} only sets where the orbit starts, so a step in it would do nothing")
        for own in ("amplitude", "length", "delay"):
            value = getattr(self.step, own)
            is_number = isinstance(value, int | float) and math.isfinite(value)
            if not is_number and getattr(value, "shape", None) != ():
                raise InputError(f"step.{own} must be one finite number, not {value!r}; to vary it, scan step.{own}")

    def _labels(self) -> dict[str, str]:
        symbol, bracket, unit = label_for(self.cell, self.step.parameter).partition(" (")
        time = f" ({self.time_unit})" * bool(self.time_unit)
        own = {"amplitude": f"step in {symbol}{bracket}{unit}", "length": f"step length{time}", "parameter": ""}
        return {**self.cell.labels, "step.delay": f"step delay{time}", **{f"step.{n}": text for n, text in own.items()}}

    def stepped(self, amplitude: Real) -> Flow:
        """The cell with so much added to the parameter, for good."""
        name = self.step.parameter
        return parameters.assign(self.cell, {name: parameters.find(self.cell, name).value + amplitude})

    def domain(self) -> dict[str, Flag]:
        return super().domain() | {"step.length > 0": self.step.length > 0, "step.delay >= 0": self.step.delay >= 0}
