"""A line of McKean relaxation oscillators."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..core.errors import unknown
from ..dynamics.vectors import real
from ..phase.relaxation import RelaxationInteraction
from ..phase.waves import WaveModel

VARIANTS = ("exact", "smooth")


class McKeanWaves(WaveModel):
    """Travelling waves of McKean oscillators, coupled by the synapse α² t exp(−αt). Use it with `Waves`.

        μ v' = f(v) − w − w0 + I,   w' = v − γw − v0,   f = −v, v − a or 1 − v on its three branches

    `variant` chooses the phase response, in the limit μ → 0:

    - "exact" is the true limit. The response has a delta function at each jump, and synapses fire at
      the upstroke. At α = 20 only a sliver along β = 1/c is stable.
    - "smooth" drops the deltas and fires at the downstroke. It gives the picture that the paper
      describes, but is not the oscillator's response: its mean has the wrong sign.

    Source: Denman-Johnson and Coombes (2003), with these corrections: the footprint's transform is
    1/(2(1 − ip)); the deltas carry a factor Ω; and the response is shifted to the moment of firing.
    """

    beta: float = 0.0
    c: float = 5.0
    alpha: float = 20.0
    a: float = 0.32
    I: float = 0.5
    gamma: float = 0.5
    v0: float = 0.0
    w0: float = 0.0
    variant: str = eqx.field(static=True, default="exact")

    name: ClassVar[str] = "mckean-waves"

    def __check_init__(self) -> None:
        if self.variant not in VARIANTS:
            raise unknown("variant", self.variant, VARIANTS)

    def speeds(self) -> tuple[Array, Array, Array, Array]:
        """w' at the start and end of the left branch, then at the start and end of the right."""
        b, A, low = 1 + self.gamma, real(self.I - self.w0 - self.v0), self.I - self.w0 - self.a / 2
        high = low + 1 / 2
        return A - b * high, A - b * low, A + 1 - b * low, A + 1 - b * high

    def domain(self) -> dict[str, Any]:
        _, left_end, _, right_end = self.speeds()
        return super().domain() | {
            "alpha > 0": self.alpha > 0,
            "gamma > -1": self.gamma > -1,
            "a neuron that oscillates, which depends on I, a, gamma, v0 and w0": (left_end < 0) & (right_end > 0),
        }

    def interaction(self) -> RelaxationInteraction:
        b, (left_start, left_end, right_start, right_end) = real(1 + self.gamma), self.speeds()
        left, right = jnp.log(left_start / left_end) / b, jnp.log(right_start / right_end) / b
        period = left + right
        # Between the jumps the response is Ω/w'.
        down, up = (1 / left_start - 1 / right_end) / period, (1 / right_start - 1 / left_end) / period
        exact = self.variant == "exact"
        jumps, place = ((up, down), right / period) if exact else ((down, up), left / period)
        return RelaxationInteraction(1 / period, real(self.alpha), b, jumps, place, deltas=exact)
