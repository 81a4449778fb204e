"""Watches the growth rates themselves, for the changes of stability that test functions do not show.

A test function keeps its sign if two equal eigenvalues cross together, as they do among identical cells. But the growth
rate of each *rank* (the largest, the second largest, and so on) is continuous along a branch, and changes its sign
whenever the number of unstable directions passes that rank.
"""

import itertools

import numpy as np

from .corrector import Solution

#: Eigenvalues that a symmetry makes equal agree to this share of their size, which allows for the corrector's error.
_EQUAL = 1e-6
#: In a one-way chain of k cells they form a Jordan block, which rounding splits by its k-th root. The split is taken to
#: be at most this share of their size, which covers a block of five.
_WIDEST_SPLIT = 1e-3
#: A growth rate has no sign below these shares of the spectrum's size: a thousand times the error of rounding, and a
#: hundred times the integrator's tolerance.
_ROUNDING_NOISE, _INTEGRATOR_NOISE = 1e-13, 1e-9
#: Errors split a repeated real eigenvalue in any direction. So it is complex only if its imaginary part is this many
#: times the real parts that are left at the crossing, and above the square root of the noise.
_CLEARLY_COMPLEX = 10


def _ranked(solution: Solution) -> np.ndarray:
    """The spectrum, most unstable first."""
    return solution.spectrum[np.argsort(-solution.problem.growths(solution.spectrum), kind="stable")]


def growths(solution: Solution) -> np.ndarray:
    """The growth rates by rank. A multiplier's is (|μ| − 1) / (|μ| + 1), which stays finite at zero and at a pole."""
    problem = solution.problem
    rates = np.sort(problem.growths(problem.in_units(solution.spectrum)))[::-1]
    return np.tanh(rates / 2) if problem.discrete else rates


def mean_growth(ranks: range, solution: Solution) -> float:
    """Errors that split a repeated eigenvalue leave this mean almost untouched."""
    return float(growths(solution)[ranks].mean())


def noise(solution: Solution) -> float:
    """The size below which a growth rate has no sign."""
    problem = solution.problem
    size = abs(problem.in_units(solution.spectrum)).max(initial=problem.discrete)
    return size * (_INTEGRATOR_NOISE if problem.discrete and not problem.family.is_plain_map else _ROUNDING_NOISE)


def crossed_ranks(here: Solution, there: Solution) -> range:
    """The ranks that change sides between two solutions, without those that are mere noise at both."""
    ranks = range(*sorted((here.unstable, there.unstable)))
    clear = [k for k in ranks if any(abs(growths(end)[k]) > noise(end) for end in (here, there))]
    return range(clear[0], clear[-1] + 1) if clear else range(0)


def _splits(solution: Solution) -> np.ndarray:
    """How far rounding may have moved an equilibrium's eigenvalue of each rank, by its condition number."""
    problem, values = solution.problem, _ranked(solution)
    if problem.discrete:
        return np.zeros(len(values))
    family = problem.family
    again, vectors = np.linalg.eig(family.motion(solution.u)[1][:, : family.size])
    conditions = np.linalg.norm(np.linalg.pinv(vectors, rtol=np.finfo(float).eps ** 2), axis=1)
    conditions = conditions[abs(values[:, None] - again).argmin(axis=1)]
    return np.minimum(noise(solution) * conditions, _WIDEST_SPLIT * abs(problem.in_units(values)))


def _twins(solution: Solution, ranks: range) -> np.ndarray:
    """For the eigenvalue of each of these ranks, which of all the ranks hold the same one."""
    values = solution.problem.in_units(_ranked(solution))
    splits = _splits(solution)
    errors = noise(solution) + np.minimum(splits[ranks, None], splits)
    return abs(values[ranks, None] - values) <= _EQUAL * abs(values[ranks, None]) + errors


def are_repeated(here: Solution, there: Solution) -> bool:
    """Whether some of the eigenvalues that cross are equal at both ends."""
    ranks = crossed_ranks(here, there)
    return len(ranks) > 1 and all(_twins(end, ranks)[:, ranks].sum() > len(ranks) for end in (here, there))


def parts_twins(here: Solution, there: Solution) -> bool:
    """Whether only some of a set of equal eigenvalues seem to cross. Then others have crossed the opposite way."""
    ranks = crossed_ranks(here, there)
    return bool(ranks) and any(np.delete(_twins(end, ranks), ranks, axis=1).any() for end in (here, there))


def groups(here: Solution, there: Solution) -> list[range]:
    """The ranks that cross, in runs that have one growth rate at both ends: complex pairs and repeated eigenvalues."""
    ranks, ends = crossed_ranks(here, there), (here, there)
    rates, least = np.array([growths(end) for end in ends]), max(map(noise, ends))
    splits = np.maximum(*map(_splits, ends))
    errors = _EQUAL * abs(rates).max(axis=0) + least + splits
    cuts = [k for k in ranks[1:] if (rates[:, k - 1] - rates[:, k]).max() > errors[k]]
    return [range(a, b) for a, b in itertools.pairwise([ranks.start, *cuts, ranks.stop]) if a < b]


def kinds_at(located: Solution, ranks: range) -> dict[str, int]:
    """For each kind of bifurcation that these ranks make here, how many real eigenvalues or complex pairs make it."""
    problem = located.problem
    values = problem.in_units(_ranked(located))[ranks]
    least = max(_CLEARLY_COMPLEX * abs(growths(located)[ranks]).max(), noise(located) ** 0.5)
    is_complex = abs(values.imag) > least
    flips = ~is_complex & (values.real < 0) & problem.discrete
    counts = {
        "torus" if problem.discrete else "hopf": (is_complex.sum() + 1) // 2,
        "doubling": flips.sum(),
        "fold": (~is_complex & ~flips).sum(),
    }
    return {kind: int(count) for kind, count in counts.items() if count}


def directions(kind: str) -> int:
    """How many directions change their stability at a simple bifurcation."""
    return {"hopf": 2, "torus": 2, "superstable": 0}.get(kind, 1)
