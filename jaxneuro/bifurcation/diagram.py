"""`branch`: the bifurcation diagram in one parameter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.errors import InputError, check_number
from ..core.labels import label_for, title_for
from ..core.precision import using
from ..dynamics.systems.system import Solving
from ..numerics.linear import unstack
from .continuation import starts
from .continuation.arclength import Walk, both_ways
from .continuation.corrector import Solution
from .continuation.family import Family
from .continuation.identity import fingerprint, lies_on
from .continuation.problems import Rest
from .continuation.testfunctions import critical
from .records import Branch, Diagram, SpecialPoint
from .solutions.orbits import Box
from .solutions.periodic import need_cycles


def branch(
    model: Any, over: Mapping[str, tuple[float, float]], *, variable: str | None = None, cycles: bool = True,
    doublings: int = 2, periods: Sequence[int] = (1,), box: Box | None = None, solver: str | None = None,
    dt: float | None = None, rtol: float | None = None, atol: float | None = None, max_steps: int | None = None,
) -> Diagram:  # fmt: skip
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
        tree = Tree()
        places = family.low + (family.high - family.low) * np.array(
            [[0.5031], [0], [1], [0.17], [0.33], [0.67], [0.83]]
        )
        places = [*places, family.present] if family.low <= family.present <= family.high else list(places)
        orbits = family.orbits
        if cycles:
            need_cycles(orbits)
        else:
            orbits.need_equilibria()
        for period in periods if orbits.discrete else [1] * orbits.autonomous:
            for p in places:
                for trail in family.census(p, period):
                    tree.grow(starts.from_points(family, trail, p))
            for solution in starts.from_anywhere(family, period, 100) if orbits.discrete else ():
                tree.grow(solution)
        if cycles:
            tree.switch(doublings)
            for p in places:
                tree.grow(starts.from_simulation(family, p))
            tree.switch(doublings)
        [name] = family.names
        labels = {"title": title_for(model, over), **{key: label_for(model, key) for key in (name, family.variable)}}
        branches = [_record(solutions, ends) for solutions, ends in tree.branches]
    return Diagram(
        name,
        family.variable,
        branches,
        (float(family.low[0]), float(family.high[0])),
        orbits.space.reader(family.variable).turn,
        tree.notes,
        labels,
    )


def family_for(
    model: Any, over: Any, count: int, box: Box | None, solving: Solving, variable: str | None = None
) -> Family:
    if not isinstance(over, Mapping) or len(over) != count:
        example = "{'I': (0, 200)}" if count == 1 else "{'I': (0, 200), 'g_K': (10, 40)}"
        raise InputError(f"give the range of {('one parameter', 'two parameters')[count - 1]}, as in {example}")
    return Family(model, over, box, solving, variable)


def on_of(solution: Solution) -> str:
    return "equilibrium" if isinstance(solution.problem, Rest) else "cycle"


class Tree:
    """The branches found so far."""

    def __init__(self) -> None:
        self.branches: list[tuple[list[Solution], tuple[str, str]]] = []
        self.notes: list[str] = []
        self._lines: list[tuple[str, np.ndarray]] = []
        self._waiting: list[tuple[Solution, int]] = []

    def _known(self, solution: Solution) -> bool:
        here = fingerprint(solution)
        return any(on == on_of(solution) and lies_on(here, line) for on, line in self._lines)

    def _add(self, solutions: list[Solution], ends: tuple[str, str], depth: int) -> None:
        self.branches.append((solutions, ends))
        self._lines.append((on_of(solutions[0]), np.array([fingerprint(solution) for solution in solutions])))
        for before, solution, after in zip(solutions, solutions[1:], solutions[2:], strict=False):
            if solution.kind == "hopf" or (solution.kind == "doubling" and not (before.unstable and after.unstable)):
                self._waiting.append((solution, depth + (solution.kind == "doubling")))

    def grow(self, solution: Solution | None) -> None:
        if not solution or self._known(solution):
            return
        self._add(*both_ways(solution), depth=0)
        # A cycle of very long period may lie beyond where its branch was given up. The longer branch replaces that.
        on, line = self._lines[-1]
        for i in reversed(range(len(self._lines) - 1)):
            own, earlier = self._lines[i]
            if own == on and all(lies_on(point, line) for point in earlier[len(earlier) // 8 :: len(earlier) // 4 + 1]):
                del self._lines[i], self.branches[i]

    def switch(self, doublings: int) -> None:
        while self._waiting:
            parent, depth = self._waiting.pop(0)
            if depth > doublings:
                continue
            first = starts.from_hopf(parent) if parent.kind == "hopf" else starts.from_doubling(parent)
            if first is None:
                self.notes.append(
                    f"no cycle could be started from the {parent.kind} point at {parent.parameters[0]:.7g}"
                )
            elif not self._known(first) and not self._arrived(first):
                walk = Walk()
                end = walk.follow(first, 1e-3)
                self._add(walk.solutions, (f"it is born at a {parent.kind} point", end), depth)

    def _arrived(self, first: Solution) -> bool:
        """Whether a branch from elsewhere has already ended beside the point from which this one starts."""
        here = fingerprint(first)
        return any(
            on == "cycle"
            and line.shape[1] == len(here)
            and ("merges" in why or "shrinks" in why)
            and np.linalg.norm(line[end] - here) < 0.02
            for (on, line), (_, ends) in zip(self._lines, self.branches, strict=True)
            for end, why in zip((0, -1), ends, strict=True)
        )


def state_of(solution: Solution) -> dict[str, Any]:
    family = solution.problem.family
    x = solution.problem.nodes(solution.u)[0]
    x = x - family.turns * np.floor(x / np.where(family.turns > 0, family.turns, 1))
    return {
        name: part[()]
        for name, part in zip(family.orbits.space.names, unstack(x, family.orbits.space.initial), strict=True)
    }


def _ordered(solution: Solution) -> np.ndarray:
    return solution.spectrum[np.lexsort((-solution.spectrum.imag, -solution.problem.growths(solution.spectrum)))]


def special(solution: Solution) -> SpecialPoint:
    hopf = solution.kind == "hopf"
    return SpecialPoint(
        solution.kind,
        on_of(solution),
        float(solution.parameters[0]),
        state_of(solution),
        solution.summary.values,
        float(solution.summary.period),
        _ordered(solution),
        (critical("hopf", solution.spectrum) or 0j).imag if hopf else None,
        starts.first_lyapunov_coefficient(solution) if hopf else None,
    )


def _record(solutions: list[Solution], ends: tuple[str, str]) -> Branch:
    states, stable = (
        [state_of(solution) for solution in solutions],
        np.array([not solution.unstable for solution in solutions]),
    )
    for i, solution in enumerate(solutions):  # a point of change belongs to the stable side, so that lines join
        if solution.kind and 0 < i < len(solutions) - 1:
            stable[i] = any(not other.unstable for other in (solutions[i - 1], solutions[i + 1]) if not other.kind)
    return Branch(
        on_of(solutions[0]),
        np.array([solution.parameters[0] for solution in solutions]),
        np.array([solution.summary.values for solution in solutions]),
        {name: np.array([state[name] for state in states]) for name in states[0]},
        np.array([solution.summary.period for solution in solutions], float),
        np.array([_ordered(solution) for solution in solutions]),
        stable,
        [special(solution) for solution in solutions if solution.kind],
        ends,
    )
