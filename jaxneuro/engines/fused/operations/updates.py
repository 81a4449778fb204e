"""Operations that build their result piece by piece: reductions, products and indexed updates."""

from collections.abc import Callable, Sequence

from ..code.builder import Cell, Value
from ..code.scope import Scope, Statement, Variable
from ..code.tensors import Buffer, Place, Tensor, both, places
from ..program import Op, Unsupported
from .elementwise import convert
from .floats import fma
from .indexing import SCATTER, as_index, clamp, merge, window, within

#: (totals so far, place in the result, place among the terms) -> new totals
_Combine = Callable[[list[Value], Place, Place], list[Value]]


def _fold(scope: Scope, op: Op, firsts: list[Value], over: Sequence[int], combine: _Combine) -> list[Tensor]:
    """Results whose elements are each combined, in order, over the places of the shape `over`."""
    b = scope.builder
    results = [Variable(b, var) for var in op.results]
    for place in places(b, op.results[0].shape):
        totals = [Cell(first, op.results[0].varying) for first in firsts]
        for inner in places(b, over):
            for total, value in zip(totals, combine([t.get() for t in totals], place, inner), strict=True):
                total.set(value)
        for result, total in zip(results, totals, strict=True):
            result.put(place, total.get(), True, True)
    return [result.read() for result in results]


def reduce(scope: Scope, op: Op, *operands: Tensor) -> list[Tensor]:
    inputs, firsts = operands[: len(op.results)], operands[len(op.results) :]
    dims = op.attrs["dimensions"]

    def combine(totals: list[Value], place: Place, inner: Place) -> list[Value]:
        return scope.apply(op.blocks[0], totals + [x.get(merge(dims, inner, place)) for x in inputs])

    return _fold(scope, op, [first.get([]) for first in firsts], [inputs[0].shape[d] for d in dims], combine)


def reduce_window(scope: Scope, op: Op, *operands: Tensor) -> list[Tensor]:
    """Running sums and the like."""
    inputs, firsts = operands[: len(op.results)], [first.get([]) for first in operands[len(op.results) :]]
    shape = inputs[0].shape
    steps = [op.attrs.get(key, ()) for key in ("base_dilations", "window_dilations", "window_strides")]
    if 0 in shape or any(step != 1 for group in steps for step in group):
        raise Unsupported("a strided window reduction")
    lows = [int(low) for low, _ in op.attrs.get("padding", [(0, 0)] * len(shape))]

    def combine(totals: list[Value], place: Place, inner: Place) -> list[Value]:
        inside: Value | bool = True
        source = []
        for i, j, low, n in zip(place, inner, lows, shape, strict=True):
            inside = both(inside, within(i + j - low, n - 1))
            source.append(clamp(i + j - low, n - 1))
        terms = [scope.builder.select(inside, x.get(source), first) for x, first in zip(inputs, firsts, strict=True)]
        return scope.apply(op.blocks[0], totals + terms)

    return _fold(scope, op, firsts, op.attrs["window_dimensions"], combine)


def _plus_product(total: Value, x: Value, y: Value) -> Value:
    x, y = convert(x, total.dtype), convert(y, total.dtype)
    if total.dtype.kind == "f":
        return fma(x, y, total)
    return total | (x & y) if total.dtype.kind == "b" else total + x * y


