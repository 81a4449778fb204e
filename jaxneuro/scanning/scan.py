"""`scan`: the loop over chunks."""

import logging
import math
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from ..core import parameters
from ..core.analysis import Analysis, alarms
from ..core.errors import InputError, check_number
from ..core.model import check_domain
from ..core.precision import using
from ..core.status import Status
from . import points
from .gradients import checked_names
from .grid import Grid
from .layout import lay_out, record
from .store import Memory, Store, check_destination

_log = logging.getLogger("jaxneuro")
_CHUNK_POINTS, _CHUNK_BYTES = 2**17, 2**24


def scan(
    model: Any,
    analysis: Callable[[Any], Mapping[str, Any]],
    over: Mapping[str, Any],
    *,
    derivatives: Sequence[str] = (),
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    engine: str = "auto",
    precision: int = 64,
    chunk: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The analysis at every point of a grid, as a Dataset with one dimension for each scanned name.

    Args:
        model: holds the values of the parameters that are not scanned.
        analysis: any pure JAX function from a model to a dict of arrays, such as `Observe(...)`.
        over: the values along each axis, by the parameter's dotted path.
        derivatives: parameters, scanned or fixed, by which each smooth variable is differentiated. The results are
            `d_<variable>_d_<name>`. Where one cannot be trusted it is NaN, and `derivative_flag` says why.
        out: a zarr store to stream the result into. Without it the result is kept in memory.
        overwrite: whether an earlier store at `out` may be replaced. Nothing else ever is.
        engine: "fused", "xla", or "auto" for fused on a CPU where it can compile the analysis.
        precision: 64 or 32 bits.
        chunk: the most points that are computed and written at a time.
        progress: whether to show a progress bar. By default, only on a terminal.

    A point that fails has NaN values and a non-zero `status`. Bad input raises `InputError` before
    anything is written.
    """
    if isinstance(model, type | str) or not parameters.is_branch(model):
        raise InputError(f"scan needs a model, such as jn.models.Henon(), not {model!r}")
    check_number("chunk", chunk, whole=True)
    path = None if out is None else Path(out).expanduser()
    with using(precision):
        grid = Grid.over(model, over)
        check_domain(model, grid.axes, analysis.domain if isinstance(analysis, Analysis) else lambda model: {})
        if path:
            check_destination(path, overwrite)
        function = points.trace(model, analysis, grid, checked_names(model, derivatives))
        layout = lay_out(model, grid, function)
        if not path:
            _check_memory(grid.size * function.bytes_per_point)
        shape = grid.chunk_shape(int(chunk or np.clip(_CHUNK_BYTES // function.bytes_per_point, 1, _CHUNK_POINTS)))
        program = function.compile(engine, math.prod(shape))
        numbers = parameters.numbers(model)
        run = program.bind([numbers[name] for name in function.fixed])
        attrs = record(model, analysis, grid, function, program)
        sink = Store(path, layout, attrs, shape) if path else Memory(layout, attrs)

        statuses, warnings = Counter[int](), Counter[str]()
        quiet = None if progress is None else not progress
        bar = tqdm(total=grid.size, unit=" points", unit_scale=True, disable=quiet, dynamic_ncols=True, smoothing=0)
        with bar, ThreadPoolExecutor(1) as writer:  # one chunk is written while the next is computed
            writing: Future[None] = writer.submit(lambda: None)
            for region in grid.regions(shape):
                lengths = tuple(cut.stop - cut.start for cut in region)
                outputs = run(grid.points(region), math.prod(lengths), bar.update)
                values = {
                    name: x.reshape(lengths + x.shape[1:]) for name, x in zip(function.outputs, outputs, strict=True)
                }
                statuses.update(dict(enumerate(np.bincount(outputs[-1].view(np.uint8)).tolist())))
                warnings.update(alarms(function.described, values))
                writing.result()
                writing = writer.submit(sink.write, region, values)
            writing.result()
    _report(statuses, grid.size)
    for warning, count in warnings.items():
        _log.warning("at %s of %s points, %s", f"{count:,}", f"{grid.size:,}", warning)
    return sink.dataset()


def _check_memory(needed: int) -> None:
    if hasattr(os, "sysconf") and needed > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise InputError(f"the result needs {needed / 1e9:,.0f} GB, more than the memory; give out= to write a store")


def _report(statuses: Counter[int], total: int) -> None:
    words = {int(status): status.words for status in Status}
    failures = [f"{n:,} {words.get(code, f'with status {code}')}" for code, n in statuses.most_common() if code and n]
    if failures:
        _log.warning("%s of %s points failed: %s", f"{total - statuses[0]:,}", f"{total:,}", ", ".join(failures))
