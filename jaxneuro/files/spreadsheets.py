"""Reads a table of parameter values as people and their spreadsheets save it, a block of lines at a time."""

import csv
import itertools
import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.text import lines_of, resolve, tidy
from ..scanning.tables import Table, spooled

NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
#: In the order in which a tie is decided, as for a single column, whose numbers may then have decimal commas.
DELIMITERS = (";", "\t", ",", "|", " ")
#: Headings of columns that only tell the rows apart, unless the model has such a parameter.
_LABELS = re.compile(
    r"(?i)|#|unnamed.*|(cell|model|neuron|row|sample)?[ _]?(id|name|label|index|no\.?|nr\.?|number)?"
    r"|point|comments?|notes?|remarks?|description"
)
#: A unit after a name, and a cell that is nothing but a unit.
_BRACKETED = re.compile(r"\s*(\(.*\)|\[[^\]]*[^\]0-9][^\]]*\])$|\s+(in|/)\s+\S+$")
_UNIT = re.compile(r"|[-1%]|\(.*\)|\[.*\]|°?C|[mµμunpk]?(V|A|S|F|M|s|Hz|Ω|Ohm|m|L|mol)\^?[-0-9²]*(/\S+)?|1/\S+")
#: The heading is sought in so many lines. Then lines are parsed so many at a time, which bounds the memory.
_HEAD_LINES, _BLOCK_LINES = 100, 2**14
#: An error quotes so many characters of a cell.
_QUOTED = 40
#: The number of a line, which is its row in a spreadsheet, and its text.
Line = tuple[int, str]
_log = logging.getLogger("jaxneuro")


def cells_of(line: str, delimiter: str) -> list[str]:
    cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [tidy(cell).strip() for cell in cells]


def _parameter(heading: str, known: Sequence[str]) -> str | None:
    for typed in (heading, _BRACKETED.sub("", heading).lstrip("# ").replace(" ", "_")):
        with suppress(InputError):
            return resolve("parameter", typed, known)
    return None


def is_label(heading: str, known: Sequence[str]) -> bool:
    return bool(_LABELS.fullmatch(heading)) and not _parameter(heading, known)


class _Heading(NamedTuple):
    #: How many of its cells name parameters.
    named: int
    place: int
    delimiter: str
    cells: list[str]


def read_table(path: Path, known: Sequence[str], model: str) -> Table:
    """The columns that name parameters among `known`, which are those of the model with this name."""
    with lines_of(path) as text:
        lines = ((number, line) for number, line in enumerate(text, 1) if line.strip(' \t\n,;|"\x1a'))
        try:
            head = list(itertools.islice(lines, _HEAD_LINES))
            heading = _find_heading(head, known, model)
            parser = _Parser(heading, head[heading.place][0], known, model)
            body = itertools.chain(parser.without_units(head[heading.place + 1 :]), lines)
            rows = ((number, line) for number, line in body if not parser.is_comment(number, line))
            blocks = iter(lambda: list(itertools.islice(rows, _BLOCK_LINES)), [])
            return spooled(list(parser.columns.values()), map(parser.numbers, blocks))
        except (InputError, csv.Error) as error:
            raise InputError(f"{path}: {error}") from None


def _find_heading(head: list[Line], known: Sequence[str], model: str) -> _Heading:
    """The row that names the most parameters, before the numbers begin. A tie with a title goes to the later."""

    def candidates(delimiter: str) -> Iterator[_Heading]:
        named = 0
        for place, (_, line) in enumerate(head):
            cells = cells_of(line, delimiter)
            if any(map(NUMBER.fullmatch, cells)):
                if named:
                    return
                continue
            own = sum(_parameter(cell, known) is not None for cell in cells if cell)
            named += own
            yield _Heading(own, place, delimiter, cells)

    def is_prose(heading: _Heading) -> bool:
        return any(cell and not _parameter(cell, known) and not is_label(cell, known) for cell in heading.cells)

    found = [heading for delimiter in DELIMITERS for heading in candidates(delimiter)]
    best = max(found, key=lambda heading: (heading.named, not is_prose(heading), heading.place), default=None)
    if best is None or not best.named:
        seen = f"; its first row is {head[0][1].strip()[:_QUOTED]!r}" if head else "; it is empty"
        raise InputError(
            f"no row names parameters of {model}, such as {', '.join(known[:3])}, above their columns{seen}"
        )
    return best


