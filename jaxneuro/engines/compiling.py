"""From a function of one point to a function of a chunk, on either engine."""

import functools
import hashlib
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np
from jax.typing import ArrayLike

from ..core.compilation import Cache, compiling, lowered_for_cpu
from . import fused, kernels, staging
from .cuda import CudaKernel
from .jaxprs import ClosedJaxpr, as_function, specs_of
from .machine import Machine
from .runs import Run
from .single import compiled
from .subgrids import Remembering
from .xla import Batched, batch_size

ENGINES = ("auto", "fused", "xla")
#: XLA on an accelerator returns to the host to test a loop's condition, so it takes this many steps between tests.
_BURST = 16
#: The most that a first stage hands to the second at a time: what a CPU's cache holds, and what fills an accelerator.
_CPU_HANDED_BYTES, _DEVICE_HANDED_BYTES = 2**23, 2**28
#: An accelerator that does not say how much memory it has is taken to have this.
_USUAL_MEMORY = 2**32
#: The second stage is given at least so many points at a time, however large, to keep all lanes and cores busy.
_FEWEST_HANDED = 256
#: Two chunks are in flight at once, and half of a device's memory is left spare.
_MEMORY_MARGIN = 4
_kernels = Cache()
Kernel = fused.Native | CudaKernel | Batched


@dataclass(frozen=True)
class Bound:
    """A program with its shared inputs. It can be pickled, and needs none of the user's Python code."""

    kernels: list[Kernel]
    chosen: list[int]
    handed_points: int
    shared: list[np.ndarray]

    def prepare(self, to_time: bool = False) -> None:
        """Finishes compiling, for all of this process's devices. A draft will do, unless it is to be timed."""
        for kernel in self.kernels:
            if not isinstance(kernel, fused.Native):
                kernel.prepare()
            elif to_time:
                kernel.optimise()

    def runner(self) -> Run:
        """`run(scanned values, count, progress)`, which several threads may call at once."""

        def bound(kernel: Kernel) -> Run:
            return lambda scanned, count, progress: kernel([*self.shared, *scanned], count, progress)

        runs = [bound(kernel) for kernel in self.kernels]
        return Remembering(runs[0], runs[1], self.chosen, self.handed_points) if self.chosen else runs[0]


@dataclass(frozen=True)
class Program:
    """A compiled function of a chunk of points."""

    engine: str
    machine: Machine
    once: Callable[..., Sequence[ArrayLike]]
    #: One kernel, or two if the first needs only the scanned inputs `chosen`. The second then takes `handed_points`.
    kernels: list[Kernel]
    chosen: list[int]
    handed_points: int
    #: A digest of everything that it computes, which is the same for every device.
    fingerprint: str

    @property
    def batch(self) -> int:
        """The fewest points that keep the whole machine busy."""
        kernel, machine = self.kernels[-1], self.machine
        if isinstance(kernel, Batched):
            return kernel.size * machine.devices
        return kernel.lanes * machine.cores if isinstance(kernel, fused.Native) else machine.threads

    @property
    def in_flight(self) -> int:
        """The most points that are under way at once. So few gain nothing from being gathered into batches."""
        kernel = self.kernels[-1]
        pool = kernel.source.pool if isinstance(kernel, fused.Native) else None
        return pool * self.machine.cores if pool else self.batch

    @property
    def called_back(self) -> list[tuple[fused.Unsupported, bool]]:
        """The operations that its kernels hand to XLA, each with whether it lies in a loop."""
        return [one for kernel in self.kernels if isinstance(kernel, fused.Native) for one in kernel.called_back]

    def bind(self, fixed: Sequence[ArrayLike]) -> Bound:
        """Does the work that all points share."""
        shared = [np.asarray(x) for x in (*fixed, *self.once(*fixed))]
        return Bound(self.kernels, self.chosen, self.handed_points, shared)


def burst_for(engine: str, machine: Machine) -> int:
    """The form in which loops should be traced: see `in_bursts`."""
    return _BURST if machine.platform != "cpu" and engine == "xla" else 1


