"""`Points`: a user's table of parameter values."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..core import parameters
from ..core.aliases import PyTree
from ..core.errors import InputError
from ..scanning.tables import Index, Table
from .spreadsheets import is_label, read_table


class Points:
    """A table with one row for each point of a scan, and one column for each parameter.

    Args:
        table: the path of a CSV file, a dict of columns, a list of dicts, a pandas DataFrame or a structured array.

    The result has the dimension `point`, in the order of the rows, with the parameters as its coordinates. To cross
    it with an axis, scan over `{"point": points, "I": currents}`.

    A file is read when a model is known, a block at a time. Its heading is the row that names the model's parameters,
    so title rows may come before it. Commas, semicolons, tabs or spaces separate the columns, and numbers may have
    decimal commas. A column that only labels the rows, such as `id` or `name`, is left out.
    """

    def __init__(self, table: Any) -> None:
        self._source = Path(table).expanduser() if isinstance(table, str | os.PathLike) else _columns_of(table)
        self._tables: dict[tuple[str, ...], Table] = {}

    def for_model(self, model: PyTree) -> Table:
        known = tuple(parameters.leaves(model))
        if known not in self._tables:
            source, name = self._source, parameters.name_of(model)
            table = read_table(source, known, name) if isinstance(source, Path) else _in_memory(source, known)
            self._tables[known] = table.for_model(model)
        return self._tables[known]


def _columns_of(table: Any) -> dict[str, np.ndarray]:
    if isinstance(table, list | tuple) and table and all(isinstance(row, Mapping) for row in table):
        names = dict.fromkeys(name for row in table for name in row)
        table = {name: [row.get(name) for row in table] for name in names}
    structured = getattr(getattr(table, "dtype", None), "names", None)
    if not structured and not hasattr(table, "keys"):
        raise InputError(
            f"Points needs a CSV file or named columns, as in {{'g_K': [30, 36]}}, not {type(table).__name__}"
        )
    columns = {str(name): _as_column(name, table[name]) for name in structured or table.keys()}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the columns differ in length: {', '.join(f'{n} has {k}' for n, k in lengths.items())}")
    if not any(lengths.values()):
        raise InputError("the table has no rows")
    return columns


def _as_column(name: object, given: Any) -> np.ndarray:
    try:
        column = np.asarray(given)
    except ValueError:
        column = np.asarray(None)
    if column.ndim != 1:
        raise InputError(f"the column {name} must be a flat list, with one number for each point")
    return column if column.dtype.kind in "fiu" else np.array(list(given), object)


def _in_memory(columns: dict[str, np.ndarray], known: tuple[str, ...]) -> Table:
    if labels := [name for name in columns if is_label(name, known)]:
        logging.getLogger("jaxneuro").info("left out, as labels of the rows: %s", ", ".join(labels))
    kept = {name: _numbers(name, column) for name, column in columns.items() if name not in labels}
    if not kept:
        raise InputError("the table has no column that is a parameter")

    def read(index: Index) -> np.ndarray:
        return np.column_stack([column[index] for column in kept.values()]).astype(np.float64)

    return Table(tuple(kept), len(next(iter(kept.values()))), read)


def _numbers(name: str, column: np.ndarray) -> np.ndarray:
    numbers = column
    if column.dtype == object:
        numbers = np.array([x if isinstance(x, int | float | np.integer | np.floating) else np.nan for x in column])
    if len(bad := np.flatnonzero(~np.isfinite(numbers))):
        cell = column[bad[:1]].tolist()[0]
        raise InputError(f"row {bad[0]} (counted from 0), column {name}: expected a finite number, not {cell!r}")
    return numbers
