"""Compiling outside a scan, and keeping what was compiled."""

import gc
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .errors import InputError, users_line
from .precision import is_double
from .snapshot import snapshot

T = TypeVar("T")
#: On a CPU, XLA copies cheap arithmetic into every kernel that needs it. In a loop that carries many
#: values, that multiplies the compile time by up to ten and gains nothing, so large programs go without.
_MOST_LINES_TO_FUSE = 3000


@contextmanager
def _no_collecting() -> Iterator[None]:
    """Compiling makes millions of objects that stay alive. Searching them for garbage takes a quarter of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Cache(OrderedDict[Hashable, Any]):
    """The few most recently used results."""

    def fetch(self, key: Hashable, make: Callable[[], T]) -> T:
        with _no_collecting():
            self[key] = value = self.pop(key) if key in self else make()
        while len(self) > 32:
            self.popitem(last=False)
        return value

    def fetch_traced(self, key: Callable[[], Hashable], make: Callable[[], T]) -> T:
        """For a result that runs the user's code, which may keep count: the key is taken again afterwards."""
        with explained(), _no_collecting():
            value = self.pop(key(), None) or make()
        return self.fetch(key(), lambda: value)


_calls = Cache()
#: Compilers to try on a single point before XLA. The engines add theirs, since the science cannot import them.
single_point_compilers: list[Callable[[Any], Callable[..., Any] | None]] = []


@contextmanager
def explained() -> Iterator[None]:
    """Names the usual mistakes in code that JAX traces. The original error, with its line, stays attached."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            f"{users_line(error)}the model uses `if`, `and`, `or`, min or max on a number that JAX traces; "
            "use jnp.where, &, |, jnp.minimum, or in a flow jn.switch"
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{users_line(error)}the model hands a number that JAX traces to NumPy, math or float; use jax.numpy"
        ) from error


def with_xla(lowered: Any, platform: str | None = None) -> Callable[..., Any]:
    large = (platform or jax.default_backend()) == "cpu" and lowered.as_text().count("\n") > _MOST_LINES_TO_FUSE
    return lowered.compile({"xla_disable_hlo_passes": "fusion"} if large else None)


def lowered_for_cpu(function: Callable[..., Any], *args: Any) -> jax.stages.Lowered:
    """What the fused compiler reads. For a GPU, JAX writes some operations otherwise."""
    traced = jax.jit(function, keep_unused=True).trace(*args)
    if jax.default_backend() != "cpu":
        with suppress(ValueError, NotImplementedError):  # a host callback, which the fused compiler refuses anyway
            return traced.lower(lowering_platforms=("cpu",))
    return traced.lower()


@_no_collecting()
def compiled(function: Callable[..., T], *args: Any) -> Callable[..., T]:
    """A function of one point, compiled for arguments like these."""
    with explained():
        lowered = lowered_for_cpu(function, *args)
    if own := next(filter(None, (attempt(lowered) for attempt in single_point_compilers)), None):
        return own
    return with_xla(lowered if jax.default_backend() == "cpu" else jax.jit(function, keep_unused=True).lower(*args))


def kept(code: Any, skeleton: Any, values: dict[str, Any], make: Callable[[], T]) -> T:
    """What `make` compiles for some code, a model without its numbers, and numbers like these. It is made once."""

    def key() -> Hashable:
        return snapshot(skeleton, code), *((np.shape(v), v.dtype) for v in values.values()), is_double()

    return _calls.fetch_traced(key, make)


def is_traced(*trees: Any) -> bool:
    """Whether JAX is tracing the caller, or any of these values."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((jnp.zeros(()) + 1, trees)))
