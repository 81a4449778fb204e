"""Shares the points of one call of a kernel among threads."""

import ctypes
import itertools
import math
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from time import perf_counter

import numpy as np

from ..runs import Progress
from . import drafts, pooling
from .code.scratch import ALIGNMENT

#: A call into the kernel aims to take this long, so that cores finish together and Ctrl-C is prompt.
_SECONDS_PER_CALL = 0.004
#: While pools run, the caller is asked this often whether to stop.
_SECONDS_PER_LOOK = 0.1
#: Runs the points from a start to a stop, with the scratch memory at an address.
Work = Callable[[int, int, int], None]


class Scratch:
    """One thread's memory. Before its address lie a draft's counter and a pool's flag."""

    def __init__(self, size: int) -> None:
        self._memory = np.zeros(drafts.COUNTER_BYTES + size + ALIGNMENT, np.uint8)
        start = self._memory.ctypes.data
        self.address = start + -start % ALIGNMENT + drafts.COUNTER_BYTES

    def stop(self) -> None:
        ctypes.c_int64.from_address(self.address - pooling.STOP_BYTES).value = 1


def in_turns(work: Work, count: int, lanes: int, scratches: list[Scratch], progress: Progress) -> None:
    """Each thread takes the next points when it is free, and doubles or halves their number to fit the time."""
    lock, taken = threading.Lock(), 0

    def take_turns(scratch: Scratch) -> None:
        nonlocal taken
        size = lanes
        while True:
            with lock:
                start, stop = taken, min(taken + size, count)
                taken = stop
            if start == stop:
                return
            began = perf_counter()
            work(start, stop, scratch.address)
            if perf_counter() - began < _SECONDS_PER_CALL / 2:
                size *= 2
            elif perf_counter() - began > _SECONDS_PER_CALL * 2:
                size = max(size // 2, lanes)
            with lock:
                progress(stop - start)

    if len(scratches) == 1:
        return take_turns(scratches[0])
    with ThreadPoolExecutor(len(scratches)) as threads:
        try:
            for job in [threads.submit(take_turns, scratch) for scratch in scratches]:
                job.result()
        finally:  # after Ctrl-C, hand out nothing more
            with lock:
                taken = count


def deal(count: int, lanes: int, pool: int, threads: int) -> tuple[np.ndarray, list[int]]:
    """An order of the vectors, and the points in it at which each pool ends.

    They are dealt out like cards, so that all pools take about as long, and each thread gets as many pools.
    """
    hands = np.arange(math.ceil(count / lanes)) % (threads * max(math.ceil(count / (threads * pool)), 1))
    return np.argsort(hands, kind="stable"), (lanes * np.cumsum(np.bincount(hands))).tolist()


def in_pools(work: Work, count: int, ends: list[int], scratches: list[Scratch], progress: Progress) -> None:
    free = list(scratches)

    def run(start: int, stop: int) -> int:
        scratch = free.pop()
        try:
            work(start, stop, scratch.address)
        finally:
            free.append(scratch)
        return min(stop, count) - start

    with ThreadPoolExecutor(len(scratches)) as threads:
        try:
            jobs = {threads.submit(run, start, stop) for start, stop in itertools.pairwise([0, *ends])}
            while jobs:
                done, jobs = wait(jobs, _SECONDS_PER_LOOK, FIRST_COMPLETED)
                progress(sum(job.result() for job in done))
        finally:  # a pool may take minutes, so after Ctrl-C those that have begun are stopped too
            for scratch in scratches:
                scratch.stop()
            threads.shutdown(cancel_futures=True)
