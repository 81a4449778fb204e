"""Results as CSV and NetCDF, written a block at a time."""

import csv
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..core.outputs import check_new_file, whole_file
from ..scanning.grid import Region, chunk_shape_for, regions_of
from ..scanning.store import open_store

#: The values read at a time: 8 MB of floats, which bounds the memory whatever the size of the store.
_BLOCK_VALUES = 2**20


def export(
    result: xr.Dataset | str | os.PathLike[str], path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Writes a result, or the store at a path, to a .csv or a .nc file. A large store is never loaded whole.

    The CSV has a row for each point: its axes, then its variables, with an array as columns such as `spectrum[0]`.
    A NaN is an empty cell. NetCDF-4 keeps the dimensions, the attributes and the recorded request.
    """
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".csv", ".nc"):
        raise InputError(f"the file must end in .csv or .nc, not {path.name!r}")
    check_new_file(path, overwrite)
    result = open_store(result) if isinstance(result, str | os.PathLike) else result
    if not isinstance(result, xr.Dataset):
        raise InputError(f"export needs a result of scan or simulate, or a store's path, not {type(result).__name__}")
    with whole_file(path) as partial:
        (_write_csv if path.suffix.lower() == ".csv" else _write_netcdf)(result, partial)


def _blocks(array: xr.DataArray, values_per_point: int = 1) -> Iterator[Region]:
    return regions_of(array.shape, chunk_shape_for(array.shape, max(_BLOCK_VALUES // values_per_point, 1)))


def _write_csv(result: xr.Dataset, path: Path) -> None:
    points = result["status"] if "status" in result else result[next(iter(result.dims))]
    # The columns of a table of points come before the results.
    listed = {n: x for n, x in points.coords.items() if x.ndim and n not in points.dims} | dict(result.data_vars)
    shapes = {name: [n for dim, n in x.sizes.items() if dim not in points.dims] for name, x in listed.items()}
    header = [str(name) + "".join(f"[{i}]" for i in at) for name, shape in shapes.items() for at in np.ndindex(*shape)]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*points.dims, *header])
        for region in _blocks(points, len(header)):
            block = result.isel(dict(zip(points.dims, region, strict=True)))
            pairs = zip(points.dims, region, strict=True)
            axes = (block[d].values.tolist() if d in block.coords else range(cut.start, cut.stop) for d, cut in pairs)
            places = list(itertools.product(*axes))
            columns = []
            for name, shape in shapes.items():
                values = block[name].broadcast_like(block[points.name]).transpose(*points.dims, ...).values
                cells = np.where(np.isnan(values), "", values.astype(str))
                columns += cells.reshape(len(places), math.prod(shape)).T.tolist()
            writer.writerows((*place, *cells) for place, *cells in zip(places, *columns, strict=True))


def _write_netcdf(result: xr.Dataset, path: Path) -> None:
    import h5netcdf
    import h5py

    def attributes(given: dict[str, object]) -> dict[str, object]:
        return {key: " ".join(v) if isinstance(v, list) and isinstance(v[0], str) else v for key, v in given.items()}

    with h5netcdf.File(path, "w") as file:
        file.attrs.update(attributes(result.attrs))
        file.dimensions = {str(dim): length for dim, length in result.sizes.items()}
        for name in (*result.coords, *result.data_vars):
            array = result[name]
            if array.dtype.kind in "OTU":
                words = file.create_variable(str(name), array.dims, h5py.string_dtype())
                words[:] = np.array(array.values.tolist(), object)
                continue
            fill = np.nan if array.dtype.kind == "f" and name not in result.coords else None
            stored = file.create_variable(str(name), array.dims, array.dtype, fillvalue=fill)
            columns = [str(own) for own in array.coords if own not in result.dims and name not in result.coords]
            stored.attrs.update(attributes(array.attrs | ({"coordinates": columns} if columns else {})))
            for region in _blocks(array):
                stored[region] = array.variable[region].values
