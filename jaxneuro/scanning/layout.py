"""The arrays and attributes of a result, which are the same in memory and on disk."""

import functools
import json
import platform
import re
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np

from ..core import parameters
from ..core.analysis import Variable
from ..core.errors import InputError
from ..core.labels import label_for, title_for
from ..core.precision import is_double
from ..core.status import Status
from ..engines import Program
from .grid import Grid
from .points import PointFunction

FORMAT = 1
FORMAT_KEY = "jaxneuro_format"
_STATUS = Variable("status", flags=tuple(status.name.lower() for status in Status))
#: Longer arrays among the parameters are recorded by shape alone.
_LONGEST_RECORDED = 10_000


@dataclass(frozen=True)
class ArrayLayout:
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    #: What a point holds until it is computed.
    fill: Any
    attrs: dict[str, Any]


@dataclass(frozen=True)
class Layout:
    #: name: (values, attributes)
    coords: dict[str, tuple[np.ndarray, dict[str, Any]]]
    arrays: dict[str, ArrayLayout]


def lay_out(model: Any, grid: Grid, function: PointFunction) -> Layout:
    described = {**function.described, "status": _STATUS}
    coords: dict[str, Any] = {name: (values, {"label": label_for(model, name)}) for name, values in grid.axes.items()}
    arrays = {}
    for name, spec in function.outputs.items():
        variable = described.get(name, Variable(name))
        dims = variable.dims or tuple(f"{name}_{i}" for i in range(spec.ndim))
        for taken in (name, *dims):
            if taken in grid.axes:
                raise InputError(f"{taken} is both a scanned parameter and a name in the result; rename one")
            if not taken or "/" in taken or "\\" in taken or taken.startswith((".", "__", "zarr.json")):
                raise InputError(f"{taken!r} cannot name a variable: use letters, digits and underscores")
        coords |= {dim: (np.arange(n), {}) for dim, n in zip(dims, spec.shape, strict=True) if dim not in coords}
        if variable.ticks:
            coords[dims[0]] = np.array(variable.ticks), {"label": variable.ticks_label or dims[0], "continuous": 1}
        fill = int(Status.NOT_COMPUTED) if name == "status" else np.nan if spec.dtype.kind == "f" else 0
        arrays[name] = ArrayLayout((*grid.axes, *dims), grid.shape + spec.shape, spec.dtype, fill, _attrs(variable))
    return Layout(coords, arrays)


def _attrs(variable: Variable) -> dict[str, Any]:
    attrs: dict[str, Any] = {"long_name": variable.long_name, "style": variable.style}
    attrs |= {key: value for key, value in (("symbol", variable.symbol), ("units", variable.units)) if value}
    if variable.flags:
        attrs |= {"flag_values": list(range(len(variable.flags))), "flag_meanings": " ".join(variable.flags)}
    return attrs


def record(
    model: Any, analysis: Any, grid: Grid, function: PointFunction, program: Program, derivatives: tuple[str, ...]
) -> dict[str, Any]:
    """The attributes of a result: what was asked for, and what ran it."""
    precision = 64 if is_double() else 32
    request = {
        "model": parameters.name_of(model),
        "class": f"{type(model).__module__}:{type(model).__qualname__}",
        "set": {path: leaf.value for path, leaf in parameters.leaves(model).items() if path not in grid.axes},
        "over": list(grid.axes),
        "analysis": getattr(analysis, "__qualname__", type(analysis).__name__),
        "settings": function.settings,
        "precision": precision,
        **({"derivatives": list(derivatives)} if derivatives else {}),
    }
    return {
        FORMAT_KEY: FORMAT,
        "model": request["model"],
        "title": title_for(model, grid.axes),
        "request": json.dumps(request, default=_plain),
        "versions": _versions(),
        "engine": program.engine,
        "device": program.machine.kind,
        "precision": precision,
    }


@functools.cache
def _versions() -> str:
    packages = ("jaxneuro", "jax", "jaxlib", "llvmlite", "numpy", "zarr")
    return json.dumps({"python": platform.python_version(), **{name: metadata.version(name) for name in packages}})


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist() if value.size <= _LONGEST_RECORDED else f"an array of shape {value.shape}"
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x[0-9a-f]+", "", repr(value))
