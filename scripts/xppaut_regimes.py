"""Checks a scan with no options against long runs of the real `xppaut`, with cvode at a tolerance of 1e-10.

XPPAUT's orbit is classified from its trace alone. Its run is made four times as long until two in a row agree. A point
is *wrong* if jaxneuro calls it settled and its regime, period (to 0.2 %) or rate (0.2 %; 5 % if irregular) differs.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxneuro as jn
from jaxneuro.core.text import read_text
from jaxneuro.files.recorded import read_recorded
from jaxneuro.files.request import Request

ROWS, LENGTHENINGS, EXACT, ROUGH = 200_000, 4, 2e-3, 0.05
#: (the file's text, its options, its parameters as name=value) -> rows of t and the states
Xppaut = Callable[[str, str, list[str]], np.ndarray | None]


class Motion(NamedTuple):
    kind: str
    period: float = np.nan
    rate: float = 0

    def matches(self, other: "Motion") -> bool:
        allowed = ROUGH if self.kind == "irregular" else EXACT
        return self.kind == other.kind and np.allclose(self[1:], other[1:], rtol=allowed, atol=0, equal_nan=True)


@dataclass
class Row:
    name: str
    axis: str
    kinds: dict[str, int]
    right: int
    undecided: int
    wrong: list[str]
    unchecked: int
    seconds: float


def crossings(x: np.ndarray, level: float, dt: float) -> np.ndarray:
    i = np.flatnonzero((x[:-1] < level) & (x[1:] >= level))
    return (i + (level - x[i]) / (x[i + 1] - x[i])) * dt


def classify(trace: np.ndarray, dt: float, level: float | None) -> Motion:
    """The first column is the spiking variable. With no level, each sudden fall in any column is a spike."""
    x = trace[:, 0]
    if np.ptp(x) <= 1e-5 * abs(x).max():
        return Motion("rest")
    early, late = np.ptp(x[: len(x) // 2]), np.ptp(x[len(x) // 2 :])
    spikes = crossings(x, x.min() + 0.9 * np.ptp(x) if level is None else level, dt)
    marks = spikes if len(spikes) > 2 else crossings(x, x.min() + np.ptp(x) / 2, dt)
    if len(marks) < 3 or abs(early - late) > 0.02 * early:
        return Motion("transient")
    gaps, each = np.diff(marks), 1
    if level is None:
        each = round((np.diff(trace, axis=0) < -np.ptp(trace, axis=0) / 2).sum() / len(marks))
    for count in range(1, len(gaps) // 2 + 1):
        if (abs(gaps[count:] - gaps[:-count]) <= 0.3 * dt + 2e-4 * gaps[count:]).all():
            turns = len(gaps) // count
            period = (marks[turns * count] - marks[0]) / turns
            return Motion("periodic", period, each * count / period if marks is spikes else 0)
    return Motion("irregular", rate=each * len(spikes) / (len(x) * dt))


def reference(
    run: Callable[[float, float], np.ndarray | None], window: float, start: float, level: float | None
) -> Motion:
    last = Motion("transient")
    for transient in start * 4.0 ** np.arange(LENGTHENINGS):
        trace = run(transient, window)
        motion = Motion("transient") if trace is None else classify(trace, window / ROWS, level)
        if motion.kind != "transient" and motion.matches(last):
            return motion
        last = motion
    return Motion("unknown")


def compare_regimes(path: Path, words: list[str], xppaut: Xppaut) -> Row:
    """`words` are one axis and any fixed values, as on the command line."""
    request = Request(jn.load(path))
    request.assign(words)
    [(name, values)] = request.over.items()
    began = time.perf_counter()
    result = jn.scan(request.model, jn.Observe(jn.Regime(), jn.Period(), jn.Spikes()), request.over)
    seconds, spike = time.perf_counter() - began, read_recorded(result).settings.get("spike")
    states, text = request.model.meaning.states, read_text(path)
    columns, level = ([1 + states.index(spike[0])], spike[1]) if spike else (list(range(1, 1 + len(states))), None)
    fixed = [word for word in words if not word.lower().startswith(f"{name}=")]

    def theirs(i: int) -> Motion:
        def rows(length: float, count: int, start: str) -> np.ndarray | None:
            options = f"meth=cvode,tol=1e-10,atol=1e-12,nout=1,njmp=1,dt={length / count:.9g},total={length:.9g}"
            found = xppaut(text, options + start, [f"{name}={float(values[i])!r}", *fixed])
            return None if found is None or len(found) < count - 10 else found

        def run(transient: float, window: float) -> np.ndarray | None:
            """The transient has coarse output, and the window starts again from its last row."""
            # XPPAUT looks for events only between rows, and coarse ones would synchronise coupled cells.
            if (before := rows(transient, 4 * ROWS if request.model.meaning.rules else ROWS // 4, "")) is None:
                return None
            start = "".join(f"\ninit {state}={x:.9g}" for state, x in zip(states, before[-1, 1:], strict=False))
            return None if (after := rows(1.25 * window, ROWS * 5 // 4, start)) is None else after[-ROWS:, columns]

        # Our run only suggests how long to look.
        point = result.isel({result.status.dims[0]: i})
        own = float(np.nan_to_num(point.run_time, nan=request.model.defaults.duration))
        spikes = 1500 / float(point.rate) if point.rate > 0 else np.inf
        window = max(12 * float(point.period), min(own, spikes) / 4) if point.period > 0 else min(own, spikes)
        window = min(window, max(spikes, 4.2 * float(np.nan_to_num(point.period))))
        return reference(run, window, 2 * min(own, 20 * window), level)

    with ThreadPoolExecutor(2) as pool:
        references = list(pool.map(theirs, range(len(values))))
    row = Row(path.name, " ".join(words), {}, 0, 0, [], 0, seconds)
    for i, expected in enumerate(references):
        point = result.isel({result.status.dims[0]: i})
        kind = ("undecided", "rest", "periodic", "irregular", "irregular")[int(point.regime)]
        ours = Motion(kind, float(point.period), float(point.rate))
        row.kinds[kind] = row.kinds.get(kind, 0) + 1
        if point.settled != 1:
            row.undecided += 1
        elif expected.kind == "unknown":
            row.unchecked += 1
            print(f"    {name}={values[i]:.6g}: {ours}, and XPPAUT's runs do not agree")
        elif ours.matches(expected):
            row.right += 1
        else:
            row.wrong.append(f"{name}={values[i]:.6g}: {ours}, but XPPAUT has {expected}")
    return row
