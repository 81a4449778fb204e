"""Borders in two parameters: where an orbit stops existing at a discontinuity, or by grazing a threshold.

No smooth function vanishes there. So the border is traced by bisection on whether the orbit exists. Each step goes
inside the orbit's region, along the border, and out again until the orbit is lost. Lengths are in the unit square of
the two ranges.
"""

import numpy as np

from .arclength import CLOSED, LEFT_RANGE
from .corrector import Solution, clear_of_resets, correct_fixed, unit

#: Steps start short, since the border's direction is not yet known. They grow to forty across the square, and end
#: at a length that no picture shows. The limit on points stops a border that never ends.
_FIRST, _LONGEST, _SHORTEST, _MOST_POINTS = 1e-3, 0.025, 1e-5, 1000
#: A step is divided by the second of these if it fails, or if it strays sideways by the first as a share of itself.
_MOST_STRAY, _SHRINK = 0.1, 3
#: How far to either side the border is sought, in steps. The deeper tries get round a corner.
_DEPTHS = (0.5, 4, 16)
#: Near grazing an orbit moves as the square root of the parameters, so the corrector's reach is a multiple of that,
#: up to a limit that keeps it off other orbits. Failures are routine in a bisection, so each try gets
#: few iterations.
_REACH_FACTOR, _LONGEST_REACH, _ITERATIONS = 20, 0.15, 8
#: The bisection ends at a gap far below the shortest step. A failure may only mean a poor guess, so the gap grows
#: again after a success, and more tries are allowed than halving alone would need.
_RESOLUTION, _REGROWTH, _BISECTIONS = 1e-10, 1.2, 150
#: A border can close only after so many points. Before that it is merely still near its start.
_POINTS_TO_CLOSE = 20
#: Keeps the distance to an edge finite for a border that is parallel to it.
_PARALLEL = 1e-12


def _same_orbit(solution: Solution, place: np.ndarray) -> Solution | None:
    """The orbit at a nearby place in the unit square, if it is still there."""
    family, solution = solution.problem.family, clear_of_resets(solution)
    guess = np.concatenate([solution.u[:-2], family.low + place * family.width])
    reach = min(_LONGEST_REACH, _REACH_FACTOR * float(np.linalg.norm(place - solution.place)) ** 0.5)
    found = correct_fixed(solution.problem, guess, reach, most=_ITERATIONS)
    alike = found and found.summary.resets == solution.summary.resets and found.test("fold") * solution.test("fold") > 0
    return found if alike else None


def _last_before(inside: Solution, beyond: np.ndarray) -> Solution | None:
    """The last orbit on the way to a place, or None if it gets there."""
    gap = (beyond - inside.place) / 2
    for _ in range(_BISECTIONS):
        found = _same_orbit(inside, inside.place + gap)
        inside, gap = found or inside, gap * (_REGROWTH if found else 0.5)
        if np.linalg.norm(gap) < _RESOLUTION:
            return inside
        if (beyond - inside.place) @ gap <= 0:
            return None
    return None


def _follow(start: Solution, outward: np.ndarray, side: int) -> tuple[list[Solution], str]:
    solutions, h = [start], _FIRST
    while len(solutions) < _MOST_POINTS:
        here, along = solutions[-1].place, side * np.array([-outward[1], outward[0]])
        room = np.where(along > 0, 1 - here, here) / np.maximum(abs(along), _PARALLEL)
        if room.min() < _SHORTEST:
            return solutions, LEFT_RANGE
        h, found = min(h, room.min()), None
        for depth in h * np.array(_DEPTHS):
            deep = _same_orbit(solutions[-1], here - depth * outward)
            inside = deep and _same_orbit(deep, here + h * along - depth * outward)
            if found := inside and _last_before(inside, here + h * along + depth * outward):
                break
        if not found or (h > _FIRST and abs((found.place - here) @ outward) > _MOST_STRAY * h):
            h /= _SHRINK
            if h < _SHORTEST:
                return solutions, "the orbit's region narrows to nothing, or turns a sharp corner"
            continue
        solutions.append(found)
        chord = unit(found.place - here)
        outward, h = side * np.array([chord[1], -chord[0]]), min(2 * h, _LONGEST)
        if ((found.place < 0) | (found.place > 1)).any():
            return solutions, LEFT_RANGE
        if len(solutions) > _POINTS_TO_CLOSE and np.linalg.norm(found.place - start.place) < h / 2:
            return solutions, CLOSED
    return solutions, f"it has {_MOST_POINTS} points, which is the limit"


def trace_border(solution: Solution, inner: Solution) -> tuple[list[Solution], tuple[str, str]]:
    """The border through the end of a branch, of which `inner` is an earlier point."""
    outward = unit(solution.place - inner.place)
    start = _last_before(inner, solution.place + _FIRST * outward) or solution
    (forward, last), (backward, first) = _follow(start, outward, 1), _follow(start, outward, -1)
    return backward[:0:-1] + forward, (first, last)
