"""`scan`: the loop over chunks."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import xarray as xr
from tqdm import tqdm

from ..core.precision import using
from ..core.status import Status
from ..engines import Machine
from . import cluster
from .audit import AUDIT_KEY, Audit, Sample, audited
from .chunks import cluster_chunk, local_chunk
from .grid import Region
from .layout import storable
from .limits import check_disk, check_memory
from .ownership import check_destination, locked
from .placement import confirm, place
from .plan import Call, Plan, here
from .resuming import follow_store, resumed, store_holds
from .store import Memory, Store
from .workers import Tally, compute, locally

_log = logging.getLogger("jaxneuro")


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
    client: Any = None,
    progress: bool | None = None,
    audit: bool = True,
) -> xr.Dataset:
    """The analysis at every point of a grid, as a Dataset with one dimension for each scanned name.

    Args:
        model: holds the values of the parameters that are not scanned.
        analysis: any pure JAX function from a model to a dict of arrays, such as `Observe(...)`.
        over: the values along each axis, by the parameter's dotted path.
        derivatives: parameters, scanned or fixed, by which each smooth variable is differentiated. The results are
            `d_<variable>_d_<name>`. Where one cannot be trusted it is NaN, and `derivative_flag` says why.
        out: a zarr store to stream the result into. Without it the result is kept in memory. If it holds the
            same request, only what is missing is computed. If it holds another, that is an error.
        overwrite: whether an earlier store at `out` is replaced instead. Nothing else ever is.
        engine: "fused", "xla", or "auto" for fused wherever it can compile the analysis. With "auto" a short scan stays
            on the CPU, and a GPU's kernel gives way to xla unless a sample has the CPU's bits.
        precision: 64 or 32 bits.
        chunk: the most points that are computed and written at a time.
        client: a `distributed.Client`, whose workers then compute the chunks and write them to `out`.
        progress: whether to show a progress bar. By default, only on a terminal.
        audit: whether a sample of the points is then run again more strictly. The attribute `audit` says, as JSON,
            how many agree, which variables moved and what to change. If any moved, that is also a warning.

    A point that fails has NaN values and a non-zero `status`. Bad input raises `InputError` before
    anything is written.
    """
    path = None if out is None else Path(out).expanduser()
    with using(precision), ExitStack() as stack:
        if path:
            check_destination(path, overwrite)
        machine = Machine.local() if client is None else cluster.machine_of(client)
        plan = Plan(model, analysis, over, derivatives, engine, chunk, machine)
        grid = plan.grid
        check_disk(path, plan.bytes) if path else check_memory(plan.bytes)
        call: Call = here if client is None else lambda f, *args: client.submit(f, *args, pure=False).result()
        threads = 1 if client is None else cluster.threads_of(client)
        if path and not overwrite:
            follow_store(plan, path)
        placed = place(plan, call)
        most = local_chunk(plan, placed, bool(path)) if client is None else cluster_chunk(plan, placed, threads, call)
        program = placed.program
        if program.engine == "xla":  # it pads every batch to the size that it was compiled for
            plan.chunk = most
            program = plan.compile("xla")
        attrs, rounds = plan.attributes(program), plan.rounds(program)
        where = str(program.machine) if client is None else f"a cluster of {threads} threads, each on {machine}"
        _log.info("%s point%s on the %s engine, on %s", f"{grid.size:,}", "s" * (grid.size > 1), program.engine, where)
        for reason in dict.fromkeys(str(reason) for reason, in_loop in program.called_back if in_loop):
            _log.warning("fused cannot compile %s, so it calls XLA for that in every step, which is slow", reason)
        if client is None:
            rounds.prepare()
        run, sample = rounds.runner(), Sample(grid)

        tally, done = Tally(), set[tuple[int, ...]]()
        if path is None:
            sink: Memory | Store = Memory(plan.layout, attrs, grid.chunk_shape(most))
        else:
            stack.enter_context(locked(path))
            if kept := None if overwrite else resumed(path, plan, program, call):
                sink, done, tally = kept
                _log.info("%s of them are in %s already", f"{tally.statuses.total():,}", path)
            else:
                sink = Store.create(path, plan.layout, attrs, grid.chunk_shape(most))
        described = store_holds(sink, plan.function.described)
        names = [storable(name) if storable(name) in sink.arrays else None for name in plan.function.outputs]

        def job(region: Region, report: Callable[[int], object]) -> Tally:
            with using(precision):
                values = compute(sample.noting(run, region), grid, names, region, report)
            sink.write(region, values)
            return Tally.of(values, described)

        regions = (r for r in grid.regions(sink.chunk_shape) if tuple(cut.start for cut in r) not in done)
        bar = stack.enter_context(_bar(grid.size, tally.statuses.total(), program.machine, progress))
        if client is None:
            tallies = locally(job, regions, bar.update)
        else:
            shared = (sink.path.absolute(), sink.mark) if isinstance(sink, Store) else None
            remote = cluster.Job(rounds, grid, names, described, precision, machine, shared)
            tallies = cluster.remotely(client, remote, sink, regions, bar.update)
        for one in stack.enter_context(closing(tallies)):  # type: ignore[type-var]
            tally.add(one)
        bar.close()
        _report(tally, grid.size)
        if audit and program.engine == "fused" and program.machine.platform == "cuda":
            confirm(plan, sink, call)
        if audit:
            if not (text := sink.recorded(AUDIT_KEY)):
                sink.record(AUDIT_KEY, text := audited(plan, call, sample).as_json())
            report = Audit.from_json(text)
            if report.checks:
                _log.log(logging.WARNING if report.moved else logging.INFO, "%s", report)
    return sink.dataset()


def _bar(total: int, done: int, machine: Machine, shown: bool | None) -> tqdm:
    return tqdm(
        desc=machine.kind, total=total, initial=done, unit=" points", unit_scale=True,
        disable=None if shown is None else not shown, dynamic_ncols=True, smoothing=0, miniters=0,
    )  # fmt: skip


def _report(tally: Tally, total: int) -> None:
    words, statuses = {int(status): status.words for status in Status}, tally.statuses
    failures = [f"{n:,} {words.get(code, f'with status {code}')}" for code, n in statuses.most_common() if code and n]
    if failures:
        _log.warning("%s of %s points failed: %s", f"{total - statuses[0]:,}", f"{total:,}", ", ".join(failures))
    for warning, count in tally.warnings.items():
        _log.warning("at %s of %s points, %s", f"{count:,}", f"{total:,}", warning)
