"""The kinds of panel: a map over two axes, curves or dots over one, and an orbit."""

import functools
import textwrap
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from matplotlib import colors, patheffects, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.markers import TICKDOWN
from matplotlib.patches import Patch

from ..core.errors import InputError
from ..phase.isochrons import isochrons
from .colours import DOUBTS, UNSETTLED, Scale, failure, scale_for
from .selection import Selection, label

INK, _SPIKE = "#1f3b63", "#cc3311"
#: The most dots for unsettled points along an axis of a map. More would merge, and hide the colours.
_MOST_DOTS = 110
#: An axis is logarithmic if it spans at least this ratio, in steps of one ratio to within this relative tolerance.
#: Over a shorter span, even steps are hard to tell from geometric ones.
_LOG_SPAN, _LOG_RTOL = 2, 1e-3
#: Cells whose widths agree to this are drawn as an image, which is far quicker than a mesh.
_EVEN_RTOL = 1e-4
#: The ticks that fit along an axis. One with no more points has a tick at each.
_MOST_TICKS = 6
#: A curve of up to this many points shows each as a dot, and is too short for any to be called an outlier.
_FEW_POINTS = 40
#: A signed curve is cut off below if its least value lies this many spans under this percentile.
_OUTLIER_SPANS, _OUTLIER_PERCENTILE = 2, 2
#: A legend has fewer columns if a label is longer than this. It names no more curves than Matplotlib has colours.
_LONG_LABEL, _MOST_NAMED = 12, 10
#: The most contours of exact values.
_CONTOURS = 8
#: The characters that fit beside a panel of curves.
_LABEL_WIDTH = 32
Limits = tuple[float, float] | None
#: Draws over a panel, and returns what the legend should show.
Overlay = Callable[[], Sequence[Artist]]


def is_geometric(axis: np.ndarray) -> bool:
    if len(axis) < 3 or axis[0] <= 0 or axis[-1] < _LOG_SPAN * axis[0]:
        return False
    steps = np.diff(np.log(axis))
    return bool(np.allclose(steps, steps[0], rtol=_LOG_RTOL))


def edges_of(axis: np.ndarray) -> np.ndarray:
    """The borders of the cells around the points."""
    forth, back = (np.log, np.exp) if is_geometric(axis) else (np.asarray, np.asarray)
    x = forth(axis.astype(float))
    x = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]]) if len(x) > 1 else x + np.array([-1, 0, 1])
    return back((x[1:] + x[:-1]) / 2)


def _format_axis(axis: Axis, set_scale: Callable[[str], None], coordinate: xr.DataArray) -> None:
    axis.set_label_text(label(coordinate))
    if is_geometric(coordinate.values):
        set_scale("log")
    elif coordinate.size <= _MOST_TICKS:
        axis.set_major_locator(ticker.FixedLocator(coordinate.values.tolist()))
    else:
        axis.set_major_formatter(ticker.ScalarFormatter(useOffset=False, useMathText=True))
        axis.set_major_locator(ticker.MaxNLocator(_MOST_TICKS, steps=[1, 2, 2.5, 5, 10]))


def gaps_in(chosen: Selection, missing: np.ndarray, plain: bool = True) -> list[tuple[np.ndarray, tuple[str, str]]]:
    """Where there is no value, with a colour and a name for each reason. `plain` adds those that have none."""
    status = chosen.status.values
    doubts = np.zeros(status.shape) if chosen.doubts is None else chosen.doubts.transpose(*chosen.status.dims).values
    gaps = [(missing & (status == 0) & (doubts == code), entry) for code, entry in DOUBTS.items() if code or plain]
    gaps += [(status == code, failure(int(code))) for code in np.unique(status) if code]
    return [(where, entry) for where, entry in gaps if where.any()]


def add_legend(ax: Axes, handles: Sequence[Artist], entries: Sequence[tuple[str, str]] = ()) -> None:
    """Puts a legend below the axes: the handles, then a patch for each colour and name in `entries`."""
    if handles := [*handles, *(Patch(facecolor=colour, label=name) for colour, name in entries)]:
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=3.6,
            ncols=3 if max(len(str(h.get_label())) for h in handles) > _LONG_LABEL else 4,
            columnspacing=1.2,
            frameon=False,
        )


def stack(axes: list[Axes]) -> None:
    """Panels above one another share one label below, and one legend."""
    if len(axes) < 2:
        return
    handles: dict[str, Artist] = {}
    for ax in axes:
        if legend := ax.get_legend():
            handles |= {str(handle.get_label()): handle for handle in legend.legend_handles if handle}
            legend.remove()
        ax.set_xlabel(ax.get_xlabel() if ax is axes[-1] else "")
        ax.yaxis.label.set_fontsize(10.5)
    add_legend(axes[-1], list(handles.values()))


