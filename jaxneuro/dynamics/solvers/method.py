"""What a method must do: try a step, estimate its error, and give its dense output."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

from jax import Array

from ...core.aliases import Real
from ...numerics.vectors import Vector, moved, real

Field = Callable[[Array, Vector], Vector]
#: One row of a method's coefficients. Zeros at its end may be left out.
Row = tuple[float, ...]
#: The vectors x, F₀, F₁, … of the path x + θ(F₀ + (1 − θ)(F₁ + θ(F₂ + (1 − θ)(F₃ + …)))), for 0 ≤ θ ≤ 1.
Interpolant = tuple[Vector, ...]


def padded(rows: Sequence[Row], width: int) -> Array:
    """The rows as a matrix, for a loop over the stages."""
    return real([(*row, *[0] * (width - len(row))) for row in rows])


def interpolate(curve: Interpolant, theta: Real) -> Vector:
    value = curve[-1]
    for i in reversed(range(len(curve) - 1)):
        value = moved(curve[i], 1 - theta if i % 2 else theta, value)
    return value


class Trial(NamedTuple):
    """A step that has been computed, but not yet accepted."""

    end: Vector
    #: The field at the end, which the next step starts from.
    rate: Vector
    #: The velocity of the path at its start and its end.
    slopes: tuple[Vector, Vector]
    errors: tuple[Vector, ...]
    #: Whatever `Method.curve` needs.
    stages: list[Vector]


class Method(abc.ABC):
    order: int
    #: The power of the step size at which the error estimate shrinks.
    error_order: int
    implicit: ClassVar[bool] = False

    @abc.abstractmethod
    def attempt(self, field: Field, t: Array, x: Vector, rate: Vector, h: Array, estimate: bool) -> Trial:
        """One step from x, where the field is `rate`. The errors are left out unless `estimate` is set."""

    @abc.abstractmethod
    def curve(self, field: Field, t: Array, x: Vector, h: Array, stages: list[Vector]) -> Interpolant:
        """The dense output of a step, with an error of at most the order h^order."""

    def reach(self) -> float:
        """The length of the real stability interval: the largest h·λ for which a decay at the rate λ is stable."""
        return math.inf

    def error(self, sizes: list[Array]) -> Array:
        """One measure of the error from the sizes of `Trial.errors`."""
        return sizes[0]
