"""`branch`: the bifurcation diagram in one parameter.

Solutions from searches and simulations are continued both ways, unless they lie on a known branch. Branch switching at
Hopf points and doublings then gives the cycles that are born there.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..core.errors import check_number
from ..core.labels import label_for, title_for
from ..core.precision import using
from ..dynamics.systems.system import Solving, System
from ..numerics.linear import unstack
from .continuation import starts
from .continuation.arclength import Continuation
from .continuation.centres import STANDING
from .continuation.corrector import Solution
from .continuation.family import Family, Ranges, family_for
from .continuation.identity import Catalogue, Traced, fingerprint, lies_on
from .continuation.normal_forms import first_lyapunov_coefficient
from .continuation.testfunctions import critical
from .records import Branch, Diagram, SpecialPoint, State
from .solutions.orbits import Box
from .solutions.periodic import need_cycles

#: The shares of the range at which branches are seeded. The first is just off the middle, because a symmetric range
#: often has a bifurcation there.
_SEED_SHARES = (0.5031, 0, 1, 0.17, 0.33, 0.67, 0.83)
#: A branch stops short of the point where it merges, and a new one starts just past it. Their fingerprints are taken
#: to meet if they are this near, which is less than one longest step.
_BESIDE = 0.02


def branch(
    model: System,
    over: Ranges,
    *,
    variable: str | None = None,
    cycles: bool = True,
    doublings: int = 2,
    periods: Sequence[int] = (1,),
    box: Box | None = None,
    solver: str | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
) -> Diagram:
    """The equilibria and cycles over a range of one parameter, stable or not, with their bifurcations.

    Args:
        over: the parameter and its range, as in `{"I": (0, 200)}`.
        variable: the one whose values are recorded. By default that of the spikes, or else the first.
        cycles: whether to follow periodic orbits too.
        doublings: how many doublings of a stable cycle in a row are followed onto the doubled orbit.
        periods: for a map, the periods of the orbits that are sought by a search of the box.
        box: where equilibria are sought, and the scale of each variable. See `equilibria`.

    The other arguments are those of `Observe`; by default cycles use dop853 at a tolerance of 1e-11.

    Branches start from the equilibria, and from the cycles that `initial` leads to, at seven values of the
    parameter; from a search over a map's states and the parameter together; and from each Hopf point and
    doubling on the way. A branch that none of these reach is missed. Print the result to see why each ends.
    """
    check_number("doublings", doublings, zero=True, whole=True)
    with using(64):
        family = family_for(model, over, 1, box, Solving(solver, dt, rtol, atol, max_steps), variable)
        if cycles:
            need_cycles(family.orbits)
        else:
            family.orbits.need_equilibria()
        found, [name] = _explore(family, periods, cycles, doublings), family.names
        labels = {"title": title_for(model, over), **{key: label_for(model, key) for key in (name, family.variable)}}
        branches = list(map(_record, found))
    span, turn = (float(family.low[0]), float(family.high[0])), family.orbits.space.reader(family.variable).turn
    notes = dict.fromkeys([*found.notes, *(note for traced in found for note in _notes_on(traced, name))])
    return Diagram(name, family.variable, branches, span, turn, list(notes), labels)


def _notes_on(branch: Traced, name: str) -> Iterator[str]:
    for point in branch.solutions:
        if point.kind and point.multiplicity > 1:
            what = "multipliers" if point.problem.discrete else "eigenvalues"
            yield (
                f"at {name} = {_rounded(point)}, several {what} "
                "cross together, as among identical cells; no normal form is computed there, and no branch is started"
            )
        if point.is_neutral:
            yield (
                f"at {name} = {_rounded(point)} there is a continuum of cycles, as round a centre; "
                "they are neutral, and are not marked as stable"
            )


def _rounded(solution: Solution) -> str:
    """The parameter, without the digits that vary along a continuum of cycles."""
    digits = -math.ceil(math.log10(STANDING * solution.problem.family.width[0])) - 1
    return f"{round(solution.parameters[0], digits) + 0.0:.7g}"


class _Branches(Catalogue):
    """The branches found so far, and the points on them at which to switch."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        #: Each Hopf point or doubling, with the number of doublings in a row that lead to its offspring.
        self._waiting: list[tuple[Solution, int]] = []

    def _queue_switches(self, solutions: list[Solution], depth: int) -> None:
        for before, solution, after in zip(solutions, solutions[1:], solutions[2:], strict=False):
            if solution.multiplicity > 1:
                continue  # any mixture of the critical eigenvectors might lead to a branch, and most do not
            if solution.kind == "hopf" or (solution.kind == "doubling" and not (before.unstable and after.unstable)):
                self._waiting.append((solution, depth + (solution.kind == "doubling")))

    def follow(self, start: Solution | None) -> None:
        if not start or self.holds(start):
            return
        self.append(new := Continuation().both_ways(start))
        self._queue_switches(new.solutions, depth=0)
        # A cycle of very long period may lie beyond where its branch was given up. The longer branch replaces that.
        self[:-1] = [earlier for earlier in self[:-1] if not _covers(new, earlier)]

    def switch(self, doublings: int) -> None:
        while self._waiting:
            parent, depth = self._waiting.pop(0)
            if depth > doublings:
                continue
            first = starts.from_hopf(parent) if parent.kind == "hopf" else starts.from_doubling(parent)
            if first is None:
                where = f"the {parent.kind} point at {parent.parameters[0]:.7g}"
                self.notes.append(f"no cycle could be started from {where}")
            elif not self.holds(first) and not self._arrived(first):
                origin = f"it is born at a {parent.kind} point"
                self.append(new := Continuation().onwards(first, starts.SWITCH_DISTANCE, origin))
                self._queue_switches(new.solutions, depth)

    def _arrived(self, first: Solution) -> bool:
        """Whether a branch from elsewhere has already ended beside the point from which this one starts."""
        here = fingerprint(first)
        return any(
            ("merges" in why or "shrinks" in why) and np.linalg.norm(known.line[end] - here) < _BESIDE
            for known in self
            if known.start.problem.on == "cycle" and known.line.shape[1] == len(here)
            for end, why in zip((0, -1), known.ends, strict=True)
        )


