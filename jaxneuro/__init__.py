"""Fast parameter-space scans of neuron models, in JAX.

Importing it changes no JAX setting. Its names load on first use, so that `jaxneuro --help` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("jaxneuro")
    if name == "__all__" or not name.startswith("_"):
        # Python asks here first for a subpackage too, and that must not load everything else.
        if importlib.import_module("importlib.util").find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        public = vars(importlib.import_module("._public", __name__))
        if name == "__all__":
            return sorted(key for key in public if not key.startswith("_"))
        if name in public:
            return public[name]
    raise AttributeError(f"module 'jaxneuro' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __getattr__("__all__")
