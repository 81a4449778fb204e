"""Colour scales: continuous, centred on zero, or one colour for each value."""

from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib import colors

from ..analyses.derivatives import Doubt
from ..core.status import Status

#: Where a point went well and has no value, as for the period of chaos.
NO_VALUE = "#d9d9d9"
UNSETTLED = "#f0a030"
#: The colours of failed points. They are chosen to stand out from the scales of values.
FAILED = {
    Status.INVALID_PARAMETERS: "#4d4d4d",
    Status.DIVERGED: "#000000",
    Status.UNDEFINED: "#ff00ff",
    Status.STEP_LIMIT: "#ff80df",
    Status.NOT_CONVERGED: "#b300b3",
    Status.NOT_COMPUTED: "#8c8c8c",
    Status.STALLED: "#00ffff",
    Status.CHATTER: "#00ff00",
    Status.NO_CYCLE: "#8a6d3b",
}
#: The colour and the name of each reason for a missing value.
DOUBTS = {
    Doubt.OK: (NO_VALUE, "none"),
    Doubt.APERIODIC: ("#a6a6a6", "aperiodic"),
    Doubt.BIFURCATION: ("#1b9e77", "bifurcation"),
    Doubt.NOT_CONVERGED: ("#e6c229", "not converged"),
    Doubt.UNDEFINED: ("#7570b3", "no derivative"),
    Doubt.KINK: ("#a6761d", "kink"),
}
#: For counts and verdicts, in order.
_DISTINCT = ["#4477aa", "#66ccee", "#228833", "#ccbb44", "#ee6677"]
_DISTINCT += ["#aa3377", "#332288", "#44aa99", "#ee7733", "#994f00"]
#: For the counts that are too rare to have a colour of their own.
_BEYOND = "#ffe9a8"
_MEANINGS = {"unstable": "#f4efe6", "stable": "#2a5d9f", "ok": "#f4efe6", "undecided": NO_VALUE, "chaotic": "#cc3311"}
_MEANINGS |= {"unsettled": UNSETTLED, "settled": "#f4efe6"}
#: The percentile at which each half of a signed scale ends, so that a few large values do not wash out the rest.
_SIGNED_PERCENTILE = 95
#: One half of a signed scale spans at most this many times the other. A smaller half would only magnify errors.
_MOST_ASYMMETRY = 20
#: The percentiles beyond which values may be outliers.
_BULK = (1, 99)
#: A limit that exceeds a round number by only this share does so by rounding error, and is not raised to the next.
_ROUNDING = 1e-9


class Scale(NamedTuple):
    """How values become colours: numbers for `cmap` and `norm`, and the names of the colours if discrete."""

    shown: np.ndarray
    cmap: colors.Colormap
    norm: colors.Normalize
    names: list[str] | None = None
    extend: str = "neither"


def failure(code: int) -> tuple[str, str]:
    """The colour and the name of a status."""
    return (FAILED[Status(code)], Status(code).words) if code in FAILED else ("#000000", f"status {code}")


def scale_for(values: xr.DataArray, limits: tuple[float, float] | None, shown: np.ndarray | bool = True) -> Scale:
    data, attrs = np.where(shown, np.asarray(values, float), np.nan), values.attrs
    known = data[np.isfinite(data)]
    if "flag_meanings" in attrs:
        names = [name.replace("_", " ") for name in attrs["flag_meanings"].split()]
        if values.name == "status":
            return _discrete(data, ["ok"], [_MEANINGS["ok"]])
        palette = [_MEANINGS.get(name, _DISTINCT[(i - 1) % len(_DISTINCT)]) for i, name in enumerate(names)]
        return _discrete(data, names, palette)
    if attrs.get("style") == "count" and known.size and limits is None:
        present, tally = np.unique(known, return_counts=True)
        # A colour for each of the commonest values, and one for all the rest.
        own = np.sort(present[np.argsort(-tally, kind="stable")[: len(_DISTINCT)]])
        rest = np.setdiff1d(present, own)
        other = [] if not rest.size else [f"≥ {rest[0]:g}" if rest[0] > own[-1] else "other"]
        index = np.where(np.isin(data, own), np.searchsorted(own, data), np.where(np.isfinite(data), len(own), np.nan))
        return _discrete(index, [*(f"{v:g}" for v in own), *other], [*_DISTINCT[: len(own)], *[_BEYOND] * len(other)])
    if attrs.get("style") == "cyclic" and limits is None:
        return Scale(data, mpl.colormaps["twilight"], colors.Normalize(0, 1))
    if attrs.get("style") == "signed":
        low, high = limits or _signed_limits(known)
        norm = colors.TwoSlopeNorm(0, low, high) if low < 0 < high else colors.Normalize(low, high)
        # A range of one sign takes one half of the colour map. Its darkest ends are left out.
        part = np.linspace(0.5 if low >= 0 else 0.06, 0.5 if high <= 0 else 0.94, 255)
        cmap: colors.Colormap = colors.ListedColormap(mpl.colormaps["RdBu_r"](part))
    else:
        low, high = limits or (_usual_range(known) if known.size else (0, 1))
        norm, cmap = colors.Normalize(low, high), mpl.colormaps["viridis"]
    beyond = int((known < low).any()) + 2 * int((known > high).any())
    return Scale(data, cmap, norm, extend=("neither", "min", "max", "both")[beyond])


def _discrete(index: np.ndarray, names: list[str], palette: list[str]) -> Scale:
    return Scale(index, colors.ListedColormap(palette), colors.Normalize(-0.5, len(names) - 0.5), names)


def _round_up(size: float) -> float:
    unit = 10.0 ** np.floor(np.log10(size))
    return next(step * unit for step in (1, 1.5, 2, 3, 4, 5, 6, 8, 10) if step * unit >= size * (1 - _ROUNDING))


def _signed_limits(known: np.ndarray) -> tuple[float, float]:
    """Round limits with which each sign gets its own half of the colours."""
    sides = -known[known < 0], known[known > 0]
    below, above = (np.percentile(side, _SIGNED_PERCENTILE) if side.size else 0.0 for side in sides)
    least = max(below, above) / _MOST_ASYMMETRY or 1.0
    return -_round_up(max(below, least)), _round_up(max(above, least))


def _usual_range(known: np.ndarray) -> tuple[float, float]:
    """The whole range, less a few outliers that would flatten the rest."""
    lowest, low, high, highest = np.percentile(known, [0, *_BULK, 100])
    spread = high - low
    return (low if low - lowest > spread > 0 else lowest), (high if highest - high > spread > 0 else highest)
