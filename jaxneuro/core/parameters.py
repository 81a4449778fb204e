"""Reading and setting the leaves of a model by dotted path.

A leaf is a *number* or a *setting*. Numbers (floats and arrays) are inputs of the compiled program:
they can be scanned and differentiated. Settings (strings, flags, static fields and anything annotated
`int`) shape the program itself. A complex number in `initial` is the two numbers `real` and `imag`.
"""

import copy
import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .aliases import PyTree
from .errors import InputError, unknown

T = TypeVar("T")
#: Field metadata that leaves a wrapped model's own name out of the paths of its parameters.
INLINE = {"inline": True}
#: An error quotes so many characters of a wrong value, which keeps it to one line.
_QUOTED = 60
#: A model's numbers by path. They stay NumPy arrays unless JAX made them or is tracing them.
Numbers = dict[str, jax.Array | np.ndarray]


class Leaf(NamedTuple):
    #: The field names, dict keys and indices that lead to it.
    keys: tuple[Hashable, ...]
    value: Any
    is_number: bool
    static: bool = False


@dataclasses.dataclass
class _Parts:
    """A complex number while its parts are being read or set."""

    real: Any
    imag: Any

    def whole(self) -> "_Parts | complex | jax.Array":
        if self.real is None or self.imag is None:
            return self
        if isinstance(self.real, jax.Array) or isinstance(self.imag, jax.Array):
            return jax.lax.complex(*jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (self.real, self.imag))))
        return self.real + 1j * self.imag


def is_complex(value: object) -> bool:
    return isinstance(value, complex) or (hasattr(value, "dtype") and jnp.issubdtype(value.dtype, np.complexfloating))


def _children(node: PyTree) -> Iterator[tuple[Hashable, PyTree, object, Mapping[str, bool]]]:
    """The key, value, annotation and metadata of each child."""
    if dataclasses.is_dataclass(node):
        yield from ((f.name, getattr(node, f.name), f.type, f.metadata) for f in dataclasses.fields(node))
    elif hasattr(node, "_fields"):
        yield from ((name, getattr(node, name), None, {}) for name in node._fields)
    else:
        yield from ((key, v, None, {}) for key, v in (node.items() if isinstance(node, dict) else enumerate(node)))


def is_branch(node: object) -> bool:
    return isinstance(node, tuple | list | dict) or (dataclasses.is_dataclass(node) and not isinstance(node, type))


