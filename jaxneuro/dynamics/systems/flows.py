"""Systems in continuous time, and the events that interrupt them."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.vectors import Vector
from .system import Defaults, System

#: A number that depends on the time and the state. An event is its rise through zero.
Guard = Callable[[Array, Vector], Array]


class Reset(NamedTuple):
    """When `when(t, s)` rises through zero, or a kick lifts it past zero, the state becomes `to(t, s)`.

    It counts as a spike, unless `spike` is False or the model has a spike threshold. An orbit that starts beyond
    the threshold is reset at once, unless `at_start` is False.
    """

    when: Callable[[Array, Any], Any]
    to: Callable[[Array, Any], Any]
    spike: bool = True
    at_start: bool = True


class Kick(NamedTuple):
    """At the times `first`, `first + every`, … the state becomes `to(t, s)`."""

    every: Any
    to: Callable[[Array, Any], Any]
    first: Any = 0.0


class Flow(System):
    """A differential equation. Give it a field `initial` and a method `field`.

    Events are located inside the step, and tangents and derivatives cross them with the saltation
    correction. Write a piecewise field with `switch`, so that its changes are events too.
    """

    defaults: ClassVar[Defaults] = Defaults(transient=500, duration=1000)

    @abc.abstractmethod
    def field(self, t: Array, s: Any) -> Any:
        """The time derivative of the state `s`."""

    def events(self) -> Sequence[Reset | Kick]:
        return ()

    def drive_period(self) -> Any:
        """The period of the forcing, if the field has one. A `Kick` needs no such declaration."""
        return None

    def fastest_decay(self) -> Any:
        """The largest rate at which a perturbation decays, if it is known. Fixed steps too long for it are refused."""
        return None


def exprel(x: Any) -> Array:
    """(exp x − 1)/x, with the right value and derivatives at 0.

    A gating rate such as 0.1 (V + 40)/(1 − exp(−(V + 40)/10)) is `1 / exprel(-(V + 40) / 10)`.
    """
    return _smooth_exprel(jnp.asarray(x, jnp.result_type(x, 1.0)))


@jax.jit
def _smooth_exprel(x: Array) -> Array:
    small = abs(x) < (0.01 if x.dtype == jnp.float64 else 0.3)
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = 1 + near * (1 / 2 + near * (1 / 6 + near * (1 / 24 + near * (1 / 120 + near * (1 / 720 + near / 5040)))))
    return jnp.where(small, series, jnp.expm1(far) / far)
