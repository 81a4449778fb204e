"""The mean over the trials of a scan with noise, which is what its picture shows."""

import json
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..scanning.trials import TRIAL

#: The values that are read at a time, which bounds the memory whatever the number of trials.
_BLOCK_VALUES = 2**22


def is_noisy(result: xr.Dataset) -> bool:
    return isinstance(json.loads(result.attrs.get("request", "{}")).get("noise"), dict)


def has_trials(result: xr.Dataset) -> bool:
    """A model without noise may have a parameter of that name."""
    return TRIAL in result.dims and (is_noisy(result) or "request" not in result.attrs)


def _blocks(array: xr.DataArray) -> Iterator[xr.DataArray]:
    step = max(_BLOCK_VALUES * array.sizes[TRIAL] // array.size, 1)
    return (array.isel({TRIAL: slice(start, start + step)}).load() for start in range(0, array.sizes[TRIAL], step))


def over_trials(array: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean of those trials that have a value, and its standard error. A verdict becomes a share."""
    number = total = squares = xr.zeros_like(array.isel({TRIAL: 0}, drop=True), float)
    origin = array.isel({TRIAL: 0}, drop=True).fillna(0)  # sums of plain squares would cancel
    for block in _blocks(array):
        part = block - origin
        number, total, squares = number + part.count(TRIAL), total + part.sum(TRIAL), squares + (part**2).sum(TRIAL)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        mean = total / number
        error = ((squares - total * mean).clip(min=0) / (number * (number - 1))) ** 0.5
    attrs = {key: value for key, value in array.attrs.items() if not key.startswith("flag_")}
    attrs |= {"style": "plain"} if attrs.get("style") == "count" else {}
    return (origin + mean).rename(array.name).drop_attrs(deep=False).assign_attrs(attrs), error


def worst(array: xr.DataArray, largest: bool) -> xr.DataArray:
    """For a status, or for whether the orbit settled: one trial is enough to mark the point."""
    result = None
    for part in _blocks(array):
        part = part if result is None else xr.concat([part.drop_vars(TRIAL), result], TRIAL)
        result = part.max(TRIAL, keep_attrs=True) if largest else part.min(TRIAL, keep_attrs=True)
    assert result is not None
    return result


def mean_of(result: xr.Dataset) -> xr.Dataset:
    """A result without its trials, if it has any: each mean, and its standard error in place of any other."""
    if not has_trials(result):
        return result
    means: dict[str, xr.DataArray] = {}
    for name in (str(name) for name in result.data_vars if not str(name).endswith("_error")):
        if name in ("status", "settled"):
            means[name] = worst(result[name], name == "status")
        else:
            means[name], error = over_trials(result[name])
            means |= {} if name in ("run_time", "dt") else {f"{name}_error": error}
    return xr.Dataset(means)
