"""Pseudo-arclength continuation: a predictor, a Newton corrector, and the reasons for which a branch ends.

Arclength is measured in the scaled unknowns of `Problem.scale`, so a step of 1 crosses the box or the range of a
parameter. A step is halved until the corrector converges and the branch is smooth over it. `locating` finds the special
points within it. Every point that is kept has passed the corrector.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from . import crossings
from .centres import with_continua_marked
from .connections import ConnectionProblem
from .corrector import TOLERANCE, Solution, clear_of_resets, correct, refined
from .degeneracies import BOGDANOV_TAKENS, Degeneracies
from .endings import UNBOUNDED, PeriodWatch
from .identity import CLOSE_BULGE, SAME, Traced, fingerprint, lies_on, traced
from .locating import EDGE, CorrectorFailed, Located, Step
from .meshes import refitted
from .pairs import hidden_crossing, slopes_between
from .problems import SHRINKS, TINY

#: The longest step gives about thirty points across a range, and the limit on points stops a branch that never ends.
_LONGEST_STEP, _MOST_POINTS = 0.03, 3000
#: A branch ends when steps this short fail. A border is located to the first length; otherwise the second will do.
_SHORTEST_STEP, _SHORTEST_WITHOUT_BORDERS = 1e-12, 1e-8
#: On a bifurcation curve of a flow's cycles, shorter steps than this would be lost in the step of the difference.
_SHORTEST_DIFFERENCED = 1e-6
#: A turn that is still sharp over so short a step is a corner. The corrector may always move at least this far.
_CORNER_STEP = 1e-7
#: The corrector's tolerance, as a share of the step. The loose one serves a coarse run, and a defining system whose
#: last row is only a finite difference. Within a step of a coarse run, the tolerance is the third.
_TIGHT, _LOOSE, _COARSE_TOLERANCE = 1e-8, 1e-5, 1e-9
#: A coarse run locates its points to this share of the step, since they are corrected again later.
_COARSE_ROOT_SHARE = 1e-6
#: Cosines of the tangent's turn in one step. Beyond 14° the corrector may have reached another branch, so the step is
#: rejected. Within 6° the next step is longer, by less than the 2 that a rejection takes off.
_SMOOTH_COSINE, _STRAIGHT_COSINE, _STEP_GROWTH = 0.97, 0.995, 1.6
#: A cycle gets more shooting segments once its step is this many times shorter than the longest.
_REFINE_AT = 100
#: A step that may hide a point of codimension two is halved, until it is this many times shorter than the longest.
_SEARCH_UNTIL = 200
#: The first step has no earlier one to show where the growth rates are heading, so this share of it is tried for that.
_PROBE_SHARE = 0.05
#: The equations are singular where an orbit merges with a simpler one, so the branch stops short of that. A step may
#: not shrink their distance to this share, and the branch ends when a step of this length still would.
_MERGING_SHARE, _MERGING_STEP = 0.05, 1e-4
#: The time scale of a homoclinic orbit grows as it shrinks, and its mesh must keep up. So a step is at most this share
#: of its size, and its curve ends at this size in the box.
_CONNECTION_STEP, _SMALLEST_CONNECTION = 0.25, 5e-4
#: A branch has stalled when so many steps together cover less than the longest step over this divisor.
_STALL_STEPS, _STALL_DIVISOR = 60, 3
#: The range and the domain are tested this far past a failure, which is well beyond the shortest step.
_LOOK_AHEAD = 1e-6
#: A failure is blamed on a border only if conditioning cannot explain it: the Jacobian's reciprocal condition number is
#: above the first, and the spectrum is below the second.
_LEAST_RCOND, _MODERATE_SPECTRUM = 1e-5, 1e4
#: A branch can close only once it is so many steps long. Before that it is merely still near its start.
_STEPS_TO_CLOSE = 6
#: Nor can one whose fingerprints all lie within this, since they cannot tell its points apart.
_LEAST_LOOP = 100 * SAME
#: Comparing a branch with all its past is dear, so it is done once in so many points. The last few must all lie on
#: the part before the recent ones, and closely, since a mere crossing is no reason to stop.
_RETRACE_EVERY, _RETRACE_LAST, _RETRACE_RECENT, _RETRACE_BULGE = 100, 5, 20, 0.03
#: A map's orbit is given up at this multiplier, as on the way to a pole. A coarse run turns back at the second, since
#: it looks for changes of stability, which need a multiplier of size 1.
_LARGEST_MULTIPLIER, LARGEST_COARSE_MULTIPLIER = 1e6, 30
#: A flow's cycle, whose other multipliers are long lost by then, is given up at this one. Its steps would only creep.
_HOPELESS_MULTIPLIER = 1e100

LEFT_RANGE = "it reaches the end of the range"
CLOSED = "it closes on itself"
AT_BORDER = "it ends at a border, where the orbit meets a discontinuity or grazes a threshold"
STALLED = "it is too ill-conditioned to follow further"
STUCK = "Newton's method fails beyond here, however short the step"
TOO_SLOW = "the orbit lingers too long at its equilibrium to be followed further"


@dataclass
class Continuation:
    """The settings with which a branch is followed, and what the last run found."""

    #: The direction in which the scaled parameters must not move.
    held: np.ndarray | None = None
    longest: float = _LONGEST_STEP
    #: The kinds of special point to locate; by default all. The run ends at the first of the kind `until`.
    kinds: list[str] | None = None
    until: str = ""
    #: For a curve of folds or Hopf points, the test functions of its points of codimension two.
    degeneracies: Degeneracies | None = None
    #: Whether an end is located closely enough to be called a border.
    borders: bool = True
    #: A coarse run only finds roughly where bifurcations are, and turns back from very unstable orbits.
    coarse: bool = False
    #: The share of a step to which any other run locates its points, if not to rounding error.
    root_share: float = 0
    solutions: list[Solution] = field(default_factory=list)
    length: float = 0
    #: The homoclinic orbit or SNIC at which a branch of cycles has ended.
    ending: Solution | None = None
    #: The fingerprints of the solutions.
    _line: list[np.ndarray] = field(default_factory=list)

    def both_ways(self, start: Solution) -> Traced:
        """The whole branch through a solution."""
        backward, last = replace(self), self.follow(start)
        if last == CLOSED:
            return traced(start, _tidied(self.solutions), (last, last))
        if (first := backward.follow(start.reversed())) == CLOSED:  # so it has passed where the other way got stuck
            return traced(start, _tidied(backward.solutions), (first, first))
        solutions = [solution.reversed() for solution in backward.solutions[:0:-1]] + self.solutions
        return traced(start, _tidied(solutions), (first, last), (backward.ending, self.ending))

    def onwards(self, start: Solution, h: float, origin: str) -> Traced:
        """The branch from a solution on, which begins there for the reason `origin`."""
        last = self.follow(start, h)
        return traced(start, _tidied(self.solutions), (origin, last), (None, self.ending))

    def follow(self, start: Solution, h: float | None = None) -> str:
        """Fills `solutions` in the direction of the tangent, and returns why the branch ends."""
        self.solutions, self._line, watch = [start], [], PeriodWatch(start, self.held, self.coarse)
        reason = self._walk(start, h or min(self.longest / 4, self._longest_from(start)), watch)
        self.ending = watch.ending_at(self.solutions[-1]) if reason in (STALLED, STUCK, UNBOUNDED) else None
        return watch.words() if self.ending else reason

    def _walk(self, start: Solution, h: float, watch: PeriodWatch) -> str:
        shortest_step = _SHORTEST_STEP if self.borders else _SHORTEST_WITHOUT_BORDERS
        if start.problem.condition and start.problem.free_period:
            shortest_step = _SHORTEST_DIFFERENCED
        before, here, lengths = start, start, list[float]()
        slopes = self._first_slopes(start, h)
        while len(self.solutions) < _MOST_POINTS:
            here, share = clear_of_resets(here), _LOOSE if self.coarse or here.problem.condition else _TIGHT
            there = self._corrected(here, _predicted(before, here, h), h / 2, max(share * h, TOLERANCE))
            merging = there and (_merging(here, there) or there.problem.reason_to_stop(there.spectrum))
            smooth = there and not merging and self._is_smooth(here, there, h)
            if there is None or not smooth or self._may_hide_points(before, here, there, h):
                h /= 2
                if not merging and h < self.longest / _REFINE_AT:
                    here = refined(here)
                if merging and h < _MERGING_STEP:
                    return merging
                if h < shortest_step:
                    return self._why_stuck(here)
                continue
            between = self._within(here, there, h)
            if (
                slopes is not None
                and h > _CORNER_STEP
                and (shorter := hidden_crossing(here, there, h, slopes, between))
            ):
                h = shorter
                continue
            try:
                found = self._special_points(here, there, h)
            except CorrectorFailed:
                if (h := h / 2) < shortest_step:
                    return self._why_stuck(here)
                continue
            if reason := self._accept([*found, (h, there)]):
                return reason
            lengths.append(self.length)
            if len(lengths) > _STALL_STEPS and self.length - lengths[-_STALL_STEPS] < self.longest / _STALL_DIVISOR:
                return STALLED
            if reason := self._returned(h) or self._escaped(there) or watch.reason_to_stop(there):
                return reason
            growth = _STEP_GROWTH if here.tangent @ there.tangent > _STRAIGHT_COSINE else 1
            if not (ready := refitted(there) if isinstance(there.problem, ConnectionProblem) else there):
                return TOO_SLOW
            slopes = None if slopes is None else slopes_between(here, there, h)
            before, here, h = here, ready, min(h * growth, self._longest_from(ready))
        return f"it has {_MOST_POINTS} points, which is the limit"

    def _corrected(self, start: Solution, predicted: np.ndarray, reach: float, tolerance: float) -> Solution | None:
        normals = start.tangent if self.held is None else np.vstack([start.tangent, start.problem.across(self.held)])
        return correct(start.problem, predicted, normals, max(reach, _CORNER_STEP), tolerance=tolerance)

    def _within(self, here: Solution, there: Solution, h: float) -> Callable[[float], Solution | None]:
        """Gives the solution at any distance within a step."""
        tolerance = _COARSE_TOLERANCE if self.coarse else TOLERANCE
        return lambda s: self._corrected(here, _predicted(there, here, s), h, tolerance)

    def _special_points(self, here: Solution, there: Solution, h: float) -> list[Located]:
        """Those within a step, and any edge of the range, in order of their distance."""
        step = Step(
            here, there, h, self._within(here, there, h), _COARSE_ROOT_SHARE if self.coarse else self.root_share
        )
        found = step.edges() + step.bifurcations(here.problem.kinds() if self.kinds is None else self.kinds)
        return sorted(found + (step.degeneracies(self.degeneracies) if self.degeneracies else []), key=lambda x: x[0])

    def _accept(self, points: list[Located]) -> str:
        """Keeps the points of one step up to one that ends the run, and says why it does."""
        for distance, solution in points:
            self.solutions.append(solution._replace(kind="") if solution.kind == EDGE else solution)
            if solution.kind in (EDGE, self.until or EDGE):
                self.length += distance
                return LEFT_RANGE if solution.kind == EDGE else f"it reaches a {solution.kind} point"
        self.length += distance
        return ""

    def _longest_from(self, solution: Solution) -> float:
        """Beyond a box that was only estimated, steps grow with the distance, though not those of the parameters."""
        longest, problem = self.longest, solution.problem
        if problem.family.unboxed.any():
            along = float(np.linalg.norm(problem.parameters(solution.tangent)))
            longest *= max(min(problem.family.overshoot(solution.nodes)[0], 1 / max(along, TINY)), 1)
        return min(longest, _CONNECTION_STEP * _size(solution))

    def _is_smooth(self, here: Solution, there: Solution, h: float) -> bool:
        """A sharp turn is taken only once short steps have shown it to be a corner."""
        if here.summary.resets != there.summary.resets:
            return False
        if h < _CORNER_STEP:
            return True
        # Orbits on the two sides of a pole lie far closer than a step, but their slopes there differ in sign.
        before, after = here.summary.slopes, there.summary.slopes
        if (abs(after - before) > 1 + np.minimum(abs(before), abs(after))).any():
            return False
        # The slopes of a map of one variable multiply to the multiplier. Where that is held at 1 or -1, none can
        # vanish, so one that changes its sign belongs to a neighbouring curve.
        holds_multiplier = here.problem.family.size == 1 and here.problem.condition in ("fold", "doubling")
        if holds_multiplier and (before * after < 0).any():
            return False
        is_straight = here.tangent @ there.tangent > _SMOOTH_COSINE
        if not is_straight or self.kinds == []:
            return is_straight
        if here.is_blurred or there.is_blurred:  # nothing is located in such a step, so it must not lose stability
            return bool(here.unstable and there.unstable)
        if not here.problem.condition and not isinstance(here.problem, ConnectionProblem):
            if crossings.parts_twins(here, there):
                return False
            if crossings.are_repeated(here, there):
                return True
        # Each eigenvalue that changes sides must show in a test function. Otherwise two zeros have cancelled.
        crossed = [kind for kind in here.problem.kinds() if here.test(kind) * there.test(kind) <= 0]
        return abs(here.unstable - there.unstable) <= sum(1 + (kind in ("hopf", "torus")) for kind in crossed)

    def _first_slopes(self, start: Solution, h: float) -> np.ndarray | None:
        """Those of the growth rates by arclength, or None for a run that does not list all its bifurcations."""
        if self.kinds == [] or self.until:
            return None
        start, short = clear_of_resets(start), _PROBE_SHARE * h
        probe = self._corrected(start, _predicted(start, start, short), h / 2, max(_TIGHT * short, TOLERANCE))
        return slopes_between(start, probe or start, short)

    def _may_hide_points(self, before: Solution, here: Solution, there: Solution, h: float) -> bool:
        """Whether a test function of codimension two was heading for a zero and shows none, so that it may have two.

        A Bogdanov–Takens point on a Hopf curve hides the rest of its step too, since the Bautin test ends there.
        """
        if self.degeneracies is None or h < self.longest / _SEARCH_UNTIL:
            return False
        last = math.dist(before.u / here.problem.scale, here.u / here.problem.scale) if _alike(before, here) else 0
        for kind, test in self.degeneracies.tests(here, there).items():
            now, later = test(here), test(there)
            if now * later < 0 and kind == BOGDANOV_TAKENS and here.problem.condition == "hopf":
                return True
            if now * later > 0 and last and now * (now + (now - test(before)) * h / last) < 0:
                return True
        return False

    def _why_stuck(self, here: Solution) -> str:
        family = here.problem.family
        ahead = here.parameters + _LOOK_AHEAD * here.problem.parameters(here.tangent * here.problem.scale)
        if ((ahead < family.low) | (ahead > family.high)).any():
            return LEFT_RANGE
        if not all(bool(holds) for holds in family.at(ahead).domain().values()):
            return "it reaches the edge of the model's domain"
        if not self.borders:
            return STUCK
        # Past a true border Newton's method fails though the equations are well conditioned before it.
        singular = np.linalg.svd(here.problem.evaluate(here.u).jacobian * here.problem.scale, compute_uv=False)
        moderate = abs(here.problem.in_units(here.spectrum)).max(initial=0) < _MODERATE_SPECTRUM
        if singular[-1] > _LEAST_RCOND * singular[0] and moderate:
            self.solutions[-1] = self.solutions[-1]._replace(kind="border")
            return AT_BORDER
        return STUCK

    def _returned(self, h: float) -> str:
        """Whether the branch has met itself. Fingerprints are compared, since the nodes may be in another order."""
        known = len(self._line) or 1
        self._line += map(fingerprint, self.solutions[len(self._line) :])
        start, before, after = self._line[0], self._line[known - 1], self._line[-1]
        is_near = self.length > _STEPS_TO_CLOSE * h and math.dist(start, after) <= 2 * math.dist(before, after) + SAME
        is_aligned = is_near and (self._line[1] - start) @ (after - before) > 0
        has_left = is_aligned and max(math.dist(start, point) for point in self._line) > _LEAST_LOOP
        if has_left and lies_on(start, np.array([before, after]), CLOSE_BULGE):
            return CLOSED
        if len(self.solutions) % _RETRACE_EVERY == 0:
            line = np.array(self._line)
            if all(lies_on(point, line[:-_RETRACE_RECENT], _RETRACE_BULGE) for point in line[-_RETRACE_LAST:]):
                return "it runs into itself"
        return ""

    def _escaped(self, there: Solution) -> str:
        family, largest = there.problem.family, LARGEST_COARSE_MULTIPLIER if self.coarse else _LARGEST_MULTIPLIER
        if family.orbits.discrete and abs(there.spectrum).max(initial=0) > largest:
            return "its multiplier grows without bound"
        if there.is_blurred and abs(there.spectrum).max() > _HOPELESS_MULTIPLIER:
            return STALLED
        if _size(there) < _SMALLEST_CONNECTION:
            return SHRINKS
        return "it leaves the box far behind" if family.overshoot(there.nodes)[1] else ""


def _tidied(solutions: list[Solution]) -> list[Solution]:
    """With each bifurcation once. One at the very end of a step, such as at the seed, is found from both sides."""
    kept: list[Solution] = []
    last: Solution | None = None
    for solution in with_continua_marked(solutions):
        if solution.kind:
            is_alike = last and last.kind == solution.kind and _alike(last, solution)
            if last and is_alike and np.linalg.norm((last.u - solution.u) / last.problem.scale) < _SHORTEST_STEP:
                continue
            last = solution
        kept.append(solution)
    return kept


def _size(solution: Solution) -> float:
    """How far a homoclinic orbit or a SNIC goes from its equilibrium. Any other solution counts as infinite."""
    problem = solution.problem
    return float(abs(problem.offsets(solution.u)).max()) if isinstance(problem, ConnectionProblem) else math.inf


def _alike(a: Solution, b: Solution) -> bool:
    return a.problem is b.problem


def _predicted(other: Solution, here: Solution, h: float) -> np.ndarray:
    """The point at the distance h along the tangent, moved onto Hermite's cubic through a neighbour, if that is smooth.

    The tangent alone would do, but would take far shorter steps where a branch runs close beside a pole.
    """
    tangent, scale, cosine = here.tangent, here.problem.scale, 0.0
    if _alike(other, here) and not here.problem.slides:
        chord, cosine = (other.u - here.u) / scale, other.tangent @ tangent
    if cosine < _SMOOTH_COSINE or abs(distance := chord @ tangent) < max(_CORNER_STEP, h / 2):
        return here.u + h * tangent * scale
    offset, turn, share = chord - distance * tangent, (other.tangent / cosine - tangent) * distance, h / distance
    return here.u + (h * tangent + share**2 * ((3 - 2 * share) * offset + (share - 1) * turn)) * scale


def _merging(here: Solution, there: Solution) -> str:
    """The words for a simpler orbit that this step has reached or passed, if any."""
    before = here.problem.collapses(here.u)
    for words, gaps in there.problem.collapses(there.u).items():
        if (gaps * before[words]).sum() <= _MERGING_SHARE * (before[words] ** 2).sum():
            return words
    return ""
