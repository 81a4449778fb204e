"""The search for bifurcation curves in a plane of two parameters.

Each seed is continued coarsely along both parameters. Every new bifurcation on those lines is then continued in both,
with its test function as one more equation. A point of codimension two leads on to the other curves that meet there.
"""

import itertools
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np

from . import starts
from .arclength import Continuation
from .borders import trace_border
from .connections import CONNECTIONS, HOMOCLINIC, LOOP, SNIC, ConnectionProblem
from .corrector import Solution, correct, correct_fixed
from .degeneracies import BOGDANOV_TAKENS, ZERO_HOPF, Degeneracies, is_hopf
from .identity import CLOSE_BULGE, Catalogue, Traced, traced
from .meshes import refitted
from .problems import Problem

#: The longest steps. The search for bifurcations only has to bracket them, whereas a curve must look smooth.
_SEARCH_STEP, _CURVE_STEP = 0.05, 0.02
#: Seeds and located points are solutions already, so a corrector that moves further than this has found another.
_REACH = 1e-3
#: A curve that is born at a point of codimension two is started this far from it, so that it finds the point itself.
_BESIDE = 1e-3
#: At a fold, the Jacobian by the state and the parameters has a reciprocal condition number above this. The eigenvalue
#: of a pitchfork that has been located leaves less.
_LEAST_RCOND = 1e-7
#: Points crowd against a border. One must be this share of the ranges away to give a direction towards it.
_APART = 1e-5
#: Cycles are started from these shares of the length of each stretch of a Hopf curve. Near its ends they lead to the
#: curves that are born there: folds of cycles at a Bautin point, and homoclinic orbits at a Bogdanov–Takens point.
#: On a long stretch the outer two are no further from the ends than the second number.
_HOPF_SHARES, _NEAR_END = (0.1, 0.5, 0.9), 0.04
#: The homoclinic orbits of a Bogdanov–Takens point may fill only a tiny part of the plane. So cycles are also started
#: where the equilibrium has moved from that point by these shares of the box.
_SMALL_LOOPS = (0.003, 0.015)


class Atlas(Catalogue):
    """The curves that have been found so far. `on_curve` is called after each."""

    def __init__(self, kinds: Collection[str], cycles: bool, on_curve: Callable[[], object]) -> None:
        self.kinds, self.cycles, self._on_curve = kinds, cycles, on_curve
        #: The bifurcations whose defining systems are singular, so that no curve can be traced through them.
        self.untraced: list[Solution] = []

    def add_curve(self, point: Solution, inner: Solution | None = None) -> list[Solution]:
        """The curve through a bifurcation, or nothing if it is known already. A border needs an orbit `inner` to it."""
        if self.holds(point, CLOSE_BULGE):
            return []
        self.append(curve := traced(point, *trace_border(point, inner)) if inner else _trace(point))
        self._on_curve()
        for solution in curve.solutions:
            for start in _curves_born_at(solution):
                if self._wants(start.kind):
                    self.add_curve(start)
        if point.kind == "hopf" and self.cycles:
            for stretch in hopf_stretches(curve.solutions):
                self._add_curves_of_cycles_from(stretch)
        return curve.solutions

    def _wants(self, kind: str) -> bool:
        """Cycles are born at Hopf curves, and a curve of connections goes on as one of the other kind."""
        leads_on = self.cycles if kind == "hopf" else kind in CONNECTIONS and not {*CONNECTIONS}.isdisjoint(self.kinds)
        return kind in self.kinds or leads_on

    def _line(self, start: Solution, moving: int) -> Continuation:
        borders = "border" in self.kinds
        sought = [kind for kind in start.problem.kinds() if self._wants(kind) or (kind == "fold" and borders)]
        return Continuation(np.eye(2)[1 - moving], _SEARCH_STEP, sought, borders=borders, coarse=True)

    def _add_curves_on(self, line: Traced) -> None:
        for i, point in enumerate(line.solutions):
            if point.kind == "border" and "border" in self.kinds and (inner := _stable_side(line.solutions, i)):
                self.add_curve(point, inner)
            elif point.kind == "branch point" or (point.kind and point.multiplicity > 1):
                self.untraced += [point] * (
                    "fold" in self.kinds if point.kind == "branch point" else point.kind in self.kinds
                )
            elif point.kind != "border" and self._wants(point.kind):
                self.add_curve(point)
        for ending in line.endings:
            if ending and self._wants(ending.kind):
                self.add_curve(ending)

    def add_curves_near(self, seed: Solution) -> None:
        """Traces the curves that cross the two lines through a seed."""
        for moving in (0, 1):
            run = self._line(seed, moving)
            may_meet_one = run.kinds or run.borders or (seed.problem.free_period and self._wants(SNIC))
            if may_meet_one and (start := correct_fixed(seed.problem, seed.u, _REACH, first=moving)):
                self._add_curves_on(run.both_ways(start))

    def _add_curves_of_cycles_from(self, stretch: list[Solution]) -> None:
        places = np.array([solution.place for solution in stretch])
        lengths = np.concatenate([[0], np.linalg.norm(np.diff(places, axis=0), axis=1).cumsum()])
        first, middle, last = lengths[-1] * np.array(_HOPF_SHARES)
        wanted = [
            abs(lengths - length) for length in (min(first, _NEAR_END), middle, max(last, lengths[-1] - _NEAR_END))
        ]
        for end in (stretch[0], stretch[-1]):
            gaps = abs(end.problem.family.gaps(np.array([hopf.nodes[0] for hopf in stretch]), end.nodes[0])).max(axis=1)
            wanted += [abs(gaps - size) for size in _SMALL_LOOPS if end.kind == BOGDANOV_TAKENS]
        for i in sorted({1 + misses[1:-1].argmin() for misses in wanted}) if len(stretch) > 2 else ():
            hopf = stretch[i]
            across = int(abs(hopf.problem.parameters(hopf.tangent)).argmin())
            if start := starts.from_hopf(hopf, np.eye(2)[1 - across]):
                self._add_curves_on(self._line(start, across).onwards(start, starts.SWITCH_DISTANCE, ""))


