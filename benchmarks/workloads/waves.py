"""The wave-stability map of Hodgkin–Huxley neurons, with 32 modes.

The peers are given H_k, and take the largest S on a grid of step 0.25 over eight resonances. jaxneuro also finds
the phase response, covers more resonances and refines each maximum, but stops where no higher one can lie.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import peers
from contest import Contest, Side, flat, ours

import jaxneuro as jn


def with_jax(beta: Any, c: Any, slopes: Any) -> Any:
    z = 1 - 2j * math.pi * jnp.outer(jnp.array([beta - 1 / c, -beta - 1 / c]), jnp.arange(1, len(slopes) + 1))
    level, square, end = slopes[None] / z, z * z, 8 + 16 * math.pi * (abs(beta) + 1 / c)

    def go(carry: Any) -> Any:
        p, best = carry
        real = square.real + p * p
        terms = (level.real * real + level.imag * square.imag) / (real**2 + square.imag**2)
        return p + 0.25, jnp.maximum(best, -(1 + p * p) * terms.sum())

    return jax.lax.while_loop(lambda carry: carry[0] <= end, go, (0.0, -level.real.sum()))[1]


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def with_numba(betas: Any, cs: Any, slopes: Any) -> Any:
    growth, n = np.empty(betas.size), len(slopes)
    for i in numba.prange(betas.size):
        table, best = np.empty((4, 2 * n)), 0.0
        for j in range(2 * n):
            z = 1 - 2j * math.pi * (j % n + 1) * ((betas[i] if j < n else -betas[i]) - 1 / cs[i])
            level = slopes[j % n] / z
            table[0, j], table[1, j], table[2, j], table[3, j] = level.real, level.imag, (z * z).real, (z * z).imag
            best -= level.real
        for step in range(int(4 * (8 + 16 * math.pi * (abs(betas[i]) + 1 / cs[i]))) + 1):
            square, total = (step / 4) ** 2, 0.0
            for j in range(2 * n):
                real = table[2, j] + square
                total += (table[0, j] * real + table[1, j] * table[3, j]) / (real**2 + table[3, j] ** 2)
            best = max(best, -(1 + square) * total)
        growth[i] = best
    return growth


def contests(scale: float) -> list[Contest]:
    model, k, side = jn.models.HodgkinHuxleyWaves(), np.arange(1, 33), round(1000 * scale**0.5)
    slopes = 2j * np.pi * k * np.asarray(model.interaction().coefficient(k))
    sides = [
        *ours(model, jn.Waves(), "growth"),
        Side("plain JAX", flat(peers.batched(with_jax, shared=1), slopes), thin=125),
        Side("Numba", flat(with_numba, slopes), thin=2),
    ]
    axes = {"beta": np.linspace(0, 1, side), "c": np.linspace(0.1, 12, side)}
    return [Contest("Wave-stability map", axes, flat(with_numba, slopes), sides, allowed=3e-5, quantile=0.99)]
