"""The equilibrium or the cycle on which a run has settled, with its implicit derivatives.

Newton's method is applied at a root that the run has already found. It hardly changes the values, but differentiating
its steps gives the derivatives of the implicit function theorem. Distances are shares of each variable's size. Where
that theorem may not apply, a `Doubt` says why. The thresholds are round choices, which weigh a false doubt
against a wrong derivative.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...analyses.derivatives import Doubt, doubt_if
from ...core.aliases import Flag
from ...core.precision import epsilon, is_double
from ...dynamics.fields.stimulus import timing_of
from ...dynamics.integration.conserved import Conserved, conserved_sums
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.integration.stepper import Point, Stepper
from ...numerics.eigen import eigenvalues, repeated
from ...numerics.implicit import only_derivative, undefined_derivative, unknown_derivative
from ...numerics.linear import as_rows, columns, invert, stack, unstack
from ...numerics.vectors import descending_order, real
from .cycles import STEPS_PER_TURN

#: Without a forcing the period is an unknown, and the monodromy matrix must map the velocity to itself within this
#: share. A field counts as forced if its change in time, over a period, moves the state by `_FORCED`.
_FREE, _FORCED = 1e-2, 1e-6
#: The run ended at the root if Newton's first step is below this. A step above `_LONGEST_STEP` is not even taken.
_NEAR, _LONGEST_STEP = 1e-3, 1e-2
#: Away from a bifurcation Newton's method converges quadratically, so the second step is below this share of the first,
#: apart from the solver's error and this many roundings.
_CONTRACTION, _ROUNDINGS = 2e-3, 100
#: An inverse Jacobian with an entry above this, in float64 and in float32, leaves about half the digits: it is
#: singular.
_SINGULAR_64, _SINGULAR_32 = 1e7, 1e3
#: At rest the time scales may be far apart, so Skeel's condition number counts, to which they do not matter. The
#: Jacobian is singular if rounding could change a derivative by more than this share.
_MOST_ROUNDING = 0.1
#: A multiplier below ε to this power, times the largest entry, has lost about half its digits. That of a single
#: variable is exact until its square nears underflow, at the smallest float to `_UNDERFLOW_POWER`.
_RESOLVED_POWER, _UNDERFLOW_POWER = 0.55, 0.4
#: The floor of a norm that is divided by. Its inverse is finite in float32 too.
_LEAST_NORM = 1e-30


class ImplicitAttractor:
    """Solves f(x) = 0 at rest, and otherwise Φ(x, T) = x, by Newton's method with the Jacobian at the run's end.

    That Jacobian is only nearly the one at the root. So a second step is taken, which makes the derivatives right
    to the square of the error, and whose size tells how near a bifurcation is.

    A conserved sum keeps the value that it had at the start. A variable that only adds up the others is left out, and
    has no derivative, since it remembers the whole transient.
    """

    def __init__(self, stepper: Stepper, point: Point, periodic: Array, period: Array, scale: Array) -> None:
        """`scale` is the size of each variable. Only the stepper's model has derivatives."""
        self.point, self.scale, self.size = point, scale, len(scale)
        x, t = stack(point.state), point.clock.t
        self.flows = stepper.velocity(t, point.state) is not None
        self.rests = ~periodic & self.flows
        period = jnp.where(periodic, period, 1)
        self.stepper = stepper.with_longest_step(period / STEPS_PER_TURN)
        counts = [part.size for part in point.state]
        self.idle = np.repeat(stepper.ignored or [False] * len(counts), counts)
        self.passive = np.repeat(stepper.space.passive, counts)
        self.conserved: Conserved | None = None
        if isinstance(stepper, FlowStepper) and self.size > 1:
            self.conserved = conserved_sums(stepper, point.state, t, scale, self.idle)
        forced: Flag = True
        if self.flows:
            period, forced = self._driven(x, period)
        matrix = lax.stop_gradient(self._jacobian(x, period))
        #: A time in which an orbit at rest can hardly move, and that no explicit step finds too long.
        self.moment = 1 / jnp.maximum(abs(matrix).sum(axis=1).max(), _LEAST_NORM)
        #: The weight of the equations that hold what is neutral, which makes them as large as the others.
        self.stiffness = jnp.where(self.rests, 1 / self.moment, 1)
        excess = self._without_neutral(matrix - jnp.eye(self.size) * ~self.rests)
        # A free cycle has one more unknown, its period, and one more equation, that no step follows the flow.
        along = lax.stop_gradient(self._velocity(t, x) * period / scale) if self.flows else 0 * x
        along = jnp.where(self.idle, 0, along)
        unforced = periodic & jnp.logical_not(forced)
        self.free = unforced & (abs(excess @ along).max() < _FREE * abs(along).max())
        along = jnp.where(self.free, along, 0)
        inverse = invert(jnp.block([[excess, along[:, None]], [along[None], real(~self.free)[None, None]]]))

        def improve(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            x, period = carry
            step = -inverse @ jnp.append(self._residual(x, period), 0)
            size = lax.stop_gradient(abs(step).max())
            step = jnp.where(size < _LONGEST_STEP, step, 0)
            return (x + step[:-1] * scale, period * (1 + step[-1])), size

        (self.x, self.period), (first, second) = lax.scan(improve, (x, period), length=2)
        gain = jnp.where(self.rests, 1, abs(inverse).max())
        solver_error = lax.stop_gradient(stack(stepper.error_scales(unstack(scale, point.state))) / scale).max()
        error_scale = jnp.minimum(gain * solver_error, _NEAR) + _ROUNDINGS * epsilon()
        near = first < _NEAR
        doubt = doubt_if(~periodic & ~near & jnp.isfinite(inverse).all(), Doubt.APERIODIC)
        most_gain = _SINGULAR_64 if is_double() else _SINGULAR_32
        singular = ~(gain < most_gain) | ~near | ~(second < _CONTRACTION * first + error_scale)
        condition = (abs(inverse[:-1, :-1]) @ abs(excess).sum(axis=1)).max()
        singular |= self.rests & ~(condition * epsilon() < _MOST_ROUNDING)
        self.doubt = doubt_if(singular, Doubt.BIFURCATION, doubt)
        self.doubt = doubt_if(unforced & ~self.free, Doubt.NOT_CONVERGED, self.doubt)
        self.period = jnp.where(self.doubt == 0, self.period, 0)
        if self.idle.any():
            self.x = unknown_derivative(self.idle, self.x)
        #: Zero, with the derivative NaN by a parameter that would change what is conserved.
        self.undefined = self.conserved.broken if self.conserved else real(0)

    def _without_neutral(self, excess: Array) -> Array:
        """The Jacobian of `_residual`, from that of the plain residual."""
        if self.idle.any():
            excess = jnp.where(self.idle[:, None], -self.stiffness * jnp.eye(self.size), excess)
        return excess - self.stiffness * self.conserved.jacobian() if self.conserved else excess

    def _velocity(self, t: Array, x: Array) -> Array:
        velocity = self.stepper.velocity(t, unstack(x, self.point.state))
        assert velocity is not None
        return stack(velocity)

    def _driven(self, x: Array, period: Array) -> tuple[Array, Flag]:
        """The period, with the derivative that the forcing gives it, and whether there is any forcing."""
        stepper, t = self.stepper, self.point.clock.t
        if (drive := stepper.drive) is not None:
            return lax.stop_gradient(jnp.round(period / drive)) * drive, True
        if stepper.neutral or not isinstance(stepper, FlowStepper):
            return period, False
        drive = timing_of(stepper.equations, t, t + period)[0]
        beats = lax.stop_gradient(jnp.round(period / jnp.where(drive > 0, drive, jnp.inf)))
        # A forcing whose period cannot be read off the equations shows it in the field: f(t + T, x) = f(t, x).
        later, change = jax.jvp(lambda t: self._velocity(t, x) / self.scale, (t + period,), (real(1),))
        change = lax.stop_gradient(change)
        forced = abs(change).max() * period**2 > _FORCED
        miss = change @ (later - self._velocity(t, x) / self.scale)
        sampled = period - only_derivative(jnp.where(forced, miss / jnp.where(forced, change @ change, 1), 0))
        # Pulses that are cut by a remainder of the time would move with their period, unseen by the solver.
        drive = undefined_derivative(~forced & stepper.equations.findings.stepped, drive)
        return jnp.where(beats > 0, beats * drive, sampled), forced | (beats > 0)

    def _image(self, x: Array, period: Array) -> Array:
        """The state after one period, or at rest the field."""
        start = self.stepper.moved(self.point, unstack(x, self.point.state))
        until = start.clock.after(jnp.where(self.rests, 0, period))
        end = self.stepper.keeping_time(start.clock.t).run_to(start, until)
        image = jnp.where(self.stepper.status(end) == 0, stack(end.state), jnp.nan)
        return jnp.where(self.rests, self._velocity(self.point.clock.t, x), image) if self.flows else image

    def _residual(self, x: Array, period: Array) -> Array:
        image, like = self._image(x, period), self.point.state
        gap = stack(self.stepper.space.difference(unstack(image, like), unstack(x, like)))
        residual = jnp.where(self.idle, 0, jnp.where(self.rests, image, gap) / self.scale)
        return residual - self.stiffness * self.conserved.excess(x) if self.conserved else residual

    def _jacobian(self, x: Array, period: Array) -> Array:
        return columns(lambda x: self._image(x, period), x) * self.scale[None] / self.scale[:, None]

    def start(self) -> Point:
        return self.stepper.moved(self.point, unstack(self.x, self.point.state))

    def neutral(self, count: int) -> tuple[Array, Array]:
        """Which of the largest exponents are zero whatever the parameters, and how many more such modes are passive."""
        still = self.idle | (self.conserved.is_sum if self.conserved else False)
        return jnp.arange(count) < jnp.sum(still & ~self.passive) + self.free, jnp.sum(still & self.passive)

    def exponents(self, count: int) -> tuple[Array, Array]:
        """The largest exponents, from eigenvalues or multipliers, and the doubt about the derivative of each."""
        # Exponents that are zero, as the largest of a free cycle is, need no multipliers.
        neutral, hidden = self.neutral(count)
        matrix = self._jacobian(self.x, jnp.where(neutral.all(), 0, self.period))
        values, tiny = eigenvalues(as_rows(matrix)), jnp.finfo(matrix.dtype).tiny
        sizes = jnp.maximum(values.real**2 + values.imag**2, tiny)
        rates = jnp.where(self.rests, values.real, jnp.log(sizes) / (2 * jnp.where(self.period > 0, self.period, 1)))
        order = descending_order(lax.stop_gradient(rates))[jnp.minimum(hidden + jnp.arange(count), self.size - 1)]
        floor = epsilon() ** _RESOLVED_POWER * abs(matrix).max() if self.size > 1 else tiny**_UNDERFLOW_POWER
        doubts = doubt_if(~self.rests & (abs(values) <= floor), Doubt.NOT_CONVERGED)
        doubts = doubt_if(repeated(values), Doubt.BIFURCATION, doubts)[order]
        rates, doubts = jnp.where(neutral, 0, rates[order]), jnp.where(neutral, 0, doubts)
        # An orbit that started exactly on something unstable has neighbours that do not.
        return rates, jnp.where((rates >= 0) & ~neutral, int(Doubt.BIFURCATION), doubts)
