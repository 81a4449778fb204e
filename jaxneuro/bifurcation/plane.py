"""`curves`: bifurcations followed in two parameters, and the points of codimension two on them."""

import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from tqdm import tqdm

from ..core import parameters
from ..core.errors import InputError, check_number, unknown
from ..core.labels import label_for, title_for
from ..core.model import Model
from ..core.precision import using
from ..dynamics.systems.system import Solving
from .continuation import seeds
from .continuation.arclength import CLOSED, STALLED, STUCK, TOO_SLOW
from .continuation.atlas import Atlas
from .continuation.connections import CONNECTIONS, HOMOCLINIC
from .continuation.corrector import Solution
from .continuation.degeneracies import BAUTIN, BOGDANOV_TAKENS, is_hopf
from .continuation.family import Family, Ranges, family_for
from .continuation.identity import Traced, period_of
from .continuation.normal_forms import first_lyapunov_coefficient
from .continuation.problems import SHRINKS
from .continuation.superstable import superstable_orbits
from .diagram import ordered_spectrum, state_of
from .records import POINT_NAMES, Curve, CurvePoint, Curves
from .solutions.orbits import Box
from .solutions.periodic import need_cycles

KINDS = ("fold", "hopf", "doubling", "torus", "superstable", "border", *CONNECTIONS)
#: Two curves have located the same point if they agree to this share of the ranges and of the box.
_SAME_POINT = 1e-6
#: Where the orbits of each kind of curve shrink onto an equilibrium. Their equations are singular there, so the curve
#: stops short. It is joined to such a point within these shares of the ranges, and of the box.
_BIRTHPLACES, _JOINED_PLACE, _JOINED_STATE = {"fold": BAUTIN, HOMOCLINIC: BOGDANOV_TAKENS}, 0.02, 0.05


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
    progress: bool | None = None,
) -> Curves:
    """Bifurcation curves in a plane of two parameters. Draw them on a scan with `plot(scan, overlay=...)`.

    Args:
        over: the two ranges, or a finished scan. A scan gives the ranges, the fixed values and, from its
            `period`, `locking_periods`, `equilibria`, `stable` or `regime`, a seed in each of its regions.
        kinds: of "fold", "hopf", "doubling", "torus", "superstable" (for maps of one variable), "border",
            "homoclinic" and "snic" (a saddle-node on the invariant circle). The folds of a cycle are its
            saddle-nodes, which bound an Arnold tongue. A border is where a stable orbit ends at a
            discontinuity or by grazing a threshold.
        periods: those of the orbits, in steps of a map or periods of a drive.
        cycles: whether to follow cycles. For an autonomous flow that is slow, so by default it is done only if
            `kinds` singles out a curve that needs them. For any other model it is done by default.
        progress: whether to show a progress bar. By default, only on a terminal.

    The other arguments are those of `branch`. Each seed's orbit is followed along both parameters, and a
    curve is traced from each new bifurcation on the way. A curve that no such line meets is missed, so a
    fine scan finds more than the default seeds, 16 points, do. For a map of one variable, the superstable orbits on
    18 lines across the plane are seeds too, which reaches the narrowest windows. The result's `points` are the
    Bogdanov–Takens, cusp, Bautin, zero-Hopf and saddle-node loop points on the curves.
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
        notes = family.leave_out_continua()
        cycles = not family.orbits.autonomous or _need_cycles(set(kinds)) if cycles is None else cycles
        found = _search(family, scan, kinds, periods, cycles, None if progress is None else not progress)
        notes += _untraced(found.untraced)
        for note in notes:
            logging.getLogger("jaxneuro").warning(note)
        marks = _distinct([solution for curve in found for solution in curve.solutions if solution.kind in POINT_NAMES])
        wanted = [curve for curve in found.distinct() if curve.start.kind in kinds]
        traced = [_record(curve.start.kind, *piece, marks) for curve in wanted for piece in _pieces(curve)]
    spans = {name: (float(a), float(b)) for name, a, b in zip(family.names, family.low, family.high, strict=True)}
    labels = {"title": title_for(model, spans), **{name: label_for(model, name) for name in spans}}
    return Curves(sorted(traced, key=lambda curve: (curve.period or 0, KINDS.index(curve.kind))), spans, labels, notes)


def _untraced(points: list[Solution]) -> Iterator[str]:
    """A note for each kind of bifurcation that has no curve, with the places at which it was met."""
    places: dict[str, dict[str, None]] = {}
    for point in sorted(points, key=lambda point: point.parameters.tolist()):
        name = f"{point.kind} of {'equilibria' if point.problem.on == 'equilibrium' else 'cycles'}"
        name += f" of multiplicity {point.multiplicity}" * (point.multiplicity > 1)
        places.setdefault(name, {})[f"({point.parameters[0]:.6g}, {point.parameters[1]:.6g})"] = None
    for name, found in places.items():
        names = ", ".join(points[0].problem.family.names)
        yield f"no curve can be traced through the {name}, which was met at ({names}) = {', '.join(found)}"


def _need_cycles(kinds: set[str]) -> bool:
    """Whether the caller has asked an autonomous flow for curves that only its cycles have."""
    return kinds != set(KINDS) and (not kinds.isdisjoint(CONNECTIONS) or kinds.isdisjoint(("fold", "hopf", "border")))


def _search(
    family: Family, scan: xr.Dataset | None, kinds: list[str], periods: Sequence[int], cycles: bool, hidden: bool | None
) -> Atlas:
    with tqdm(desc="curves", unit=" seeds", dynamic_ncols=True, smoothing=0, disable=hidden) as bar:
        found: Atlas = Atlas(kinds, cycles, lambda: bar.set_postfix_str(f"{len(found)} found"))
        is_scalar_map = family.orbits.discrete and family.size == 1 and not family.orbits.space.initial[0].ndim
        windows = list(superstable_orbits(family, periods)) if is_scalar_map else []
        places = seeds.places(family, scan, periods)
        bar.total = len(windows) + len(places)
        for solution in windows:
            curve = found.add_curve(solution)
            # The middle of each third of a superstable curve seeds the other curves of its window.
            for seed in curve[len(curve) // 6 :: len(curve) // 3 + 1] if kinds != ["superstable"] else ():
                found.add_curves_near(seed._replace(problem=replace(seed.problem, condition="")))
            bar.update()
        for place in places:
            for seed in seeds.at(family, place, periods, cycles):
                found.add_curves_near(seed)
            bar.update()
    return found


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


def _pieces(curve: Traced) -> Iterator[tuple[list[Solution], tuple[str, str]]]:
    """The parts that are bifurcations, and why each ends. A Hopf curve passes through neutral saddles between them."""
    solutions, (first, last) = curve.solutions, curve.ends
    if curve.start.kind != "hopf":
        yield from [(solutions, curve.ends)] * (len(solutions) > 1)
        return
    cuts = [i for i, solution in enumerate(solutions) if solution.kind == BOGDANOV_TAKENS]
    at_cut = _ends_at(BOGDANOV_TAKENS)
    if cuts and first == CLOSED:  # it has gone just past its start
        solutions, first, last = solutions[cuts[0] : -1] + solutions[1 : cuts[0] + 1], at_cut, at_cut
        cuts = [i for i, solution in enumerate(solutions[:-1]) if i and solution.kind == BOGDANOV_TAKENS]
    for start, stop in zip([0, *cuts], [*cuts, len(solutions) - 1], strict=True):
        piece = [s for s in solutions[start : stop + 1] if s.kind == BOGDANOV_TAKENS or is_hopf(s)]
        if len(piece) > 1 and any(solution.kind != BOGDANOV_TAKENS for solution in piece):
            yield piece, (at_cut if start else first, at_cut if stop < len(solutions) - 1 else last)


def _ends_at(kind: str) -> str:
    return f"it ends at a {POINT_NAMES[kind]} point"


def _is_beside(solution: Solution, mark: Solution, place: float, state: float) -> bool:
    gaps = mark.problem.family.gaps(solution.nodes[:, None], mark.nodes[None])
    return abs(solution.place - mark.place).max() < place and abs(gaps).max(axis=2).min() < state


def _distinct(marks: list[Solution]) -> list[tuple[Solution, CurvePoint]]:
    """Each point of codimension two once, with its record."""
    found: list[tuple[Solution, CurvePoint]] = []
    for mark in marks:
        if _record_of(mark, found) is None:
            values = dict(zip(mark.problem.family.names, mark.parameters.tolist(), strict=True))
            on = "equilibrium" if not mark.problem.discrete else "cycle"
            found.append((mark, CurvePoint(mark.kind, on, values, state_of(mark), ordered_spectrum(mark))))
    return found


def _record_of(solution: Solution, marks: list[tuple[Solution, CurvePoint]]) -> CurvePoint | None:
    alike = ((mark, point) for mark, point in marks if mark.kind == solution.kind)
    return next((point for mark, point in alike if _is_beside(solution, mark, _SAME_POINT, _SAME_POINT**0.5)), None)


def _birthplace(kind: str, last: Solution, reason: str, marks: list[tuple[Solution, CurvePoint]]) -> CurvePoint | None:
    """The point of codimension two just beyond the end of a curve of cycles, if its orbits shrink onto one."""
    if last.problem.on != "cycle" or reason not in (SHRINKS, STALLED, STUCK, TOO_SLOW):
        return None
    for mark, point in sorted(marks, key=lambda pair: abs(pair[0].place - last.place).max()):
        is_small = abs(last.problem.family.gaps(last.nodes, mark.nodes[0])).max() < _JOINED_STATE
        if point.kind == _BIRTHPLACES.get(kind) and is_small and _is_beside(last, mark, _JOINED_PLACE, _JOINED_STATE):
            return point
    return None


def _record(
    kind: str, solutions: list[Solution], ends: tuple[str, str], marks: list[tuple[Solution, CurvePoint]]
) -> Curve:
    first, last = (_birthplace(kind, solutions[end], ends[end], marks) for end in (0, -1))
    points = [*[first] * bool(first), *(_record_of(s, marks) for s in solutions), *[last] * bool(last)]
    places = [*[None] * bool(first), *(solution.parameters for solution in solutions), *[None] * bool(last)]
    columns = np.array([list(point.values.values()) if point else p for point, p in zip(points, places, strict=True)]).T
    coefficients = None
    if kind == "hopf":
        coefficients = np.array([np.nan if s.kind in POINT_NAMES else first_lyapunov_coefficient(s) for s in solutions])
        coefficients[[solution.kind == BAUTIN for solution in solutions]] = 0
    return Curve(
        kind,
        solutions[0].problem.on,
        period_of(solutions[0]),
        dict(zip(solutions[0].problem.family.names, columns, strict=True)),
        (_ends_at(first.kind) if first else ends[0], _ends_at(last.kind) if last else ends[1]),
        {i: point for i, point in enumerate(points) if point},
        coefficients,
    )
