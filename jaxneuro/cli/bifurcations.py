"""The commands `branch` and `curves`."""

import csv
import json
from pathlib import Path
from typing import Any

from ..bifurcation.diagram import branch
from ..bifurcation.plane import KINDS, curves
from ..core import parameters
from ..core.errors import InputError
from ..core.outputs import check_new_file
from ..files.loading import model_named
from ..files.recorded import model_of
from ..files.request import Request
from ..files.text import resolve, value_of
from ..plotting import plot
from ..scanning.store import open_store
from .pictures import check_picture, save, stem


def _outputs(picture: Path, overwrite: bool) -> tuple[Path, Path]:
    picture = picture.expanduser()
    check_picture(picture, overwrite)
    check_new_file(picture.with_suffix(".csv"), overwrite)
    return picture, picture.with_suffix(".csv")


def _write(path: Path, rows: list[Any]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
    print(path)


def _periods(text: str) -> list[Any]:
    return [value_of(word) for word in text.split(",")]


def branch_model(
    model: str, values: list[str], overwrite: bool, out: Path | None = None, periods: str = "1", **options: Any
) -> None:
    request, ranges = Request(model_named(model)), [word for word in values if ":" in word]
    if len(ranges) != 1 or ranges[0].count(":") != 1 or "=" not in ranges[0]:
        raise InputError("branch needs the range of one parameter, written name=from:to, as in I=0:200")
    request.assign([word if word != ranges[0] else f"{word}:2" for word in values])
    if len(request.over) > 1:
        raise InputError("branch varies one parameter, so the others take one value each")
    picture, table = _outputs(out or Path(f"{parameters.name_of(request.model)}-branch.png"), overwrite)
    diagram = branch(
        request.model, {name: tuple(ends) for name, ends in request.over.items()}, periods=_periods(periods), **options
    )
    print(diagram)
    save(plot(diagram), picture)
    rows: list[Any] = [
        ("branch", "on", diagram.parameter, "stable", "period", f"{diagram.variable}_min", f"{diagram.variable}_max")
    ]
    for i, b in enumerate(diagram.branches):
        columns = zip(
            b.parameter, b.stable.astype(int), b.period, b.values.min(axis=1), b.values.max(axis=1), strict=True
        )
        rows += [(i, b.on, *row) for row in columns]
    _write(table, rows)


def curves_on_store(
    store: Path, overwrite: bool, variable: str | None = None, kinds: str | None = None, periods: str = "1",
    out: Path | None = None, **options: Any,
) -> None:  # fmt: skip
    result = open_store(store)
    variable = variable and resolve("variable", variable, map(str, result.data_vars))
    chosen = [resolve("kind of curve", word, KINDS) for word in kinds.split(",")] if kinds else KINDS
    picture, table = _outputs(out or Path(f"{stem(store)}-curves.png"), overwrite)
    found = curves(
        model_of(json.loads(result.attrs["request"]), store), result, chosen, periods=_periods(periods), **options
    )
    print(found)
    save(plot(result, variable, overlay=found), picture)
    points = [
        (i, c.kind, c.on, c.period, *p) for i, c in enumerate(found) for p in zip(*c.values.values(), strict=True)
    ]
    _write(table, [("curve", "kind", "on", "period", *found.spans), *points])
