"""The request that a store records, as one that can be run again."""

import inspect
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core import parameters
from ..core.errors import InputError
from ..models import BUILT_IN
from ..phase.measured import MeasuredResponse
from ..phase.network import Network
from .loading import from_python
from .ode import read_ode
from .request import ANALYSES, MEASURES, OBSERVING, Request
from .text import value_of


def model_of(record: dict[str, Any], store: Path | str, model: Any = None) -> Any:
    """The model of a recorded request, with its fixed values."""
    name, source, values = record["model"], record.get("source", {}), record["set"]
    neuron = name.removeprefix("network of ")
    if model is not None:
        neuron = name
    elif "text" in source:
        model = read_ode(source["text"], Path(source["path"]))
    elif "member" in source:
        model = from_python(Path(source["path"]), source["member"])
    elif neuron == MeasuredResponse.name and isinstance(values["phases"], list):
        model = MeasuredResponse(values["phases"], values["values"], 1.0)
    elif neuron in BUILT_IN and record["class"].startswith("jaxneuro."):
        model = BUILT_IN[neuron]()
    else:
        raise InputError(f"the model of {store}, {name}, is neither built in nor in a file, so it cannot be made again")
    model = model if neuron == name else Network(model)
    own = parameters.leaves(model)
    for path, value in values.items():
        if path not in own or (own[path].is_number and isinstance(value, str)):
            raise InputError(f"{store} does not record enough of {path} to make its model again")
    # A setting that is neither a number nor a name, such as a function, is the class's own.
    plain = {p: v for p, v in values.items() if own[p].is_number or isinstance(own[p].value, str | int | None)}
    return parameters.assign(
        model, {p: np.array(v) if own[p].is_number and np.ndim(v) else _tuples(v) for p, v in plain.items()}
    )


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def read_recorded(result: xr.Dataset, store: Path | str = "the result", model: Any = None) -> Request:
    """`model` stands in for one that cannot be made again."""
    record = json.loads(result.attrs["request"])
    over = {name: result[dim].values for name, dim in zip(record["over"], result["status"].dims, strict=True)}
    request = Request(model_of(record, store, model), over)
    settings, names = record["settings"], {kind.__name__: name for name, kind in (MEASURES | ANALYSES).items()}
    parts = settings.pop("measures", None) or {record["analysis"]: settings}
    if foreign := [kind for kind in parts if kind not in names]:
        raise InputError(f"{store} was made with {foreign[0]}, which is not built in; repeat it in Python")
    for kind, options in parts.items():
        solving = {
            key: value_of(word.strip("'")) for key, word in re.findall(r"(\w+)=([^,)]+)", options.pop("solving", ""))
        }
        given = {key: _tuples(value) for key, value in (options | solving).items() if value not in (None, "None", [])}
        accepted = inspect.signature((MEASURES | ANALYSES)[names[kind]].__init__).parameters
        request.measures.append(names[kind])
        request.options[names[kind]] = {
            k: dict(v) if k in ("box", "start") else v for k, v in given.items() if k in accepted
        }
    if record["analysis"] == "Observe":
        guessed = ("transient", "duration") if "budget" in settings else ()
        request.settings = {key: settings[key] for key in OBSERVING if key in settings and key not in guessed}
        if spike := settings.get("spike"):
            request.settings["spike"] = tuple(spike.values())
    request.settings |= {"precision": record["precision"], "derivative": record.get("derivatives", [])}
    request.settings |= {"engine": "xla"} if result.attrs["engine"] == "xla" else {}
    return request
