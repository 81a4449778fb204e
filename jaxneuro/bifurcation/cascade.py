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
from .continuation.arclength import AT_BORDER, STALLED, STUCK, Continuation
from .continuation.corrector import Solution
from .continuation.doublings import NOT_STARTED, Doublings, doublings_from
from .continuation.family import Family, Ranges, family_for
from .continuation.precise import in_double_double
from .diagram import state_of
from .solutions.orbits import Box
from .solutions.periodic import need_cycles

#: A ratio's error should be below the first of these, or the cascade is followed again in double-double arithmetic.
#: Above the second it earns a warning. Above the third, as a share of itself, it is NaN.
_WANTED_ERROR, _GOOD_ERROR, _SPOILT_SHARE = 1e-6, 1e-5, 1e-3
#: The doublings are found again with a tolerance of this factor, so that their difference is nearly all the error.
_STRICTER = 0.03
#: A cascade that ends for one of these reasons may have been lost in rounding.
_LOST = STALLED, STUCK, AT_BORDER, NOT_STARTED
_log = logging.getLogger("jaxneuro")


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

    `value_error` and `ratio_error` are estimated by finding each doubling again in other ways. If a ratio's is
    above 1e-6, the cascade is followed again in double-double arithmetic, unless the solver was given or the model
    has events. A ratio that may be off by 1e-5 earns a warning, and one that may be off by 0.1 % is NaN.
    """
    check_number("count", count, whole=True)
    check_number("period", period)
    with using(64):
        family = family_for(model, over, 1, box, Solving(solver, dt, rtol, atol, max_steps))
        need_cycles(family.orbits)
        [(name, (first, last))] = over.items()
        p, initial = np.array([float(first)]), np.asarray(stack(family.orbits.space.initial))
        start = starts.from_simulation(family, p) if period is None else starts.from_state(family, initial, p, period)
        is_guessed = period is not None and family.orbits.autonomous
        if start and is_guessed and family.is_multiple(np.concatenate([start.nodes[0], p, [start.summary.period]]))[0]:
            raise InputError(f"the cycle that period = {period:g} leads to goes round a shorter one; give that one's")
        upwards = last > first
        solution = (start if upwards else start.reversed()) if start else _from_first_hopf(family, p, upwards)
        if solution is None:
            raise InputError(f"no cycle of {name_of(model)} was found at {name} = {first}; start where there is one")
        run, arithmetic = _followed(solution, int(count), is_free=solver is dt is rtol is atol is None)
        found, states = run.found, [state_of(solution) for solution in run.found]
    if len(found) < count:
        _log.warning("the cascade was lost after %d doublings: %s", len(found), run.end)

    def column(values: Iterable[float], **attrs: str) -> tuple[str, np.ndarray, dict[str, str]]:
        values = list(values)
        return "doubling", np.array(values + [np.nan] * (int(count) - len(values)), float), attrs

    values, ratios = run.origin + run.offsets, _trusted(run)
    # The limit is extrapolated from the last three values that give a ratio.
    limits = (values[2:] + np.diff(run.offsets)[1:] / (ratios - 1))[np.isfinite(ratios)]
    scalars = [key for key, x in zip(family.orbits.space.names, family.orbits.space.initial, strict=True) if not x.ndim]
    return xr.Dataset(
        {
            "ratio": column(ratios, long_name="ratio of successive gaps", symbol=r"\delta_n"),
            "value": column(values, label=label_for(model, name)),
            "period": column(solution.summary.period for solution in found),
            "determinant": column(solution.spectrum.prod().real for solution in found),
            **{key: column((state[key] for state in states), label=label_for(model, key)) for key in scalars},
            "limit": limits[-1] if len(limits) else np.nan,
            "ratio_error": column(run.ratio_errors, long_name="estimated error of the ratio"),
            "value_error": column(run.value_errors, long_name="estimated error of the value"),
        },
        {"doubling": np.arange(1, count + 1)},
        {"model": name_of(model), "title": title_for(model, over), "end": run.end, "arithmetic": arithmetic},
    )


def _from_first_hopf(family: Family, p: np.ndarray, upwards: bool) -> Solution | None:
    for equilibrium in starts.from_search(family, p) if family.orbits.autonomous else ():
        if not equilibrium.unstable:
            run = Continuation(kinds=["hopf"], until="hopf")
            run.follow(equilibrium if upwards else equilibrium.reversed())
            if run.solutions[-1].kind == "hopf" and run.solutions[-1].multiplicity == 1:
                return starts.from_hopf(run.solutions[-1])
    return None


def _followed(start: Solution, count: int, is_free: bool) -> tuple[Doublings, str]:
    """The cascade and its arithmetic. If that `is_free` to be chosen, it is double-double wherever that does better."""
    family = start.problem.family
    if is_free and family.is_plain_map and (precise := in_double_double(start)):  # it costs a map little more
        return doublings_from(precise, count, family), "double-double"
    plain = doublings_from(start, count, family.stricter(_STRICTER))
    is_enough = plain.end not in _LOST and (plain.ratio_errors < _WANTED_ERROR).all()
    if is_enough or not is_free or not (precise := in_double_double(start)):
        return plain, "float64"
    _log.info("float64 may not be enough for this cascade, so it is followed again in double-double arithmetic")
    better = doublings_from(precise, count, family)
    return max((plain, "float64"), (better, "double-double"), key=lambda pair: _worth(pair[0]))


def _worth(run: Doublings) -> tuple[int, ...]:
    return *(int((run.ratio_errors < error).sum()) for error in (_GOOD_ERROR, _WANTED_ERROR)), len(run.found)


def _trusted(run: Doublings) -> np.ndarray:
    """The ratios, with NaN for those that errors have spoilt, and a warning for any that they have touched."""
    spoilt = ~(run.ratio_errors < _SPOILT_SHARE * abs(run.ratios))
    for chosen, words in (
        (~spoilt & (run.ratio_errors > _GOOD_ERROR), f"may be off by more than {_GOOD_ERROR:g}; see ratio_error"),
        (spoilt, "are lost in numerical error, and are NaN"),
    ):
        if chosen.any():
            _log.warning("the ratios at doubling %s %s", ", ".join(map(str, 1 + np.flatnonzero(chosen))), words)
    return np.where(spoilt, np.nan, run.ratios)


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