def _is_numeric(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return any(jnp.issubdtype(value.dtype, kind) for kind in (np.floating, np.integer))
    return isinstance(value, int | float) and not isinstance(value, bool)


def leaves(node: PyTree, in_initial: bool = False) -> dict[str, Leaf]:
    """Every number and setting, by path. An inlined field keeps its own name in a path that is already taken."""
    found: dict[str, Leaf] = {}
    for key, value, annotation, metadata in _children(node):
        static = metadata.get("static", False)
        is_initial = in_initial or key == "initial"
        value = _Parts(value.real, value.imag) if is_initial and not static and is_complex(value) else value
        if is_branch(value) and not static:
            prefix = "" if metadata.get("inline") else f"{key}."
            for path, leaf in leaves(value, is_initial).items():
                name = f"{key}.{path}" if prefix + path in found else prefix + path
                found[name] = leaf._replace(keys=(key, *leaf.keys))
        else:
            whole = annotation in (int, "int") and isinstance(value, int | np.integer)
            found[str(key)] = Leaf((key,), value, _is_numeric(value) and not static and not whole, static)
    return found


def by_path(node: PyTree) -> dict[str, Any]:
    """The value of every number and setting."""
    return {path: leaf.value for path, leaf in leaves(node).items()}


def numbers(model: PyTree) -> Numbers:
    """The model's numbers by path, as arrays of the current precision. Integer arrays stay integers."""
    dtype = jnp.result_type(float)

    def convert(value: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
        if np.ndim(value) and jnp.issubdtype(value.dtype, np.integer):
            return value
        return jnp.asarray(value, dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)

    return {path: convert(leaf.value) for path, leaf in leaves(model).items() if leaf.is_number}


def spelled(model: PyTree, name: str) -> str:
    """A name as the model writes it: in lower case, if it ignores case."""
    return name.lower() if getattr(model, "ignores_case", False) and isinstance(name, str) else name


def find(model: PyTree, path: str) -> Leaf:
    known, path = leaves(model), spelled(model, path)
    if path not in known and _is_numeric(getattr(type(model), str(path), None)) and path != "bound":
        raise InputError(
            f"{path} is no parameter of {name_of(model)}, since it has no annotation; write `{path}: float = ...`"
        )
    if path not in known:
        raise unknown("parameter", path, known, f" of {name_of(model)}")
    return known[path]


def single_number(model: PyTree, path: str) -> float:
    """The value of a parameter that is to be varied smoothly."""
    leaf = find(model, path)
    if not leaf.is_number or np.ndim(leaf.value):
        raise InputError(f"{path} is not a single real number, so it cannot be varied or differentiated by")
    return leaf.value


def assign(model: T, values: Mapping[str, object]) -> T:
    """A copy with the given leaves replaced, unchecked."""
    known = leaves(model)
    for name, value in values.items():
        path = spelled(model, name)
        model = _put(model, known[path].keys if path in known else (path,), value)
    return model


def _put(node: PyTree, keys: tuple[Any, ...], value: PyTree) -> PyTree:
    if not keys:
        return value
    key, rest = keys[0], keys[1:]
    if isinstance(node, _Parts) or is_complex(node):
        return _Parts(**{"real": node.real, "imag": node.imag, key: value}).whole()
    if dataclasses.is_dataclass(node):
        node = copy.copy(node)
        object.__setattr__(node, key, _put(getattr(node, key), rest, value))
        return node
    if hasattr(node, "_fields"):
        return node._replace(**{key: _put(getattr(node, key), rest, value)})
    if isinstance(node, dict):
        return {**node, key: _put(node[key], rest, value)}
    return type(node)([*node[:key], _put(node[key], rest, value), *node[key + 1 :]])


def replace(model: T, values: Mapping[str, Any]) -> T:
    """A copy with the given leaves, or whole fields, replaced by values of the same kind."""
    branches = {key: value for key, value, *_ in _children(model) if is_branch(value)}
    known = leaves(model)
    for path, value in values.items():
        if f"{path}.imag" in known and path not in branches and (is_complex(value) or _is_numeric(value)):
            model = replace(model, {f"{path}.real": value.real, f"{path}.imag": value.imag})
            continue
        if path not in branches or path in known:
            value = _like(path, find(model, path), value)
        elif hasattr(branches[path], "_fields") and not isinstance(value, type(branches[path])):
            names = branches[path]._fields
            if not isinstance(value, tuple | list) or len(value) != len(names):
                raise InputError(f"{path} has the parts {', '.join(names)}: set them as {path}.{names[0]}=...")
            value = type(branches[path])(*value)
        model = assign(model, {path: value})
    return model


def _like(path: str, leaf: Leaf, value: Any) -> object:
    """The value in the form of the leaf's present one, if it is of the same kind."""
    old = leaf.value
    if isinstance(old, str | bool):
        if not isinstance(value, type(old)):
            raise InputError(f"{path} must be {'a name' if isinstance(old, str) else 'true or false'}, not {value!r}")
    elif _is_numeric(old):
        value = np.asarray(value) if isinstance(value, list | tuple) else value
        if not _is_numeric(value) or (np.ndim(value) and not np.ndim(old)):
            raise InputError(f"{path} must be one number, not {' '.join(repr(value).split())[:_QUOTED]}")
        if np.ndim(old) and not np.ndim(value):
            return jnp.full(old.shape, value) if isinstance(value, jax.Array) else np.full(old.shape, float(value))
        if not leaf.is_number and isinstance(old, int) and isinstance(value, float) and value.is_integer():
            return int(value)
    return value


def name_of(model: PyTree) -> str:
    """The `name` that the model's class gives it, or else the name of the class. A subclass inherits no name."""
    declared = getattr(type(model), "name", None)
    if isinstance(declared, property):
        return str(model.name)
    return declared if isinstance(declared, str) and "name" in vars(type(model)) else type(model).__name__
