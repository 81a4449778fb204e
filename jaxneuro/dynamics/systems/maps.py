"""Systems in discrete time."""

import abc
from typing import ClassVar

from ...core.aliases import Flag, PyTree, Real
from .system import System, defines_noise


class Map(System):
    """A model that advances in steps. Give it a field `initial` and a method `step`.

    Its tangents come from automatic differentiation. To mark a step as undefined, return NaN.
    """

    time_unit: ClassVar[str] = "step"

    @abc.abstractmethod
    def step(self, s: PyTree) -> PyTree:
        """The state after `s`. An angle is returned unreduced, so that its turns can be counted."""

    def noise(self, s: PyTree) -> PyTree:
        """The amplitudes g in s ← step(s) + g z, with z standard normal. Optional, and shaped as for a `Flow`."""
        return []

    def has_noise(self) -> bool:
        return defines_noise(self, Map) or self.draws_every is not None

    def fires(self, s: PyTree) -> Flag | Real:
        """Whether, or how many times, the step from `s` spikes. Optional; see also `spike`."""
        raise NotImplementedError
