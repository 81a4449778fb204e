"""Points that are rows and no grid: an axis along which many parameters change at once.

A table is read a block at a time, from wherever its rows are, so that a scan never holds all of a long one.
"""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..core import parameters
from ..core.aliases import PyTree
from ..core.errors import InputError
from ..core.text import resolve

#: The dimension of a table that is scanned by itself.
POINT = "point"
#: The values in a block of rows: 2 MB, which is small beside a chunk of results, and in a message to a worker.
_BLOCK_VALUES = 2**18
Index = slice | np.ndarray


@dataclass(frozen=True, eq=False)
class Table:
    names: tuple[str, ...]
    count: int
    #: The rows at these indices, as a float64 array with a column for each name.
    read: Callable[[Index], np.ndarray] = field(repr=False)
    #: How it was drawn, for the record kept with a result.
    origin: Mapping[str, object] | None = None
    #: The columns that are handed to the model as integers.
    whole: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, name: str) -> np.ndarray:
        place = self.names.index(resolve("column", name, self.names))
        return np.concatenate([self.columns(cut)[place] for cut in self.blocks()])

    def keys(self) -> tuple[str, ...]:
        return self.names

    @property
    def block(self) -> int:
        return max(_BLOCK_VALUES // len(self.names), 1)

    def blocks(self) -> Iterator[slice]:
        return (slice(start, min(start + self.block, self.count)) for start in range(0, self.count, self.block))

    def columns(self, index: Index) -> list[np.ndarray]:
        pairs = zip(self.names, self.read(index).T, strict=True)
        return [column.astype(np.int64 if name in self.whole else np.float64) for name, column in pairs]

    def part(self, cut: slice) -> "Table":
        """These rows, in memory. Unlike the whole, they can be pickled."""
        rows = self.read(cut)
        return replace(self, count=len(rows), read=rows.__getitem__)

    def for_model(self, model: PyTree) -> "Table":
        """The same with each name as the model writes it."""
        known, where = parameters.leaves(model), f" of {parameters.name_of(model)}"
        return replace(self, names=tuple(resolve("parameter", name, known, where) for name in self.names))


class _Spool:
    """Rows in a temporary file, which goes when they do."""

    def __init__(self, blocks: Iterable[np.ndarray], width: int) -> None:
        self._file, self._lock, self._width, self.count = tempfile.TemporaryFile(), threading.Lock(), width, 0  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for block in blocks:
            self._file.write(np.ascontiguousarray(block, np.float64).data)
            self.count += len(block)

    def __call__(self, index: Index) -> np.ndarray:
        if not isinstance(index, slice):
            return np.concatenate([self(slice(i, i + 1)) for i in index.tolist()])
        rows = np.empty((index.stop - index.start, self._width))
        with self._lock:
            self._file.seek(index.start * rows.itemsize * self._width)
            self._file.readinto(rows.data)
        return rows


def spooled(names: Sequence[str], blocks: Iterable[np.ndarray], origin: Mapping[str, object] | None = None) -> Table:
    """The table of these blocks of rows, which are read once, now."""
    rows = _Spool(blocks, len(names))
    if not rows.count:
        raise InputError("the table has no rows")
    return Table(tuple(names), rows.count, rows, origin)
