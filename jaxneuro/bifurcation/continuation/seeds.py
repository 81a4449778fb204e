"""The orbits from which curves in two parameters are sought."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from scipy import ndimage

from . import starts
from .arclength import SCOUTED
from .corrector import Solution
from .family import Family
from .problems import Loop

#: The most regions of a scan that are used as seeds, for each value that marks them.
_MOST_REGIONS = 8


def period_of(solution: Solution) -> int | None:
    loop = solution.problem
    if not isinstance(loop, Loop) or loop.timed:
        return None
    return round(loop.count * (loop.beats or 1))


def _places(family: Family, scan: xr.Dataset, periods: Sequence[int]) -> Iterator[np.ndarray]:
    """A few cells of each of the scan's largest regions."""
    counted = "locking_periods" if "locking_periods" in scan else "period" if family.orbits.discrete else ""
    thin = scan.isel({dim: slice(None, None, 1 + scan.sizes[dim] // 1500) for dim in family.names})
    for name in (name for name in (counted, "equilibria", "stable", "regime") if name in scan):
        values = thin[name].transpose(*family.names).values
        for value in periods if name == counted else np.unique(values[np.isfinite(values)]):
            regions = ndimage.label(values == value, np.ones((3, 3)))[0]
            sizes = np.bincount(regions.ravel())[1:]
            for region in np.argsort(-sizes)[:_MOST_REGIONS]:
                cells = np.argwhere(regions == region + 1)
                for cell in cells[(len(cells) * np.array([0.5, 0.03, 0.97][: 1 + 2 * (len(cells) > 20)])).astype(int)]:
                    yield np.array([thin[dim].values[i] for dim, i in zip(family.names, cell, strict=True)])


def seeds_in(family: Family, scan: xr.Dataset | None, periods: Sequence[int], cycles: bool) -> Iterator[Solution]:
    orbits, width = family.orbits, family.high - family.low
    # A lattice, tilted so that no two seeds share a line.
    grid = [family.low + width * np.array([(i + 0.53) / 16, (5 * i % 16 + 0.47) / 16]) for i in range(16)]
    for p in [*(() if scan is None else _places(family, scan, periods)), *grid]:
        p = np.clip(p, family.low + 1e-6 * width, family.high - 1e-6 * width)
        searched = periods if orbits.discrete and any((p == q).all() for q in grid) else [1] * orbits.autonomous
        solutions = [starts.from_points(family, trail, p) for period in searched for trail in family.census(p, period)]
        solutions += [starts.from_simulation(family, p)] if cycles else []
        for solution in filter(None, solutions):
            if period_of(solution) in (None, *periods) and not (
                orbits.discrete and abs(solution.spectrum).max() > SCOUTED
            ):
                yield solution
