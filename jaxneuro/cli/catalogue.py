"""The text of `jaxneuro models`."""

import inspect

import numpy as np

from ..dynamics.system import System
from ..files.request import ANALYSES, MEASURES, model_named
from ..models import BUILT_IN


def overview() -> str:
    width = max(map(len, BUILT_IN))
    lines = [f"{name:{width}}  {(kind.__doc__ or '').splitlines()[0]}" for name, kind in sorted(BUILT_IN.items())]
    return "\n".join([*lines, "", f"Measures: {', '.join(MEASURES | ANALYSES)}"])


def describe(name: str) -> str:
    model = model_named(name)
    values = {path: f"array of shape {np.shape(v)}" if np.ndim(v) else v for path, v in model.parameters().items()}
    width = max(map(len, values))
    lines = [inspect.getdoc(model) or "", "", "Parameters:", *(f"  {path:{width}} = {v}" for path, v in values.items())]
    if model.domain():
        lines += ["", "Needs:", *(f"  {condition}" for condition in model.domain())]
    if isinstance(model, System):
        chosen = [f"{key} {value}" for key, value in vars(model.defaults).items() if value is not None]
        lines += ["", f"Unless told otherwise: {', '.join(chosen)}"]
        if spike := model.spike():
            lines.append(f"A spike is {spike.variable} rising through {float(spike.level):g}")
    return "\n".join(lines)
