"""Tells whether an orbit has been met before."""

import numpy as np

from .corrector import Solution
from .family import Family
from .problems import Rest


def fingerprint(solution: Solution) -> np.ndarray:
    """Scaled numbers that tell orbits apart, whatever their phase."""
    family, summary = solution.problem.family, solution.summary
    where = (solution.parameters - family.low) / (family.high - family.low)
    if isinstance(solution.problem, Rest):
        return np.concatenate([where, _unwound(family, solution.problem.nodes(solution.u))[0]])
    if family.orbits.discrete:
        # Orbits on the two sides of a pole differ in nothing but the sign of a steep slope.
        points, steep = _unwound(family, solution.problem.nodes(solution.u)), 2e-3 * np.tanh(summary.slopes / 30)
        return np.concatenate([where, np.sort(points, axis=0).ravel(), np.sort(steep)])
    values = summary.values / family.reach * (not family.watches_angle)
    return np.concatenate([where, values, [np.log(summary.period) / 3, summary.resets]])


def _unwound(family: Family, nodes: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * nodes[:, family.turns > 0] / family.turns[family.turns > 0]
    return np.hstack([(nodes / family.scale)[:, family.turns == 0], np.cos(angles) / 6, np.sin(angles) / 6])


def lies_on(point: np.ndarray, line: np.ndarray, bulge: float = 0.1) -> bool:
    """Whether a point is on a polygon, allowing for the bulge of the curve over each side."""
    if line.shape[1] != len(point):
        return False
    line = np.vstack([line, line[-1:]])
    sides, offsets = np.diff(line, axis=0), point - line[:-1]
    lengths = np.linalg.norm(sides, axis=1)
    along = np.clip((offsets * sides).sum(axis=1) / np.maximum(lengths**2, 1e-300), 0, 1)
    return bool((np.linalg.norm(offsets - along[:, None] * sides, axis=1) <= bulge * lengths + 1e-7).any())
