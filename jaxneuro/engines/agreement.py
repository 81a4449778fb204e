"""Whether two engines agree as well as the dynamics allows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .compiling import Bound


def disagreement(
    reference: Bound, candidate: Bound, scanned: Sequence[np.ndarray], count: int, settings: range = range(0)
) -> np.ndarray:
    """For each point and output, the difference over what is allowed. Above 1 is a disagreement.

    Engines round differently. What that does is found by running the reference again with its inputs changed in their
    last digits. A point that this visibly moves is chaotic or on a border, and is allowed as much as any point moved.
    The shared inputs at the places `settings` are not changed: they are such things as a whole number of steps.
    """

    def evaluate(bound: Bound, scanned: Sequence[np.ndarray]) -> list[np.ndarray]:
        return bound.runner()(scanned, count, lambda n: None)

    expected, random = evaluate(reference, scanned), np.random.default_rng(0)
    eps = max((float(np.finfo(x.dtype).eps) for x in expected if x.dtype.kind == "f"), default=2.0**-52)
    tolerance = eps**0.35

    def nudged(inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [
            (x * (1 + 64 * eps * random.uniform(-1, 1, x.shape))).astype(x.dtype) if x.dtype.kind == "f" else x
            for x in map(np.asarray, inputs)
        ]

    def gaps(outputs: list[np.ndarray]) -> np.ndarray:
        """Relative to the value and a little of the variable's range. A NaN on one side alone counts as 1."""
        columns = []
        for got, wanted in zip(outputs, expected, strict=True):
            got, wanted = (np.asarray(x, float).reshape(len(x), -1) for x in (got, wanted))
            sizes = np.where(np.isfinite(wanted), abs(wanted), 0)
            with np.errstate(all="ignore"):
                gap = abs(got - wanted) / (sizes + 0.01 * sizes.max(initial=0) + tolerance**0.5)
            same = (got == wanted) | (np.isnan(got) & np.isnan(wanted))
            columns.append(np.where(same, 0, np.where(np.isfinite(gap), gap, 1)).max(axis=1, initial=0))
        return np.stack(columns, axis=1)

    def neighbour() -> Bound:
        pairs = enumerate(zip(reference.shared, nudged(reference.shared), strict=True))
        return replace(reference, shared=[same if i in settings else other for i, (same, other) in pairs])

    others = (evaluate(neighbour(), nudged(scanned)) for _ in range(4))
    spread = np.max([gaps(outputs) for outputs in others], axis=0)
    sensitive = (spread > 10 * tolerance).any(axis=1, keepdims=True)
    # A sensitive point may change even a verdict that none of the nudges happened to change.
    allowed = np.where(sensitive, np.maximum(5 * spread.max(axis=0), 1), 30 * spread) + tolerance
    return gaps(evaluate(candidate, scanned)) / allowed
