"""The fused compiler for one point, which compiles and runs a long loop several times faster than XLA."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from ..core.aliases import PyTree
from ..core.compilation import CAPTURED, captured_by, compiling, explained, inlined, with_xla
from ..core.errors import InputError
from . import fused, kernels

T = TypeVar("T")


@compiling
@inlined()
def compiled(function: Callable[..., T], *args: PyTree, may_call_back: bool = True) -> Callable[..., T]:
    """A function of one point, compiled for arguments like these.

    An operation that our own compiler lacks goes to XLA: alone if it `may_call_back`, or else with all the rest.
    """
    with explained():
        traced = jax.jit(function, keep_unused=True).trace(*args)
    # JAX may also turn a captured tracer into one more input.
    if captured_by(traced.jaxpr) or len(traced.jaxpr.in_avals) > len(jax.tree.leaves(args)):
        raise InputError(CAPTURED)
    return _fused(traced, may_call_back) or with_xla(traced.lower())


@compiling
@inlined()
def compiled_for_rows(
    function: Callable[[jax.Array], T], width: int, most: int, threads: int | None = None
) -> Callable[[np.ndarray], T]:
    """A function of one row of numbers, for a table of about `most` rows. Each row is a SIMD lane.

    By default all cores share a call, which pays only if it takes longer than starting their threads.
    """
    row = np.zeros(width)
    with explained():
        traced = jax.jit(function, keep_unused=True).trace(row)
    try:
        kernel = kernels.for_cpu(fused.translate(traced.jaxpr), [True], most)
    except fused.Unsupported:
        plain = jax.jit(jax.vmap(function))
        return lambda rows: jax.tree.map(np.asarray, plain(rows))
    tree, kernel.threads = jax.tree.structure(traced.out_info), threads
    return lambda rows: jax.tree.unflatten(tree, kernel([rows], len(rows)))


def _fused(traced: jax.stages.Traced, may_call_back: bool) -> Callable[..., PyTree] | None:
    """The function as a Python function of arrays, or None if the engine cannot compile it."""
    try:
        function = fused.translate(traced.jaxpr)
        if function.callbacks and not may_call_back:
            return None
        kernel = kernels.for_cpu(function, [False] * len(function.function.args), 1, lanes=1)
    except fused.Unsupported:
        return None
    tree = jax.tree.structure(traced.out_info)

    def call(*args: PyTree) -> PyTree:
        outputs = kernel([np.asarray(arg) for arg in jax.tree.leaves(args)], 1)
        return jax.tree.unflatten(tree, [output[0, ...] for output in outputs])

    return call
