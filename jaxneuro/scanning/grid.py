"""The points of a scan, and their division into rectangular chunks."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..core import parameters
from ..core.aliases import PyTree
from ..core.errors import InputError

#: The values along each axis, by the parameter's path, as a user gives them.
Axes = Mapping[str, ArrayLike]
#: The indices of a chunk: one slice for each axis.
Region = tuple[slice, ...]
#: A timed sample is made of runs of so many neighbours, about as many as share the lanes of a CPU's vector.
_NEIGHBOURS = 16


def corner_of(region: Region) -> tuple[int, ...]:
    return tuple(cut.start for cut in region)


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in region)


@dataclass(frozen=True)
class Grid:
    #: The values along each axis, in float64 or as integers.
    axes: dict[str, np.ndarray]

    @classmethod
    def over(cls, model: PyTree, over: Axes) -> "Grid":
        if not isinstance(over, Mapping):
            raise InputError(f"over must map names to values, as in {{'kappa': [0.4, 0.5]}}, not {type(over).__name__}")
        return cls({parameters.spelled(model, n): _axis(n, parameters.find(model, n), x) for n, x in over.items()})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def chunk_shape(self, most: int) -> tuple[int, ...]:
        """The largest block of at most `most` points that is whole along the last axes."""
        shape = []
        for length in reversed(self.shape):
            pieces = math.ceil(length / min(length, most))
            shape.append(math.ceil(length / pieces))
            most = most // length if pieces == 1 else 1
        return tuple(reversed(shape))

    def regions(self, chunk_shape: tuple[int, ...]) -> Iterator[Region]:
        cuts = [
            [slice(start, min(start + step, length)) for start in range(0, length, step)]
            for length, step in zip(self.shape, chunk_shape, strict=True)
        ]
        return itertools.product(*cuts)

    def points(self, region: Region) -> list[np.ndarray]:
        """The value of each scanned parameter at each point of a region, in the current precision."""
        parts = [in_precision(values[cut]) for values, cut in zip(self.axes.values(), region, strict=True)]
        return [mesh.ravel() for mesh in np.meshgrid(*parts, indexing="ij")]

    def scattered(self, count: int) -> np.ndarray:
        """The indices of a seeded sample of distinct points, one to a row, in the order of the grid."""
        numbers = np.sort(np.random.default_rng(0).choice(self.size, min(count, self.size), replace=False))
        return np.column_stack(np.unravel_index(numbers, self.shape)) if self.axes else np.zeros((1, 0), int)

    def at(self, places: np.ndarray) -> list[np.ndarray]:
        """Like `points`, for rows of indices."""
        return [in_precision(values[own]) for values, own in zip(self.axes.values(), places.T, strict=True)]

    def coordinates(self, place: np.ndarray) -> dict[str, float]:
        return {name: float(values[i]) for (name, values), i in zip(self.axes.items(), place, strict=True)}

    def sample(self, count: int, seed: int = 0, run: int = _NEIGHBOURS) -> list[np.ndarray]:
        """Like `points`, for random runs of neighbouring points. Neighbours share a vector, as they do in a scan."""
        random, runs = np.random.default_rng(seed), math.ceil(count / run)
        places = [np.repeat(random.integers(length, size=runs), run)[:count] for length in self.shape]
        places[-1:] = [(place + np.arange(count) % run) % self.shape[-1] for place in places[-1:]]
        return [in_precision(values[place]) for values, place in zip(self.axes.values(), places, strict=True)]


def in_precision(values: np.ndarray) -> np.ndarray:
    return values.astype(jnp.result_type(float if values.dtype.kind == "f" else int))


def _axis(name: str, leaf: parameters.Leaf, given: ArrayLike) -> np.ndarray:
    whole = isinstance(leaf.value, int) and not isinstance(leaf.value, bool) and not leaf.is_number
    if leaf.static or not (leaf.is_number or whole):
        raise InputError(f"{name} is a setting, not a number, so it cannot be scanned: run one scan for each value")
    if np.ndim(leaf.value):
        raise InputError(f"{name} is an array, and only single numbers can be scanned")
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "fiu" or values.ndim != 1:
        raise InputError(f"the axis {name} must be a flat list of real numbers; to fix {name}, set it on the model")
    values = values.astype(np.float64)
    if not values.size:
        raise InputError(f"the axis {name} is empty")
    with np.errstate(over="ignore"):
        rounded = in_precision(values)
    if not np.isfinite(rounded).all():
        raise InputError(f"the axis {name} must be finite, but holds {values[~np.isfinite(rounded)][0]}")
    if ((np.diff(rounded) == 0) & (np.diff(values) != 0)).any():
        raise InputError(f"the axis {name} is too fine for float32, which merges some of its points; use precision 64")
    return values.astype(np.int64) if whole and (values == np.round(values)).all() else values
