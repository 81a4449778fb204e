"""Recorded traces from CSV files."""

import csv
import itertools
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
#: What programs write for a value that they do not have. nA is a unit.
_MISSING = re.compile(r"NA|(?i:[-+]?(nan|inf(inity)?)|#?n/a|null|none|#[a-z/0]+[!?])")
_HAS_NUMBER = re.compile(r"(?<!\S)[-+]?\d[\d.,．]*(?!\S)")


def read_recording(path: str | os.PathLike[str], column: str | None = None, *, dt: float | None = None) -> Recording:
    """The `Recording` in a CSV file. Its times must be in the model's unit.

    Args:
        column: the heading of the values, if there are several columns besides the time.
        dt: the time between the samples, for a file that has no column of times.

    The times are the column that is headed `t` or `time`, or else the first of two. Commas, semicolons, tabs or spaces
    separate the columns. Decimal commas, title rows, a row of units, empty rows and lines that begin with # are
    understood, but without times an empty row among the samples is refused.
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
            _refuse_gaps(lines, data)
            return Recording(numbers_in(data, [value])[0], dt)
        times, values = numbers_in(data, [time, value])
        return Recording(values, times=times)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _refuse_gaps(lines: list[str], data: list[Row]) -> None:
    """Without times, an empty row may be a missing sample, and leaving it out would shift all later ones."""
    gaps = [
        [number for number in range(before + 1, after) if not lines[number - 1].lstrip(' "').startswith("#")]
        for (before, _), (after, _) in itertools.pairwise(data)
    ]
    if (start := data[0][0]) > 1 and lines[start - 2] == '""':  # as pandas writes a missing first sample
        gaps.insert(0, [start - 1])
    usual = min(map(len, gaps)) if len(gaps) > 1 else 0  # some programs write an empty row after each
    if gap := next((own for own in gaps if len(own) > usual), None):
        raise InputError(f"line {gap[0]} is empty, so a sample may be missing; fill it in, or delete the line")


def _name(heading: str) -> str:
    """Without a unit in brackets."""
    return re.split(r"[(\[]", heading.lstrip("# "))[0].strip().lower()


def _is_damaged(cells: list[str], before: list[str], width: int) -> bool:
    """Whether the row above the numbers is a bad sample, which must not be passed over as a heading."""
    own = [" ".join(cells).strip()] if width == 1 else list(filter(None, cells))
    if len(own) != width:
        return False
    is_headed = sum(map(bool, before)) == width and not any(map(_HAS_NUMBER.search, before))
    return bool(_MISSING.fullmatch(own[0])) or (is_headed and own[0][0] != "#" and all(map(_HAS_NUMBER.search, own)))


def _table(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The header, if there is one, and the rows of numbers, which begin with the first that begins with a number."""
    first = next((i for i, (_, cells) in enumerate(rows) if is_number(next(filter(None, cells)))), None)
    if first is None:
        raise InputError("it holds no rows of numbers")
    width = sum(map(bool, rows[first][1]))
    while first and _is_damaged(rows[first - 1][1], rows[first - 2][1] if first > 1 else [], width):
        first -= 1
    above = [cells for _, cells in rows[:first]]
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
    if used == times:
        raise InputError("it has times but no column of values")
    if len(others) != 1:
        choice = f"name one of {', '.join(header[i] for i in others)} as `column`" if others else "give them a header"
        raise InputError(
            f"line {data[0][0]}: there are {len(used)} columns, so {choice}; if numbers have decimal commas, separate "
            "the columns with semicolons"
        )
    return (times[0] if times else None), others[0]
