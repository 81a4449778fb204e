"""Whether a store holds the same request, and how much of it."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..core.analysis import Variable
from ..core.errors import InputError
from ..core.status import Status
from .grid import Grid
from .layout import FORMAT, FORMAT_KEY, Layout
from .ownership import read_root
from .store import Store
from .workers import Tally


def is_resumable(path: Path, layout: Layout, attrs: dict[str, Any]) -> bool:
    """False if there is nothing to keep. A store of another request is an error."""
    root = read_root(path)
    stored = root["attributes"]
    if not stored or not (root.get("consolidated_metadata") or (path / "status" / "c").exists()):
        return False  # it was stopped while it was being made or replaced
    if differences := _differences(path, stored, layout, attrs):
        more = f"; and {len(differences) - 4} more" if len(differences) > 4 else ""
        raise InputError(
            f"{path} exists and holds another request: {'; '.join(differences[:4])}{more}. "
            "To replace it, pass --overwrite (in Python, overwrite=True)"
        )
    return True


def _flat(table: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        inner = _flat(value) if isinstance(value, dict) and key != "measures" else None
        flat |= (
            {key: value}
            if inner is None
            else {f"{key}.{k}".removeprefix("set.").removeprefix("settings."): v for k, v in inner.items()}
        )
    return flat


def _differences(path: Path, stored: dict[str, Any], layout: Layout, attrs: dict[str, Any]) -> list[str]:
    if stored[FORMAT_KEY] != FORMAT:
        return [f"its format is {stored[FORMAT_KEY]}"]
    old, new = (
        _flat(json.loads(own["request"])) | {"engine": own["engine"], "device": own["device"]}
        for own in (stored, attrs)
    )
    changed = [
        key
        for key in {**old, **new}
        if json.dumps(old.get(key)) != json.dumps(new.get(key)) and key.split(".")[0] not in ("class", "source")
    ]
    found = [
        f"{key} was {_brief(old.get(key))} and is now {_brief(new.get(key))}"
        for key in (["model"] if "model" in changed else changed)
    ]
    if "over" not in changed:
        for name in layout.arrays["status"].dims:
            was, now = np.asarray(zarr.open_array(path / name, mode="r")[...]), layout.coords[name][0]
            if not np.array_equal(was, now):
                spans = [f"{len(x)} points from {x[0]:.10g} to {x[-1]:.10g}" for x in (was, now)]
                later = "spaced otherwise" if spans[0] == spans[1] else spans[1]
                found.append(f"the axis {name} was {spans[0]} and is now {later}")
    if "fingerprint" not in stored:
        return ["it has no record of its equations, so it cannot be continued", *found]
    if found or stored["fingerprint"] == attrs["fingerprint"]:
        return found
    if stored["fingerprint"].split()[1] != attrs["fingerprint"].split()[1]:
        return ["an array among the parameters has changed"]
    before, after = (json.loads(own["versions"]) for own in (stored, attrs))
    upgraded = [
        f"{name} was {before.get(name)} and is now {after[name]}"
        for name in ("jaxneuro", "jax")
        if before.get(name) != after[name]
    ]
    return [
        "the equations have changed"
        + (f", or are compiled otherwise since {' and '.join(upgraded)}" if upgraded else "")
    ]


def _brief(value: Any) -> str:
    text = (
        "not set"
        if value is None
        else ", ".join(f"{k}{v or ''}" for k, v in _set(value).items())
        if isinstance(value, dict)
        else str(value)
    )
    return text if len(text) < 70 else f"{text[:66]} ..."


def _set(measures: dict[str, Any]) -> dict[str, Any]:
    return {name: {k: v for k, v in options.items() if v is not None} for name, options in measures.items()}


def finished_chunks(store: Store, grid: Grid, described: dict[str, Variable], tally: Tally) -> set[tuple[int, ...]]:
    """The corners of the chunks that are done, which are added to the tally. What others left behind is removed."""
    done, watched = (
        set(),
        ["status", *(name for name, variable in described.items() if variable.alarm or variable.notes)],
    )
    for unfinished in store.path.rglob("*.partial"):
        if unfinished.relative_to(store.path).parts[0] in store.arrays:
            unfinished.unlink(missing_ok=True)
    for region in grid.regions(store.chunk_shape):
        try:
            values = (
                {n: np.asarray(store.arrays[n][region]) for n in watched}
                if store.file("status", region).exists()
                else {}
            )
        except (RuntimeError, ValueError):  # a file that a power cut left short
            values = {}
        if values and not (values["status"] == Status.NOT_COMPUTED).any():
            done.add(tuple(cut.start for cut in region))
            tally.add(Tally.of(values, described))
    return done
