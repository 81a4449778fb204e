"""A line of McKean relaxation oscillators."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..core.aliases import Flag
from ..core.errors import unknown
from ..dynamics.systems.system import Threshold
from ..numerics.vectors import real
from ..phase.fourier import check_modes, interaction_of
from ..phase.interaction import Interaction
from ..phase.relaxation import RelaxationInteraction
from ..phase.synapses import AlphaSynapse
from ..phase.waves import WaveModel
from .mckean import McKean

VARIANTS = ("exact", "smooth", "finite")
#: The default μ. The variants in the limit μ → 0 refuse any other, which they would silently ignore.
_DEFAULT_MU = 0.1


class McKeanWaves(WaveModel):
    """Travelling waves of McKean oscillators, coupled by the synapse α² t exp(−αt). Use it with `Waves`.

        μ v' = f(v) − w − w0 + I,   w' = v − γw − v0,   f = −v, v − a or 1 − v on its three branches

    `variant` chooses the phase response:

    - "exact" is the true limit μ → 0. The response has a delta function at each jump, and synapses fire at
      the upstroke. At α = 20 only a sliver along β = 1/c is stable.
    - "smooth" drops the deltas and fires at the downstroke. It gives the picture that the paper
      describes, but is not the oscillator's response: its mean has the wrong sign.
    - "finite" is the adjoint of the equation itself, at μ = `mu`, with as many Fourier `modes`. Synapses fire
      as v rises through a/2. It is the one to compare with other neurons. A smaller μ needs more modes.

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
    mu: float = _DEFAULT_MU
    modes: int = eqx.field(static=True, default=64)

    name: ClassVar[str] = "mckean-waves"

    def __check_init__(self) -> None:
        check_modes(self.modes)
        if self.variant not in VARIANTS:
            raise unknown("variant", self.variant, VARIANTS)

    def speeds(self) -> tuple[Array, Array, Array, Array]:
        """w' at the start and end of the left branch, then at the start and end of the right."""
        b, A, low = 1 + self.gamma, real(self.I - self.w0 - self.v0), self.I - self.w0 - self.a / 2
        high = low + 1 / 2
        return A - b * high, A - b * low, A + 1 - b * low, A + 1 - b * high

    def domain(self) -> dict[str, Flag]:
        if self.truncated():
            return super().domain() | {"alpha > 0": self.alpha > 0, "mu > 0": self.mu > 0}
        _, left_end, _, right_end = self.speeds()
        return super().domain() | {
            "the variant finite, if mu is to matter": self.mu == _DEFAULT_MU,
            "alpha > 0": self.alpha > 0,
            "gamma > -1": self.gamma > -1,
            "a neuron that oscillates, which depends on I, a, gamma, v0 and w0": (left_end < 0) & (right_end > 0),
        }

    def truncated(self) -> bool:
        return self.variant == "finite"

    def interaction(self) -> Interaction:
        if self.truncated():
            neuron = McKean(self.I, self.mu, self.a, self.gamma, self.v0, self.w0)
            return interaction_of(neuron, AlphaSynapse(self.alpha), self.modes, "I", Threshold("v", self.a / 2))
        b, (left_start, left_end, right_start, right_end) = real(1 + self.gamma), self.speeds()
        left, right = jnp.log(left_start / left_end) / b, jnp.log(right_start / right_end) / b
        period = left + right
        # Between the jumps the response is Ω/w'.
        down, up = (1 / left_start - 1 / right_end) / period, (1 / right_start - 1 / left_end) / period
        exact = self.variant == "exact"
        jumps, place = ((up, down), right / period) if exact else ((down, up), left / period)
        return RelaxationInteraction(1 / period, real(self.alpha), b, jumps, place, deltas=exact)
