"""First solutions of a branch: from a simulation, from a Hopf point, and from a doubling."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .corrector import Solution, clear_of_resets, correct, pinned
from .family import Family
from .problems import Loop, Problem, Rest
from .testfunctions import critical

#: The nodes of a smooth flow's cycle, and the most that doublings may raise them to.
NODES, _MOST_NODES = 12, 48


def from_points(family: Family, trail: np.ndarray, p: np.ndarray) -> Solution | None:
    """An equilibrium, or the orbit of a map, from its approximate points."""
    problem: Problem = Loop(family, len(trail), len(trail)) if family.orbits.discrete else Rest(family)
    return genuine(pinned(problem, np.concatenate([trail.ravel(), p]), reach=0.1))


def genuine(solution: Solution | None) -> Solution | None:
    """The orbit, unless it is really an equilibrium or one of lower period."""
    return (
        None
        if not solution or any(abs(gaps).max() < 1e-6 for gaps in solution.problem.collapses(solution.u).values())
        else solution
    )


def from_anywhere(family: Family, period: int, tries: int) -> Iterator[Solution]:
    """Orbits of a map, found with the parameters free to move. That reaches windows too narrow to hit by chance."""
    loop, rng = Loop(family, period, period), np.random.default_rng(period)
    places = rng.uniform(family.low, family.high, (tries, len(family.low)))
    states = [family.centre + family.scale * rng.uniform(-0.5, 0.5, (tries, family.size))]
    for _ in range(10 + period):
        states.append(family.motion(np.hstack([states[-1], places]))[0])
    for u in np.hstack([*states[-period:], places]):
        for _ in range(12):
            with np.errstate(all="ignore"):
                here = loop.evaluate(u)
            if not np.isfinite(here.jacobian).all() or not abs(here.residual).max() < 10:
                break
            if abs(here.residual).max() < 1e-10:
                p = loop.parameters(u)
                solution = (
                    from_points(family, loop.nodes(u), p) if ((family.low < p) & (p < family.high)).all() else None
                )
                yield from [solution] if solution else []
                break
            u = u - np.linalg.lstsq(here.jacobian * loop.scale, here.residual)[0] * loop.scale


def from_state(family: Family, x: np.ndarray, p: np.ndarray, period: float, time: float = 0) -> Solution | None:
    """The periodic orbit near a state, from a guess of its period."""
    orbits = family.orbits
    if orbits.discrete:
        trail = [x]
        for _ in range(round(period) - 1):
            trail.append(family.motion(np.concatenate([trail[-1], p]))[0])
        return from_points(family, np.array(trail), p)
    if orbits.autonomous:
        loop, rest = Loop(family, 1 if orbits.resets else NODES), np.concatenate([[math.log(period)], p])
    else:
        unit = family.survey(np.concatenate([x, p, [1]]), 0)[-1]
        loop, rest = Loop(family, beats=max(round(period / unit), 1), phase=time / unit % 1), p
    u = np.concatenate([np.tile(x, loop.count), rest])
    for i in range(1, loop.count):
        loop.nodes(u)[i] = loop.segments(u)[0][i - 1]
    if orbits.kicked:  # the one time at which no kick can pass the node
        loop, u, _ = loop.moved_on(u, 0 * u, (1 - loop.phase) / loop.beats)
        loop = replace(loop, phase=0)
    elif orbits.resets and np.isfinite(u).all():
        loop, u, _ = loop.moved_on(u, 0 * u, loop.summary(u).middle or 0.37)
    solution = genuine(pinned(loop, u, reach=0.3, most=20))
    return solution and clear_of_resets(solution)


def from_simulation(family: Family, p: np.ndarray) -> Solution | None:
    """The cycle that `initial` leads to, if it leads to one."""
    run = family.settle(p)
    return (
        from_state(family, run["where"], p, float(run["period"]), float(run["when"]))
        if np.isfinite(run["period"])
        else None
    )


def hopf_vectors(solution: Solution) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The frequency ω, the Jacobian J, and q and p with Jq = iωq, pJ = iωp, |q| = 1 and p·q = 1."""
    family, value = solution.problem.family, critical("hopf", solution.spectrum)
    assert value
    jacobian = family.motion(solution.u)[1][:, : family.size]
    values, vectors = np.linalg.eig(jacobian)
    index = abs(values - value).argmin()
    return value.imag, jacobian, vectors[:, index], np.linalg.inv(vectors)[index]


