"""Flows with both noise and delays. A path that noise drives has no slope, so its records are straight.

Steps land on the echoes of jumps and on arrivals, as they do on any set time. A guard that an echo has moved is found
at the start of the next step.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from ....core.errors import InputError
from ....core.parameters import name_of
from ....numerics import random
from ....numerics.vectors import Vector, minus, real, some
from ...fields.delays import NoisyDelayEquations
from ...fields.equations import Equations
from ...solvers import Interpolant
from ...solvers.clock import Clock
from ...systems.draws import IN_FIELD, drawing
from ...systems.switches import Sides
from ...systems.system import NOISE_OFF
from ..noisy_advance import advance_by, fit
from ..noisy_stepper import NoisyStepper
from ..stepper import Point, Step
from .ring import SMOOTH, line
from .setup import Ending, without_past
from .stepper import DelayStepper
from .tangents import frame_of
from .window import Slot, Window


class NoisyDelayStepper(DelayStepper, NoisyStepper):
    equations: NoisyDelayEquations
    kind_of_equations = NoisyDelayEquations

    @property
    def terms(self) -> int:
        return 2

    @property
    def deepest(self) -> int:
        return 1

    def _use_equations(self, equations: Equations) -> None:
        super()._use_equations(equations)
        every = equations.model.draws_every

        @jax.jit
        def evaluate(
            window: Window, key: random.Words, middle: Array, t: Array, x: Vector, sides: Sides
        ) -> tuple[Vector, Vector]:
            with drawing(key, (middle / (every or 1)).astype(jnp.int32), IN_FIELD):
                return self.reading(window).equations.with_amplitudes(t, x, sides)

        self._evaluate_in = evaluate

    def reading(self, window: Window | None) -> "NoisyDelayStepper":
        if window is None:
            return self
        return (
            super().reading(window)._with(evaluate=functools.partial(self._evaluate_in, window._replace(tangents=())))
        )

    def coin_of(self, reset: int) -> int:
        """A delayed reset must be sent off exactly when an undelayed one with the same guard fires."""
        assert isinstance(self.frozen, NoisyDelayEquations)
        return super().coin_of(self.frozen.twins[reset])

    def history_step(self, span: Array) -> Array:
        return self.first_step()

    def check_tangents(self) -> None:
        if self.is_eventful:
            raise InputError(
                f"{name_of(self.space.model)} has noise, delays and events, and no Lyapunov exponent is computed for "
                f"all three together; measure its spikes, or {NOISE_OFF}"
            )
        super().check_tangents()

    def advance(self, point: Point, until: Clock) -> Step:
        point = self._reviewed(point)
        here, (outlooks, window) = without_past(point), self.looking(point.clock.t, point.memory.past, frame_of(point))
        h, lands, due = fit(self, here, until)
        plan = self.plan(point, outlooks, h, lands, here.memory.pacing.h)
        starts, kept = [here.state, *(self.from_units(own.vector) for own in here.frame)], ~plan.is_changed
        if window:
            overlaps = self.overlaps(plan)
            guesses = [line(self.recorded(x), None, self.terms) for x in starts]
            window = window.with_guess(overlaps, Slot(*[real(0)] * 3), guesses)
        due = [flag & kept for flag in due]
        step = advance_by(self.reading(window), here, until, plan.h, lands & kept, due, plan.arrivals)

        end = step.ending
        curves: list[Interpolant] = [
            (start, minus(last, start)) for start, last in zip(starts, (end.before, *end.tangents), strict=True)
        ]
        jumps = some((a != b).any() for a, b in self.recorded(list(zip(end.before, end.state, strict=True))))
        is_taken, order = (step.dt > 0) | end.jumped, jnp.where(jumps, 0, real(SMOOTH))
        ending = Ending(is_taken, step.dt, step.dt, curves, order, jnp.logical_not(end.cut), end.sent)
        return dataclasses.replace(step, before=point, after=self.remembered(point, step.after, outlooks, plan, ending))
