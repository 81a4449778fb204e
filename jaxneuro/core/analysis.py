"""The base of the built-in analyses, and how an analysis describes what it returns."""

import abc
import logging
from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import parameters
from .compilation import compiled, is_traced, kept
from .derivatives import Qualified, by_forward_mode
from .precision import warn_if_float32_by_accident


@dataclass(frozen=True)
class Variable:
    """What is stored with one output, and how it is drawn."""

    long_name: str
    #: The typeset symbol, without dollar signs.
    symbol: str = ""
    units: str = ""
    #: The names of its own axes, if it is an array.
    dims: tuple[str, ...] = ()
    #: "signed" centres the colours on zero, "count" has one colour for each whole number, "cloud" is drawn as dots,
    #: and "cyclic" is a phase in cycles.
    style: Literal["plain", "signed", "count", "cloud", "cyclic"] = "plain"
    #: The meanings of the codes 0, 1, 2, ..., if it is a verdict.
    flags: tuple[str, ...] = ()
    #: The values along its first own axis, if that is a continuous one such as the phase, and its label.
    ticks: tuple[float, ...] = ()
    ticks_label: str = ""
    #: A level, and the warning that is logged if any value exceeds it.
    alarm: tuple[float, str] | None = None
    #: False for one that has no meaningful derivative, such as an error estimate.
    smooth: bool = True

    @property
    def is_smooth(self) -> bool:
        return self.smooth and not (self.flags or self.alarm or self.style == "count")


class Analysis(eqx.Module):
    """A pure function from a model to named arrays, with a `status` among them."""

    @abc.abstractmethod
    def evaluate(self, model: Any) -> dict[str, Array]:
        """The result at one point. The model's numbers are arrays of the current precision."""

    @abc.abstractmethod
    def variables(self, model: Any) -> dict[str, Variable]:
        """A description of each output but `status`."""

    def qualified(self, model: Any) -> Qualified:
        """The same result, for forward derivatives, with the doubts about them."""
        return self.evaluate(model), {}

    def domain(self, model: Any) -> dict[str, Any]:
        """Conditions that it adds to the model's own `domain`."""
        return {}

    def settings(self, model: Any) -> dict[str, Any]:
        """The settings in force for this model, defaults included, for the record kept with a result."""
        return {path: leaf.value for path, leaf in parameters.leaves(self).items()}

    def __call__(self, model: Any) -> dict[str, Array]:
        warn_if_float32_by_accident()
        values = parameters.numbers(model)
        skeleton = parameters.assign(model, dict.fromkeys(values))

        def evaluate(values: dict[str, Any]) -> dict[str, Array]:
            return self.evaluate(parameters.assign(skeleton, {path: jnp.asarray(v) for path, v in values.items()}))

        if is_traced(values):
            return evaluate(values)

        function, described = kept(self, skeleton, values, lambda: (compiled(evaluate, values), self.variables(model)))
        result = function(values)
        for warning in alarms(described, result):
            logging.getLogger("jaxneuro").warning(warning)
        return jax.device_put(result)


class Search(Analysis):
    """An analysis that has open-ended loops. It writes `qualified`, and gets derivatives in both modes."""

    @abc.abstractmethod
    def qualified(self, model: Any) -> Qualified: ...

    def values(self, model: Any) -> dict[str, Array]:
        return self.qualified(model)[0]

    def evaluate(self, model: Any) -> dict[str, Array]:
        self.variables(model)
        return by_forward_mode(self.values, model, self.qualified)


def alarms(described: dict[str, Variable], values: dict[str, Any]) -> dict[str, int]:
    """The warnings that these values call for, each with the number of values that do."""
    counts = {v.alarm[1]: int((np.asarray(values[n]) > v.alarm[0]).sum()) for n, v in described.items() if v.alarm}
    return {warning: count for warning, count in counts.items() if count}
