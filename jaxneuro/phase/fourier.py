"""The interaction function of any oscillator and any synapse, as a finite Fourier series.

By Malkin's theorem, H is the synaptic input weighted by the phase response and averaged over a cycle. That is a
correlation, so each Fourier coefficient of H is a product. H is real, so only the modes k ≥ 0 are kept.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..analyses.derivatives import by_forward_mode
from ..core.compilation import is_traced
from ..core.errors import InputError, check_number
from ..core.parameters import name_of
from ..core.precision import is_double
from ..core.status import Status, ok
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Solving
from ..numerics.pairs import Pair
from ..numerics.vectors import raised, real, total
from .cycle import Oscillator
from .inputs import Origin, input_of
from .interaction import MIN_RESONANCES, Curve, Interaction, Side
from .measured import MeasuredResponse
from .spike_train import spike_train
from .synapses import AlphaSynapse, Synapse

#: The truncation error is read from the last eighth of the modes, and from at least two, since symmetry can make every
#: second one vanish.
_TAIL_DIVISOR, _MIN_TAIL = 8, 2
#: A series must be as long as that tail. The upper limit bounds the work, which grows with the square of the modes.
_MIN_MODES, _MAX_MODES = _MIN_TAIL, 4096
#: The resonance of a mode of H' is searched if it has this share of the strongest. A lower share lengthens the search.
_SIGNIFICANT = 0.01
#: The response is sampled in this many cells to a wavelength of the last mode, so that four are left when they are
#: merged in pairs. The least number of cells keeps the narrow features of a spike from aliasing into a few modes.
_CELLS_PER_MODE, _MIN_CELLS = 8, 1024


class _Terms(NamedTuple):
    """Mode k adds −(1 + p²) Re[L/(z² + p²)] to S, with L = H'_k/z. Here are the parts that do not depend on p.

    That is −Re L + Re[L(z² − 1)/(z² + p²)]. As p² runs over the line, the last quotient runs round a circle. So it has
    one peak, whose height is (|D| − Im D)/4 with D = (Im z − 2i) L.
    """

    #: Re z², (Im z²)², Re L, and Im L · Im z².
    shift: Array
    floor: Array
    weight: Array
    rest: Array
    peak: Array

    @classmethod
    def of(cls, z: Pair, level: Pair) -> "_Terms":
        square, d = z * z, level * Pair(z.imag, -2)
        return cls(square.real, square.imag**2, level.real, level.imag * square.imag, (abs(d) - d.imag) / 4)

    def fraction(self, p: Array) -> tuple[Array, Array]:
        """The numerator and denominator of Re[L/(z² + p²)]."""
        x = self.shift + p * p
        return self.weight * x + self.rest, x * x + self.floor

    def ceiling(self, p: Array) -> Array:
        """Each term's highest value from p on: its peak if that lies ahead, or else its value here or at infinity."""
        top, bottom = self.fraction(p)
        ahead = 2 * self.peak * (self.shift + p * p) <= self.weight * (self.shift - 1) - self.rest
        return jnp.where(ahead, self.peak - self.weight, raised(-(1 + p * p) * top / bottom, -self.weight))


