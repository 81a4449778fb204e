"""Complex numbers as pairs of reals, for the inner loops of the wave scans and of the QR algorithm.

JAX's own make a real factor complex before they multiply by it, and guard each quotient and size against overflow,
which there is work for nothing. Everywhere else they are the ones to use.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ..core.aliases import Real


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pair:
    #: Arrays, or Python numbers for parts that are constant.
    real: Any
    imag: Any

    def __add__(self, other: "Pair | Real") -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.real + other.real, self.imag + other.imag)
        return Pair(self.real + other, self.imag)

    def __sub__(self, other: "Pair | Real") -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.real - other.real, self.imag - other.imag)
        return Pair(self.real - other, self.imag)

    def __mul__(self, other: "Pair | Real") -> "Pair":
        if isinstance(other, Pair):
            real = self.real * other.real - self.imag * other.imag
            return Pair(real, self.real * other.imag + self.imag * other.real)
        return Pair(self.real * other, self.imag * other)

    def __truediv__(self, other: "Pair") -> "Pair":
        return self * other.conjugate() * (1 / (other.real**2 + other.imag**2))

    def __abs__(self) -> jax.Array:
        return jnp.sqrt(self.real**2 + self.imag**2)

    def conjugate(self) -> "Pair":
        return Pair(self.real, -self.imag)

    def root(self) -> "Pair":
        """One of the two square roots. Its smaller part comes from a quotient, to avoid cancellation."""
        large = jnp.sqrt((abs(self) + abs(self.real)) / 2)
        small = self.imag / jnp.where(large > 0, 2 * large, 1)
        return Pair(jnp.where(self.real >= 0, large, small), jnp.where(self.real >= 0, small, large))
