"""`curves`: bifurcations followed in two parameters."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from ..core import parameters
from ..core.errors import InputError, check_number, unknown
from ..core.labels import label_for, title_for
from ..core.precision import using
from ..dynamics.system import Solving
from . import starts
from .borders import trace_border
from .continuation import SCOUTED, Spot, both_ways, correct, pinned
from .diagram import family_for, on_of
from .family import Family
from .identity import fingerprint, lies_on
from .orbits import Box
from .periodic import need_cycles
from .problems import Loop
from .records import Curve, Curves

KINDS = ("fold", "hopf", "doubling", "torus", "superstable", "border")
#: The most regions of a scan that are used as seeds, for each value that marks them.
_MOST_REGIONS = 8


def curves(
    model: Any, over: Mapping[str, tuple[float, float]] | xr.Dataset, kinds: Sequence[str] | str = KINDS, *,
    periods: Sequence[int] = (1,), cycles: bool | None = None, box: Box | None = None, solver: str | None = None,
    dt: float | None = None, rtol: float | None = None, atol: float | None = None, max_steps: int | None = None,
) -> Curves:  # fmt: skip
    """Bifurcation curves in a plane of two parameters. Draw them on a scan with `plot(scan, overlay=...)`.

    Args:
        over: the two ranges, or a finished scan. A scan gives the ranges, the fixed values and, from its
            `period`, `locking_periods`, `equilibria`, `stable` or `regime`, a seed in each of its regions.
        kinds: of "fold", "hopf", "doubling", "torus", "superstable" (for maps of one variable) and
            "border". The folds of a cycle are its saddle-nodes, which bound an Arnold tongue. A border is
            where a stable orbit ends at a discontinuity or by grazing a threshold.
        periods: those of the orbits, in steps of a map or periods of a drive.
        cycles: whether to follow cycles. By default yes, except for an autonomous flow, where it is slow.

    The other arguments are those of `branch`. Each seed's orbit is followed along both parameters, and a
    curve is traced from each new bifurcation on the way. A curve that no such line meets is missed, so a
    fine scan finds more than the default seeds, a 4 × 4 grid, do.
    """
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    for kind in kinds:
        if kind not in KINDS:
            raise unknown("kind of curve", kind, KINDS)
    for period in periods:
        check_number("a period", period, whole=True)
    scan = over.squeeze() if isinstance(over, xr.Dataset) else None
    model, ranges = (model, over) if scan is None else _as_scanned(model, scan)
    with using(64):
        family = family_for(model, ranges, 2, box, Solving(solver, dt, rtol, atol, max_steps))
        need_cycles(family.orbits)
        found: list[tuple[str, list[Spot], tuple[str, str]]] = []
        lines: list[tuple[tuple[Any, ...], np.ndarray]] = []
        for seed in _seeds(family, scan, periods, not family.orbits.autonomous if cycles is None else cycles):
            for spot, inner in _bifurcations(seed, kinds):
                group = (spot.kind, on_of(spot), _period(spot))
                if not any(group == other and lies_on(fingerprint(spot), line) for other, line in lines):
                    spots, ends = trace_border(spot, inner) if spot.kind == "border" else _trace(spot)
                    lines.append((group, np.array([fingerprint(each) for each in spots])))
                    found += [(spot.kind, spots, ends)] * (len(spots) > 1)
    traced = [
        Curve(
            kind,
            on_of(spots[0]),
            _period(spots[0]),
            dict(zip(family.names, np.array([s.parameters for s in spots]).T, strict=True)),
            ends,
        )
        for kind, spots, ends in found
    ]
    spans = {name: (float(a), float(b)) for name, a, b in zip(family.names, family.low, family.high, strict=True)}
    labels = {"title": title_for(model, spans), **{name: label_for(model, name) for name in spans}}
    return Curves(sorted(traced, key=lambda curve: (curve.period or 0, KINDS.index(curve.kind))), spans, labels)


def _as_scanned(model: Any, scan: xr.Dataset) -> tuple[Any, dict[str, tuple[float, float]]]:
    """The model with the scan's fixed values, and the ranges of its axes."""
    if "status" not in scan or scan["status"].ndim != 2:
        raise InputError("curves needs a scan over two parameters; cut other axes first, as with .sel(eps=0.2)")
    if scan.attrs.get("model", parameters.name_of(model)) != parameters.name_of(model):
        raise InputError(f"the scan is of {scan.attrs['model']}, not of {parameters.name_of(model)}")
    known = parameters.leaves(model)
    fixed = json.loads(scan.attrs.get("request", "{}")).get("set", {})
    fixed |= {name: value.item() for name, value in scan.coords.items() if not value.ndim}
    plain = {
        k: v
        for k, v in fixed.items()
        if k in known and isinstance(known[k].value, str) == isinstance(v, str) and v is not None
    }
    return model.replace(plain), {
        str(dim): (float(scan[dim].min()), float(scan[dim].max())) for dim in scan["status"].dims
    }


