"""From a function of one point to a function of a chunk, on the engine that suits it."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..core.compilation import Cache, compiled
from ..core.errors import InputError, unknown
from . import fused, staging
from .subgrids import Remembering, Run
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
    #: One kernel, or two if the first needs only the scanned inputs `chosen`.
    kernels: list[fused.Kernel | Batched]
    chosen: list[int]

    def bind(self, fixed: Sequence[Any]) -> Run:
        """Does the work that all points share. Returns `run(scanned values, count, progress)`."""
        shared = [*fixed, *self.once(*fixed)]
        shared = [np.asarray(x) for x in shared] if self.engine == "fused" else jax.device_put(shared)

        def bound(kernel: fused.Kernel | Batched) -> Run:
            return lambda scanned, count, progress: kernel([*shared, *scanned], count, progress)

        runs = [bound(kernel) for kernel in self.kernels]
        return Remembering(runs[0], runs[1], self.chosen) if self.chosen else runs[0]


def compile_points(traced: Any, fixed: int, engine: str, most: int) -> Program:
    """Compile a traced function whose first `fixed` inputs are shared, for chunks of at most `most` points."""
    if engine not in ENGINES:
        raise unknown("engine", engine, ENGINES)
    first, rest = staging.split(traced, range(fixed))
    shared = fixed + len(first.out_avals)
    once = compiled(staging.as_function(first), *staging.specs_of(first)) if first.out_avals else lambda *args: ()
    stages, chosen = [rest], staging.subgrid(rest, shared)
    if chosen and (both := staging.split(rest, [*range(shared), *chosen])).early.out_avals:
        stages = list(both)
    chosen = [i - shared for i in chosen] if len(stages) == 2 else []
    if engine == "fused" or (engine == "auto" and jax.default_backend() == "cpu"):
        try:
            return Program("fused", "cpu", once, [_kernel(stage, shared, "fused", most) for stage in stages], chosen)
        except fused.Unsupported as reason:
            if engine == "fused":
                raise InputError(f"the fused engine cannot compile {reason}; use the engine xla") from None
            _log.warning("using the xla engine, since fused cannot compile %s", reason)
    kernels = [_kernel(stage, shared, "xla", most) for stage in stages]
    return Program("xla", jax.devices()[0].device_kind, once, kernels, chosen)


def _kernel(stage: Any, shared: int, engine: str, most: int) -> fused.Kernel | Batched:
    function, specs = staging.as_function(stage), staging.specs_of(stage)
    varying = tuple(i >= shared for i in range(len(specs)))
    lowered = jax.jit(function, keep_unused=True).lower(*specs)
    text = lowered.as_text()
    # A callback is known to the text only by its number, so such a program is never shared.
    identity = (engine, object() if "callback" in text else hashlib.sha256(text.encode()).digest(), varying)
    if engine == "xla":
        return _kernels.fetch((identity, most), lambda: Batched(function, specs, varying, most))
    module, size = lowered.compiler_ir("stablehlo"), min(most, 64 * fused.cores())
    return _kernels.fetch((identity, size), lambda: fused.Kernel(module, varying, most=size))
