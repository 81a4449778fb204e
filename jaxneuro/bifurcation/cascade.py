"""Period-doubling cascades, and the order in which periods force one another."""

import logging
from collections.abc import Iterable

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_number
from ..core.labels import label_for, title_for
from ..core.parameters import name_of
from ..core.precision import using
from ..dynamics.systems.system import Solving, System
from ..numerics.linear import stack
from .continuation import starts
from .continuation.arclength import Continuation
from .continuation.corrector import Solution
from .continuation.family import Family, Ranges, family_for
from .diagram import state_of
from .solutions.orbits import Box
from .solutions.periodic import need_cycles

#: Each branch is a few times shorter than the last, and no step must pass its doubling, so the longest step is the last
#: branch's length over this.
_STEPS_PER_BRANCH = 12
#: The length of the first branch depends on where the caller started it. So the second is given a fixed stride, and a
#: fixed longest step, which are a few times less than the usual one.
_SECOND_STRIDE, _SECOND_STEP = 4e-3, 0.01
#: The doubled orbit is started a quarter of a stride away, and nearer if it has already doubled again there.
_START_SHARES = (1 / 4, 1 / 16, 1 / 64, 1 / 256)


def cascade(
    model: System,
    over: Ranges,
    count: int = 6,
    *,
    period: float | None = None,
    box: Box | None = None,
    solver: str | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
) -> xr.Dataset:
    """The first `count` doublings of a cycle, along `doubling`.

    Args:
        over: the parameter, as `{"r": (2.5, 4)}`. It starts at the first value and moves towards the second.
        period: a guess of the first cycle's period, with `initial` as the guess of its state. Without
            it, the first cycle is the one that `initial` leads to, or else the one born where a rest state
            meets its first Hopf point.

    The other arguments are those of `branch`. The result holds each doubling's `value`, the `period` that
    is lost there, the `determinant` of its return map and a state on it; `ratio`, which is
    (aₙ₊₁ − aₙ)/(aₙ₊₂ − aₙ₊₁); and `limit`, extrapolated from the last three. If the cascade is lost early,
    the rest is NaN, and the attribute `end` says why.
    """
    check_number("count", count, whole=True)
    check_number("period", period)
    with using(64):
        family = family_for(model, over, 1, box, Solving(solver, dt, rtol, atol, max_steps))
        need_cycles(family.orbits)
        [(name, (first, last))] = over.items()
        p, initial = np.array([float(first)]), np.asarray(stack(family.orbits.space.initial))
        start = starts.from_simulation(family, p) if period is None else starts.from_state(family, initial, p, period)
        upwards = last > first
        solution = (start if upwards else start.reversed()) if start else _from_first_hopf(family, p, upwards)
        if solution is None:
            raise InputError(f"no cycle of {name_of(model)} was found at {name} = {first}; start where there is one")
        found, end = _doublings(solution, int(count))
        states = [state_of(solution) for solution in found]
    if len(found) < count:
        logging.getLogger("jaxneuro").warning("the cascade was lost after %d doublings: %s", len(found), end)

    def column(values: Iterable[float], **attrs: str) -> tuple[str, np.ndarray, dict[str, str]]:
        values = list(values)
        return "doubling", np.array(values + [np.nan] * (int(count) - len(values)), float), attrs

    values = np.array([solution.parameters[0] for solution in found])
    gaps = np.diff(values)
    ratios = gaps[:-1] / gaps[1:]
    scalars = [key for key, x in zip(family.orbits.space.names, family.orbits.space.initial, strict=True) if not x.ndim]
    return xr.Dataset(
        {
            "ratio": column(ratios, long_name="ratio of successive gaps", symbol=r"\delta_n"),
            "value": column(values, label=label_for(model, name)),
            "period": column(solution.summary.period for solution in found),
            "determinant": column(solution.spectrum.prod().real for solution in found),
            **{key: column((state[key] for state in states), label=label_for(model, key)) for key in scalars},
            "limit": values[-1] + gaps[-1] / (ratios[-1] - 1) if len(ratios) else np.nan,
        },
        {"doubling": np.arange(1, count + 1)},
        {"model": name_of(model), "title": title_for(model, over), "end": end},
    )


def _from_first_hopf(family: Family, p: np.ndarray, upwards: bool) -> Solution | None:
    for equilibrium in starts.from_search(family, p) if family.orbits.autonomous else ():
        if not equilibrium.unstable:
            run = Continuation(kinds=["hopf"], until="hopf")
            run.follow(equilibrium if upwards else equilibrium.reversed())
            if run.solutions[-1].kind == "hopf":
                return starts.from_hopf(run.solutions[-1])
    return None


def _doublings(solution: Solution, count: int) -> tuple[list[Solution], str]:
    found: list[Solution] = []
    run = Continuation(kinds=["doubling"], until="doubling")
    end = run.follow(solution)
    while run.solutions[-1].kind == "doubling":
        found.append(run.solutions[-1])
        if len(found) == count:
            return found, "it is complete"
        stride = _SECOND_STRIDE if len(found) == 1 else run.length / _STEPS_PER_BRANCH
        tries = (starts.from_doubling(found[-1], stride * share) for share in _START_SHARES)
        first = next((solution for solution in tries if solution and solution.test("doubling") > 0), None)
        if first is None:
            return found, "the doubled orbit could not be started"
        run = Continuation(longest=_SECOND_STEP if len(found) == 1 else stride, kinds=["doubling"], until="doubling")
        end = run.follow(first)
    return found, end


def sharkovsky(periods: Iterable[int]) -> list[int]:
    """The periods in Sharkovsky's order: 3, 5, 7, …, 6, 10, …, 8, 4, 2, 1.

    A continuous map of an interval that has an orbit of one period has orbits of all the later ones,
    though they need not be stable. In more dimensions it is only a guide.
    """

    def place(period: int) -> tuple[int, int, int]:
        check_number("a period", period, whole=True)
        twos = int(period) & -int(period)
        return (0, twos, int(period)) if period > twos else (1, -twos, 0)

    return sorted(periods, key=place)
