"""What every engine gives back: a function that runs a batch of points."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

#: One array for each input or output. Those that vary have the point as their first axis.
Arrays = list[np.ndarray]
#: It is told how many more points have finished, and may raise to stop the run.
Progress = Callable[[int], object]
#: (scanned values, number of points, progress) -> outputs
Run = Callable[[Sequence[np.ndarray], int, Progress], Arrays]


def joined(batches: Iterable[Arrays]) -> Arrays:
    """The outputs of consecutive batches as those of one."""
    return [np.concatenate(pieces) for pieces in zip(*batches, strict=True)]
