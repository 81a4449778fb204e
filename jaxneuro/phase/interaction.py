"""The interaction function H(φ) = Σ H_k exp(2πikφ) of two weakly coupled oscillators, as waves need it."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..core.status import ok
from ..numerics.pairs import Pair

#: The search for unstable wavenumbers covers at least this many resonances, as a margin where H has few strong modes.
MIN_RESONANCES = 8
#: Where every mode is known, H(φ) is summed over this many. More would sharpen its corners, at a proportional cost.
_SUMMED_MODES = 2048
#: A function of the wavenumber p.
Curve = Callable[[Array], Array]


class Side(NamedTuple):
    """What a neuron receives from one side, along which the phase difference grows at the slope σ.

    The dispersion relation needs the Laplace transform L(s) = ∫₀^∞ exp(−sy) H'(σy) dy, in these forms.
    """

    #: p ↦ L(1 − ip) − L(1).
    change: Callable[[Array], Pair]
    #: p ↦ Re[L(1 − ip) − L(1)]/p², which is finite at p = 0.
    bend: Callable[[Array], Array]
    #: L(1).
    level: Array
    #: ∫₀^∞ exp(−y) H(σy) dy.
    mean: Array


class Interaction(eqx.Module):
    #: The frequency Ω of one uncoupled oscillator.
    frequency: eqx.AbstractVar[Array]

    @property
    def modes(self) -> int:
        """How many modes give H itself."""
        return _SUMMED_MODES

    def __call__(self, phase: ArrayLike) -> Array:
        """H at phase differences, in cycles."""
        k, phase = jnp.arange(self.modes + 1), jnp.asarray(phase)
        waves = jnp.exp(2j * math.pi * jnp.outer(phase.ravel(), k))
        return (waves @ (jnp.where(k > 0, 2, 1) * self.coefficient(k))).real.reshape(phase.shape)

    def failure(self) -> Array:
        """The status of the neuron's phase response."""
        return ok()

    def truncation(self) -> Array:
        """The strongest of the last modes of H', over the strongest of all."""
        return jnp.zeros(())

    @abc.abstractmethod
    def coefficient(self, k: ArrayLike) -> Array:
        """The complex Fourier coefficient H_k."""

    @abc.abstractmethod
    def side(self, slope: Array) -> Side: ...

    def for_search(self, slopes: tuple[Array, Array]) -> tuple[Curve, Curve | None]:
        """The sum of both sides' `bend`, and if one is known, an upper bound of the scaled growth S from p on."""
        right, left = map(self.side, slopes)
        return lambda p: right.bend(p) + left.bend(p), None

    @abc.abstractmethod
    def resonances(self) -> Array:
        """How many modes can decide a wave's stability."""
