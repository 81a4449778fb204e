"""The text of `jaxneuro models` and `jaxneuro sweeps`, and the line that says how a scan is run."""

import inspect
from pathlib import Path

import jax
import numpy as np

from ..core.model import Model
from ..core.precision import using
from ..core.text import read_text
from ..dynamics.systems.current_step import CurrentStep
from ..dynamics.systems.delays import has_delays
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.space import Space
from ..dynamics.systems.system import System, Threshold
from ..files.loading import model_named
from ..files.request import ANALYSES, MEASURES
from ..files.sweep import find_sweep, shipped, summary
from ..measures.clamp.protocol import Clamp
from ..measures.orbit.observe import Observe
from ..models import BY_NAME


def overview() -> str:
    width = max(map(len, BY_NAME))
    lines = [f"{name:{width}}  {(kind.__doc__ or '').splitlines()[0]}" for name, kind in sorted(BY_NAME.items())]
    return "\n".join([*lines, "", f"Measures: {', '.join(MEASURES | ANALYSES)}"])


def sweeps(name: str | None) -> str:
    if name:
        return read_text(find_sweep(Path(name))).rstrip()
    width = max(map(len, shipped()))
    sentences = {own: summary(path).split(". ")[0].removesuffix(".") for own, path in shipped().items()}
    return "\n".join(f"{own:{width}}  {sentence}." for own, sentence in sentences.items())


def describe(name: str) -> str:
    model = model_named(name)
    values = {path: f"array of shape {np.shape(v)}" if np.ndim(v) else v for path, v in model.parameters().items()}
    width = max(map(len, values))
    lines = [inspect.cleandoc(type(model).__doc__ or name), "", "Parameters:"]
    lines += [f"  {path:{width}} = {v}" for path, v in values.items()]
    if model.domain():
        lines += ["", "Needs:", *(f"  {condition}" for condition in model.domain())]
    return "\n".join(lines + _dynamics(model) if isinstance(model, System) else lines)


def _dynamics(model: System) -> list[str]:
    """The lines on its states, on how it is run, and on what a spike is."""
    with using(64):
        space = Space(model)
        extra = list(jax.eval_shape(space.auxiliary, 0.0, space.initial))
        spike, delayed = _spike_in_words(model, model.spike()), has_delays(model)
    own = [f"{key} {value}" for key, value in vars(model.defaults).items() if value is not None and key != "foreign"]
    adaptive = ", with error-controlled steps" * (model.defaults.foreign and isinstance(model, Flow))
    checked = ", unless a scan finds that another variable or level suits it better" * model.guesses_spike
    lines = ["", f"States: {', '.join(space.names)}", *[f"Auxiliary: {', '.join(extra)}"] * bool(extra)]
    lines += ["It has noise, which --no-noise turns off"] * model.has_noise()
    lines += ["It has delays"] * delayed
    adaptive *= not model.has_noise()
    lines += [f"Its own run: {', '.join(own)}", f"A scan with no times runs each point until it is decided{adaptive}"]
    return lines + [f"A spike is {spike}{checked * (model.spike() is not None)}"] * bool(spike)


def _spike_in_words(model: System, threshold: Threshold | None) -> str:
    if threshold:
        return f"{threshold.variable} rising through {float(threshold.level):g}"
    return "a reset" if isinstance(model, Flow) and any(getattr(e, "spike", False) for e in model.events()) else ""


def run_in_words(asked: Model, analysis: Observe) -> str:
    """The times, the solver and the spike with which a scan runs, whether they were given or chosen for it."""
    settings, model = analysis.settings(asked), analysis.followed(asked)
    assert isinstance(model, System)
    words = [f"{key} {settings[key]:g}" for key in ("transient", "duration") if key in settings]
    if "budget" in settings:
        runs = "is held until it has settled" if isinstance(asked, CurrentStep) else "runs until it is decided"
        words = [f"each point {runs}, for up to {settings['budget']:,} steps"]
    if "until" in settings:
        words = ["each point runs until its pulse has been timed or has died"]
    if solver := settings.get("solver"):
        words.append("auto (tsit5, or rodas4 where it is stiff)" if solver == "auto" else solver)
    words += [f"{key} {settings[key]:g}" for key in ("dt", "rtol") if key in settings]
    if "step_share" in settings:
        words[-1] += " with a step that is chosen for each point (see `dt`)"
    if isinstance(model, Flow) and model.has_noise() and model.calculus:
        words.append(f"{'Itô' if str(model.calculus).lower().startswith('it') else 'Stratonovich'} noise")
    if model.defaults.foreign and "rtol" in settings and not (analysis.solving.rtol or analysis.solving.solver):
        words[-1] += ": error-controlled steps in place of the file's own (--dt or --solver gives those)"
    if any(measure.counts_spikes or isinstance(measure, Clamp) for measure in analysis.measures):
        spike = _spike_in_words(model, analysis.spike or model.spike())
        words[-1] += spike and f"; a spike is {spike}" + " (change it with --spike)" * (analysis.spike is None)
    return ", ".join(words)
