"""Recorded traces from CSV files."""

import csv
import os
import re
from pathlib import Path

from ..core.errors import InputError, unknown
from ..core.text import lines_of, tidy
from ..dynamics.systems.recordings import Recording
from .columns import Row, is_number, numbers_in, rows_of

_TIME = re.compile(r"(?i)(t|times?|timestamp)(?![a-z])")
#: A row under the header that only gives units has none but such cells.
_UNIT = re.compile(r"|[-1%]|\(.*\)|\[.*\]|[mµμunpk]?(V|A|S|s|sec|Hz)(/\S+)?")


def read_recording(path: str | os.PathLike[str], column: str | None = None, *, dt: float | None = None) -> Recording:
    """The `Recording` in a CSV file. Its times must be in the model's unit.

    Args:
        column: the heading of the values, if there are several columns besides the time.
        dt: the time between the samples, for a file that has no column of times.

    The times are the column that is headed `t` or `time`, or else the first of two. Commas, semicolons, tabs or spaces
    separate the columns. Decimal commas, title rows, a row of units, empty rows and lines that begin with # are
    understood.
    """
    with lines_of(path := Path(path).expanduser()) as file:
        lines = [tidy(line).rstrip("\n\x1a") for line in file]
    try:
        header, data = _table(rows_of(lines))
        # A single column with decimal commas looks like two, unless its header or some row shows otherwise.
        if dt is not None and len(header) < 2:
            alone = _table(rows_of(lines, 1))
            header, data = alone if alone[0] or any(len(cells) == 1 for _, cells in data) else (header, data)
        time, value = _chosen(header, data, column, dt is not None)
        if time is None:
            return Recording(numbers_in(data, [value])[0], dt)
        times, values = numbers_in(data, [time, value])
        return Recording(values, times=times)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _name(heading: str) -> str:
    """Without a unit in brackets."""
    return re.split(r"[(\[]", heading.lstrip("# "))[0].strip().lower()


def _table(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The header, if there is one, and the rows of numbers, which begin with the first that begins with a number."""
    first = next((i for i, (_, cells) in enumerate(rows) if is_number(next(filter(None, cells)))), None)
    if first is None:
        raise InputError("it holds no rows of numbers")
    width, above = sum(map(bool, rows[first][1])), [cells for _, cells in rows[:first]]
    above = above[:-1] if len(above) > 1 and all(map(_UNIT.fullmatch, above[-1])) else above
    header = above[-1] if above and len(above[-1]) >= width else []
    return header[header[:1] == ["#"] and len(header) > width :], rows[first:]


def _chosen(header: list[str], data: list[Row], column: str | None, has_interval: bool) -> tuple[int | None, int]:
    """The places of the times, unless there are none, and of the values."""
    used = sorted({i for _, cells in data for i, cell in enumerate(cells) if cell})
    names = {i: _name(header[i]) for i in used if i < len(header) and header[i]}
    times = [i for i, name in names.items() if _TIME.match(name)]
    if has_interval and times:
        raise InputError(f"it has the column of times {header[times[0]]!r}, so it takes no dt")
    if len(times) > 1 or (names and len(header) <= used[-1]):
        raise InputError(f"line {data[0][0]}: its {len(used)} columns do not fit the header, or two of them are times")
    if not times and not has_interval:
        if len(used) != 2:
            advice = "give dt, the time between the samples" if len(used) == 1 else "head one column t or time"
            raise InputError(f"line {data[0][0]}: it has {len(used)} column{'s' * (len(used) > 1)}; {advice}")
        times = used[:1]
    # An unnamed column beside named ones is an index, such as pandas writes.
    others = [i for i in used if i not in times and (i in names or len(used) == 1 + len(times))]
    if column is not None and not (others := [i for i in others if names.get(i) == _name(column)]):
        raise unknown("column", column, [header[i] for i in names if i not in times])
    if len(others) != 1:
        choice = f"name one of {', '.join(header[i] for i in others)} as `column`" if others else "give them a header"
        raise InputError(
            f"line {data[0][0]}: there are {len(used)} columns, so {choice}; if numbers have decimal commas, separate "
            "the columns with semicolons"
        )
    return (times[0] if times else None), others[0]
