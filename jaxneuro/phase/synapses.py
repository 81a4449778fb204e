"""The input that one spike gives, as a function of the time since."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.errors import InputError
from ..core.model import Model
from ..numerics.pairs import Pair
from ..numerics.vectors import real

_PANELS = 4096


class AlphaSynapse(Model):
    """The synapse α² t exp(−αt), with `alpha` in the inverse of the neuron's unit of time."""

    alpha: float = 20.0

    def domain(self) -> dict[str, Any]:
        return {"alpha > 0": self.alpha > 0}

    def transform(self, omega: Array) -> tuple[Pair, Array]:
        """∫ η(t) exp(−iωt) dt, and its relative error."""
        root = Pair(self.alpha, 0) / Pair(self.alpha, omega)
        return root * root, real(0)


class Synapse(Model):
    """Any synapse: `kernel(t)` is the input at the time t after a spike, for t from 0 to `duration`.

    The kernel is a JAX function of one number. If it is a `Model` with a `__call__`, its parameters can be
    scanned and differentiated, as `kernel.tau`. It is integrated on 4096 panels, so it must have died away by
    `duration`, but not long before. The error of that is part of the `truncation` that `Waves` reports.
    """

    kernel: Callable[[Array], Any]
    duration: float

    def __check_init__(self) -> None:
        if not callable(self.kernel) or isinstance(self.kernel, type):
            raise InputError(f"the kernel must be a function of the time, not {self.kernel!r}")

    def domain(self) -> dict[str, Any]:
        own: dict[str, Any] = self.kernel.domain() if isinstance(self.kernel, Model) else {}
        return own | {"duration > 0": self.duration > 0}

    def _sum(self, omega: Array, panels: int, start: float = 0) -> Pair:
        nodes, weights = np.polynomial.legendre.leggauss(3)
        t = (start + (real(np.arange(panels))[:, None] + real((1 + nodes) / 2)[None]) / panels) * self.duration
        parts = (
            jax.vmap(jax.vmap(lambda t: real(self.kernel(t))))(t) * real(weights)[None] * self.duration / (2 * panels)
        )
        return lax.map(lambda w: Pair((parts * jnp.cos(w * t)).sum(), -(parts * jnp.sin(w * t)).sum()), omega)

    def transform(self, omega: Array) -> tuple[Pair, Array]:
        """∫ η(t) exp(−iωt) dt, and its relative error: from a coarser sum, and from what follows the duration."""
        fine, coarse, tail = self._sum(omega, _PANELS), self._sum(omega, _PANELS // 3), self._sum(omega[:1], 64, 1)
        error = abs(fine - coarse).max() + abs(tail).max()
        return fine, lax.stop_gradient(error / abs(fine).max())
