"""What the stepper of a flow is set up with: its equations, its method, its tolerances and its limits on a step.

`advance` and `fixed_steps` take steps with these, and `FlowStepper` puts it all together.
"""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import PyTree, Real
from ...core.parameters import name_of
from ...core.precision import is_double
from ...numerics.vectors import Vector, largest, lowered, real
from ..fields.equations import Equations
from ..fields.pulses import Pulses
from ..solvers import Interpolant, Trial
from ..solvers.control import StepControl
from ..solvers.stiffness import either_curve
from ..systems.flows import Flow, Reset
from ..systems.scales import Scales, of_flow
from ..systems.switches import Sides
from ..systems.system import Solving
from . import blow_up
from .damped import field_for
from .events import Events
from .flow_memory import Memory
from .stepper import Point, Stepper
from .tangents import Frame, Tangent

T = TypeVar("T")
#: An orbit closes if it returns within so many times rtol, since the error of a whole turn is that of many steps.
#: The bounds keep a tight rtol from making a cycle slow to recognise, and a loose one from merging distinct returns.
_CLOSING, _TIGHTEST_CLOSING, _LOOSEST_CLOSING = 1e3, 1e-5, 1e-3
#: `tolerance` and `accuracy` for fixed steps, which have no rtol, in float64 and in float32. Their returns jitter with
#: the place of the mark in its step, so they cannot close as tightly.
_FIXED, _SINGLE_FIXED = (1e-4, 1e-10), (1e-3, 1e-6)
#: Events within this share of the run are simultaneous, in float64 and in float32. It must lie above the error of a
#: located time, and below any true interval.
_INSTANT, _SINGLE_INSTANT = 1e-10, 1e-8
#: The marks that a cycle may have. Without a drive they are maxima, of which one burst can hold hundreds.
_MOST_MAXIMA, _MOST_BEATS = 512, 64
#: The fewest adaptive steps in a run. At rest the error estimate vanishes, and would let the step grow without bound.
_STEPS_PER_RUN = 20
#: The fewest in a period of the forcing, so that the stages sample each of its half waves, and in a run whose forcing
#: has no known period. More would see finer detail, but slow down a cell at rest.
_STEPS_PER_PERIOD, _STEPS_PER_FORCED_RUN = 8, 1000
#: The fewest in a turn of an angle, so that no step holds two passages of one level.
_STEPS_PER_TURN = 4


