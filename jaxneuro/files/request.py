"""A scan as plain data, and the model, analysis and axes that it stands for."""

import inspect
import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..bifurcation.solutions.equilibrium import Equilibrium
from ..bifurcation.solutions.locate import Bifurcation
from ..bifurcation.solutions.periodic import PeriodicOrbit
from ..core import parameters
from ..core.errors import InputError, check_number
from ..dynamics.solvers import SOLVERS
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.media import Medium
from ..measures.conduction import Conduction
from ..measures.extrema import Extrema
from ..measures.lyapunov import Lyapunov, Spectrum
from ..measures.orbit.final import FinalState
from ..measures.orbit.observe import Observe
from ..measures.patterns import Locking, Signature
from ..measures.period import Period, Rotation
from ..measures.regime import Regime
from ..measures.samples import Samples
from ..measures.spikes import Spikes
from ..phase.isochrons import AsymptoticPhase
from ..phase.response import PhaseResponse
from ..phase.synchrony import CriticalSpeed
from ..phase.waves import WaveModel, Waves
from .text import resolve, spelled_out, value_of

#: Measures share one orbit. The others are analyses of their own.
MEASURES: dict[str, Any] = {
    kind.__name__.lower(): kind
    for kind in (Lyapunov, Spectrum, Period, Spikes, Regime, Extrema, Rotation, Locking, Signature, Samples, Conduction)
}
ANALYSES: dict[str, Any] = {
    "final-state": FinalState,
    "equilibrium": Equilibrium,
    "periodic-orbit": PeriodicOrbit,
    "bifurcation": Bifurcation,
    "phase-response": PhaseResponse,
    "asymptotic-phase": AsymptoticPhase,
    "waves": Waves,
    "critical-speed": CriticalSpeed,
}
#: The settings that go to `Observe`, and those that go to `scan`.
OBSERVING = ("transient", "duration", "spike", "solver", "dt", "rtol", "atol", "max_steps", "on_cycle", "budget")
SCANNING = ("derivative", "engine", "precision", "chunk", "audit")
_LONGEST_AXIS = 10**9
#: Names that are typed as if they were parameters, and what was meant.
_SETTINGS = {
    "total": "for the time that is measured use --duration, or leave it out, and each point runs until it is decided",
    "trans": "for the time that is discarded use --transient",
    **dict.fromkeys(("meth", "method"), "for the method use --solver"),
    **dict.fromkeys(("tol", "toler", "tolerance"), "for the tolerance use --rtol"),
    **{name: f"it is an option: use --{name.replace('_', '-')}" for name in (*OBSERVING, *SCANNING, "measure")},
}
#: Results that are typed as if they were measures, and the measure that gives each.
_GIVEN_BY = {
    **dict.fromkeys(("rate", "frequency", "isi", "isi_mean", "isi_cv", "isi_min", "isi_max"), "spikes"),
    **dict.fromkeys(("spikes_per_burst", "duty_cycle", "burst", "bursts", "firing_rate", "cv"), "spikes"),
    **dict.fromkeys(("min", "max", "mean", "amplitude"), "extrema"),
    **dict.fromkeys(("settled", "run_time"), "regime"),
    **dict.fromkeys(("stable", "growth", "type"), "equilibrium"),
    **dict.fromkeys(("locking_spikes", "locking_periods"), "locking"),
    **dict.fromkeys(("small_peaks", "large_peaks"), "signature"),
    "lyapunov_error": "lyapunov",
    "speed": "conduction",
}


