"""A limit cycle, sampled evenly in phase, with its adjoint and the asymptotic phase of states near it.

The cycle is cut into short segments, and the flow over each is differentiated in forward mode. The product of these
Jacobians is the monodromy matrix, with which Newton's method closes the orbit (single shooting). The adjoint z, which
is the gradient of the phase, is that matrix's left eigenvector for the multiplier 1, scaled so that z·f = 1/period.
It is carried backwards through the transposed Jacobians, the direction in which it is stable on an attracting cycle.
The Jacobians include the saltation matrices of resets and switches, so z jumps there as it must.

Phases are in cycles, and distances are shares of the model's box.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..analyses.derivatives import frozen
from ..bifurcation.solutions.orbits import STEPS_PER_PERIOD, Orbits
from ..bifurcation.solutions.periodic import settling
from ..core.aliases import PyTree
from ..core.errors import InputError
from ..core.model import Model
from ..core.parameters import name_of
from ..core.precision import is_double
from ..core.status import Status, fail
from ..dynamics.integration.conserved import Conserved, conserved_sums
from ..dynamics.integration.stepper import Point, Step
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Solving
from ..numerics.implicit import undefined_derivative
from ..numerics.linear import solver_for, stack, unstack
from ..numerics.vectors import Vector, choose, real
from .inputs import Origin, driven, origin_tracker, spiking_variable

#: The default tolerances are tight, since the step size is controlled on the state and not on the Jacobians. The limit
#: on steps only ends a run that is stuck.
_RTOL_DOUBLE, _RTOL_SINGLE, _MAX_STEPS = 1e-11, 1e-6, 10**6
#: Local errors add up over a cycle, so an orbit need only close within this many times rtol, but at worst this closely.
_CLOSURE_PER_RTOL, _LOOSEST_CLOSURE = 1e3, 1e-3
#: Samples are moved off an event by at most this phase, which is too little to show in a curve.
_MAX_LAG = 1e-4
#: Two periods hold every candidate for the origin together with the one before it. The rest allows for a wrong period.
_SEARCH_PERIODS = 2.2
#: Gaps in this ratio count as equal, so that integration error does not choose between candidates. The later one wins.
_EQUAL_GAPS = 0.999
#: Shooting starts at this phase, since Newton's method fails across a reset. It is far from the origin, and is no
#: simple fraction, at which a symmetric cycle could have another event.
_SHOOTING_PHASE = 0.37
#: A Newton step is cut to the inverse of this, as a share of the box and of the period, to stay near the same cycle.
_DAMPING = 10
#: Newton's method converges quadratically from a settled orbit, so one that needs more iterations has failed.
_MAX_ITERATIONS = 10
#: The orbit must close twice in a row. The first time gives the state its implicit derivative by the parameters, and
#: the second starts from that state, so that the derivatives of its samples and Jacobians are right too.
_CLOSURES = 2
#: An orbit has reached the cycle when it passes this many tolerances from the origin, which is itself in error by one.
_ARRIVAL_TOLERANCES = 10
#: An orbit is given up after this many periods, or after this many with no candidate for the origin, as at a rest
#: state. Larger limits would serve more weakly attracting cycles, at a cost for every orbit that never arrives.
_MAX_PERIODS, _MAX_SILENT_PERIODS = 2000, 100.0
#: A phase that is short of a whole cycle by less than the tolerance over this counts as 0, not as 1.
_WRAP_DIVISOR = 10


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
    #: The phase at which shooting starts, the state there, and the adjoint there.
    anchor: tuple[Array, Array, Array]
    status: Array


class _Candidate(NamedTuple):
    """A moment that may be the origin of the phase."""

    state: Vector
    #: The end of the step that held it, and how much later that is.
    after: Vector
    overshoot: Array
    #: The time since the candidate before it.
    gap: Array


class _Iterate(NamedTuple):
    """Newton's next guess, `x` and `period`, with what was found along the orbit from the last one."""

    x: Array
    period: Array
    origin: Vector
    #: Where each segment starts, and the derivatives of its end by the state and then by the input, one to a row.
    states: Array
    jacobians: Array
    #: The adjoint where the last segment ends.
    adjoint: Array
    #: How many iterations in a row closed the orbit, and how many were made.
    closures: Array
    iterations: Array


