"""Measures that do an experiment of their own on the attractor, once the run has found it."""

import abc
from collections.abc import Callable
from typing import ClassVar

from jax import Array

from ..analyses.analysis import Analysis
from ..core.model import Model
from ..dynamics.systems.system import System
from .measure import Measure


class Probe(Measure):
    """Its model is built around a cell. The run follows that cell, and `finish` goes on from where the run ended.

    So the run does not depend on the experiment's own parameters, and an engine does it once for all their values.
    `orbit.asked` is the whole model. Among its values, `finish` may give a `status`.
    """

    #: Whether other measures may share its run.
    is_sociable: ClassVar[bool] = True
    #: Set by `Observe`, which lies above this module.
    observed_by: ClassVar[Callable[..., Analysis]]

    @abc.abstractmethod
    def followed(self, model: Model) -> System:
        """The cell. A model of the wrong kind is refused here."""

    def names(self, model: Model) -> tuple[str, ...]:
        """The variables that it reads or changes."""
        return ()

    def options(self) -> dict[str, object]:
        """Its arguments, for the record kept with a result."""
        return {}

    def own_window(self) -> tuple[float, float] | None:
        """The transient and the duration of an experiment that starts from `initial`, and so needs no run at all."""
        return None

    def alone(self) -> Analysis:
        return type(self).observed_by(self)

    def __call__(self, model: Model) -> dict[str, Array]:
        return self.alone()(model)
