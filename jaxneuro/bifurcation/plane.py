"""`curves`: bifurcations followed in two parameters."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..core import parameters
from ..core.errors import InputError, check_number, unknown
from ..core.labels import label_for, title_for
from ..core.precision import using
from ..dynamics.systems.system import Solving
from .continuation.arclength import both_ways
from .continuation.borders import trace_border
from .continuation.corrector import Solution, correct, pinned
from .continuation.identity import fingerprint, lies_on
from .continuation.problems import Loop
from .continuation.seeds import period_of, seeds_in
from .continuation.superstable import superstable_orbits
from .diagram import family_for, on_of
from .records import Curve, Curves
from .solutions.orbits import Box
from .solutions.periodic import need_cycles

KINDS = ("fold", "hopf", "doubling", "torus", "superstable", "border")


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
        atlas = _Atlas(kinds)
        seeds = seeds_in(family, scan, periods, not family.orbits.autonomous if cycles is None else cycles)
        if family.orbits.discrete and family.size == 1 and not family.orbits.space.initial[0].ndim:
            for solution in superstable_orbits(family, periods):
                solutions = atlas.add(solution, solution)
                for seed in (
                    solutions[len(solutions) // 6 :: len(solutions) // 3 + 1] if kinds != ["superstable"] else ()
                ):
                    atlas.scout(seed._replace(problem=replace(seed.problem, condition="")))
        for seed in seeds:
            atlas.scout(seed)
    traced = [
        Curve(
            kind,
            on_of(solutions[0]),
            period_of(solutions[0]),
            dict(zip(family.names, np.array([s.parameters for s in solutions]).T, strict=True)),
            ends,
        )
        for kind, solutions, ends in atlas.found
        if kind in kinds
    ]
    spans = {name: (float(a), float(b)) for name, a, b in zip(family.names, family.low, family.high, strict=True)}
    labels = {"title": title_for(model, spans), **{name: label_for(model, name) for name in spans}}
    return Curves(sorted(traced, key=lambda curve: (curve.period or 0, KINDS.index(curve.kind))), spans, labels)


class _Atlas:
    """The curves found so far."""

    def __init__(self, kinds: list[str]) -> None:
        self.kinds = kinds
        self.found: list[tuple[str, list[Solution], tuple[str, str]]] = []
        self._lines: list[tuple[tuple[Any, ...], np.ndarray]] = []

    def add(self, solution: Solution, inner: Solution) -> list[Solution]:
        """The curve through a bifurcation, or nothing if it is known already."""
        group, here = (solution.kind, on_of(solution), period_of(solution)), fingerprint(solution)
        if any(group == other and lies_on(here, line, 0.05) for other, line in self._lines):
            return []
        solutions, ends = trace_border(solution, inner) if solution.kind == "border" else _trace(solution)
        self._lines.append((group, np.array([fingerprint(each) for each in solutions])))
        self.found += [(solution.kind, solutions, ends)] * (len(solutions) > 1)
        return solutions

    def scout(self, seed: Solution) -> None:
        for solution, inner in _bifurcations(seed, self.kinds):
            self.add(solution, inner)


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


def _bifurcations(seed: Solution, kinds: list[str]) -> Iterator[tuple[Solution, Solution]]:
    """Those on the two lines through a seed, each with an ordinary point beside it."""
    for moving in (0, 1):
        start = pinned(seed.problem, seed.u, 1e-3, first=moving)
        sought = [kind for kind in seed.problem.kinds() if kind in kinds or (kind == "fold" and "border" in kinds)]
        if start is None or not (sought or "border" in kinds):
            continue
        solutions = both_ways(
            start,
            held=np.eye(len(seed.u))[-1 - moving],
            kinds=sought,
            borders="border" in kinds,
            scouting=True,
            longest=0.05,
        )[0]
        for i, solution in enumerate(solutions):
            if solution.kind == "border":  # only where it bounds a stable orbit
                sides = [
                    next((s for s in side if _apart(s, solution)), None) for side in (solutions[i::-1], solutions[i:])
                ]
                yield from [(solution, side) for side in sides if side and not side.unstable and "border" in kinds][:1]
            elif solution.kind in kinds:
                yield solution, start


def _apart(a: Solution, b: Solution) -> bool:
    family = a.problem.family
    return bool(np.linalg.norm((a.parameters - b.parameters) / (family.high - family.low)) > 1e-5)


def _trace(solution: Solution) -> tuple[list[Solution], tuple[str, str]]:
    problem = replace(solution.problem, condition=solution.kind)
    if solution.kind == "superstable" and isinstance(problem, Loop):  # the turning point must be the first node
        size = problem.count * problem.family.size
        first = abs(solution.summary.slopes).argmin()
        solution = solution._replace(
            u=np.concatenate([np.roll(problem.nodes(solution.u), -first, axis=0).ravel(), solution.u[size:]])
        )
    with np.errstate(all="ignore"):
        jacobian = problem.evaluate(solution.u).jacobian * problem.scale
    start = (
        correct(problem, solution.u, np.linalg.svd(jacobian)[2][-1], reach=1e-3)
        if np.isfinite(jacobian).all()
        else None
    )
    return both_ways(start, kinds=[], longest=0.02, borders=False) if start else ([solution], ("", ""))
