"""From a function of one point to a function of a chunk, on the engine that suits it."""

import hashlib
import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..core.compilation import Cache, compiled
from ..core.errors import InputError, unknown
from . import fused, staging
from .machine import Machine
from .subgrids import Remembering, Run
from .xla import Batched

ENGINES = ("auto", "fused", "xla")
#: The steps between two questions whether to go on, for XLA on an accelerator.
_BURST = 16
_log = logging.getLogger("jaxneuro")
_kernels = Cache()
Kernel = fused.Kernel | fused.CudaKernel | Batched


@dataclass(frozen=True)
class Bound:
    """A program with its shared inputs. It can be pickled, and needs none of the user's Python code."""

    kernels: list[Kernel]
    chosen: list[int]
    shared: list[np.ndarray]

    def runner(self) -> Run:
        """`run(scanned values, count, progress)`, which several threads may call at once."""

        def bound(kernel: Kernel) -> Run:
            return lambda scanned, count, progress: kernel([*self.shared, *scanned], count, progress)

        runs = [bound(kernel) for kernel in self.kernels]
        return Remembering(runs[0], runs[1], self.chosen) if self.chosen else runs[0]


@dataclass(frozen=True)
class Program:
    """A compiled function of a chunk of points."""

    engine: str
    machine: Machine
    once: Callable[..., Sequence[Any]]
    #: One kernel, or two if the first needs only the scanned inputs `chosen`.
    kernels: list[Kernel]
    chosen: list[int]
    #: A digest of everything that it computes.
    fingerprint: str

    @property
    def batch(self) -> int:
        """The fewest points that keep the whole machine busy."""
        kernel, machine = self.kernels[-1], self.machine
        if isinstance(kernel, Batched):
            return kernel.size * machine.devices
        return kernel.lanes * machine.cores if isinstance(kernel, fused.Kernel) else 2**16 * machine.devices

    def bind(self, fixed: Sequence[Any]) -> Bound:
        """Does the work that all points share."""
        return Bound(self.kernels, self.chosen, [np.asarray(x) for x in (*fixed, *self.once(*fixed))])

    def prepare(self) -> None:
        """Finishes compiling, for this process's own devices."""
        for kernel in self.kernels:
            if isinstance(kernel, Batched):
                kernel.prepare()


def burst_for(engine: str, machine: Machine) -> int:
    """The form in which loops should be traced: see `in_bursts`."""
    return _BURST if machine.platform != "cpu" and engine != "fused" else 1


def compile_points(traced: Any, fixed: int, engine: str, most: int, machine: Machine) -> Program:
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
    lowered = [jax.jit(staging.as_function(s), keep_unused=True).lower(*staging.specs_of(s)) for s in (*stages, first)]
    texts = [one.as_text() for one in lowered]
    # A callback is known to the text only by a number, which differs from one process to the next.
    fingerprint = hashlib.sha256(re.sub(r"(?m)^.*custom_call.*callback.*$", "", "".join(texts)).encode()).hexdigest()

    def program(engine: str) -> Program:
        kernels = [_kernel(*own, shared, engine, most, machine) for own in zip(stages, lowered, texts, strict=False)]
        return Program(engine, machine, once, kernels, chosen, fingerprint)

    if engine == "fused" or (engine == "auto" and machine.platform == "cpu"):
        try:
            return program("fused")
        except fused.Unsupported as reason:
            if engine == "fused":
                raise InputError(f"the fused engine cannot compile {reason}; use the engine xla") from None
            _log.warning("using the xla engine, since fused cannot compile %s", reason)
    return program("xla")


def _kernel(stage: Any, lowered: Any, text: str, shared: int, engine: str, most: int, machine: Machine) -> Kernel:
    specs = staging.specs_of(stage)
    varying = tuple(i >= shared for i in range(len(specs)))
    identity = (engine, machine, object() if "callback" in text else hashlib.sha256(text.encode()).digest(), varying)
    if engine == "xla":
        return _kernels.fetch(
            (identity, most), lambda: Batched(staging.as_function(stage), specs, varying, most, machine)
        )
    module, size = lowered.compiler_ir("stablehlo"), min(most, 64 * machine.cores)
    if machine.platform == "cuda":
        return _kernels.fetch(identity, lambda: fused.CudaKernel(module, varying, machine.devices))
    return _kernels.fetch((identity, size), lambda: fused.Kernel(module, varying, most=size))
