"""The `PeriodicOrbit` analysis: single shooting at one point.

For an autonomous flow the period is one more unknown, and the phase condition keeps the state on the hyperplane through
the guess that is normal to the flow. The multipliers are the eigenvalues of the monodromy matrix.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...analyses.analysis import Search, Variable
from ...analyses.derivatives import Doubt, Qualified, doubt_if, frozen
from ...core.aliases import Real
from ...core.errors import InputError, check_number, plain_float
from ...core.model import Model, domain_status
from ...core.parameters import name_of
from ...core.status import Status, conclude, fail
from ...dynamics.systems.system import Solving
from ...measures.measure import Measure, Orbit, Window
from ...measures.orbit.observe import Observe
from ...measures.period import Period
from ...numerics import newton
from ...numerics.eigen import eigenvalues, repeated
from ...numerics.linear import Looping, as_rows, jacobian, stack, unstack
from ...numerics.vectors import Vector, dot, minus, real
from .equilibrium import growth_variable, named_state, state_variables
from .orbits import OFF_RESET, STEPS_PER_PERIOD, Orbits
from .stability import descending, rates

#: The run only has to bring the orbit within reach of Newton's method, so it may close loosely.
_SETTLING_TOLERANCE = 1e-4
#: Each iteration integrates a whole period, so there are fewer than usual.
_ITERATIONS = 30
#: A cycle may be far smaller than the box. Newton's steps are bounded by a twelfth of its circumference, which is about
#: half its radius. That bound is clipped to these shares of the box.
_STEPS_AROUND, _LEAST_REACH, _MOST_REACH = 12, 1e-3, 0.5
#: An orbit that returns early, to within so many Newton tolerances, has a shorter period.
_RETURN_TOLERANCES = 100
#: At a fold a multiplier of 1 is found only to about the square root of the tolerance. A multiplier that is
#: this many times nearer to 1 than that puts the derivatives in doubt.
_FOLD_DIVISOR = 3
#: A single multiplier has no larger one to swamp it, so it is doubted only near the underflow of float32.
_LEAST_MULTIPLIER = 1e-30


class Ending(Measure):
    """Where a run ended: `where` (the state, flat) and `when`."""

    def finish(self, orbit: Orbit, memory: None, window: Window) -> dict[str, Array]:
        return {"where": stack(window.last.state), "when": window.last.clock.t}

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        return {"where": Variable("final state"), "when": Variable("final time")}


def settling(
    solving: Solving, transient: float | None = None, duration: float | None = None, watched: str | None = None
) -> Observe:
    """The run that supplies a first guess. It compares the maxima of the `watched` variable, if one is named."""
    # The level is not read, since no spikes are counted.
    period, spike = Period(tolerance=_SETTLING_TOLERANCE), None if watched is None else (watched, 0.0)
    return Observe(period, Ending(), transient=transient, duration=duration, spike=spike, solver=solving.solver)


class PeriodicOrbit(Search):
    """A periodic orbit, refined by shooting: its `period`, multipliers, `growth`, `stable`, and a state on it.

    Args:
        period: a guess, with `initial` as the guess of the state. That finds unstable orbits too, though
            the more unstable, the better both guesses must be; `branch` needs none. For a
            map it is the exact least period, and for a driven flow it is rounded to periods of the drive.
            Without it the model is run as by `Observe`, and the cycle that it settles on is refined.
        transient, duration: those of that run.
        solver, dt, rtol, atol, max_steps: as for `Observe`. By default dop853 at a tolerance of 1e-11.

    `multiplier_real` and `multiplier_imag` lie along `multiplier`, largest first, without the trivial 1 of an
    autonomous flow. `growth` is the logarithm of the largest over the period. A multiplier below about
    1e-11 of the largest is rounding error: `Spectrum` resolves those. If the search fails, or ends on an
    equilibrium or on an orbit of a lower period, the status is not converged.
    """

    period: float | None = eqx.field(static=True, converter=plain_float)
    transient: float | None = eqx.field(static=True, converter=plain_float)
    duration: float | None = eqx.field(static=True, converter=plain_float)
    solving: Solving = eqx.field(static=True)

    def __init__(
        self,
        period: float | None = None,
        *,
        transient: float | None = None,
        duration: float | None = None,
        solver: str | None = None,
        dt: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        check_number("period", period)
        if period is not None and (transient is not None or duration is not None):
            raise InputError("with a period, the search starts at `initial`, so it takes no transient or duration")
        self.period, self.transient, self.duration = period, transient, duration
        self.solving = Solving(solver, dt, rtol, atol, max_steps)

    def variables(self, model: Model) -> dict[str, Variable]:
        orbits = Orbits(model, self.solving)
        need_cycles(orbits)
        check_number("the period of a map", self.period if orbits.discrete else None, whole=True)
        in_time = Variable("period", "T", orbits.model.time_unit)
        own = {
            "period": Variable("period", units="steps", style="count") if orbits.discrete else in_time,
            "stable": Variable("stability of the orbit", flags=("unstable", "stable")),
            "growth": growth_variable(orbits, "growth rate"),
            "multiplier_real": Variable("multiplier, real part", dims=("multiplier",), style="signed"),
            "multiplier_imag": Variable("multiplier, imaginary part", dims=("multiplier",), style="signed"),
        }
        return own | state_variables(orbits, own, "on the orbit", smooth=False)

    def qualified(self, model: Model) -> Qualified:
        orbits = Orbits(model, self.solving)
        space, scale, status = orbits.space, orbits.bounds().widths, domain_status(model)
        x, t, period = space.initial, real(0), real(self.period or 1)
        if self.period is None:
            run = settling(self.solving, self.transient, self.duration).values(frozen(model))
            x, t, period, status = unstack(run["where"], x), run["when"], run["period"], run["status"].astype(int)
        shooting = _Shooting(orbits, scale, x, t, period)
        x, period, converged = shooting.solve()
        converged &= ~shooting.returns_early(x, period)
        matrix = jnp.asarray(orbits.balanced(shooting.monodromy(x, period)))
        values = descending(eigenvalues(as_rows(matrix)), discrete=True)
        count, twins = space.dimension - (orbits.autonomous or orbits.redundant), repeated(values)
        values = values[:count]
        growth = rates(values, discrete=True).max(initial=-jnp.inf) / period
        own = {"period": period, "stable": real(growth < 0), "growth": growth}
        own |= {"multiplier_real": values.real, "multiplier_imag": values.imag}
        state = named_state(orbits, space.wrap(x)[0], own)
        doubt = doubt_if((abs(values - 1) < newton.tolerance() ** 0.5 / _FOLD_DIVISOR).any(), Doubt.BIFURCATION)
        blurred = abs(values) < (newton.tolerance() * abs(matrix).max() if space.dimension > 1 else _LEAST_MULTIPLIER)
        each = doubt_if(twins[:count], Doubt.BIFURCATION, doubt_if(blurred, Doubt.NOT_CONVERGED, doubt))
        small = jnp.where(blurred, doubt, each)  # a multiplier that is lost in rounding barely moves
        of_tangents = orbits.doubt_of_tangents(x, shooting.time, period)
        each, small = (jnp.where(own == 0, of_tangents, own) for own in (each, small))
        doubts = {"period": doubt, "growth": each[:1].sum(), "multiplier_real": small, "multiplier_imag": small}
        return conclude(own | state, fail(status, ~converged | jnp.isnan(growth), Status.NOT_CONVERGED)), doubts


class _Shooting:
    """The shooting problem from a guess of the state `x` at the time `t`, and of the period."""

    def __init__(self, orbits: Orbits, scale: Vector, x: Vector, t: Array, period: Array) -> None:
        self.orbits, self.scale, drive = orbits, scale, orbits.drive
        #: For a driven flow, the period and the starting time in periods of the drive.
        self.beats = None if drive is None else lax.stop_gradient(jnp.maximum(jnp.round(period / drive), 1))
        self.phase = real(0) if drive is None else lax.stop_gradient(t / drive % 1)
        self.x, self.period = x, period if self.beats is None or drive is None else self.beats * drive
        if orbits.resets:
            self.x = lax.stop_gradient(self.advance(x, self.period, OFF_RESET))
            self.phase = self.phase if self.beats is None else (self.phase + OFF_RESET * self.beats) % 1

    @property
    def time(self) -> Real:
        """When a shot starts."""
        return 0 if self.orbits.drive is None else self.phase * self.orbits.drive

    def advance(self, x: Vector, period: Array, share: float = 1) -> Vector:
        orbits = self.orbits
        if orbits.discrete:
            return lax.fori_loop(0, jnp.nan_to_num(period * share).astype(int), lambda _, x: orbits.step(x), x)
        return orbits.segment(x, self.time, period * share, period / STEPS_PER_PERIOD)

    def solve(self) -> tuple[Vector, Array, Array]:
        """A state on the orbit, its period, and whether Newton's method converged."""
        orbits, scale, x, period = self.orbits, self.scale, self.x, self.period
        if orbits.autonomous:
            anchor = lax.stop_gradient(x)
            normal = lax.stop_gradient(tuple(f / s**2 for f, s in zip(orbits.rate(0, x), scale, strict=True)))

            def residual(u: Vector) -> Vector:
                gap = orbits.space.difference(self.advance(u[:-1], u[-1]), u[:-1])
                return *gap, dot(normal, minus(u[:-1], anchor)) * u[-1]

            guess, widths = (*x, period), (*scale, period / 2)
            circumference = newton.distance(orbits.rate(0, x), scale) * period
            longest = jnp.clip(circumference / _STEPS_AROUND, _LEAST_REACH, _MOST_REACH)
        else:

            def residual(u: Vector) -> Vector:
                return orbits.space.difference(self.advance(u, period), u)

            guess, widths, longest = x, scale, real(_MOST_REACH)
        shot = Looping(residual)
        root, converged = newton.solve(shot, guess, lax.stop_gradient(widths), most=_ITERATIONS, longest=longest)
        root = newton.polish(shot, root)
        return (root[:-1], root[-1], converged) if orbits.autonomous else (root, period, converged)

    def returns_early(self, x: Vector, period: Array) -> Array:
        """Whether the orbit closes after a whole fraction of the period, as an equilibrium does too."""
        orbits, whole = self.orbits, period if self.beats is None else self.beats
        if orbits.autonomous:
            return is_multiple(orbits, x, period, self.scale)

        def check(parts: Array, early: Array) -> Array:
            gap = newton.distance(orbits.space.difference(self.advance(x, period / parts), x), self.scale)
            return early | ((whole % parts == 0) & (gap < _RETURN_TOLERANCES * newton.tolerance()))

        return lax.fori_loop(2, jnp.nan_to_num(whole).astype(int) + 1, check, jnp.array(False))

    def monodromy(self, x: Vector, period: Array) -> Array:
        """An autonomous flow's own direction is projected out, which leaves a zero in place of the trivial 1."""
        matrix = jnp.array(jacobian(Looping(lambda x: self.advance(x, period)), x))
        if self.orbits.autonomous:
            rate, weights = stack(self.orbits.rate(0, x)), stack(self.scale) ** -2
            matrix -= jnp.outer(rate, (rate * weights) @ matrix) / (rate @ (rate * weights))
        return matrix