def _added(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return a[0] * b[1] + b[0] * a[1], a[1] * b[1]


class FourierInteraction(Interaction):
    frequency: Array
    #: H_0 … H_K.
    series: Pair
    #: The relative error of the synapse's transform.
    error: Array
    status: Array

    def _angular_frequencies(self) -> Array:
        return 2 * math.pi * jnp.arange(len(self.series.real))

    def _strengths(self) -> Array:
        """|H'_k| over the largest."""
        sizes = lax.stop_gradient(self._angular_frequencies() * abs(self.series))
        return sizes / jnp.maximum(sizes.max(), jnp.finfo(sizes.dtype).tiny)

    @property
    def modes(self) -> int:
        return len(self.series.real) - 1

    def coefficient(self, k: ArrayLike) -> Array:
        k = jnp.asarray(k)
        own = lax.complex(self.series.real, self.series.imag).at[abs(k)].get(mode="fill", fill_value=np.nan)
        return jnp.where(k < 0, own.conj(), own)

    def failure(self) -> Array:
        return self.status

    def truncation(self) -> Array:
        return jnp.maximum(self._strengths()[-max(self.modes // _TAIL_DIVISOR, _MIN_TAIL) :].max(), self.error)

    def resonances(self) -> Array:
        last = jnp.where(self._strengths() > _SIGNIFICANT, jnp.arange(self.modes + 1.0), 0).max()
        return jnp.maximum(last, MIN_RESONANCES)

    def _poles(self, slope: Array) -> tuple[Pair, Pair, Pair]:
        """z = 1 − 2πikσ, H_k/z and H'_k/z."""
        z, omega = Pair(1, -self._angular_frequencies() * slope), self._angular_frequencies()
        mean = self.series / z
        return z, mean, Pair(-omega * mean.imag, omega * mean.real)

    def for_search(self, slopes: tuple[Array, Array]) -> tuple[Curve, Curve]:
        # Each side's terms come in two halves. If their number is odd, mode 0 is in both, and adds nothing.
        halves = (np.arange(2 * (self.modes // 2 + 1)) % (self.modes + 1)).reshape(2, -1)
        sides = [_Terms.of(z, level) for z, _, level in map(self._poles, slopes)]
        groups = [_Terms(*(column[half] for column in side)) for side in sides for half in halves]

        def bends(p: Array) -> Array:
            fractions = [group.fraction(p) for group in groups]
            if is_double():  # divisions are most of the cost, but in float32 a common denominator would overflow
                fractions = [_added(_added(*fractions[:2]), _added(*fractions[2:]))]
            return -2 * total(top / bottom for top, bottom in fractions).sum()

        return bends, lambda p: total(group.ceiling(p) for group in groups).sum()

    def side(self, slope: Array) -> Side:
        # Mode k adds H'_k/(z − ip) to L(1 − ip). It is summed together with its conjugate, mode −k.
        z, mean, level = self._poles(slope)
        square = z * z

        def pole(p: Array) -> Pair:
            return level / (square + p * p)

        def change(p: Array) -> Pair:
            return Pair(-2 * p * p * pole(p).real.sum(), 2 * p * (pole(p) * z).real.sum())

        return Side(change, lambda p: -2 * pole(p).real.sum(), 2 * level.real.sum(), 2 * mean.real.sum() - mean.real[0])


def check_modes(modes: int) -> None:
    check_number("modes", modes, whole=True)
    if not _MIN_MODES <= modes <= _MAX_MODES:
        raise InputError(f"modes must lie between {_MIN_MODES} and {_MAX_MODES}, not {modes}")


def interaction_of(
    neuron: Flow | MeasuredResponse, synapse: AlphaSynapse | Synapse, modes: int, input: str | None, origin: Origin
) -> FourierInteraction:
    """H_k = Ω η̃(2πkΩ) conj(R_k), from the synapse's transform η̃ and the phase response's coefficients R_k.

    Each further spike in a cycle adds the same, delayed by its phase.
    """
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
    """The period, R_k summed over the spikes with each as the origin, and a status.

    The transform is of exact means in each cell, so a jump costs little accuracy.
    """

    modes: int
    input: str | None

    def __call__(self, both: tuple[Flow, Origin]) -> tuple[Array, Pair, Array]:
        (neuron, origin), points = both, max(_MIN_CELLS, _CELLS_PER_MODE * self.modes)
        oscillator = Oscillator(neuron, origin, Solving())
        cycle = oscillator.cycle(input_of(oscillator.stepper, self.input), points, guess=None, times=(None, None))

        def transform(k: Array, means: Array) -> Pair:
            # A mean over a cell damps mode k by the factor sinc(k/cells), which is divided out.
            angle = 2 * math.pi * k * ((jnp.arange(len(means)) + 0.5) / len(means) + oscillator.lag)
            sums = Pair((means * jnp.cos(angle)).sum(), -(means * jnp.sin(angle)).sum())
            return sums * (1 / (len(means) * jnp.sinc(k / len(means))))

        def mode(k: Array) -> Pair:
            # Richardson extrapolation removes the error of order 1/points² that a jump at the origin leaves.
            return (transform(k, cycle.means) * 4 - transform(k, cycle.means.reshape(-1, 2).mean(axis=1))) * (1 / 3)

        response = lax.map(mode, jnp.arange(self.modes + 1.0))
        return cycle.period, response * spike_train(oscillator, cycle, self.modes).conjugate(), cycle.status