def hopf_stretches(solutions: list[Solution]) -> Iterator[list[Solution]]:
    """The parts of a Hopf curve between its points of codimension two, without the neutral saddles."""
    marks = sorted({0, len(solutions) - 1, *(i for i, solution in enumerate(solutions) if solution.kind)})
    for first, last in itertools.pairwise(marks):
        stretch = solutions[first : last + 1]
        if all(is_hopf(solution) for solution in stretch if solution.kind != BOGDANOV_TAKENS):
            yield stretch


def _stable_side(line: list[Solution], i: int) -> Solution | None:
    """A stable orbit beside the border at `line[i]`. A border that has none is not traced."""
    for side in (line[i::-1], line[i:]):
        near = next((s for s in side if np.linalg.norm(s.place - line[i].place) > _APART), None)
        if near and not near.unstable:
            return near
    return None


def _on_curve(problem: Problem, u: np.ndarray, distance: float = 0) -> Solution | None:
    """The solution of a defining system that lies this far along its curve from a point of it."""
    with np.errstate(all="ignore"):
        jacobian = problem.evaluate(u).jacobian * problem.scale
    if not np.isfinite(jacobian).all():
        return None
    tangent = np.linalg.svd(jacobian)[2][-1]
    found = correct(problem, u + distance * tangent * problem.scale, tangent, _REACH)
    return found if found and (not distance or found.is_in_range) else None


def _curves_born_at(point: Solution) -> Iterator[Solution]:
    """A point on each other curve of its own kind of solution that passes through a point of codimension two."""
    problem = point.problem
    if point.kind in (BOGDANOV_TAKENS, ZERO_HOPF):
        kind = "fold" if problem.condition == "hopf" else "hopf"
        # With a symmetry, the zero eigenvalue may belong to a pitchfork, where the parameters do not unfold it.
        sizes = np.linalg.svd(replace(problem, condition="").evaluate(point.u).jacobian * problem.scale)[1]
        is_generic = kind == "hopf" or sizes[-1] > _LEAST_RCOND * sizes[0]
        if is_generic and (start := _on_curve(replace(problem, condition=kind), point.u, _BESIDE)):
            yield start._replace(kind=kind)
    elif point.kind == LOOP and isinstance(problem, ConnectionProblem):
        kind, neutral = SNIC if problem.kind == HOMOCLINIC else HOMOCLINIC, point.spectrum[abs(point.spectrum).argmin()]
        unstable = int((point.spectrum.real > neutral.real).sum())
        # The neutral eigenvalue becomes a saddle's unstable one or its stable one, on one side of the point.
        for count, distance in itertools.product((unstable + 1, unstable), (_BESIDE, -_BESIDE)):
            is_possible = count == unstable if kind == SNIC else 0 < count < len(point.spectrum)
            start = _on_curve(replace(problem, kind=kind, unstable=count), point.u, distance) if is_possible else None
            if start and start.summary.margin > 0 and (start := refitted(start)):
                yield start._replace(kind=kind)


def _trace(point: Solution) -> Traced:
    """The curve on which the test function of a bifurcation vanishes, or that of a homoclinic orbit or a SNIC."""
    run, problem, u = Continuation(longest=_CURVE_STEP, kinds=[], borders=False), point.problem, point.u
    if point.kind in CONNECTIONS:
        run.kinds, run.until = [LOOP], LOOP
    else:
        problem = replace(problem, condition=point.kind)
    if point.kind in ("fold", "hopf"):
        run.degeneracies = Degeneracies(problem)
    if point.kind == "superstable":  # the turning point must be the first node
        u = np.append(np.roll(point.nodes, -np.abs(point.summary.slopes).argmin(), axis=0), u[problem.size :])
    start = _on_curve(problem, u)
    return run.both_ways(start)._replace(start=point) if start else traced(point, [point._replace(kind="")], ("", ""))
