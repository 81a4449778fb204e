"""The picture of a scan that carries the state: both directions, and where they differ."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .panels import INK, Limits, Overlay, add_legend, draw_curves, draw_map, edges_of
from .selection import Selection, label

#: The directions differ where they are further apart than this share of the variable's range, which the eye can see.
_VISIBLE = 0.02
#: They must also be so many standard errors apart, if the variable has one, since chaos never repeats itself.
_STANDARD_ERRORS = 4
_DOWN, _DIFFERING = "#cc3311", "#f6e3b4"


def differing(up: Selection, down: Selection) -> np.ndarray:
    """The points at which both directions have a result, and these are not the same."""
    a, b = (np.asarray(own.values.transpose(*own.status.dims, ...), float) for own in (up, down))
    a, b = (x.reshape(*up.status.shape, -1) for x in (a, b))
    known = np.concatenate([a[np.isfinite(a)], b[np.isfinite(b)]])
    is_exact = "flag_meanings" in up.values.attrs or up.values.attrs.get("style") == "count"
    allowed = np.asarray(0 if is_exact or not known.size else _VISIBLE * np.ptp(known))
    if up.errors is not None and down.errors is not None:
        errors = ((up.errors**2 + down.errors**2) ** 0.5).transpose(*up.status.dims, ...)
        allowed = allowed + _STANDARD_ERRORS * np.nan_to_num(errors.values.reshape(a.shape))
    if up.values.attrs.get("style") == "cloud":  # samples come in any order
        a, b = (np.stack([np.fmin.reduce(x, axis=-1), np.fmax.reduce(x, axis=-1)], axis=-1) for x in (a, b))
    apart = ((abs(a - b) > allowed) | (np.isnan(a) != np.isnan(b))).any(axis=-1)
    return apart & (up.status.values == 0) & (down.status.values == 0)


def draw_both_ways(ax: Axes, up: Selection, down: Selection, limits: Limits, overlay: Overlay) -> None:
    """Over one axis: the two curves, on a band where they differ."""
    [dim] = up.status.dims
    entries: dict[str, Artist] = {}
    for own, colour, name in ((down, _DOWN, "down"), (up, INK, "up")):
        before = len(ax.lines)
        draw_curves(ax, own, None, list)
        lines = [line for line in ax.lines[before:] if line.get_zorder() > 0]
        for line in lines:
            line.set(color=colour, label=name, linewidth=2.4 if own is down else 1.0)
            line.set_markersize(line.get_markersize() * (1.6 if own is down else 1))
        legend = ax.get_legend()
        marks = [one for one in (legend.legend_handles if legend else ()) if isinstance(one, Patch)]
        entries = {name: lines[0], **entries, **{str(one.get_label()): one for one in marks}}
        ax.autoscale(axis="y")
    edges, apart = edges_of(up.values[dim].values), differing(up, down)
    spans = list(zip(edges[:-1][apart], np.diff(edges)[apart], strict=True))
    ax.broken_barh(spans, (0, 1), color=_DIFFERING, linewidth=0.3, transform=ax.get_xaxis_transform(), zorder=-1)
    add_legend(ax, [*entries.values(), *overlay()], [(_DIFFERING, "the directions differ")] * bool(apart.any()))
    ax.set_ylim(limits)


def draw_hatched(ax: Axes, up: Selection, down: Selection, limits: Limits, overlay: Overlay) -> None:
    """Over two axes: the map going up, hatched where going down gives something else."""
    apart, marks = differing(up, down), list[Artist]()
    if apart.any():
        # Each cell gets two points on each axis, so that the outline follows the borders of the cells.
        x, y = (np.repeat(edges_of(up.values[dim].values), 2)[1:-1] for dim in up.status.dims)
        cells = apart.repeat(2, axis=0).repeat(2, axis=1).T.astype(float)
        hatching = ax.contourf(x, y, cells, [0.5, 1.5], colors="none", hatches=["////"], zorder=2)
        hatching.set(edgecolor=_DOWN, linewidth=0.6)
        marks.append(Patch(facecolor="none", edgecolor=_DOWN, hatch="////", label="going down differs"))
    values = up.values.assign_attrs(label=f"{label(up.values)}, going up")
    draw_map(ax, up._replace(values=values), limits, lambda: [*marks, *overlay()])
