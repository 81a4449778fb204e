"""A scan as plain data, and the model, analysis and axes that it stands for."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..analyses.analysis import Analysis
from ..bifurcation.solutions.equilibrium import Equilibrium
from ..bifurcation.solutions.locate import Bifurcation
from ..bifurcation.solutions.periodic import PeriodicOrbit
from ..core import parameters
from ..core.errors import InputError
from ..core.text import resolve, spelled_out, tidy, value_of
from ..dynamics.solvers import SOLVERS
from ..dynamics.systems.current_step import CurrentStep
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.media import Medium
from ..dynamics.systems.pairs import GapCoupled
from ..measures.clamp.response import Response
from ..measures.clamp.rheobase import Rheobase
from ..measures.conduction import Conduction
from ..measures.extrema import Extrema
from ..measures.lyapunov import Lyapunov, Spectrum
from ..measures.measure import Measure
from ..measures.orbit.final import FinalState
from ..measures.orbit.observe import Observe
from ..measures.patterns import Locking, Signature
from ..measures.period import Period, Rotation
from ..measures.regime import Regime
from ..measures.samples import Samples
from ..measures.spikes import Spikes
from ..measures.transverse import Transverse
from ..phase.isochrons import AsymptoticPhase
from ..phase.response import PhaseResponse
from ..phase.synchrony import CriticalSpeed
from ..phase.waves import WaveModel, Waves
from ..scanning.sobol import sample
from ..scanning.tables import POINT, Table
from .axes import axis, check_for_a_step
from .experiments import with_gap, with_step
from .options import OBSERVING, OPTIONS, SETTINGS, SHAPING
from .points import Points

#: Measures share one orbit. The others are analyses of their own.
MEASURES: dict[str, type[Measure]] = {
    kind.__name__.lower(): kind
    for kind in (
        *(Lyapunov, Spectrum, Period, Spikes, Regime, Extrema, Rotation, Locking, Signature, Samples, Conduction),
        *(Response, Rheobase, Transverse),
    )
}
ANALYSES: dict[str, type[Analysis]] = {
    "final-state": FinalState,
    "equilibrium": Equilibrium,
    "periodic-orbit": PeriodicOrbit,
    "bifurcation": Bifurcation,
    "phase-response": PhaseResponse,
    "asymptotic-phase": AsymptoticPhase,
    "waves": Waves,
    "critical-speed": CriticalSpeed,
}
#: Names that are typed as if they were parameters, and what was meant.
_NOT_PARAMETERS = {
    "total": "for the time that is measured use --duration, or leave it out, and each point runs until it is decided",
    "trans": "for the time that is discarded use --transient",
    **dict.fromkeys(("meth", "method"), "for the method use --solver"),
    **dict.fromkeys(("tol", "toler", "tolerance"), "for the tolerance use --rtol"),
    **{name: f"it is an option: use --{name.replace('_', '-')}" for name in (*SETTINGS, *SHAPING, "measure")},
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
    **dict.fromkeys(("fano", "vector_strength", "rate_error"), "spikes"),
    **dict.fromkeys(("spike_count", "latency", "adaptation", "sag", "rebound_spikes", "block", "width"), "response"),
}


@dataclass
class Request:
    #: Any kind of model. Each analysis checks that it is of a kind that it takes.
    model: Any
    over: dict[str, np.ndarray | list[float] | Table] = field(default_factory=dict)
    measures: list[str] = field(default_factory=list)
    #: The arguments of each measure.
    options: dict[str, dict[str, object]] = field(default_factory=dict)
    #: The options in `SETTINGS` that were given.
    settings: dict[str, object] = field(default_factory=dict)
    #: The arguments of `plot`.
    picture: dict[str, Any] = field(default_factory=dict)
    #: The options `points` and `sample`, and the ranges of the sample. `place_points` makes an axis of them.
    rows: dict[str, Any] = field(default_factory=dict)
    ranges: dict[str, list[float | str]] = field(default_factory=dict)
    #: The parameters that have been given one value.
    fixed: set[str] = field(default_factory=set)

    def build(self, options: Mapping[str, object]) -> None:
        """Applies the options in `SHAPING`. They come before any value, since they bring parameters of their own."""
        if not isinstance(noise := options.get("noise", True), bool):
            raise InputError(f"noise must be true or false, not {noise!r}")
        if not noise:
            self.model = self.model.without_noise()
            self.settings = {k: v for k, v in self.settings.items() if k not in ("trials", "average", "common_noise")}
        elif "noise" in options and getattr(self.model, "noise_is_off", False):
            raise InputError("the noise was turned off in the sweep or the store, and cannot be turned on again here")
        if "gap" in options:
            self.model = with_gap(self.model, _words(options["gap"]))
        if "step" in options:
            self.model = with_step(self.model, options["step"])
        if "points" in options and "sample" in options:
            raise InputError("the points come from either a table or a sample, not both")
        if "points" in options:
            self.rows, self.ranges = {}, {}
        if "sample" in options:
            self.rows.pop("points", None)
        self.rows |= {name: options[name] for name in ("points", "sample") if name in options}

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """Those that are no table."""
        return {name: np.asarray(values) for name, values in self.over.items() if not isinstance(values, Table)}

    def place_points(self) -> None:
        """Makes the table or the sample the first axis."""
        table: object = self.over.get(POINT)
        if "sample" in self.rows:
            table = sample(self.ranges, self.rows["sample"], self.pick(["seed"]).get("seed", 0))
        elif "points" in self.rows:
            table = Points(self.rows.pop("points")).for_model(self.model)
        if not isinstance(table, Table):
            return
        if twice := sorted(self.fixed.intersection(table.names)):
            raise InputError(f"{twice[0]} is a column of the table, so it cannot be given a value too")
        self.over = {POINT: table, **{name: values for name, values in self.over.items() if name != POINT}}

    def path(self, name: str) -> str:
        """The dotted path of the parameter that a typed name means."""
        typed = spelled_out(str(name)).lower()
        if typed in _NOT_PARAMETERS and typed not in map(str.lower, self.model.parameters()):
            raise InputError(f"{name} is no parameter of {parameters.name_of(self.model)}; {_NOT_PARAMETERS[typed]}")
        owner, dot, part = typed.partition(".")
        if dot and owner in ("step", "gap") and not any(own.startswith(f"{owner}.") for own in self.model.parameters()):
            raise InputError(
                f"{name} is a parameter only with the option --{owner} {part if owner == 'gap' else 'NAME'}"
            )
        return resolve("parameter", name, self.model.parameters(), f" of {parameters.name_of(self.model)}")

    def fix(self, name: str, value: object) -> None:
        if isinstance(value, str):
            old, value = self.model.parameters()[self.path(name)], value.strip()
            value = value.lower() if isinstance(old, str) and old.islower() else value
        self.model = self.model.replace({self.path(name): value})
        self.over.pop(self.path(name), None)
        self.ranges.pop(self.path(name), None)
        self.fixed.add(self.path(name))

    def vary(self, name: str, values: np.ndarray | list[float]) -> None:
        self.over[self.path(name)] = values
        self.ranges.pop(self.path(name), None)

    def spread(self, name: str, span: list[float | str]) -> None:
        """Gives the sample a range: from, to, and perhaps the scale."""
        self.ranges[self.path(name)] = span
        self.over.pop(self.path(name), None)
        self.fixed.discard(self.path(name))

    def assign(self, words: Iterable[str]) -> None:
        """Apply `name=a`, `name=a,b,c`, `name=a:b:n`, and for a sample `name=a:b`. The last two may end in `:log`."""
        given: set[str] = set()
        for word in words:
            name, equals, text = word.partition("=")
            if not equals or not name.strip():
                raise InputError(f"expected name=value or name=from:to:count, with no spaces, not {word!r}")
            if self.path(name) in given:
                raise InputError(f"{name} is given twice")
            given.add(self.path(name))
            is_range = text.lower().removesuffix(":log").count(":") == 1
            if is_range and "sample" in self.rows:
                self.spread(name, [value_of(part) for part in text.split(":")])
            elif ":" in text:
                if is_range or text.count(":") > 3:
                    hint = ", or with --sample N it is the range of a sample" * is_range
                    raise InputError(f"the axis {word} must be written {name}=from:to:count{hint}")
                check_for_a_step(name, text)
                self.vary(name, axis(name, *map(value_of, text.split(":"))))
            elif "," in text:
                self.vary(name, [value_of(part) for part in text.removesuffix(",").split(",")])
            elif not text.strip():
                raise InputError(f"{name} has no value")
            else:
                self.fix(name, value_of(text))

    def measure(self, names: object) -> None:
        self.measures = list(dict.fromkeys(map(_measure_named, _words(names))))
        if not self.measures:
            raise InputError(f"no measure is given; choose from {', '.join(MEASURES | ANALYSES)}")
        self.options = {name: options for name, options in self.options.items() if name in self.measures}

    def set_option(self, path: str, value: object) -> None:
        """Set an argument of a measure, such as `samples.count`."""
        owner, _, name = path.partition(".")
        owner = resolve("measure", owner, MEASURES | ANALYSES)
        if owner not in self._measures():
            raise InputError(f"the option {path} is for {owner}, which is not among the measures")
        # These take a table of states, which one typed value cannot give.
        tables = ("box", "start") if owner == "asymptotic-phase" else ("box",)
        names = [known for known in arguments_of(owner) if known not in tables]
        self.options.setdefault(owner, {})[resolve("option", name, names, f" of {owner}")] = value

    def _measures(self) -> list[str]:
        conducts = isinstance(self.model, Medium) and isinstance(self.model, Flow)
        default = "waves" if isinstance(self.model, WaveModel) else "conduction" if conducts else "lyapunov"
        default = "transverse" if isinstance(self.model, GapCoupled) else default
        default = "spikes" if isinstance(self.model, Flow) and self.model.has_noise() and not conducts else default
        default = "response" if isinstance(self.model, CurrentStep) else default
        return self.measures or [default]

    def pick(self, names: Iterable[str]) -> dict[str, Any]:
        """Those of the settings that were given, as the Python callables take them."""
        chosen = {name: self.settings[name] for name in names if name in self.settings}
        if isinstance(solver := chosen.get("solver"), str):
            chosen["solver"] = resolve("solver", solver, SOLVERS)
        if isinstance(engine := chosen.get("engine"), str):
            chosen["engine"] = engine.strip().lower()
        for name, value in chosen.items():
            if OPTIONS[name].kind is bool and not isinstance(value, bool):
                raise InputError(f"{name} must be true or false, not {value!r}")
        if "carry" in chosen:
            chosen["carry"] = self.path(str(chosen["carry"]))
        if "derivative" in chosen:
            chosen["derivatives"] = [self.path(word) for word in _words(chosen.pop("derivative"))]
        if not isinstance(chosen.get("spike", ()), tuple):
            chosen["spike"] = spelled_out(tidy(str(chosen["spike"])))
        return chosen

    def analysis(self) -> Analysis:
        names, observing = self._measures(), self.pick(OBSERVING)
        alone = next((name for name in names if name in ANALYSES), None)
        if alone is None:
            return Observe(*(MEASURES[name](**self.options.get(name, {})) for name in names), **observing)
        if len(names) > 1:
            raise InputError(f"{alone} is an analysis of its own, so it cannot be combined with other measures")
        given, arguments = observing | self.options.get(alone, {}), arguments_of(alone)
        for name in {*given, *arguments}:
            if name not in arguments:
                raise InputError(f"{alone} takes no {name}")
            if name not in given and arguments[name].default is inspect.Parameter.empty:
                raise InputError(f"{alone} needs the option {alone}.{name}")
        return ANALYSES[alone](**given)


def _measure_named(word: str) -> str:
    typed = word.strip().lower()
    extremum = typed.endswith(("_min", "_max", "_mean")) and not typed.startswith("isi")
    if owner := "extrema" if extremum else _GIVEN_BY.get(typed):
        advice = "to draw it, use `jaxneuro plot`"
        raise InputError(f"{word.strip()} is no measure, but --measure {owner} gives it; {advice}")
    return resolve("measure", word, MEASURES | ANALYSES)


def _words(names: object) -> list[str]:
    parts = names if isinstance(names, list) else [names]
    return [word for part in parts for word in str(part).split(",") if word.strip()]


def arguments_of(name: str) -> dict[str, inspect.Parameter]:
    """The arguments of a measure or an analysis, without `self`."""
    kind: type[object] = (MEASURES | ANALYSES)[name]
    return dict(list(inspect.signature(kind.__init__).parameters.items())[1:])
