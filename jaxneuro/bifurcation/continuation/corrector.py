"""The corrector, which is Newton's method on the equations bordered by hyperplanes, and changes of a cycle's nodes.

Steps, tolerances and tangents are in the scaled unknowns. One linear solve gives both Newton's step and the tangent.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import map_corrector
from .connections import LOOP
from .problems import CycleProblem, Problem, Summary

#: A Newton step this short is a few hundred roundings of an unknown of size 1, so no more can be asked. A first point
#: at fixed parameters takes ten times that.
TOLERANCE, _START_TOLERANCE = 1e-13, 1e-12
#: After a step this short, quadratic convergence leaves nothing to gain.
_LAST_STEP = 1e-11
#: From a good predictor Newton's method needs only a few iterations. If it needs more, a shorter step is cheaper.
_ITERATIONS = 10
#: An iteration that stagnates is accepted only if its steps are this many times shorter than its reach.
_STAGNATION_MARGIN = 100
#: Beside a pole the steps are tiny although there is no root, so the scaled residual must be small too.
_RESIDUAL = 1e-6
#: Three refinements of the usual 12 nodes. The Jacobian is dense, so its cost grows as the cube of this.
_MOST_NODES = 96
#: Times the integrator's tolerance of 1e-11, this multiplier leaves an error of 0.01 in the others.
_BLURRING_MULTIPLIER = 1e9
#: Segments that magnify no error more than this gain nothing from being halved.
_TAME = 10
#: A node is moved once a reset is within this share of the time between resets, so that no step carries one past it.
_LEAST_CLEARANCE = 0.15


class Solution(NamedTuple):
    """A solution, and the unit tangent of its branch in scaled unknowns."""

    problem: Problem
    u: np.ndarray
    tangent: np.ndarray
    spectrum: np.ndarray
    summary: Summary
    #: The kind of special point that it is, if any.
    kind: str = ""
    #: How many real eigenvalues, or complex pairs, cross together at that point.
    multiplicity: int = 1
    #: Whether it is one of a continuum of cycles at the same parameters.
    is_neutral: bool = False

    @property
    def parameters(self) -> np.ndarray:
        return self.problem.parameters(self.u)

    @property
    def nodes(self) -> np.ndarray:
        return self.problem.nodes(self.u)

    @property
    def place(self) -> np.ndarray:
        """The parameters as shares of their ranges."""
        return (self.parameters - self.problem.family.low) / self.problem.family.width

    @property
    def unstable(self) -> int:
        """The number of unstable eigenvalues or multipliers."""
        return int((self.problem.growths(self.spectrum) > 0).sum())

    @property
    def is_blurred(self) -> bool:
        """Whether an integrator's errors, magnified by one huge multiplier, hide where the others lie."""
        is_integrated = self.problem.discrete and not self.problem.family.is_plain_map
        sizes = abs(self.spectrum)
        return is_integrated and len(sizes) > 1 and sizes.max() > _BLURRING_MULTIPLIER

    def test(self, kind: str) -> float:
        return self.summary.margin if kind == LOOP else self.problem.test(kind, self.spectrum)

    @property
    def is_in_range(self) -> bool:
        return bool(((self.place >= 0) & (self.place <= 1)).all())

    def reversed(self) -> "Solution":
        return self._replace(tangent=-self.tangent)


def unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)


def correct(
    problem: Problem,
    guess: np.ndarray,
    normals: np.ndarray,
    reach: float,
    most: int = _ITERATIONS,
    tolerance: float = TOLERANCE,
) -> Solution | None:
    """The solution in the plane through `guess` across the `normals`, if Newton's method finds one within `reach`.

    Its tangent has a positive part along the first normal, and none along the others. Without normals it is zero.
    """
    u, scale, normals, last = guess.copy(), problem.scale, np.atleast_2d(normals), math.inf
    stagnation, sharpness = min(problem.attainable_accuracy, reach / _STAGNATION_MARGIN), problem.sharpness
    tolerance = max(tolerance * sharpness, problem.family.resolution)
    stopping = map_corrector.Stopping(most, reach, tolerance, stagnation, _LAST_STEP * sharpness, _RESIDUAL)
    if isinstance(problem, CycleProblem) and map_corrector.serves(problem):
        found = map_corrector.correct(problem, guess, normals, stopping)
        return found and Solution(problem, *found)
    for _ in range(most):
        here = problem.evaluate(u)
        if not here.finite:
            return None
        right = np.zeros((len(u), 2))
        right[: len(here.residual), 0], right[len(here.residual) :][:1, 1] = -here.residual, 1
        try:
            step, tangent = np.linalg.solve(np.vstack([here.jacobian * scale, normals]), right).T
        except np.linalg.LinAlgError:
            return None
        size = float(np.linalg.norm(step))
        if stopping.is_met(size, last, abs(here.residual).max()):
            u = u + step * scale if size < tolerance else u
            return Solution(problem, u, unit(tangent) if len(normals) else tangent, here.spectrum, problem.summary(u))
        u, last = u + step * scale, size
        if not np.linalg.norm((u - guess) / scale) <= reach:
            return None
    return None


def correct_fixed(
    problem: Problem, guess: np.ndarray, reach: float, first: int = 0, most: int = _ITERATIONS
) -> Solution | None:
    """The solution at the guess's own parameters. Its tangent is that of increasing parameter number `first`."""
    normals = np.eye(len(guess))[-len(problem.family.names) :]
    return correct(problem, guess, np.roll(normals, -first, axis=0), reach, most, tolerance=_START_TOLERANCE)


def refined(solution: Solution) -> Solution:
    """The same cycle on twice the nodes, if that helps. Shorter segments tame the sensitivity of a canard."""
    cycle, orbits = solution.problem, solution.problem.family.orbits
    if not isinstance(cycle, CycleProblem) or not cycle.free_period or orbits.resets or cycle.count >= _MOST_NODES:
        return solution
    blocks = cycle.family.balanced(cycle.segments(solution.u)[1][:, :, : cycle.family.size])
    if abs(blocks).max() < _TAME:
        return solution
    pairs = solution.u, solution.tangent * cycle.scale
    u, direction = (
        np.concatenate([np.hstack([cycle.nodes(old), cycle.nodes(halfway)]).ravel(), old[cycle.size :]])
        for old, halfway in zip(pairs, cycle.moved_on(*pairs, 0.5)[1:], strict=True)
    )
    finer = replace(cycle, count=2 * cycle.count)
    return solution._replace(problem=finer, u=u, tangent=unit(direction / finer.scale))


def clear_of_resets(solution: Solution) -> Solution:
    """The same orbit, with its node moved if a reset is about to pass it."""
    cycle, clear = solution.problem, solution.summary.clearance > _LEAST_CLEARANCE
    if not isinstance(cycle, CycleProblem) or clear or cycle.family.orbits.kicked:
        return solution
    cycle, u, direction = cycle.moved_on(solution.u, solution.tangent * cycle.scale, solution.summary.middle)
    direction /= cycle.scale
    if cycle.free_period:  # the tangent must satisfy the phase condition at the new node
        normal = cycle.evaluate(u).jacobian[cycle.size] * cycle.scale
        direction -= normal * (normal @ direction) / (normal @ normal)
    return solution._replace(problem=cycle, u=u, tangent=unit(direction), summary=cycle.summary(u))
