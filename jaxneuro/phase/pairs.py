"""Complex numbers as pairs of reals, which both engines compile to plain arithmetic."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Pair:
    real: Any
    imag: Any

    def __add__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.real + other.real, self.imag + other.imag)
        return Pair(self.real + other, self.imag)

    def __sub__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.real - other.real, self.imag - other.imag)
        return Pair(self.real - other, self.imag)

    def __mul__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(
                self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
            )
        return Pair(self.real * other, self.imag * other)

    def __truediv__(self, other: "Pair") -> "Pair":
        return self * Pair(other.real, -other.imag) * (1 / (other.real**2 + other.imag**2))
