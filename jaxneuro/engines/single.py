"""The fused compiler for one point, which compiles and runs a long loop several times faster than XLA."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import fused, kernels


def compile_single(traced: jax.stages.Traced, may_call_back: bool) -> Callable[..., Any] | None:
    """The function as a Python function of arrays, or None if the engine cannot compile it."""
    try:
        function = fused.translate(traced.jaxpr)
        if function.callbacks and not may_call_back:
            return None
        kernel = kernels.for_cpu(function, [False] * len(function.function.args), 1, lanes=1)
    except fused.Unsupported:
        return None
    tree = jax.tree.structure(traced.out_info)

    def call(*args: Any) -> Any:
        outputs = kernel([np.asarray(arg) for arg in jax.tree.leaves(args)], 1)
        return jax.tree.unflatten(tree, [output[0, ...] for output in outputs])

    return call
