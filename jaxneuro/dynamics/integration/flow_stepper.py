"""The stepper of a flow. Each point has its own clock and its own step.

Its set-up is in `flow_setup`, and one step is in `advance`. Here are its start, its failures and its variants.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag, Real
from ...core.model import domain_status
from ...core.status import Status, fail
from ...numerics import random
from ...numerics.implicit import only_derivative
from ...numerics.vectors import Vector, dot, largest, moved, real, when
from ..fields.forcing import PERIOD_TOLERANCE, has_period
from ..fields.stimulus import Stimulus
from ..solvers import AUTO
from ..solvers.clock import Clock
from ..solvers.control import MOST_IDLE
from ..solvers.stiffness import Stiffness
from ..systems.flows import Flow
from .advance import advance
from .fixed_steps import advance_unobserved, watched_stretch
from .flow_memory import Memory, Recent
from .flow_setup import FlowSetup
from .stepper import Point, Step, Stepper, Test
from .tangents import Frame, renormalise

T = TypeVar("T")


class FlowStepper(FlowSetup):
    def with_longest_step(self, longest: Real | None) -> Self:
        return self._with(longest_step=longest)

    def with_numbers(self, **numbers: Any) -> Self:
        other = self._with()
        other._use_control(dataclasses.replace(self.control, **numbers))
        return other

    def with_tangent_floor(self, floor: Real) -> Self:
        return self._with(tangent_floor=floor)

    def keeping_time(self, origin: Array) -> Self:
        """A change of the start moves an event in time, and the very next step takes that shift back.

        Left to the last step, the shift would outlast any contraction, and its error would swamp a small multiplier.
        """
        return self._with(time_origin=origin) if self.surfaces and self.control.adaptive else self

    def without_sums(self, watched: int | None) -> Self:
        return self._with(ignored=tuple(is_sum and i != watched for i, is_sum in enumerate(self.equations.sums())))

    def with_stimulus(self, stimulus: Stimulus, held: Array) -> Self:
        """A copy that knows its stimulus. Where `held` is not NaN, the field sees only that time."""
        other = self._with(stimulus=stimulus)
        if self.pulses and self.equations.model.drive_period() is None:
            other._use_equations(self.kind_of_equations(self.equations.model, held=held).in_bundle(self.space.members))
            other.found_drive = stimulus.period if self.drive is None else None
        return other

    def for_model(self, model: Flow) -> Self:
        """A copy for the same equations with other values of their parameters. A point must be `resumed` for it."""
        equations = self.kind_of_equations(model, held=self.equations.held).in_bundle(self.space.members)
        other = self._with(space=equations.space)
        other._use_equations(equations)
        return other

    def for_a_run_of(self, time: Real) -> Self:
        """A copy for a new run of this length, which is planned whatever the last one has learnt of its own steps."""
        control = self.control.for_a_run_of(lax.stop_gradient(real(time)))
        key = random.threefry(self.key, (0, 2**32 - 1)) if self.is_noisy else self.key  # it must not repeat its noise
        return self._with(longest_step=None, tangent_floor=None, key=key).with_numbers(**vars(control))

    def recounted(self, point: Point) -> Point:
        """The point with no tangents, and with all of `max_steps` still before it."""
        memory = point.memory._replace(attempts=0 * point.memory.attempts)
        return point._replace(frame=(), memory=memory)

    def with_damping(self, rates: Mapping[int, Array]) -> Self:
        """A copy whose single tangent also decays at these rates, by place in the state: see `damped`.

        A clock, or a variable that only sums up the others, would keep any difference for ever, so it is left out.
        """
        pairs = enumerate(zip(self.equations.sums(), self.equations.clocks(), strict=True))
        ignored = tuple(any(flags) and i not in rates for i, flags in pairs)
        other, equations = self._with(ignored=ignored, tangent_floor=None), copy.copy(self.equations)
        equations.damping = tuple(None if idle else rates.get(i, 0.0) for i, idle in enumerate(ignored))
        other._use_equations(equations)
        return other

    def like(self, other: Stepper) -> Self:
        alike = super().like(other)
        if not isinstance(other, FlowStepper) or other.stimulus is None:
            return alike
        # A step that is idle because its amplitude is 0 still has a derivative by that amplitude. It was held in the
        # middle of the model's own run, and may not have come by then, so it is now held at the end.
        held = other.equations.held
        held = real(jnp.nan if held is None else jnp.where(other.stimulus.late, held, 2 * held))
        return alike.with_stimulus(other.stimulus, held)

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

    def resumed(self, point: Point) -> Point:
        """The point of a stepper `for_model` with other values, ready to go on with these."""
        return self.relocated(point, point.state)

    def start(self, state: Vector | None = None, t: Real | None = None) -> Point:
        """The point at `initial` and t = 0, or at another state and time."""
        zero, equations = Clock.zero(), self.equations
        now = zero if t is None else zero.after(real(t))
        state, modes = self.events.start(now.t, state or self.first_state or self.space.initial, self.instant)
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
        memory = memory._replace(singly_until=attempts if self.has_stretches else None)
        return Point(now, state, laps, (), status, memory)

    def moved(self, point: Point, state: Vector) -> Point:
        t = point.clock.t
        return self.start(state, t if self.drive is None else t + only_derivative(self.drive) * (t / self.drive))

    def across_the_flow(self, point: Point) -> Frame:
        rates = zip(self.in_units(point.memory.rate), self.space.passive, strict=True)
        along, vector = tuple(0 * rate if passive else rate for rate, passive in rates), point.frame[0].vector
        rest = moved(vector, -dot(vector, along) / dot(along, along), along)
        first = self.with_tangents(point, [rest]).frame[0]._replace(doublings=point.frame[0].doublings)
        return renormalise((first, *point.frame[1:]))

    def repeats(self, point: Point, period: Array, start: Real, stop: Real) -> Flag:
        sampled = functools.partial(has_period, self.equations, point.state, period, start, stop)
        if self.stimulus is None:
            return sampled()
        counts = period / jnp.where(self.stimulus.period > 0, self.stimulus.period, period)
        whole = abs(counts - jnp.round(counts)) < PERIOD_TOLERANCE * jnp.minimum(counts, 1)
        return when(self.stimulus.once, lambda: jnp.asarray(sampled()), whole & (start >= self.stimulus.onset))

    @property
    def has_stretches(self) -> bool:
        # A model's own bound must be checked after every step.
        eventful = self.surfaces or self.equations.timers or self.space.model.bound < Flow.bound
        return not (self.control.adaptive or eventful or self.control.rolled or self.is_sampled)

    def advance_unobserved(self, point: Point, until: Clock) -> Point:
        if not self.has_stretches or any(self.space.turns):  # the short route does not reduce angles at every step
            return point
        return advance_unobserved(self, point, until, self.usual_step(point.memory))

    def follow_part(
        self, point: Point, until: Clock, watch: Callable[[T, Step], T], seen: T, done: Test | None = None
    ) -> tuple[Point, T, Flag]:
        if not self.has_stretches:
            return super().follow_part(point, until, watch, seen, done)
        return watched_stretch(self, point, until, watch, seen, done)

    def failures(self, point: Point) -> list[tuple[Flag, Status]]:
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

    def advance(self, point: Point, until: Clock) -> Step:
        return advance(self, point, until)
