"""The engine that runs everything on every JAX device: `jit(vmap(point))`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..core.compilation import with_xla

#: On a CPU, a batch of this size keeps XLA's intermediate arrays in cache.
_CPU_BATCH = 2048


class Batched:
    """A function of one point, compiled once for a fixed batch. Shorter batches are padded."""

    def __init__(
        self, function: Callable[..., Sequence[Any]], specs: Sequence[Any], varying: Sequence[bool], most: int
    ) -> None:
        self.varying = list(varying)
        self.size = min(most, _CPU_BATCH) if jax.default_backend() == "cpu" else most
        batched = jax.vmap(function, [0 if v else None for v in varying], axis_size=self.size)
        wide = [jax.ShapeDtypeStruct((self.size,) * v + s.shape, s.dtype) for s, v in zip(specs, varying, strict=True)]
        self._compiled = with_xla(jax.jit(lambda *args: batched(*args)).lower(*wide))

    def __call__(self, args: Sequence[Any], count: int, progress: Callable[[int], object]) -> list[np.ndarray]:
        parts = []
        for start in range(0, count, self.size):
            length = min(self.size, count - start)
            points = np.minimum(np.arange(start, start + self.size), count - 1)
            batch = [arg[points] if v else arg for arg, v in zip(args, self.varying, strict=True)]
            parts.append([np.asarray(output)[:length] for output in self._compiled(*batch)])
            progress(length)
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]
