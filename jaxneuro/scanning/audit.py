"""After the grid, a seeded sample of its points is run again more strictly, and the two are compared."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial

import numpy as np

from ..analyses.analysis import Analysis, Values, plain_disagreements
from ..core.precision import is_double, using
from ..engines import Run
from .grid import Grid, Region, corner_of, shape_of
from .plan import Call, Plan
from .rounds import Progress

AUDIT_KEY = "audit"
#: The stricter run of a point costs about four times the first, so one point in 400 costs 1 % of the scan.
#: The fewest fill the lanes of two cores, and the most find a fault that touches 1 % of the grid 99 times in 100.
_ONE_IN, _FEWEST, _MOST = 400, 16, 480
#: The record names so many disagreeing points: enough to start looking, and few enough for an attribute.
_NAMED = 5
#: A change is advised if by itself it moves at least this share of the points that the most telling one moves.
_ADVISED_SHARE = 0.25


@dataclass
class Audit:
    """What the attribute `audit` holds, as JSON."""

    #: What was made stricter. If that is nothing, no point was run.
    checks: list[str]
    points: int = 0
    agree: int = 0
    #: For each variable that moved, at how many points.
    moved: dict[str, int] = field(default_factory=dict)
    #: What to change, the most telling first.
    advice: list[str] = field(default_factory=list)
    #: The first points that disagree.
    where: list[dict[str, float | str]] = field(default_factory=list)

    def __str__(self) -> str:
        if not self.checks:
            return "audit: this analysis has no step, tolerance or time that could be made stricter"
        checks = " and ".join(filter(None, [", ".join(self.checks[:-1]), self.checks[-1]]))
        words = f"audit: {self.agree} of {self.points} sampled points agree with {checks}"
        moved = ", ".join(f"{name} at {count}" for name, count in self.moved.items())
        return f"{words}; what moved: {moved}; try {'; or '.join(self.advice)}" if self.moved else words

    def as_json(self) -> str:
        return json.dumps({**asdict(self), "summary": str(self)})

    @classmethod
    def from_json(cls, text: str) -> "Audit":
        return cls(**{key: value for key, value in json.loads(text).items() if key != "summary"})


class Sample:
    """The points of the audit, and all that the scan itself found at them, so that they need not be run again."""

    def __init__(self, grid: Grid) -> None:
        count = int(np.clip(math.ceil(grid.size / _ONE_IN / _FEWEST) * _FEWEST, _FEWEST, _MOST))
        # Whole lines are run again anyway.
        self.grid, self.places = grid, grid.scattered(_MOST if grid.carried else count)
        self._rows: dict[int, list[np.ndarray]] = {}

    def noting(self, run: Run, region: Region) -> Run:
        """`run`, for a region, which also keeps its outputs at the points of the sample."""
        within, lengths = self.places - corner_of(region), shape_of(region)

        def noted(scanned: Sequence[np.ndarray], count: int, progress: Progress) -> list[np.ndarray]:
            outputs = run(scanned, count, progress)
            shaped = [self.grid.spread(x, region) for x in outputs]
            for i in np.flatnonzero(((within >= 0) & (within < lengths)).all(axis=1)):
                self._rows[int(i)] = [x[tuple(within[i])].copy() for x in shaped]
            return outputs

        return noted

    def values(self, plan: Plan, call: Call) -> Values:
        if len(self._rows) < len(self.places):  # the scan was resumed, or ran on a cluster
            return plan.at(self.places, call)
        columns = zip(*(row for _, row in sorted(self._rows.items())), strict=True)
        return dict(zip(plan.function.outputs, map(np.stack, columns), strict=True))


def audited(plan: Plan, call: Call, sample: Sample) -> Audit:
    analysis, grid = plan.analysis, plan.grid
    ways, single = plan.function.stricter, not is_double()
    report = Audit([way.words for way in ways] + ["float64"] * single)
    if not report.checks:
        return report
    places = sample.places
    stored = [name for name in plan.function.stored if name != "status" and name in plan.function.plain]
    compare = analysis.disagreements if isinstance(analysis, Analysis) else plain_disagreements
    first, usual = sample.values(plan, call), plan.function.inputs

    def moved_by(run: Callable[[np.ndarray], Values], chosen: np.ndarray) -> dict[str, np.ndarray]:
        before, after = {name: x[chosen] for name, x in first.items()}, run(places[chosen])
        failed = before["status"] != after["status"]
        with np.errstate(all="ignore"):
            moved = compare(before, after, stored)
        return {name: where & ~failed for name, where in moved.items()} | {"status": failed}

    def in_double(changes: dict[str, float], places: np.ndarray) -> Values:
        """With float32's own tolerances unless they are changed, so that nothing else differs."""
        with using(64):
            return plan.again(_MOST).at(places, call, usual | changes)

    def changed(changes: dict[str, float], places: np.ndarray) -> Values:
        return plan.at(places, call, changes)

    every = {name: value for way in ways for name, value in way.inputs.items()}
    moved = moved_by(partial(in_double if single else changed, every), np.arange(len(places)))
    wrong = np.flatnonzero(np.any(list(moved.values()), axis=0))
    report.points, report.agree = len(places), len(places) - len(wrong)
    report.moved = {name: int(where.sum()) for name, where in moved.items() if where.any()}
    report.where = [grid.coordinates(place) for place in places[wrong[:_NAMED]]]
    causes = {way.advice: partial(changed, way.inputs) for way in ways}
    causes |= {"--precision 64": partial(in_double, {})} if single else {}
    if len(wrong) and len(causes) > 1:  # each change alone shows which one matters
        counts = {advice: np.any(list(moved_by(run, wrong).values()), axis=0).sum() for advice, run in causes.items()}
        least = _ADVISED_SHARE * max(counts.values())
        report.advice = [advice for advice in sorted(counts, key=lambda a: -counts[a]) if counts[advice] >= least]
    elif len(wrong):
        report.advice = list(causes)
    return report
