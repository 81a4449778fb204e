"""How many points are computed and written at a time."""

import math
import pickle
import time

import numpy as np

from ..core.precision import is_double, using
from ..engines import Program, Run, fused
from ..engines.xla import SMALL_BATCH
from .placement import Placed
from .plan import Call, Plan
from .rounds import Rounds
from .tables import Table

#: A stopped scan loses the chunks in progress, so slow points get chunks of about this many seconds.
_CHUNK_SECONDS = 20
#: Workers may join a cluster later, so it gets this many chunks, unless one would then take under a second.
_CLUSTER_CHUNKS, _SHORTEST_SECONDS = 2048, 1
#: Timing runs a sample that is thrown away. It is done only for a scan of at least so many samples: here, where the
#: sample is one batch, and on a cluster, where a good size matters more.
_WORTH_TIMING, _WORTH_TIMING_CLUSTER = 100, 16
#: The fewest batches in a chunk. The grid's shape may halve a chunk, which must still fill a card. On a CPU, several
#: batches even out the cores' loads.
_FEWEST_ON_CARD, _FEWEST_ON_CPU = 2, 4
#: On a cluster, each thread gets at least so many chunks, so that all end at about the same time. A sample has so many
#: of a CPU's vectors, since one holds too few points to stand for the grid.
_CHUNKS_PER_THREAD, _SAMPLE_VECTORS = 4, 4


def seconds_for(run: Run, sample: list[np.ndarray], count: int) -> float:
    began = time.perf_counter()
    run(sample, count, lambda n: None)
    return time.perf_counter() - began


def local_chunk(plan: Plan, placed: Placed, is_stored: bool) -> int:
    """A sample is timed only if that costs little beside the whole. On a CPU it is needed only for a store."""
    program, size = placed.program, plan.lines.size
    most = plan.most_points(program.engine, program.machine)
    if plan.chunk:
        return most
    if placed.batch_seconds is not None:
        return min(most, _lasting(program.batch, placed.batch_seconds, _FEWEST_ON_CARD))
    if program.machine.platform == "cpu":
        if not is_stored or size < _WORTH_TIMING * program.batch or program.chosen:
            return most
        return min(most, _lasting(program.batch, _timed(plan, program), _FEWEST_ON_CPU))
    small = SMALL_BATCH * program.machine.devices
    if min(size, most) <= 2 * small:  # the trial would be at least half of the scan, or of a chunk
        return most
    trial = plan.compile("xla", most=small)
    return min(most, _lasting(small, _timed(plan, trial) * small / trial.batch, fewest=1))


def _lasting(batch: int, seconds: float, fewest: int) -> int:
    """Whole batches that take about the time of a chunk. A power of two, so that jitter in the time seldom shows."""
    return batch * max(2 ** max(math.floor(math.log2(_CHUNK_SECONDS / seconds)), 0), fewest)


def _timed(plan: Plan, program: Program) -> float:
    rounds = plan.rounds(program)
    rounds.prepare(to_time=True)
    run, sample = rounds.runner(), plan.lines.sample(program.batch)
    if program.chosen:  # the second time, the first stage is remembered, as it is for most of a scan
        seconds_for(run, sample, program.batch)
    return seconds_for(run, sample, program.batch)


def cluster_chunk(plan: Plan, placed: Placed, threads: int, call: Call) -> int:
    """For one thread of a worker, where a sample is timed."""
    program, size = placed.program, plan.lines.size
    most = plan.most_points(program.engine, program.machine)
    if plan.chunk:
        return most
    if program.engine == "xla" and program.machine.platform != "cpu":
        program = plan.compile("xla", most=min(most, SMALL_BATCH * program.machine.devices))
    batch, seconds = program.batch, placed.batch_seconds
    for table in (axis for axis in plan.lines.axes.values() if isinstance(axis, Table)):
        most = min(most, max(table.block * (size // len(table)), batch))  # its rows travel with each chunk
    most = min(most, max(size // (_CHUNKS_PER_THREAD * threads), batch))
    if seconds is None:
        count = _SAMPLE_VECTORS * batch if program.engine == "fused" else batch
        if size < _WORTH_TIMING_CLUSTER * count:
            return min(most, count)
        packed = pickle.dumps(plan.rounds(program))
        seconds = call(_on_one_thread, packed, plan.lines.sample(count, run=batch), count, is_double()) * batch / count
    aim = float(np.clip(seconds * size / batch / _CLUSTER_CHUNKS, _SHORTEST_SECONDS, _CHUNK_SECONDS))
    return min(most, batch * max(int(aim / seconds), 1))


def _on_one_thread(packed: bytes, sample: list[np.ndarray], count: int, double: bool) -> float:
    rounds: Rounds = pickle.loads(packed)
    keep_to_one_thread(rounds)
    rounds.prepare()
    with using(64 if double else 32):
        return seconds_for(rounds.runner(), sample, count)


def keep_to_one_thread(rounds: Rounds) -> None:
    for kernel in rounds.rounds[0].kernels:
        if isinstance(kernel, fused.Native):
            kernel.threads = 1
