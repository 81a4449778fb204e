"""Pseudo-arclength continuation, with located special points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .corrector import Solution, clear_of_resets, correct, refined
from .identity import fingerprint, lies_on
from .testfunctions import critical

LONGEST_STEP = 0.03
_SHORTEST_STEP = 1e-12
_MOST_POINTS = 3000
#: The largest multiplier of a map that a scout follows.
SCOUTED = 30
LEFT_RANGE = "it reaches the end of the range"
CLOSED = "it closes on itself"
AT_BORDER = "it ends at a border, where the orbit meets a discontinuity or grazes a threshold"


class _Lost(Exception):
    """Newton's method failed inside a step that it had already taken."""


@dataclass
class Walk:
    """Follows a branch in one direction. `held` are the normals of parameters that must not move."""

    held: np.ndarray | None = None
    longest: float = LONGEST_STEP
    #: The kinds of special point to locate; by default all. The walk ends at the first of the kind `until`.
    kinds: list[str] | None = None
    until: str = ""
    #: Whether an end is located closely enough to be called a border.
    borders: bool = True
    #: A scout only needs to know roughly where bifurcations are, and turns back from very unstable orbits.
    scouting: bool = False
    solutions: list[Solution] = field(default_factory=list)
    length: float = 0

    def step(self, start: Solution, h: float, reach: float, tolerance: float) -> Solution | None:
        normals = start.tangent if self.held is None else np.vstack([start.tangent, self.held])
        return correct(
            start.problem, start.u + h * start.tangent * start.problem.scale, normals, reach, tolerance=tolerance
        )

    def follow(self, start: Solution, h: float | None = None) -> str:
        """Fills `solutions`, and returns why the branch ends."""
        self.solutions, here, h = [start], start, h or self.longest / 4
        shortest_step = _SHORTEST_STEP if self.borders else 1e-8
        shortest_period, lengths = start.summary.period, list[float]()
        while len(self.solutions) < _MOST_POINTS:
            here = clear_of_resets(here)
            there = self.step(
                here, h, max(h / 2, 1e-7), max((1e-5 if self.scouting or here.problem.condition else 1e-8) * h, 1e-13)
            )
            merging = there and (_merging(here, there) or there.problem.reason_to_stop(there.spectrum))
            if there is None or merging or not self._is_smooth(here, there, h):
                h /= 2
                if not merging and h < self.longest / 100:
                    here = refined(here)
                if merging and h < 1e-4:
                    return merging
                if h < shortest_step:
                    return self._stuck(here)
                continue
            try:
                found = self._specials(here, there, h)
            except _Lost:
                h /= 2
                if h < shortest_step:
                    return self._stuck(here)
                continue
            for distance, solution in [*found, (h, there)]:
                self.solutions.append(solution._replace(kind="") if solution.kind == "edge" else solution)
                if solution.kind in ("edge", self.until or "edge"):
                    self.length += distance
                    return LEFT_RANGE if solution.kind == "edge" else f"it reaches a {solution.kind} point"
            self.length += h
            lengths.append(self.length)
            if len(lengths) > 60 and self.length - lengths[-60] < self.longest / 3:
                return "it is too ill-conditioned to follow further"
            shortest_period = min(shortest_period, there.summary.period)
            if reason := self._ended(start, here, there, h, shortest_period):
                return reason
            here, h = there, min(h * (1.6 if here.tangent @ there.tangent > 0.995 else 1), self._longest_from(there))
        return f"it has {_MOST_POINTS} points, which is the limit"

    def _longest_from(self, solution: Solution) -> float:
        """Beyond a box that was only estimated, steps grow with the distance, though not those of the parameters."""
        beyond = solution.problem.family.overshoot(solution.problem.nodes(solution.u))[0]
        along = float(np.linalg.norm(solution.problem.parameters(solution.tangent)))
        return self.longest * max(min(beyond, 1 / max(along, 1e-300)), 1)

    def _is_smooth(self, here: Solution, there: Solution, h: float) -> bool:
        """A sharp turn is taken only once short steps have shown it to be a corner."""
        if here.summary.resets != there.summary.resets:
            return False
        if h < 1e-7:
            return True
        # Orbits on the two sides of a pole lie far closer than a step, but their slopes there differ in sign.
        before, after = here.summary.slopes, there.summary.slopes
        if np.any(abs(after - before) > 1 + np.minimum(abs(before), abs(after))):
            return False
        changes = sum(
            1 + (kind in ("hopf", "torus")) for kind in here.problem.kinds() if here.sign(kind) * there.sign(kind) <= 0
        )
        return here.tangent @ there.tangent > 0.97 and (
            self.kinds == [] or abs(here.unstable - there.unstable) <= changes
        )

    def _locate(
        self, here: Solution, there: Solution, h: float, function: Callable[[Solution], float]
    ) -> tuple[float, Solution]:
        known = {0.0: here, h: there}

        def value(s: float) -> float:
            solution = known.get(s) or self.step(here, s, max(h, 1e-7), 1e-9 if self.scouting else 1e-13)
            if solution is None:
                # Where two branches cross, the equations are singular at the very point that is sought.
                nearest = min(known, key=lambda other: abs(function(known[other])))
                if abs(function(known[nearest])) > 1e-4 * max(abs(function(here)), abs(function(there))):
                    raise _Lost
                known[s] = known[nearest]
                return 0
            known[s] = solution
            return function(solution)

        s = brentq(value, 0, h, xtol=1e-6 * h if self.scouting else 1e-15, rtol=1e-14, maxiter=200, disp=False)
        value(s)
        return s, known[s]

    def _specials(self, here: Solution, there: Solution, h: float) -> list[tuple[float, Solution]]:
        found, family = [], here.problem.family
        for kind in here.problem.kinds() if self.kinds is None else self.kinds:
            if here.sign(kind) * there.sign(kind) < 0 or (there.sign(kind) == 0 and here.sign(kind) != 0):
                s, solution = self._locate(here, there, h, lambda solution, kind=kind: solution.sign(kind))  # type: ignore[misc]
                if abs(solution.sign(kind)) > 1e-2 * np.clip(
                    max(abs(here.sign(kind)), abs(there.sign(kind))), 1e-3, 10
                ):
                    kind = (
                        "border" if here.unstable != there.unstable and kind != "superstable" else ""
                    )  # a jump, not a zero
                elif kind in ("hopf", "torus") and critical(kind, solution.spectrum) is None:
                    kind = ""  # a neutral saddle
                elif kind == "fold" and _goes_straight_on(here, there):
                    kind = "branch point"
                found += [(s, solution._replace(kind=kind))] * bool(kind)
        for i, (value, low, high) in enumerate(zip(there.parameters, family.low, family.high, strict=True)):
            if not low <= value <= high:
                edge = low if value < low else high
                if not low < here.parameters[i] < high:
                    return [(0, here._replace(kind="edge"))]
                s, solution = self._locate(
                    here, there, h, lambda solution, i=i, edge=edge: solution.parameters[i] - edge
                )  # type: ignore[misc]
                solution = solution._replace(u=solution.u.copy(), kind="edge")
                solution.parameters[i] = edge
                found.append((s, solution))
        return sorted(found, key=lambda pair: pair[0])

    def _stuck(self, here: Solution) -> str:
        family = here.problem.family
        ahead = here.parameters + 1e-6 * here.problem.parameters(here.tangent * here.problem.scale)
        if ((ahead < family.low) | (ahead > family.high)).any():
            return LEFT_RANGE
        if not all(bool(holds) for holds in family.at(ahead).domain().values()):
            return "it reaches the edge of the model's domain"
        # Past a true border Newton's method fails though the equations are well conditioned before it.
        singular = np.linalg.svd(here.problem.evaluate(here.u).jacobian * here.problem.scale, compute_uv=False)
        if (
            self.borders
            and singular[-1] > 1e-5 * singular[0]
            and abs(here.problem.in_units(here.spectrum)).max(initial=0) < 1e4
        ):
            self.solutions[-1] = self.solutions[-1]._replace(kind="border")
            return AT_BORDER
        return "Newton's method fails beyond here, however short the step"

    def _ended(self, start: Solution, here: Solution, there: Solution, h: float, shortest_period: float) -> str:
        problem = there.problem
        # An orbit may come back with its nodes in another order, so the test is on fingerprints.
        last_side = np.array([fingerprint(solution) for solution in (here, there)])
        if self.length > 6 * h and lies_on(fingerprint(start), last_side, 0.05):
            first_side = fingerprint(self.solutions[1]) - fingerprint(start)
            if first_side @ (last_side[1] - last_side[0]) > 0:
                return CLOSED
        if len(self.solutions) % 100 == 0:
            earlier = np.array([fingerprint(solution) for solution in self.solutions[:-20]])
            if all(lies_on(fingerprint(solution), earlier, 0.03) for solution in self.solutions[-5:]):
                return "it runs into itself"
        if there.summary.period > 40 * shortest_period and problem.family.orbits.autonomous:
            return "its period grows without bound, as at a homoclinic orbit or a saddle-node on the cycle"
        if problem.family.orbits.discrete and abs(there.spectrum).max(initial=0) > (SCOUTED if self.scouting else 1e6):
            return "its multiplier grows without bound"
        if problem.family.overshoot(problem.nodes(there.u))[1]:
            return "it leaves the box far behind"
        return ""


def _goes_straight_on(here: Solution, there: Solution) -> bool:
    """Whether the parameter clearly keeps its direction, so that a zero eigenvalue is no fold."""
    a, b = (solution.problem.parameters(solution.tangent) for solution in (here, there))
    return bool(a @ b > 0 and min(np.linalg.norm(a), np.linalg.norm(b)) > 1e-4)


def _merging(here: Solution, there: Solution) -> str:
    before = here.problem.collapses(here.u)
    for words, gaps in there.problem.collapses(there.u).items():
        if (gaps * before[words]).sum() <= 0.05 * (before[words] ** 2).sum():
            return words
    return ""


def both_ways(start: Solution, **manner: Any) -> tuple[list[Solution], tuple[str, str]]:
    """The whole branch through a solution, and why each end is one. `manner` holds the settings of a `Walk`."""
    forward, backward = Walk(**manner), Walk(**manner)
    last = forward.follow(start)
    if last == CLOSED:
        return forward.solutions, (last, last)
    first = backward.follow(start.reversed())
    return backward.solutions[:0:-1] + forward.solutions, (first, last)
