"""Finds the special points within one step of a continuation, by Brent's method on their test functions."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq

from . import crossings
from .connections import LOOP
from .corrector import Solution
from .degeneracies import Degeneracies, Test
from .testfunctions import critical

#: Brent's method locates a special point to rounding error. The iterations suffice for bisection onto a jump.
_ROOT_ATOL, _ROOT_RTOL, _ROOT_ITERATIONS = 1e-15, 1e-14, 200
#: Where the corrector fails, a point stands for the zero if its test function is this share of that at the step's ends.
_NEARLY_ZERO = 1e-4
#: If a test function is linear, the first secant lands exactly on its zero, where the equations may be singular. The
#: corrector then tries this share of the step further on, which is far above rounding and far below what is printed.
_NUDGE = 1e-9
#: A test function has jumped, and not vanished, if it keeps this share of its size at the step's ends. That size is
#: clipped, so that rounding does not pass for a jump, nor a jump beside a pole for a zero.
_JUMP_SHARE, _JUMP_SIZES = 1e-2, (1e-3, 10)
#: A parameter's part in the unit tangent must exceed this for its sign to be trusted, since it vanishes at a fold.
_CLEAR_DIRECTION = 1e-4
#: No step brings a multiplier that is this large, or small, to the unit circle.
_LARGE_MULTIPLIER = 1e3
#: Crossings within this share of a step are one point. A coarse run locates them to a tenth of that.
_SAME_PLACE = 1e-5
EDGE = "edge"
#: A special point, after its distance from the start of the step.
Located = tuple[float, Solution]


class CorrectorFailed(Exception):
    """Newton's method failed inside a step that it had already taken."""


