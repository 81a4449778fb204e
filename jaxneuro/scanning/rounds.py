"""Runs a chunk in rounds, so that easy points do not wait for hard ones.

The lanes of a vector, or the threads of a batch, all last as long as the slowest. So the first round allows each point
only a little work. The points that it cuts short are gathered into full batches, and run again with more. A point that
finishes gets the same result in any round, so which rounds are run is free, and is decided by trying a few points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.status import Status
from ..engines import Bound, Run

#: A round is first tried on about so many points, if that is no more than an eighth of those that are open.
_TRIED = 128
#: It is skipped if it finishes less than this share of them.
_WORTHWHILE = 0.25


@dataclass(frozen=True)
class Rounds:
    """Like a `Bound`, it can be pickled."""

    #: The program with more and more allowed. The last has no limit.
    rounds: list[Bound]
    #: The place of the status among the outputs, and the fewest points that keep the machine busy.
    status: int
    batch: int

    def prepare(self, to_time: bool = False) -> None:
        self.rounds[0].prepare(to_time)

    def runner(self) -> Run:
        *limited, last = (bound.runner() for bound in self.rounds)

        def run(scanned: Sequence[np.ndarray], count: int, progress: Callable[[int], object]) -> list[np.ndarray]:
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
                if len(waiting) <= self.batch:
                    break
                cut_short = waiting[:0]
                if len(waiting) >= 8 * tried:
                    sample = np.random.default_rng(0).choice(waiting, tried, replace=False)
                    cut_short, waiting = attempt(own, np.sort(sample)), np.setdiff1d(waiting, sample)
                if len(cut_short) <= (1 - _WORTHWHILE) * tried:
                    waiting = attempt(own, waiting)
                waiting = np.union1d(waiting, cut_short)
            if len(waiting):
                attempt(last, waiting)
            return results

        return run if limited else last
