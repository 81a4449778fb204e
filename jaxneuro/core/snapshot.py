"""A key that changes whenever a model or an analysis might compute something else.

JAX caches a traced function by its identity, so it misses a changed global or a redefined helper. A
scan must not, and so its key covers everything that the user's code can reach.
"""

import hashlib
import sys
import sysconfig
from collections.abc import Hashable
from enum import Enum
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import equinox as eqx
import jax
import numpy as np

_LIBRARIES = tuple({sysconfig.get_path("stdlib"), *(str(Path(m.__path__[0]).parent) for m in (np, jax, eqx))})


class _Opaque(Exception):
    """Something whose contents cannot be seen."""


def snapshot(*things: object) -> Hashable:
    """The key. If the things reach something that cannot be seen into, it equals no other."""
    try:
        return _take(things, {})
    except (_Opaque, RecursionError):
        return object()


def _is_library(module: str | None) -> bool:
    loaded = sys.modules.get(module or "")
    if loaded is None or module == "__main__":
        return False
    file = getattr(loaded, "__file__", None)
    return loaded.__name__.split(".")[0] in ("jaxneuro", *sys.builtin_module_names) or (
        file is not None and file.startswith(_LIBRARIES)
    )


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _take(thing: object, seen: dict[int, object]) -> object:
    """Data count by value, the user's code by all that it can reach, and a library's code by identity."""

    def take(*parts: object) -> object:
        return (type(thing), *(_take(part, seen) for part in parts))

    if thing is None or isinstance(thing, str | bytes | int | float | complex | Enum | np.generic | np.dtype | range):
        return type(thing), repr(thing)
    if isinstance(thing, np.ndarray | jax.Array):
        if isinstance(thing, jax.core.Tracer) or not isinstance(thing.dtype, np.dtype) or thing.dtype.hasobject:
            raise _Opaque
        return thing.shape, str(thing.dtype), hashlib.sha256(np.asarray(thing).tobytes()).digest()
    if isinstance(thing, tuple | list):
        return take(*thing)
    if isinstance(thing, dict):
        return take(*thing.items())
    if id(thing) in seen:
        return "again", list(seen).index(id(thing))
    seen[id(thing)] = thing
    if isinstance(thing, ModuleType):
        if not _is_library(thing.__name__):
            raise _Opaque
        return thing
    if isinstance(thing, type):
        own = [item for base in thing.__mro__ if not _is_library(base.__module__) for item in vars(base).items()]
        members = [(k, v) for k, v in own if k == "__call__" or not k.startswith(("__", "_abc"))]
        return thing, take(*(member for member in members if not hasattr(thing, "_fields") or callable(member[1])))
    if isinstance(thing, FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or () if repr(cell).split()[-1] != "empty>"]
        own_globals = {} if _is_library(thing.__globals__.get("__name__")) else thing.__globals__
        if own_globals is not thing.__globals__ and "<locals>" not in thing.__code__.co_qualname:
            return thing
        reached = [own_globals[name] for name in sorted(_names(thing.__code__)) if name in own_globals]
        # A trace keeps hold of what it read, so an equal copy of something mutable is not the same thing.
        mutable = [id(x) for x in (*cells, *reached) if isinstance(x, list | dict | np.ndarray)]
        return thing.__code__, take(mutable, cells, reached, thing.__defaults__, thing.__kwdefaults__)
    if isinstance(thing, MethodType):
        return take(thing.__func__, thing.__self__)
    if isinstance(thing, partial):
        return take(thing.func, thing.args, thing.keywords)
    if isinstance(thing, property):
        return take(thing.fget)
    if isinstance(thing, staticmethod | classmethod):
        return take(thing.__func__)
    if isinstance(thing, eqx.Module) or hasattr(thing, "__dataclass_fields__"):
        return take(type(thing), vars(thing) if hasattr(thing, "__dict__") else _Opaque())
    if callable(thing) and _is_library(getattr(thing, "__module__", None)) and hasattr(thing, "__name__"):
        return thing
    raise _Opaque
