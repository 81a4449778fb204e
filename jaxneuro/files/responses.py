"""Phase responses from CSV files."""

import csv
import os
import re
from pathlib import Path

from ..core.errors import InputError
from ..core.text import read_text, spelled_out
from ..phase.measured import MeasuredResponse
from .columns import Row, is_number, numbers_in, rows_of

_PHASES, _VALUES = {"phase", "phases", "theta", "phi"}, {"response", "value", "values", "prc", "r", "z", "advance"}


def read_response(path: str | os.PathLike[str], period: float, cycle: float = 1) -> MeasuredResponse:
    """The `MeasuredResponse` in a CSV file, with a column of phases and a column of values.

    With two columns no header is needed, and the phases come first. Otherwise the header must name one column
    `phase` (or θ, φ) and one `response` (or value, PRC, R, Z). Commas, semicolons, tabs or spaces separate the
    columns. Decimal commas, title rows, empty rows and lines that begin with # are understood.
    """
    lines = read_text(path := Path(path).expanduser()).split("\n")
    try:
        phases, values = _columns(rows_of(lines))
        return MeasuredResponse(phases, values, period, cycle)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _named(cells: list[str], names: set[str]) -> list[int]:
    """The columns whose heading, less any unit in brackets, is one of the names."""
    words = (re.findall(r"[a-z]+", spelled_out(re.split(r"[(\[]", cell)[0]).lower()) for cell in cells)
    return [i for i, own in enumerate(words) if own and (own[-1] in names or own[:2] in ([n, "in"] for n in names))]


def _columns(rows: list[Row]) -> list[list[float]]:
    first = next((i for i, (_, cells) in enumerate(rows) if is_number(next(filter(None, cells)))), None)
    headers = [i for i, (_, cells) in enumerate(rows[:first]) if _named(cells, _PHASES) and sum(map(bool, cells)) > 1]
    header = rows[headers[-1]][1] if headers else []
    data = rows[headers[-1] + 1 :] if headers else rows[first:] if first is not None else []
    if not data:
        raise InputError("it holds no rows of numbers")
    used = sorted({i for cells in (header, *(cells for _, cells in data)) for i, cell in enumerate(cells) if cell})
    phase = _named(header, _PHASES) or used[:1]
    value = [i for i in (used if len(used) == 2 else _named(header, _VALUES)) if i not in phase]
    if len(phase) != 1 or len(value) != 1 or (header and not all(any(header[i:]) for i in used)):
        raise InputError(
            f"line {data[0][0]}: there are {len(used)} columns, so a header must name one phase and one response; "
            "if numbers have decimal commas, separate the columns with semicolons"
        )
    return numbers_in(data, [phase[0], value[0]])
