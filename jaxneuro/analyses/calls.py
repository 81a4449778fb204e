"""Calls of an analysis outside a scan: directly, or under a user's `jit`, `vmap` and `grad`.

This is the one module through which the science reaches an engine.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..core.aliases import PyTree
from ..core.compilation import Cache, captured_by, is_inlined
from ..core.parameters import Numbers
from ..core.precision import is_double
from ..core.snapshot import snapshot
from ..engines import compiled, compiled_for_rows, embed

__all__ = ["compiled", "compiled_for_rows", "embedded", "kept"]
T = TypeVar("T")
_calls = Cache()


def kept(code: object, skeleton: PyTree, values: Numbers, make: Callable[[], T]) -> T:
    """`make()`, cached by the code, the skeleton, and the shapes and types of the values.

    A skeleton is a model with None in place of its numbers, so models that differ only in those share one program.
    """

    def key() -> Hashable:
        return snapshot(skeleton, code), *((np.shape(v), v.dtype) for v in values.values()), is_double()

    return _calls.fetch_traced(key, make)


def embedded(
    function: Callable[[Numbers], T],
    code: object,
    skeleton: PyTree,
    values: Numbers,
    captured: list[jax.Array] | None = None,
) -> T:
    """`function(values)` while JAX traces the caller. Under a user's `jit` or `vmap` it runs as our own kernel.

    The tracers that it closes over are added to `captured`.
    """
    # A program that is laid out over a mesh of devices is left to XLA, which knows how to divide it.
    if is_inlined() or not jax.sharding.get_abstract_mesh().empty:
        return function(values)

    def make() -> tuple[Callable[..., Sequence[jax.Array]], jax.tree_util.PyTreeDef]:
        specs = {path: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for path, x in values.items()}
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(specs)
        if captured is not None:  # what has closed over a tracer is never found in the cache
            captured.extend(captured_by(traced))
        return embed(traced), jax.tree.structure(shapes)

    call, tree = kept(("embedded", code), skeleton, values, make)
    return jax.tree.unflatten(tree, call(*map(jnp.asarray, jax.tree.leaves(values))))
