"""A limit cycle, sampled evenly in phase, with its adjoint.

The cycle is cut into short hops, and each hop is differentiated. That carries the saltation at resets and
switches, so the adjoint z, which is handed backwards through the transposed Jacobians, jumps as it must.
Newton's method on the product of the same Jacobians closes the orbit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..analyses.derivatives import frozen
from ..bifurcation.solutions.orbits import Orbits
from ..bifurcation.solutions.periodic import settling
from ..core.errors import InputError
from ..core.parameters import name_of
from ..core.precision import is_double
from ..core.status import Status, fail
from ..dynamics.integration.flow_stepper import FlowStepper
from ..dynamics.integration.stepper import Step
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Solving
from ..numerics.linear import solver_for, stack, unstack
from ..numerics.vectors import Vector, choose, real
from .inputs import Origin, driven, origin_tracker

_MOST_SWEEPS = 10


class Cycle(NamedTuple):
    """Row j of each array is at the phase j/n. At a reset, that is just after it."""

    period: Array
    states: Array
    #: The phase, in cycles, that a unit of the input adds in a unit of time: at each phase, and its mean from
    #: there to the next.
    response: Array
    means: Array
    #: The state at phase 0, before any reset.
    origin: Vector
    #: A phase that is clear of events, the state there, and the gradient of the phase there.
    anchor: tuple[Array, Array, Array]
    status: Array


class _Origin(NamedTuple):
    state: Vector
    #: The end of the step that held it, and how much later that is.
    after: Vector
    lag: Array
    #: The time since the candidate before it.
    gap: Array


class _Sweep(NamedTuple):
    x: Array
    period: Array
    origin: Vector
    states: Array
    #: Each hop's derivatives by the state and then by the input, one to a row.
    jacobians: Array
    #: The adjoint where the hops end.
    adjoint: Array
    #: How many sweeps in a row closed, and how many were made.
    closed: Array
    sweeps: Array


class Oscillator:
    def __init__(self, model: Any, origin: Origin, solving: Solving) -> None:
        if not isinstance(model, Flow):
            raise InputError(f"a phase needs a differential equation with a limit cycle, and {name_of(model)} is none")
        self.model, self.origin, self.rtol = model, origin, solving.rtol or (1e-11 if is_double() else 1e-6)
        self.solving = Solving(solving.solver or model.defaults.adaptive_solver, None, self.rtol, None, 10**6)
        self.orbits = Orbits(model, self.solving)
        if not self.orbits.autonomous:
            raise InputError(f"{name_of(model)} depends on the time, so it has no free phase of its own")
        assert self.orbits.flow
        self.stepper: FlowStepper = self.orbits.flow
        self.space, self.tracker = self.orbits.space, origin_tracker(self.stepper, origin)
        self.scale = stack(self.orbits.bounds().widths)
        #: An orbit has closed within this share of the box.
        self.slack = min(1e3 * self.rtol, 1e-3)
        #: Samples lie this share of a cycle after their phase, so that none falls on an event at the origin.
        self.lag = min(self.slack, 1e-4) if self.stepper.surfaces else 0.0

    def distance(self, x: Vector, y: Vector) -> Array:
        return (abs(stack(self.space.difference(x, y))) / self.scale).max()

    def _locate(self, x: Vector, period: Array) -> _Origin:
        """Of several candidates in a cycle, as in a burst, the origin is the one after the longest gap."""
        stepper = self.orbits.stepper_for(period, period / 32)
        start = stepper.start(x)

        def watch(seen: tuple[Any, Array, _Origin], step: Step) -> tuple[Any, Array, _Origin]:
            (mark, memory), (_, last, best) = self.tracker.update(seen[0], step), seen
            now = step.before.clock.t + mark.offset
            new = _Origin(mark.state, step.after.state, step.dt - mark.offset, now - last)
            better = mark.happened & (new.gap > 0.999 * best.gap)
            return memory, jnp.where(mark.happened, now, last), choose(better, new, best)

        seen = self.tracker.start(start), real(jnp.inf), _Origin(x, x, real(0), real(0))
        return stepper.follow(start, start.clock.after(lax.stop_gradient(2.2 * period)), watch, seen)[1][2]

    def _segments(self, x: Vector, spans: Array, name: str, longest: Array) -> tuple[Array, Array]:
        """Where each hop ends, and its derivatives."""

        def segment(u: Array, span: Array) -> Array:
            orbits = Orbits(driven(self.model, name, u[-1]), self.solving, self.orbits.scales)
            return stack(self.space.wrap(orbits.segment(unstack(u[:-1], x), 0, span, longest))[0])

        def advance(here: Array, span: Array) -> tuple[Array, tuple[Array, Array]]:
            u = jnp.append(here, 0)
            ends, rows = lax.map(lambda e: jax.jvp(lambda u: segment(u, span), (u,), (e,)), jnp.eye(len(u)))
            return ends[0], (ends[0], rows)

        return lax.scan(advance, stack(x), spans)[1]

    def cycle(
        self, name: str, points: int, guess: float | None = None, transient: float | None = None,
        duration: float | None = None,
    ) -> Cycle:  # fmt: skip
        """The cycle that the model settles on, or the one near `initial` with about the period `guess`."""
        like, size, lead = self.space.initial, self.space.dimension, int(0.37 * points)
        x, period, status = stack(like), real(guess or 1), self.stepper.start().status
        if guess is None:
            run = settling(self.solving, transient, duration).values(frozen(self.model))
            x, period, status = run["where"], run["period"], run["status"].astype(int)
            status = fail(status, jnp.isnan(period), Status.NO_CYCLE)

        def sweep(last: _Sweep) -> _Sweep:
            # The hops start well after the origin, since Newton's method must not be cut by a reset.
            origin = self._locate(unstack(last.x, like), last.period)
            first = (lead / points + self.lag) * last.period - origin.lag
            spans = jnp.where(jnp.arange(points + 1) == 0, first, last.period / points)
            states, jacobians = self._segments(origin.after, spans, name, last.period / 32)
            start, end = unstack(states[0], like), unstack(states[-1], like)
            # All is in shares of the box, and the matrix is transposed, as the adjoint needs it.
            product = lax.scan(lambda m, rows: (m @ rows[:-1], None), jnp.eye(size), jacobians[1:])[0]
            product = product * self.scale[:, None] / self.scale[None]
            velocity = stack(self.orbits.rate(0, end)) * last.period / self.scale
            bordered = jnp.block([[product - jnp.eye(size), velocity[:, None]], [velocity[None], jnp.zeros((1, 1))]])
            miss = jnp.append(stack(self.space.difference(end, start)) / self.scale, 0)
            [step] = solver_for(bordered.T, (miss,))((-miss,))
            [adjoint] = solver_for(bordered, (miss,))((jnp.eye(size + 1)[-1],))
            closed = (abs(miss).max() < self.slack) & (abs(step[-1]) < self.slack)
            step = jnp.where(origin.gap > 0, step / jnp.maximum(10 * lax.stop_gradient(abs(step).max()), 1), jnp.nan)
            return _Sweep(
                states[0] + step[:-1] * self.scale, last.period * (1 + step[-1]), origin.state, states[:-1],
                jacobians[1:], adjoint[:-1] / self.scale, jnp.where(closed, last.closed + 1, 0), last.sweeps + 1,
            )  # fmt: skip

        def going(last: _Sweep) -> Array:
            # The second closed sweep starts from a state with the implicit derivative, so all its own are right.
            return (status == 0) & (last.period > 0) & (last.closed < 2) & (last.sweeps < _MOST_SWEEPS)

        tables = jnp.zeros((points, size)), jnp.zeros((points, size + 1, size))
        end = lax.while_loop(going, sweep, _Sweep(x, period, like, *tables, x, real(0), real(0)))
        status = fail(status, (end.closed < 2) | jnp.isnan(end.period), Status.NOT_CONVERGED)

        def back(z: Array, segment: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            def rate(amount: Array) -> Array:
                pushed = Orbits(driven(self.model, name, amount), self.solving, self.orbits.scales)
                return stack(pushed.rate(0, unstack(segment[0], like)))

            earlier = segment[1] @ z
            push = jax.jvp(rate, (real(0),), (real(1),))[1]
            return earlier[:-1], (earlier[:-1] @ push, earlier[-1] * points / end.period)

        response, means = lax.scan(back, end.adjoint, (end.states, end.jacobians), reverse=True)[1]
        states, response, means = (jnp.roll(table, lead, axis=0) for table in (end.states, response, means))
        anchor = real(lead / points + self.lag), end.states[0], end.adjoint
        return Cycle(end.period, states, response, means, end.origin, anchor, status)

    def kicked(self, x: Vector, place: int, size: Any) -> Vector:
        """The state after a jump of one variable, and after any reset that this lifts it past."""
        after, equations = tuple(a + size if i == place else a for i, a in enumerate(x)), self.stepper.equations
        for reset, guard in zip(equations.resets, equations.guards(()), strict=True):
            fires = (guard(real(0), x) < 0) & (guard(real(0), after) >= 0)
            after = choose(fires, equations.jump(reset, real(0), after), after)
        return after

    def phase_of(self, x: Vector, cycle: Cycle, most: int = 2000) -> Array:
        """The asymptotic phase of a state, in [0, 1). NaN if it has not reached the cycle in `most` periods."""
        stepper = self.orbits.stepper_for(cycle.period, cycle.period / 32)
        start = stepper.start(x)

        def watch(seen: tuple[Any, Array, Array], step: Step) -> tuple[Any, Array, Array]:
            (mark, memory), now = self.tracker.update(seen[0], step), step.before.clock.t
            arrived = mark.happened & (self.distance(mark.state, cycle.origin) < 10 * self.slack)
            return memory, jnp.where(arrived, now + mark.offset, seen[1]), jnp.where(mark.happened, now, seen[2])

        def lap(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            return stepper.follow(carry[0], carry[0].clock.after(lax.stop_gradient(cycle.period)), watch, carry[1])

        def going(carry: tuple[Any, Any]) -> Array:
            point, (_, arrival, latest) = carry
            waiting = (point.clock.t < most * cycle.period) & (point.clock.t - latest < most / 20 * cycle.period)
            return jnp.isnan(arrival) & waiting & (stepper.status(point) == 0) & (cycle.status == 0)

        point, seen = lax.while_loop(going, lap, (start, (self.tracker.start(start), real(jnp.nan), real(0))))
        # What is left of the distance to the cycle is put right by the adjoint, and so is the derivative.
        (phase, anchor, adjoint), arrival = cycle.anchor, seen[1]
        due = arrival + (phase + jnp.ceil((point.clock.t - arrival) / cycle.period - phase)) * cycle.period
        point = stepper.run_to(point, start.clock.after(lax.stop_gradient(due)))
        phase += adjoint @ stack(self.space.difference(point.state, unstack(anchor, x))) - point.clock.t / cycle.period
        return jnp.where(jnp.isnan(arrival), jnp.nan, phase - jnp.floor(phase + self.slack / 10))
