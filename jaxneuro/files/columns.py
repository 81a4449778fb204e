"""Two columns of numbers from a CSV file, as people and their spreadsheets save it."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from ..core.errors import InputError
from .spreadsheets import DELIMITERS, NUMBER, cells_of

#: The number of a line, and its cells.
Row = tuple[int, list[str]]
#: The delimiter is judged from so many lines, which hold any heading and enough numbers.
_JUDGED_LINES = 1000


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell))


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    has_begun = False
    for number, line in enumerate(lines, 1):
        cells = cells_of(line, delimiter)
        # Before the numbers begin, a line with # may be the header, so it is kept.
        if any(cells) and not (cells[0].startswith("#") and has_begun):
            has_begun = any(map(is_number, cells))
            yield number, cells


def rows_of(lines: Sequence[str], columns: int = 2) -> list[Row]:
    """With the delimiter that gives the most rows of at least so many numbers."""

    def fitting(delimiter: str) -> int:
        rows = _split(itertools.islice(lines, _JUDGED_LINES), delimiter)
        return sum(sum(map(is_number, cells)) >= columns for _, cells in rows)

    return list(_split(lines, max(DELIMITERS, key=fitting)))


def numbers_in(data: Iterable[Row], columns: Sequence[int]) -> list[list[float]]:
    """These columns as floats. Their decimal mark may be a point or a comma, but not both."""
    table, marks = [list[float]() for _ in columns], dict[str, int]()
    for number, cells in data:
        for own, cell in zip(table, (cells[i] if i < len(cells) else "" for i in columns), strict=True):
            if not is_number(cell):
                raise InputError(f"line {number}: expected a number, not {cell[:40]!r}")
            marks |= {mark: number for mark in ".," if mark in cell and mark not in marks}
            own.append(float(cell.replace(",", ".")))
    if len(marks) > 1:
        raise InputError(f"line {marks['.']} has a decimal point and line {marks[',']} a comma; use one of them")
    return table
