"""`curves`: bifurcations followed in two parameters.

Each seed is continued coarsely along both parameters. Every new bifurcation on those lines is then continued in both,
with its test function as one more equation.
"""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ..core import parameters
from ..core.errors import InputError, check_number, unknown
from ..core.labels import label_for, title_for
from ..core.model import Model
from ..core.precision import using
from ..dynamics.systems.system import Solving
from .continuation.arclength import Continuation
from .continuation.borders import trace_border
from .continuation.corrector import Solution, correct, correct_fixed
from .continuation.family import Ranges, family_for
from .continuation.identity import CLOSE_BULGE, Catalogue, Traced, period_of
from .continuation.seeds import seeds_in
from .continuation.superstable import superstable_orbits
from .records import Curve, Curves
from .solutions.orbits import Box
from .solutions.periodic import need_cycles

KINDS = ("fold", "hopf", "doubling", "torus", "superstable", "border")
#: The longest steps. The search for bifurcations only has to bracket them, whereas a curve must look smooth.
_SEARCH_STEP, _CURVE_STEP = 0.05, 0.02
#: Seeds and located points are solutions already, so a corrector that moves further than this has found another.
_REACH = 1e-3
#: Points crowd against a border. One must be this share of the ranges away to give a direction towards it.
_APART = 1e-5


def curves(
    model: Model,
    over: Ranges | xr.Dataset,
    kinds: Sequence[str] | str = KINDS,
    *,
    periods: Sequence[int] = (1,),
    cycles: bool | None = None,
    box: Box | None = None,
    solver: str | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
) -> Curves:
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
    fine scan finds more than the default seeds, 16 points, do. For a map of one variable, the superstable orbits on
    18 lines across the plane are seeds too, which reaches the narrowest windows.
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
        found = Catalogue()
        if family.orbits.discrete and family.size == 1 and not family.orbits.space.initial[0].ndim:
            for solution in superstable_orbits(family, periods):
                curve = _add_curve(found, solution, solution)
                # The middle of each third of a superstable curve seeds the other curves of its window.
                for seed in curve[len(curve) // 6 :: len(curve) // 3 + 1] if kinds != ["superstable"] else ():
                    _add_curves_near(found, seed._replace(problem=replace(seed.problem, condition="")), kinds)
        for seed in seeds_in(family, scan, periods, not family.orbits.autonomous if cycles is None else cycles):
            _add_curves_near(found, seed, kinds)
    traced = [_record(known) for known in found if known.start.kind in kinds and len(known.solutions) > 1]
    spans = {name: (float(a), float(b)) for name, a, b in zip(family.names, family.low, family.high, strict=True)}
    labels = {"title": title_for(model, spans), **{name: label_for(model, name) for name in spans}}
    return Curves(sorted(traced, key=lambda curve: (curve.period or 0, KINDS.index(curve.kind))), spans, labels)


def _record(curve: Traced) -> Curve:
    first, columns = curve.solutions[0], np.array([solution.parameters for solution in curve.solutions]).T
    values = dict(zip(first.problem.family.names, columns, strict=True))
    return Curve(curve.start.kind, first.problem.on, period_of(first), values, curve.ends)


def _add_curve(found: Catalogue, point: Solution, inner: Solution) -> list[Solution]:
    """The curve through a bifurcation, or nothing if it is known already."""
    if found.holds(point, CLOSE_BULGE):
        return []
    return found.add(point, *(trace_border(point, inner) if point.kind == "border" else _trace(point))).solutions


def _as_scanned(model: Model, scan: xr.Dataset) -> tuple[Model, Ranges]:
    """The model with the scan's fixed values, and the ranges of its axes."""
    if "status" not in scan or scan["status"].ndim != 2:
        raise InputError("curves needs a scan over two parameters; cut other axes first, as with .sel(eps=0.2)")
    if scan.attrs.get("model", parameters.name_of(model)) != parameters.name_of(model):
        raise InputError(f"the scan is of {scan.attrs['model']}, not of {parameters.name_of(model)}")
    known = parameters.leaves(model)
    fixed = json.loads(scan.attrs.get("request", "{}")).get("set", {})
    fixed |= {name: value.item() for name, value in scan.coords.items() if not value.ndim}
    plain = {k: v for k, v in fixed.items() if k in known and isinstance(known[k].value, str) == isinstance(v, str)}
    ranges = {str(dim): (float(scan[dim].min()), float(scan[dim].max())) for dim in scan["status"].dims}
    return model.replace({k: v for k, v in plain.items() if v is not None}), ranges


def _add_curves_near(found: Catalogue, seed: Solution, kinds: list[str]) -> None:
    """Traces the curves that cross the two lines through a seed."""
    borders = "border" in kinds
    sought = [kind for kind in seed.problem.kinds() if kind in kinds or (kind == "fold" and borders)]
    for moving in (0, 1):
        start = correct_fixed(seed.problem, seed.u, _REACH, first=moving)
        if start is None or not (sought or borders):
            continue
        held = np.eye(len(seed.u))[-1 - moving]
        line = Continuation(held, _SEARCH_STEP, sought, borders=borders, coarse=True).both_ways(start)[0]
        for i, point in enumerate(line):
            if point.kind in kinds and (inner := _stable_side(line, i) if point.kind == "border" else start):
                _add_curve(found, point, inner)


def _stable_side(line: list[Solution], i: int) -> Solution | None:
    """A stable orbit beside the border at `line[i]`. A border that has none is not traced."""
    width, border = line[i].problem.family.width, line[i].parameters
    for side in (line[i::-1], line[i:]):
        near = next((s for s in side if np.linalg.norm((s.parameters - border) / width) > _APART), None)
        if near and not near.unstable:
            return near
    return None


def _trace(point: Solution) -> tuple[list[Solution], tuple[str, str]]:
    """The curve on which the test function of a bifurcation vanishes."""
    problem = replace(point.problem, condition=point.kind)
    if point.kind == "superstable":  # the turning point must be the first node
        first = np.abs(point.summary.slopes).argmin()
        point = point._replace(u=np.append(np.roll(point.nodes, -first, axis=0), point.u[problem.size :]))
    with np.errstate(all="ignore"):
        jacobian = problem.evaluate(point.u).jacobian * problem.scale
    start = correct(problem, point.u, np.linalg.svd(jacobian)[2][-1], _REACH) if np.isfinite(jacobian).all() else None
    return Continuation(longest=_CURVE_STEP, kinds=[], borders=False).both_ways(start) if start else ([point], ("", ""))
