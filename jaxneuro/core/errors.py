"""The one exception that bad input raises, and the checks that many callers share."""

import difflib
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any


class InputError(ValueError):
    """A request that cannot be carried out. The message names the cause, in one line."""


def unknown(kind: str, name: object, choices: Iterable[str], where: str = "") -> InputError:
    """The error for a name that does not exist, offering the nearest one that does."""
    known = list(choices)
    folded = {choice.lower(): choice for choice in known}
    wanted = str(name).lower()
    near = [choice for choice in folded if choice == wanted or choice.endswith(f".{wanted}")]
    near = near or difflib.get_close_matches(wanted, folded, n=1) or [c for c in folded if wanted and wanted in c]
    hint = f"did you mean {folded[near[0]]!r}?" if near else f"choose from {', '.join(known) or 'nothing'}"
    return InputError(f"unknown {kind} {name!r}{where}; {hint}")


def check_number(name: str, value: Any, *, zero: bool = False, whole: bool = False) -> None:
    """Refuse a setting that is not a finite number above zero (or equal to it, with `zero`). None passes."""
    if value is None:
        return
    if hasattr(value, "item") and getattr(value, "shape", None) == ():
        value = value.item()
    fine = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not fine or value < 0 or (value == 0 and not zero) or (whole and value != int(value)):
        wanted = f"{'a whole' if whole else 'a finite'} number {'of at least 0' if zero else 'above 0'}"
        raise InputError(f"{name} must be {wanted}, not {value!r}")
