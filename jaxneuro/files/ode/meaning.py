"""What a file's declarations mean: its equations, its events, and its values."""

import math
from typing import NamedTuple

import jax

from ...core.errors import unknown
from ...dynamics.systems.system import Threshold
from .delays import read_delays
from .evaluation import Evaluation
from .expressions import COMPARISONS
from .graph import PAST, RANDOM, STATE, TIME, Graph
from .noise import read_noise
from .options import read_options, read_seed
from .problems import Problem
from .statements import Definition, Event, Source

#: Each equation is traced on its own, so the time to compile grows with their number.
MOST_STATES = 2000
#: A voltage is taken to be in millivolts if it starts at or below the first, or if a reversal potential is at or below
#: the second. Dimensionless models stay far above both.
_RESTING_MV, _REVERSAL_MV = -20, -40
#: A potential this high suggests millivolts from rest, as in Hodgkin and Huxley's paper, where sodium reverses at 115.
_REVERSAL_FROM_REST = 90
#: The level of a spike, about halfway up: in millivolts, in millivolts from rest, and for a variable from 0 to 1.
_SPIKE_MV, _SPIKE_FROM_REST, _SPIKE_UNIT = -20.0, 45.0, 0.5
#: An event sets these to steer XPPAUT itself. They are accepted, and ignored.
_XPPAUT_FLAGS = ("out_put", "arret", "no_interp")


class Rule(NamedTuple):
    """When `condition` rises through zero, each variable in turn takes its new value."""

    condition: int
    assignments: list[tuple[str, int]]
    spike: bool


