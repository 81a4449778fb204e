"""Whether two coupled copies of a cell stay in synchrony.

A small difference between them obeys δ′ = (Df − 2K) δ along the orbit of one, where K holds the strengths of the gap
junctions. At rest its exponent is an eigenvalue, and on a cycle it comes from a Floquet multiplier. Otherwise, or where
rounding hides that multiplier, it is the mean growth of one such difference (Benettin's method).
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..analyses.analysis import Variable
from ..core.errors import InputError
from ..core.model import Model
from ..core.parameters import name_of
from ..core.status import Status, fail
from ..dynamics.fields.delays import equations_of
from ..dynamics.integration.delays import DelayStepper
from ..dynamics.integration.flow_stepper import FlowStepper
from ..dynamics.integration.stepper import Point
from ..dynamics.integration.tangents import directions
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.pairs import GapCoupled
from ..numerics.characteristic import Roots
from ..numerics.eigen import eigenvalues
from ..numerics.hessenberg import spectrum
from ..numerics.linear import as_rows, columns, stack
from ..numerics.vectors import choose, real, when
from .lyapunov import Growth
from .measure import BLOCKS, Orbit, Window
from .orbit.cycles import STEPS_PER_TURN
from .orbit.settling.coordinates import MOST_VARIABLES, Coordinates
from .probe import Probe

#: An irregular orbit is followed for so many returns, which gives Lorenz's exponent to half a percent.
_RETURNS = 2000
#: A multiplier below this share of the monodromy matrix's norm has too few digits to give an exponent.
_RESOLVED = 1e-4
#: The turns in each block, where a cycle's exponent is a mean. A difference that shrinks so fast aligns within one.
_TURNS_PER_BLOCK = 2


class _Exponent(NamedTuple):
    value: Array
    error: Array
    status: Array


class Transverse(Probe):
    """`transverse`: the largest Lyapunov exponent across the synchronous orbit of a `GapCoupled` pair.

    Synchrony is stable where it is negative, so a scan over `gap.v` is a master stability function. The orbit is that
    of one cell from its `initial`, and other measures in the same `Observe` describe that orbit too. In chaos
    `transverse_error` is the standard error; at rest and on a cycle it is 0. It is a local result: copies that start
    far apart may not meet, and in chaos they may part for a while although the exponent is a little below zero.

    Cells that reset are refused. In synchrony both would reset at once, and the current that flows between the two
    resets is no small perturbation. It may be used with `Observe` or alone.
    """

    survives_noise: ClassVar[bool] = False

    def followed(self, model: Model) -> Flow:
        if not isinstance(model, GapCoupled):
            raise InputError(
                f"transverse needs two coupled cells, and {name_of(model)} is one; couple two copies, as with --gap v "
                "or jn.GapCoupled(cell, {'v': 0.1})"
            )
        if equations_of(model.cell).has_thresholds:
            raise InputError(
                f"transverse cannot follow the simultaneous resets of two copies of {name_of(model.cell)}, since the "
                "result depends on which fires first; measure the pair itself, as with lyapunov or extrema"
            )
        return model.cell

    def names(self, model: Model) -> tuple[str, ...]:
        return tuple(model.gap) if isinstance(model, GapCoupled) else ()

    def least_returns(self) -> int:
        return _RETURNS

    def finish(self, orbit: Orbit, memory: None, window: Window) -> dict[str, Array]:
        assert isinstance(orbit.asked, GapCoupled) and isinstance(orbit.stepper, FlowStepper)
        damping = {orbit.variable(name).place or 0: 2 * real(k) for name, k in orbit.asked.gap.items()}
        stepper, period = orbit.stepper.with_damping(damping), jnp.where(window.periodic, window.period, 0)
        stepper = stepper.with_longest_step(jnp.where(window.periodic, period / STEPS_PER_TURN, jnp.inf))
        status = orbit.stepper.status(window.last)
        if stepper.fixed_step is not None:  # the orbit itself would not show that the step is too long for the gap
            fastest = real(list(damping.values())).max()
            status = fail(status, fastest * stepper.fixed_step > stepper.control.method.reach(), Status.DIVERGED)
        point = stepper.recounted(window.last)._replace(status=status)
        exponent = _Exponent(real(jnp.nan), real(0), status)
        span, rests = (
            jnp.where(window.periodic, _TURNS_PER_BLOCK * period, window.elapsed / BLOCKS),
            ~window.periodic & window.proved,
        )
        if isinstance(stepper, DelayStepper):
            # There is no monodromy matrix, and a tangent takes many delays to turn towards its direction.
            turns = jnp.ceil(window.elapsed / BLOCKS / jnp.where(window.periodic, span, 1))
            span *= jnp.where(window.periodic, turns, 1)
            if stepper.space.dimension <= MOST_VARIABLES:
                exponent = when(rests, lambda: _of_rest_with_delays(stepper, point), exponent)
        elif stepper.space.dimension <= MOST_VARIABLES:
            exponent = when(rests | window.periodic, lambda: _of_attractor(stepper, point, period), exponent)
        exponent = when(~jnp.isfinite(exponent.value), lambda: _averaged(stepper, point, span), exponent)
        return {"transverse": exponent.value, "transverse_error": exponent.error, "status": exponent.status}

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        unit = orbit.rate_unit
        return {
            "transverse": Variable("transverse exponent", r"\lambda_\perp", unit, style="signed"),
            "transverse_error": Variable("standard error of the transverse exponent", units=unit, smooth=False),
        }


def _followed(stepper: FlowStepper, start: Point, time: Array) -> Point:
    return stepper.follow(start, start.clock.after(time), lambda *_: None, None)[0]


def _of_attractor(stepper: FlowStepper, point: Point, period: Array) -> _Exponent:
    """From the monodromy matrix, or from the Jacobian if the period is 0. NaN if rounding hides it."""
    axes, sides = Coordinates(stepper), point.memory.modes.sides

    def column(j: Array) -> tuple[Array, Array, Array]:
        direction = stepper.in_units(axes.vector(real(jnp.arange(len(axes)) == j)))
        end = _followed(stepper, stepper.with_tangents(point, [direction]), period)
        return axes.of(stepper.from_units(end.frame[0].vector)), end.frame[0].doublings, stepper.status(end)

    images, doublings, statuses = lax.map(column, jnp.arange(len(axes)))
    # A common power of two is kept apart, since one turn may shrink a difference by more than a float can hold.
    common = lax.stop_gradient(doublings.max())
    monodromy = (images * jnp.exp2(lax.stop_gradient(doublings) - common)[:, None]).T

    def linearised(y: Array) -> Array:
        return axes.of(stepper.equations.tangent_rate(point.clock.t, point.state, sides, axes.vector(y)))

    matrix = jnp.where(period > 0, monodromy, columns(linearised, jnp.zeros(len(axes))))
    values = _spectrum(matrix)
    largest = abs(values).max()
    resolved = largest > _RESOLVED * abs(matrix).max()
    per_turn = jnp.log(jnp.where(resolved, largest, 1)) + common * jnp.log(2)
    floquet = jnp.where(resolved, per_turn / jnp.where(period > 0, period, 1), jnp.nan)
    return _Exponent(jnp.where(period > 0, floquet, values.real.max()), real(0), statuses.max())


def _of_rest_with_delays(stepper: DelayStepper, point: Point) -> _Exponent:
    axes, x = Coordinates(stepper), point.state
    own = stepper.equations.linearised(point.clock.t, point.memory.modes.sides, x, lambda y: axes.moved(x, y), axes.of)
    rates = tuple(
        jnp.full_like(part, real(0.0 if rate is None else rate))
        for part, rate in zip(x, stepper.equations.damping, strict=True)
    )
    damped = own._replace(instant=own.instant - jnp.diag(stack(rates)[axes.active]))
    return _Exponent(Roots(damped).rightmost(1)[0].real, real(0), point.status)


@jax.custom_jvp
def _spectrum(matrix: Array) -> Array:
    """The eigenvalues by the routine that compiles soonest. The other one has their derivatives."""
    return spectrum(matrix)


_spectrum.defjvp(lambda primals, tangents: jax.jvp(lambda matrix: eigenvalues(as_rows(matrix)), primals, tangents))


def _averaged(stepper: FlowStepper, point: Point, span: Array) -> _Exponent:
    """Over blocks of this length, after one in which the difference turns towards the direction that it keeps."""

    def block(number: Array, carry: tuple[Point, Growth]) -> tuple[Point, Growth]:
        first, growth = carry
        first = first._replace(frame=(first.frame[0]._replace(doublings=real(0)),))
        last = _followed(stepper, first, span)
        stretch = last.frame[0].stretch() - first.frame[0].stretch()
        return last, choose(number == 0, growth, growth.including(stretch, span))

    idle = [a or b for a, b in zip(stepper.space.passive, stepper.ignored, strict=True)]
    start = stepper.with_tangents(point, directions(point.state, 1, idle))
    end, growth = lax.fori_loop(0, BLOCKS + 1, block, (start, Growth.start()))
    status = fail(stepper.status(end), (span > 0) & ~jnp.isfinite(growth.exponent()), Status.UNDEFINED)
    return _Exponent(growth.exponent(), growth.error(), status)
