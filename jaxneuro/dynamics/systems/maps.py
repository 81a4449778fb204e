"""Systems in discrete time."""

import abc
from typing import Any, ClassVar

from .system import System


class Map(System):
    """A model that advances in steps. Give it a field `initial` and a method `step`.

    Its tangents come from automatic differentiation. To mark a step as undefined, return NaN.
    """

    time_unit: ClassVar[str] = "step"

    @abc.abstractmethod
    def step(self, s: Any) -> Any:
        """The state after `s`. An angle is returned unreduced, so that its turns can be counted."""

    def fires(self, s: Any) -> Any:
        """Whether, or how many times, the step from `s` spikes. Optional; see also `spike`."""
        raise NotImplementedError