class Staged:
    """A traced function whose first `fixed` inputs are shared, in the stages that are compiled separately."""

    @compiling
    def __init__(self, traced: ClosedJaxpr, fixed: int) -> None:
        self._first, rest = staging.split(traced, range(fixed))
        self.shared = shared = fixed + len(self._first.out_avals)
        scalars = all(not aval.shape for aval in rest.in_avals[shared:])
        self.stages, chosen = [rest], staging.subgrid(rest, shared) if scalars else []
        if chosen and (both := staging.split(rest, [*range(shared), *chosen])).early.out_avals:
            self.stages = list(both)
        self.chosen = [i - shared for i in chosen] if len(self.stages) == 2 else []
        self._translations = [_translated(stage) for stage in (*self.stages, self._first)]
        digests = map(_digest, (*self.stages, self._first), self._translations)
        self._fingerprint = hashlib.sha256("".join(digests).encode()).hexdigest()
        self._programs = Cache()

    @functools.cached_property
    def _once(self) -> Callable[..., Sequence[ArrayLike]]:
        if not (first := self._first).out_avals:
            return lambda *args: ()
        return compiled(as_function(first), *specs_of(first), may_call_back=False)

    def fitting(self, machine: Machine, stage: int = -1) -> int:
        """The points that `xla` can hold on the accelerators."""
        needed = _MEMORY_MARGIN * staging.working_bytes(self.stages[stage], self.shared)
        return machine.devices * max((machine.memory or _USUAL_MEMORY) // needed, 1)

    def program(self, engine: str, machine: Machine, most: int, shape: Sequence[int], flush: bool = False) -> Program:
        """For chunks of at most `most` points of a grid of this shape. `fused` may raise `Unsupported`."""

        def make() -> Program | fused.Unsupported:
            handed, sizes = self._sizes(engine, machine, most, shape)
            try:
                made = [self._kernel(i, engine, machine, size, flush) for i, size in enumerate(sizes)]
            except fused.Unsupported as reason:
                return reason
            return Program(engine, machine, self._once, made, self.chosen, handed, self._fingerprint)

        program = self._programs.fetch((engine, machine, most, *(shape[i] for i in self.chosen), flush), make)
        if isinstance(program, fused.Unsupported):
            raise fused.Unsupported(*program.args)
        return program

    def _sizes(self, engine: str, machine: Machine, most: int, shape: Sequence[int]) -> tuple[int, list[int]]:
        """How many points the last stage is handed at a time, and the most that each stage is compiled for."""
        if not self.chosen:
            return most, [most]
        on_cpu = machine.platform == "cpu"
        room = _CPU_HANDED_BYTES if on_cpu else _DEVICE_HANDED_BYTES * machine.devices
        each = sum(aval.size * aval.dtype.itemsize + 1 for aval in self.stages[0].out_avals)
        handed = max(room // each, _FEWEST_HANDED)
        handed = handed if on_cpu else math.ceil(most / math.ceil(most / handed))  # equal calls need no padding
        first = min(most, math.prod(shape[i] for i in self.chosen))
        if engine == "xla" and not on_cpu:
            first = min(first, self.fitting(machine, 0))
        return handed, [first, min(most, handed)]

    def _kernel(self, number: int, engine: str, machine: Machine, most: int, flush: bool) -> Kernel:
        stage, function = self.stages[number], self._translations[number]
        varying = tuple(i >= self.shared for i in range(len(stage.in_avals)))
        key = (engine, machine, function.digest if _is_whole(function) else object(), varying)
        if engine == "xla":
            size = batch_size(most, machine)
            return _kernels.fetch((key, size), lambda: Batched(stage, varying, size, machine))
        if isinstance(function, fused.Unsupported):
            raise function
        if machine.platform == "cuda":
            return _kernels.fetch(
                (key, flush), lambda: CudaKernel(kernels.for_gpu(function, varying, flush), machine.ordinals)
            )
        return kernels.for_cpu(function, varying, most)


def _translated(stage: ClosedJaxpr) -> fused.Translation | fused.Unsupported:
    try:
        return fused.translate(stage)
    except fused.Unsupported as reason:
        return reason


def _is_whole(function: fused.Translation | fused.Unsupported) -> TypeGuard[fused.Translation]:
    """Whether it was translated with no callback, so that its digest covers all that it computes."""
    return isinstance(function, fused.Translation) and not function.callbacks


def _digest(stage: ClosedJaxpr, function: fused.Translation | fused.Unsupported) -> str:
    if _is_whole(function):
        return function.digest
    text = lowered_for_cpu(as_function(stage), *specs_of(stage)).as_text()
    # A callback is known to the text only by a number, which differs from one process to the next.
    text = re.sub(r"(?m)^.*custom_call.*callback.*$", "", text)
    tables = (np.asarray(x).tobytes() for x in stage.consts if isinstance(x.dtype, np.dtype))  # not always in the text
    return hashlib.sha256(text.encode() + b"".join(tables)).hexdigest()