def first_lyapunov_coefficient(solution: Solution) -> float:
    """Negative at a supercritical Hopf point, positive at a subcritical one."""
    omega, jacobian, q, p = hopf_vectors(solution)

    def form(order: int, *vectors: np.ndarray) -> np.ndarray:
        """The second or third derivative of the field, on complex vectors."""
        total = np.zeros(len(q), complex)
        for parts in np.ndindex(*[2] * order):
            real = [(v.real, v.imag)[part] for v, part in zip(vectors, parts, strict=True)]
            total += 1j ** sum(parts) * solution.problem.family.bend(solution.u, *real, *real[: 3 - order])[order - 2]
        return total

    mean = np.linalg.solve(jacobian, form(2, q, q.conj()))
    harmonic = np.linalg.solve(2j * omega * np.eye(len(q)) - jacobian, form(2, q, q))
    return float(
        (p @ (form(3, q, q, q.conj()) - 2 * form(2, q, mean) + form(2, q.conj(), harmonic))).real / (2 * omega)
    )


def _leave(loop: Loop, u: np.ndarray, shape: np.ndarray, distance: float) -> Solution | None:
    direction = np.concatenate([shape.ravel(), np.zeros(len(u) - shape.size)]) / loop.scale
    direction /= np.linalg.norm(direction)
    for size in distance * 0.25 ** np.arange(5):
        if solution := correct(
            loop, u + size * direction * loop.scale, direction, reach=max(size, 1e-3 * size**0.5), most=14
        ):
            return solution
    return None


def from_hopf(solution: Solution) -> Solution | None:
    """A small cycle beside a Hopf point, heading away from it."""
    omega, _, q, _ = hopf_vectors(solution)
    loop = Loop(solution.problem.family, NODES)
    u = np.concatenate(
        [np.tile(solution.problem.nodes(solution.u)[0], NODES), [math.log(2 * math.pi / omega)], solution.parameters]
    )
    return _leave(loop, u, np.outer(np.exp(2j * np.pi * np.arange(NODES) / NODES), q).real, 1e-3)


def from_doubling(solution: Solution, distance: float = 1e-3) -> Solution | None:
    """An orbit of twice the period beside a doubling, heading away from it."""
    parent = solution.problem
    assert isinstance(parent, Loop)
    size, loop = parent.count * parent.family.size, replace(parent, count=2 * parent.count, turns=2 * parent.turns)
    u = np.concatenate([np.tile(solution.u[:size], 2), solution.u[size:]])
    u[2 * size : 2 * size + loop.timed] += math.log(2)
    # The perturbation that comes back reversed after one period.
    n, matrix = (
        parent.family.size,
        parent.evaluate(solution.u).jacobian[:size, :size] * np.tile(parent.family.scale, parent.count),
    )
    matrix[-n:, :n] += 2 * np.eye(n)
    shape = np.linalg.svd(matrix)[2][-1] * np.tile(parent.family.scale, parent.count)
    shape = np.concatenate([shape, -shape]).reshape(-1, n)
    if loop.timed and loop.count > _MOST_NODES and not loop.family.orbits.resets:
        u, shape = np.concatenate([loop.nodes(u)[::2].ravel(), u[2 * size :]]), shape[::2]
        loop = replace(loop, count=loop.count // 2)
    return _leave(loop, u, shape, distance)
