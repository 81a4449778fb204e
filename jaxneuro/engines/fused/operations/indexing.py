"""Operations that only move data, each as a formula for one element of its result."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..code.builder import INDEX, Builder, Value
from ..code.tensors import Index, Place, Tensor, both, flatten
from ..program import Op
from .elementwise import convert, maximum, minimum

T = TypeVar("T", bound=Index)
#: StableHLO's gather and scatter describe their windows alike, under different names.
GATHER = ["offset_dims", "collapsed_slice_dims", "start_index_map"]
GATHER += "operand_batching_dims", "start_indices_batching_dims"
SCATTER = ["update_window_dims", "inserted_window_dims", "scattered_dims_to_operand_dims"]
SCATTER += "input_batching_dims", "scatter_indices_batching_dims"


def as_index(x: Value) -> Index:
    if x.known is not None:
        return int(x.known)
    if x.dtype == np.uint64:
        x = minimum(x, x.builder.constant(np.iinfo(INDEX).max, x.dtype))
    return convert(x, INDEX)


def clamp(index: Index, highest: int) -> Index:
    if isinstance(index, int):
        return min(max(index, 0), highest)
    b = index.builder
    return minimum(maximum(index, b.constant(0, INDEX)), b.constant(highest, INDEX)) if highest else 0


def within(index: Index, highest: int) -> Value | bool:
    return both(index >= 0, index <= highest)


def merge(dims: Sequence[int], chosen: Sequence[T], others: Sequence[T]) -> list[T]:
    """The place that has `chosen` along `dims`, and `others` in order along the remaining axes."""
    given, rest = dict(zip(dims, chosen, strict=True)), iter(others)
    return [given[d] if d in given else next(rest) for d in range(len(chosen) + len(others))]


def window(place: Place, indices: Tensor, dims: dict[str, Any], names: Sequence[str]) -> tuple[Place, Place]:
    """For one element of a gather or scatter: where its window starts in the operand, and its offset.

    `dims` are the operation's dimension numbers, and `names` is `GATHER` or `SCATTER`.
    """
    window_dims, collapsed, mapped, batch_dims, index_batch_dims = (dims[name] for name in names)
    axis = dims["index_vector_dim"]
    batch = [index for d, index in enumerate(place) if d not in window_dims]
    dropped = [*collapsed, *batch_dims]
    offset = merge(dropped, [0] * len(dropped), [place[d] for d in window_dims])
    start: list[Index] = [0] * len(offset)
    for i, d in enumerate(mapped):
        start[d] = as_index(indices.get(merge([axis], [i], batch) if axis < len(indices.shape) else batch))
    for d, index_dim in zip(batch_dims, index_batch_dims, strict=True):
        start[d] = batch[index_dim - (index_dim > axis)]
    return start, offset


def _slice_from(x: Tensor, start: Place, offset: Place, sizes: Sequence[int]) -> Value:
    return x.get([clamp(s, n - size) + i for s, i, n, size in zip(start, offset, x.shape, sizes, strict=True)])


def _broadcast_in_dim(b: Builder, op: Op, place: Place, x: Tensor) -> Value:
    dims = op.attrs["broadcast_dimensions"]
    return x.get([0 if n == 1 else place[d] for d, n in zip(dims, x.shape, strict=True)])


def _reshape(b: Builder, op: Op, place: Place, x: Tensor) -> Value:
    shape = op.results[0].shape
    if [n for n in shape if n != 1] == [n for n in x.shape if n != 1]:  # which needs no division
        indices = (i for i, n in zip(place, shape, strict=True) if n != 1)
        return x.get([0 if n == 1 else next(indices) for n in x.shape])
    flat, source = flatten(place, shape), []
    for length in reversed(x.shape):
        source.append(flat % length)
        flat = flat // length
    return x.get(source[::-1])


def _transpose(b: Builder, op: Op, place: Place, x: Tensor) -> Value:
    return x.get(merge(op.attrs["permutation"], place, []))


def _reverse(b: Builder, op: Op, place: Place, x: Tensor) -> Value:
    return x.get([x.shape[d] - 1 - i if d in op.attrs["dimensions"] else i for d, i in enumerate(place)])


def _slice(b: Builder, op: Op, place: Place, x: Tensor) -> Value:
    starts, strides = op.attrs["start_indices"], op.attrs["strides"]
    return x.get([start + i * stride for i, start, stride in zip(place, starts, strides, strict=True)])


def _iota(b: Builder, op: Op, place: Place) -> Value:
    index, dtype = place[op.attrs["iota_dimension"]], op.results[0].dtype
    return b.constant(index, dtype) if isinstance(index, int) else convert(index, dtype)


def _concatenate(b: Builder, op: Op, place: Place, *parts: Tensor) -> Value:
    axis, start = op.attrs["dimension"], 0
    result: Any = None
    for part in (part for part in parts if part.shape[axis]):
        index = place[axis] - start
        value = part.get([*place[:axis], clamp(index, part.shape[axis] - 1), *place[axis + 1 :]])
        result = b.select(index >= 0, value, result) if start else value
        start += part.shape[axis]
    return result


def _pad(b: Builder, op: Op, place: Place, x: Tensor, filler: Tensor) -> Value:
    if 0 in x.shape:
        return filler.get([])
    inside: Value | bool = True
    source = []
    for i, n, low, gap in zip(place, x.shape, op.attrs["edge_padding_low"], op.attrs["interior_padding"], strict=True):
        last = (n - 1) * (gap + 1)
        index = clamp(i - low, last)
        inside = both(both(inside, within(i - low, last)), index % (gap + 1) < 1)
        source.append(index // (gap + 1))
    return b.select(inside, x.get(source), filler.get([]))


def _dynamic_slice(b: Builder, op: Op, place: Place, x: Tensor, *starts: Tensor) -> Value:
    return _slice_from(x, [as_index(start.get([])) for start in starts], place, op.attrs["slice_sizes"])


def _gather(b: Builder, op: Op, place: Place, x: Tensor, indices: Tensor) -> Value:
    start, offset = window(place, indices, op.attrs["dimension_numbers"], GATHER)
    return _slice_from(x, start, offset, op.attrs["slice_sizes"])


FORMULAS: dict[str, Callable[..., Value]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "transpose": _transpose,
    "reverse": _reverse,
    "slice": _slice,
    "iota": _iota,
    "concatenate": _concatenate,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
}
#: These may read an element of an operand many times, so arithmetic is not fused into them.
REREADING = ("broadcast_in_dim", "concatenate", "pad", "gather")
