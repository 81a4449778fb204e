"""A scan that has been checked and compiled, and has not yet run."""

import hashlib
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..analyses.analysis import Analysis, AnalysisLike, Values, as_analysis
from ..core import parameters
from ..core.aliases import PyTree
from ..core.errors import InputError, check_number, unknown
from ..core.model import check_domain
from ..core.precision import is_double, using
from ..engines import ENGINES, Bound, Machine, Program, Unsupported, burst_for
from . import points
from .gradients import checked_names
from .grid import Axes, Grid, in_precision
from .layout import lay_out, record
from .rounds import Rounds
from .tables import Table
from .trials import Noise

#: The most points in a chunk, and what its results may take: on a CPU, and for each accelerator. Larger chunks
#: would take more memory and lose more at a stop. Smaller ones would make more files, and leave a card partly idle.
_CPU_POINTS, _CHUNK_BYTES = 2**17, 2**24
_DEVICE_POINTS, _DEVICE_CHUNK_BYTES = 2**18, 2**28
#: An analysis that must learn something from the model, such as the level of its spikes, looks at so many points.
#: More would represent the grid better, and delay the start of every such scan.
_PILOT_POINTS = 48
#: New values for some of the analysis's inputs.
Changes = Mapping[str, float]
#: Runs a function where the points are computed: here, or on a cluster.
Call = Callable[..., Any]
A = TypeVar("A", bound=AnalysisLike)
_NO_OPTIONS = Noise()
_log = logging.getLogger("jaxneuro")


def here(function: Callable[..., object], *args: object) -> object:
    return function(*args)


def _outputs(bound: Bound, scanned: list[np.ndarray], count: int, double: bool) -> list[np.ndarray]:
    with using(64 if double else 32):
        return bound.runner()(scanned, count, lambda n: None)


def checked_grid(model: PyTree, analysis: AnalysisLike, over: Axes, carry: str | None = None) -> Grid:
    if isinstance(model, type | str) or not parameters.is_branch(model):
        raise InputError(f"scan needs a model, such as jn.models.Henon(), not {model!r}")
    grid = Grid.over(model, over, carry)
    check_domain(model, grid.parameters, analysis.domain if isinstance(analysis, Analysis) else lambda model: {})
    return grid


def adapted(model: PyTree, analysis: A, over: Axes, engine: str = "auto", common_noise: bool = False) -> A:
    """The analysis, once it has learnt what it must from a sample of the grid. That is run on this machine."""

    def trial(pilot: Analysis) -> Values:
        own = "auto" if pilot.only_sizes and engine == "xla" else engine
        plan = Plan(model, pilot, over, (), own, _PILOT_POINTS, Machine.local())
        return plan.at(plan.grid.scattered(_PILOT_POINTS))

    if not isinstance(analysis, Analysis):
        return analysis
    return (analysis.with_one_step(model, trial) if common_noise else analysis).adapted(model, trial)