def convolution(scope: Scope, op: Op, x: Tensor, weights: Tensor) -> list[Tensor]:
    """By its definition, with strides, padding, dilation and groups."""
    dims, attrs, result = op.attrs["dimension_numbers"], op.attrs, op.results[0]
    axes, taps = dims["input_spatial_dimensions"], dims["kernel_spatial_dimensions"]
    source_dims = [dims["input_batch_dimension"], dims["input_feature_dimension"], *axes]
    weight_dims = [dims["kernel_output_feature_dimension"], dims["kernel_input_feature_dimension"], *taps]
    out_dims = [dims["output_batch_dimension"], dims["output_feature_dimension"], *dims["output_spatial_dimensions"]]
    (batches, features), channels = (result.shape[d] for d in out_dims[:2]), weights.shape[weight_dims[1]]
    strides, gaps, dilations = (
        attrs.get(key, [1] * len(axes)) for key in ("window_strides", "lhs_dilation", "rhs_dilation")
    )
    lows = [int(low) for low, _ in attrs.get("padding", [(0, 0)] * len(axes))]
    if 0 in x.shape or any(attrs.get("window_reversal", ())):
        raise Unsupported("a convolution of an empty array, or with a reversed window")

    def combine(totals: list[Value], place: Place, inner: Place) -> list[Value]:
        (batch, feature, *position), (channel, *tap) = (place[d] for d in out_dims), inner
        source = [
            batch + batches * (feature // (features // attrs["batch_group_count"])),
            channel + channels * (feature // (features // attrs["feature_group_count"])),
        ]
        inside: Value | bool = True
        for k, axis in enumerate(axes):
            index, last = position[k] * strides[k] + tap[k] * dilations[k] - lows[k], (x.shape[axis] - 1) * gaps[k]
            inside = both(both(inside, within(index, last)), clamp(index, last) % gaps[k] < 1)
            source.append(clamp(index, last) // gaps[k])
        weight = weights.get(merge(weight_dims, [feature, channel, *tap], []))
        more = _plus_product(totals[0], x.get(merge(source_dims, source, [])), weight)
        return [scope.builder.select(inside, more, totals[0])]

    over = [weights.shape[d] for d in weight_dims[1:]]
    return _fold(scope, op, [scope.builder.constant(0, result.dtype)], over, combine)


def dot_general(scope: Scope, op: Op, left: Tensor, right: Tensor) -> list[Tensor]:
    dims, dtype = op.attrs["dot_dimension_numbers"], op.results[0].dtype
    batch, summed = len(dims["lhs_batching_dimensions"]), dims["lhs_contracting_dimensions"]
    split = len(left.shape) - len(summed)

    def combine(totals: list[Value], place: Place, inner: Place) -> list[Value]:
        def element(x: Tensor, side: str, free: Place) -> Value:
            shared = dims[f"{side}_batching_dimensions"] + dims[f"{side}_contracting_dimensions"]
            return x.get(merge(shared, [*place[:batch], *inner], free))

        x, y = element(left, "lhs", place[batch:split]), element(right, "rhs", place[split:])
        return [_plus_product(totals[0], x, y)]

    return _fold(scope, op, [scope.builder.constant(0, dtype)], [left.shape[d] for d in summed], combine)


def concatenate(scope: Scope, op: Op, *parts: Tensor) -> list[Tensor]:
    result, axis, start = Buffer.allocate(scope.builder, op.results[0]), op.attrs["dimension"], 0
    for part in parts:
        for place in places(scope.builder, part.shape):
            result.put([*place[:axis], place[axis] + start, *place[axis + 1 :]], part.get(place))
        start += part.shape[axis]
    return [result]


def dynamic_update_slice(scope: Scope, op: Op, x: Tensor, update: Tensor, *starts: Tensor) -> list[Tensor]:
    result = Variable.updating(scope, op.results[0], op.operands[0])
    start = [clamp(as_index(s.get([])), n - size) for s, n, size in zip(starts, x.shape, update.shape, strict=True)]
    for place in places(scope.builder, update.shape):
        result.put([s + i for s, i in zip(start, place, strict=True)], update.get(place), True, scope.mask)
    return [result.read()]


def scatter(scope: Scope, op: Op, *operands: Tensor) -> list[Tensor]:
    """A window that does not fit is skipped whole, as in XLA."""
    count, dims = len(op.results), op.attrs["scatter_dimension_numbers"]
    x, indices, parts, updates = operands[0], operands[count], operands[count + 1 :], operands[-1]
    results = [Variable.updating(scope, op.results[i], op.operands[i]) for i in range(count)]
    dropped = dims["inserted_window_dims"] + dims["input_batching_dims"]
    sizes = merge(dropped, [1] * len(dropped), [updates.shape[d] for d in dims["update_window_dims"]])
    for place in places(scope.builder, updates.shape):
        start, offset = window(place, indices, dims, SCATTER)
        fits: Value | bool = True
        target = []
        for s, i, n, size in zip(start, offset, x.shape, sizes, strict=True):
            fits = both(fits, within(s, n - size))
            target.append(clamp(s, n - size) + i)
        olds, news = [result.read().get(target) for result in results], [part.get(place) for part in parts]
        for result, value in zip(results, scope.apply(op.blocks[0], olds + news), strict=True):
            result.put(target, value, fits, scope.mask)
    return [result.read() for result in results]


STATEMENTS: dict[str, Statement] = {
    "reduce": reduce,
    "reduce_window": reduce_window,
    "convolution": convolution,
    "dot_general": dot_general,
    "dynamic_update_slice": dynamic_update_slice,
    "scatter": scatter,
}
