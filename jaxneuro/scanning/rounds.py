"""Runs a chunk in rounds, so that easy points do not wait for hard ones.

A batch of GPU threads lasts as long as its slowest, and a CPU's pool of points keeps its lanes full only if many are
slow. So the first round allows each point only a little work. The points that it cuts short are gathered into full
batches, and run again with more. A point that finishes gets the same result in any round, so any round may be skipped.
A trial on a few points decides.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.status import Status
from ..engines import Bound, Run

#: A round is first tried on about so many points, which shows the share that it finishes to within a tenth. That is
#: done only if the second number times as many are open, so that the trial costs little beside the round.
_TRIED, _OPEN_PER_TRIED = 128, 8
#: The work on a point that is cut short is lost, so a round is skipped if it finishes less than this share of them.
#: A pool's lanes are nearly full once a sixth of its points are slow, so there a round must finish five sixths.
_WORTHWHILE, _WORTHWHILE_IN_POOLS = 0.25, 5 / 6
#: Is told how many more points are done. It may raise an exception to stop the work.
Progress = Callable[[int], object]


@dataclass(frozen=True)
class Rounds:
    """The rounds of one scan. Like a `Bound`, it can be pickled, and so sent to a cluster."""

    #: The program with more and more allowed. The last has no limit.
    rounds: list[Bound]
    #: The place of the status among the outputs, and the fewest points that keep the machine busy.
    status: int
    batch: int
    #: The points that are under way at once, which are more than a batch if they are pooled.
    in_flight: int = 0

    def prepare(self, to_time: bool = False) -> None:
        self.rounds[0].prepare(to_time)

    def runner(self) -> Run:
        *limited, last = (bound.runner() for bound in self.rounds)
        worthwhile = _WORTHWHILE_IN_POOLS if self.in_flight > self.batch else _WORTHWHILE

        def run(scanned: Sequence[np.ndarray], count: int, progress: Progress) -> list[np.ndarray]:
            results: list[np.ndarray] = []

            def attempt(own: Run, places: np.ndarray) -> np.ndarray:
                """The places that are still open afterwards."""
                final = own is last
                outputs = own([x[places] for x in scanned], len(places), progress if final else lambda n: progress(0))
                results[:] = results or [np.empty((count, *x.shape[1:]), x.dtype) for x in outputs]
                for result, output in zip(results, outputs, strict=True):
                    result[places] = output
                waiting = places[outputs[self.status] == Status.STEP_LIMIT]
                progress(0 if final else len(places) - len(waiting))
                return waiting

            waiting, tried = np.arange(count), max(_TRIED, self.batch)
            for own in limited:
                if len(waiting) <= max(self.batch, self.in_flight):
                    break
                cut_short = waiting[:0]
                if len(waiting) >= _OPEN_PER_TRIED * tried:
                    sample = np.random.default_rng(0).choice(waiting, tried, replace=False)
                    cut_short, waiting = attempt(own, np.sort(sample)), np.setdiff1d(waiting, sample)
                if len(cut_short) <= (1 - worthwhile) * tried:
                    waiting = attempt(own, waiting)
                waiting = np.union1d(waiting, cut_short)
            if len(waiting):
                attempt(last, waiting)
            return results

        return run if limited else last
