"""The stepper of a flow. Each point has its own clock and its own step."""

import copy
import dataclasses
import functools
import logging
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.derivatives import only_derivative
from ..core.model import domain_status
from ..core.parameters import name_of
from ..core.precision import epsilon, is_double
from ..core.status import Status, fail
from .arcs import Arc
from .clock import Clock
from .coasting import coast
from .control import MOST_IDLE, Control, Pace
from .equations import Equations
from .events import Events, Modes, Outcome
from .flow_step import FlowStep
from .flows import Flow, Reset
from .forcing import has_period
from .methods import Curve, Trial
from .stepping import Point, Step, Stepper
from .switches import Sides
from .system import Solving
from .tangents import Tangent, renormalise
from .vectors import Vector, choose, largest, real, some, when


class Recent(NamedTuple):
    """The last event. `haste` grows while events follow with no time between, and at 1 that is chatter."""

    clock: Clock
    which: Array
    haste: Array


class Memory(NamedTuple):
    #: The field at the point.
    rate: Vector
    pace: Pace | None
    modes: Modes
    #: When each kick, and the drive's next beat, is due.
    timers: tuple[Clock, ...]
    attempts: Array
    recent: Recent
    on_section: Any


class FlowStepper(Stepper):
    closes_at_rest = False
    longest_step: Any = None

    def __init__(self, model: Flow, solving: Solving, horizon: float, section: Reset | None = None) -> None:
        equations = self.equations = Equations(model, section)
        control = self.control = Control.settle(solving, model.defaults, horizon)
        self.space, self.events = equations.space, Events(equations, control.noise)
        self.drive = equations.timers[0][1] if equations.timers else None
        self.fires = any(reset.spike for reset in equations.resets)
        self.neutral = int(self.drive is None and not equations.findings.timed)
        self.longest = 512 if self.drive is None else 64
        self.tolerance = min(max(1e3 * control.rtol, 1e-5), 1e-3) if control.rtol else 1e-4 if is_double() else 1e-3
        self.surfaces = len(equations.resets) + equations.switches
        #: Events that are closer together than this are simultaneous.
        self.instant = horizon * (1e-10 if is_double() else 1e-8)
        if equations.findings.stepped:
            _warn_of_steps(type(model), name_of(model))
        method = control.method

        # Compiled functions are traced once, however many tangents and loops use them.
        @jax.jit
        def attempt(t: Array, h: Array, sides: Sides, x: Vector, rate: Vector) -> Trial:
            return method.attempt(functools.partial(equations.field, sides=sides), t, x, rate, h, bool(control.rtol))

        @jax.jit
        def curve(t: Array, h: Array, sides: Sides, x: Vector, stages: Any) -> Curve:
            return method.curve(functools.partial(equations.field, sides=sides), t, x, h, stages)

        self._attempt, self._curve = attempt, curve

    def settings(self) -> dict[str, Any]:
        return self.control.settings()

    def noise(self, value: Array) -> Array:
        return self.control.noise(value)

    def yardstick(self, value: Array, excursion: Array) -> Array:
        return excursion + self.noise(value) / self.tolerance

    def with_longest_step(self, longest: Any) -> "FlowStepper":
        bounded = copy.copy(self)
        bounded.longest_step = longest
        return bounded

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
        memory = Memory(rate, self.control.start(), modes, tuple(timers), jnp.zeros((), int), recent, jnp.array(False))
        return Point(now, state, laps, (), status, memory)

    def moved(self, point: Point, state: Vector) -> Point:
        t = point.clock.t
        return self.start(state, t if self.drive is None else t + only_derivative(self.drive) * (t / self.drive))

    def velocity(self, t: Array, state: Vector) -> Vector:
        return self.equations.evaluate(t, state, None)[0]

    def repeats(self, point: Point, period: Array, start: Any, stop: Any) -> Any:
        return has_period(self.equations, point.state, period, start, stop)

    def coast(self, point: Point, until: Clock) -> Point:
        # An angle is reduced, and a model's own bound is checked, after every step.
        guarded = any(self.space.turns) or self.space.model.bound < Flow.bound
        plain = not (self.control.rtol or self.surfaces or self.equations.timers or guarded)
        return coast(self, point, until, self._usual_step(point.memory)) if plain else point

    def with_tangents(self, point: Point, vectors: list[Vector]) -> Point:
        field = functools.partial(self.equations.field, point.clock.t, sides=point.memory.modes.sides)
        return point._replace(
            frame=tuple(Tangent(v, jax.jvp(field, (point.state,), (v,))[1], real(0)) for v in vectors)
        )

    def failures(self, point: Point) -> list[tuple[Any, Status]]:
        memory, failures = point.memory, super().failures(point)
        if self.surfaces:
            failures.append((memory.recent.haste >= 1, Status.CHATTER))
        if memory.pace:
            stuck, racing = (memory.pace.idle >= MOST_IDLE, largest(map(abs, memory.rate)) > self.space.model.bound)
            failures += [
                (stuck & racing, Status.DIVERGED),
                (stuck & memory.pace.undefined, Status.UNDEFINED),
                (stuck, Status.STALLED),
            ]
        return [*failures, (memory.attempts > self.control.max_steps, Status.STEP_LIMIT)]

    def _usual_step(self, memory: Memory) -> Array:
        """An adaptive step stays short enough to see a forcing that the error estimate may not, and every turn."""
        control = self.control
        if memory.pace is None:
            return real(control.dt)
        limits = [memory.pace.h, real(control.dt or control.horizon / 20)]
        limits += [] if self.longest_step is None else [self.longest_step]
        if self.equations.findings.timed:
            limits.append(real(control.horizon / 1000) if self.drive is None else self.drive / 8)
        limits += [
            turn / 4 / largest([abs(rate)]) for turn, rate in zip(self.space.turns, memory.rate, strict=True) if turn
        ]
        return lax.stop_gradient(functools.reduce(jnp.minimum, limits))

    def _aim(self, point: Point, until: Clock, usual: Array) -> tuple[Array, Array, list[Array]]:
        """The length of the step, whether it lands on a set time, and on which timers. `until` wins a tie."""
        goal, waits, slacks = until.since(point.clock), [], []
        nearest = goal
        for timer, (_, every) in zip(point.memory.timers, self.equations.timers, strict=True):
            slacks.append(jnp.minimum(8 * epsilon() * until.t, 1e-3 * every))
            wait = timer.since(point.clock)
            waits.append(jnp.where(wait < goal - slacks[-1], wait, jnp.inf))
            nearest = jnp.where(waits[-1] < nearest, waits[-1], nearest)
        lands = nearest <= usual * (1 + epsilon() ** 0.5)
        due = [lands & (wait <= nearest + slack) for wait, slack in zip(waits, slacks, strict=True)]
        return jnp.where(lands, nearest, usual), lands, due

    def advance(self, point: Point, until: Clock) -> Step:
        memory, t, x, equations = point.memory, point.clock.t, point.state, self.equations
        usual = self._usual_step(memory)
        h, lands, due = self._aim(point, until, usual)
        attempt, curve = (functools.partial(f, t, h, memory.modes.sides) for f in (self._attempt, self._curve))
        trial = attempt(x, memory.rate)
        trials = [jax.jvp(attempt, (x, memory.rate), (v.vector, v.rate))[1] for v in point.frame]
        arc = Arc(t, h, x, trial.end, trial.slopes, lambda: curve(x, trial.stages))
        accepted: Any = True
        pace = None
        if memory.pace:
            error = self.control.error(x, trial, trials)
            # Between switches the field may be constant while a level swings in time, unseen by the estimate.
            for gauge in equations.gauges(memory.modes.sides) if equations.findings.timed else ():
                error = jnp.maximum(
                    error, jnp.where(h > 100 * self.instant, lax.stop_gradient(arc.roughness(gauge)), 0)
                )
            accepted, pace = self.control.adapt(memory.pace, h, error, lands)

        outcome = Outcome.uneventful(trial, trials, memory.modes)
        eventful = bool(self.surfaces or equations.kicks)
        if eventful:

            def resolve() -> Outcome:
                pairs = zip(point.frame, trials, strict=True)
                curves = [jax.jvp(curve, (x, trial.stages), (old.vector, new.stages))[1] for old, new in pairs]
                return self.events.resolve(arc, curves, memory.modes, kicks, usual)

            kicks = due[len(due) - len(equations.kicks) :]
            outcome = when(accepted & some([self.events.suspected(arc, memory.modes), *kicks]), resolve, outcome)
            arc = dataclasses.replace(arc, end=outcome.end, slopes=(arc.slopes[0], outcome.slope), reach=outcome.reach)
            lands, due = lands & ~outcome.cut, [flag & ~outcome.cut for flag in due]
            if pace and self.control.method.implicit:
                # An event may lead into a fast instability, which a long implicit step would quietly damp.
                pace = pace._replace(h=jnp.minimum(pace.h, lax.stop_gradient(outcome.cause.time_scale)))

        dt = h * outcome.reach if eventful else h
        after = self._arrive(
            point, choose(lands & ~jnp.asarray(some(due)), until, point.clock.after(dt)), outcome, due, usual
        )
        after = choose(accepted, after, point)
        after = after._replace(
            frame=renormalise(after.frame), memory=after.memory._replace(pace=pace, attempts=memory.attempts + 1)
        )
        on_beat = accepted & due[0] if due else False
        return FlowStep(
            point,
            after,
            choose(accepted, dt, real(0)),
            arc,
            outcome,
            accepted,
            eventful,
            on_beat,
            self.control.method.order,
        )

    def _arrive(self, point: Point, clock: Clock, outcome: Outcome, due: list[Array], usual: Array) -> Point:
        memory, (state, rate, tangents, modes) = point.memory, outcome.after
        timers = zip(due, memory.timers, self.equations.timers, strict=True)
        memory = memory._replace(
            rate=rate,
            modes=self.events.rearmed(clock.t, state, rate, modes, usual),
            timers=tuple(choose(flag, timer.after(every), timer) for flag, timer, (_, every) in timers),
        )
        if self.surfaces:
            # Different events may well coincide, but one that comes three times in no time never ends.
            last, which = memory.recent, outcome.cause.which
            hurried = clock.since(last.clock) < jnp.maximum(self.instant, 100 * epsilon() ** 0.5 * usual * is_double())
            haste = jnp.where(hurried, last.haste + jnp.where(which == last.which, 1 / 2, 1 / (4 * self.surfaces)), 0)
            recent = choose(outcome.cut, Recent(clock, which, haste), last)
            memory = memory._replace(recent=recent, on_section=outcome.cause.on_section)
        frame = tuple(Tangent(*new, old.doublings) for new, old in zip(tangents, point.frame, strict=True))
        return Point(clock, *self.space.wrap(state, point.laps), frame, point.status, memory)


@functools.cache
def _warn_of_steps(kind: type, name: str) -> None:
    logging.getLogger("jaxneuro").warning(
        "the field of %s compares or rounds the time or the state. If it jumps there, the solver cannot see it and "
        "exponents and derivatives will be wrong: write jnp.where(x > 1, a, b) as jn.switch(x - 1, a, b)",
        name,
    )
