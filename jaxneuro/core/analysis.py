"""The base of the built-in analyses, and how an analysis describes what it returns."""

import abc
from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import parameters
from .compilation import Cache, compiled, is_traced
from .precision import is_double, warn_if_float32_by_accident
from .snapshot import snapshot

_calls = Cache()


@dataclass(frozen=True)
class Variable:
    """What is stored with one output, and how it is drawn."""

    long_name: str
    #: The typeset symbol, without dollar signs.
    symbol: str = ""
    units: str = ""
    #: The names of its own axes, if it is an array.
    dims: tuple[str, ...] = ()
    #: "signed" centres the colours on zero, "count" has one colour for each whole number, "cloud" is drawn as dots.
    style: Literal["plain", "signed", "count", "cloud"] = "plain"
    #: The meanings of the codes 0, 1, 2, ..., if it is a verdict.
    flags: tuple[str, ...] = ()


class Analysis(eqx.Module):
    """A pure function from a model to named arrays, with a `status` among them."""

    @abc.abstractmethod
    def evaluate(self, model: Any) -> dict[str, Array]:
        """The result at one point. The model's numbers are arrays of the current precision."""

    @abc.abstractmethod
    def variables(self, model: Any) -> dict[str, Variable]:
        """A description of each output but `status`."""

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

        def key() -> Any:
            return snapshot(skeleton, self), *((np.shape(v), v.dtype) for v in values.values()), is_double()

        return jax.device_put(_calls.fetch_traced(key, lambda: compiled(evaluate, values))(values))