class Plan:
    def __init__(
        self,
        model: PyTree,
        analysis: AnalysisLike,
        over: Axes,
        derivatives: Sequence[str],
        engine: str,
        chunk: int | None,
        machine: Machine,
        carry: str | None = None,
        noise: Noise = _NO_OPTIONS,
    ) -> None:
        check_number("chunk", chunk, whole=True)
        if engine not in ENGINES:
            raise unknown("engine", engine, ENGINES)
        self.model, self.engine, self.chunk, self.machine = model, engine, chunk, machine
        analysis = as_analysis(analysis)
        self.grid, self.derivatives = checked_grid(model, analysis, over, carry), checked_names(model, derivatives)
        if (seed := analysis.seed(model) if isinstance(analysis, Analysis) else None) is None:
            noise.check_unused(parameters.name_of(model))
        else:
            noise, self.grid = (
                replace(noise, seed=seed if noise.seed is None else noise.seed),
                self.grid.with_noise(noise),
            )
        self.noise = noise
        #: What a kernel takes for its points. Batches are counted in these, and `chunk` in the result's points.
        self.lines = self.grid.lines
        self.analysis = adapted(model, analysis, self.grid.given, engine, noise.common)
        self._traces: dict[int, points.PointFunction] = {}
        self.function = self._trace(engine, machine)
        self.layout = lay_out(model, self.grid, self.function)
        tables = [x for x in self.grid.axes.values() if isinstance(x, Table)]
        #: What a row of each table takes, and what the whole result does.
        self._row_bytes = [len(table.names) * np.dtype(float).itemsize for table in tables]
        self.bytes = self.grid.size * self.function.bytes_per_point
        self.bytes += sum(len(table) * each for table, each in zip(tables, self._row_bytes, strict=True))
        self.fixed = [np.asarray(x) for x in points.shared_numbers(model, self.grid, noise).values()]

    def again(self, count: int) -> "Plan":
        """The same without derivatives, in the precision that is now in force, for so many points at a time."""
        grid, chunk = self.grid, count * self.grid.per_line
        return Plan(
            self.model, self.analysis, grid.given, (), self.engine, chunk, self.machine, grid.carried, self.noise
        )

    def bind(self, program: Program, changes: Changes | None = None) -> Bound:
        """With some of the analysis's inputs changed."""
        numbers = [(changes or {}).get(name, value) for name, value in self.function.inputs.items()]
        return program.bind([*self.fixed, *(np.asarray(x) for x in in_precision(np.array(numbers, float)))])

    def rounds(self, program: Program) -> Rounds:
        limits = self.function.rounds if self.lines.size > program.in_flight else []
        status = list(self.function.outputs).index("status")
        bound = [self.bind(program, changes) for changes in (*limits, {})]
        return Rounds(bound, status, program.batch, program.in_flight)

    def at(
        self, places: np.ndarray, call: Call = here, changes: Changes | None = None, program: Program | None = None
    ) -> Values:
        """All outputs at these few rows of indices. By default the fused kernel runs on the CPU, to end sooner."""
        bound = self.bind(program or self.on_host() or self.compile("xla"), changes)
        lines, index = self.grid.on_lines(places)
        outputs = call(_outputs, bound, self.lines.at(lines), len(lines), is_double())
        return {name: x[index] for name, x in zip(self.function.outputs, outputs, strict=True)}

    def _trace(self, engine: str, machine: Machine) -> points.PointFunction:
        if (burst := burst_for(engine, machine)) not in self._traces:
            self._traces[burst] = points.trace(
                self.model, self.analysis, self.grid, self.derivatives, burst, self.noise
            )
        return self._traces[burst]

    def most_points(self, engine: str, machine: Machine) -> int:
        """The lines of the largest chunk: as asked, or as the results and the device's memory allow."""
        if self.chunk:
            return max(int(self.chunk) // self.grid.per_line, 1)
        each = self.function.bytes_per_point * self.grid.per_line + sum(self._row_bytes)
        if machine.platform == "cpu":
            return int(np.clip(_CHUNK_BYTES // each, 1, _CPU_POINTS))
        most = machine.devices * int(np.clip(_DEVICE_CHUNK_BYTES // each, 1, _DEVICE_POINTS))
        # The fused kernel's launcher divides a chunk by the memory that is free.
        return most if engine == "fused" else min(most, self._trace(engine, machine).staged.fitting(machine))

    def compile(
        self, engine: str, machine: Machine | None = None, most: int | None = None, flush: bool = False
    ) -> Program:
        """On "fused", which may raise `Unsupported`, or on "xla"; for chunks of at most `most` points."""
        machine = machine or self.machine
        most = math.prod(self.lines.chunk_shape(most or self.most_points(engine, machine)))
        lengths = [self.lines.distinct([i]) for i in range(len(self.lines.sample(1)))]
        return self._trace(engine, machine).staged.program(engine, machine, most, lengths, flush)

    def on_host(self) -> Program | None:
        """The fused kernel for the CPU, unless the scan must use `xla`."""
        if self.engine == "xla":
            return None
        try:
            return self.compile("fused", self.machine.host)
        except Unsupported as reason:
            self.give_up_fused(f"fused cannot compile {reason}", f"the fused engine cannot compile {reason}")
            return None

    def give_up_fused(self, reason: str, error: str) -> None:
        """Logs the `reason` and goes on with `xla`, or raises the `error` if `fused` was asked for by name."""
        if self.engine == "fused":
            raise InputError(f"{error}; use the engine xla") from None
        _log.warning("using the xla engine, since %s", reason)
        self.engine = "xla"

    def attributes(self, program: Program) -> dict[str, object]:
        values = hashlib.sha256(b"".join(np.ascontiguousarray(x).tobytes() for x in self.fixed if x.ndim)).hexdigest()
        own = record(self.model, self.analysis, self.grid, self.function, program, self.derivatives, self.noise)
        return own | {"fingerprint": f"{program.fingerprint[:32]} {values[:32]}"}
