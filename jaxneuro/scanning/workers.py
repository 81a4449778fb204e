"""Computes and writes chunks in this process."""

import logging
import math
import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from ..analyses.analysis import Values, Variable, alarms
from ..engines import Run
from .grid import Grid, Region, shape_of
from .rounds import Progress

#: While one chunk is copied or written, the other is computed.
_IN_FLIGHT = 2
#: A stop that takes longer than this says what it waits for.
_PROMPT_SECONDS = 1
#: Not every system lets Ctrl-C interrupt a wait, so the main thread wakes this often.
_POLL_SECONDS = 0.5


@dataclass
class Tally:
    """How many points have each status, and how many call for each warning."""

    statuses: Counter[int] = field(default_factory=Counter)
    warnings: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, values: Values, described: dict[str, Variable]) -> "Tally":
        status = values["status"].ravel().view(np.uint8)
        counts = enumerate(np.bincount(status).tolist()) if status.any() else [(0, status.size)]
        return cls(Counter(dict(counts)), Counter(alarms(described, values)))

    def add(self, other: "Tally") -> None:
        self.statuses.update(other.statuses)
        self.warnings.update(other.warnings)


def compute(run: Run, grid: Grid, names: Iterable[str | None], region: Region, progress: Progress) -> Values:
    """An output whose name is None is not kept."""
    each = grid.per_line
    outputs = run(grid.points(region), math.prod(shape_of(region)) // each, lambda lines: progress(lines * each))
    return {name: grid.spread(x, region) for name, x in zip(names, outputs, strict=True) if name}


def locally(
    job: Callable[[Region, Progress], Tally], regions: Iterable[Region], progress: Progress
) -> Generator[Tally, None, None]:
    """After an error or Ctrl-C, a chunk is dropped when it next reports, unless that is its last point."""
    stop, lock, waiting = threading.Event(), threading.Lock(), iter(regions)

    def work(region: Region) -> Tally:
        left = math.prod(shape_of(region))

        def report(count: int) -> None:
            nonlocal left
            with lock:
                left -= count
                if stop.is_set() and left > 0:
                    raise InterruptedError
                progress(count)

        return job(region, report)

    with ThreadPoolExecutor(_IN_FLIGHT) as pool:
        running: set[Future[Tally]] = set()
        try:
            while running := running | {pool.submit(work, r) for r in islice(waiting, _IN_FLIGHT - len(running))}:
                done, running = wait(running, timeout=_POLL_SECONDS, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            stop.set()
            if wait(running, timeout=_PROMPT_SECONDS).not_done:
                logging.getLogger("jaxneuro").warning("waiting for the points in progress; a chunk that ends is kept")
