"""Whether two runs of the same points agree, for the audit."""

import numpy as np

from ...analyses.analysis import AGREEMENT, Values, differs
from ..regime import Regime

#: Two values of a chaotic orbit agree within this many standard errors. Sixteen blocks give a wide t distribution.
_ERROR_BARS = 4.5
#: An exponent that is not known from eigenvalues carries an end effect of up to this many e-foldings in all. A
#: difference below `_NO_GROWTH` of them is nothing on any orbit.
_END_EFFECT, _NO_GROWTH = 5, 1e-2
#: The share of the swing within which the mean of an irregular orbit must agree, and the share of its rotation.
_ROUGH = 0.1
#: The turns of an angle over a window that does not close are uncertain by one at each end.
_END_TURNS = 2
#: An orbit that has not settled is compared as chaos if its exponent is positive by this many standard errors.
_POSITIVE = 2
#: A variable that rests at zero agrees with anything below this share of its unit.
_NEGLIGIBLE = 1e-6


def disagreements(first: Values, second: Values, names: list[str]) -> dict[str, np.ndarray]:
    """For each of the variables, where the second run does not bear the first out.

    On an irregular orbit only averages and the regime are compared. Extremes and samples have no error bars.
    """
    decided = (first["settled"] == 1) & (second["settled"] == 1)
    irregular = (first["irregular"] == 1) & (second["irregular"] == 1)
    # Chaos that is measured briefly may look unsettled, and its values still are those of chaos.
    chaotic = irregular & (decided | _is_positive(first))
    moved = {}
    for name in names:
        a, b, error, stem = first[name], second[name], f"{name}_error", name.rpartition("_")[0]
        if name in ("settled", "run_time", "spike_flag", "stimulus") or name.endswith("_error"):
            continue
        allowed, comparable = np.zeros(a.shape), name == "regime"
        if error in first:
            is_exponent = name != "speed"
            end_effect = _along(_END_EFFECT / first["window"] * irregular, a) * is_exponent
            allowed, comparable = _ERROR_BARS * np.hypot(first[error], second[error]) + end_effect, True
            # A transient widens the error bars, so they excuse only an orbit that has none.
            allowed = np.nan_to_num(allowed) * _along(decided | chaotic, a)
            allowed = allowed + _along(_NO_GROWTH / first["window"], a) * is_exponent
        elif name in ("rate", "locking", "isi_mean"):
            spread = _ERROR_BARS * np.hypot(first["count_error"], second["count_error"])
            allowed, comparable = np.where(irregular, spread * np.fmax(a, b), 0), True
        elif name.endswith(("_min", "_max", "_mean")) and f"{stem}_mean" in first and not name.startswith("isi"):
            swing, comparable = first[f"{stem}_max"] - first[f"{stem}_min"], name.endswith("_mean")
            allowed = np.where(chaotic, _ROUGH, AGREEMENT) * swing + _floor(first[f"{stem}_max"], first["unit"])
        elif name == "rotation":
            allowed, comparable = np.where(irregular, _END_TURNS / first["window"] + _ROUGH * abs(a) * chaotic, 0), True
        elif name in ("resting", "steady", "trough", "sag") and "spike_count" in first:
            allowed = AGREEMENT * abs(first["steady"] - first["resting"]) + _floor(first["resting"], first["unit"])
        elif name in ("isi_cv", "duty_cycle", "adaptation"):
            allowed += AGREEMENT
        elif name == "samples":
            b, swing = _nearest(a, b), np.fmax.reduce(a, axis=1) - np.fmin.reduce(a, axis=1)
            allowed = _along(AGREEMENT * swing + _floor(a[:, 0], first["unit"]), a)
        moved[name] = differs(a, b, allowed) & (comparable | ~chaotic)
    if "regime" in moved:  # a longer run that decides what was left open, or the reverse, contradicts nothing
        moved["regime"] &= (first["regime"] != Regime.UNDECIDED) | ~irregular
        moved["regime"] &= (second["regime"] != Regime.UNDECIDED) | ~irregular
    return moved


def _is_positive(run: Values) -> np.ndarray:
    for name in ("lyapunov", "spectrum"):
        if name in run:
            return (run[name] > _POSITIVE * run[f"{name}_error"]).reshape(len(run[name]), -1)[:, 0]
    return np.zeros(len(run["status"]), bool)


def _along(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _floor(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The difference that is allowed even where a variable does not swing."""
    return _NEGLIGIBLE * np.fmax(abs(values), unit)


def _nearest(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each sample in `a`, the nearest in `b`, since a longer run has them in another order."""
    distances = np.nan_to_num(abs(a[:, :, None] - b[:, None, :]), nan=np.inf)
    return np.where(np.isnan(a), np.nan, np.take_along_axis(b, distances.argmin(axis=2), axis=1))
