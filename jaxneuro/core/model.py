"""The base of every model."""

import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from . import parameters
from .aliases import Flag, PyTree
from .errors import MODEL_FILE, InputError
from .status import Status, fail, ok


class Model(eqx.Module):
    """An immutable set of parameters, and the equations that use them. Its fields are its parameters.

    `labels` maps a name to its typeset axis label; Greek names such as `kappa` need no entry.
    `shown` lists the parameters that a plot's title gives even at their default values.
    """

    labels: ClassVar[Mapping[str, str]] = {}
    shown: ClassVar[tuple[str, ...]] = ()

    def replace(self, values: Mapping[str, object] | None = None, /, **more: object) -> Self:
        """A copy with some parameters changed: `replace(kappa=0.5)` or `replace({"initial.v": -60})`."""
        changed = parameters.replace(self, {**(values or {}), **more})
        if hasattr(changed, "__check_init__"):
            changed.__check_init__()
        return changed

    def parameters(self) -> dict[str, Any]:
        """Every value that can be set, by dotted path."""
        return parameters.by_path(self)

    def without_noise(self) -> Self:
        """The deterministic model, which has periods, bifurcations and derivatives."""
        return self

    def domain(self) -> dict[str, Flag]:
        """The conditions under which the equations make sense, as `{"kappa > 0": self.kappa > 0}`."""
        return {}


def source_of(model: PyTree) -> dict[str, str] | None:
    """What is needed to load a model again, if it came from a file."""
    kind, module = type(model), sys.modules.get(type(model).__module__)
    if content := getattr(module, MODEL_FILE, ""):
        return {"path": str(module and module.__file__), "member": kind.__qualname__, "content": content}
    return getattr(model, "loaded_from", None)


def conditions(model: PyTree) -> dict[str, Flag]:
    """Plain numbers are judged by NumPy, for which nothing is compiled."""
    domain = model.domain() if isinstance(model, Model) else {}
    return {
        text: jnp.all(holds) if isinstance(holds, jax.Array) else bool(np.all(holds)) for text, holds in domain.items()
    }


def domain_status(model: PyTree) -> jax.Array:
    status = ok()
    for holds in conditions(model).values():
        status = fail(status, jnp.logical_not(holds), Status.INVALID_PARAMETERS)
    return status


def check_domain(
    model: PyTree, scanned: Iterable[str] = (), more: Callable[[PyTree], dict[str, Flag]] = lambda model: {}
) -> None:
    """Refuse a model that is outside its domain, or `more` conditions, whatever values the `scanned` ones take."""
    values, free = parameters.numbers(model), list(scanned)
    for path, value in values.items():
        if path not in free and isinstance(value, jax.core.Tracer):
            raise InputError(
                f"{path} is traced by JAX, but this function runs outside jit, vmap and grad; "
                "under those, call an analysis such as Observe or FinalState on the model"
            )
        if path not in free and not np.isfinite(value).all():
            raise InputError(f"{path} must be finite{'' if np.ndim(value) else f', not {value}'}")
    model, broken = parameters.assign(model, values), list[str]()

    def evaluate(*unknowns: jax.Array) -> None:
        # Conditions on the fixed parameters alone come out as plain values, the others as tracers.
        with jax.ensure_compile_time_eval():
            here = parameters.assign(model, dict(zip(free, unknowns, strict=True)))
            found = conditions(here) | more(here)
        broken.extend(text for text, holds in found.items() if not isinstance(holds, jax.core.Tracer) and not holds)

    with np.errstate(all="ignore"):
        jax.eval_shape(evaluate, *(np.asarray(parameters.find(model, path).value) for path in free))
    if broken:
        words = set("".join(c if c.isalnum() or c in "._" else " " for c in broken[0]).split())
        given = ", ".join(f"{p} = {v:g}" for p, v in values.items() if p in words and p not in free and not np.ndim(v))
        raise InputError(f"{parameters.name_of(model)} needs {broken[0]}{f', but {given}' if given else ''}")
