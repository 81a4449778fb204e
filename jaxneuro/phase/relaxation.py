"""The interaction of piecewise-linear relaxation oscillators through an alpha synapse, in closed form.

With u = 2πik, a = −αT and b = −(decay)·T, the coefficients are

    H_k = α² n(u) Σ_j J_j exp(u x_j) / ((u − a)² (u − b)),      n(z) = d (z − b) − T.

Since Σ_k exp(ux)/(u − z) = exp(zx)/(1 − exp z), every sum over k is a divided difference of
G(z) = n(z) Σ_j J_j exp(z x_j)/(1 − exp z) at the poles. No mode is left out.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.aliases import Real
from ..core.precision import is_double
from ..numerics.pairs import Pair
from .interaction import MIN_RESONANCES, Interaction, Side

#: k·H_k falls off only beyond k = αT/2π. Resonances are searched this many times as far, as a margin.
_RESONANCE_MARGIN = 1.5
#: Poles closer than this are taken as confluent. It is about the fourth root of the rounding error ε, where the error
#: ε/gap² of a second divided difference meets the error gap² of a second derivative in its place.
_CONFLUENT_DOUBLE, _CONFLUENT_SINGLE = 3e-4, 3e-2
#: Keeps 1/|σ| finite. At this slope exp(−1/|σ|) has long underflowed, as it would in the limit.
_MIN_SLOPE = 1e-9
#: The spacing in p of the nodes from which Re L is extrapolated to p = 0. Closer nodes lose more digits to
#: cancellation, and wider ones fit L less well, since it varies over distances of about 1.
_NODE_SPACING_DOUBLE, _NODE_SPACING_SINGLE = 0.02, 0.1
#: Below this p, the odd function Im L is taken as linear. The relative error p² is about the square root of ε.
_LINEAR_DOUBLE, _LINEAR_SINGLE = 1e-4, 1e-2


class RelaxationInteraction(Interaction):
    """For a phase response that is exponential between two jumps, the first at phase 0."""

    frequency: Array
    #: The rates of the synapse, α² t exp(−αt), and of the exponential pieces.
    alpha: Array
    decay: Array
    #: J_0 and J_1, and the place x_1 in (0, 1).
    jumps: tuple[Array, Array]
    place: Array
    #: d: whether the response has a delta function at each jump.
    deltas: bool = eqx.field(static=True)

    @property
    def _poles(self) -> tuple[Array, Array]:
        return -self.alpha / self.frequency, -self.decay / self.frequency

    def _n(self, z: Array) -> Array:
        return float(self.deltas) * (z - self._poles[1]) - 1 / self.frequency

    def _jump_sum(self, z: Array) -> Array:
        """Σ_j J_j exp(z x_j)."""
        return self.jumps[0] + self.jumps[1] * jnp.exp(z * self.place)

    def coefficient(self, k: ArrayLike) -> Array:
        u, (a, b) = 2j * math.pi * jnp.asarray(k), self._poles
        return self.alpha**2 * self._n(u) * self._jump_sum(u) / ((u - a) ** 2 * (u - b))

    def resonances(self) -> Array:
        return jnp.maximum(MIN_RESONANCES, -_RESONANCE_MARGIN * self._poles[0] / (2 * math.pi))

    def _differences(self) -> tuple[Array, Array, Array]:
        """G[a], G[a, a] and G[a, a, b]."""
        a, b = self._poles

        def g(z: Array) -> Array:
            return -self._n(z) * self._jump_sum(z) / jnp.expm1(z)

        value, slope = jax.value_and_grad(g)(a)
        close = abs(b - a) < (_CONFLUENT_DOUBLE if is_double() else _CONFLUENT_SINGLE) * jnp.minimum(-b, 1)
        gap = jnp.where(close, 1, b - a)
        apart = ((g(b) - value) / gap - slope) / gap
        # The derivative is taken at the centroid of a, a and b, where its error of first order vanishes.
        return value, slope, jnp.where(close, jax.grad(jax.grad(g))(a + (b - a) / 3) / 2, apart)

    def _laplace(self, slope: Array, a: Array, b: Array, g0: Array, g1: Array, g2: Array) -> Callable[[Array], Pair]:
        """p ↦ L(s) = −(α²/σ) F[s/σ, a, a, b] at s = 1 − ip, with F(z) = z·G(z), written without dividing by σ."""
        f0, f1, f2 = a * g0, g0 + a * g1, g1 + b * g2  # F[a], F[a, a] and F[a, a, b], by Leibniz's rule
        # H' may jump at 0. A slope of zero takes the side that delays give, which is the negative one.
        ahead, wavelength = slope > 0, 1 / jnp.maximum(abs(slope), _MIN_SLOPE)
        to_jump = jnp.where(ahead, 1 - self.place, self.place) * wavelength
        whole, part = jnp.exp(-wavelength), jnp.exp(-to_jump)
        # An exponential whose modulus has underflowed needs no argument, and the sine of a huge one is slow.
        wavelength, to_jump = jnp.where(whole > 0, wavelength, 0), jnp.where(part > 0, to_jump, 0)
        sign, (first, second) = jnp.where(ahead, -1.0, 1.0), self.jumps

        def transform(p: Array) -> Pair:
            s = Pair(1, -p)
            # The jumps recur once in each wavelength, so they sum to a geometric series with the ratio exp(−s/|σ|).
            ratio = Pair(jnp.cos(p * wavelength), jnp.sin(p * wavelength)) * whole
            at_origin = Pair(jnp.where(ahead, ratio.real, 1), jnp.where(ahead, ratio.imag, 0)) * (sign * first)
            jumps = at_origin + Pair(jnp.cos(p * to_jump), jnp.sin(p * to_jump)) * (sign * second * part)
            from_a, from_b, rest = s - a * slope, s - b * slope, Pair(1 - ratio.real, -ratio.imag)
            weight = s * (from_b - slope / self.frequency) if self.deltas else s * (-slope / self.frequency)
            interpolant = (from_a * f2 + f1 * slope) * from_a + f0 * slope**2
            return (interpolant * rest - weight * jumps) * self.alpha**2 / (from_a * from_a * from_b * rest)

        return transform

    def side(self, slope: Array) -> Side:
        poles, differences = self._poles, self._differences()
        transform = self._laplace(slope, *poles, *differences)
        # At p = 0 the formula is 0/0 for σ = 1/a or 1/b. Re L is even and smooth in p, so a cubic in p²
        # through four small p gives L(1) for every σ, and the limit of `bend`.
        nodes = ((np.arange(1, 5) * (_NODE_SPACING_DOUBLE if is_double() else _NODE_SPACING_SINGLE)) ** 2).tolist()
        level, c1, c2, c3 = _polynomial_through(nodes, [transform(jnp.sqrt(node)).real for node in nodes])

        def bend(p: Array) -> Array:
            small = p * p < nodes[-1]
            safe = jnp.where(small, 1, p)
            return jnp.where(small, c1 + p * p * (c2 + p * p * c3), (transform(safe).real - level) / safe**2)

        def change(p: Array) -> Pair:
            tiny = jnp.where(p < 0, -1, 1) * (_LINEAR_DOUBLE if is_double() else _LINEAR_SINGLE)
            safe = jnp.where(abs(p) < abs(tiny), tiny, p)
            return Pair(bend(p) * p * p, transform(safe).imag * p / safe)

        return Side(change, bend, level, mean=self.alpha**2 * differences[2] + slope * level)


def _polynomial_through(nodes: list[float], values: list[Array]) -> list[Array]:
    """The coefficients of the interpolating polynomial, constant first: Newton's form, multiplied out."""
    table, count = list(values), len(nodes)
    for order in range(1, count):
        table[order:] = [(table[j] - table[j - 1]) / (nodes[j] - nodes[j - order]) for j in range(order, count)]
    coefficients = [table[-1]]
    for node, difference in zip(nodes[-2::-1], table[-2::-1], strict=True):
        padded: list[Real] = [*coefficients, 0]
        coefficients = [c - node * d for c, d in zip([difference, *coefficients], padded, strict=True)]
    return coefficients
