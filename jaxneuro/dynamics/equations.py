"""A flow as functions of flat states, which is how the solver sees it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.errors import InputError
from ..core.parameters import name_of
from .arcs import Gauge
from .flows import Flow, Kick, Reset
from .inspection import Findings, inspect
from .switches import Held, Sides, with_sides
from .system import Space
from .vectors import Vector, real


class Equations:
    def __init__(self, model: Flow, section: Reset | None = None) -> None:
        self.model, self.space = model, Space(model)
        events = model.events()
        if (
            isinstance(events, Reset | Kick)
            or not isinstance(events, tuple | list)
            or not all(isinstance(e, Reset | Kick) for e in events)
        ):
            raise InputError(f"{name_of(model)}.events must return a list of Reset and Kick")
        #: The section, if there is one, is the first reset. It changes nothing, and ends the run.
        self.section = section is not None
        self.resets = [event for event in (section, *events) if isinstance(event, Reset)]
        self.kicks = [event for event in events if isinstance(event, Kick)]
        declared = model.drive_period()
        #: (first, every) of each clock: those of the kicks, after that of a declared drive. The first beats.
        self.timers = [(real(k.first), real(k.every)) for k in self.kicks]
        self.timers[:0] = [] if declared is None else [(real(declared), real(declared))]
        self.evaluate = jax.jit(self._evaluate)

    @functools.cached_property
    def holding(self) -> list[int]:
        """The resets whose `when` has a switch in it."""

        def levels(reset: Reset) -> Any:
            return jax.eval_shape(
                lambda t, x: with_sides(lambda: self._level(reset, t, x), None)[1], real(0), self.space.initial
            )

        return [i for i, reset in enumerate(self.resets) if levels(reset)]

    def _level(self, reset: Reset, t: Array, x: Vector) -> Array:
        level = reset.when(t, self.space.pack(x))
        if np.ndim(level) or jnp.result_type(level) == jnp.bool_:
            raise InputError("the `when` of a Reset must give one number that rises through zero, such as s.v - 30")
        return real(level)

    def _evaluate(self, t: Array, x: Vector, sides: Held) -> tuple[Vector, tuple[Array, ...], dict[int, Array]]:
        """The field, the levels of the switches, and those of the resets that hold a switch."""
        holding = self.holding

        def both() -> Any:
            return self.model.field(t, self.space.pack(x)), {i: self._level(self.resets[i], t, x) for i in holding}

        (rate, resets), levels = with_sides(both, sides)
        return self.space.unpack(rate, "field"), levels, resets

    def field(self, t: Array, x: Vector, sides: Sides) -> Vector:
        return self.evaluate(t, x, sides)[0]

    def sides(self, t: Array, x: Vector) -> Sides:
        return tuple(level > 0 for level in self.evaluate(t, x, None)[1])

    def settled(self, t: Array, x: Vector, choose: Callable[[int, Array], Array]) -> Sides:
        """The sides that `choose(number, level)` gives. Each level sees the sides that were chosen before it."""
        sides: list[Array] = []

        def note(number: int, level: Array) -> Array:
            sides.append(choose(number, level))
            return sides[-1]

        self._evaluate(t, x, note)
        return tuple(sides)

    @functools.cached_property
    def switches(self) -> int:
        return len(jax.eval_shape(self.sides, real(0), self.space.initial))

    @functools.cached_property
    def findings(self) -> Findings:
        def everything(t: Array, x: Vector, sides: Sides) -> Any:
            return self.evaluate(t, x, sides), [gauge(t, x) for gauge in self.gauges(sides)[self.section :]]

        traced = jax.make_jaxpr(everything)(real(0), self.space.initial, (jnp.array(True),) * self.switches)
        return inspect(traced.jaxpr, len(self.space.initial))

    def gauges(self, sides: Sides) -> list[Gauge]:
        """For each reset and then each switch, the number whose rise through zero is the event."""

        def of_reset(i: int, t: Array, x: Vector) -> Array:
            return self.evaluate(t, x, sides or None)[2][i] if i in self.holding else self._level(self.resets[i], t, x)

        def of_switch(i: int, t: Array, x: Vector) -> Array:
            level = self.evaluate(t, x, sides)[1][i]
            return jnp.where(sides[i], -level, level)

        resets = [functools.partial(of_reset, i) for i in range(len(self.resets))]
        return [*resets, *(functools.partial(of_switch, i) for i in range(len(sides)))]

    def jump(self, event: Reset | Kick, t: Array, x: Vector) -> Vector:
        return self.space.unpack(event.to(t, self.space.pack(x)), f"events: the `to` of a {type(event).__name__}")
