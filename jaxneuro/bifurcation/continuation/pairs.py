"""Searches a step for a pair of bifurcations that cancel, so that its two ends show nothing.

The step is bisected wherever a growth rate may have passed zero and returned. It stays as it is unless such a place is
found, since shorter steps would run into the singular point at which a growth rate only touches zero.
"""

from collections.abc import Callable

import numpy as np

from .centres import are_level
from .corrector import Solution
from .crossings import crossed_ranks, growths, noise

#: A convex dip lies above the extension of any chord beside it, so it reaches zero only if that extension does. The
#: chord is steepened by this factor, for the dips that are not convex throughout, such as the slope of a sigmoid.
_STEEPENING = 3
#: A growth rate that keeps its slope to this share is taken to be straight. A parabola that turns within the part
#: changes its slope by more. But if the state speeds up by the second factor, as before a fold, that may be chance.
_STRAIGHT, _SPEEDING = 0.3, 1.5
#: A growth rate that passes zero and returns within 2⁻¹⁰ of the longest step passes it by about the square of that
#: length, 1e-9, which is the noise of a multiplier.
_BISECTIONS = 10
#: Where the growth rates are noise, every part looks suspect. One dip takes up to three solutions for each bisection.
_MOST_SOLUTIONS = 3 * _BISECTIONS
#: A solution whose tangent has turned by more than 60° may lie on a branch that crosses this one.
_SAME_BRANCH_COSINE = 0.5
#: A growth rate below this may mean that branches cross nearby. There the corrector fails on a straight branch too.
_NEARLY_SINGULAR = 1e-3
#: The turn that a step may take explains a move 3 % longer than the speeds say, so this factor is well beyond it. A
#: move below the second may be the corrector's error.
_LEAP, _LEAST_MOVE = 1.1, 1e-8
#: A parameter's part in the unit tangent must exceed this to be trusted, since an integrator's errors are in it.
_CLEAR_HEADING = 1e-4


def slopes_between(a: Solution, b: Solution, distance: float) -> np.ndarray:
    """Those of the growth rates, by arclength."""
    return (growths(b) - growths(a)) / distance


def _speed(solution: Solution) -> float:
    """The state's part in the unit tangent."""
    return float(np.linalg.norm(solution.tangent[: solution.problem.size]))


def _may_dip(a: Solution, b: Solution, change: np.ndarray, after: np.ndarray) -> bool:
    """Whether a growth rate may pass zero and return between two solutions.

    `change` is what the slopes before `a` would add to each, and `after` holds the slopes after `b`, or 0 if unknown.
    """
    now, later = growths(a), growths(b)
    heads_across = now * (now + _STEEPENING * change) < 0
    may_be_returning = (after == 0) & (abs(now) > _STEEPENING * np.maximum(abs(later), noise(b)))
    is_curved = (abs(later - now - change) > _STRAIGHT * abs(change)) | (
        _speed(b) > _SPEEDING * _speed(a) + _LEAST_MOVE
    )
    has_passed_its_dip = now * after >= 0
    suspect, crossed = (heads_across | may_be_returning) & is_curved & has_passed_its_dip, now * later <= 0
    return any(suspect[side].sum() > crossed[side].sum() for side in (now > noise(a), now < -noise(a)))


def _may_turn_twice(a: Solution, b: Solution, distance: float) -> bool:
    """Whether the parameter has moved much less than the tangents at both ends say, as it does over two folds.

    Hermite's cubic through the ends can turn back only if one of their slopes is three times that of the chord.
    """
    first, last = (end.problem.parameters(end.tangent) for end in (a, b))
    if first @ last <= 0 or min(first @ first, last @ last) < _CLEAR_HEADING**2:
        return False
    return 3 * (b.place - a.place) @ first < distance * max(first @ first, first @ last)


def _has_leapt(a: Solution, b: Solution, distance: float) -> bool:
    """Whether the state has moved further than its speed at either end explains.

    That shows an S-shaped bend even if it is tiny beside the box, which may be only a generous estimate.
    """
    problem = a.problem
    if problem.slides or b.problem is not problem:
        return False
    moved = np.linalg.norm(((b.u - a.u) / problem.scale)[: problem.size])
    speed = max(_speed(a), _speed(b))
    return bool(moved > _LEAP * speed * distance + _LEAST_MOVE)


def hidden_crossing(
    here: Solution, there: Solution, h: float, slopes: np.ndarray, between: Callable[[float], Solution | None]
) -> float | None:
    """A shorter length for this step if it hides a pair of bifurcations, or a bend that might hold one.

    `slopes` are those of the growth rates just before the step, and `between` gives the solution at a distance in it.
    """
    if here.is_blurred or there.is_blurred or are_level(here, there):
        return None
    # Each part has its start and length, its ends, and the slopes before and after it, which are 0 if unknown.
    parts, tried = [(0.0, h, here, there, slopes, 0 * slopes)], 0
    while parts and tried < _MOST_SOLUTIONS:
        start, length, a, b, before, after = parts.pop()
        dips = _may_dip(a, b, before * length, after)
        bends = _may_turn_twice(a, b, length) or _has_leapt(a, b, length)
        if length <= h / 2**_BISECTIONS or not (dips or bends):
            if bends:  # it is too fine for this step
                return start or length
            continue
        half, tried = length / 2, tried + 1
        middle = between(start + half)
        if middle is None or middle.tangent @ here.tangent < _SAME_BRANCH_COSINE:
            if bends or min(abs(growths(end)).min() for end in (a, b)) > _NEARLY_SINGULAR:
                return start or half  # the branch is not as straight as its ends are
        elif not middle.is_blurred:
            if all(crossed_ranks(end, middle) for end in (here, there)) and not _is_between(here, middle, there):
                return start + half
            parts.append((start + half, half, middle, b, slopes_between(a, middle, half), after))
            parts.append((start, half, a, middle, before, slopes_between(middle, b, half)))
    return None


def _is_between(here: Solution, middle: Solution, there: Solution) -> bool:
    """In the number of unstable directions."""
    return (middle.unstable - here.unstable) * (there.unstable - middle.unstable) >= 0
