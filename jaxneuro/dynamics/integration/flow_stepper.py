"""The stepper of a flow. Each point has its own clock and its own step."""

import copy
import dataclasses
import functools
import logging
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.model import domain_status
from ...core.parameters import name_of
from ...core.precision import is_double
from ...core.status import Status, fail
from ...numerics.implicit import only_derivative
from ...numerics.vectors import Vector, largest, real, when
from ..fields.equations import Equations
from ..fields.forcing import has_period
from ..fields.pulses import Pulses
from ..fields.stimulus import Stimulus
from ..fields.terms import below
from ..solvers import AUTO, Interpolant, Trial
from ..solvers.clock import Clock
from ..solvers.control import MOST_IDLE, StepControl
from ..solvers.stiffness import Stiffness, either_curve
from ..systems.flows import Flow, Reset
from ..systems.scales import Scales, of_flow
from ..systems.switches import Sides
from ..systems.system import Solving
from . import blow_up
from .advance import advance
from .events import Events
from .fixed_steps import advance_unobserved
from .flow_memory import Memory, Recent
from .stepper import Point, Step, Stepper
from .tangents import Tangent


class FlowStepper(Stepper):
    closes_at_rest = False
    #: Enough for some tens of bursts of a thousand spikes, and a few seconds' work for a small cell.
    budget = 5_000_000
    longest_step: Any = None
    tangent_floor: float | Array | None = None

    def __init__(
        self, model: Flow, solving: Solving, horizon: float, section: Reset | None = None, scales: Scales | None = None
    ) -> None:
        equations = Equations(model, section)
        if solving.apart is not None and section is None:
            equations = equations.bundled(solving.apart)
        self.space = equations.space
        control = StepControl.settle(solving, model.defaults, horizon, self.space.dimension)
        self._use_control(dataclasses.replace(control, rolled=self.space.whole is not self.space))
        self._use_equations(equations)
        self.drive = equations.timers[0][1] if equations.timers else None
        self.fires = any(reset.spike for reset in equations.resets)
        self.jumps = bool(equations.kicks or equations.resets[equations.section :])
        self.neutral = int(self.drive is None and not equations.findings.timed)
        self.longest = 512 if self.drive is None else 64
        self.surfaces = len(equations.resets) + equations.switches
        self.runs_away = self.control.adaptive and bool(equations.resets) and blow_up.can(below(equations.held_terms()))
        if equations.findings.stepped:
            _warn_of_steps(type(model), name_of(model))
        if self.pulses and (self.pulses.hidden or (self.pulses.shaped and not self.control.adaptive)):
            _warn_of_pulses(type(model), name_of(model), self.control.adaptive)
        self._keep_scales(scales)

    def _use_control(self, control: StepControl) -> None:
        self.control, self.fixed_step = control, None if control.adaptive else control.dt
        if control.rtol is None:
            self.tolerance, self.accuracy = (1e-4, 1e-10) if is_double() else (1e-3, 1e-6)
        else:
            closing, self.accuracy = 1e3 * control.rtol, control.rtol
            self.tolerance = (
                min(max(closing, 1e-5), 1e-3) if isinstance(closing, float) else jnp.clip(closing, 1e-5, 1e-3)
            )
        #: Events that are closer together than this are simultaneous.
        self.instant = control.horizon * (1e-10 if is_double() else 1e-8)

    def _use_equations(self, equations: Equations) -> None:
        self.equations, method, adaptive = equations, self.control.method, self.control.adaptive
        declared = equations.model.drive_period() is not None
        self.pulses = Pulses(equations.held_terms(), declared) if equations.findings.timed else None

        # Compiled functions are traced once, however many tangents and loops use them.
        @jax.jit
        def attempt(t: Array, h: Array, sides: Sides, x: Vector, rate: Vector) -> Trial:
            return method.attempt(functools.partial(equations.field, sides=sides), t, x, rate, h, adaptive)

        @jax.jit
        def curve(t: Array, h: Array, sides: Sides, implicit: Array | None, x: Vector, stages: Any) -> Interpolant:
            field = functools.partial(equations.field, sides=sides)
            if implicit is None:
                return method.curve(field, t, x, h, stages)
            return either_curve(implicit, field, t, x, h, stages)

        self.attempt, self.curve = attempt, curve

    @property
    def events(self) -> Events:
        return Events(self.equations, self.error_scales, self.in_units)

    def find_scales(self) -> Scales:
        return of_flow(self.space, self.velocity, self.equations.event_sizes, self.space.model.defaults.duration)

    def settings(self) -> dict[str, Any]:
        return self.control.settings()

    def error_scale(self, value: Array, place: int | None = None) -> Array:
        return self.control.error_scale(value, self.unit(place))

    def return_scale(self, value: Array, excursion: Array, place: int | None = None) -> Array:
        return excursion + self.error_scale(value, place) / self.tolerance

    def with_longest_step(self, longest: Any) -> "FlowStepper":
        bounded = copy.copy(self)
        bounded.longest_step = longest
        return bounded

    def with_numbers(self, **numbers: Any) -> Self:
        other = copy.copy(self)
        other._use_control(dataclasses.replace(self.control, **numbers))
        return other

    def with_tangent_floor(self, floor: float | Array) -> Self:
        other = copy.copy(self)
        other.tangent_floor = floor
        return other

    def without_sums(self, watched: int | None) -> Self:
        other = copy.copy(self)
        other.ignored = tuple(is_sum and i != watched for i, is_sum in enumerate(self.equations.sums()))
        return other

    def with_stimulus(self, stimulus: Stimulus, held: Array) -> Self:
        """A copy that knows its stimulus. Where `held` is not NaN, the field sees only that time."""
        other = copy.copy(self)
        other.stimulus = stimulus
        if self.pulses and self.equations.model.drive_period() is None:
            other._use_equations(Equations(self.equations.model, held=held).in_bundle(self.space.members))
            other.found_drive = stimulus.period if self.drive is None else None
        return other

    def like(self, other: Stepper) -> Self:
        alike = super().like(other)
        if not isinstance(other, FlowStepper) or other.stimulus is None:
            return alike
        # A stimulus that is idle because its amplitude is 0 still has a derivative by that amplitude.
        held = (
            jnp.nan if other.equations.held is None else jnp.where(other.stimulus.late, other.equations.held, jnp.nan)
        )
        return alike.with_stimulus(other.stimulus, real(held))

    def steps(self, point: Point) -> Array:
        return real(point.memory.attempts)

    def is_smooth_between(self, first: Point, last: Point) -> Array:
        return last.memory.recent.clock.since(first.memory.recent.clock) == 0

    def relocated(self, point: Point, state: Vector) -> Point:
        state, laps = self.space.wrap(state, point.laps)
        t, memory = point.clock.t, point.memory
        modes = memory.modes._replace(sides=self.equations.sides(t, state) if memory.modes.sides else ())
        memory = memory._replace(rate=self.equations.field(t, state, modes.sides), modes=modes)
        return point._replace(state=state, laps=laps, frame=(), memory=memory)

    def start(self, state: Vector | None = None, t: Any = None) -> Point:
        """The point at `initial` and t = 0, or at another state and time."""
        zero, equations = Clock.zero(), self.equations
        now = zero if t is None else zero.after(real(t))
        state, modes = self.events.start(now.t, self.space.initial if state is None else state, self.instant)
        state, laps = self.space.wrap(state)
        status, timers = domain_status(equations.model), []
        for holds in self.control.domain(equations.model).values():
            status = fail(status, ~jnp.asarray(holds), Status.INVALID_PARAMETERS)
        for first, every in equations.timers:
            status = fail(status, ~((every > 0) & (first >= 0)), Status.INVALID_PARAMETERS)
            passed = 0 if t is None else jnp.maximum(jnp.ceil((now.t - first) / every), 0)
            timers.append(zero.after(first + passed * every))
        rate, recent = equations.field(now.t, state, modes.sides), Recent(now, real(-1), real(0))
        stiffness = Stiffness.start() if self.control.solver == AUTO else None
        controller, attempts = self.control.start(), jnp.zeros((), int)
        memory = Memory(rate, controller, modes, tuple(timers), attempts, recent, jnp.array(False), stiffness)
        return Point(now, state, laps, (), status, memory)

    def moved(self, point: Point, state: Vector) -> Point:
        t = point.clock.t
        return self.start(state, t if self.drive is None else t + only_derivative(self.drive) * (t / self.drive))

    def velocity(self, t: Array, state: Vector) -> Vector:
        return self.equations.evaluate(t, state, None)[0]

    def repeats(self, point: Point, period: Array, start: Any, stop: Any) -> Any:
        if self.stimulus is None:
            return has_period(self.equations, point.state, period, start, stop)
        counts = period / jnp.where(self.stimulus.period > 0, self.stimulus.period, period)
        whole = (abs(counts - jnp.round(counts)) < 1e-3 * jnp.minimum(counts, 1)) & (start >= self.stimulus.onset)
        return when(
            self.stimulus.once, lambda: jnp.asarray(has_period(self.equations, point.state, period, start, stop)), whole
        )

    def advance_unobserved(self, point: Point, until: Clock) -> Point:
        # An angle is reduced, and a model's own bound is checked, after every step.
        guarded = any(self.space.turns) or self.space.model.bound < Flow.bound
        plain = not (self.control.adaptive or self.surfaces or self.equations.timers or guarded or self.control.rolled)
        return advance_unobserved(self, point, until, self._usual_step(point.memory)) if plain else point

    def with_tangents(self, point: Point, vectors: list[Vector]) -> Point:
        field = functools.partial(self.equations.field, point.clock.t, sides=point.memory.modes.sides)
        rates = (self.in_units(jax.jvp(field, (point.state,), (self.from_units(v),))[1]) for v in vectors)
        return point._replace(frame=tuple(Tangent(v, rate, real(0)) for v, rate in zip(vectors, rates, strict=True)))

    def failures(self, point: Point) -> list[tuple[Any, Status]]:
        memory, failures = point.memory, super().failures(point)
        if self.surfaces:
            failures.append((memory.recent.zeno >= 1, Status.CHATTER))
        if memory.controller:
            stuck = memory.controller.idle >= MOST_IDLE
            racing = largest(map(abs, self.in_units(memory.rate))) > self.space.model.bound
            failures += [
                (stuck & racing, Status.DIVERGED),
                (stuck & memory.controller.undefined, Status.UNDEFINED),
                (stuck, Status.STALLED),
            ]
        return [*failures, (memory.attempts > self.control.max_steps, Status.STEP_LIMIT)]

    def _usual_step(self, memory: Memory) -> Array:
        """An adaptive step stays short enough to see a forcing that the error estimate may not, and every turn."""
        control = self.control
        if memory.controller is None:
            return real(control.dt)
        limits = [memory.controller.h, real(control.horizon / 20 if control.dt is None else control.dt)]
        limits += [] if self.longest_step is None else [self.longest_step]
        limits += [memory.stiffness.longest_step] if memory.stiffness else []
        if self.pulses:
            limit = real(control.horizon / 1000) if self.drive is None else self.drive / 8
            if self.stimulus is not None and self.drive is None:
                limit = jnp.where(self.stimulus.period > 0, self.stimulus.period / 8, limit)
                limit = jnp.where(self.stimulus.idle, jnp.inf, limit)
            limits.append(limit)
        limits += [
            turn / 4 / largest([abs(rate)]) for turn, rate in zip(self.space.turns, memory.rate, strict=True) if turn
        ]
        return lax.stop_gradient(functools.reduce(jnp.minimum, limits))

    def advance(self, point: Point, until: Clock) -> Step:
        return advance(self, point, until)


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
