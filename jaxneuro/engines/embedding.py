"""A function of one point as one operation of a user's JAX program, which runs on the fused engine.

The operation is a primitive with `rank` batch axes. They lead all its results, and those operands that are `varying`.
`vmap` adds one such axis, and the whole batch reaches the kernel in one call back into Python. Where a callback will
not do, the operation is spelled out for XLA: in `jax.export`, inside our own programs, and for derivatives of it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ..core.compilation import captured_by, inlined, is_inlined
from .batches import Batches
from .jaxprs import ClosedJaxpr, as_function, specs_of
from .runs import Arrays

_Spec = ShapedArray | jax.ShapeDtypeStruct
_Packed = TypeVar("_Packed", Array, np.ndarray)
_call = core.Primitive("jaxneuro_kernel")
_call.multiple_results = True
#: The platforms whose programs may hand a batch to the fused engine. Any other keeps it, through XLA.
_PLATFORMS = {"cpu", "cuda"}


def embed(traced: ClosedJaxpr) -> Callable[..., Sequence[Array]]:
    """The traced function, to be called with arrays or tracers."""
    outer = captured_by(traced)
    if traced.effects or any(jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended) for x in outer):
        return as_function(traced)
    if outer:  # what it has captured from the user's trace becomes its first inputs

        def opened(*args: Array) -> Sequence[Array]:
            given = iter(args)
            consts = [next(given) if isinstance(const, jax.core.Tracer) else const for const in traced.consts]
            return jax.core.eval_jaxpr(traced.jaxpr, consts, *given)

        specs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in outer]
        return functools.partial(embed(jax.make_jaxpr(opened)(*specs, *specs_of(traced))), *outer)
    batches = Batches(traced)
    return lambda *args: _call.bind(*args, batches=batches, varying=(False,) * len(args), rank=0)


def _batch_shape(args: Sequence[Array | ShapedArray], varying: Sequence[bool], rank: int) -> tuple[int, ...]:
    return next((arg.shape[:rank] for arg, own in zip(args, varying, strict=True) if own), ())


def _spelled_out(*args: Array, batches: Batches, varying: tuple[bool, ...], rank: int) -> Sequence[Array]:
    function = as_function(batches.traced)
    for _ in range(rank):
        function = jax.vmap(function, [0 if own else None for own in varying])
    return function(*args)


@_call.def_abstract_eval
def _shapes(*args: ShapedArray, batches: Batches, varying: tuple[bool, ...], rank: int) -> list[ShapedArray]:
    batch = _batch_shape(args, varying, rank)
    return [ShapedArray(batch + out.shape, out.dtype, out.weak_type) for out in batches.traced.out_avals]


@_call.def_impl
def _run(*args: Array, batches: Batches, varying: tuple[bool, ...], rank: int) -> Sequence[Array]:
    """Outside `jit`."""
    batch = _batch_shape(args, varying, rank)
    if run := jax.export.default_export_platform() in _PLATFORMS and batches.runner(varying, batch):
        return jax.device_put(run([np.asarray(arg) for arg in args]))
    with inlined():
        return _spelled_out(*args, batches=batches, varying=varying, rank=rank)


def _with_axis(
    args: Sequence[Array], axes: Sequence[int | None], *, batches: Batches, varying: tuple[bool, ...], rank: int
) -> tuple[Sequence[Array], list[int]]:
    """The rule for `vmap`: the new axis goes first, and an operand that has any batch axis is given all of them."""
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    moved = [arg[None] if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in zip(args, axes, strict=True)]
    batch = (size, *_batch_shape(moved, varying, rank + 1)[1:])
    wider = tuple(own or axis is not None for own, axis in zip(varying, axes, strict=True))
    operands = [
        jnp.broadcast_to(x if own else jnp.expand_dims(x, range(1, rank + 1)), batch + aval.shape) if wide else arg
        for arg, x, own, wide, aval in zip(args, moved, varying, wider, batches.traced.in_avals, strict=True)
    ]
    results = _call.bind(*operands, batches=batches, varying=wider, rank=rank + 1)
    return results, [0] * len(results)


def _derivative(
    primals: Sequence[Array], tangents: Sequence[Array], **params: Any
) -> tuple[Sequence[Array], Sequence[Array]]:
    """Differentiates the spelled-out function.

    A search, such as one for a cycle, has a rule of its own, which is embedded in turn. This one serves the other
    analyses, and higher orders.
    """
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def function(*changed: Array) -> Sequence[Array]:
        given = dict(zip(moving, changed, strict=True))
        return _spelled_out(*(given.get(i, x) for i, x in enumerate(primals)), **params)

    return jax.jvp(function, [primals[i] for i in moving], [tangents[i] for i in moving])


def _lower(context: Any, *operands: object, batches: Batches, varying: tuple[bool, ...], rank: int) -> Any:
    module, batch = context.module_context, _batch_shape(context.avals_in, varying, rank)
    may_call = not is_inlined() and not module.lowering_parameters.for_export and set(module.platforms) <= _PLATFORMS
    if run := may_call and batches.runner(varying, batch):
        function: Callable[..., Sequence[Array]] = functools.partial(_call_back, run, context.avals_out)
    else:
        function = functools.partial(_spelled_out, batches=batches, varying=varying, rank=rank)
    with inlined():
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _call_back(run: Callable[[Arrays], Arrays], results: Sequence[ShapedArray], *args: Array) -> list[Array]:
    """Arrays travel as bytes. XLA's thread does not see `with jax.enable_x64()`, so JAX would round floats there."""
    specs = [jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args]

    def host(packed: Array) -> np.ndarray:
        return np.concatenate([np.ravel(x).view(np.uint8) for x in run(_unpacked(np.asarray(packed), specs))])

    packed = jnp.concatenate([jnp.zeros(0, np.uint8), *(arg.ravel().view(np.uint8) for arg in args)])
    answer = jax.ShapeDtypeStruct((sum(map(_bytes, results)),), np.uint8)
    return _unpacked(jax.pure_callback(host, answer, packed), results)


def _bytes(spec: _Spec) -> int:
    return math.prod(spec.shape) * spec.dtype.itemsize


def _unpacked(packed: _Packed, specs: Sequence[_Spec]) -> list[_Packed]:
    ends = np.cumsum([_bytes(spec) for spec in specs])
    return [packed[end - _bytes(s) : end].view(s.dtype).reshape(s.shape) for end, s in zip(ends, specs, strict=True)]


batching.primitive_batchers[_call] = _with_axis
ad.primitive_jvps[_call] = _derivative
mlir.register_lowering(_call, _lower)
