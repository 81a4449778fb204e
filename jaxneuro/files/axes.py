"""The values of an axis, from its ends and its count as a user types them."""

import logging
import math

import numpy as np

from ..core.errors import InputError, check_number
from ..core.text import resolve, value_of

#: The values of a longer axis would alone take over 8 GB, so its count is taken for a slip.
_LONGEST_AXIS = 10**9
#: A quotient of typed decimals counts as whole within this relative error, which is far above their rounding.
_WHOLE_RTOL = 1e-9


def axis(name: str, start: float, stop: float, count: float, scale: str = "linear") -> np.ndarray:
    """`count` points from `start` to `stop`, both included. The arguments are as the user typed them."""
    for end in (start, stop):
        if isinstance(end, bool) or not isinstance(end, int | float) or not math.isfinite(end):
            raise InputError(f"the ends of the axis {name} must be finite numbers, not {end!r}")
    if count == 0:
        raise InputError(f"the axis {name} is empty")
    check_number(f"the count of the axis {name}", count, whole=True)
    if count > _LONGEST_AXIS:
        raise InputError(f"the axis {name} has {count:,.0f} points, and the limit is {_LONGEST_AXIS:,}")
    if start == stop and count > 1:
        raise InputError(f"the axis {name} starts and ends at {start}; to fix it, write {name}={start}")
    if resolve("scale", scale, ("linear", "log")) == "linear":
        return np.linspace(start, stop, int(count))
    if np.sign(start) * np.sign(stop) <= 0:
        raise InputError(f"the logarithmic axis {name} cannot reach or cross zero")
    return np.geomspace(start, stop, int(count))


def check_for_a_step(name: str, text: str) -> None:
    """Catches MATLAB's from:step:to, which would be read as from:to:count.

    It is an error if only MATLAB's reading makes sense. If both do, and MATLAB's is the likelier, a hint is logged.
    """
    parts = [value_of(part) for part in text.split(":")]
    if len(parts) != 3 or not all(isinstance(x, int | float) and math.isfinite(x) for x in parts):
        return
    start, step, stop = parts
    steps = (stop - start) / step if step else 0
    # One point between two different ends is never meant, nor is a count that is no count.
    no_axis = stop != int(stop) or stop < 0 or (stop <= 1 and start != step)
    if no_axis and 2 <= steps < _LONGEST_AXIS:
        raise InputError(
            f"{name}={text} looks like from:step:to, but an axis is from:to:count; "
            f"for that range write {name}={start:g}:{stop:g}:{round(steps) + 1}"
        )
    likelier = stop == int(stop) and step != int(step) and 2 * stop < steps < _LONGEST_AXIS
    if likelier and abs(steps - round(steps)) < _WHOLE_RTOL * steps:
        logging.getLogger("jaxneuro").info(
            f"{name}={text} is {int(stop)} points from {start:g} to {step:g}; "
            f"if from:step:to was meant, write {name}={start:g}:{stop:g}:{round(steps) + 1}"
        )
