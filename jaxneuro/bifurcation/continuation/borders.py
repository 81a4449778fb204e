"""Borders in two parameters: where an orbit stops existing at a discontinuity, or by grazing a threshold.

No smooth function vanishes there. So the border is traced by bisection on whether the orbit exists.
"""

import numpy as np

from .arclength import CLOSED, LEFT_RANGE
from .corrector import Solution, clear_of_resets, pinned

_LONGEST, _SHORTEST, _MOST_POINTS = 0.025, 1e-5, 1000


def _place(solution: Solution) -> np.ndarray:
    family = solution.problem.family
    return (solution.parameters - family.low) / (family.high - family.low)


def _same_orbit(solution: Solution, place: np.ndarray) -> Solution | None:
    """The orbit at a nearby place in the unit square, if it is still there."""
    family, solution = solution.problem.family, clear_of_resets(solution)
    guess = np.concatenate([solution.u[:-2], family.low + place * (family.high - family.low)])
    found = pinned(
        solution.problem, guess, reach=min(0.15, 20 * float(np.linalg.norm(place - _place(solution))) ** 0.5), most=8
    )
    alike = found and found.summary.resets == solution.summary.resets and found.sign("fold") * solution.sign("fold") > 0
    return found if alike else None


def _last_before(inside: Solution, beyond: np.ndarray) -> Solution | None:
    """The last orbit on the way to a place, or None if it gets there."""
    gap = (beyond - _place(inside)) / 2
    for _ in range(150):
        found = _same_orbit(inside, _place(inside) + gap)
        # A failure may only mean a poor guess, so the step grows again after a success.
        inside, gap = found or inside, gap * (1.2 if found else 0.5)
        if np.linalg.norm(gap) < 1e-10:
            return inside
        if (beyond - _place(inside)) @ gap <= 0:
            return None
    return None


def _follow(start: Solution, outward: np.ndarray, side: int) -> tuple[list[Solution], str]:
    solutions, h = [start], 1e-3
    while len(solutions) < _MOST_POINTS:
        here, along = _place(solutions[-1]), side * np.array([-outward[1], outward[0]])
        room = np.where(along > 0, 1 - here, here) / np.maximum(abs(along), 1e-12)
        if room.min() < _SHORTEST:
            return solutions, LEFT_RANGE
        h, found = min(h, room.min()), None
        for depth in (h / 2, 4 * h, 16 * h):  # the deeper tries get round a corner
            deep = _same_orbit(solutions[-1], here - depth * outward)
            inside = deep and _same_orbit(deep, here + h * along - depth * outward)
            if found := inside and _last_before(inside, here + h * along + depth * outward):
                break
        if not found or (h > 1e-3 and abs((_place(found) - here) @ outward) > 0.1 * h):
            h /= 3
            if h < _SHORTEST:
                return solutions, "the orbit's region narrows to nothing, or turns a sharp corner"
            continue
        solutions.append(found)
        chord = (_place(found) - here) / np.linalg.norm(_place(found) - here)
        outward, h = side * np.array([chord[1], -chord[0]]), min(2 * h, _LONGEST)
        if ((_place(found) < 0) | (_place(found) > 1)).any():
            return solutions, LEFT_RANGE
        if len(solutions) > 20 and np.linalg.norm(_place(found) - _place(start)) < h / 2:
            return solutions, CLOSED
    return solutions, f"it has {_MOST_POINTS} points, which is the limit"


def trace_border(solution: Solution, inner: Solution) -> tuple[list[Solution], tuple[str, str]]:
    """The border through the end of a branch, of which `inner` is an earlier point."""
    outward = _place(solution) - _place(inner)
    outward /= np.linalg.norm(outward)
    start = _last_before(inner, _place(solution) + 1e-3 * outward) or solution
    (forward, last), (backward, first) = _follow(start, outward, 1), _follow(start, outward, -1)
    return backward[:0:-1] + forward, (first, last)
