"""The interaction function H(φ) = Σ H_k exp(2πikφ) of two weakly coupled oscillators, as waves need it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from ..dynamics.pairs import Pair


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

    @abc.abstractmethod
    def coefficient(self, k: Any) -> Array:
        """The complex Fourier coefficient H_k."""

    @abc.abstractmethod
    def side(self, slope: Array) -> Side: ...

    @abc.abstractmethod
    def resonances(self) -> Any:
        """How many modes can decide a wave's stability."""
