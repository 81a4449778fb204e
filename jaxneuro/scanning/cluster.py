"""Computes and writes chunks on a Dask cluster.

Workers are sent the compiled program's source, not the model. So a model reaches them however it was defined, and
they all run the same equations.
"""

import functools
import pickle
import threading
import uuid
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

from ..analyses.analysis import Values, Variable
from ..core.errors import InputError
from ..core.precision import using
from ..engines import Machine, Run
from .chunks import keep_to_one_thread
from .grid import Grid, Region
from .rounds import Progress, Rounds
from .store import Memory, Store
from .workers import Tally, compute

#: The scheduler holds this many chunks for each thread of the cluster, one running and one ready, however many
#: there are in all.
_AHEAD = 2
_opening = threading.Lock()


@dataclass(frozen=True)
class Job:
    rounds: Rounds
    names: list[str | None]
    described: dict[str, Variable]
    precision: int
    machine: Machine
    #: The store and the mark of its request, unless the values are to be sent back.
    store: tuple[Path, str] | None


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install ".[cluster]"') from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def machine_of(client: Any) -> Machine:
    """A worker's machine, with one core, since each thread takes a chunk of its own. This waits for one to join."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise InputError(f"client must be a distributed.Client, not {type(client).__name__}")
    machine = client.submit(Machine.local, pure=False).result()
    _check_alike(machine, replace(machine, versions=Machine.local().versions), "this process")
    return replace(machine, cores=1)


def _check_alike(own: Machine, other: Machine, name: str) -> None:
    for has, wanted in zip((own.platform, *own.versions), (other.platform, *other.versions), strict=True):
        if has != wanted:
            raise InputError(f"a worker has {has}, not {wanted} as {name} has; give them all the same environment")


def threads_of(client: Any) -> int:
    return max(sum(client.nthreads().values()), 1)


@functools.lru_cache(maxsize=2)
def _open(packed: bytes) -> tuple[Job, Run, Store | None]:
    job = pickle.loads(packed)
    _check_alike(Machine.local(), job.machine, "the first worker")
    keep_to_one_thread(job.rounds)
    return job, job.rounds.runner(), job.store and Store.join(*job.store)


def _work(packed: bytes, part: Grid, region: Region) -> tuple[Region, Tally, Values | None]:
    """`part` is the grid within the region, so no worker needs the whole of a table."""
    with _opening:
        job, run, store = _open(packed)
    with using(job.precision):
        values = compute(run, part, job.names, tuple(slice(0, n) for n in part.shape), lambda count: None)
    if store:
        store.write(region, values)
    return region, Tally.of(values, job.described), None if store else values


def remotely(
    client: Any, job: Job, grid: Grid, sink: Memory | Store, regions: Iterable[Region], progress: Progress
) -> Generator[Tally, None, None]:
    from distributed import as_completed

    # As a task's result, and not as scattered data, the job outlives any worker.
    packed = client.submit(bytes, pickle.dumps(job), key=f"jaxneuro-job-{uuid.uuid4().hex}")
    waiting, finished, running = iter(regions), as_completed(loop=client.loop), set[Any]()
    try:
        while True:
            for region in islice(waiting, max(_AHEAD * threads_of(client) - len(running), 0)):
                future = client.submit(_work, packed, grid.part(region), region, key=f"jaxneuro-{uuid.uuid4().hex}")
                running.add(future)
                finished.add(future)
            if not running:
                return
            for future in finished.next_batch():
                running.remove(future)
                region, tally, values = future.result()
                future.release()
                if values:
                    sink.write(region, values)
                progress(tally.statuses.total())
                yield tally
    finally:
        client.cancel([*running, packed])
