"""Finds the first event in a step, and carries the state and its tangents across it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.precision import epsilon
from ...numerics.vectors import Vector, choose, dot, length, moved, real, some, total
from ..fields.equations import Equations
from ..solvers import Interpolant, Trial, interpolate
from ..solvers.dense_output import DenseOutput, value_and_slope
from ..systems.flows import Guard
from ..systems.switches import Sides


class Modes(NamedTuple):
    """The discrete part of the state."""

    sides: Sides
    #: For each reset, whether its gauge has been below zero since it last fired.
    armed: tuple[Array, ...]


class Landing(NamedTuple):
    """Where the next step starts."""

    state: Vector
    rate: Vector
    #: Each tangent and its rate.
    tangents: tuple[tuple[Vector, Vector], ...]
    modes: Modes


class Cause(NamedTuple):
    #: The number of the gauge that cut the step short.
    which: Array
    spikes: Array
    on_section: Array
    #: The time in which the velocity changes by its own size, after the event.
    time_scale: Array


class Outcome(NamedTuple):
    """How a step ended."""

    #: Whether there was an event of any kind.
    changed: Array
    #: Whether a reset or a switch cut it short, and at which θ.
    cut: Array
    reach: Array
    #: The state and its velocity before any jump.
    end: Vector
    slope: Vector
    after: Landing
    cause: Cause
    #: The states between jumps that followed one another at once, as when a kick lifts a cell over its threshold.
    passed: tuple[Vector, ...]

    @classmethod
    def uneventful(cls, trial: Trial, tangents: list[Trial], modes: Modes, passed: int) -> "Outcome":
        no, after = jnp.array(False), Landing(trial.end, trial.rate, tuple((v.end, v.rate) for v in tangents), modes)
        cause = Cause(real(0), real(0), no, real(jnp.inf))
        return cls(no, no, real(1), trial.end, trial.slopes[1], after, cause, (trial.end,) * passed)


class Events:
    noise = property(lambda self: lambda value: self.error_scales((value,))[0])  # its released name

    def __init__(
        self, equations: Equations, error_scales: Callable[[Vector], Vector], in_units: Callable[[Vector], Vector]
    ) -> None:
        self.equations, self.error_scales, self.in_units = equations, error_scales, in_units
        resets = len(equations.resets)
        #: How many states `Outcome.passed` holds: one before each reset, if another event can set that off.
        self.passed = resets if resets + len(equations.kicks) > 1 else 0

    def start(self, t: Array, x: Vector, instant: float | Array) -> tuple[Vector, Modes]:
        """A state that begins clearly beyond a threshold is reset at once, if that brings it back."""
        equations, armed = self.equations, []
        for reset, guard in zip(equations.resets, equations.guards(()), strict=True):
            level, slope = value_and_slope(guard, t, x, equations.evaluate(t, x, None)[0])
            if not reset.at_start:  # an orbit that starts on the surface is leaving it
                armed.append(level + slope * instant < 0)
                continue
            beyond, jumped = level > abs(slope) * instant, equations.jump(reset, t, x)
            restores = guard(t, jumped) < 0
            x = choose(beyond & restores, jumped, x)
            armed.append(~beyond | restores)
        return x, Modes(equations.sides(t, x), tuple(armed))

    def _watched(self, modes: Modes) -> list[tuple[Guard, Any]]:
        return list(zip(self.equations.guards(modes.sides), (*modes.armed, *[True] * len(modes.sides)), strict=True))

    def suspected(self, dense: DenseOutput, modes: Modes) -> Any:
        """A cheap test that no event escapes."""
        return some(
            armed & ((dense.ends(guard)[2] >= 0) | dense.has_hump(guard)) for guard, armed in self._watched(modes)
        )

    def rearmed(self, t: Array, x: Vector, rate: Vector, modes: Modes, usual_step: Array) -> Modes:
        levels = (
            value_and_slope(guard, t, x, rate) for guard in self.equations.guards(modes.sides)[: len(modes.armed)]
        )
        clear = (level < -_blur(slope, usual_step) for level, slope in levels)
        return modes._replace(armed=tuple(old | new for old, new in zip(modes.armed, clear, strict=True)))

    def _time_scale(self, t: Array, x: Vector, rate: Vector, sides: Sides) -> Array:
        """The time in which the velocity changes by its own size."""
        bending = length(self.in_units(jax.jvp(lambda x: self.equations.field(t, x, sides), (x,), (rate,))[1]))
        return jnp.where(bending > 0, length(self.in_units(rate)) / bending, jnp.inf)

    def _first(
        self, dense: DenseOutput, curve: Interpolant, modes: Modes, usual_step: Array
    ) -> tuple[Array, list[Array]]:
        """The θ of the earliest event, and for each gauge whether it is that event."""
        reach, found = real(1), list[Array]()
        outlook = jnp.clip(
            self._time_scale(dense.t + dense.h, dense.end, dense.slopes[1], modes.sides), usual_step, 1000 * usual_step
        )
        for guard, armed in self._watched(modes):
            highest, theta = dense.rise(guard, curve, exact=True)
            slope = dense.ends(guard)[3]
            # An orbit that only creeps up to the surface, within the solver's error, has not crossed it.
            gradient = jax.grad(guard, 1)(dense.t, dense.end)
            error_scale = dot(tuple(map(abs, gradient)), self.error_scales(dense.end)) + _blur(slope, usual_step)
            crosses = armed & (highest >= 0) & ((highest > error_scale) | (slope * outlook > error_scale))
            # Near ties go to the earlier gauge, so that a section on a threshold is met before the reset.
            first = crosses & (~jnp.asarray(some(found)) | (theta < reach - 100 * epsilon()))
            reach, found = jnp.where(first, theta, reach), [*(earlier & ~first for earlier in found), first]
        return reach, found

    def time_to_threshold(self, t: Array, x: Vector, rate: Vector, modes: Modes) -> Array:
        """How soon the orbit would meet a reset if it kept its velocity."""
        times = []
        for guard, armed in self._watched(modes)[: len(modes.armed)]:
            level, slope = value_and_slope(guard, t, x, rate)
            times.append(jnp.where(armed & (level < 0) & (slope > 0), -level / slope, jnp.inf))
        return lax.stop_gradient(functools.reduce(jnp.minimum, times))

    def resolve(
        self, dense: DenseOutput, tangent_curves: list[Interpolant], modes: Modes, kicks_due: list[Array], usual_step: Array,
        straight: Array | bool = False,
    ) -> Outcome:  # fmt: skip
        """A `straight` arc keeps its velocity to the end, where the field itself may have overflowed."""
        equations, curve = self.equations, dense.curve()
        guards, count = equations.guards(modes.sides), len(equations.resets)
        reach, found = self._first(dense, curve, modes, usual_step)
        cut = jnp.asarray(some(found))
        t, end = dense.t + reach * dense.h, choose(cut, interpolate(curve, reach), dense.end)
        slope = choose(straight, dense.slopes[0], equations.field(t, end, modes.sides))
        before = [value_and_slope(guard, t, end, slope) for guard in guards]

        def is_displaced(i: int, level: Array) -> Array:
            return abs(level - before[i][0]) > _blur(before[i][1], usual_step) + 8 * epsilon() * abs(level)

        def settle(i: int, level: Array) -> Array:
            """A switch's new side. Its level may have jumped with the state, or with a switch before it."""
            side = modes.sides[i]
            return jnp.where(
                is_displaced(count + i, jnp.where(side, -level, level)), level > 0, side ^ found[count + i]
            )

        # A switch can lift a reset past its threshold, as a kick can.
        lifted = equations.guards(equations.settled(t, end, settle)) if equations.holding else guards

        def jump(t: Array, x: Vector) -> tuple[Vector, tuple[list[Array], list[Vector]]]:
            causes = (*found[:count], *(due & ~cut for due in kicks_due))
            for event, happens in zip(list[Any]([*equations.resets, *equations.kicks]), causes, strict=True):
                x = choose(happens, equations.jump(event, t, x), x)
            fired, passed = [], []
            for reset, guard, armed, first, (old, speed) in zip(
                equations.resets, lifted, modes.armed, found, before, strict=False
            ):
                pushed = armed & ~first & (guard(t, x) >= 0) & (guard(t, x) - old > _blur(speed, usual_step))
                passed.append(x)
                x = choose(pushed, equations.jump(reset, t, x), x)
                fired.append(first | pushed)
            return x, (fired, passed)

        state, (fired, passed) = jump(t, end)
        levels = [guard(t, state) for guard in lifted[:count]]

        displaced = [is_displaced(i, level) for i, level in enumerate(levels)]
        sides = equations.settled(t, state, settle) if modes.sides else ()
        rate = equations.field(t, state, sides)
        armed = []
        for i, was_armed in enumerate(modes.armed):
            # A reset that leaves the state on its surface is armed again if it has stopped the crossing.
            stopped = value_and_slope(guards[i], t, state, rate)[1] <= epsilon() ** 0.5 * abs(before[i][1])
            armed.append(jnp.where(fired[i], jnp.where(displaced[i], levels[i] < 0, stopped), was_armed))

        def carry(tangent_curve: Interpolant) -> tuple[Vector, Vector]:
            """The saltation: a neighbour meets the surface later by `delay`, jumps there, and is brought back."""
            vector, delay = interpolate(tangent_curve, reach), real(0)
            for guard, first, (_, speed) in zip(guards, found, before, strict=True):
                offset = jax.jvp(functools.partial(guard, t), (end,), (vector,))[1]
                delay = jnp.where(first, -offset / jnp.where(first, speed, 1), delay)
            jumped = jax.jvp(jump, (t, end), (delay, moved(vector, delay, slope)), has_aux=True)[1]
            vector = moved(jumped, -delay, rate)
            return vector, jax.jvp(lambda x: equations.field(t, x, sides), (state,), (vector,))[1]

        spikes = total([real(0), *(real(f) for f, reset in zip(fired, equations.resets, strict=True) if reset.spike)])
        on_section = fired[0] if equations.section else jnp.array(False)
        tangents = tuple(map(carry, tangent_curves))
        which = total([real(0), *(jnp.where(first, i, 0) for i, first in enumerate(found))])
        after = Landing(state, rate, tangents, Modes(sides, tuple(armed)))
        cause = Cause(which, spikes, on_section, self._time_scale(t, state, rate, sides))
        return Outcome(some([cut, *kicks_due]), cut, reach, end, slope, after, cause, tuple(passed[: self.passed]))


def _blur(slope: Array, usual_step: Array) -> Array:
    """How far from zero rounding may leave the gauge of an event that has just been located."""
    return abs(slope) * usual_step * epsilon() ** 0.5
