"""The interaction function of any oscillator and any synapse, as a finite Fourier series."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..analyses.derivatives import by_forward_mode
from ..core.compilation import is_traced
from ..core.errors import InputError, check_number
from ..core.parameters import name_of
from ..core.status import Status, ok
from ..dynamics.systems.system import Solving
from ..numerics.pairs import Pair
from ..numerics.vectors import real
from .cycle import Oscillator
from .inputs import Origin, input_of
from .interaction import Interaction, Side
from .measured import MeasuredResponse


class FourierInteraction(Interaction):
    frequency: Array
    #: H_0 … H_K.
    series: Pair
    #: The relative error of the synapse's transform.
    error: Array
    status: Array

    def _orders(self) -> Array:
        return 2 * math.pi * jnp.arange(len(self.series.real))

    def _strengths(self) -> Array:
        """|H'_k| over the largest."""
        sizes = lax.stop_gradient(self._orders() * abs(self.series))
        return sizes / jnp.maximum(sizes.max(), jnp.finfo(sizes.dtype).tiny)

    @property
    def modes(self) -> int:
        return len(self.series.real) - 1

    def coefficient(self, k: Any) -> Array:
        k = jnp.asarray(k)
        own = lax.complex(self.series.real, self.series.imag).at[abs(k)].get(mode="fill", fill_value=np.nan)
        return jnp.where(k < 0, own.conj(), own)

    def failure(self) -> Array:
        return self.status

    def truncation(self) -> Array:
        return jnp.maximum(self._strengths()[-max(self.modes // 8, 2) :].max(), self.error)

    def resonances(self) -> Array:
        return jnp.maximum(jnp.where(self._strengths() > 0.01, jnp.arange(self.modes + 1.0), 0).max(), 8)

    def side(self, slope: Array) -> Side:
        z, order = Pair(1, -self._orders() * slope), self._orders()
        mean = self.series / z
        level = Pair(-order * mean.imag, order * mean.real)  # H'_k/z, with z = 1 − 2πikσ
        square = z * z

        def pole(p: Array) -> Pair:
            return level / (square + p * p)

        def change(p: Array) -> Pair:
            return Pair(-2 * p * p * pole(p).real.sum(), 2 * p * (pole(p) * z).real.sum())

        return Side(change, lambda p: -2 * pole(p).real.sum(), 2 * level.real.sum(), 2 * mean.real.sum() - mean.real[0])


def check_modes(modes: Any) -> None:
    check_number("modes", modes, whole=True)
    if not 2 <= modes <= 4096:
        raise InputError(f"modes must lie between 2 and 4096, not {modes}")


def interaction_of(
    neuron: Any, synapse: Any, modes: int, input: str | None = None, origin: Origin = None
) -> FourierInteraction:
    """H_k = Ω η̃(2πkΩ) conj(R_k), from the synapse's transform η̃ and the phase response's coefficients R_k."""
    if isinstance(neuron, MeasuredResponse):
        period, response, status = real(neuron.period), neuron.coefficients(modes), ok()
    else:
        # This depends on the neuron alone, so a scan does it once for each distinct one.
        period, response, status = by_forward_mode(_Response(modes, input), (neuron, origin))
        if not is_traced(status) and status:
            causes = {
                Status.NO_CYCLE: "it does not oscillate, or has not settled on its cycle by the end of its duration",
                Status.NOT_CONVERGED: "its cycle could not be closed, or never passes the origin of the phase",
            }
            cause = causes.get(Status(int(status)), f"its orbit ends with the status {Status(int(status)).words}")
            raise InputError(f"{name_of(neuron)} has no phase response: {cause}")
    transform, error = synapse.transform(2 * math.pi * jnp.arange(modes + 1) / period)
    return FourierInteraction(1 / period, transform * response.conjugate() * (1 / period), error, status)


@dataclass(frozen=True)
class _Response:
    """The period, R_k and a status. The sums are over exact means in each cell, so a jump costs little accuracy."""

    modes: int
    input: str | None

    def __call__(self, both: tuple[Any, Origin]) -> tuple[Array, Pair, Array]:
        (neuron, origin), points = both, max(1024, 8 * self.modes)
        oscillator = Oscillator(neuron, origin, Solving())
        cycle = oscillator.cycle(input_of(neuron, self.input), points)

        def transform(k: Array, means: Array) -> Pair:
            angle = 2 * math.pi * k * ((jnp.arange(len(means)) + 0.5) / len(means) + oscillator.lag)
            sums = Pair((means * jnp.cos(angle)).sum(), -(means * jnp.sin(angle)).sum())
            return sums * (1 / (len(means) * jnp.sinc(k / len(means))))

        def mode(k: Array) -> Pair:  # a jump at the origin leaves an error of the order 1/points², which this removes
            return (transform(k, cycle.means) * 4 - transform(k, cycle.means.reshape(-1, 2).mean(axis=1))) * (1 / 3)

        return cycle.period, lax.map(mode, jnp.arange(self.modes + 1.0)), cycle.status