def _covers(new: Traced, earlier: Traced) -> bool:
    """Whether one branch passes through the middle of each quarter of another."""
    samples = earlier.line[len(earlier.line) // 8 :: len(earlier.line) // 4 + 1]
    return new.start.problem.on == earlier.start.problem.on and all(lies_on(point, new.line) for point in samples)


def _explore(family: Family, periods: Sequence[int], cycles: bool, doublings: int) -> _Branches:
    found, orbits = _Branches(), family.orbits
    found.notes += family.leave_out_continua()
    places = [family.low + family.width * share for share in _SEED_SHARES]
    places += [family.present] if family.low <= family.present <= family.high else []
    for period in periods if orbits.discrete else [1] * orbits.autonomous:
        for p in places:
            for solution in starts.from_search(family, p, period):
                found.follow(solution)
        for solution in starts.from_anywhere(family, period) if orbits.discrete else ():
            found.follow(solution)
    if cycles:
        found.switch(doublings)
        for p in places:
            found.follow(starts.from_simulation(family, p))
        found.switch(doublings)
    return found


def state_of(solution: Solution) -> State:
    """The first node by variable, with its angles reduced to one turn."""
    family, x = solution.problem.family, solution.nodes[0]
    x, space = x - family.turns * np.floor(x / np.where(family.turns > 0, family.turns, 1)), family.orbits.space
    return {name: part[()] for name, part in zip(space.names, unstack(x, space.initial), strict=True)}


def ordered_spectrum(solution: Solution) -> np.ndarray:
    values = solution.spectrum
    return values[np.lexsort((-values.imag, -abs(values) if solution.problem.discrete else -values.real))]


def _special_point(solution: Solution) -> SpecialPoint:
    hopf, frequency, coefficient = solution.kind == "hopf", None, None
    if hopf and solution.multiplicity > 1:
        upper = solution.spectrum[solution.spectrum.imag > 0]
        frequency, coefficient = upper[abs(upper.real).argmin()].imag, np.nan
    elif hopf:
        frequency, coefficient = (critical("hopf", solution.spectrum) or 0j).imag, first_lyapunov_coefficient(solution)
    return SpecialPoint(
        solution.kind,
        solution.problem.on,
        float(solution.parameters[0]),
        state_of(solution),
        solution.summary.values,
        float(solution.summary.period),
        ordered_spectrum(solution),
        frequency,
        coefficient,
        solution.multiplicity,
    )


def _record(branch: Traced) -> Branch:
    solutions, (first, last) = branch.solutions, branch.endings
    states = [state_of(solution) for solution in solutions]
    stable = np.array([not solution.unstable and not solution.is_neutral for solution in solutions])
    for i, solution in enumerate(solutions):  # a point of change belongs to the stable side, so that lines join
        if solution.kind and 0 < i < len(solutions) - 1:
            stable[i] = any(not other.unstable for other in (solutions[i - 1], solutions[i + 1]) if not other.kind)
    return Branch(
        solutions[0].problem.on,
        np.array([solution.parameters[0] for solution in solutions]),
        np.array([solution.summary.values for solution in solutions]),
        {name: np.array([state[name] for state in states]) for name in states[0]},
        np.array([solution.summary.period for solution in solutions], float),
        np.array([ordered_spectrum(solution) for solution in solutions]),
        stable,
        [_special_point(solution) for solution in (first, *solutions, last) if solution and solution.kind],
        branch.ends,
    )
