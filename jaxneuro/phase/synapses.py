"""The input that one spike gives, as a function of the time since."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.aliases import Flag, Real
from ..core.errors import InputError
from ..core.model import Model
from ..numerics.pairs import Pair
from ..numerics.vectors import real

#: A kernel is transformed by the composite Gauss–Legendre rule, with this many panels and nodes in each. The panels are
#: many because they must resolve both the kernel's rise and the highest mode, over the whole duration.
_PANELS, _NODES = 4096, 3
#: The error is estimated with a third as many panels. The two counts are coprime, so the rules share no inner edge.
_COARSE_PANELS = _PANELS // 3
#: The kernel's integral over a second `duration` only estimates what was cut off, so a few panels are enough.
_TAIL_PANELS = 64


class AlphaSynapse(Model):
    """The synapse α² t exp(−αt), with `alpha` in the inverse of the neuron's unit of time."""

    alpha: float = 20.0

    def domain(self) -> dict[str, Flag]:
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

    kernel: Callable[[Array], Real]
    duration: float

    def __check_init__(self) -> None:
        if not callable(self.kernel) or isinstance(self.kernel, type):
            raise InputError(f"the kernel must be a function of the time, not {self.kernel!r}")

    def domain(self) -> dict[str, Flag]:
        own: dict[str, Flag] = self.kernel.domain() if isinstance(self.kernel, Model) else {}
        return own | {"duration > 0": self.duration > 0}

    def _quadrature(self, omega: Array, panels: int, start: float = 0) -> Pair:
        """The transform over one `duration`, which begins `start` durations after the spike."""
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        t = (start + (real(np.arange(panels))[:, None] + real((1 + nodes) / 2)[None]) / panels) * self.duration
        values = jax.vmap(jax.vmap(lambda t: real(self.kernel(t))))(t)
        parts = values * real(weights)[None] * self.duration / (2 * panels)
        return lax.map(lambda w: Pair((parts * jnp.cos(w * t)).sum(), -(parts * jnp.sin(w * t)).sum()), omega)

    def transform(self, omega: Array) -> tuple[Pair, Array]:
        """∫ η(t) exp(−iωt) dt, and its relative error: from a coarser sum, and from what follows the duration."""
        fine, coarse = self._quadrature(omega, _PANELS), self._quadrature(omega, _COARSE_PANELS)
        tail = self._quadrature(omega[:1], _TAIL_PANELS, start=1)
        error = abs(fine - coarse).max() + abs(tail).max()
        return fine, lax.stop_gradient(error / abs(fine).max())
