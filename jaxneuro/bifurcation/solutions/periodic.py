"""The `PeriodicOrbit` analysis: shooting at one point."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...analyses.analysis import Search, Variable
from ...analyses.derivatives import Doubt, Qualified, doubt_if, frozen
from ...core.errors import InputError, check_number
from ...core.model import domain_status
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
from .equilibrium import named_state, state_variables
from .orbits import Orbits
from .stability import descending, rates


class Ending(Measure):
    """Where a run ended: `where` (the state, flat) and `when`."""

    def finish(self, orbit: Orbit, memory: None, window: Window) -> dict[str, Array]:
        return {"where": stack(window.last.state), "when": window.last.clock.t}

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        return {"where": Variable("final state"), "when": Variable("final time")}


def settling(solving: Solving, transient: float | None = None, duration: float | None = None) -> Observe:
    """The run that supplies a first guess."""
    return Observe(Period(tolerance=1e-4), Ending(), transient=transient, duration=duration, solver=solving.solver)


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
    equilibrium or on an orbit of a lower period (for an autonomous flow, down to a seventh),
    the status is not converged.
    """

    period: float | None = eqx.field(static=True)
    transient: float | None = eqx.field(static=True)
    duration: float | None = eqx.field(static=True)
    solving: Solving = eqx.field(static=True)

    def __init__(
        self, period: float | None = None, *, transient: float | None = None, duration: float | None = None,
        solver: str | None = None, dt: float | None = None, rtol: float | None = None, atol: float | None = None,
        max_steps: int | None = None,
    ) -> None:  # fmt: skip
        check_number("period", period)
        if period is not None and (transient is not None or duration is not None):
            raise InputError("with a period, the search starts at `initial`, so it takes no transient or duration")
        self.period, self.transient, self.duration = period, transient, duration
        self.solving = Solving(solver, dt, rtol, atol, max_steps)

    def variables(self, model: Any) -> dict[str, Variable]:
        orbits = Orbits(model, self.solving)
        need_cycles(orbits)
        check_number("the period of a map", self.period if orbits.discrete else None, whole=True)
        own = {
            "period": Variable("period", units="steps", style="count")
            if orbits.discrete
            else Variable("period", "T", model.time_unit),
            "stable": Variable("stability of the orbit", flags=("unstable", "stable")),
            "growth": Variable("growth rate", units=model.time_unit and f"per {model.time_unit}", style="signed"),
            "multiplier_real": Variable("multiplier, real part", dims=("multiplier",), style="signed"),
            "multiplier_imag": Variable("multiplier, imaginary part", dims=("multiplier",), style="signed"),
        }
        return own | state_variables(orbits, own, "on the orbit", smooth=False)

    def qualified(self, model: Any) -> Qualified:
        orbits = Orbits(model, self.solving)
        space, scale, status = orbits.space, orbits.bounds().widths, domain_status(model)
        x, t, period = space.initial, real(0), real(self.period or 1)
        if self.period is None:
            run = settling(self.solving, self.transient, self.duration).values(frozen(model))
            x, t, period, status = unstack(run["where"], x), run["when"], run["period"], run["status"].astype(int)
        beats = None if orbits.drive is None else lax.stop_gradient(jnp.maximum(jnp.round(period / orbits.drive), 1))
        phase = real(0) if orbits.drive is None else lax.stop_gradient(t / orbits.drive % 1)

        def advance(x: Vector, period: Array, phase: Array, share: float = 1) -> Vector:
            if orbits.discrete:
                return lax.fori_loop(0, jnp.nan_to_num(period * share).astype(int), lambda _, x: orbits.step(x), x)
            return orbits.segment(x, 0 if beats is None else phase * orbits.drive, period * share, period / 32)

        period = period if beats is None else beats * orbits.drive
        if orbits.resets:  # a start often lies on the reset itself, where the orbit is not smooth
            x = lax.stop_gradient(advance(x, period, phase, 0.37))
            phase = phase if beats is None else (phase + 0.37 * beats) % 1
        if orbits.autonomous:
            anchor = lax.stop_gradient(x)
            normal = lax.stop_gradient(tuple(f / s**2 for f, s in zip(orbits.rate(0, x), scale, strict=True)))

            def residual(u: Vector) -> Vector:
                return (
                    *space.difference(advance(u[:-1], u[-1], phase), u[:-1]),
                    dot(normal, minus(u[:-1], anchor)) * u[-1],
                )

            guess, widths = (*x, period), (*scale, period / 2)
            # No step is longer than about half the radius of the cycle, which may be far smaller than the box.
            longest = jnp.clip(newton.distance(orbits.rate(0, x), scale) * period / 12, 1e-3, 0.5)
        else:

            def residual(u: Vector) -> Vector:
                return space.difference(advance(u, period, phase), u)

            guess, widths, longest = x, scale, real(0.5)
        shot = Looping(residual)
        root, converged = newton.solve(shot, guess, lax.stop_gradient(widths), most=30, longest=longest)
        root = newton.polish(shot, root)
        x, period = (root[:-1], root[-1]) if orbits.autonomous else (root, period)

        def returns_early(i: Array, early: Array) -> Array:
            parts = 2 + i
            divides = orbits.autonomous | ((period if beats is None else beats) % parts == 0)
            gap = newton.distance(space.difference(advance(x, period / parts, phase), x), scale)
            return early | (divides & (gap < 100 * newton.tolerance()))

        most_parts = 7 if orbits.autonomous else jnp.nan_to_num(period if beats is None else beats).astype(int)
        converged &= ~lax.fori_loop(0, most_parts - 1, returns_early, jnp.array(False))
        matrix: Any = jnp.array(jacobian(Looping(lambda x: advance(x, period, phase)), x))
        if orbits.autonomous:  # taking the flow's own direction out leaves a zero in place of the trivial 1
            rate, weights = stack(orbits.rate(0, x)), stack(scale) ** -2
            matrix -= jnp.outer(rate, (rate * weights) @ matrix) / (rate @ (rate * weights))
        matrix = orbits.balanced(matrix)
        values = descending(eigenvalues(as_rows(matrix)), discrete=True)
        count, twins = space.dimension - (orbits.autonomous or orbits.redundant), repeated(values)
        values = values[:count]
        growth = rates(values, discrete=True).max(initial=-jnp.inf) / period
        own = {"period": period, "stable": real(growth < 0), "growth": growth}
        own |= {"multiplier_real": values.real, "multiplier_imag": values.imag}
        state = named_state(orbits, space.wrap(x)[0], own)
        doubt = doubt_if((abs(values - 1) < newton.tolerance() ** 0.5 / 3).any(), Doubt.BIFURCATION)
        blurred = abs(values) < (newton.tolerance() * abs(matrix).max() if space.dimension > 1 else 1e-30)
        each = doubt_if(twins[:count], Doubt.BIFURCATION, doubt_if(blurred, Doubt.NOT_CONVERGED, doubt))
        small = jnp.where(blurred, doubt, each)  # a multiplier that is lost in rounding barely moves
        doubts = {"period": doubt, "growth": each[:1].sum(), "multiplier_real": small, "multiplier_imag": small}
        return conclude(own | state, fail(status, ~converged | jnp.isnan(growth), Status.NOT_CONVERGED)), doubts


def need_cycles(orbits: Orbits) -> None:
    if orbits.flow and not orbits.autonomous and orbits.drive is None:
        raise InputError(f"{name_of(orbits.model)} depends on the time; declare its drive_period to find its cycles")
