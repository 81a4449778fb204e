"""The interaction of piecewise-linear relaxation oscillators through an alpha synapse, in closed form.

With u = 2πik, a = −αT and b = −(decay)·T, the coefficients are

    H_k = α² n(u) Σ_j J_j exp(u x_j) / ((u − a)² (u − b)),      n(z) = d (z − b) − T.

Since Σ_k exp(ux)/(u − z) = exp(zx)/(1 − exp z), every sum over k is a divided difference of
G(z) = n(z) Σ_j J_j exp(z x_j)/(1 − exp z) at the poles. No mode is left out.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.precision import is_double
from ..numerics.pairs import Pair
from .interaction import Interaction, Side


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

    def _n(self, z: Any) -> Any:
        return float(self.deltas) * (z - self._poles[1]) - 1 / self.frequency

    def coefficient(self, k: Any) -> Array:
        u, (a, b) = 2j * math.pi * jnp.asarray(k), self._poles
        return (
            self.alpha**2
            * self._n(u)
            * (self.jumps[0] + self.jumps[1] * jnp.exp(u * self.place))
            / ((u - a) ** 2 * (u - b))
        )

    def resonances(self) -> Array:
        # k·H_k falls off only beyond k = αT/2π.
        return jnp.maximum(8, -1.5 * self._poles[0] / (2 * math.pi))

    def _differences(self) -> tuple[Array, Array, Array]:
        """G[a], G[a, a] and G[a, a, b]."""
        a, b = self._poles

        def g(z: Array) -> Array:
            return -self._n(z) * (self.jumps[0] + self.jumps[1] * jnp.exp(z * self.place)) / jnp.expm1(z)

        value, slope = jax.value_and_grad(g)(a)
        close = abs(b - a) < (3e-4 if is_double() else 3e-2) * jnp.minimum(-b, 1)
        gap = jnp.where(close, 1, b - a)
        apart = ((g(b) - value) / gap - slope) / gap
        return value, slope, jnp.where(close, jax.grad(jax.grad(g))(a + (b - a) / 3) / 2, apart)

    def side(self, slope: Array) -> Side:
        (a, b), (g0, g1, g2), (first, second) = self._poles, self._differences(), self.jumps
        f0, f1, f2 = a * g0, g0 + a * g1, g1 + b * g2  # the same differences of F(z) = z·G(z)
        # H' may jump at 0. A slope of zero takes the side that delays give, which is the negative one.
        ahead, steepness = slope > 0, 1 / jnp.maximum(abs(slope), 1e-9)
        reach = jnp.where(ahead, 1 - self.place, self.place) * steepness
        whole, part = jnp.exp(-steepness), jnp.exp(-reach)
        # A wave whose amplitude has underflowed needs no phase, and a huge phase is slow to reduce.
        steepness, reach = jnp.where(whole > 0, steepness, 0), jnp.where(part > 0, reach, 0)
        sign = jnp.where(ahead, -1.0, 1.0)

        def transform(p: Array) -> Pair:
            """L(s) = −(α²/σ) F[s/σ, a, a, b] at s = 1 − ip, written without dividing by σ."""
            s = Pair(1, -p)
            turn = Pair(jnp.cos(p * steepness), jnp.sin(p * steepness)) * whole
            at_origin = Pair(jnp.where(ahead, turn.real, 1), jnp.where(ahead, turn.imag, 0)) * (sign * first)
            echoes = at_origin + Pair(jnp.cos(p * reach), jnp.sin(p * reach)) * (sign * second * part)
            from_a, from_b, rest = s - a * slope, s - b * slope, Pair(1 - turn.real, -turn.imag)
            weight = s * (from_b - slope / self.frequency) if self.deltas else s * (-slope / self.frequency)
            fit = (from_a * f2 + f1 * slope) * from_a + f0 * slope**2
            return (fit * rest - weight * echoes) * self.alpha**2 / (from_a * from_a * from_b * rest)

        # At p = 0 the formula is 0/0 for σ = 1/a or 1/b. Re L is even and smooth in p, so a cubic in p²
        # through four small p gives L(1) for every σ, and the limit of `bend`.
        nodes = (np.arange(1, 5) * (0.02 if is_double() else 0.1)) ** 2
        table = [transform(jnp.sqrt(float(node))).real for node in nodes]
        for order in range(1, 4):
            table[order:] = [(table[j] - table[j - 1]) / float(nodes[j] - nodes[j - order]) for j in range(order, 4)]
        cubic = [table[3]]
        for node, difference in zip(nodes[2::-1], table[2::-1], strict=True):
            cubic = [c - float(node) * d for c, d in zip([difference, *cubic], [*cubic, 0], strict=True)]
        level = cubic[0]

        def bend(p: Array) -> Array:
            small = p * p < float(nodes[-1])
            safe = jnp.where(small, 1, p)
            return jnp.where(
                small, cubic[1] + p * p * (cubic[2] + p * p * cubic[3]), (transform(safe).real - level) / safe**2
            )

        def change(p: Array) -> Pair:
            tiny = jnp.where(p < 0, -1, 1) * (1e-4 if is_double() else 1e-2)
            safe = jnp.where(abs(p) < abs(tiny), tiny, p)
            return Pair(bend(p) * p * p, transform(safe).imag * p / safe)

        return Side(change, bend, level, mean=self.alpha**2 * g2 + slope * level)
