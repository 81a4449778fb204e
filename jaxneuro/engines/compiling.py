"""From a function of one point to a function of a chunk, on the engine that suits it."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..core.compilation import Cache
from ..core.errors import InputError, unknown
from . import fused, staging
from .xla import Batched

ENGINES = ("auto", "fused", "xla")
_log = logging.getLogger("jaxneuro")
_kernels = Cache()


@dataclass(frozen=True)
class Program:
    """A compiled function of a chunk of points."""

    engine: str
    device: str
    once: Callable[..., Sequence[Any]]
    kernel: fused.Kernel | Batched

    def bind(self, fixed: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
        """Does the shared work. Returns `run(scanned values, count, progress)`."""
        shared = self.once(*fixed)
        shared = [np.asarray(x) for x in shared] if self.engine == "fused" else jax.device_put(list(shared))
        return lambda scanned, count, progress: self.kernel([*shared, *scanned], count, progress)


def compile_points(traced: Any, fixed: int, engine: str, most: int) -> Program:
    """Compile a traced function whose first `fixed` inputs are shared, for chunks of at most `most` points."""
    if engine not in ENGINES:
        raise unknown("engine", engine, ENGINES)
    stages = staging.split(traced, fixed)
    specs = [*stages.shared, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in traced.in_avals[fixed:])]
    varying = tuple(i >= len(stages.shared) for i in range(len(specs)))
    lowered = jax.jit(lambda *args: stages.each(*args), keep_unused=True).lower(*specs)
    text = lowered.as_text()
    # A callback is known to the text only by its number, so such a program is never shared.
    identity = (object() if "callback" in text else hashlib.sha256(text.encode()).digest(), varying)
    if engine == "fused" or (engine == "auto" and jax.default_backend() == "cpu"):
        try:
            module, size = lowered.compiler_ir("stablehlo"), min(most, 64 * fused.cores())
            kernel = _kernels.fetch(("fused", identity, size), lambda: fused.Kernel(module, varying, most=size))
            return Program("fused", "cpu", stages.once, kernel)
        except fused.Unsupported as reason:
            if engine == "fused":
                raise InputError(f"the fused engine cannot compile {reason}; use the engine xla") from None
            _log.warning("using the xla engine, since fused cannot compile %s", reason)
    batched = _kernels.fetch((identity, most), lambda: Batched(stages.each, specs, varying, most))
    return Program("xla", jax.devices()[0].device_kind, stages.once, batched)