def _period(spot: Spot) -> int | None:
    loop = spot.problem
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


def _seeds(family: Family, scan: xr.Dataset | None, periods: Sequence[int], cycles: bool) -> Iterator[Spot]:
    orbits, width = family.orbits, family.high - family.low
    # A lattice, tilted so that no two seeds share a line.
    grid = [family.low + width * np.array([(i + 0.53) / 16, (5 * i % 16 + 0.47) / 16]) for i in range(16)]
    for p in [*(() if scan is None else _places(family, scan, periods)), *grid]:
        p = np.clip(p, family.low + 1e-6 * width, family.high - 1e-6 * width)
        searched = (
            periods if orbits.discrete and any(p is q or (p == q).all() for q in grid) else [1] * orbits.autonomous
        )
        spots = [starts.from_points(family, trail, p) for period in searched for trail in family.census(p, period)]
        spots += [starts.from_simulation(family, p)] if cycles else []
        for spot in filter(None, spots):
            if _period(spot) in (None, *periods) and not (orbits.discrete and abs(spot.spectrum).max() > SCOUTED):
                yield spot


def _bifurcations(seed: Spot, kinds: list[str]) -> Iterator[tuple[Spot, Spot]]:
    """Those on the two lines through a seed, each with an ordinary point beside it."""
    for moving in (0, 1):
        start = pinned(seed.problem, seed.u, 1e-3, first=moving)
        sought = [kind for kind in seed.problem.kinds() if kind in kinds or (kind == "fold" and "border" in kinds)]
        if start is None or not (sought or "border" in kinds):
            continue
        spots = both_ways(
            start,
            held=np.eye(len(seed.u))[-1 - moving],
            kinds=sought,
            borders="border" in kinds,
            scouting=True,
            longest=0.05,
        )[0]
        for i, spot in enumerate(spots):
            if spot.kind == "border":  # only where it bounds a stable orbit
                sides = [next((s for s in side if _apart(s, spot)), None) for side in (spots[i::-1], spots[i:])]
                yield from [(spot, side) for side in sides if side and not side.unstable and "border" in kinds][:1]
            elif spot.kind in kinds:
                yield spot, start


def _apart(a: Spot, b: Spot) -> bool:
    family = a.problem.family
    return bool(np.linalg.norm((a.parameters - b.parameters) / (family.high - family.low)) > 1e-5)


def _trace(spot: Spot) -> tuple[list[Spot], tuple[str, str]]:
    problem = replace(spot.problem, condition=spot.kind)
    with np.errstate(all="ignore"):
        jacobian = problem.evaluate(spot.u).jacobian * problem.scale
    start = (
        correct(problem, spot.u, np.linalg.svd(jacobian)[2][-1], reach=1e-3) if np.isfinite(jacobian).all() else None
    )
    return both_ways(start, kinds=[], longest=0.02, borders=False) if start else ([spot], ("", ""))