class Step:
    """A step of length h that has been taken. `between` gives the solution at any distance within it.

    Points are located to a `share` of it, or if that is 0, to rounding error.
    """

    def __init__(
        self, here: Solution, there: Solution, h: float, between: Callable[[float], Solution | None], share: float
    ) -> None:
        self.here, self.there, self.h, self._between = here, there, h, between
        self._tolerance = max(share * h, _ROOT_ATOL)

    def _zero(self, function: Test) -> Located:
        known = {0.0: self.here, self.h: self.there}
        ends = max(abs(function(self.here)), abs(function(self.there)))

        def value(s: float) -> float:
            solution = known.get(s) or self._between(s) or self._between(s + _NUDGE * self.h)
            if solution is None or np.isnan(result := function(solution)):
                # Where two branches cross, the equations are singular at the very point that is sought.
                nearest = min(known, key=lambda other: abs(function(known[other])))
                if abs(function(known[nearest])) > _NEARLY_ZERO * ends:
                    raise CorrectorFailed
                known[s] = known[nearest]
                return 0
            known[s] = solution
            return result

        s = brentq(value, 0, self.h, xtol=self._tolerance, rtol=_ROOT_RTOL, maxiter=_ROOT_ITERATIONS, disp=False)
        value(s)
        return s, known[s]

    def _changes_sign(self, function: Test) -> bool:
        before, after = function(self.here), function(self.there)
        return before * after < 0 or (after == 0 and before != 0)

    def _has_jumped(self, function: Test, located: Solution, sizes: tuple[float, float] = _JUMP_SIZES) -> bool:
        size = np.clip(max(abs(function(self.here)), abs(function(self.there))), *sizes)
        return abs(function(located)) > _JUMP_SHARE * size

    def _classify(self, kind: str, located: Solution) -> str:
        """What the change of sign of a test function really is, or "" if it is no bifurcation."""
        here, there = self.here, self.there
        if self._has_jumped(partial(Solution.test, kind=kind), located):
            return "border" if here.unstable != there.unstable and kind != "superstable" else ""
        if kind in ("hopf", "torus") and critical(kind, located.spectrum) is None:
            return ""  # a neutral saddle
        return self._named(kind)

    def _named(self, kind: str) -> str:
        """At a fold the parameter turns back. If it clearly keeps its direction, another branch crosses this one."""
        a, b = (solution.problem.parameters(solution.tangent) for solution in (self.here, self.there))
        straight_on = a @ b > 0 and min(np.linalg.norm(a), np.linalg.norm(b)) > _CLEAR_DIRECTION
        return "branch point" if kind == "fold" and straight_on else kind

    def bifurcations(self, kinds: list[str]) -> list[Located]:
        """Those of these kinds. Whatever change of stability the test functions leave unexplained is found by rank."""
        ends = self.here, self.there
        if not kinds or any(end.is_blurred for end in ends):
            return []
        if crossings.are_repeated(*ends):
            return self._by_rank(kinds)
        found = self._by_test_functions(kinds)
        return found if self._explain(found, kinds) else self._by_rank(kinds)

    def _explain(self, found: list[Located], sought: list[str]) -> bool:
        """Whether these points, and those of the kinds that were not sought, account for the change of stability."""
        if not (changed := len(crossings.crossed_ranks(self.here, self.there))) or LOOP in sought:
            return True
        others = (kind for kind in self.here.problem.kinds() if kind not in sought)
        kinds = [point.kind for _, point in found]
        kinds += [kind for kind in others if self._changes_sign(partial(Solution.test, kind=kind))]
        return "border" in kinds or sum(map(crossings.directions, kinds)) >= changed

    def _by_rank(self, kinds: list[str]) -> list[Located]:
        """The zeros of the growth rates that change sides."""
        places: list[tuple[float, Solution, range]] = []
        for ranks in crossings.groups(self.here, self.there):
            s, solution = self._zero(partial(crossings.mean_growth, ranks))
            if places and abs(s - places[-1][0]) <= _SAME_PLACE * self.h:
                ranks = range(places.pop()[2].start, ranks.stop)
            places.append((s, solution, ranks))
        found = self._by_test_functions([kind for kind in kinds if kind == "superstable"])
        for s, solution, ranks in places:
            if self._has_jumped(partial(crossings.mean_growth, ranks), solution):
                found.append((s, solution._replace(kind="border")))
                continue
            for kind, count in crossings.kinds_at(solution, ranks).items():
                found += [(s, solution._replace(kind=self._named(kind), multiplicity=count))] * (kind in kinds)
        return found

    def _by_test_functions(self, kinds: list[str]) -> list[Located]:
        found, ends = [], (self.here, self.there)
        for kind in kinds:
            if kind == "torus" and all(
                abs(end.spectrum).max(initial=0) > _LARGE_MULTIPLIER and not _spirals(end) for end in ends
            ):
                continue  # it could only be a neutral saddle, which beside a large multiplier is dear and mere noise
            if self._changes_sign(function := partial(Solution.test, kind=kind)):
                s, solution = self._zero(function)
                if confirmed := self._classify(kind, solution):
                    found.append((s, solution._replace(kind=confirmed)))
        return found

    def degeneracies(self, curve: Degeneracies) -> list[Located]:
        found = []
        for kind, function in curve.tests(self.here, self.there).items():
            if self._changes_sign(function):
                s, solution = self._zero(function)
                is_zero = not self._has_jumped(function, solution, (0, np.inf))
                if is_zero and curve.confirms(kind, self.here, solution, self.there):
                    found.append((s, solution._replace(kind=kind)))
        return found

    def edges(self) -> list[Located]:
        """Where it leaves the range of a parameter."""
        found, family = [], self.here.problem.family
        for i, (value, low, high) in enumerate(zip(self.there.parameters, family.low, family.high, strict=True)):
            if not low <= value <= high:
                edge = low if value < low else high
                if not low < self.here.parameters[i] < high:
                    return [(0, self.here._replace(kind=EDGE))]
                s, solution = self._zero(partial(_past_edge, i, edge))
                solution = solution._replace(u=solution.u.copy(), kind=EDGE)
                solution.parameters[i] = edge
                found.append((s, solution))
        return found


def _spirals(cycle: Solution) -> bool:
    """Whether a complex multiplier lies anywhere near the unit circle."""
    sizes = abs(cycle.spectrum[cycle.spectrum.imag != 0])
    return bool(((sizes > 1 / _LARGE_MULTIPLIER) & (sizes < _LARGE_MULTIPLIER)).any())


def _past_edge(parameter: int, edge: float, solution: Solution) -> float:
    return solution.parameters[parameter] - edge
