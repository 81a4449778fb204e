"""One solution on a branch: correcting a guess onto it, and changing the nodes that represent it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .problems import Evaluation, Loop, Problem, Summary


class Solution(NamedTuple):
    """A solution, and the unit tangent of its branch in scaled unknowns."""

    problem: Problem
    u: np.ndarray
    tangent: np.ndarray
    spectrum: np.ndarray
    summary: Summary
    #: The kind of special point that it is, if any.
    kind: str = ""

    @property
    def parameters(self) -> np.ndarray:
        return self.problem.parameters(self.u)

    @property
    def unstable(self) -> int:
        return int((self.problem.growths(self.spectrum) > 0).sum())

    def sign(self, kind: str) -> float:
        return self.problem.sign(kind, self.spectrum)

    def reversed(self) -> "Solution":
        return self._replace(tangent=-self.tangent)


def correct(
    problem: Problem, guess: np.ndarray, normals: np.ndarray, reach: float, most: int = 10, tolerance: float = 1e-13
) -> Solution | None:
    """The solution in the plane through `guess` across the `normals`, if Newton's method finds one within `reach`.

    Its tangent has a positive part along the first normal, and none along the others.
    """
    u, scale, normals, last = guess.copy(), problem.scale, np.atleast_2d(normals), math.inf
    for _ in range(most):
        with np.errstate(all="ignore"):
            here = problem.evaluate(u)
        if not all(np.isfinite(part).all() for part in here):
            return None
        right = np.zeros((len(u), 2))
        right[: len(here.residual), 0], right[len(here.residual), 1] = -here.residual, 1
        try:
            step, tangent = np.linalg.solve(np.vstack([here.jacobian * scale, normals]), right).T
        except np.linalg.LinAlgError:
            return None
        size = float(np.linalg.norm(step))
        # It has converged when the step is negligible, or has stopped shrinking at the level of the solver's noise.
        if (
            last < 1e-11 or size < tolerance or (size > last / 2 and size < min(problem.error_scale, reach / 100))
        ) and _is_solved(here):
            u = u + step * scale if size < tolerance else u
            return Solution(problem, u, tangent / np.linalg.norm(tangent), here.spectrum, problem.summary(u))
        u, last = u + step * scale, size
        if not np.linalg.norm((u - guess) / scale) <= reach:
            return None
    return None


def _is_solved(here: Evaluation) -> bool:
    return bool(abs(here.residual).max() < 1e-6)


def pinned(problem: Problem, guess: np.ndarray, reach: float, first: int = 0, most: int = 10) -> Solution | None:
    """The solution at the guess's own parameters. Its tangent is that of increasing parameter number `first`."""
    normals = np.eye(len(guess))[-len(problem.family.names) :]
    return correct(problem, guess, np.roll(normals, -first, axis=0), reach, most, tolerance=1e-12)


def refined(solution: Solution) -> Solution:
    """The same cycle on twice the nodes, if it may have more. Shorter hops tame the sensitivity of a canard."""
    loop = solution.problem
    if not isinstance(loop, Loop) or not loop.timed or loop.family.orbits.resets or loop.count >= 96:
        return solution
    size, pairs = loop.count * loop.family.size, (solution.u, solution.tangent * loop.scale)
    u, direction = (
        np.concatenate([np.hstack([loop.nodes(old), loop.nodes(halfway)]).ravel(), old[size:]])
        for old, halfway in zip(pairs, loop.moved_on(*pairs, 0.5)[1:], strict=True)
    )
    loop = replace(loop, count=2 * loop.count)
    return solution._replace(problem=loop, u=u, tangent=direction / loop.scale / np.linalg.norm(direction / loop.scale))


def clear_of_resets(solution: Solution) -> Solution:
    """The same orbit, with its node moved if a reset is about to pass it."""
    loop = solution.problem
    if not isinstance(loop, Loop) or solution.summary.clearance > 0.15 or loop.family.orbits.kicked:
        return solution
    loop, u, direction = loop.moved_on(solution.u, solution.tangent * loop.scale, solution.summary.middle)
    direction /= loop.scale
    if loop.timed:
        normal = loop.evaluate(u).jacobian[loop.count * loop.family.size] * loop.scale
        direction -= normal * (normal @ direction) / (normal @ normal)
    return solution._replace(problem=loop, u=u, tangent=direction / np.linalg.norm(direction), summary=loop.summary(u))
