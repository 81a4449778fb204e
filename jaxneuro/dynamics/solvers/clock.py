"""Time as a compensated (Kahan) sum, for long runs. A plain float32 `t += 0.01` stops at 262144."""

from typing import NamedTuple

from jax import Array

from ...core.aliases import Real
from ...numerics.vectors import real


class Clock(NamedTuple):
    #: The time, rounded.
    t: Array
    #: What the rounding lost. None for a count of whole steps, which loses nothing.
    rest: Array | None

    @classmethod
    def zero(cls, whole: bool = False) -> "Clock":
        return cls(real(0), None if whole else real(0))

    def after(self, dt: Real) -> "Clock":
        if self.rest is None:
            return Clock(self.t + dt, None)
        step = dt + self.rest
        t = self.t + step
        return Clock(t, step - (t - self.t))

    def since(self, earlier: "Clock") -> Array:
        if self.rest is None or earlier.rest is None:
            return self.t - earlier.t
        return (self.t - earlier.t) + (self.rest - earlier.rest)