def _mark_unsettled(ax: Axes, chosen: Selection, across: np.ndarray, up: np.ndarray) -> list[Line2D]:
    """Stipples the unsettled points. On a fine grid, a dot stands for a block in which at least half are unsettled."""
    if chosen.unsettled is None or not chosen.unsettled.any():
        return []
    cells = np.argwhere(chosen.unsettled)
    block = np.ceil(np.array(chosen.unsettled.shape) / _MOST_DOTS).astype(int)
    _, firsts, counts = np.unique(cells // block, axis=0, return_index=True, return_counts=True)
    i, j = cells[firsts[counts >= block.prod() / 2]].T
    size = float(np.clip(90 / max(chosen.unsettled.shape), 1.1, 4))
    x, y = (across[i] + across[i + 1]) / 2, (up[j] + up[j + 1]) / 2
    # Black with a white edge shows on dark and on light colours.
    dots = functools.partial(Line2D, linestyle="", marker="o", markerfacecolor="black", markeredgecolor="white")
    ax.add_line(dots(x, y, markersize=size, markeredgewidth=size / 6, rasterized=True))
    return [dots([], [], markersize=5, markeredgewidth=0.5, label="unsettled")]


def draw_map(ax: Axes, chosen: Selection, limits: Limits, overlay: Overlay) -> None:
    status = chosen.status.values
    values = chosen.values.transpose(*chosen.status.dims)
    x, y = (values[dim] for dim in values.dims)
    scale = scale_for(values, limits, status == 0)
    # Colours are worked out here, as bytes: that takes far less memory than a mesh of floats.
    pixels = scale.cmap(scale.norm(np.nan_to_num(scale.shown)), bytes=True)
    layers = gaps_in(chosen, np.isnan(scale.shown))
    for where, (colour, _) in layers:
        pixels[where] = np.round(255 * np.array(colors.to_rgba(colour)))
    if chosen.unsettled is not None and max(status.shape) > _MOST_DOTS:  # a line of them is too thin to stipple
        pixels[chosen.unsettled, :3] //= 2
    across, up = edges_of(x.values), edges_of(y.values)
    _format_axis(ax.xaxis, ax.set_xscale, x)
    _format_axis(ax.yaxis, ax.set_yscale, y)
    if all(np.allclose(np.diff(e), e[1] - e[0], rtol=_EVEN_RTOL, atol=0) for e in (across, up)):
        extent = (across[0], across[-1], up[0], up[-1])
        image = ax.imshow(pixels.swapaxes(0, 1), origin="lower", extent=extent, aspect="auto", interpolation="nearest")
        image.set_mouseover(False)  # a toolbar would show the colour's bytes as if they were the value
    else:
        ax.pcolormesh(across, up, pixels.swapaxes(0, 1), rasterized=True)
    marks = _mark_unsettled(ax, chosen, across, up)
    if values.attrs.get("style") == "cyclic" and min(values.shape) > 1:
        lines = [line for level in isochrons(values).values() for line in level]
        ax.add_collection(LineCollection(lines, colors="#ffd24d", linewidths=0.7), autolim=False)
    add_colourbar([ax], scale, label(values))
    add_legend(ax, [*marks, *overlay()], [entry for _, entry in layers])


def add_colourbar(axes: list[Axes], scale: Scale, name: str) -> None:
    colours, shrink = ScalarMappable(scale.norm, scale.cmap), 1 if len(axes) == 1 else 0.6
    bar = axes[0].figure.colorbar(colours, ax=axes, extend=scale.extend, label=name, pad=0.025, shrink=shrink)
    if scale.names:
        bar.set_ticks(list(range(len(scale.names))), labels=scale.names)
        bar.ax.tick_params(length=0)
    elif isinstance(scale.norm, colors.TwoSlopeNorm):
        low, high = scale.norm.vmin or 0, scale.norm.vmax or 0
        ticks = [low, low / 2, 0, high / 2, high]
        bar.set_ticks(ticks, labels=[f"{tick:g}".replace("-", "−") for tick in ticks])


def _without_dips(y: np.ndarray) -> Limits:
    """Limits that cut off a few deep dips, if there are any. One superstable point would flatten all the rest."""
    if np.isfinite(y).sum() <= _FEW_POINTS:
        return None
    lowest, low, high = np.percentile(y[np.isfinite(y)], [0, _OUTLIER_PERCENTILE, 100])
    span = max(high, 0) - low
    return (low - span / 2, max(high, 0) + span / 10) if lowest < low - _OUTLIER_SPANS * span < low else None


def _with_entry(entry: Artist, overlay: Overlay) -> list[Artist]:
    return [entry, *overlay()]


def draw_contours(ax: Axes, exact: xr.Dataset, chosen: Selection) -> list[Artist]:
    """Those of the map's variable in `exact`, if it has that, and thin ones of the map itself at the same levels."""
    name, dims = chosen.values.name, chosen.status.dims
    if name not in exact:
        return []
    if set(exact[name].dims) != set(dims) or len(dims) != 2:
        raise InputError(
            f"contours need the two axes of the map, and {name} has {', '.join(map(str, exact[name].dims))}"
        )

    def plane(values: xr.DataArray) -> list[np.ndarray]:
        return [*(values[dim].values for dim in dims), values.transpose(*dims).values.T]

    low, high = float(exact[name].min()), float(exact[name].max())
    levels = [level for level in ticker.MaxNLocator(_CONTOURS).tick_values(low, high) if low < level < high]
    theirs = ax.contour(*plane(exact[name]), levels, colors="white", linewidths=1.6)
    ax.clabel(theirs, fontsize=9)
    ax.contour(*plane(chosen.values), levels, colors="black", linewidths=0.4)
    edged = [patheffects.withStroke(linewidth=2.6, foreground="0.5")]
    return [
        Line2D([], [], color="white", linewidth=1.6, path_effects=edged, label=exact.attrs.get("title", "exact")),
        Line2D([], [], color="black", linewidth=0.4, label="the scan at the same levels"),
    ]


def draw_curves(ax: Axes, chosen: Selection, limits: Limits, overlay: Overlay) -> None:
    [dim] = chosen.status.dims
    values = chosen.values.transpose(dim, ...)
    x = values[dim].values
    # In NumPy, since xarray's arithmetic imports Dask's arrays if they are installed, which takes longer than drawing.
    shown = (chosen.status.values == 0) | (values.name == "status")
    y: np.ndarray = np.where(shown, np.asarray(values, float).T, np.nan).T
    style, meanings, lines = values.attrs.get("style"), values.attrs.get("flag_meanings"), []
    if style == "cloud":
        size = float(np.clip(900 / len(x), 0.9, 4))
        ax.plot(np.repeat(x, y[0].size), y.ravel(), ".", color=INK, markersize=size, markeredgewidth=0, rasterized=True)
    elif style == "count" or meanings:
        ax.plot(x, y, ".", color=INK, markersize=3)
        ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        if meanings:
            ax.set_yticks(range(len(meanings.split())), [name.replace("_", " ") for name in meanings.split()])
    else:
        for i, column in enumerate(y.reshape(len(x), -1).T):
            known = np.pad(np.isfinite(column), 1)
            alone = known[1:-1] & ((~known[:-2] & ~known[2:]) | (len(x) <= _FEW_POINTS))
            name, colour = (f"{values.dims[1]} {i}", f"C{i}") if y.ndim > 1 else (None, INK)
            lines += ax.plot(x, column, ".-", markevery=alone, markersize=4, linewidth=0.9, color=colour, label=name)
    if chosen.is_noisy and chosen.errors is not None and y.ndim == 1:
        error = chosen.errors.values
        ax.fill_between(x, y - error, y + error, color=INK, alpha=0.25, linewidth=0)
        overlay = functools.partial(_with_entry, Patch(facecolor=INK, alpha=0.25, label="standard error"), overlay)
    if style == "signed":
        limits = limits or _without_dips(y)
        ax.axhline(0, color="0.5", linewidth=0.6, zorder=0)
    edges = edges_of(x)
    gaps = gaps_in(chosen, np.isnan(y.reshape(len(x), -1)).all(axis=1), plain=False)
    if chosen.unsettled is not None and chosen.unsettled.any():
        gaps.insert(0, (chosen.unsettled, (UNSETTLED, "unsettled")))
    for where, (colour, _) in gaps:
        spans = list(zip(edges[:-1][where], np.diff(edges)[where], strict=True))
        ax.broken_barh(spans, (0, 0.025), color=colour, linewidth=0.3, transform=ax.get_xaxis_transform())
    _format_axis(ax.xaxis, ax.set_xscale, values[dim])
    name = label(values)
    ax.set(xlim=(edges[0], edges[-1]), ylabel=name if "$" in name else textwrap.fill(name, _LABEL_WIDTH))
    add_legend(ax, [*(lines if 1 < len(lines) <= _MOST_NAMED else []), *overlay()], [entry for _, entry in gaps])
    ax.set_ylim(limits)


def draw_orbit(ax: Axes, values: xr.DataArray, limits: Limits) -> None:
    t = values["t"]
    if values.ndim > 1:  # space and time
        scale = scale_for(values, limits)
        field = values.values.reshape(len(t), -1).T
        place = next((name for name in ("x", "x_axis") if name in values.dims), None)
        low, high = edges_of(values[place].values)[[0, -1]] if place else (-0.5, len(field) - 0.5)
        extent = (float(t[0]), float(t[-1]), low, high)
        image = ax.imshow(field, cmap=scale.cmap, norm=scale.norm, origin="lower", aspect="auto", extent=extent)
        ax.figure.colorbar(image, ax=ax, label=label(values), extend=scale.extend, pad=0.025)
        ax.set_ylabel(label(values[place]) if place else "site")
        return
    dots = t.dtype.kind == "i"
    ax.plot(t, values, "." if dots else "-", color=INK, linewidth=0.9, markersize=float(np.clip(600 / len(t), 1, 5)))
    ax.set(ylabel=label(values), ylim=limits)
    ax.margins(x=0.01 if dots else 0)


def mark_spikes(ax: Axes, times: np.ndarray) -> None:
    """A tick for each along the top."""
    heights, frame = np.ones(len(times)), ax.get_xaxis_transform()
    ax.plot(times, heights, marker=TICKDOWN, linestyle="", color=_SPIKE, markersize=6, transform=frame, scaley=False)
