"""`sample`: a scrambled Sobol sequence over ranges of parameters.

The sequence is SciPy's. Its point n is the first point, XORed with one direction number for each set bit of the Gray
code of n. Those few numbers are read off SciPy's own points, and then any row is computed without the ones before it.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from ..core.errors import InputError, check_number
from .tables import Index, Table

#: The bits of a coordinate, as in SciPy by default. The sequence has 2 to this power points.
_BITS = 30


def sample(ranges: Mapping[str, Sequence[float | str]], count: int, seed: int = 0) -> Table:
    """`count` points that fill a box of parameters evenly, for `scan`. They take no memory.

    Args:
        ranges: `(low, high)` for each parameter, or `(low, high, "log")` to fill it evenly in the logarithm.
        count: how many. A power of two is the most even, and a longer sample begins with the shorter one.
        seed: of the scrambling. The points are those of `scipy.stats.qmc.Sobol(len(ranges), seed=seed)`.

    `points["g_K"]` gives one column. To cross it with an axis, scan over `{"point": points, "I": currents}`.
    """
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("a sample needs a range for at least one parameter, as in g_K=20:40 or {'g_K': (20, 40)}")
    check_number("the size of a sample", count or 0, whole=True)
    check_number("seed", seed, zero=True, whole=True)
    if count > 2**_BITS:
        raise InputError(f"a sample has at most {2**_BITS:,} points, not {count:,.0f}")
    spans = {name: _span(name, given) for name, given in ranges.items()}
    low, high, is_log = (np.array(own) for own in zip(*spans.values(), strict=True))
    first, directions = _generators(len(spans), int(count), int(seed))

    def read(index: Index) -> np.ndarray:
        numbers = np.arange(index.start, index.stop) if isinstance(index, slice) else index
        gray, bits = numbers ^ (numbers >> 1), np.tile(first, (len(numbers), 1))
        for place, direction in enumerate(directions):
            bits ^= (gray >> place & 1).astype(np.uint32)[:, None] * direction
        shares = bits * 2.0**-_BITS
        rows = low + (high - low) * shares
        rows[:, is_log] = low[is_log] * (high[is_log] / low[is_log]) ** shares[:, is_log]
        return rows

    recorded = {name: [*span[:2], *["log"] * span[2]] for name, span in spans.items()}
    return Table(tuple(spans), int(count), read, {"ranges": recorded, "seed": int(seed)})


def _span(name: str, given: object) -> tuple[float, float, bool]:
    parts = list(given) if isinstance(given, tuple | list | np.ndarray) else []
    ends, scale = parts[:2], [str(word).lower() for word in parts[2:]]
    finite = len(ends) == 2 and all(isinstance(x, Real) and not isinstance(x, bool) and math.isfinite(x) for x in ends)
    if not finite or scale not in ([], ["linear"], ["log"]):
        raise InputError(f"the range of {name} must be two finite numbers and perhaps 'log', not {given!r}")
    low, high = map(float, ends)
    if low == high:
        raise InputError(f"the range of {name} starts and ends at {low:g}; to fix it, write {name}={low:g}")
    if scale == ["log"] and np.sign(low) * np.sign(high) <= 0:
        raise InputError(f"the logarithmic range of {name} cannot reach or cross zero")
    return low, high, scale == ["log"]


def _generators(dimension: int, count: int, seed: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The first point and the direction numbers, as integers. Number j is point 2ʲ XOR the point before it."""
    from scipy.stats import qmc  # slow to import, and most scans do without it

    engine = qmc.Sobol(dimension, bits=_BITS, seed=seed)

    def point(number: int) -> np.ndarray:
        if skipped := number - engine.num_generated:
            engine.fast_forward(skipped)
        return (engine.random(1)[0] * 2**_BITS).astype(np.uint32)

    wanted = sorted({0, *(n for j in range((count - 1).bit_length()) for n in (2**j - 1, 2**j))})
    points = {number: point(number) for number in wanted}
    return points[0], [points[2**j - 1] ^ points[2**j] for j in range((count - 1).bit_length())]
