"""`plot`: one call for every kind of result."""

import functools
import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from ..core.errors import InputError, unknown
from ..scanning.store import open_store
from .selection import label, select

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 12,
    "axes.titlesize": 12,
    "legend.fontsize": 11,
    "axes.linewidth": 0.7,
    "figure.constrained_layout.use": True,
}
_TITLE_WIDTH = 4


def plot(
    result: Any,
    variable: str | None = None,
    *,
    at: Mapping[str, float] | None = None,
    limits: tuple[float, float] | None = None,
    overlay: Any = None,
    ax: "Axes | None" = None,
) -> Any:
    """The Matplotlib figure of a result. Save it with `.savefig("map.png")`.

    Args:
        result: a Dataset, the path of a store, or what `branch`, `curves`, `portrait` or `cobweb` returns.
        variable: by default the first of a scan, and all those of an orbit.
        at: values at which to cut axes, as in `{"eps": 0.2}` or `{"exponent": 1}`. Two axes can be
            drawn; any others are cut in their middle. The title says where.
        limits: the range of the colours, or of the vertical axis.
        overlay: the `curves` to draw over a map, or the `branch` to draw over one axis.
        ax: the axes to draw in, instead of a new figure.

    Failed points have colours of their own, named in a key. An axis of more than 1200 points is thinned.
    """
    import matplotlib.pyplot as plt  # slow to import, and a scan does not need it

    from . import panels, records

    result = result.to_dataset(name=result.name or "value") if isinstance(result, xr.DataArray) else result
    result = open_store(result) if isinstance(result, str | os.PathLike) else result
    if not isinstance(result, xr.Dataset) and not records.is_record(result):
        raise InputError(f"plot needs a result of scan or simulate, or a store's path, not {type(result).__name__}")
    check_limits(limits)
    with plt.rc_context(_STYLE if ax is None else {}):
        if records.is_record(result):
            ax = ax or plt.subplots(figsize=(6.4, 5.2), dpi=250)[1]
            title = records.draw_record(ax, result)
            ax.set_ylim(limits)
        elif "status" in result.attrs and "t" in result.dims:
            names = [str(name) for name in result.data_vars if "t" in result[name].dims]
            if variable is not None and variable not in names:
                raise unknown("variable", variable, names)
            names = [variable] if variable else names[: 1 if ax else 6]
            size = (6.4, max(1.2 + 1.5 * len(names), 2 * result[names[0]].ndim))
            axes = (
                [ax]
                if ax
                else list(plt.subplots(len(names), sharex=True, squeeze=False, figsize=size, dpi=200)[1].flat)
            )
            for panel, name in zip(axes, names, strict=True):
                panels.draw_orbit(panel, result[name], limits)
            axes[-1].set_xlabel(label(result["t"]))
            ax, title = axes[0], result.attrs.get("title", "")
        else:
            chosen = select(result, variable, at or {})
            flat = chosen.status.ndim == 1
            ax, title = ax or plt.subplots(figsize=(6.4, 4.2 if flat else 5.2), dpi=250)[1], chosen.title
            dims = tuple(map(str, chosen.status.dims))
            above = list if overlay is None else functools.partial(records.draw_overlay, ax, overlay, dims)
            (panels.draw_curves if flat else panels.draw_map)(ax, chosen, limits, above)
        parts = title.split(",  ")
        ax.set_title("\n".join(",  ".join(parts[i : i + _TITLE_WIDTH]) for i in range(0, len(parts), _TITLE_WIDTH)))
    return ax.figure


def check_limits(limits: Any) -> None:
    if limits is None:
        return
    pair = isinstance(limits, tuple | list) and len(limits) == 2 and all(isinstance(x, int | float) for x in limits)
    if not pair or not all(map(math.isfinite, limits)) or limits[0] >= limits[1]:
        raise InputError(f"limits must be two finite numbers, the lower first, not {limits!r}")