class FlowSetup(Stepper):
    """All that one step of a flow depends on."""

    closes_at_rest = False
    kind_of_equations = Equations
    control: StepControl
    pulses: Pulses | None
    #: Enough for some tens of bursts of a thousand spikes, and a few seconds' work for a small cell.
    budget = 5_000_000
    longest_step: Real | None = None
    tangent_floor: Real | None = None
    #: If given, the derivative of the time is kept to that of this one: see `FlowStepper.keeping_time`.
    time_origin: Array | None = None

    def __init__(
        self, model: Flow, solving: Solving, horizon: float, section: Reset | None = None, scales: Scales | None = None
    ) -> None:
        equations = self.kind_of_equations(model, section)
        if solving.apart is not None and section is None:
            equations = equations.bundled(solving.apart)
        self.space = equations.space
        control = self._settled(solving, horizon)
        self._use_control(dataclasses.replace(control, rolled=self.space.whole is not self.space))
        self._use_equations(equations)
        self.drive = equations.timers[0][1] if equations.timers else None
        self.fires = any(reset.spike for reset in equations.resets)
        self.jumps = bool(equations.kicks or equations.resets[equations.section :])
        self.neutral = int(self.drive is None and not equations.findings.timed)
        self.longest = _MOST_MAXIMA if self.drive is None else _MOST_BEATS
        #: The number of guards, and whether the orbit may blow up on its way to a reset (see `blow_up`).
        self.surfaces = len(equations.resets) + equations.switches
        self.explosive = (
            self.control.adaptive and bool(equations.resets) and blow_up.is_possible(equations.held_terms())
        )
        if equations.findings.stepped:
            _warn_of_steps(type(model), name_of(model))
        if self.pulses and (self.pulses.hidden or (self.pulses.shaped and not self.control.adaptive)):
            _warn_of_pulses(type(model), name_of(model), self.control.adaptive)
        if self.is_sampled and self.pulses and not solving.max_steps:
            self.control = dataclasses.replace(self.control, max_steps=self.control.max_steps + 2 * self.pulses.samples)
        self._keep_scales(scales)

    def _settled(self, asked: Solving, horizon: float) -> StepControl:
        return StepControl.settle(asked, self.space.model.defaults, horizon, self.space.dimension)

    def _use_control(self, control: StepControl) -> None:
        self.control, self.fixed_step = control, None if control.adaptive else control.dt
        if control.rtol is None:
            self.tolerance, self.accuracy = _FIXED if is_double() else _SINGLE_FIXED
        else:
            closing, least, most = _CLOSING * control.rtol, _TIGHTEST_CLOSING, _LOOSEST_CLOSING
            tolerance = min(max(closing, least), most) if isinstance(closing, float) else jnp.clip(closing, least, most)
            self.tolerance, self.accuracy = tolerance, control.rtol
        #: Events that are closer together than this are simultaneous.
        self.instant = control.horizon * (_INSTANT if is_double() else _SINGLE_INSTANT)

    def _use_equations(self, equations: Equations) -> None:
        self.equations, method, adaptive = equations, self.control.method, self.control.adaptive
        declared = equations.model.drive_period() is not None
        self.pulses = Pulses(equations.held_terms(), declared) if equations.findings.timed else None

        # Compiled functions are traced once, however many tangents and loops use them.
        @jax.jit
        def attempt(t: Array, h: Array, sides: Sides, x: Vector, rate: Vector) -> Trial:
            return method.attempt(field_for(equations, x, sides), t, x, rate, h, adaptive)

        @jax.jit
        def curve(
            t: Array, h: Array, sides: Sides, implicit: Array | None, x: Vector, stages: list[Vector]
        ) -> Interpolant:
            field = field_for(equations, x, sides)
            if implicit is None:
                return method.curve(field, t, x, h, stages)
            return either_curve(implicit, field, t, x, h, stages)

        self.attempt, self.curve = attempt, curve

    @property
    def is_eventful(self) -> bool:
        return bool(self.surfaces or self.equations.kicks)

    @property
    def is_sampled(self) -> bool:
        """Whether a recording or a table drives it."""
        return bool(self.pulses and self.pulses.sampled)

    def next_sample(self, point: Point) -> Array:
        assert self.pulses
        return self.pulses.next_sample(point.clock.t, (*point.state, *point.memory.modes.sides))

    def jvp(self, number: int, function: Callable[..., T], primals: PyTree, tangents: PyTree) -> tuple[T, T]:
        """`function(self, *primals)`, and its derivative along the frame's tangent with this number."""
        return jax.jvp(functools.partial(function, self), primals, tangents)

    def pushed(self, number: int, function: Callable[..., T], primals: PyTree, tangents: PyTree) -> T:
        """The derivative alone."""
        return self.jvp(number, function, primals, tangents)[1]

    def tangent_floors(self, frame: Frame, h: Array) -> list[Array | None]:
        """For each tangent, the length below which a step of length h need not resolve it."""
        floor = self.tangent_floor
        # A tangent that has shrunk so far that it was rescaled is below any floor.
        return [None if floor is None else jnp.where((t.doublings < 0) & (floor > 0), jnp.inf, floor) for t in frame]

    @property
    def events(self) -> Events:
        return Events(self.equations, self.error_scales, self.in_units)

    def find_scales(self) -> Scales:
        return of_flow(self.space, self.velocity, self.equations.event_sizes, self.space.model.defaults.duration)

    def settings(self) -> dict[str, str | Real]:
        return self.control.settings()

    def error_scale(self, value: Array, place: int | None = None) -> Array:
        return self.control.error_scale(value, self.unit(place))

    def return_scale(self, value: Array, excursion: Array, place: int | None = None) -> Array:
        return excursion + self.error_scale(value, place) / self.tolerance

    def velocity(self, t: Array, state: Vector) -> Vector:
        return self.equations.evaluate(t, state, None)[0]

    def with_tangents(self, point: Point, vectors: list[Vector]) -> Point:
        rate_of = functools.partial(self.equations.tangent_rate, point.clock.t, point.state, point.memory.modes.sides)
        rates = (self.in_units(rate_of(self.from_units(v))) for v in vectors)
        return point._replace(frame=tuple(Tangent(v, rate, real(0)) for v, rate in zip(vectors, rates, strict=True)))

    def usual_step(self, memory: Memory) -> Array:
        """The fixed step, or the controller's proposal within the limits that the error estimate knows nothing of."""
        control = self.control
        if memory.controller is None:
            assert control.dt is not None
            return real(control.dt)
        limits: list[Real] = [real(control.horizon * (1 / _STEPS_PER_RUN) if control.dt is None else control.dt)]
        limits += [] if self.longest_step is None else [self.longest_step]
        limits += [memory.stiffness.longest_step] if memory.stiffness else []
        if self.pulses:
            limit = (
                real(control.horizon / _STEPS_PER_FORCED_RUN) if self.drive is None else self.drive / _STEPS_PER_PERIOD
            )
            if self.stimulus is not None and self.drive is None:
                limit = jnp.where(self.stimulus.period > 0, self.stimulus.period / _STEPS_PER_PERIOD, limit)
                limit = jnp.where(self.stimulus.idle, jnp.inf, limit)
            limits.append(limit)
        turning = zip(self.space.turns, memory.rate, strict=True)
        limits += [turn / _STEPS_PER_TURN / largest([abs(rate)]) for turn, rate in turning if turn]
        return lax.stop_gradient(lowered(memory.controller.h, functools.reduce(lowered, limits)))


# The cache gives each warning once for a class of models.
@functools.cache
def _warn_of_pulses(kind: type, name: str, adaptive: bool) -> None:
    logging.getLogger("jaxneuro").warning(
        "the field of %s reads the time through a table, a loop or a branch, so a short pulse in it can be stepped "
        "over; give rtol together with a dt that is shorter than the pulse"
        if adaptive
        else "fixed steps do not follow the stimulus of %s, so a pulse that is shorter than dt can be stepped over",
        name,
    )


@functools.cache
def _warn_of_steps(kind: type, name: str) -> None:
    logging.getLogger("jaxneuro").warning(
        "the field of %s compares or rounds the time or the state. If it jumps there, the solver cannot see it and "
        "exponents and derivatives will be wrong: write jnp.where(x > 1, a, b) as jn.switch(x - 1, a, b)",
        name,
    )