class _Parser:
    def __init__(self, heading: _Heading, row: int, known: Sequence[str], model: str) -> None:
        cells = heading.cells[1:] if heading.delimiter == " " and heading.cells[0] == "#" else heading.cells
        self.delimiter, self.width = heading.delimiter, max(i + 1 for i, cell in enumerate(cells) if cell)
        #: The parameter of each column that has one, and the first row in which each decimal mark was seen.
        self.columns, self.marks = dict[int, str](), dict[str, int]()
        for place, cell in enumerate(cells):
            if not is_label(cell, known):
                where = f" of {model}, in row {row}, column {place + 1}"
                name = _parameter(cell, known) or resolve("parameter", _BRACKETED.sub("", cell), known, where)
                if name in self.columns.values():
                    raise InputError(f"row {row}: two columns are both {name}")
                self.columns[place] = name
        if labels := [cell or f"column {i + 1}" for i, cell in enumerate(cells[: self.width]) if i not in self.columns]:
            _log.info("left out, as labels of the rows: %s", ", ".join(labels))

    def is_comment(self, number: int, line: str) -> bool:
        """A spreadsheet's errors, such as #N/A, and labels such as #12 begin in the same way."""
        if not line.lstrip().startswith("#") or re.match(r"\s*#([A-Z/]{3}|[0-9])", line):
            return False
        if NUMBER.fullmatch(cells_of(line, self.delimiter)[-1]):
            _log.warning("row %d begins with #, so it is left out as a comment", number)
        return True

    def _check_commas(self, lines: list[Line]) -> None:
        """Semicolons come with decimal commas. Otherwise those are believed only if one cannot mark thousands."""
        rows = ((number, cells_of(line, self.delimiter)) for number, line in lines)
        cells = ((row, name, cell) for row, own in rows for i, name in self.columns.items() for cell in own[i : i + 1])
        first = None
        for row, name, cell in (one for one in cells if "," in one[2] and NUMBER.fullmatch(one[2])):
            if not re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", cell):
                return
            first = first or f"row {row}, column {name}: the comma of {cell!r} may mark thousands or decimals"
        if first:
            raise InputError(f"{first}; write the number without it, or with a decimal point")

    def without_units(self, lines: list[Line]) -> list[Line]:
        cells = cells_of(lines[0][1], self.delimiter) if lines else []
        is_units = all(map(_UNIT.fullmatch, cells)) and any(re.search(r"[^\W\d]", cell) for cell in cells)
        return lines[is_units:]

    def numbers(self, lines: list[Line]) -> np.ndarray:
        """NumPy reads a block that holds only numbers. Any other is read cell by cell, which names what is wrong."""
        text = "".join(line for _, line in lines)
        marks = [mark for mark in ".," if mark != self.delimiter and mark in text]
        if (self.delimiter != ";" or self.width == 1) and "," not in self.marks and ("," in marks or '"' in text):
            self._check_commas(lines)
        if len({*marks, *self.marks}) < 2:
            with suppress(ValueError):
                rows = (text.replace(",", ".") if "," in marks else text).splitlines()
                block = np.loadtxt(rows, delimiter=self.delimiter.strip(" ") or None, comments=None, ndmin=2)
                if block.shape == (len(lines), self.width) and np.isfinite(block).all():
                    for mark in set(marks) - set(self.marks):
                        self.marks[mark] = next(number for number, line in lines if mark in line)
                    return block[:, list(self.columns)]
        return np.array([self._row(*line) for line in lines])

    def _row(self, number: int, line: str) -> list[float]:
        cells = cells_of(line, self.delimiter)
        if any(cells[self.width :]):
            advice = "; if numbers have decimal commas, separate the columns with semicolons" * (self.delimiter == ",")
            raise InputError(f"row {number} has {len(cells)} cells, and the heading has {self.width}{advice}")
        cells += [""] * self.width
        return [self._number(cells[place], number, name) for place, name in self.columns.items()]

    def _number(self, cell: str, row: int, name: str) -> float:
        value = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan
        if not math.isfinite(value):
            problem = f"expected a number, not {cell[:_QUOTED]!r}" if cell else "the cell is empty"
            raise InputError(f"row {row}, column {name}: {problem}")
        self.marks |= {mark: row for mark in ".," if mark in cell and mark not in self.marks}
        if len(self.marks) > 1:
            raise InputError(
                f"row {row}, column {name}: row {self.marks['.']} has a decimal point and row {self.marks[',']} a "
                "comma; use one of them, and no mark between thousands"
            )
        return value