def axis(name: str, start: Any, stop: Any, count: Any, scale: Any = "linear") -> np.ndarray:
    """`count` points from `start` to `stop`, both included."""
    for end in (start, stop):
        if isinstance(end, bool) or not isinstance(end, int | float) or not math.isfinite(end):
            raise InputError(f"the ends of the axis {name} must be finite numbers, not {end!r}")
    if count == 0:
        raise InputError(f"the axis {name} is empty")
    check_number(f"the count of the axis {name}", count, whole=True)
    if count > _LONGEST_AXIS:
        raise InputError(f"the axis {name} has {count:,.0f} points, and the limit is {_LONGEST_AXIS:,}")
    if start == stop and count > 1:
        raise InputError(f"the axis {name} starts and ends at {start}; to fix it, write {name}={start}")
    if resolve("scale", scale, ("linear", "log")) == "linear":
        return np.linspace(start, stop, int(count))
    if np.sign(start) * np.sign(stop) <= 0:
        raise InputError(f"the logarithmic axis {name} cannot reach or cross zero")
    return np.geomspace(start, stop, int(count))


def spike_from(text: Any) -> tuple[Any, ...]:
    """`v=-20`, or `v=-20,-40` with the level that rearms it."""
    if isinstance(text, tuple):
        return text
    name, equals, levels = str(text).partition("=")
    if not equals:
        raise InputError(f"spike must be a variable and a level, as in v=-20, not {text!r}")
    return (spelled_out(name), *map(value_of, levels.split(",")))


@dataclass
class Request:
    model: Any
    over: dict[str, Any] = field(default_factory=dict)
    measures: list[str] = field(default_factory=list)
    #: The arguments of each measure.
    options: dict[str, dict[str, Any]] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    #: The arguments of `plot`.
    picture: dict[str, Any] = field(default_factory=dict)

    def path(self, name: str) -> str:
        typed = spelled_out(str(name)).lower()
        if typed in _SETTINGS and typed not in map(str.lower, self.model.parameters()):
            raise InputError(f"{name} is no parameter of {parameters.name_of(self.model)}; {_SETTINGS[typed]}")
        return resolve("parameter", name, self.model.parameters(), f" of {parameters.name_of(self.model)}")

    def fix(self, name: str, value: Any) -> None:
        if isinstance(value, str):
            old, value = self.model.parameters()[self.path(name)], value.strip()
            value = value.lower() if isinstance(old, str) and old.islower() else value
        self.model = self.model.replace({self.path(name): value})
        self.over.pop(self.path(name), None)

    def vary(self, name: str, values: Any) -> None:
        self.over[self.path(name)] = values

    def assign(self, words: Iterable[str]) -> None:
        """Apply `name=a`, `name=a,b,c`, `name=a:b:n` and `name=a:b:n:log`."""
        given: set[str] = set()
        for word in words:
            name, equals, text = word.partition("=")
            if not equals or not name.strip():
                raise InputError(f"expected name=value or name=from:to:count, with no spaces, not {word!r}")
            if self.path(name) in given:
                raise InputError(f"{name} is given twice")
            given.add(self.path(name))
            if ":" in text:
                if text.count(":") not in (2, 3):
                    raise InputError(f"the axis {word} must be written {name}=from:to:count")
                _refuse_a_step(name, text)
                self.vary(name, axis(name, *map(value_of, text.split(":"))))
            elif "," in text:
                self.vary(name, [value_of(part) for part in text.removesuffix(",").split(",")])
            elif not text.strip():
                raise InputError(f"{name} has no value")
            else:
                self.fix(name, value_of(text))

    def measure(self, names: Any) -> None:
        self.measures = list(dict.fromkeys(map(_measure_named, _words(names))))
        if not self.measures:
            raise InputError(f"no measure is given; choose from {', '.join(MEASURES | ANALYSES)}")
        self.options = {name: options for name, options in self.options.items() if name in self.measures}

    def set_option(self, path: str, value: Any) -> None:
        """Set an argument of a measure, such as `samples.count`."""
        owner, _, name = path.partition(".")
        owner = resolve("measure", owner, MEASURES | ANALYSES)
        if owner not in self._measures():
            raise InputError(f"the option {path} is for {owner}, which is not among the measures")
        names = [
            known
            for known in _arguments((MEASURES | ANALYSES)[owner])
            if known != "box" and (owner, known) != ("asymptotic-phase", "start")
        ]
        self.options.setdefault(owner, {})[resolve("option", name, names, f" of {owner}")] = value

    def _measures(self) -> list[str]:
        conducts = isinstance(self.model, Medium) and isinstance(self.model, Flow)
        return self.measures or [
            "waves" if isinstance(self.model, WaveModel) else "conduction" if conducts else "lyapunov"
        ]

    def pick(self, names: Iterable[str]) -> dict[str, Any]:
        chosen = {name: self.settings[name] for name in names if name in self.settings}
        if isinstance(chosen.get("solver"), str):
            chosen["solver"] = resolve("solver", chosen["solver"], SOLVERS)
        if isinstance(chosen.get("engine"), str):
            chosen["engine"] = chosen["engine"].strip().lower()
        if not isinstance(chosen.get("audit", True), bool):
            raise InputError(f"audit must be true or false, not {chosen['audit']!r}")
        if "derivative" in chosen:
            chosen["derivatives"] = [self.path(word) for word in _words(chosen.pop("derivative"))]
        return chosen | ({"spike": spike_from(chosen["spike"])} if "spike" in chosen else {})

    def analysis(self) -> Any:
        names, observing = self._measures(), self.pick(OBSERVING)
        alone = next((name for name in names if name in ANALYSES), None)
        if alone is None:
            return Observe(*(MEASURES[name](**self.options.get(name, {})) for name in names), **observing)
        if len(names) > 1:
            raise InputError(f"{alone} is an analysis of its own, so it cannot be combined with other measures")
        given, arguments = observing | self.options.get(alone, {}), _arguments(ANALYSES[alone])
        for name in {*given, *arguments}:
            if name not in arguments:
                raise InputError(f"{alone} takes no {name}")
            if name not in given and arguments[name].default is inspect.Parameter.empty:
                raise InputError(f"{alone} needs the option {alone}.{name}")
        return ANALYSES[alone](**given)


