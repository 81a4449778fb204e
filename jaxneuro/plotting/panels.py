"""The kinds of panel: a map over two axes, curves or dots over one, and an orbit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..phase.isochrons import isochrons
from .colours import DOUBTS, UNSETTLED, failure, scale_for
from .selection import Selection, label

INK = "#1f3b63"
#: An unsettled point. It shows on dark and on light colours.
_DOT: dict[str, Any] = {"marker": "o", "markerfacecolor": "black", "markeredgecolor": "white", "markeredgewidth": 0.5}
#: The most such dots along an axis of a map.
_MOST_DOTS = 110
Limits = tuple[float, float] | None
#: Draws over a panel, and returns what the key should show.
Overlay = Callable[[], list[Any]]


def _is_geometric(axis: np.ndarray) -> bool:
    if len(axis) < 3 or axis[0] <= 0 or axis[-1] < 2 * axis[0]:
        return False
    steps = np.diff(np.log(axis))
    return bool(np.allclose(steps, steps[0], rtol=1e-3))


def _edges(axis: np.ndarray) -> np.ndarray:
    """The borders of the cells around the points."""
    forth, back = (np.log, np.exp) if _is_geometric(axis) else (np.asarray, np.asarray)
    x = forth(axis.astype(float))
    x = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]]) if len(x) > 1 else x + np.array([-1, 0, 1])
    return back((x[1:] + x[:-1]) / 2)


def _dress(axis: Any, set_scale: Any, coordinate: xr.DataArray) -> None:
    axis.set_label_text(label(coordinate))
    if _is_geometric(coordinate.values):
        set_scale("log")
    elif coordinate.size <= 6:
        axis.set_major_locator(ticker.FixedLocator(coordinate.values.tolist()))
    else:
        axis.set_major_formatter(ticker.ScalarFormatter(useOffset=False, useMathText=True))
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))


def _gaps(chosen: Selection, missing: np.ndarray, plain: bool = True) -> list[tuple[np.ndarray, tuple[str, str]]]:
    """Where there is no value, with a colour and a name for each reason. `plain` adds those that have none."""
    status = chosen.status.values
    doubts = np.zeros(status.shape) if chosen.doubts is None else chosen.doubts.transpose(*chosen.status.dims).values
    gaps = [(missing & (status == 0) & (doubts == code), entry) for code, entry in DOUBTS.items() if code or plain]
    gaps += [(status == code, failure(int(code))) for code in np.unique(status) if code]
    return [(where, entry) for where, entry in gaps if where.any()]


def key(ax: Axes, entries: list[tuple[str, str]], more: list[Any] | None = None) -> None:
    handles = [*(more or []), *(Patch(facecolor=colour, label=name) for colour, name in entries)]
    if handles:
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=3.6,
            ncols=3 if max(len(str(h.get_label())) for h in handles) > 12 else 4,
            columnspacing=1.2,
            frameon=False,
        )


def stack(axes: list[Axes]) -> None:
    """Panels above one another share one label below, and one key."""
    if len(axes) < 2:
        return
    handles: dict[str, Any] = {}
    for ax in axes:
        if legend := ax.get_legend():
            handles |= {str(handle.get_label()): handle for handle in legend.legend_handles if handle}
            legend.remove()
        ax.set_xlabel(ax.get_xlabel() if ax is axes[-1] else "")
        ax.yaxis.label.set_fontsize(10.5)
    key(axes[-1], [], list(handles.values()))


def _unsettled_key() -> Line2D:
    return Line2D([], [], linestyle="", markersize=5, label="unsettled", **_DOT)


def _mark_unsettled(ax: Axes, chosen: Selection, across: np.ndarray, up: np.ndarray) -> list[Any]:
    """Stipples them, which leaves their values to be seen. On a fine grid a dot stands for a block with many."""
    if chosen.unsettled is None or not chosen.unsettled.any():
        return []
    cells = np.argwhere(chosen.unsettled)
    block = np.ceil(np.array(chosen.unsettled.shape) / _MOST_DOTS).astype(int)
    _, firsts, counts = np.unique(cells // block, axis=0, return_index=True, return_counts=True)
    i, j = cells[firsts[counts >= block.prod() / 2]].T
    size = float(np.clip(90 / max(chosen.unsettled.shape), 1.1, 4))
    style: dict[str, Any] = _DOT | {"markersize": size, "markeredgewidth": size / 6}
    x, y = (across[i] + across[i + 1]) / 2, (up[j] + up[j + 1]) / 2
    ax.plot(x, y, linestyle="", scalex=False, scaley=False, rasterized=True, **style)
    return [_unsettled_key()]


def draw_map(ax: Axes, chosen: Selection, limits: Limits, overlay: Overlay) -> None:
    status = chosen.status.values
    values = chosen.values.transpose(*chosen.status.dims)
    x, y = (values[dim] for dim in values.dims)
    scale = scale_for(values.where(status == 0), limits)
    # Colours are worked out here, as bytes: that takes far less memory than a mesh of floats.
    pixels = scale.cmap(scale.norm(np.nan_to_num(scale.shown)), bytes=True)
    entries = []
    layers = _gaps(chosen, np.isnan(scale.shown))
    for where, entry in layers:
        pixels[where] = np.round(255 * np.array(colors.to_rgba(entry[0])))
        entries.append(entry)
    if chosen.unsettled is not None and max(status.shape) > _MOST_DOTS:  # a line of them is too thin to stipple
        pixels[chosen.unsettled, :3] //= 2
    across, up = _edges(x.values), _edges(y.values)
    _dress(ax.xaxis, ax.set_xscale, x)
    _dress(ax.yaxis, ax.set_yscale, y)
    if all(np.allclose(np.diff(e), e[1] - e[0], rtol=1e-4, atol=0) for e in (across, up)):
        extent = (across[0], across[-1], up[0], up[-1])
        image = ax.imshow(pixels.swapaxes(0, 1), origin="lower", extent=extent, aspect="auto", interpolation="nearest")
        image.set_mouseover(False)  # a toolbar would show the colour's bytes as if they were the value
    else:
        ax.pcolormesh(across, up, pixels.swapaxes(0, 1), rasterized=True)
    marks = _mark_unsettled(ax, chosen, across, up)
    if values.attrs.get("style") == "cyclic" and min(values.shape) > 1:
        lines = [line for level in isochrons(values).values() for line in level]
        ax.add_collection(LineCollection(lines, colors="#ffd24d", linewidths=0.7), autolim=False)
    bar = ax.figure.colorbar(
        ScalarMappable(scale.norm, scale.cmap), ax=ax, extend=scale.extend, label=label(values), pad=0.025
    )
    if scale.names:
        bar.set_ticks(list(range(len(scale.names))), labels=scale.names)
        bar.ax.tick_params(length=0)
    elif isinstance(scale.norm, colors.TwoSlopeNorm):
        low, high = scale.norm.vmin or 0, scale.norm.vmax or 0
        ticks = [low, low / 2, 0, high / 2, high]
        bar.set_ticks(ticks, labels=[f"{tick:g}".replace("-", "−") for tick in ticks])
    key(ax, entries, marks + overlay())


def draw_curves(ax: Axes, chosen: Selection, limits: Limits, overlay: Overlay) -> None:
    [dim] = chosen.status.dims
    values = chosen.values.transpose(dim, ...)
    x, y = (
        values[dim].values,
        np.asarray(values.where(chosen.status == 0) if values.name != "status" else values, float),
    )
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
            alone = known[1:-1] & ((~known[:-2] & ~known[2:]) | (len(x) <= 40))
            name, colour = (f"{values.dims[1]} {i}", f"C{i}") if y.ndim > 1 else (None, INK)
            lines += ax.plot(x, column, ".-", markevery=alone, markersize=4, linewidth=0.9, color=colour, label=name)
    if style == "signed":
        if limits is None and np.isfinite(y).sum() > 40:  # a superstable point would flatten all the rest
            lowest, low, high = np.percentile(y[np.isfinite(y)], [0, 2, 100])
            span = max(high, 0) - low
            limits = (low - span / 2, max(high, 0) + span / 10) if lowest < low - 2 * span < low else None
        ax.axhline(0, color="0.5", linewidth=0.6, zorder=0)
    edges = _edges(x)
    gaps = _gaps(chosen, np.isnan(y.reshape(len(x), -1)).all(axis=1), plain=False)
    if chosen.unsettled is not None and chosen.unsettled.any():
        gaps.insert(0, (chosen.unsettled, (UNSETTLED, "unsettled")))
    for where, (colour, _) in gaps:
        spans = list(zip(edges[:-1][where], np.diff(edges)[where], strict=True))
        ax.broken_barh(spans, (0, 0.025), color=colour, linewidth=0.3, transform=ax.get_xaxis_transform())
    _dress(ax.xaxis, ax.set_xscale, values[dim])
    ax.set(xlim=(edges[0], edges[-1]), ylabel=label(values))
    key(ax, [entry for _, entry in gaps], (lines if 1 < len(lines) <= 10 else []) + overlay())
    ax.set_ylim(limits)


def draw_orbit(ax: Axes, values: xr.DataArray, limits: Limits) -> None:
    t = values["t"]
    if values.ndim > 1:  # space and time
        scale = scale_for(values, limits)
        field = values.values.reshape(len(t), -1).T
        placed = "x" in values.dims
        low, high = _edges(values["x"].values)[[0, -1]] if placed else (-0.5, len(field) - 0.5)
        extent = (float(t[0]), float(t[-1]), low, high)
        image = ax.imshow(field, cmap=scale.cmap, norm=scale.norm, origin="lower", aspect="auto", extent=extent)
        ax.figure.colorbar(image, ax=ax, label=label(values), extend=scale.extend, pad=0.025)
        ax.set_ylabel(label(values["x"]) if placed else "site")
        return
    dots = t.dtype.kind == "i"
    ax.plot(t, values, "." if dots else "-", color=INK, linewidth=0.9, markersize=float(np.clip(600 / len(t), 1, 5)))
    ax.set(ylabel=label(values), ylim=limits)
    ax.margins(x=0.01 if dots else 0)
