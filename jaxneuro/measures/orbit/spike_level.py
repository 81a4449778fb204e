"""Chooses the variable and the level of a spike from what the model does at a sample of points.

The variable is a voltage if one is named so, and otherwise the first that moves about as sharply as any. The level is
the one that the most large upstrokes cross with room to spare: between their troughs and their peaks. The thresholds
are round choices. The level that they give is logged, and `Grazing` warns where it does not suit an orbit.
"""

import numpy as np

from ...analyses.analysis import Values
from ...dynamics.systems.space import Space
from ...dynamics.systems.system import Threshold
from .survey import ROWS, candidates, is_voltage

#: An upstroke is a spike if it is this share of the largest swing at any point, and of a voltage in mV, this many mV. A
#: voltage is taken to be in mV if its guessed level is at least `_MILLIVOLT_LEVEL` in magnitude.
_SPIKE, _LEAST_MILLIVOLTS, _MILLIVOLT_LEVEL = 0.25, 10, 20
#: Noise alone may swing a voltage by 20 mV, so under noise it must be this many.
_LEAST_NOISY_MILLIVOLTS = 40
#: Strong noise makes many upstrokes of a third of a spike, so under noise one must also be this share of the swing at
#: its own point.
_NOISY_SPIKE = 0.5
#: Gaussian noise spans over this many standard deviations, and an oscillation 2 to 3.5. Rare spikes span more too, but
#: reach over the second number times as far above the mean as below.
_SCATTER, _LOPSIDED = 4.3, 2
#: A level must be this share of an upstroke away from both its ends.
_MARGIN = 0.07
#: A guessed level is kept if it catches this share of what the best one does.
_GOOD_ENOUGH = 0.9
#: The shares of the sharpest variable's mean square speed that a voltage, and any other variable, must have.
_VOLTAGE_SPEED, _OTHER_SPEED = 0.01, 0.3
#: A swing below this share of a variable's magnitude is rest.
_MOVING = 1e-4
#: So many levels are tried, far closer together than `_MARGIN`. Those within this share of the best tie with it.
_LEVELS, _TIE = 401, 1e-9
#: The floor of a speed that is divided by.
_TINY = 1e-300


def choose_spike(space: Space, guess: Threshold | None, sample: Values, is_noisy: bool = False) -> Threshold | None:
    """From a `Survey` at each point of a sample. None if every point failed and there is no guess."""
    names, good = candidates(space), np.flatnonzero(sample["status"] == 0)
    if not good.size:
        return guess
    traces = [
        np.vstack([np.roll(sample["rows"][i], -int(count), axis=0)[ROWS - int(min(count, ROWS)) :], sample["last"][i]])
        for i, count in zip(good, sample["count"][good], strict=True)
    ]
    swings = np.array([np.ptp(trace, axis=0) for trace in traces])
    if is_noisy:
        swings *= ~np.array([_is_jitter(trace, *sample["moments"][i]) for trace, i in zip(traces, good, strict=True)])
    moving = swings.max(axis=0) > _MOVING * np.max([abs(trace).max(axis=0) for trace in traces], axis=0)
    # Points differ in their time scale, so each one's speeds count relative to its own sharpest variable.
    speeds = sample["action"][good] / np.where(moving, swings.max(axis=0), np.inf) ** 2
    speeds = speeds[swings[:, moving].max(axis=1, initial=0) > 0]
    sharpness = np.sum(speeds / np.maximum(speeds.max(axis=1, keepdims=True, initial=0), _TINY), axis=0)
    least = np.array([_VOLTAGE_SPEED if is_voltage(name) else _OTHER_SPEED for name in names]) * sharpness.max()
    place = int(np.argmax(moving & (sharpness >= least)))
    name = names[place]
    if turn := space.reader(name).turn:
        return Threshold(name, turn / 2)
    guessed = float(guess.level) if guess and guess.variable == name else None
    millivolts = _LEAST_NOISY_MILLIVOLTS if is_noisy else _LEAST_MILLIVOLTS
    smallest = max(_SPIKE * swings[:, place].max(), millivolts * (abs(guessed or 0) >= _MILLIVOLT_LEVEL))
    rises = np.maximum(smallest, is_noisy * _NOISY_SPIKE * swings[:, place])
    swinging = [(traces[i][:, place], rises[i]) for i in np.flatnonzero(swings[:, place]) if moving[place]]
    upstrokes = [own for values, rise in swinging if len(own := _upstrokes(values, rise))]
    if not upstrokes:
        # Nothing fires in the sample, so the level only has to lie clear above everything that was seen.
        top = max(trace[:, place].max() for trace in traces)
        return guess or Threshold(name, _rounded(top + (abs(top) or 1) / 2, abs(top) or 1))
    return Threshold(name, _best_level(upstrokes, guessed))


def _is_jitter(trace: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """For each variable, whether it only scatters about its mean, as noise alone makes it."""
    above, below = trace.max(axis=0) - mean, mean - trace.min(axis=0)
    return (above + below > _SCATTER * deviation) & (above < _LOPSIDED * below)


def _upstrokes(values: np.ndarray, smallest: float) -> np.ndarray:
    """Each trough and the next peak, for rises that no fall of `smallest` interrupts."""
    found, low, high = [], values[0], None
    for value in values:
        if high is None:
            low, high = min(low, value), value if value - low >= smallest else None
        elif value <= high - smallest:
            found.append((low, high))
            low, high = value, None
        else:
            high = max(high, value)
    # The record starts anywhere, so the first trough may not be one.
    return np.array(found[1:] or found or ([] if high is None else [(low, high)]))


def _best_level(upstrokes: list[np.ndarray], guessed: float | None) -> float:
    def caught(levels: np.ndarray) -> np.ndarray:
        """The mean over the points of the share of their upstrokes that cross each level clearly."""
        heights = [(levels[:, None] - own[:, 0]) / (own[:, 1] - own[:, 0]) for own in upstrokes]
        return np.mean([(abs(height - 0.5) < 0.5 - _MARGIN).mean(axis=1) for height in heights], axis=0)

    ends = np.concatenate(upstrokes)
    levels = np.linspace(ends.min(), ends.max(), _LEVELS)
    shares = caught(levels)
    if guessed is not None and caught(np.array([guessed]))[0] >= _GOOD_ENOUGH * shares.max():
        return guessed
    best = shares >= shares.max() * (1 - _TIE)
    edges = np.flatnonzero(np.diff(best, prepend=False, append=False)).reshape(-1, 2)
    first, beyond = edges[np.diff(edges).argmax()]
    return _rounded((levels[first] + levels[beyond - 1]) / 2, (beyond - first) * (levels[1] - levels[0]))


def _rounded(level: float, room: float) -> float:
    """With as few digits as leave it in the middle of the room that there is: it moves by an eighth of that at most."""
    return round(float(level), -int(np.floor(np.log10(room / 4)))) + 0.0
