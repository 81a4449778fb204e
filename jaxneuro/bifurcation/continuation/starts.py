"""The first solution of a branch: from a search or a simulation, or by branch switching at a Hopf point or a doubling.

To switch, the predictor leaves the parent along the critical eigenvector, and the corrector stays in the hyperplane
normal to it, so that it cannot fall back onto the parent.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..solutions.orbits import OFF_RESET
from .corrector import Solution, clear_of_resets, correct, correct_fixed, unit
from .family import Family
from .normal_forms import hopf_vectors
from .problems import CycleProblem, EquilibriumProblem
from .testfunctions import critical

#: The nodes of a smooth flow's cycle. More segments are each less sensitive to their start, but make the dense Jacobian
#: dearer.
_NODES = 12
#: How far the corrector may move the points from a search, which are nearly right. A state with a guessed period gets
#: further, and more iterations.
_POINTS_REACH, _STATE_REACH, _STATE_ITERATIONS = 0.1, 0.3, 20
#: Nodes that agree to this share of the box are one point, as far as the corrector can tell.
_COLLAPSED = 1e-6
#: The search with free parameters has so many random starts. Each is iterated a few times towards the attractor, and
#: then gets only a few Gauss–Newton steps, since another start is cheaper than a slow one.
_RANDOM_STARTS, _TRANSIENT_STEPS, _GAUSS_NEWTON_STEPS = 100, 10, 12
#: It gives up at a residual of so many boxes, and hands over to the corrector at the second.
_DIVERGED, _CONVERGED = 10, 1e-10
#: A new branch is started this far from its parent: near enough for the linear predictor, and far enough for the
#: equations not to be singular.
SWITCH_DISTANCE = 1e-3
#: After a failure the distance is quartered. The corrector gets more iterations than usual, as it is nearly singular,
#: and a reach of at least this factor times the distance's square root, as the parameter may have far to move.
_SWITCH_TRIES, _SWITCH_ITERATIONS, _SWITCH_REACH = 5, 14, 1e-3
#: The eigenvector of a doubling is found with the multiplier this far from −1, so that the matrix can be inverted.
#: Each iteration gains up to as many digits. A canard's magnification takes a few iterations to overcome.
_OFF_SINGULAR, _INVERSE_ITERATIONS = 1e-9, 5


def from_points(family: Family, points: np.ndarray, p: np.ndarray) -> Solution | None:
    """An equilibrium, or the orbit of a map, from its approximate points."""
    count = len(points)
    problem = CycleProblem(family, count, count) if family.orbits.discrete else EquilibriumProblem(family)
    return unless_collapsed(correct_fixed(problem, np.concatenate([points.ravel(), p]), _POINTS_REACH))


def from_search(family: Family, p: np.ndarray, period: int = 1) -> Iterator[Solution]:
    """The equilibria, or the orbits of a map, that a search of the box finds."""
    return filter(None, (from_points(family, points, p) for points in family.equilibria(p, period)))


def unless_collapsed(solution: Solution | None) -> Solution | None:
    """The orbit, unless it is really an equilibrium or one of lower period."""
    gaps = solution.problem.collapses(solution.u).values() if solution else ()
    return None if any(abs(gap).max() < _COLLAPSED for gap in gaps) else solution


def from_anywhere(family: Family, period: int) -> Iterator[Solution]:
    """Orbits of a map, found with the parameters free to move. That reaches windows too narrow to hit by chance."""
    cycle, rng = CycleProblem(family, period, period), np.random.default_rng(period)
    places = rng.uniform(family.low, family.high, (_RANDOM_STARTS, len(family.low)))
    states = [family.centre + family.scale * rng.uniform(-0.5, 0.5, (_RANDOM_STARTS, family.size))]
    for _ in range(_TRANSIENT_STEPS + period):
        states.append(family.motion(np.hstack([states[-1], places]))[0])
    for u in np.hstack([*states[-period:], places]):
        for _ in range(_GAUSS_NEWTON_STEPS):
            here, p = cycle.evaluate(u), cycle.parameters(u)
            if not np.isfinite(here.jacobian).all() or not abs(here.residual).max() < _DIVERGED:
                break
            if abs(here.residual).max() < _CONVERGED:
                within = ((family.low < p) & (p < family.high)).all()
                if within and (solution := from_points(family, cycle.nodes(u), p)):
                    yield solution
                break
            u = u - np.linalg.lstsq(here.jacobian * cycle.scale, here.residual)[0] * cycle.scale


def from_state(family: Family, x: np.ndarray, p: np.ndarray, period: float, time: float = 0) -> Solution | None:
    """The periodic orbit near a state, from a guess of its period."""
    orbits = family.orbits
    if orbits.discrete:
        points = [x]
        for _ in range(round(period) - 1):
            points.append(family.motion(np.concatenate([points[-1], p]))[0])
        return from_points(family, np.array(points), p)
    if orbits.autonomous:
        cycle, rest = CycleProblem(family, 1 if orbits.resets else _NODES), np.concatenate([[math.log(period)], p])
    else:
        drive = family.survey(np.concatenate([x, p, [1]]), 0)[-1]
        cycle, rest = CycleProblem(family, beats=max(round(period / drive), 1), phase=time / drive % 1), p
    u = np.concatenate([np.tile(x, cycle.count), rest])
    for i in range(1, cycle.count):
        cycle.nodes(u)[i] = cycle.segments(u)[0][i - 1]
    if orbits.kicked:  # the one time at which no kick can pass the node
        cycle, u, _ = cycle.moved_on(u, 0 * u, (1 - cycle.phase) / cycle.beats)
        cycle = replace(cycle, phase=0)
    elif orbits.resets and np.isfinite(u).all():
        cycle, u, _ = cycle.moved_on(u, 0 * u, cycle.summary(u).middle or OFF_RESET)
    solution = unless_collapsed(correct_fixed(cycle, u, _STATE_REACH, most=_STATE_ITERATIONS))
    return solution and clear_of_resets(solution)


def from_simulation(family: Family, p: np.ndarray) -> Solution | None:
    """The cycle that `initial` leads to, if it leads to one."""
    run = family.settle(p)
    period = float(run["period"])
    return from_state(family, run["where"], p, period, float(run["when"])) if np.isfinite(period) else None


def _switch(
    cycle: CycleProblem, u: np.ndarray, shape: np.ndarray, distance: float, held: np.ndarray | None = None
) -> Solution | None:
    direction = unit(np.concatenate([shape.ravel(), np.zeros(len(u) - shape.size)]) / cycle.scale)
    normals = direction if held is None else np.vstack([direction, cycle.across(held)])
    for size in distance * 0.25 ** np.arange(_SWITCH_TRIES):
        reach = max(size, _SWITCH_REACH * size**0.5)
        if solution := correct(cycle, u + size * direction * cycle.scale, normals, reach, _SWITCH_ITERATIONS):
            return solution
    return None


def from_hopf(solution: Solution, held: np.ndarray | None = None) -> Solution | None:
    """A small cycle beside a Hopf point, heading away from it. Two parameters need a direction that is `held`."""
    if critical("hopf", solution.spectrum) is None:
        return None
    omega, _, q, _ = hopf_vectors(solution)
    cycle = CycleProblem(solution.problem.family, _NODES)
    u = np.concatenate([np.tile(solution.nodes[0], _NODES), [math.log(2 * math.pi / omega)], solution.parameters])
    return _switch(cycle, u, np.outer(np.exp(2j * np.pi * np.arange(_NODES) / _NODES), q).real, SWITCH_DISTANCE, held)


def from_branch_point(solution: Solution, along: np.ndarray) -> Solution | None:
    """An orbit on the branch that crosses the one with the tangent `along`, as where a symmetry breaks."""
    cycle = solution.problem
    assert isinstance(cycle, CycleProblem)
    both = np.linalg.svd(cycle.evaluate(solution.u).jacobian * cycle.scale)[2][-2:]
    across = np.array([-(both[1] @ along), both[0] @ along]) @ both
    return _switch(cycle, solution.u, (across * cycle.scale)[: cycle.size], SWITCH_DISTANCE)


def from_doubling(solution: Solution, distance: float = SWITCH_DISTANCE) -> Solution | None:
    """An orbit of twice the period beside a doubling, heading away from it."""
    parent = solution.problem
    assert isinstance(parent, CycleProblem)
    size, cycle = parent.size, replace(parent, count=2 * parent.count, multiple=2 * parent.multiple)
    u = np.concatenate([np.tile(solution.u[:size], 2), solution.u[size:]])
    u[2 * size : 2 * size + cycle.free_period] += math.log(2)
    # The eigenvector of the multiplier −1 is the null vector of the shooting equations with an antiperiodic closure.
    n, scale = parent.family.size, np.tile(parent.family.scale, parent.count)
    matrix = parent.evaluate(solution.u).jacobian[:size, :size] * scale
    matrix[-n:, :n] += (2 + _OFF_SINGULAR) * np.eye(n)
    # Inverse iteration finds it however the nodes are scaled. The least singular vector may belong to a canard instead.
    shape, kick = np.cos(np.arange(size)), np.zeros(size)
    for _ in range(_INVERSE_ITERATIONS):
        kick[-n:] = unit(shape[:n])
        shape = np.linalg.solve(matrix, kick)
    shape *= scale * np.sign(shape[abs(shape).argmax()])
    shape = np.concatenate([shape, -shape]).reshape(-1, n)
    if cycle.free_period and cycle.count > cycle.most_doubled and not cycle.family.orbits.resets:
        u, shape = np.concatenate([cycle.nodes(u)[::2].ravel(), u[2 * size :]]), shape[::2]
        cycle = replace(cycle, count=cycle.count // 2)
    return _switch(cycle, u, shape, distance)
