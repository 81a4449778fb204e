"""Recognises a continuum of cycles at one value of the parameters, as round the centre of a threshold-linear model.

One multiplier is 1 all along it. So the test function of folds is noise there, and its zeros are no bifurcations.
"""

import math

import numpy as np

from .corrector import Solution
from .identity import fingerprint

#: The parameters stand still if they move by less than this share of their ranges, a hundred times the integrator's
#: tolerance.
STANDING = 1e-9
#: They also do so along canards, whose multipliers are far from 1. Where the field has a kink, the integrator leaves
#: errors of a few times 1e-4 in a multiplier, so one counts as 1 within this.
_NEUTRAL = 1e-2
#: And they do so close to any fold. So the cycles must differ by this much, which is ten times the distance at which
#: a branch is started from a Hopf point.
_LEAST_EXTENT = 1e-2


def are_level(a: Solution, b: Solution) -> bool:
    """Whether two cycles of an autonomous flow lie at the same parameters, and both have a multiplier 1."""
    is_standing = a.problem.free_period and not a.problem.condition and abs(a.place - b.place).max() < STANDING
    return is_standing and all((abs(cycle.spectrum - 1) < _NEUTRAL).any() for cycle in (a, b))


def with_continua_marked(solutions: list[Solution]) -> list[Solution]:
    """The same branch, with the cycles of each continuum marked as neutral, and without the folds among them."""
    runs: list[list[Solution]] = []
    for solution in solutions:
        if runs and are_level(runs[-1][0], solution):
            runs[-1].append(solution)
        else:
            runs.append([solution])
    marked: list[Solution] = []
    for run in runs:
        if len(run) > 2 and _extent(run) > _LEAST_EXTENT:
            real = (s for s in run if s.kind not in ("fold", "branch point", "border") or s is solutions[-1])
            marked += [solution._replace(is_neutral=True) for solution in real]
        else:
            marked += run
    return marked


def _extent(cycles: list[Solution]) -> float:
    return math.hypot(*np.ptp([fingerprint(cycle) for cycle in cycles], axis=0))
