"""Where a scan's chunks go: into memory, or into a zarr store."""

import json
import os
import shutil
import uuid
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec

from ..core.errors import InputError
from .grid import Region, regions_of
from .layout import FORMAT, FORMAT_KEY, Layout
from .ownership import LOCK, read_root
from .tables import Table

#: An axis is stored in chunks of at most so many values, 8 MB, so that all but the longest are one file.
_AXIS_CHUNK = 2**20
#: A table has many columns, which are written together, so its chunks are shorter.
TABLE_CHUNK = 2**16


class Memory:
    def __init__(self, layout: Layout, attrs: dict[str, Any], chunk_shape: tuple[int, ...]) -> None:
        self.layout, self.attrs, self.chunk_shape = layout, attrs, chunk_shape
        self.arrays = {name: np.empty(a.shape, a.dtype) for name, a in layout.arrays.items()}

    def write(self, region: Region, values: dict[str, np.ndarray]) -> None:
        for name, value in values.items():
            self.arrays[name][region] = value

    def recorded(self, key: str) -> str | None:
        return self.attrs.get(key)

    def record(self, key: str, text: str) -> None:
        self.attrs = {**self.attrs, key: text}

    def dataset(self) -> xr.Dataset:
        coords = {name: (name, values, attrs) for name, (values, attrs) in self.layout.coords.items()}
        for dim, (table, columns) in self.layout.tables.items():
            pairs = zip(columns.items(), table.columns(slice(0, len(table))), strict=True)
            coords |= {name: (dim, values, attrs) for (name, attrs), values in pairs}
        variables = {name: (a.dims, self.arrays[name], a.attrs) for name, a in self.layout.arrays.items()}
        return xr.Dataset(variables, coords, self.attrs)


