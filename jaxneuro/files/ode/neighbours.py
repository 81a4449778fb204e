"""The files that a model names: sought beside it, only parsed, and kept so that a store can repeat its scan."""

import math
import re
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.text import read_text
from .problems import Notes, Problem

#: A table of a few million samples. Every store of the model keeps its text.
_MOST_BYTES = 2**25
#: The files that one model may read, counting each time, since a few that include each other twice would be millions.
_MOST_READS = 1000
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][+-]?[0-9]+)?")
_KINDS = {"": "lines", "i": "steps", "s": "cubics"}


class Neighbours:
    def __init__(self, folder: Path | None, texts: Mapping[str, str] | None = None) -> None:
        """With no folder, only the `texts` that were kept are known."""
        self.folder, self.texts, self._reads = folder, dict(texts or {}), 0

    def text(self, name: str, line: int) -> str:
        self._reads += 1
        if self._reads > _MOST_READS:
            raise Problem(line, f"the model reads more than the limit of {_MOST_READS} files")
        if name not in self.texts:
            try:
                self.texts[name] = read_text(self._find(name, line), most=_MOST_BYTES)
            except InputError as error:
                raise Problem(line, str(error)) from None
        return self.texts[name]

    def _find(self, name: str, line: int) -> Path:
        """A path that leads out of the model's folder, as one on its author's machine does, counts by its last part."""
        if self.folder is None:
            raise Problem(line, f"the file {name[:60]} was not kept with the model")
        written = PurePosixPath(name.replace("\\", "/"))
        is_inside = not written.is_absolute() and ".." not in written.parts
        for parts in (*[written.parts] * is_inside, written.parts[-1:]):
            path: Path | None = self.folder
            for part in parts:
                path = path and _entry(path, part)
            if path and path.is_file():
                return path
        raise Problem(line, f"there is no file {written.name[:60]} beside the model, in {self.folder.absolute()}")


def _entry(folder: Path, name: str) -> Path | None:
    """A model that was written on Windows may spell the name in another case."""
    try:
        found = [path for path in folder.iterdir() if path.name.lower() == name.lower()]
    except OSError:
        return None
    return next((path for path in found if path.name == name), found[0] if len(found) == 1 else None)


class Table(NamedTuple):
    low: float
    high: float
    values: np.ndarray
    #: What joins the values: "lines", "steps" or "cubics".
    kind: str


def read_table(text: str, name: str, line: int, notes: Notes) -> Table:
    """Its count, which an i or an s may precede, its lowest and highest argument, and its values, one to a line."""
    rows = [(number, row.partition("#")[0].lower().split()) for number, row in enumerate(text.split("\n"), 1)]
    rows = [(number, words) for number, words in rows if words]
    letter = rows[0][1][0][0] if rows and re.fullmatch(r"[is][0-9]*", rows[0][1][0]) else ""
    if letter:
        rows[0] = rows[0][0], " ".join(rows[0][1])[1:].split()
    numbers = []
    for number, words in (row for row in rows if row[1]):
        leading = [float(word.replace("d", "e")) for word in words if _NUMBER.fullmatch(word)]
        if not _NUMBER.fullmatch(words[0]) or not math.isfinite(leading[0]):
            hint = "; decimals are written with a point" * ("," in words[0])
            raise Problem(line, f"line {number} of the table {name} must be a number, not {words[0][:20]!r}{hint}")
        if words[1:] and _NUMBER.fullmatch(words[1]):
            raise Problem(line, f"line {number} of the table {name} has several numbers; a table has one to a line")
        numbers.append(leading[0])
    if len(numbers) < 3 or numbers[0] < 2 or not numbers[0].is_integer() or numbers[1] >= numbers[2]:
        raise Problem(
            line, f"the table {name} must begin with its count, of 2 or more, and its lowest and highest argument"
        )
    count, values = int(numbers[0]), np.array(numbers[3:])
    if len(values) < count:
        raise Problem(line, f"the table {name} has {len(values):,} values, and its first line says {count:,}")
    if len(values) > count:
        notes.add(line, f"the table {name} has {len(values):,} values; as in XPPAUT, only the first {count:,} are read")
    return Table(numbers[1], numbers[2], values[:count], _KINDS[letter])
