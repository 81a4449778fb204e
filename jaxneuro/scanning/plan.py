"""A scan that has been checked and compiled, and has not yet run."""

import hashlib
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..core import parameters
from ..core.analysis import Analysis, Values
from ..core.errors import InputError, check_number
from ..core.model import check_domain
from ..core.precision import is_double, using
from ..engines import Bound, Machine, Program, burst_for, disagreement, working_bytes
from . import points
from .gradients import checked_names
from .grid import Grid, in_precision
from .layout import lay_out, record
from .rounds import Rounds

#: A chunk on a CPU, on each accelerator, and what its results may take.
_CPU_POINTS, _DEVICE_POINTS, _CHUNK_BYTES = 2**17, 2**18, 2**24
#: A stopped scan loses the chunks in progress, so slow points get chunks of about this many seconds.
_CHUNK_SECONDS = 20
#: An analysis that must learn something from the model, such as the level of its spikes, looks at so many points.
_PILOT_POINTS = 48
#: Runs a function where the points are computed: here, or on a cluster.
Call = Callable[..., Any]


def here(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


def _outputs(bound: Bound, scanned: list[np.ndarray], count: int, double: bool) -> list[np.ndarray]:
    with using(64 if double else 32):
        return bound.runner()(scanned, count, lambda n: None)


def checked_grid(model: Any, analysis: Any, over: Mapping[str, Any]) -> Grid:
    if isinstance(model, type | str) or not parameters.is_branch(model):
        raise InputError(f"scan needs a model, such as jn.models.Henon(), not {model!r}")
    grid = Grid.over(model, over)
    check_domain(model, grid.axes, analysis.domain if isinstance(analysis, Analysis) else lambda model: {})
    return grid


def adapted(model: Any, analysis: Any, over: Mapping[str, Any], engine: str = "auto") -> Any:
    """The analysis, once it has learnt what it must from a sample of the grid. That is run on this machine."""

    def trial(pilot: Analysis) -> Values:
        plan = Plan(model, pilot, over, (), engine, _PILOT_POINTS, Machine.local())
        return plan.at(plan.grid.scattered(_PILOT_POINTS))

    return analysis.adapted(model, trial) if isinstance(analysis, Analysis) else analysis


class Plan:
    def __init__(
        self, model: Any, analysis: Any, over: Mapping[str, Any], derivatives: Sequence[str], engine: str,
        chunk: int | None, machine: Machine,
    ) -> None:  # fmt: skip
        check_number("chunk", chunk, whole=True)
        self.model, self.engine, self.chunk, self.machine = model, engine, chunk, machine
        self.grid, self.derivatives = checked_grid(model, analysis, over), checked_names(model, derivatives)
        self.analysis = adapted(model, analysis, over, engine)
        self.function = self._trace(engine)
        self.layout = lay_out(model, self.grid, self.function)
        self.bytes = self.grid.size * self.function.bytes_per_point
        numbers = parameters.numbers(model)
        self.fixed = [np.asarray(numbers[name]) for name in self.function.fixed]

    def again(self) -> "Plan":
        """The same without derivatives, in the precision that is now in force."""
        return Plan(self.model, self.analysis, self.grid.axes, (), self.engine, self.chunk, self.machine)

    def bind(self, program: Program, changes: Mapping[str, float] | None = None) -> Bound:
        """With some of the analysis's inputs changed."""
        numbers = [(changes or {}).get(name, value) for name, value in self.function.inputs.items()]
        return program.bind([*self.fixed, *(np.asarray(x) for x in in_precision(np.array(numbers, float)))])

    def rounds(self, program: Program) -> Rounds:
        limits = self.function.rounds if self.grid.size > program.batch else []
        status = list(self.function.outputs).index("status")
        return Rounds([self.bind(program, changes) for changes in (*limits, {})], status, program.batch)

    def at(self, places: np.ndarray, call: Call = here, changes: Mapping[str, float] | None = None) -> Values:
        """All outputs at these rows of indices."""
        outputs = call(_outputs, self.bind(self.compile(), changes), self.grid.at(places), len(places), is_double())
        return dict(zip(self.function.outputs, outputs, strict=True))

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

    def verify(self, program: Program, call: Call = here) -> None:
        """The CUDA kernel is trusted only after a sample of points agrees with `xla`. `call` runs where the GPU is."""
        count = min(self.grid.size, 64)
        reference = self._trace("xla").compile("xla", count * self.machine.devices, self.machine)
        sample = self.grid.sample(count, run=1)
        settings = range(len(self.fixed), len(self.fixed) + len(self.function.inputs))
        excess = call(disagreement, self.bind(reference), self.bind(program), sample, count, settings)
        if (excess > 1).any():
            point, output = np.unravel_index(excess.argmax(), excess.shape)
            where = ", ".join(f"{name} = {x[point]:.10g}" for name, x in zip(self.grid.axes, sample, strict=True))
            raise InputError(
                f"the fused CUDA kernel disagrees with xla at {(excess > 1).any(axis=1).sum()} of {count} points, "
                f"most in {list(self.function.outputs)[output]}{where and ' at '}{where}. Nothing was written. "
                "Use the engine xla, and please report this with the output of `jaxneuro doctor`"
            )