#: The tracker's memory, the time at which the orbit reached the cycle (NaN until then), and that of the last candidate.
_Approach = tuple[PyTree, Array, Array]


class Oscillator:
    """An autonomous flow, with a choice of the moment that counts as phase 0."""

    def __init__(self, model: Model, origin: Origin, solving: Solving) -> None:
        if not isinstance(model, Flow):
            raise InputError(f"a phase needs a differential equation with a limit cycle, and {name_of(model)} is none")
        self.model, rtol = model, solving.rtol or (_RTOL_DOUBLE if is_double() else _RTOL_SINGLE)
        self.solving = Solving(solving.solver or model.defaults.adaptive_solver, rtol=rtol, max_steps=_MAX_STEPS)
        self.orbits = Orbits(model, self.solving)
        if not self.orbits.autonomous:
            raise InputError(f"{name_of(model)} depends on the time, so it has no free phase of its own")
        assert self.orbits.flow
        self.stepper, self.space = self.orbits.flow, self.orbits.space
        self.tracker, self.scale = origin_tracker(self.stepper, origin), stack(self.orbits.bounds().widths)
        #: The variables that only add up the others, and so never come back.
        self.idle = np.repeat(self.stepper.equations.sums(), [x.size for x in self.space.initial])
        #: An orbit has closed within this share of the box.
        self.tolerance = min(_CLOSURE_PER_RTOL * rtol, _LOOSEST_CLOSURE)
        #: Samples lie this share of a cycle after their phase, so that none falls on an event at the origin.
        self.lag = min(self.tolerance, _MAX_LAG) if self.stepper.surfaces else 0.0

    def distance(self, x: Vector, y: Vector) -> Array:
        return abs(self._gap(x, y)).max()

    def _gap(self, x: Vector, y: Vector) -> Array:
        return jnp.where(self.idle, 0, stack(self.space.difference(x, y)) / self.scale)

    def _driven(self, name: str, amount: Array) -> Orbits:
        return Orbits(driven(self.model, name, amount), self.solving, self.orbits.scales)

    def _locate_origin(self, x: Vector, period: Array) -> _Candidate:
        """Of several candidates in a cycle, as in a burst, the origin is the one after the longest gap."""
        stepper = self.orbits.stepper_for(period, period / STEPS_PER_PERIOD)
        start = stepper.start(x)

        def watch(seen: tuple[PyTree, Array, _Candidate], step: Step) -> tuple[PyTree, Array, _Candidate]:
            (mark, memory), (_, last, best) = self.tracker.update(seen[0], step), seen
            now = step.before.clock.t + mark.offset
            new = _Candidate(mark.state, step.after.state, step.dt - mark.offset, now - last)
            better = mark.happened & (new.gap > _EQUAL_GAPS * best.gap)
            return memory, jnp.where(mark.happened, now, last), choose(better, new, best)

        seen = self.tracker.start(start), real(jnp.inf), _Candidate(x, x, real(0), real(0))
        return stepper.follow(start, start.clock.after(lax.stop_gradient(_SEARCH_PERIODS * period)), watch, seen)[1][2]

    def _segments(self, x: Vector, spans: Array, name: str, longest: Array) -> tuple[Array, Array]:
        """Where each segment ends, and its derivatives by u, which is its first state followed by the input."""

        def segment(u: Array, span: Array) -> Array:
            return stack(self.space.wrap(self._driven(name, u[-1]).segment(unstack(u[:-1], x), 0, span, longest))[0])

        def advance(here: Array, span: Array) -> tuple[Array, tuple[Array, Array]]:
            u = jnp.append(here, 0)
            ends, rows = lax.map(lambda e: jax.jvp(lambda u: segment(u, span), (u,), (e,)), jnp.eye(len(u)))
            return ends[0], (ends[0], rows)

        return lax.scan(advance, stack(x), spans)[1]

    def _newton(self, last: _Iterate, name: str, first_row: int, conserved: Conserved) -> _Iterate:
        """One iteration. An extra first segment leads from the origin to the sample at which shooting starts."""
        like, (points, size) = self.space.initial, last.states.shape
        origin = self._locate_origin(unstack(last.x, like), last.period)
        lead_in = (first_row / points + self.lag) * last.period - origin.overshoot
        spans = jnp.where(jnp.arange(points + 1) == 0, lead_in, last.period / points)
        states, jacobians = self._segments(origin.after, spans, name, last.period / STEPS_PER_PERIOD)
        start, end = unstack(states[0], like), unstack(states[-1], like)
        # The monodromy matrix is transposed here. Bordered with the velocity, it gives the adjoint, and the transpose
        # of that system gives Newton's step, with the phase condition that the step is normal to the velocity.
        monodromy = lax.scan(lambda m, rows: (m @ rows[:-1], None), jnp.eye(size), jacobians[1:])[0]
        monodromy = jnp.where(self.idle[None], 0, monodromy * self.scale[:, None] / self.scale[None])
        velocity = jnp.where(self.idle, 0, stack(self.orbits.rate(0, end)) * last.period / self.scale)
        excess = monodromy - jnp.eye(size) - conserved.jacobian()
        bordered = jnp.block([[excess, velocity[:, None]], [velocity[None], jnp.zeros((1, 1))]])
        residual = jnp.append(self._gap(end, start) - conserved.excess(states[0]), 0)
        [step] = solver_for(bordered.T, (residual,))((-residual,))
        [adjoint] = solver_for(bordered, (residual,))((jnp.eye(size + 1)[-1],))
        closed = (abs(residual).max() < self.tolerance) & (abs(step[-1]) < self.tolerance)
        # A gap of 0 means that the orbit did not pass an origin twice. The NaN then ends the iteration.
        step = jnp.where(origin.gap > 0, step / jnp.maximum(_DAMPING * lax.stop_gradient(abs(step).max()), 1), jnp.nan)
        x, period = states[0] + step[:-1] * self.scale, last.period * (1 + step[-1])
        found = origin.state, states[:-1], jacobians[1:], adjoint[:-1] / self.scale
        return _Iterate(x, period, *found, jnp.where(closed, last.closures + 1, 0), last.iterations + 1)

    def _responses(self, orbit: _Iterate, name: str) -> tuple[Array, Array]:
        """The response to the input at the start of each segment, and its mean over the segment."""

        def back(z: Array, segment: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            def rate(amount: Array) -> Array:
                return stack(self._driven(name, amount).rate(0, unstack(segment[0], self.space.initial)))

            # The adjoint at the start of the segment, followed by the phase that a unit input adds along it.
            earlier = segment[1] @ z
            forcing = jax.jvp(rate, (real(0),), (real(1),))[1]
            return earlier[:-1], (earlier[:-1] @ forcing, earlier[-1] * len(orbit.states) / orbit.period)

        return lax.scan(back, orbit.adjoint, (orbit.states, orbit.jacobians), reverse=True)[1]

    def cycle(self, name: str, points: int, guess: float | None, times: tuple[float | None, float | None]) -> Cycle:
        """The cycle at `points` phases, with its response to the input `name`.

        It is the one near `initial` with about the period `guess`. With no guess, it is the one on which the model
        settles in the `times`, which are the transient and the duration.
        """
        like, size, first_row = self.space.initial, self.space.dimension, int(_SHOOTING_PHASE * points)
        x, period, status = stack(like), real(guess or 1), self.stepper.start().status
        if guess is None:
            spiking = spiking_variable(self.stepper)
            watched = None if self.model.spike() or spiking == self.space.names[0] else spiking
            run = settling(self.solving, *times, watched).values(frozen(self.model))
            x, period, status = run["where"], run["period"], run["status"].astype(int)
            status = fail(status, jnp.isnan(period), Status.NO_CYCLE)

        def going(last: _Iterate) -> Array:
            return (status == 0) & (last.period > 0) & (last.closures < _CLOSURES) & (last.iterations < _MAX_ITERATIONS)

        tables = jnp.zeros((points, size)), jnp.zeros((points, size + 1, size))
        start = _Iterate(x, period, like, *tables, x, real(0), real(0))
        conserved = conserved_sums(self.stepper, unstack(x, like), real(0), self.scale, self.idle)
        end = lax.while_loop(going, lambda last: self._newton(last, name, first_row, conserved), start)
        # An input that changes a conserved sum leads to another cycle, with another period.
        status = fail(status, ~conserved.keeps(end.jacobians[:, -1]), Status.NOT_CONVERGED)
        status = fail(status, (end.closures < _CLOSURES) | jnp.isnan(end.period), Status.NOT_CONVERGED)
        states, response, means = (jnp.roll(a, first_row, axis=0) for a in (end.states, *self._responses(end, name)))
        if (doubted := self.orbits.doubt_of_tangents(unstack(end.states[0], like), 0, end.period) != 0) is not False:
            response, means = (undefined_derivative(doubted, x) for x in (response, means))
        anchor = real(first_row / points + self.lag), end.states[0], end.adjoint
        period, response, means = (x + conserved.broken for x in (end.period, response, means))
        return Cycle(period, states, response, means, end.origin, anchor, status)

    def kicked(self, x: Vector, place: int, size: float) -> Vector:
        """The state after a jump of one variable, and after any reset that this lifts it past."""
        after, equations = tuple(a + size if i == place else a for i, a in enumerate(x)), self.stepper.equations
        for reset, guard in zip(equations.resets, equations.guards(()), strict=True):
            fires = (guard(real(0), x) < 0) & (guard(real(0), after) >= 0)
            after = choose(fires, equations.jump(reset, real(0), after), after)
        return after

    def phase_of(self, x: Vector, cycle: Cycle) -> Array:
        """The asymptotic phase of a state, from 0 to 1. NaN if its orbit does not reach the cycle."""
        stepper = self.orbits.stepper_for(cycle.period, cycle.period / STEPS_PER_PERIOD)
        start = stepper.start(x)

        def watch(seen: _Approach, step: Step) -> _Approach:
            (mark, memory), now = self.tracker.update(seen[0], step), step.before.clock.t
            arrived = mark.happened & (self.distance(mark.state, cycle.origin) < _ARRIVAL_TOLERANCES * self.tolerance)
            return memory, jnp.where(arrived, now + mark.offset, seen[1]), jnp.where(mark.happened, now, seen[2])

        def one_period(carry: tuple[Point, _Approach]) -> tuple[Point, _Approach]:
            return stepper.follow(carry[0], carry[0].clock.after(lax.stop_gradient(cycle.period)), watch, carry[1])

        def going(carry: tuple[Point, _Approach]) -> Array:
            (point, (_, arrival, latest)), t = carry, carry[0].clock.t
            waiting = (t < _MAX_PERIODS * cycle.period) & (t - latest < _MAX_SILENT_PERIODS * cycle.period)
            return jnp.isnan(arrival) & waiting & (stepper.status(point) == 0) & (cycle.status == 0)

        point, seen = lax.while_loop(going, one_period, (start, (self.tracker.start(start), real(jnp.nan), real(0))))
        # Go on to the phase of the anchor, where the adjoint is known. It turns the remaining distance from the
        # cycle into a phase, to first order, and that term also carries the derivatives.
        (phase, state, adjoint), arrival = cycle.anchor, seen[1]
        due = arrival + (phase + jnp.ceil((point.clock.t - arrival) / cycle.period - phase)) * cycle.period
        point = stepper.run_to(point, start.clock.after(lax.stop_gradient(due)))
        phase += adjoint @ stack(self.space.difference(point.state, unstack(state, x))) - point.clock.t / cycle.period
        return jnp.where(jnp.isnan(arrival), jnp.nan, phase - jnp.floor(phase + self.tolerance / _WRAP_DIVISOR))
