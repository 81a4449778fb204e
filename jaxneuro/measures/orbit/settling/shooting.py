"""Proves that an orbit which nearly closes goes to a stable cycle, and finds that cycle without waiting for it.

The method is pseudo-transient continuation of the return map P. With A its Jacobian, a step solves
(1 + σ − A) Δ = (1 + σ)(P(x) − x). That is Newton's step for σ = 0, the orbit's own for σ = ∞, and between them an
implicit Euler step of the slow drift from one turn to the next. Each step takes the least σ that keeps it inside a
trust region, so the iterates follow the path that the orbit would take, and stay in its basin.

That argument holds for a drift along real, positive multipliers. A mode that alternates or rotates does not move along
the straight line, so one that is weakly damped must be in its linear regime already. A failed attempt changes nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ....core.precision import epsilon
from ....dynamics.integration.stepper import Point, Stepper
from ....numerics.hessenberg import spectrum
from ....numerics.linear import invert
from ....numerics.vectors import Vector, choose, real
from .coordinates import Attractor, Coordinates

#: Enough to cross a variable's whole range, or to shrink a spiral a millionfold, within the trust region.
_MOST_STEPS = 48
#: The trust region: in shares of each variable's size, of the period and of the velocity, and in last steps.
_RADIUS, _PERIOD_CHANGE, _VELOCITY_CHANGE, _GROWTH = 0.05, 0.1, 0.3, 3
#: A free cycle may move further, since the bound on its velocity already follows its amplitude.
_FREE_RADIUS = 0.2
#: An iterate whose turn misses its start by more than this has left the family of cycles.
_LOST = 0.1
#: A drift away from a repeller is followed only while it is this slow. A faster one needs no help.
_SLOW_DRIFT = 1.1
#: A rotating mode is weakly damped below this ratio of decay to rotation.
_WEAK_DAMPING = 0.1
#: The nonlinear terms over that ratio, measured by the second step over the first.
_LINEAR = 0.3
#: A multiplier below this share of the monodromy matrix's norm has too few digits to give an exponent.
_RESOLVED = 1e-4
#: A column of the monodromy matrix is not resolved below this length, so that a stiff decay does not set the step.
_COLUMN_FLOOR = 1e-5
#: Newton's step leads to an equilibrium if it would leave less than this share of the velocity.
_VANISHING = 0.1
#: A turn that takes this many times the expected steps has gone astray.
_STRAY = 8


class Shot(NamedTuple):
    attractor: Attractor
    #: Whether the oscillation dies out. The attractor's state is then near the equilibrium.
    dies_out: Array
    #: Whether the orbit itself is unstable where it is.
    repels: Array
    #: The steps that were taken.
    steps: Array


class _Iterate(NamedTuple):
    state: Vector
    period: Array
    exponents: Array
    number: Array
    steps: Array
    last_size: Array
    #: Whether a multiplier was 1 from the start, as that of a conserved quantity is.
    conserving: Array
    #: The iterates in a row whose Newton step led to an equilibrium.
    vanishing: Array
    repels: Array
    converged: Array
    failed: Array


class _Turn(NamedTuple):
    end: Point
    monodromy: Array
    steps: Array


class _Step(NamedTuple):
    shift: Array
    #: What it adds to the orbit's own step, and to the period as a share of it.
    extra: Array
    stretch: Array
    #: The velocity that would be left, as a share, and the step's length over the trust region's.
    left: Array
    excess: Array


def _turn(stepper: Stepper, axes: Coordinates, start: Point, period: Array, most_steps: Array) -> _Turn:
    until, before = start.clock.after(period), stepper.steps(start)

    def column(j: Array, turn: _Turn) -> _Turn:
        direction = stepper.in_units(axes.vector(real(jnp.arange(len(axes)) == j)))
        size = sum(abs(part).sum() for part in direction)
        first = stepper.with_tangents(start, [tuple(part / size for part in direction)])
        end = stepper.follow(first, until, lambda *_: None, None, lambda p: stepper.steps(p) > before + most_steps)[0]
        [tangent], arrived = end.frame, (stepper.status(end) == 0) & (until.since(end.clock) <= 0)
        image = axes.of(stepper.from_units(tangent.vector)) * size * jnp.exp2(tangent.doublings)
        monodromy = turn.monodromy.at[j].set(jnp.where(arrived, image, jnp.nan))
        return _Turn(end._replace(frame=()), monodromy, turn.steps + stepper.steps(end) - before)

    turn = lax.fori_loop(0, len(axes), column, _Turn(start, jnp.zeros((len(axes), len(axes))), real(0)))
    return turn._replace(monodromy=turn.monodromy.T)


class _ReturnMap:
    """The map of one turn, linearised. A `free` cycle returns to the plane across its velocity, at any time."""

    def __init__(self, stepper: Stepper, axes: Coordinates, here: _Iterate, turn: _Turn, free: Array | bool) -> None:
        self.stepper, self.axes, self.end, self.free, self.monodromy = stepper, axes, turn.end, free, turn.monodromy
        self.period, self.identity = here.period, jnp.eye(len(axes))
        miss = axes.of(stepper.space.difference(turn.end.state, here.state))
        self.velocity = 0 * miss if free is False else jnp.where(free, axes.of(turn.end.memory.rate) * here.period, 0)
        speed = self.velocity @ self.velocity
        self.normal = self.velocity / jnp.where(speed > 0, speed, 1)
        #: The share of a period by which the turn overshot the plane.
        self.lateness = self.normal @ miss
        self.gap = miss - self.lateness * self.velocity
        across = self.identity - jnp.outer(self.velocity, self.normal)
        self.jacobian = across @ turn.monodromy @ across

    def step(self, shift: Array, radius: Array) -> _Step:
        whole = (1 + shift) * invert((1 + shift) * self.identity - self.jacobian) @ self.gap
        extra, stretch = whole - self.gap, -self.normal @ self.monodromy @ whole
        excess, left = abs(extra).max() / radius, real(1)
        if self.free is not False:
            t, speed = self.end.clock.t, jnp.maximum(abs(self.velocity).max(), jnp.finfo(extra.dtype).tiny)
            change = jax.jvp(lambda x: self.stepper.velocity(t, x), (self.end.state,), (self.axes.vector(extra),))[1]
            change = jnp.where(self.free, self.axes.of(change) * self.period, 0)
            # The spiral of a focus is an ellipse, so only the velocity across the plane tells its size.
            left = jnp.where(self.free, abs(1 + self.normal @ change), 1)
            bends = jnp.maximum(abs(stretch) / _PERIOD_CHANGE, abs(change).max() / speed / _VELOCITY_CHANGE)
            excess = jnp.maximum(excess, bends)
        return _Step(shift, extra, stretch, left, excess)

    def trusted_step(self, least_shift: Array, radius: Array) -> tuple[_Step, Array]:
        """The longest step inside the trust region, and the share of the velocity that the longest of all leaves."""

        def shorten(carry: tuple[_Step, Array, Array]) -> tuple[_Step, Array, Array]:
            last, left, tries = carry
            step = self.step(
                jnp.where(tries == 0, least_shift, jnp.maximum(2 * last.shift, 100 * epsilon() ** 0.5)), radius
            )
            return step, jnp.where(tries == 0, step.left, left), tries + 1

        first = _Step(least_shift, self.gap, real(0), real(1), real(jnp.inf))
        step, left, _ = lax.while_loop(
            lambda c: (c[0].excess > 1) & (c[0].shift < 1e3), shorten, (first, real(1), real(0))
        )
        return step, left


def shoot(stepper: Stepper, point: Point, period: Array, free: Array | bool, turn_steps: Array, allowed: Array) -> Shot:
    """From a point far from events, and a guess of the period, which is an unknown if the cycle is `free`.

    A turn is expected to take `turn_steps`, and the attempt is given up after `allowed` steps in all.
    """
    axes, accuracy = Coordinates(stepper), stepper.accuracy
    # Error control alone would let a tiny oscillation, or a forced state that is zero, take one step for a turn.
    stepper = stepper.with_longest_step(period / 32).with_tangent_floor(_COLUMN_FLOOR)
    tolerance = 100 * accuracy

    def improve(here: _Iterate) -> _Iterate:
        turn = _turn(stepper, axes, stepper.relocated(point, here.state), here.period, _STRAY * turn_steps + 1000)
        once, first = _ReturnMap(stepper, axes, here, turn, free), here.number == 0
        multipliers, norm = spectrum(once.jacobian), jnp.maximum(abs(turn.monodromy).max(), 1)
        sizes, from_one = abs(multipliers), abs(multipliers - 1)
        resolution = jnp.clip(tolerance * norm, epsilon() ** 0.5, 1e-3)
        neutral, drifting = from_one <= resolution, (multipliers.imag == 0) & (multipliers.real > 0)
        drift, turning = jnp.where(drifting & ~neutral, sizes, 0).max(), ~drifting & ~neutral
        damping = jnp.where(turning, (1 - sizes) / jnp.where(turning, from_one, 1), 1).min()

        # Twice the rate of an unstable drift makes the step double the distance from the repeller.
        least = 2 * jnp.maximum(drift - 1, 0) + jnp.where(neutral.any(), 100 * resolution, 0)
        radius = jnp.where(free, _FREE_RADIUS, _RADIUS) * jnp.maximum(abs(axes.of(here.state)).max(), 1)
        step, left = once.trusted_step(least, jnp.minimum(radius, _GROWTH * here.last_size + tolerance))
        size, miss = abs(once.gap + step.extra).max(), abs(once.gap).max()
        # A spiral that has merely become tiny is no cycle, so the step is also compared with the orbit's own extent.
        extent = jnp.where(free, abs(once.velocity).max(), jnp.inf)
        at_noise = (miss <= 3 * accuracy * jnp.minimum(extent, 1)) & (neutral.any() | (size <= 100 * tolerance))
        closes = (size <= jnp.minimum(tolerance, 1e-3 * extent)) & ~neutral.any() & (step.shift == least)
        closes = (closes | at_noise) & (abs(once.lateness) <= 100 * tolerance)
        conserving = jnp.where(first, neutral.any(), here.conserving)
        unstable = jnp.where(turning, sizes, 0).max() > 1 + resolution
        nonlinear = ~first & (damping < _WEAK_DAMPING) & (size > _LINEAR * damping * here.last_size) & ~closes
        lost = (
            ~(miss <= _LOST * jnp.maximum(abs(axes.of(here.state)).max(), 1))
            | ~(abs(once.lateness) <= 2 * _PERIOD_CHANGE)
            | ~jnp.isfinite(size + sizes.sum())
        )
        failed = (
            lost
            | unstable
            | nonlinear
            | (drift > _SLOW_DRIFT)
            | (closes & ((drift > 1) | (neutral.any() & ~conserving)))
        )

        rates = jnp.where(neutral, 0, jnp.log(jnp.where(sizes > 0, sizes, 1)) / here.period)
        rates = jnp.where(sizes > _RESOLVED * norm, rates, -jnp.inf)
        # The projection has put a multiplier of 0 in place of the trivial one.
        rates = jnp.where(free & (jnp.arange(len(axes)) == jnp.argmin(sizes)), 0, rates)
        smooth = free is not False and stepper.is_smooth_between(point, turn.end)
        return _Iterate(
            state=axes.moved(here.state, jnp.where(neutral.any() & closes, once.gap, once.gap + step.extra)),
            period=here.period * (1 - once.lateness + step.stretch),
            exponents=axes.exponents(rates),
            number=here.number + 1,
            steps=here.steps + turn.steps,
            last_size=size,
            conserving=conserving,
            vanishing=jnp.where(smooth & (left < _VANISHING) & (drift < 1) & ~neutral.any(), here.vanishing + 1, 0),
            repels=jnp.where(first, unstable | (drift > 1), here.repels),
            converged=closes,
            failed=failed,
        )

    def going(here: _Iterate) -> Array:
        return (
            ~here.converged & ~here.failed & (here.vanishing < 3) & (here.number < _MOST_STEPS) & (here.steps < allowed)
        )

    no, blank = jnp.array(False), Attractor.none(stepper, point.state)
    start = _Iterate(point.state, period, blank.exponents, real(0), real(0), real(jnp.inf), no, real(0), no, no, no)
    end = lax.while_loop(going, improve, start)
    found = Attractor(end.converged & ~end.failed, end.state, choose(free, end.period, period), real(0), end.exponents)
    return Shot(found, (end.vanishing >= 3) & ~end.failed & ~end.converged, end.repels, end.steps)
