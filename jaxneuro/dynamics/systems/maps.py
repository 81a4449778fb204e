"""Systems in discrete time."""

import abc
from typing import ClassVar

from ...core.aliases import Flag, PyTree, Real
from .system import System, declared_noise


class Map(System):
    """A model that advances in steps. Give it a field `initial` and a method `step`.

    Its tangents come from automatic differentiation. To mark a step as undefined, return NaN.
    A method `noise(s)`, shaped as for a `Flow`, gives the amplitudes g in s ← step(s) + g z, with z standard normal.
    """

    time_unit: ClassVar[str] = "step"

    @abc.abstractmethod
    def step(self, s: PyTree) -> PyTree:
        """The state after `s`. An angle is returned unreduced, so that its turns can be counted."""

    def has_noise(self) -> bool:
        return declared_noise(self, arguments=1) is not None or self.draws_every is not None

    def fires(self, s: PyTree) -> Flag | Real:
        """Whether, or how many times, the step from `s` spikes. Optional; see also `spike`."""
        raise NotImplementedError
