"""The one exception that bad input raises, and the checks that many callers share."""

import difflib
import math
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from typing import Any

#: A global of each module that was loaded as a model's file. It holds the text that was run.
MODEL_FILE = "__jaxneuro_model_file__"
#: An error lists at most so many choices, so that a model with hundreds of parameters does not fill the screen.
_MOST_CHOICES = 60


class InputError(ValueError):
    """A request that cannot be carried out. The message names the cause, in one line."""


def unknown(kind: str, name: object, choices: Iterable[str], where: str = "") -> InputError:
    """The error for a name that does not exist, offering the nearest one that does."""
    known = list(choices)
    folded = {choice.lower(): choice for choice in known}
    wanted = str(name).lower()
    near = [choice for choice in folded if choice == wanted or choice.endswith(f".{wanted}")]
    near = near or difflib.get_close_matches(wanted, folded, n=1) or [c for c in folded if wanted and wanted in c]
    listed = ", ".join(known[:_MOST_CHOICES]) + ", ..." * (len(known) > _MOST_CHOICES)
    hint = f"did you mean {folded[near[0]]!r}?" if near else f"choose from {listed or 'nothing'}"
    return InputError(f"unknown {kind} {name!r}{where}; {hint}")


def check_number(name: str, value: Any, *, zero: bool = False, whole: bool = False) -> None:
    """Refuse a setting that is not a finite number above zero (or equal to it, with `zero`). None passes."""
    if value is None:
        return
    if hasattr(value, "item") and getattr(value, "shape", None) == ():
        try:
            value = value.item()
        except TypeError as error:  # JAX's own class would have to be imported, which `--help` must not wait for
            raise InputError(f"{name} is a setting, so it cannot be a number that JAX traces") from error
    fine = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not fine or value < 0 or (value == 0 and not zero) or (whole and value != int(value)):
        wanted = f"{'a whole' if whole else 'a finite'} number {'of at least 0' if zero else 'above 0'}"
        raise InputError(f"{name} must be {wanted}, not {value!r}")


def plain_float(value: float | None) -> float | None:
    """A NumPy scalar as Python's own. In a static field, Equinox would warn of it as of an array.

    Equinox gives the field's argument the annotation of its converter, so each annotation needs its own.
    """
    return value.item() if isinstance(value, Real) and hasattr(value, "item") else value


def plain_int(value: int | None) -> int | None:
    return int(value) if isinstance(value, Integral) and not isinstance(value, bool) else value


def check_seed(seed: int | None) -> None:
    check_number("seed", seed, zero=True, whole=True)
    if (seed or 0) >= 2**64:
        raise InputError(f"a seed has 64 bits, so it must be below 2^64, not {seed}")


def is_users_file(path: str) -> bool:
    """Whether a source file belongs neither to this package, nor to Python, nor to an installed library."""
    folders = [Path(__file__).parents[1], Path(sysconfig.get_path("stdlib"))]
    installed = {"site-packages", "dist-packages"} & set(Path(path).parts)
    return not installed and not any(map(Path(path).is_relative_to, folders)) and not path.startswith("<frozen")


def users_line(error: BaseException) -> str:
    """The file and number of the last line of a loaded model's own code that the error passed through, if any."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: "
    frames = list(traceback.walk_tb(error.__traceback__))
    places = [f"{f.f_code.co_filename}, line {line}: " for f, line in frames if f.f_globals.get(MODEL_FILE)]
    return places[-1] if places else ""


@contextmanager
def in_users_code() -> Iterator[None]:
    """Turns an error in a model's own file into bad input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if not (place := users_line(error)):
            raise
        words = error.msg if isinstance(error, SyntaxError) else str(error).partition("\n")[0]
        raise InputError(f"{place}{type(error).__name__}: {words}") from error
