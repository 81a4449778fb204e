"""The fused compiler for one point, which compiles and runs a long loop several times faster than XLA."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import fused, kernels


def compile_single(lowered: Any) -> Callable[..., Any] | None:
    """The lowered function as a Python function of arrays, or None if the engine cannot compile it."""
    try:
        varying = [False] * len(jax.tree.leaves(lowered.args_info))
        kernel = kernels.for_cpu(lowered, lowered.as_text(), varying, 1, lanes=1)
    except fused.Unsupported:
        return None
    tree = jax.tree.structure(lowered.out_info)

    def call(*args: Any) -> Any:
        outputs = kernel([np.asarray(arg) for arg in jax.tree.leaves(args)], 1)
        return jax.tree.unflatten(tree, [output[0, ...] for output in outputs])

    return call
