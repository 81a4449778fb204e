"""Compiling outside a scan, and keeping what was compiled."""

import functools
import gc
import logging
import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend
import numpy as np
from jax.interpreters import partial_eval

from .aliases import PyTree
from .errors import InputError, users_line
from .precision import is_double

T = TypeVar("T")
P = ParamSpec("P")
#: On a CPU, XLA copies cheap arithmetic into every kernel that needs it. In a loop that carries many
#: values, that multiplies the compile time by up to ten and gains nothing, so large programs go without.
_MOST_LINES_TO_FUSE = 3000
#: A longer silence looks like a hang, so a notice is logged. One scan compiles several things, so notices are spaced.
_SILENCE_SECONDS, _NOTICE_SECONDS = 2.0, 30.0
#: Enough for the programs that a session alternates between. Each entry keeps its compiled code in memory.
_CACHE_ENTRIES = 32
#: The error for a model that closes over a tracer, where that cannot be batched or differentiated.
CAPTURED = (
    "the model reads a number that JAX traces and that is not one of its fields; make it a field, "
    "which may be an array or a pytree"
)
_noticed_at = -math.inf


def _notice() -> None:
    global _noticed_at
    if time.monotonic() - _noticed_at >= _NOTICE_SECONDS:
        _noticed_at = time.monotonic()
        logging.getLogger("jaxneuro").info("compiling ...")


def _in_large_frame(work: Callable[[], T]) -> T:
    return work()


# CPython keeps its frames in blocks of 16 kB, and asks the system for one whenever a call crosses a block's end.
# Tracing does that ten thousand times, for a fifth of its time. A frame of 1 MB gets a block with as much to spare.
_in_large_frame.__code__ = _in_large_frame.__code__.replace(co_stacksize=2**17)


def compiling(work: Callable[P, T]) -> Callable[P, T]:
    """Decorates a function that compiles: logs a notice if it takes long, and pauses the garbage collector.

    Compiling makes millions of objects that stay alive, which the collector would search again and again in vain.
    """

    @functools.wraps(work)
    def watched(*args: P.args, **options: P.kwargs) -> T:
        was_on, timer = gc.isenabled(), threading.Timer(_SILENCE_SECONDS, _notice)
        gc.disable()
        timer.start()
        try:
            return _in_large_frame(lambda: work(*args, **options))
        finally:
            timer.cancel()
            if was_on:
                gc.enable()

    return watched


class Cache(OrderedDict[Hashable, Any]):
    """The few most recently used results."""

    def fetch(self, key: Hashable, make: Callable[[], T]) -> T:
        self[key] = value = self.pop(key) if key in self else compiling(make)()
        while len(self) > _CACHE_ENTRIES:
            self.popitem(last=False)
        return value

    def fetch_traced(self, key: Callable[[], Hashable], make: Callable[[], T]) -> T:
        """`fetch` for a result that traces the user's code.

        Tracing may change what the key covers, such as a counter of calls, so the key is taken again afterwards.
        """
        with explained(), inlined(), remembering():
            value = self.pop(key(), None) or compiling(make)()
        return self.fetch(key(), lambda: value)


_inlined = ContextVar("inlined", default=False)
_remembered: ContextVar[list[tuple[object, object, Any]] | None] = ContextVar("remembered", default=None)


@contextmanager
def inlined() -> Iterator[None]:
    """Marks tracing for our own engines. An analysis is then traced as its operations, not as a call to a kernel."""
    token = _inlined.set(True)
    try:
        yield
    finally:
        _inlined.reset(token)


@contextmanager
def remembering() -> Iterator[None]:
    """Lets `once` keep its results while one program is prepared, during which the user's code cannot change."""
    token = _remembered.set([] if (outer := _remembered.get()) is None else outer)
    try:
        yield
    finally:
        _remembered.reset(token)


def once(subject: object, key: object, make: Callable[[], T]) -> T:
    """`make()`. Inside `remembering`, it is called once for each subject (by identity), key and JAX trace."""
    if (remembered := _remembered.get()) is None:
        return make()
    key = (key, is_double(), jax.extend.core.get_opaque_trace_state())
    for earlier, earlier_key, value in remembered:
        if earlier is subject and earlier_key == key:
            return value
    remembered.append((subject, key, value := make()))
    return value


def is_inlined() -> bool:
    return _inlined.get()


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


def with_xla(lowered: jax.stages.Lowered, platform: str | None = None) -> Callable[..., PyTree]:
    large = (platform or jax.default_backend()) == "cpu" and lowered.as_text().count("\n") > _MOST_LINES_TO_FUSE
    return lowered.compile({"xla_disable_hlo_passes": "fusion"} if large else None)


@inlined()
def lowered_for_cpu(function: Callable[..., PyTree], *args: PyTree) -> jax.stages.Lowered:
    """What the fused compiler reads. For a GPU, JAX writes some operations otherwise."""
    traced = jax.jit(function, keep_unused=True).trace(*args)
    if jax.default_backend() != "cpu":
        with suppress(ValueError, NotImplementedError):  # a host callback, which the fused compiler refuses anyway
            return traced.lower(lowering_platforms=("cpu",))
    return traced.lower()


def part_of(function: Callable[..., PyTree], select: Callable[[PyTree], T]) -> Callable[..., T]:
    """`select(function(...))` with only the equations that it needs, so that its derivatives trace no others."""

    @jax.jit
    def part(*args: PyTree) -> T:
        closed, shapes = jax.make_jaxpr(lambda *args: select(function(*args)), return_shape=True)(*args)
        shorter = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
        results = jax.core.eval_jaxpr(shorter, closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return part


def exact_items(params: dict[str, object]) -> list[tuple[str, object]]:
    """An equation's parameters as parts of a key, in which 0.0 is not −0.0."""
    return [(name, repr(x) if isinstance(x, float | complex | np.inexact) else x) for name, x in params.items()]


def captured_by(traced: jax.extend.core.ClosedJaxpr) -> list[jax.Array]:
    """The tracers of an outer trace that a traced function has closed over."""
    return [const for const in traced.consts if isinstance(const, jax.core.Tracer)]


def is_traced(*trees: PyTree) -> bool:
    """Whether JAX is tracing the caller, or any of these values."""
    probe = jax.lax.stop_gradient(np.zeros((), np.float32))  # a tracer under jit; otherwise it compiles nothing
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((probe, trees)))
