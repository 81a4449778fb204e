"""The interaction function H(φ) = Σ H_k exp(2πikφ) of two weakly coupled oscillators, as waves need it."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..core.status import ok
from ..numerics.pairs import Pair


class Side(NamedTuple):
    """What a neuron receives from one side, along which the phase difference grows at the slope σ.

    With L(s) = ∫₀^∞ exp(−sy) H'(σy) dy:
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
        return 2048

    def __call__(self, phase: Any) -> Array:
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
    def coefficient(self, k: Any) -> Array:
        """The complex Fourier coefficient H_k."""

    @abc.abstractmethod
    def side(self, slope: Array) -> Side: ...

    @abc.abstractmethod
    def resonances(self) -> Any:
        """How many modes can decide a wave's stability."""
