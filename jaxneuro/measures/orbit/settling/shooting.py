"""Proves that an orbit which nearly closes goes to a stable cycle, and finds that cycle without waiting for it.

The method is pseudo-transient continuation of the return map P. With A its Jacobian, a step solves
(1 + σ − A) Δ = (1 + σ)(P(x) − x). That is Newton's step for σ = 0, the orbit's own for σ = ∞, and between them an
implicit Euler step of the slow drift from one turn to the next. Each step takes the least σ that keeps it inside a
trust region, so the iterates follow the path that the orbit would take, and stay in its basin.

That argument holds for a drift along real, positive multipliers. A mode that alternates or rotates does not move along
the straight line, so one that is weakly damped must be in its linear regime already. A failed attempt changes nothing.

Distances are in `Coordinates`, as shares of each variable's size. The thresholds are round choices: a cautious one
makes the search wait for the orbit itself, and a bold one risks a cycle that the orbit would not have reached.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ....core.aliases import Flag, Real
from ....core.precision import epsilon
from ....dynamics.integration.stepper import Point, Stepper
from ....numerics.hessenberg import reflector, spectrum
from ....numerics.linear import invert
from ....numerics.vectors import Vector, choose, real
from ..cycles import STEPS_PER_TURN
from .coordinates import Attractor, Coordinates

#: Enough to cross a variable's whole range, or to shrink a spiral a millionfold, within the trust region.
_MOST_STEPS = 48
#: The trust region: in shares of each variable's size, of the period and of the velocity, and as a multiple of the
#: last step.
_RADIUS, _PERIOD_CHANGE, _VELOCITY_CHANGE, _GROWTH = 0.05, 0.1, 0.3, 3
#: A free cycle may move further, since the bound on its velocity already follows its amplitude.
_FREE_RADIUS = 0.2
#: An iterate whose turn misses its start by more than this has left the family of cycles.
_LOST = 0.1
#: A drift away from a repeller is followed only while its multiplier is below this. An orbit with a larger one leaves
#: by itself within some tens of turns.
_SLOW_DRIFT = 1.1
#: A rotating mode is weakly damped below this ratio of decay to rotation.
_WEAK_DAMPING = 0.1
#: Such a mode is in its linear regime if a step over the last, which measures the nonlinear terms, is below this share
#: of that ratio.
_LINEAR = 0.3
#: A multiplier below this share of the monodromy matrix's norm has too few digits to give an exponent.
_RESOLVED = 1e-4
#: A column of the monodromy matrix is not resolved below this length, so that a stiff decay does not set the step.
_COLUMN_FLOOR = 1e-5
#: Newton's step leads to an equilibrium if it would leave less than this share of the velocity. The oscillation
#: dies out if that holds for so many iterates in a row, since one alone may be far from the linear regime.
_VANISHING, _VANISHING_ITERATES = 0.1, 3
#: A turn has gone astray after this many times the expected steps, and so many more in case few were expected.
_STRAY, _SPARE_STEPS = 8, 1000
#: A turn gathers the error of many steps, so the iteration's tolerance is this many times the accuracy of one. What is
#: ill-conditioned, such as the period or a step along a multiplier near 1, is allowed `_ILL_CONDITIONED` times the
#: tolerance.
_TOLERANCE, _ILL_CONDITIONED = 100, 100
#: A miss within this many times the accuracy of a step is solver error, which no further iteration can reduce.
_ERROR_FLOOR = 3
#: A spiral that has merely become tiny is no cycle, so the last step must also be below this share of the orbit's
#: extent.
_EXTENT_SHARE = 1e-3
#: A multiplier further than this from 1 is never taken for that of a conserved quantity, however coarse the solver.
_COARSEST_RESOLUTION = 1e-3
#: σ is doubled from this many times √ε. Beyond `_LAST_SHIFT` the step is practically the orbit's own.
_FIRST_SHIFT, _LAST_SHIFT = 100, 1e3
#: With a multiplier of 1, σ is at least this many times its resolution, so that the linear system is not singular.
_NEUTRAL_SHIFT = 100


class Shooting(NamedTuple):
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
    condition: Array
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
    #: While the runs are under way, its rows hold the images of their vectors instead.
    monodromy: Array
    steps: Array


class _Step(NamedTuple):
    #: σ.
    shift: Array
    #: What it adds to the orbit's own step, and to the period as a share of it.
    extra: Array
    period_change: Array
    #: The velocity that would be left, as a share, and the step's length over the trust region's.
    left: Array
    excess: Array


def _direction(axes: Coordinates, point: Point) -> Array:
    """The unit vector along a flow. It is NaN where that stands still."""
    velocity = axes.of(point.memory.rate)
    velocity /= abs(velocity).max()  # its square may be out of range
    return velocity / jnp.sqrt(velocity @ velocity)


def _turn(stepper: Stepper, axes: Coordinates, start: Point, period: Array, free: Flag, most_steps: Array) -> _Turn:
    """One period, run once for each vector of an orthonormal basis. Their images give the monodromy matrix.

    For a `free` cycle the last vector lies along the flow, and its image is the velocity at the end. The return map
    reads that image only in proportion to the angle between the two velocities, so if that is small the run is saved.
    """
    until, before, count = start.clock.after(period), stepper.steps(start), len(axes)
    basis, may_save = jnp.eye(count), free is not False and count > 1
    if may_save:
        mirror = jnp.where(free, reflector(axes.of(start.memory.rate), basis[-1] > 0), 0)
        basis -= jnp.outer(mirror, mirror)

    def column(carry: tuple[Array, _Turn]) -> tuple[Array, _Turn]:
        j, turn = carry
        direction = stepper.in_units(axes.vector(basis[j]))
        size = sum(abs(part).sum() for part in direction)
        first = stepper.with_tangents(start, [tuple(part / size for part in direction)])
        end = stepper.follow(first, until, lambda *_: None, None, lambda p: stepper.steps(p) > before + most_steps)[0]
        [tangent], arrived = end.frame, (stepper.status(end) == 0) & (until.since(end.clock) <= 0)
        image = axes.of(stepper.from_units(tangent.vector)) * size * jnp.exp2(tangent.doublings)
        images = turn.monodromy.at[j].set(jnp.where(arrived, image, jnp.nan))
        return j + 1, _Turn(end._replace(frame=()), images, turn.steps + stepper.steps(end) - before)

    def is_needed(carry: tuple[Array, _Turn]) -> Array:
        if not may_save:
            return carry[0] < count
        bend = _direction(axes, carry[1].end) - _direction(axes, start)
        return carry[0] < count - (free & (bend @ bend <= stepper.accuracy))

    runs, turn = lax.while_loop(is_needed, column, (jnp.array(0), _Turn(start, jnp.zeros((count, count)), real(0))))
    if not may_save:
        return turn._replace(monodromy=turn.monodromy.T)
    known = axes.of(turn.end.memory.rate) / (basis[-1] @ axes.of(start.memory.rate))
    images = turn.monodromy.at[-1].set(jnp.where(runs < count, known, turn.monodromy[-1]))
    return turn._replace(monodromy=images.T @ basis)


class _ReturnMap:
    """The map of one turn, linearised. A `free` cycle returns to the plane across its velocity, at any time."""

    def __init__(
        self, stepper: Stepper, axes: Coordinates, here: _Iterate, turn: _Turn, free: Flag, tolerance: Real
    ) -> None:
        self.stepper, self.axes, self.end, self.free, self.monodromy = stepper, axes, turn.end, free, turn.monodromy
        self.period, self.tolerance, self.identity = here.period, tolerance, jnp.eye(len(axes))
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
        extra, period_change = whole - self.gap, -self.normal @ self.monodromy @ whole
        excess, left = abs(extra).max() / radius, real(1)
        if self.free is not False:
            t, speed = self.end.clock.t, jnp.maximum(abs(self.velocity).max(), jnp.finfo(extra.dtype).tiny)
            change = jax.jvp(lambda x: self.stepper.velocity(t, x), (self.end.state,), (self.axes.vector(extra),))[1]
            change = jnp.where(self.free, self.axes.of(change) * self.period, 0)
            # The spiral of a focus is an ellipse, so only the velocity across the plane tells its size.
            left = jnp.where(self.free, abs(1 + self.normal @ change), 1)
            bends = jnp.maximum(abs(period_change) / _PERIOD_CHANGE, abs(change).max() / speed / _VELOCITY_CHANGE)
            excess = jnp.maximum(excess, bends)
        return _Step(shift, extra, period_change, left, excess)

    def trusted_step(self, least_shift: Array, radius: Array) -> tuple[_Step, Array]:
        """The longest step inside the trust region, and the share of the velocity that the longest of all leaves."""

        def shorten(carry: tuple[_Step, Array, Array]) -> tuple[_Step, Array, Array]:
            last, left, tries = carry
            shift = jnp.where(tries == 0, least_shift, jnp.maximum(2 * last.shift, _FIRST_SHIFT * epsilon() ** 0.5))
            step = self.step(shift, radius)
            return step, jnp.where(tries == 0, step.left, left), tries + 1

        first = _Step(least_shift, self.gap, real(0), real(1), real(jnp.inf))
        carry = first, real(1), real(0)
        return lax.while_loop(lambda c: (c[0].excess > 1) & (c[0].shift < _LAST_SHIFT), shorten, carry)[:2]

    def closes(self, step: _Step, size: Array, miss: Array, neutral: Array, least_shift: Array) -> Array:
        """Whether an unshortened step is within the tolerance, or the turn misses its start by solver error alone."""
        extent = jnp.where(self.free, abs(self.velocity).max(), jnp.inf)
        at_floor = miss <= _ERROR_FLOOR * self.stepper.accuracy * jnp.minimum(extent, 1)
        at_floor &= neutral.any() | (size <= _ILL_CONDITIONED * self.tolerance)
        small = (size <= jnp.minimum(self.tolerance, _EXTENT_SHARE * extent)) & ~neutral.any()
        closes = (small & (step.shift == least_shift)) | at_floor
        return closes & (abs(self.lateness) <= _ILL_CONDITIONED * self.tolerance)

    def is_lost(self, state: Vector, miss: Array) -> Array:
        """Whether the turn misses its start or its period by too much to be near a cycle. A NaN counts as too much."""
        near = miss <= _LOST * jnp.maximum(abs(self.axes.of(state)).max(), 1)
        return ~near | ~(abs(self.lateness) <= 2 * _PERIOD_CHANGE)


class _Multipliers:
    """The Floquet multipliers, each `neutral` (1), drifting (real and positive) or `turning` (any other)."""

    def __init__(self, linear: _ReturnMap) -> None:
        values, self.norm = spectrum(linear.jacobian), jnp.maximum(abs(linear.monodromy).max(), 1)
        self.sizes, from_one = abs(values), abs(values - 1)
        self.resolution = jnp.clip(linear.tolerance * self.norm, epsilon() ** 0.5, _COARSEST_RESOLUTION)
        self.neutral, drifting = from_one <= self.resolution, (values.imag == 0) & (values.real > 0)
        #: The largest drifting multiplier, and the least ratio of decay to rotation of a turning one.
        self.drift, self.turning = jnp.where(drifting & ~self.neutral, self.sizes, 0).max(), ~drifting & ~self.neutral
        self.damping = jnp.where(self.turning, (1 - self.sizes) / jnp.where(self.turning, from_one, 1), 1).min()
        self.condition = 1 / jnp.minimum(jnp.where(self.neutral, 1, from_one).min(), 1)

    def least_shift(self) -> Array:
        """Twice the rate of an unstable drift makes the step double the distance from the repeller."""
        return 2 * jnp.maximum(self.drift - 1, 0) + jnp.where(self.neutral.any(), _NEUTRAL_SHIFT * self.resolution, 0)

    def rates(self, period: Array, free: Flag) -> Array:
        """The Floquet exponents, with minus infinity for those that are not resolved."""
        rates = jnp.where(self.neutral, 0, jnp.log(jnp.where(self.sizes > 0, self.sizes, 1)) / period)
        rates = jnp.where(self.sizes > _RESOLVED * self.norm, rates, -jnp.inf)
        # The projection has put a multiplier of 0 in place of the trivial one.
        return jnp.where(free & (jnp.arange(len(rates)) == jnp.argmin(self.sizes)), 0, rates)


def shoot(stepper: Stepper, point: Point, period: Array, free: Flag, turn_steps: Array, allowed: Array) -> Shooting:
    """From a point far from events, and a guess of the period, which is an unknown if the cycle is `free`.

    A turn is expected to take `turn_steps`, and the attempt is given up after `allowed` steps in all.
    """
    axes, accuracy = Coordinates(stepper), stepper.accuracy
    # Error control alone would let a tiny oscillation, or a forced state that is zero, take one step for a turn.
    stepper = stepper.with_longest_step(period / STEPS_PER_TURN).with_tangent_floor(_COLUMN_FLOOR)
    tolerance = _TOLERANCE * accuracy

    def improve(here: _Iterate) -> _Iterate:
        start = stepper.relocated(point, here.state)
        turn = _turn(stepper, axes, start, here.period, free, _STRAY * turn_steps + _SPARE_STEPS)
        linear, first = _ReturnMap(stepper, axes, here, turn, free, tolerance), here.number == 0
        modes = _Multipliers(linear)
        neutral, drift, least_shift = modes.neutral, modes.drift, modes.least_shift()

        radius = jnp.where(free, _FREE_RADIUS, _RADIUS) * jnp.maximum(abs(axes.of(here.state)).max(), 1)
        step, left = linear.trusted_step(least_shift, jnp.minimum(radius, _GROWTH * here.last_size + tolerance))
        size, miss = abs(linear.gap + step.extra).max(), abs(linear.gap).max()
        closes = linear.closes(step, size, miss, neutral, least_shift)

        conserving = jnp.where(first, neutral.any(), here.conserving)
        unstable = jnp.where(modes.turning, modes.sizes, 0).max() > 1 + modes.resolution
        weakly_damped = ~first & (modes.damping < _WEAK_DAMPING)
        nonlinear = weakly_damped & (size > _LINEAR * modes.damping * here.last_size) & ~closes
        lost = linear.is_lost(here.state, miss) | ~jnp.isfinite(size + modes.sizes.sum())
        failed = lost | unstable | nonlinear | (drift > _SLOW_DRIFT)
        # A cycle is no attractor if it repels, or if a multiplier has become 1 on the way, as at a bifurcation.
        failed |= closes & ((drift > 1) | (neutral.any() & ~conserving))

        rates = modes.rates(here.period, free)
        smooth = free is not False and stepper.is_smooth_between(point, turn.end)
        # Along a conserved quantity the last step would magnify solver error, and lead to another cycle of the family.
        extra, period_change = (jnp.where(neutral.any() & closes, 0, x) for x in (step.extra, step.period_change))
        return _Iterate(
            state=axes.moved(here.state, linear.gap + extra),
            period=here.period * (1 - linear.lateness + period_change),
            exponents=axes.exponents(rates),
            condition=modes.condition,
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
        undecided = ~here.converged & ~here.failed & (here.vanishing < _VANISHING_ITERATES)
        return undecided & (here.number < _MOST_STEPS) & (here.steps < allowed)

    no, blank, zero, far = jnp.array(False), Attractor.none(stepper, point.state), real(0), real(jnp.inf)
    start = _Iterate(point.state, period, blank.exponents, far, zero, zero, far, no, zero, no, no, no)
    end = lax.while_loop(going, improve, start)
    period = choose(free, end.period, period)
    found = Attractor(end.converged & ~end.failed, end.state, period, zero, end.exponents, end.condition)
    return Shooting(found, (end.vanishing >= _VANISHING_ITERATES) & ~end.failed & ~end.converged, end.repels, end.steps)
