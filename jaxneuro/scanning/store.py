"""Where a scan's chunks go: into memory, or into a zarr store."""

import json
import os
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ..core.errors import InputError
from ..core.outputs import check_writable
from .grid import Region
from .layout import FORMAT, FORMAT_KEY, Layout

#: What zarr, or a Mac's file browser, puts in the folder of an array.
_OURS = ("zarr.json", "c", ".DS_Store")


class Memory:
    def __init__(self, layout: Layout, attrs: dict[str, Any]) -> None:
        self.layout, self.attrs = layout, attrs
        self.arrays = {name: np.full(a.shape, a.fill, a.dtype) for name, a in layout.arrays.items()}

    def write(self, region: Region, values: dict[str, np.ndarray]) -> None:
        for name, value in values.items():
            self.arrays[name][region] = value

    def dataset(self) -> xr.Dataset:
        return xr.Dataset(
            {name: (a.dims, self.arrays[name], a.attrs) for name, a in self.layout.arrays.items()},
            {name: (name, values, attrs) for name, (values, attrs) in self.layout.coords.items()},
            self.attrs,
        )


class Store:
    """A zarr store with one file for each chunk of each variable. It is complete in form from the start."""

    def __init__(self, path: Path, layout: Layout, attrs: dict[str, Any], chunk_shape: tuple[int, ...]) -> None:
        self.path = path
        if path.is_dir():
            # The root's own file goes last, so that a folder left half empty is still known as ours.
            for entry in sorted(path.iterdir(), key=lambda entry: entry.name == "zarr.json"):
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        group = zarr.create_group(path, zarr_format=3, attributes={**attrs, "arrays": [*layout.coords, *layout.arrays]})
        for name, (values, own) in layout.coords.items():
            group.create_array(
                name, data=values, chunks=(min(len(values), 2**20),), dimension_names=[name], attributes=own
            )
        self.arrays = {
            name: group.create_array(
                name,
                shape=a.shape,
                chunks=chunk_shape + tuple(max(n, 1) for n in a.shape[len(chunk_shape) :]),
                dtype=a.dtype,
                fill_value=a.fill,
                dimension_names=a.dims,
                attributes=a.attrs,
            )
            for name, a in layout.arrays.items()
        }
        with warnings.catch_warnings():  # zarr 3 warns that this is an extension; xarray warns without it
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(path)

    def write(self, region: Region, values: dict[str, np.ndarray]) -> None:
        # The status goes last: a point is not computed until all its values are there.
        for name in sorted(values, key=lambda name: name == "status"):
            self.arrays[name][region] = values[name]

    def dataset(self) -> xr.Dataset:
        return open_store(self.path)


def _root(path: Path) -> dict[str, Any]:
    """The attributes of a zarr group, if the path is one."""
    try:
        return dict(json.loads((path / "zarr.json").read_bytes())["attributes"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def open_store(path: str | os.PathLike[str]) -> xr.Dataset:
    """A stored result, read lazily, with its variables in their original order."""
    path = Path(path).expanduser()
    version = _root(path).get(FORMAT_KEY)
    if version is None:
        raise InputError(f"{path} {'is not a jaxneuro store' if path.exists() else 'does not exist'}")
    if not isinstance(version, int) or version > FORMAT:
        raise InputError(f"{path} has format {version}, and this jaxneuro reads up to {FORMAT}: upgrade jaxneuro")
    result = xr.open_zarr(path.resolve(), chunks=None, decode_timedelta=False)
    order = result.attrs.pop("arrays", [])
    return result[sorted(result.data_vars, key=lambda name: order.index(name) if name in order else len(order))]


def check_destination(path: Path, overwrite: bool) -> None:
    """Refuse a destination that would lose something."""
    check_writable(path)
    if not os.path.lexists(path) or (path.is_dir() and not any(path.iterdir())):
        return
    if _root(path).get(FORMAT_KEY) is None:
        raise InputError(f"{path} exists and is not a jaxneuro store, so it is never replaced; choose another name")
    if not overwrite:
        raise InputError(f"{path} exists; to replace it, pass --overwrite (in Python, overwrite=True)")
    ours = _root(path).get("arrays", [])
    for entry in path.iterdir():
        strangers = [inner for inner in entry.iterdir() if inner.name not in _OURS] if entry.name in ours else [entry]
        if strangers and entry.name not in ("zarr.json", ".DS_Store"):
            name = strangers[0].relative_to(path)
            raise InputError(f"{path} holds {name}, which jaxneuro did not write; move it out first")