def _measure_named(word: str) -> str:
    typed = word.strip().lower()
    owner = (
        "extrema" if typed.endswith(("_min", "_max", "_mean")) and not typed.startswith("isi") else _GIVEN_BY.get(typed)
    )
    if owner:
        raise InputError(
            f"{word.strip()} is no measure, but --measure {owner} gives it; to draw it, use `jaxneuro plot`"
        )
    return resolve("measure", word, MEASURES | ANALYSES)


def _refuse_a_step(name: str, text: str) -> None:
    """from:step:to, as in MATLAB, is read as from:to:count. With a whole `to` that may even be a valid axis."""
    parts = [value_of(part) for part in text.split(":")]
    if len(parts) != 3 or not all(isinstance(x, int | float) and math.isfinite(x) for x in parts):
        return
    start, step, stop = parts
    steps = (stop - start) / step if step else 0
    # One point between two different ends is never meant, nor is a count that is no count.
    no_axis = stop != int(stop) or stop < 0 or (stop <= 1 and start != step)
    if no_axis and 2 <= steps < _LONGEST_AXIS:
        raise InputError(
            f"{name}={text} looks like from:step:to, but an axis is from:to:count; "
            f"for that range write {name}={start:g}:{stop:g}:{round(steps) + 1}"
        )
    if (
        stop == int(stop)
        and 2 * stop < steps < _LONGEST_AXIS
        and abs(steps - round(steps)) < 1e-9 * steps
        and step != int(step)
    ):
        logging.getLogger("jaxneuro").info(
            "%s=%s is %d points from %g to %g; if from:step:to was meant, write %s=%g:%g:%d",
            name, text, stop, start, step, name, start, stop, round(steps) + 1,
        )  # fmt: skip


def _words(names: Any) -> list[str]:
    parts = names if isinstance(names, list) else [names]
    return [word for part in parts for word in str(part).split(",") if word.strip()]


def _arguments(kind: Any) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(kind.__init__).parameters.items())[1:])
