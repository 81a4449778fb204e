"""Sweep files: a request in TOML."""

import re
import tomllib
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.text import read_text, resolve, spelled_out
from .axes import axis
from .loading import model_named
from .options import OVERLAYS, SETTINGS, SHAPING
from .request import Request

_TABLES = ("set", "over", "options", "plot", *OVERLAYS)
_RANGE = ("from", "to", "count", "scale")
#: A table as TOML gives it. Its values are checked where they are used.
Table = dict[str, Any]


def shipped() -> dict[str, Path]:
    """The sweeps that come with the package, by name. In a clone they lie beside it."""
    package = Path(__file__).parents[1]
    folder = package / "sweeps" if (package / "sweeps").is_dir() else package.parent / "sweeps"
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def find_sweep(path: Path) -> Path:
    """A file, or else the shipped sweep of that name."""
    if path.name.lower().partition(":")[0].endswith((".ode", ".xpp", ".py")):
        raise InputError(
            f"{path} is a model, and run takes a sweep file; to scan the model, "
            f"use `jaxneuro scan {path} NAME=FROM:TO:COUNT`"
        )
    if path.is_file() or path.suffix == ".toml" or len(path.parts) > 1:
        return path
    return shipped()[resolve("sweep", path.name, shipped())]


def summary(path: Path) -> str:
    """The comment at the top."""
    comment = takewhile(lambda line: line.startswith("#"), read_text(path).split("\n"))
    return " ".join(line.lstrip("# ") for line in comment)


def read_sweep(path: Path) -> Request:
    text = read_text(path)
    try:
        return _request(tomllib.loads(_bare_greek(text)), path.parent)
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: its tables or lists are nested too deeply") from None


def _bare_greek(text: str) -> str:
    """TOML allows a Greek letter in a key only inside quotes."""
    return re.sub(r"(?m)^[ \t]*[\w.-]+(?=[ \t]*=)", lambda key: spelled_out(key[0]), text)


def _keyed(table: Table, keys: Iterable[str], where: str = "") -> Table:
    """The table with each key spelled as in `keys`. Any other key is refused."""
    keyed = {resolve("key", key, keys, where): value for key, value in table.items()}
    if len(keyed) < len(table):
        raise InputError(f"a key{where} is given twice, in different spellings")
    return keyed


def _dotted(table: Table, ends: Iterable[str] = ()) -> list[tuple[str, Any]]:
    """TOML reads `initial.v = 1` as a table inside a table. A table with one of the keys `ends` is a value."""
    found = []
    for key, value in table.items():
        if isinstance(value, dict) and value and {k.lower() for k in value}.isdisjoint(ends):
            found += [(f"{key}.{path}", inner) for path, inner in _dotted(value, ends)]
        else:
            found.append((key, value))
    return found


def _request(document: Table, folder: Path) -> Request:
    top = _keyed(document, ("model", "measure", *_TABLES, *SETTINGS, *SHAPING))
    if "model" not in top:
        raise InputError('it names no model; add a line such as model = "isochronal-map"')
    overlays = [name for name in OVERLAYS if name in top]
    for name in _TABLES:
        if not isinstance(top.setdefault(name, {}), dict):
            raise InputError(f"{name} must be a table, under the heading [{name}]")
    request = Request(model_named(top["model"], folder), settings={k: top[k] for k in SETTINGS if k in top})
    shaping = {key: top[key] for key in SHAPING if key in top}
    if tables := [key for key, value in shaping.items() if isinstance(value, dict)]:
        raise InputError(f'{tables[0]} takes one value, as in step = "I"; its parameters go under [set] or [over]')
    request.build(shaping | ({"points": folder / Path(str(top["points"])).expanduser()} if "points" in top else {}))
    if "measure" in top:
        request.measure(top["measure"])
    fixed, varied, seen = _dotted(top["set"]), _dotted(top["over"], _RANGE), set()
    for name, _ in (*fixed, *varied):
        if name in (*SETTINGS, *SHAPING, "measure") and name not in request.model.parameters():
            raise InputError(f"{name} belongs at the top of the file, above the first heading")
        if request.path(name) in seen:
            raise InputError(f"{name} is given twice; it belongs under either [set] or [over]")
        seen.add(request.path(name))
    for name, value in fixed:
        request.fix(name, value)
    for name, value in varied:
        table = _keyed(value, _RANGE, f" of the axis {name}") if isinstance(value, dict) else {}
        if "sample" in top and {"from", "to"} <= set(table) and "count" not in table:
            request.spread(name, [table[key] for key in _RANGE if key in table])
        else:
            request.vary(name, _axis(name, table) if isinstance(value, dict) else value)
    request.place_points()
    for name, value in _dotted(top["options"]):
        request.set_option(name, value)
    request.picture = _keyed(top["plot"], ("variable", "limits", "contours"), " under [plot]")
    if len(overlays) > 1:
        raise InputError("[curves] is for two axes and [branch] for one, so a sweep has only one of them")
    request.picture |= {name: _keyed(top[name], OVERLAYS[name], f" under [{name}]") for name in overlays}
    return request


def _axis(name: str, table: Table) -> np.ndarray:
    for key in _RANGE[:3]:
        if key not in table:
            raise InputError(f"the axis {name} has no `{key}`; write {name} = {{ from = 0, to = 1, count = 100 }}")
    return axis(name, *(table[key] for key in _RANGE if key in table))
