"""The rightmost roots of f(λ) = det Δ(λ), where Δ(λ) = λ − A − Σ Bₖ exp(−λ τₖ): the modes of a linear delay equation.

There are infinitely many, but only finitely many to the right of any vertical line. The argument principle counts
those, from the phase of f as a *march* goes up the line. A root's real part is bracketed by such counts, and Newton's
method proposes where to count next. So no root is missed, however long the delay and however fast the mode, where a
discretised history would miss those that its grid does not resolve.

The matrices should have comparable entries. Nothing here has a derivative but `with_derivative`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.precision import epsilon
from .hessenberg import spectrum
from .implicit import only_derivative
from .vectors import choose, real

#: A step of a march aims to change log f by this much. It is halved unless the phase changes as its derivative
#: predicts, to within the second number.
_LOG_STEP, _PHASE_ERROR = 0.6, 0.3
#: Where the delayed terms can turn the phase, a step turns the longest delay's by at most this.
_DELAY_TURN = 0.7
#: The steps of one march, and the marches for one root. Every third is a bisection, so those reach rounding.
_MOST_STEPS, _MOST_MARCHES = 1_000_000, 200
#: Newton's method has this many iterations. Near a double root it only halves the error at each.
_NEWTON_ITERATIONS = 30
#: A root is confirmed by counts this share of its size to either side: ε to this power, as a double root needs.
_RESOLUTION_POWER = 0.45
#: But never by less than so many roundings of the root or of the matrices.
_ROUNDINGS = 30
#: A test is made only if an end of the bracket is further from the root than this many times that.
_CLEAR = 1.25
#: Roots that are closer than so many times that are taken for a multiple one, which has no derivative.
_APART = 100
#: The squarings that estimate a spectral radius, as the root of the norm of a power.
_SQUARINGS = 3
#: exp(−λτ) stays below the largest float to this power, so that a product of a few is finite.
_RANGE_POWER = 0.25


class Linearised(NamedTuple):
    """x′ = A x + Σ Bₖ x(t − τₖ). The Bₖ are stacked."""

    instant: Array
    delayed: Array
    delays: Array

    def matrices(self, z: Array) -> tuple[Array, Array]:
        """Δ and its derivative."""
        terms = self.delayed * jnp.exp(-z * self.delays)[:, None, None]
        identity = jnp.eye(len(self.instant))
        return z * identity - self.instant - terms.sum(0), identity + (self.delays[:, None, None] * terms).sum(0)

    def reduced(self) -> "Linearised":
        """With the same roots. Delays of 0 are merged into A, and delayed links that lie on no loop are left out."""
        is_now = (self.delays <= 0)[:, None, None]
        reaches = (self.instant != 0) | (self.delayed != 0).any(0) | jnp.eye(len(self.instant), dtype=bool)
        reaches = lax.fori_loop(0, (len(reaches) - 1).bit_length(), lambda _, r: real(r) @ real(r) > 0, reaches)
        delayed = jnp.where(is_now | ~reaches.T[None], 0, self.delayed)
        instant = self.instant + jnp.where(is_now, self.delayed, 0).sum(0)
        return Linearised(instant, delayed, jnp.where((delayed != 0).any((1, 2)), self.delays, 0))


def _inverse_and_phase(matrix: Array) -> tuple[Array, Array]:
    """By Gauss–Jordan elimination with partial pivoting. The phase is the determinant over its size."""
    n = len(matrix)
    if n == 1:
        return 1 / matrix, matrix[0, 0] / abs(matrix[0, 0])

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, phase = carry
        column = table[:, k]
        best = jnp.argmax(jnp.where(jnp.arange(n) >= k, abs(column.real) + abs(column.imag), -1))
        row, size = table[best] / column[best], abs(column[best])
        table = table.at[best].set(table[k])
        return (table - jnp.outer(table[:, k], row)).at[k].set(row), phase * column[best] / jnp.where(
            best == k, size, -size
        )

    first = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1), jnp.ones((), matrix.dtype)
    table, phase = lax.fori_loop(0, n, eliminate, first)
    return table[:, n:], phase


def _radius(matrix: Array) -> Array:
    """An upper bound on the spectral radius of a matrix with no negative entry, which its scaling hardly affects."""
    bound = real(1)
    for i in range(_SQUARINGS + 1 if len(matrix) > 1 else 1):
        norm = matrix.sum(1).max()
        bound, matrix = bound * norm ** (0.5**i), matrix / jnp.where(norm > 0, norm, 1)
        matrix = matrix @ matrix
    return bound


class _Sample(NamedTuple):
    """At one point: the phase of f, the derivative of log f, and a bound on the delayed terms beside the others."""

    phase: Array
    slope: Array
    weight: Array


class _March(NamedTuple):
    omega: Array
    here: _Sample
    turned: Array
    #: The share of the usual step that is taken, which is less after a miss.
    caution: Array
    steps: Array
    #: The Newton iterate from the point that seemed nearest to a root, and its distance.
    nearest: Array
    distance: Array


class _Bracket(NamedTuple):
    """The wanted root has a real part between `low` and `high`. `low` is −∞ until some line shows it."""

    low: Array
    high: Array
    #: The best root that Newton's method has found between them, which may be NaN.
    root: Array
    marches: Array
    is_lost: Array


class Roots:
    """The search, for one equation."""

    def __init__(self, equation: Linearised) -> None:
        self.equation = equation = lax.stop_gradient(equation).reduced()
        self.poles, self.longest = spectrum(equation.instant), equation.delays.max()
        #: No root lies to the right of this.
        self.scale = _radius(abs(equation.instant) + abs(equation.delayed).sum(0))
        self.floor = jnp.maximum(_ROUNDINGS * epsilon() * self.scale, jnp.finfo(self.scale.dtype).tiny ** 0.25)

    def resolution(self, z: Array) -> Array:
        """Real parts that differ by less than this, near z, are not told apart."""
        # A long delay packs the roots as closely as its inverse.
        size = jnp.minimum(jnp.maximum(abs(z), self.scale), 1 / self.longest)
        return epsilon() ** _RESOLUTION_POWER * size + _ROUNDINGS * epsilon() * abs(z) + self.floor

    def _slope(self, z: Array) -> tuple[Array, Array]:
        matrix, derivative = self.equation.matrices(z)
        inverse, phase = _inverse_and_phase(matrix)
        return phase, (inverse * derivative.T).sum()

    def _sample(self, z: Array, sizes: Array) -> _Sample:
        """`sizes` bounds the entries of the delayed terms on the line."""
        resolvent = _inverse_and_phase(z * jnp.eye(len(sizes)) - self.equation.instant)[0]
        return _Sample(*self._slope(z), _radius(abs(resolvent) @ sizes))

    def count(self, sigma: Array, is_wanted: Array) -> tuple[Array, Array]:
        """The roots with a real part above σ, or NaN if the march fails, and a guess of one near that line.

        f is det(λ − A) times a factor that tends to 1. Once that is within a quarter turn of 1 for good, the rest of
        the phase is known from the eigenvalues of A. Under `vmap` it runs for finished points too, so it takes no step
        unless it `is_wanted`.
        """
        equation, size = self.equation, len(self.poles)
        sizes = (abs(equation.delayed) * jnp.exp(-sigma * equation.delays)[:, None, None]).sum(0)
        top = _radius(abs(equation.instant) + 2 * size * sizes) + self.resolution(sigma)

        def go(march: _March) -> _March:
            here, apart = march.here, abs(lax.complex(sigma, march.omega) - self.poles).min()
            # Where the delayed terms are weak they stay so for a part of the way to the nearest eigenvalue.
            ripple = _DELAY_TURN / self.longest
            smooth = jnp.where(4 * size * here.weight < 1, apart / 4, 0)
            step = march.caution * jnp.fmin(_LOG_STEP / abs(here.slope), jnp.maximum(ripple, smooth))
            is_weak = (smooth > ripple) & (smooth * march.caution > step)
            step = jnp.minimum(jnp.where(is_weak, smooth / size, step), top - march.omega + self.floor)
            there = self._sample(z := lax.complex(sigma, march.omega + step), sizes)
            turn = jnp.angle(there.phase * here.phase.conj())
            # A double root beside the step turns the phase by a whole turn, which only the slopes show.
            is_fine = abs(turn - step * (here.slope.real + there.slope.real) / 2) < _PHASE_ERROR
            is_fine = is_weak | (is_fine & (step * abs(there.slope - here.slope) < _LOG_STEP))
            nearer = choose(
                1 / abs(there.slope) < march.distance, (z - 1 / there.slope, 1 / abs(there.slope)), march[5:]
            )
            taken = march.omega + step, there, march.turned + turn, jnp.minimum(2 * march.caution, 1)
            return _March(*choose(is_fine, taken, (*march[:3], march.caution / 2)), march.steps + 1, *nearer)

        def going(march: _March) -> Array:
            return is_wanted & (march.omega < top) & (march.steps < _MOST_STEPS) & (march.caution > epsilon())

        first = self._sample(z := lax.complex(sigma, real(0)), sizes)
        start = _March(real(0), first, real(0), real(1), real(0), z - 1 / first.slope, 1 / abs(first.slope))
        end = lax.while_loop(going, go, start)
        angles = jnp.angle(lax.complex(sigma, end.omega) - self.poles).sum()
        rest = jnp.angle(end.here.phase * jnp.exp(-1j * angles))
        count = (angles + rest - end.turned) / jnp.pi
        return jnp.where(end.omega >= top, jnp.round(count), jnp.nan), end.nearest

    def _polished(self, z: Array) -> Array:
        """A root with an imaginary part of at least 0, or NaN."""

        def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step = 1 / self._slope(carry[0])[1]
            is_exact = ~jnp.isfinite(abs(step)) & (carry[1] < self.resolution(carry[0]) * 1e3)
            step = jnp.where(is_exact, 0, step)
            return carry[0] - step, abs(step), carry[2] + 1

        def going(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[1] > self.resolution(carry[0]) / 8) & (carry[2] < _NEWTON_ITERATIONS)

        # It starts off the real axis, which it could otherwise never leave.
        z, step, _ = lax.while_loop(going, improve, (z + 1j * self.resolution(z), real(jnp.inf), real(0)))
        imag = jnp.where(abs(z.imag) > self.resolution(z), abs(z.imag), 0)
        return jnp.where(step <= self.resolution(z), lax.complex(z.real, imag), jnp.nan)

    def _stride(self, high: Array) -> Array:
        """The number of roots grows exponentially to the left, so the search goes there a little at a time.

        The stride is not quite round, or a line would often meet a root.
        """
        stride = jnp.minimum(jnp.maximum(abs(high), self.scale), 1 / self.longest)
        return jnp.maximum(high / 2, stride) * (1 + epsilon() ** 0.25)

    def nth(self, number: Array, high: Array) -> Array:
        """The root with the `number`th largest real part, counted from 1, if fewer lie to the right of `high`.

        Its real part is −∞ if there is none that a float can reach, and it is NaN if the search fails.
        """
        leftmost = -_RANGE_POWER * jnp.log(jnp.finfo(high.dtype).max) / self.longest

        def is_open(bracket: _Bracket) -> Array:
            place = jnp.where(jnp.isnan(bracket.root), bracket.high, bracket.root)
            is_wide = bracket.high - bracket.low > 3 * self.resolution(place)
            return is_wide & (bracket.high > leftmost) & (bracket.marches < _MOST_MARCHES) & ~bracket.is_lost

        def narrow(bracket: _Bracket) -> _Bracket:
            low, high, root, marches, _ = bracket
            # A proposed root is tested just to its right and then just to its left, unless an end lies there.
            sigma, near = jnp.where(low > -jnp.inf, (low + high) / 2, high - self._stride(high)), self.resolution(root)
            sigma = jnp.where(root.real - _CLEAR * near > low, root.real - near, sigma)
            sigma = jnp.where(root.real + _CLEAR * near < high, root.real + near, sigma)
            count, guess = self.count(sigma, is_open(bracket))
            low, high = choose(jnp.isnan(count), (low, high), choose(count >= number, (sigma, high), (low, sigma)))
            # Only a bisection proposes a root. Among many with close real parts, tests alone would creep.
            root = jnp.where(jnp.isnan(root), self._polished(guess), root)
            furthest = jnp.where(low > -jnp.inf, low, high - self._stride(high))
            root = jnp.where((root.real > furthest) & (root.real < high), root, none)
            return _Bracket(low, high, root, marches + 1, jnp.isnan(count))

        none, is_delayed = lax.complex(real(jnp.nan), real(jnp.nan)), self.longest > 0
        end = lax.while_loop(is_open, narrow, _Bracket(real(-jnp.inf), high, none, real(0), ~is_delayed))
        root = jnp.where(jnp.isnan(end.root), lax.complex((end.low + end.high) / 2, real(jnp.nan)), end.root)
        # Beside a multiple root rounding blurs the phase, so a march may fail there although the bracket is tight.
        is_tight = end.high - end.low < _APART * epsilon() ** _RESOLUTION_POWER * abs(end.high)
        root = jnp.where((end.is_lost | (end.marches >= _MOST_MARCHES)) & ~is_tight, none, root)
        ordinary = self.poles[jnp.argsort(-self.poles.real)[jnp.minimum(number - 1, len(self.poles) - 1).astype(int)]]
        ordinary = lax.complex(jnp.where(number > len(self.poles), -jnp.inf, ordinary.real), abs(ordinary.imag))
        return jnp.where(is_delayed, root, ordinary)

    def rightmost(self, count: int) -> Array:
        """So many roots, with each of a complex pair and of a multiple root counted, the rightmost first."""

        def one(high: Array, number: Array) -> tuple[Array, Array]:
            root = self.nth(number, high)
            return root.real + 2 * self.resolution(root.real), root

        return lax.scan(one, self.scale + self.floor, real(list(range(1, count + 1))))[1]

    def is_multiple(self, root: Array) -> Array:
        """At a distance d from a root of multiplicity m, the derivative of log f is m/d."""
        distance = _APART * self.resolution(root)
        return ~(abs(self._slope(root + distance)[1]) * distance < 1.5)

    def with_derivative(self, equation: Linearised, root: Array) -> Array:
        """A simple root, with its derivative. Beside it, Δ⁻¹ projects on its eigenvectors."""
        beside = root + epsilon() ** 0.25 * self.resolution(root)
        projector = _inverse_and_phase(lax.stop_gradient(equation.matrices(beside)[0]))[0].T
        matrix, derivative = equation.matrices(root)
        change = -(projector * matrix).sum() / lax.stop_gradient((projector * derivative).sum())
        return lax.complex(root.real + only_derivative(change.real), root.imag + only_derivative(change.imag))
