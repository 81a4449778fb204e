"""Calls of an analysis outside a scan: directly, or under a user's `jit`, `vmap` and `grad`.

This is the one module through which the science reaches an engine.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from ..core.compilation import Cache, is_inlined
from ..core.precision import is_double
from ..core.snapshot import snapshot
from ..engines import compiled, embed

__all__ = ["compiled", "embedded", "kept"]
T = TypeVar("T")
_calls = Cache()


def kept(code: Any, skeleton: Any, values: dict[str, Any], make: Callable[[], T]) -> T:
    """What `make` compiles for some code, a model without its numbers, and numbers like these. It is made once."""

    def key() -> Hashable:
        return snapshot(skeleton, code), *((np.shape(v), v.dtype) for v in values.values()), is_double()

    return _calls.fetch_traced(key, make)


def embedded(function: Callable[[dict[str, Any]], T], code: Any, skeleton: Any, values: dict[str, Any]) -> T:
    """`function(values)` while JAX traces the caller. Under a user's `jit` or `vmap` it runs as our own kernel."""
    # A program that is laid out over a mesh of devices is left to XLA, which knows how to divide it.
    if is_inlined() or not jax.sharding.get_abstract_mesh().empty:
        return function(values)

    def make() -> tuple[Callable[..., Sequence[Any]], Any]:
        specs = {path: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for path, x in values.items()}
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(specs)
        return embed(traced), jax.tree.structure(shapes)

    call, tree = kept(("embedded", code), skeleton, values, make)
    return jax.tree.unflatten(tree, call(*map(jnp.asarray, jax.tree.leaves(values))))
