"""One comparison: several sides, the same points, and a check of each answer before any timing."""

import functools
import math
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxneuro as jn

Axes = dict[str, np.ndarray]


@dataclass
class Side:
    name: str
    #: From the axes to one answer for each point, in the order of a scan.
    run: Callable[[Axes], Any]
    #: A slow side takes only every so many rows. Times are compared per point.
    thin: int = 1
    #: Where methods differ, each is run at several settings, from coarse to fine.
    setting: str = ""
    #: Whether it is held to the contest's check. One that does other work, as in float32, has its own.
    allowed: float | None = None
    error: float = math.nan
    first: float = math.nan
    megabytes: float = math.nan
    points: int = 0
    times: list[float] = field(default_factory=list)

    @property
    def pace(self) -> float:
        return statistics.median(self.times) / self.points


@dataclass
class Contest:
    title: str
    axes: Axes
    reference: Callable[[Axes], Any]
    sides: list[Side]
    #: The largest error that passes. With settings, the error at which the sides are compared.
    allowed: float
    #: Chaos and borders make a few points differ whatever one does, so the error is this quantile.
    quantile: float = 0.95

    def rows(self, side: Side) -> Axes:
        first = next(iter(self.axes))
        return self.axes | {first: self.axes[first][side.thin // 2 :: side.thin]}

    def run(self, rounds: int) -> None:
        expected = np.reshape(self.reference(self.axes), [len(axis) for axis in self.axes.values()])
        for side in self.sides:
            before, began = _reset_peak(), time.perf_counter()
            answer = np.asarray(side.run(self.rows(side))).ravel()
            side.first, side.megabytes, side.points = time.perf_counter() - began, _peak() - before, answer.size
            errors = abs(answer - expected[side.thin // 2 :: side.thin].ravel())
            side.error = float(np.quantile(np.nan_to_num(errors, nan=1e9), self.quantile))
            assert side.setting or side.error <= (side.allowed or self.allowed), (
                f"{side.name} is off by {side.error:.1e}"
            )
        for _ in range(rounds):
            for side in self.sides:
                began = time.perf_counter()
                jax.block_until_ready(side.run(self.rows(side)))
                side.times.append(time.perf_counter() - began)

    def paces(self) -> dict[str, tuple[float, Side]]:
        """Each side's time per point. With settings, it is that of its best method at the allowed error."""
        best: dict[str, tuple[float, Side]] = {}
        for coarse, side in zip([None, *self.sides], self.sides, strict=False):
            if side.setting and side.error > self.allowed:
                continue
            pace = side.pace
            if coarse and side.setting and coarse.name == side.name and self.allowed < coarse.error < 1e8:
                share = math.log(self.allowed / side.error) / math.log(coarse.error / side.error)
                pace = min(pace, pace * (coarse.pace / pace) ** share)
            name = side.name.partition(":")[0]
            best[name] = min(best.get(name, (math.inf, side)), (pace, side), key=lambda pair: pair[0])
        return best


def _peak() -> float:
    status = Path("/proc/self/status")
    return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1024 if status.exists() else math.nan


def _reset_peak() -> float:
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return math.nan
    return _peak()


def flat(function: Callable[..., Any], *more: Any) -> Callable[[Axes], Any]:
    """A side whose function takes one array for each axis, with an element for each point."""
    return lambda axes: function(*(mesh.ravel() for mesh in np.meshgrid(*axes.values(), indexing="ij")), *more)


def scanned(model: Any, analysis: Any, variable: str, **options: Any) -> Callable[[Axes], Any]:
    return lambda axes: jn.scan(model, analysis, axes, progress=False, audit=False, **options)[variable].values


def stored(model: Any, analysis: Any, variable: str) -> Callable[[Axes], Any]:
    """With the audit. The answer stays in the store, unread, so it is valid until the next run."""
    folder = tempfile.TemporaryDirectory()
    return lambda axes: jn.scan(model, analysis, axes, out=folder.name, overwrite=True, progress=False)[variable]


def ours(model: Any, analysis: Any, variable: str) -> list[Side]:
    """The default engine, and on a GPU the fused kernel too."""
    engines = {"jaxneuro": "auto"} | ({"jaxneuro, fused CUDA": "fused"} if jax.default_backend() == "gpu" else {})
    return [Side(name, scanned(model, analysis, variable, engine=engine)) for name, engine in engines.items()]


@functools.cache
def has(package: str) -> bool:
    """A peer that is not installed is left out, and named."""
    import importlib.util

    if importlib.util.find_spec(package) is None:
        print(f"({package} is not installed, so it is left out)")
        return False
    return True