class Meaning:
    """The right-hand sides, events, options and values of a file. Each formula is a place in `graph`."""

    def __init__(self, source: Source, last_line: int) -> None:
        self.source, self.states = source, source.named("state")
        if not self.states:
            raise Problem(last_line, "the file has no equation, such as x'=-x or x(t+1)=r*x")
        if len(self.states) > MOST_STATES:
            raise Problem(source.definitions[self.states[MOST_STATES]].line, f"the limit is {MOST_STATES:,} equations")
        #: The parameters that events set. They are part of the state.
        self.held = list(dict.fromkeys(self._assigned_parameters()))
        self.seed = read_seed(source)
        graph = self.graph = Graph(source, self.held, self.seed)
        self.rates = [graph.formula(source.definitions[name]) for name in self.states]
        taken = {"t", *self.states, *self.held}
        self.auxiliary = {f"aux_{n}" if n in taken else n: graph.formula(own) for n, own in source.auxiliary.items()}
        #: The events that happen during the run, and those that happen at its start if their condition is zero.
        self.rules: list[Rule] = []
        self.initial_rules: list[Rule] = []
        for event in source.events:
            self._add(event)
        self.timed = any(graph.needs[i] & TIME for i in (*self.rates, *(rule.condition for rule in self.rules)))
        self.options = read_options(source, self.timed)
        if self.options.discrete and self.rules:
            self.timed |= any(graph.needs[place] & TIME for rule in self.rules for _, place in rule.assignments)
            source.notes.add(
                source.events[-1].line,
                "an event in a map acts at the end of the step in which its condition crosses zero; XPPAUT also goes "
                "back along the step and then takes one more",
            )
        self.parameters, self.initial = self._values()
        in_events = [place for rule in self.rules for _, place in rule.assignments]
        self.noise = read_noise(source, graph, self.rates, in_events, self.options)
        self.rates = self.noise.rates
        used = [*self.rates, *in_events, *(rule.condition for rule in self.rules)]
        used += [place for own in self.noise.amplitudes for place in own.values()]
        self.delays = read_delays(source, graph, used, self.options, self.parameters, self.initial)
        for name in [name for name, place in self.auxiliary.items() if graph.needs[place] & PAST]:
            line = (source.auxiliary.get(name) or source.auxiliary[name.removeprefix("aux_")]).line
            source.notes.add(line, f"the aux {name} reads the past, and is left out")
            del self.auxiliary[name]
        for line in sorted(graph.drawn_once):
            source.notes.add(
                line, "a random number here is drawn once, from the file's seed, for all points and trials"
            )
        for name, own in source.auxiliary.items():
            if graph.needs[self.auxiliary.get(f"aux_{name}", self.auxiliary.get(name, 0))] & RANDOM:
                source.notes.add(own.line, f"the aux {name} is given without its noise")

    def _assigned_parameters(self) -> list[str]:
        """The parameters that events set. An event that sets anything but those and states is refused."""
        targets = [(event.line, name) for event in self.source.events for name, _ in event.assignments]
        known = [*self.states, *self.source.named("parameter")]
        for line, name in targets:
            if self.source.kinds.get(name) not in ("state", "parameter") and name not in _XPPAUT_FLAGS:
                raise Problem(line, f"an event cannot set this: {unknown('state or parameter', name[:40], known)}")
        return [name for _, name in targets if self.source.kinds.get(name) == "parameter"]

    def _add(self, event: Event) -> None:
        graph, line, notes = self.graph, event.line, self.source.notes
        condition = graph.formula(Definition(line, event.condition))
        assignments = [(n, graph.formula(Definition(line, f))) for n, f in event.assignments if n in self.source.kinds]
        if len(assignments) < len(event.assignments):
            notes.add(line, "out_put, arret and no_interp are ignored, so the run goes on")
        below = [graph.nodes[i] for i in graph.below([condition])]
        present = {condition, *(i for node in below if node[0] not in ("delayed", "number") for i in node[1:])}
        watched = {graph.nodes[i][1] for i in graph.below([condition]) if graph.nodes[i][0] == "state" and i in present}
        spike = any(name in watched and name in self.states for name, _ in assignments)
        if graph.nodes[condition][0] in (*COMPARISONS, "&", "|"):
            raise Problem(
                line, "a condition must cross zero, so write x-1 for x>1; as written, it never fires in XPPAUT"
            )
        if graph.needs[condition] & RANDOM:
            raise Problem(
                line, "a condition with a random number in it is not supported; draw a time or a threshold in the event"
            )
        if event.sign == 0:
            if any(graph.needs[place] & RANDOM for _, place in assignments):
                notes.add(
                    line, "at the start, a random number is taken at its mean; draw it in an initial value instead"
                )
            self.initial_rules.append(Rule(condition, assignments, False))
            if graph.needs[condition] & STATE:
                notes.add(
                    line,
                    "with the sign 0 this fires only if its condition is zero at the start, "
                    "as in XPPAUT; for crossings, use 1 or -1. XPPAUT also fires it when another event makes the state "
                    "jump across it, and that is not followed here",
                )
            if graph.needs[condition] & STATE or graph.nodes[condition] == ("time",):
                return
            notes.add(line, "this fires when its condition crosses zero; in XPPAUT, only if a step lands exactly there")
        elif graph.nodes[condition] == ("time",):
            notes.add(
                line, "this never fires, as in XPPAUT, since t starts at 0; to set values at the start, use the sign 0"
            )
            return
        for sign in (event.sign,) if event.sign else (1, -1):
            self.rules.append(Rule(condition if sign > 0 else graph.add("neg", condition), assignments, spike))

    def _values(self) -> tuple[dict[str, float], dict[str, float]]:
        source, graph = self.source, self.graph
        known: dict[tuple[str, str], float] = {}

        def value(name: str, definition: Definition) -> float:
            place = graph.formula(definition, start=True)
            if graph.nodes[place][0] == "number":
                number = graph.nodes[place][1]
            else:
                for node in (graph.nodes[i] for i in graph.below([place])):
                    if node[0] in ("parameter", "start") and node not in known:
                        raise Problem(definition.line, f"the value of {name} uses {node[1]}, which has none yet")
                with jax.enable_x64(True):
                    number = float(Evaluation(graph, dict(known), False, {})([place])[0])
            if not math.isfinite(number):
                raise Problem(definition.line, f"the value of {name} is {number}")
            return number

        for name in source.named("parameter"):
            known["parameter", name] = value(name, source.definitions[name])
        for name, definition in source.initial.items():
            if name in self.states:
                known["start", name] = value(name, definition)
            else:
                source.notes.add(definition.line, f"{name} has no equation, so its initial value is ignored")
        parameters = {name: known["parameter", name] for name in source.named("parameter")}
        return parameters, {name: known.get(("start", name), 0.0) for name in self.states}

    def threshold(self) -> Threshold | None:
        """A guess of what a spike is, unless an event resets the variable that it watches."""
        if any(rule.spike for rule in self.rules):
            return None
        name = next((name for name in self.states if name.startswith("v")), self.states[0])
        if name in self.options.angles:
            return Threshold(name, self.options.angles[name] / 2)
        start, potentials = self.initial[name], [x for n, x in self.parameters.items() if n.startswith(("e", "v"))]
        if start <= _RESTING_MV or (name.startswith("v") and min(potentials, default=0) <= _REVERSAL_MV):
            return Threshold(name, _SPIKE_MV)
        if name.startswith("v") and max(potentials, default=0) >= _REVERSAL_FROM_REST:
            return Threshold(name, _SPIKE_FROM_REST)
        return Threshold(name, 0.0 if min(start, *potentials, 0) < 0 else _SPIKE_UNIT)
