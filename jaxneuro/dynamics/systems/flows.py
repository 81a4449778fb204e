"""Systems in continuous time, and the events that interrupt them."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...core.aliases import PyTree, Real
from ...numerics.vectors import Vector
from .system import Defaults, System, UsualTime, declared_noise

#: An event function: a number that depends on the time and the state. The event is its rise through zero.
Guard = Callable[[Array, Vector], Array]

#: Below these, in float64 and in float32, `exprel` is its Taylor series, since the quotient's derivatives cancel near
#: 0. The first term that is left out, x⁷/8!, is then below rounding.
_SERIES, _SINGLE_SERIES = 0.01, 0.3


class Reset(NamedTuple):
    """When `when(t, s)` rises through zero, or a kick lifts it past zero, the state becomes `to(t, s)`.

    It counts as a spike, unless `spike` is False or the model has a spike threshold. An orbit that starts beyond
    the threshold is reset at once, unless `at_start` is False.

    With a `delay`, the state changes that much later than the crossing, as when a spike arrives along an axon. Any
    number may be on their way. Such a reset counts as a spike, at its crossing, only if no undelayed one does.
    """

    when: Callable[[Array, PyTree], Real]
    to: Callable[[Array, PyTree], PyTree]
    spike: bool = True
    at_start: bool = True
    delay: Real | None = None


class Kick(NamedTuple):
    """At the times `first`, `first + every`, … the state becomes `to(t, s)`."""

    every: Real
    to: Callable[[Array, PyTree], PyTree]
    first: Real = 0.0


class Flow(System):
    """A differential equation. Give it a field `initial` and a method `field`.

    Events are located inside the step, and tangents and derivatives cross them with the saltation
    correction. Write a piecewise field with `switch`, so that its changes are events too.

    A method `noise(t, s)` gives the amplitudes g in ds = field dt + g dW. A state gives each variable, or each element
    of an array, a source of its own. A list of states gives one source for each, which all its variables share. Write
    a plain 0 where there is no noise.
    """

    defaults: ClassVar[Defaults] = Defaults(transient=UsualTime(500), duration=UsualTime(1000))
    #: "ito" or "stratonovich". It is needed only if the noise depends on a variable that noise drives.
    calculus: ClassVar[str | None] = None
    #: Whether it is a `DelayFlow`, or is built around one.
    reads_past: ClassVar[bool] = False

    @abc.abstractmethod
    def field(self, t: Array, s: PyTree, *more: PyTree, **named: PyTree) -> PyTree:
        """The time derivative of the state `s`. Only that of a `DelayFlow` is given more."""

    def has_noise(self) -> bool:
        return declared_noise(self, arguments=2) is not None or self.draws_every is not None

    def events(self) -> Sequence[Reset | Kick]:
        return ()

    def drive_period(self) -> Real | None:
        """The period of the forcing, if the field has one. A `Kick` needs no such declaration."""
        return None

    def fastest_decay(self) -> Real | None:
        """The largest rate at which a perturbation decays, if it is known. Fixed steps too long for it are refused."""
        return None


def exprel(x: ArrayLike) -> Array:
    """(exp x − 1)/x, with the right value and derivatives at 0.

    A gating rate such as 0.1 (V + 40)/(1 − exp(−(V + 40)/10)) is `1 / exprel(-(V + 40) / 10)`.
    """
    return _smooth_exprel(jnp.asarray(x, jnp.result_type(x, 1.0)))


# The prefix `_smooth` tells `fields.inspection` that the comparison inside is no jump.
@jax.jit
def _smooth_exprel(x: Array) -> Array:
    small = abs(x) < (_SERIES if x.dtype == jnp.float64 else _SINGLE_SERIES)
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = 1 + near * (1 / 2 + near * (1 / 6 + near * (1 / 24 + near * (1 / 120 + near * (1 / 720 + near / 5040)))))
    return jnp.where(small, series, jnp.expm1(far) / far)
