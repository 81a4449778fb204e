"""Counts coexisting attractors in a scan that has initial-state axes."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_number, unknown
from .regime import Regime

#: Where the attractors are not regular, their statistics are only known to about this share of their size.
_ROUGH = 0.25
#: Starts that all reach one rest state span nothing but the solver's error, so this relative and this absolute
#: difference are always allowed.
_RELATIVE_FLOOR, _ABSOLUTE_FLOOR = 1e-5, 1e-7


def attractors(result: xr.Dataset, over: Sequence[str] | None = None, *, tolerance: float = 1e-3) -> xr.Dataset:
    """How many different attractors the starts of a scan reached, and which start reached which.

    Args:
        result: a scan with the measures `Regime` and `Extrema`. `Period` and `Rotation` help, if present.
        over: the axes that are starts. By default, all that begin with "initial".
        tolerance: two rests or cycles are the same if they agree to this share of each variable's range.

    Returns `attractors`, the count at each point of the other axes; `unsettled`, the starts there that
    failed or were undecided, and so were not counted; and `basin`, the attractor of each start, numbered
    from 1 at each point.

    It is a lower bound: no start may have fallen in a small basin. Chaotic or quasiperiodic attractors
    are told apart only if their extremes or means differ by a quarter of their size.
    """
    check_number("tolerance", tolerance)
    stems = [name.removesuffix("_mean") for name in map(str, result.data_vars) if name.endswith("_mean")]
    names = [stem for stem in stems if f"{stem}_min" in result]
    if "regime" not in result or not names:
        raise InputError("attractors needs a scan with the measures regime and extrema")
    dims = [str(dim) for dim in result["regime"].dims]
    if over is None:
        over = [dim for dim in dims if dim.split(".")[0] == "initial"]
    starts = [over] if isinstance(over, str) else list(over)
    for dim in starts:
        if dim not in dims:
            raise unknown("axis", dim, dims)
    if not starts:
        raise InputError("attractors needs a scan over starting states, such as initial.v")
    others = [dim for dim in dims if dim not in starts]
    regime = result["regime"].transpose(*others, *starts)
    points = int(np.prod([result.sizes[dim] for dim in others]))

    def table(name: str) -> np.ndarray:
        return result[name].transpose(*regime.dims).values.reshape(points, -1)

    kinds, features = table("regime"), []
    exact = np.isin(kinds, (Regime.REST, Regime.PERIODIC))
    for name in names:
        low, high = table(f"{name}_min"), table(f"{name}_max")
        span = np.fmax.reduce(high, axis=1) - np.fmin.reduce(low, axis=1)
        fine = tolerance * span[:, None] + _RELATIVE_FLOOR * np.maximum(abs(low), abs(high)) + _ABSOLUTE_FLOOR
        allowed = np.where(exact, fine, fine + _ROUGH * (high - low))
        features += [(values, allowed) for values in (low, high, table(f"{name}_mean"))]
    for name in ("period", "rotation"):
        if name in result:
            features.append((table(name), np.where(exact, tolerance * abs(table(name)), np.inf)))
    basin, count = _clusters(kinds, features)

    shape, counted = regime.shape[: len(others)], {"style": "count"}
    return xr.Dataset(
        {
            "attractors": (others, count.reshape(shape), {"long_name": "attractors found", **counted}),
            "unsettled": (others, np.isnan(basin).sum(axis=1).reshape(shape), {"long_name": "starts not counted"}),
            "basin": (regime.dims, basin.reshape(regime.shape), {"long_name": "attractor reached", **counted}),
        },
        regime.coords,
        {key: result.attrs[key] for key in ("model", "title") if key in result.attrs},
    )


def _clusters(kinds: np.ndarray, features: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The cluster of each start, and their number at each point. A feature is its values and the difference allowed.

    Rows are points and columns are starts. In each pass, the first start that is left takes all that match it.
    """
    basin, count, waiting = np.full(kinds.shape, np.nan), np.zeros(len(kinds), int), kinds != Regime.UNDECIDED
    while (rows := np.flatnonzero(waiting.any(axis=1))).size:
        first = rows, waiting[rows].argmax(axis=1), None
        same = waiting[rows] & (kinds[rows] == kinds[first])
        for values, allowed in features:
            same &= ~(abs(values[rows] - values[first]) > np.maximum(allowed[rows], allowed[first]))
        count[rows] += 1
        basin[rows] = np.where(same, count[rows, None], basin[rows])
        waiting[rows] &= ~same
    return basin, count
