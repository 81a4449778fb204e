"""The points of a scan, and their division into rectangular chunks."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..core import parameters
from ..core.aliases import PyTree
from ..core.errors import InputError
from .tables import POINT, Index, Table
from .trials import MOST_NUMBERS, TRIAL, Noise


@runtime_checkable
class Rows(Protocol):
    """What `Points` and `sample` give."""

    def for_model(self, model: PyTree) -> Table: ...


#: The values along each axis, by the parameter's path, as a user gives them. A table goes by the name of its dimension.
Axes = Mapping[str, ArrayLike | Rows] | Rows
#: The indices of a chunk: one slice for each axis.
Region = tuple[slice, ...]
#: The last dimension of a scan that carries the state, and its values.
DIRECTION, DIRECTIONS = "direction", ("up", "down")
#: A timed sample is made of runs of so many neighbours, about as many as share the lanes of a CPU's vector.
_NEIGHBOURS = 16


def corner_of(region: Region) -> tuple[int, ...]:
    return tuple(cut.start for cut in region)


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in region)


def chunk_shape_for(shape: Sequence[int], most: int) -> tuple[int, ...]:
    """The largest block of at most `most` points that is whole along the last axes."""
    lengths = []
    for length in reversed(shape):
        pieces = math.ceil(length / min(length, most))
        lengths.append(math.ceil(length / pieces))
        most = most // length if pieces == 1 else 1
    return tuple(reversed(lengths))


def regions_of(shape: Sequence[int], chunk_shape: Sequence[int]) -> Iterator[Region]:
    cuts = [
        [slice(start, min(start + step, length)) for start in range(0, length, step)]
        for length, step in zip(shape, chunk_shape, strict=True)
    ]
    return itertools.product(*cuts)


@dataclass(frozen=True)
class Grid:
    """A kernel computes one *line* at a time: a single point, or all those along the carried axis, both ways."""

    #: For each dimension of the result, its values in float64 or as integers, or a table.
    axes: dict[str, np.ndarray | Table]
    carried: str | None = None
    #: Only under noise: for each dimension, the offset and the stride from which a line's number follows. That number
    #: and the trial are then two more inputs of the kernel. With common noise there are no dimensions here.
    numbering: dict[str, tuple[int, int]] | None = None

    @classmethod
    def over(cls, model: PyTree, over: Axes, carry: str | None = None) -> "Grid":
        over = {POINT: over} if isinstance(over, Rows) else over
        if not isinstance(over, Mapping):
            raise InputError(f"over must map names to values, as in {{'kappa': [0.4, 0.5]}}, not {type(over).__name__}")
        axes: dict[str, np.ndarray | Table] = {}
        for name, given in over.items():
            if isinstance(given, Rows):
                axes[name] = _table(model, given.for_model(model))
            else:
                axes[parameters.spelled(model, name)] = _axis(name, parameters.find(model, name), given)
        names = cls(axes).parameters
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{twice[0]} is scanned twice; keep one of its columns or axes")
        return cls(axes) if carry is None else cls(axes)._carrying(parameters.spelled(model, carry))

    def _carrying(self, name: str) -> "Grid":
        if not isinstance(name, str) or not isinstance(self.axes.get(name), np.ndarray):
            own = [axis for axis, values in self.axes.items() if not isinstance(values, Table)]
            choice = f"choose from {', '.join(own)}" if own else f"give one, as in {name}=0:10:100"
            raise InputError(f"the state is carried along an axis of the scan, and {name!r} is none; {choice}")
        if name.partition(".")[0] == "initial":
            raise InputError(f"a carried state takes the place of {name}, so it cannot be carried along that")
        if DIRECTION in self.axes:
            raise InputError(
                f"a scan that carries the state has the dimension {DIRECTION}, so no axis can have that name"
            )
        return Grid({**self.axes, DIRECTION: np.array(DIRECTIONS)}, name)

    def with_noise(self, noise: Noise) -> "Grid":
        """The trials become the last dimension before any direction, unless they are averaged."""
        if self.size >= MOST_NUMBERS:
            raise InputError(f"a scan with noise has fewer than {MOST_NUMBERS:,} points, not {self.size:,}")
        if TRIAL in self.axes:
            raise InputError(f"a scan with noise keeps the name {TRIAL} for its trials, so no axis can have it")
        lines = self.lines
        strides = {name: (0, math.prod(lines.shape[i + 1 :])) for i, name in enumerate(lines.axes) if not noise.common}
        trials = {TRIAL: np.arange(int(noise.trials))} if noise.trials and not noise.average else {}
        return Grid(self.given | trials | self.axes, self.carried, strides)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def given(self) -> dict[str, np.ndarray | Table]:
        """The axes without the trials and the direction."""
        added = [DIRECTION] * bool(self.carried) + [TRIAL] * (self.numbering is not None)
        return {name: values for name, values in self.axes.items() if name not in added}

    @property
    def parameters(self) -> list[str]:
        return [name for name, _ in self._dimensions()]

    def _dimensions(self) -> Iterator[tuple[str, int]]:
        """Each scanned parameter, with the number of its dimension."""
        for number, (axis, values) in enumerate(self.given.items()):
            yield from ((name, number) for name in (values.names if isinstance(values, Table) else [axis]))

    def distinct(self, chosen: Sequence[int]) -> int:
        """At most how many sets of values the kernel's inputs with these numbers take."""
        numbers = [number for _, number in self._dimensions()]
        if max(chosen, default=-1) >= len(numbers):
            return self.size
        return math.prod(self.shape[number] for number in {numbers[i] for i in chosen})

    @property
    def _inner(self) -> tuple[int, ...]:
        """The dimensions along which one line runs."""
        return (list(self.axes).index(self.carried), len(self.axes) - 1) if self.carried else ()

    def _outer(self, parts: Sequence[object]) -> list:
        return [part for i, part in enumerate(parts) if i not in self._inner]

    @property
    def lines(self) -> "Grid":
        """The grid that a kernel sees."""
        return Grid(dict(self._outer(list(self.axes.items()))), None, self.numbering)

    @property
    def per_line(self) -> int:
        return math.prod(self.shape[i] for i in self._inner)

    def chunk_shape(self, most: int) -> tuple[int, ...]:
        """For at most so many lines."""
        lengths = iter(chunk_shape_for(self.lines.shape, most))
        return tuple(length if i in self._inner else next(lengths) for i, length in enumerate(self.shape))

    def regions(self, chunk_shape: tuple[int, ...]) -> Iterator[Region]:
        return regions_of(self.shape, chunk_shape)

    def part(self, region: Region) -> "Grid":
        pairs = zip(self.axes.items(), region, strict=True)
        axes = {name: x.part(cut) if isinstance(x, Table) else x[cut] for (name, x), cut in pairs}
        corner = dict(zip(axes, corner_of(region), strict=True))
        numbering = self.numbering and {
            n: (offset + corner[n], stride) for n, (offset, stride) in self.numbering.items()
        }
        return Grid(axes, self.carried, numbering)

    def _streams(self, indices: Sequence[np.ndarray], shape: tuple[int, ...]) -> list[np.ndarray]:
        """Under noise, the numbers of the lines and of the trials at these indices, which broadcast to the shape."""
        if self.numbering is None:
            return []
        at = dict(zip(self.axes, indices, strict=True))
        number = sum((at[name] + offset) * stride for name, (offset, stride) in self.numbering.items())
        trial = np.asarray(self.axes[TRIAL])[at[TRIAL]] if TRIAL in self.axes else 0
        return [np.broadcast_to(x, shape).astype(np.uint32).ravel() for x in (number, trial)]

    def _columns(self, indices: Sequence[Index]) -> list[list[np.ndarray]]:
        """For each dimension, the values of its parameters at its own indices."""
        pairs = zip(self.given.values(), indices, strict=False)
        return [x.columns(index) if isinstance(x, Table) else [x[index]] for x, index in pairs]

    def points(self, region: Region) -> list[np.ndarray]:
        """The value of each scanned parameter on each line of a region, in the current precision."""
        cuts = tuple(self._outer(region))
        shape, last = shape_of(cuts), len(cuts) - 1
        values = [
            np.broadcast_to(in_precision(column).reshape(-1, *[1] * (last - i)), shape).flatten()
            for i, columns in enumerate(self.lines._columns(cuts))
            for column in columns
        ]
        return values + self.lines._streams(np.ogrid[cuts] if cuts and self.numbering is not None else (), shape)

    def spread(self, output: np.ndarray, region: Region) -> np.ndarray:
        """A kernel's output for the lines of a region, in the shape of the region."""
        outer = self._outer(shape_of(region))
        shaped = output.reshape((*outer, *output.shape[1:]))
        return np.moveaxis(shaped, len(outer), self._inner[0]) if self.carried else shaped

    def on_lines(self, places: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The places in `lines` that hold these, and the index that picks these out of a kernel's output there."""
        if not self.carried:
            return places, (np.arange(len(places)),)
        outer = np.delete(places, self._inner, axis=1)
        lines, numbers = np.unique(outer, axis=0, return_inverse=True) if outer.size else (outer[:1], 0 * places[:, 0])
        return lines, (numbers.ravel(), *places.T[list(self._inner)])

    def scattered(self, count: int) -> np.ndarray:
        """The indices of a seeded sample of distinct points, one to a row, in the order of the grid.

        A line costs the same however few of its points are wanted, so they are taken from one vector of lines.
        """
        if self.carried:
            lines = self.lines.scattered(max(math.ceil(count / self.per_line), _NEIGHBOURS))
            shape = (len(lines), *(self.shape[i] for i in self._inner))
            line, along, direction = _scattered(shape, count).T
            return np.column_stack([np.insert(lines[line], self._inner[0], along, axis=1), direction])
        return _scattered(self.shape, count)

    def at(self, places: np.ndarray) -> list[np.ndarray]:
        """Like `points`, for rows of indices."""
        values = [in_precision(column) for columns in self._columns(list(places.T)) for column in columns]
        return values + self._streams(list(places.T), places.shape[:1])

    def coordinates(self, place: np.ndarray) -> dict[str, float | str]:
        values = [float(column[0]) for columns in self._columns(list(place[:, None])) for column in columns]
        rows = {
            name: int(i)
            for (name, x), i in zip(self.axes.items(), place, strict=True)
            if isinstance(x, Table) or name == TRIAL
        }
        direction = {DIRECTION: DIRECTIONS[place[-1]]} if self.carried else {}
        return {**rows, **dict(zip(self.parameters, values, strict=True)), **direction}

    def sample(self, count: int, seed: int = 0, run: int = _NEIGHBOURS) -> list[np.ndarray]:
        """Like `points`, for random runs of neighbouring points. Neighbours share a vector, as they do in a scan."""
        random, runs = np.random.default_rng(seed), math.ceil(count / run)
        places = [np.repeat(random.integers(length, size=runs), run)[:count] for length in self.shape]
        places[-1:] = [(place + np.arange(count) % run) % self.shape[-1] for place in places[-1:]]
        return self.at(np.reshape(places, (len(places), count)).T)


def _scattered(shape: tuple[int, ...], count: int) -> np.ndarray:
    size = math.prod(shape)
    numbers = np.sort(np.random.default_rng(0).choice(size, min(count, size), replace=False))
    return np.column_stack(np.unravel_index(numbers, shape)) if shape else np.zeros((1, 0), int)


def in_precision(values: np.ndarray) -> np.ndarray:
    return values.astype(jnp.result_type(float if values.dtype.kind == "f" else int))


def _is_whole(name: str, leaf: parameters.Leaf) -> bool:
    """Whether the parameter is declared as an integer. One that cannot be scanned is refused."""
    whole = isinstance(leaf.value, int) and not isinstance(leaf.value, bool) and not leaf.is_number
    if leaf.static or not (leaf.is_number or whole):
        raise InputError(f"{name} is a setting, not a number, so it cannot be scanned: run one scan for each value")
    if np.ndim(leaf.value):
        raise InputError(f"{name} is an array, and only single numbers can be scanned")
    return whole


def _table(model: PyTree, table: Table) -> Table:
    declared = [name for name in table.names if _is_whole(name, parameters.find(model, name))]
    return replace(table, whole=frozenset(name for name in declared if not (table[name] % 1).any()))


def _axis(name: str, leaf: parameters.Leaf, given: ArrayLike) -> np.ndarray:
    whole = _is_whole(name, leaf)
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
