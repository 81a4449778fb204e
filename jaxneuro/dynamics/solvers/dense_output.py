"""The dense output of a flow's step, and the location of zeros and maxima on it.

A place in the step is a share θ of its length. The cheap tests use only the values and slopes of a guard (an event
function) at the two ends. Roots are found on the interpolant by Newton's method, safeguarded by bisection.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.aliases import Real
from ...core.precision import epsilon
from ...numerics.vectors import Vector, real, total, when
from ..systems.flows import Guard
from . import Interpolant, interpolate

#: A function of θ.
Scalar = Callable[[Real], Array]

#: A step resolves a guard if the trapezoidal rule predicts its change to one part in so many of its size. More would
#: catch narrower crossings, at the price of shorter steps.
_RESOLUTION = 30
#: The iterations for a root. Bisection alone reaches the 53 bits of float64 within the first number. The second is for
#: a search without a loop: Newton's method doubles the digits of the secant's guess each time.
_MOST_ITERATIONS, _FIXED_ITERATIONS = 64, 3
#: The last Newton steps have no bracket, so one of more than this share of the step is not taken.
_LONGEST_CORRECTION = 0.05


def value_and_slope(guard: Guard, t: Array, x: Vector, velocity: Vector) -> tuple[Array, Array]:
    return jax.jvp(guard, (t, x), (jnp.ones_like(t), velocity))


@dataclass(frozen=True)
class DenseOutput:
    """The path of a step of length h from the time t, for θ from 0 to `reach`. An event cuts it short."""

    t: Array
    h: Array
    start: Vector
    end: Vector
    slopes: tuple[Vector, Vector]
    #: Builds the interpolant, which most steps never need.
    curve: Callable[[], Interpolant]
    reach: Real = 1.0

    def ends(self, guard: Guard) -> tuple[Array, Array, Array, Array]:
        """The guard and its time derivative at the start, then at the end."""
        first = value_and_slope(guard, self.t, self.start, self.slopes[0])
        return *first, *value_and_slope(guard, self.t + self.reach * self.h, self.end, self.slopes[1])

    def along(self, guard: Guard, curve: Interpolant) -> Scalar:
        return lambda theta: guard(self.t + theta * self.h, interpolate(curve, theta))

    def has_hump(self, guard: Guard) -> Array:
        """Whether the guard may rise through zero and fall back, all inside the step."""
        first, up, last, down = self.ends(guard)
        return (up > 0) & (down < 0) & (last < 0) & ((first + up * self.h > 0) | (last - down * self.h > 0))

    def roughness(self, guard: Guard) -> Array:
        """Above 1 if the step is too long to follow the guard, which may then cross zero unseen."""
        first, up, last, down = self.ends(guard)
        size = abs(first) + abs(last)
        # A parabola with these slopes sags by h·|down − up|/8, which is compared with the mean magnitude, size/2.
        worst = jnp.maximum(_RESOLUTION * abs(last - first - self.h * (up + down) / 2), abs(self.h * (down - up)) / 4)
        return jnp.where(size > 0, worst / size, 0) ** 2

    def summit(self, guard: Guard, curve: Interpolant, exact: bool = False) -> Array:
        """The θ of the maximum, for a guard that is falling at the end."""
        _, up, _, down = self.ends(guard)
        descent = _derivative(lambda theta: -self.along(guard, curve)(theta))
        upto = jnp.where(down <= 0, real(self.reach), 0)
        return _root(descent, upto, upto * _secant(-up, -down), exact)

    def rise(self, guard: Guard, curve: Interpolant, exact: bool) -> tuple[Array, Array]:
        """The highest value that the guard is seen to take, and the θ at which it rises through zero."""
        function, (first, up, last, _), hump = self.along(guard, curve), self.ends(guard), self.has_hump(guard)
        top = when(hump, lambda: lax.stop_gradient(self.summit(guard, curve, exact)), real(0))
        upto, highest = jnp.where(hump, top, self.reach), jnp.where(hump, function(top), last)
        # An orbit that has just left this surface starts at a zero too, which is not the one that is wanted.
        guess = jnp.where(up < 0, 0.5, _secant(first, highest))
        upto = jnp.where(((first >= 0) & (up >= 0)) | ~(highest >= 0), 0, upto)
        return highest, _root(function, upto, guess * upto, exact)

    def integral(self, guard: Guard, points: int) -> Array:
        """By Gauss–Legendre quadrature."""
        nodes, weights = np.polynomial.legendre.leggauss(points)
        function = self.along(guard, self.curve())
        terms = (float(w) * function(self.reach * float(1 + node) / 2) for node, w in zip(nodes, weights, strict=True))
        return total(terms) * self.reach * self.h / 2


def _derivative(function: Scalar) -> Scalar:
    return lambda theta: jax.jvp(function, (theta,), (jnp.ones_like(theta),))[1]


def _secant(first: Array, last: Array) -> Array:
    return jnp.where((first < 0) & (last >= 0), first / jnp.where(last > first, first - last, -1), 0)


def _root(function: Scalar, upto: Array, guess: Array, exact: bool) -> Array:
    """Where the function rises through zero in [0, upto], by Newton's method inside a shrinking bracket.

    Unless `exact`, it takes a fixed few steps, so it has no loop. A last step outside the search makes the
    root's derivative the implicit one. An exact root takes two, so that its second derivative is right too.
    """
    with_slope = jax.jit(lambda theta: jax.jvp(function, (theta,), (jnp.ones_like(theta),)))

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        theta, low, high, _, count = state
        value, slope = lax.stop_gradient(with_slope(theta))
        low, high = jnp.where(value < 0, theta, low), jnp.where(value < 0, high, theta)
        newton = theta - value / slope
        trusted = (slope > 0) & (newton >= low) & (newton <= high)
        settled = jnp.where(trusted, abs(newton - theta) < epsilon() ** 0.5, high - low < epsilon())
        return jnp.where(trusted, newton, (low + high) / 2), low, high, settled, count + 1

    state: tuple[Array, ...] = lax.stop_gradient((guess, real(0), upto, upto <= 0, real(0)))
    if exact:
        state = lax.while_loop(lambda state: ~state[3] & (state[4] < _MOST_ITERATIONS), improve, state)
    else:
        state = lax.fori_loop(0, _FIXED_ITERATIONS, lambda _, state: improve(state), state, unroll=True)
    root = state[0]
    for _ in range(1 + exact):
        value, slope = with_slope(root)
        close = abs(value) < _LONGEST_CORRECTION * slope
        root -= jnp.where(close, value, 0) / jnp.where(close, slope, 1)
    return root