class Store:
    """A zarr store with one file for each chunk of each variable. It is complete in form from the start."""

    def __init__(self, path: Path, arrays: dict[str, zarr.Array], mark: str, guarded: bool = False) -> None:
        self.path, self.arrays, self.mark, self.guarded = path, arrays, mark, guarded
        self.chunk_shape: tuple[int, ...] = arrays["status"].chunks

    @classmethod
    def create(cls, path: Path, layout: Layout, attrs: dict[str, Any], chunk_shape: tuple[int, ...]) -> "Store":
        _empty(path)
        attrs = {**attrs, "arrays": [*layout.coords, *layout.columns, *layout.arrays], "mark": uuid.uuid4().hex}
        group = zarr.create_group(path, zarr_format=3, attributes=attrs)
        for name, (values, own) in layout.coords.items():
            chunks = (min(len(values), _AXIS_CHUNK),)
            values = values.astype(np.dtypes.StringDType()) if values.dtype.kind == "U" else values
            group.create_array(name, data=values, chunks=chunks, dimension_names=[name], attributes=own)
        for dim, (table, columns) in layout.tables.items():
            _write_table(group, dim, table, columns)
        # This attribute is how xarray knows the coordinates that are no dimensions.
        shared = {"coordinates": " ".join(layout.columns)} if layout.tables else {}
        arrays = {
            name: group.create_array(
                name,
                shape=a.shape,
                chunks=chunk_shape + tuple(max(n, 1) for n in a.shape[len(chunk_shape) :]),
                dtype=a.dtype,
                fill_value=a.fill,
                dimension_names=a.dims,
                attributes=a.attrs | shared,
                compressors=ZstdCodec(level=1),  # twice as fast as the default, and a fifth larger
                config={"write_empty_chunks": True},
            )
            for name, a in layout.arrays.items()
        }
        with warnings.catch_warnings():  # zarr 3 warns that this is an extension; xarray warns without it
            warnings.filterwarnings("ignore", "Consolidated metadata|Object at")
            zarr.consolidate_metadata(path)
        return cls(path, arrays, attrs["mark"])

    @classmethod
    def join(cls, path: Path, mark: str | None = None) -> "Store":
        """An existing store. A worker gives the `mark` that it must have, now and at each write."""
        attrs = read_root(path)["attributes"]
        if mark and attrs.get("mark") != mark:
            raise InputError(f"a worker cannot see the store {path}; put it on a file system that all of them share")
        names = [name for name in attrs["arrays"] if (path / name / "zarr.json").exists()]
        arrays = {name: zarr.open_array(path / name, mode="r+") for name in names}
        if len(names) < len(attrs["arrays"]):
            raise InputError(f"{path} has lost some of its arrays; to replace it, pass --overwrite")
        return cls(path, arrays, attrs["mark"], guarded=bool(mark))

    def file(self, name: str, region: Region) -> Path:
        place = [cut.start // length for cut, length in zip(region, self.chunk_shape, strict=True)]
        array = self.arrays[name]
        return self.path / name / array.metadata.encode_chunk_key((*place, *[0] * (array.ndim - len(place))))

    def write(self, region: Region, values: dict[str, np.ndarray]) -> None:
        """The status goes last, once the values are on the disk: it is what marks the chunk as done.

        zarr writes each file under another name and then renames it, so none is ever seen half written.
        """
        if self.guarded and read_root(self.path)["attributes"].get("mark") != self.mark:
            raise InputError(f"{self.path} was replaced by another run")
        for name in sorted(values, key=lambda name: name == "status"):
            file = self.file(name, region)
            if file.exists() and not self.guarded:
                file.unlink()  # zarr would read it first if the chunk is at an edge, and it may be damaged
            self.arrays[name][region] = values[name]
            if name != "status" and file.exists():
                with file.open("r+b") as written:
                    os.fsync(written.fileno())

    def recorded(self, key: str) -> str | None:
        return read_root(self.path)["attributes"].get(key)

    def record(self, key: str, text: str) -> None:
        """Adds an attribute."""
        root = read_root(self.path)
        root["attributes"][key] = text
        _write_root(self.path, root)

    def dataset(self) -> xr.Dataset:
        return open_store(self.path)


def _write_table(group: zarr.Group, dim: str, table: Table, columns: dict[str, dict[str, Any]]) -> None:
    step = min(len(table), TABLE_CHUNK)
    arrays = [
        group.create_array(
            name,
            shape=(len(table),),
            chunks=(step,),
            dtype=x.dtype,
            dimension_names=[dim],
            attributes=attrs,
            compressors=ZstdCodec(level=1),
        )
        for (name, attrs), x in zip(columns.items(), table.columns(slice(0, 1)), strict=True)
    ]
    for [cut] in regions_of([len(table)], [step]):
        for array, values in zip(arrays, table.columns(cut), strict=True):
            array[cut] = values


def _write_root(path: Path, root: dict[str, Any]) -> None:
    with (path / "zarr.new.partial").open("w") as file:
        json.dump(root, file, indent=2)
        file.flush()
        os.fsync(file.fileno())
    (path / "zarr.new.partial").replace(path / "zarr.json")


def _empty(path: Path) -> None:
    """Deletes the status first and the root's metadata last.

    If this is interrupted, what is left is still recognised as a store, and claims no point that it has lost.
    """
    root = read_root(path)
    if root.pop("consolidated_metadata", None):
        _write_root(path, root)
    for entry in sorted(path.iterdir(), key=lambda entry: (entry.name == "zarr.json", entry.name != "status")):
        if entry.name != LOCK:
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()


def open_store(path: str | os.PathLike[str]) -> xr.Dataset:
    """A stored result, read lazily, with its variables in their original order."""
    path = Path(path).expanduser()
    version = read_root(path)["attributes"].get(FORMAT_KEY)
    if version is None:
        raise InputError(f"{path} {'is not a jaxneuro store' if path.exists() else 'does not exist'}")
    if not isinstance(version, int) or version > FORMAT:
        raise InputError(f"{path} has format {version}, and this jaxneuro reads up to {FORMAT}: upgrade jaxneuro")
    if not read_root(path).get("consolidated_metadata") and not (path / "status" / "c").exists():
        raise InputError(f"{path} holds no points yet")
    result = xr.open_zarr(path.resolve(), chunks=None, decode_timedelta=False)
    order, _ = result.attrs.pop("arrays", []), result.attrs.pop("mark", None)
    return result[sorted(result.variables, key=lambda name: order.index(name) if name in order else len(order))]
