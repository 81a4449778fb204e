"""A scan that has been checked and compiled, and has not yet run."""

import hashlib
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core import parameters
from ..core.analysis import Analysis
from ..core.errors import InputError, check_number
from ..core.model import check_domain
from ..engines import Machine, Program, burst_for, disagreement, working_bytes
from . import points
from .gradients import checked_names
from .grid import Grid
from .layout import lay_out, record

#: A chunk on a CPU, on each accelerator, and what its results may take.
_CPU_POINTS, _DEVICE_POINTS, _CHUNK_BYTES = 2**17, 2**18, 2**24
#: A stopped scan loses the chunks in progress, so slow points get chunks of about this many seconds.
_CHUNK_SECONDS = 20


class Plan:
    def __init__(
        self, model: Any, analysis: Any, over: Mapping[str, Any], derivatives: Sequence[str], engine: str,
        chunk: int | None, machine: Machine,
    ) -> None:  # fmt: skip
        if isinstance(model, type | str) or not parameters.is_branch(model):
            raise InputError(f"scan needs a model, such as jn.models.Henon(), not {model!r}")
        check_number("chunk", chunk, whole=True)
        self.model, self.analysis, self.engine, self.chunk, self.machine = model, analysis, engine, chunk, machine
        self.grid, self.derivatives = Grid.over(model, over), checked_names(model, derivatives)
        check_domain(model, self.grid.axes, analysis.domain if isinstance(analysis, Analysis) else lambda model: {})
        self.function = self._trace(engine)
        self.layout = lay_out(model, self.grid, self.function)
        self.bytes = self.grid.size * self.function.bytes_per_point
        numbers = parameters.numbers(model)
        self.fixed = [np.asarray(numbers[name]) for name in self.function.fixed]

    def _trace(self, engine: str) -> points.PointFunction:
        return points.trace(self.model, self.analysis, self.grid, self.derivatives, burst_for(engine, self.machine))

    def most_points(self) -> int:
        """The largest chunk: as asked, or as the results and the device's memory allow."""
        machine, results = self.machine, _CHUNK_BYTES // self.function.bytes_per_point
        if self.chunk:
            return int(self.chunk)
        if machine.platform == "cpu":
            return int(np.clip(results, 1, _CPU_POINTS))
        # Two chunks are in flight, and half the memory is left spare.
        fitting = (machine.memory or 2**32) // (4 * working_bytes(self.function.traced))
        return machine.devices * int(np.clip(min(fitting, 8 * results), 1, _DEVICE_POINTS))

    def compile(self) -> Program:
        return self.function.compile(self.engine, math.prod(self.grid.chunk_shape(self.most_points())), self.machine)

    def attributes(self, program: Program) -> dict[str, Any]:
        values = hashlib.sha256(b"".join(np.ascontiguousarray(x).tobytes() for x in self.fixed if x.ndim)).hexdigest()
        own = record(self.model, self.analysis, self.grid, self.function, program, self.derivatives)
        return own | {"fingerprint": f"{program.fingerprint[:32]} {values[:32]}"}

    def seconds(self, run: Any, count: int, seed: int = 0) -> float:
        """The time that a sample of the grid takes."""
        sample, began = self.grid.sample(count, seed), time.perf_counter()
        run(sample, count, lambda n: None)
        return time.perf_counter() - began

    def chunk_shape(self, program: Program, run: Any = None, workers: int = 1) -> tuple[int, ...]:
        """With `run`, a small sample is timed, if that costs little beside the whole."""
        most = self.most_points()
        if not self.chunk:
            most = min(most, max(self.grid.size // (4 * workers), program.batch)) if workers > 1 else most
            if run and self.grid.size >= 100 * program.batch and not program.chosen:
                batches = _CHUNK_SECONDS / self.seconds(run, program.batch)
                most = min(most, program.batch * 2 ** max(math.floor(math.log2(batches)), 2))
        return self.grid.chunk_shape(most)

    def verify(self, program: Program, call: Any = lambda function, *args: function(*args)) -> None:
        """The CUDA kernel is trusted only after a sample of points agrees with `xla`. `call` runs where the GPU is."""
        count = min(self.grid.size, 64)
        reference = self._trace("xla").compile("xla", count * self.machine.devices, self.machine)
        sample = self.grid.sample(count, run=1)
        excess = call(disagreement, reference.bind(self.fixed), program.bind(self.fixed), sample, count)
        if (excess > 1).any():
            point, output = np.unravel_index(excess.argmax(), excess.shape)
            where = ", ".join(f"{name} = {x[point]:.10g}" for name, x in zip(self.grid.axes, sample, strict=True))
            raise InputError(
                f"the fused CUDA kernel disagrees with xla at {(excess > 1).any(axis=1).sum()} of {count} points, "
                f"most in {list(self.function.outputs)[output]}{where and ' at '}{where}. Nothing was written. "
                "Use the engine xla, and please report this with the output of `jaxneuro doctor`"
            )