def is_multiple(orbits: Orbits, x: Vector, period: Array, scale: Vector) -> Array:
    """Whether an autonomous flow's orbit closes after any whole fraction of a period, or never leaves its start.

    Each turn takes a step of the solver or a lap of an angle, which bounds their number N. So one pass visits the times
    T/N, …, T/3, T/2.
    """
    (x, period), near = lax.stop_gradient((x, period)), _RETURN_TOLERANCES * newton.tolerance()
    stepper = orbits.stepper_for(period, period / STEPS_PER_PERIOD)
    start = stepper.start(x, 0)
    end = stepper.run_to(start, start.clock.after(period))
    most = stepper.steps(end) + sum(abs(b - a).max() for a, b in zip(start.laps, end.laps, strict=True))

    def visit(walk: tuple[Array, Vector, Array, Array]) -> tuple[Array, Vector, Array, Array]:
        parts, y, has_left, _ = walk
        y = orbits.segment(y, 0, period / parts / jnp.where(parts == most, 1, parts + 1), period / STEPS_PER_PERIOD)
        gap = newton.distance(orbits.space.difference(y, x), scale)
        return parts - 1, y, has_left | (gap > 2 * near), has_left & (gap < near)

    first = real(most), x, jnp.array(False), jnp.array(False)
    _, _, has_left, has_returned = lax.while_loop(
        lambda walk: (walk[0] >= 2) & ~walk[3], visit, lax.stop_gradient(first)
    )
    return has_returned | ~has_left


def need_cycles(orbits: Orbits) -> None:
    if orbits.flow and not orbits.autonomous and orbits.drive is None:
        raise InputError(f"{name_of(orbits.model)} depends on the time; declare its drive_period to find its cycles")
