"""What a file's random numbers mean.

XPPAUT draws a `wiener` once for each step, as z/√dt, and holds it through the stages. If every equation is linear in
those, that tends to white noise as dt shrinks: Itô's under Euler's method, and Stratonovich's under the others. The
equations are then split into a drift and amplitudes, and take any step.

`ran` and `normal` are not scaled by dt, so they have no limit, and neither has a `wiener` that enters otherwise. They
are *draws*, held for the file's own dt whatever step is taken. XPPAUT draws anew at each stage, so for a method with
several the field is the mean over as many draws, with the method's weights.
"""

from typing import NamedTuple

from .graph import DRAWS, RANDOM, Graph
from .options import Options
from .statements import Source

#: The weights of each method's stages. Any other method is taken as rk4.
_STAGES = {"euler": (1.0,), "backeul": (1.0,), "discrete": (1.0,), "modeuler": (0.5, 0.5)}
_RK4 = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
#: The methods with which XPPAUT's own noise has the wrong variance, and those with which it has none at all.
_MISSCALED, _SILENT = ("adams", "qualrk", "stiff"), ("gear", "cvode", "5dp", "83dp", "2rb")
#: A formula as a drift and the amplitude of each source. None is a drift of zero.
_Linear = tuple[int | None, dict[str, int]]


class Noise(NamedTuple):
    #: The right-hand sides without their white noise, and for each source of that its amplitudes by equation.
    rates: list[int]
    amplitudes: list[dict[int, int]]
    calculus: str
    #: As for `System.draws_every`, and the weights of the field's draws.
    every: float | None
    stages: tuple[float, ...]


def read_noise(source: Source, graph: Graph, rates: list[int], in_events: list[int], options: Options) -> Noise:
    method, notes, line = options.method, source.notes, min(graph.random_lines.values(), default=0)
    names = [name for name in source.named("wiener") if ("wiener", name) in _leaves(graph, rates)]
    split = None if options.discrete else _split(graph, rates)
    drifts, amplitudes = rates, list[dict[int, int]]()
    if names and split:
        drifts = [graph.add("number", 0.0) if drift is None else drift for drift, _ in split]
        amplitudes = [{i: parts[name] for i, (_, parts) in enumerate(split) if name in parts} for name in names]
    drawn = _leaves(graph, [*drifts, *(place for own in amplitudes for place in own.values())])
    if drawn and not options.discrete:
        what = (
            "a wiener that does not enter linearly" if any(kind == "wiener" for kind, _ in drawn) else "ran or normal"
        )
        notes.add(
            line,
            f"{what} is no white noise, and its effect depends on the step; it is drawn as XPPAUT would with "
            f"{method} and dt={options.dt:g}, whatever step is taken here",
        )
    if (names or drawn) and method in (*_MISSCALED, *_SILENT) and not options.discrete:
        fault = "has the wrong variance" if method in _MISSCALED else "is left out"
        notes.add(line, f"under the method {method} XPPAUT's own noise {fault}; here it is as under rungekutta")
    every = options.dt if drawn and not options.discrete else 0.0 if drawn or _leaves(graph, in_events) else None
    redrawn = not options.discrete and any(kind != "wiener" for kind, _ in drawn)
    stages = _STAGES.get(method, _RK4) if redrawn else (1.0,)
    return Noise(drifts, amplitudes, "ito" if method == "euler" else "stratonovich", every, stages)


def _leaves(graph: Graph, places: list[int]) -> set[tuple[str, object]]:
    nodes = (graph.nodes[i] for i in graph.below([place for place in places if graph.needs[place] & RANDOM]))
    return {node for node in nodes if node[0] in DRAWS}


def _split(graph: Graph, rates: list[int]) -> list[_Linear] | None:
    """None unless all are linear in the wieners."""
    forms: dict[int, _Linear] = {}
    for place in graph.below(rates):
        operation, operands = graph.nodes[place][0], [forms[i] for i in graph.operands(place)]
        if operation == "wiener":
            forms[place] = None, {graph.nodes[place][1]: graph.add("number", 1.0)}
        elif not any(parts for _, parts in operands):
            forms[place] = place, {}
        elif (form := _combined(graph, operation, operands)) is None:
            return None
        else:
            forms[place] = form
    return [forms[place] for place in rates]


def _combined(graph: Graph, operation: str, operands: list[_Linear]) -> _Linear | None:
    """An operation that is linear in its noisy operands acts on the drift and on each amplitude alike."""
    noisy = [bool(parts) for _, parts in operands]
    linear = {"+": (0, 1), "-": (0, 1), "neg": (0,), "if": (1, 2), "/": (0,), "*": (noisy.index(True),)}.get(
        operation, ()
    )
    if any(is_noisy and i not in linear for i, is_noisy in enumerate(noisy)):
        return None

    def applied(chosen: list[int | None]) -> int | None:
        if all(chosen[i] is None for i in linear):
            return None
        if operation == "+" and None in chosen:
            return next(place for place in chosen if place is not None)
        if operation == "-" and chosen[1] is None:
            return chosen[0]
        return graph.add(operation, *(graph.add("number", 0.0) if place is None else place for place in chosen))

    names = dict.fromkeys(name for _, parts in operands for name in parts)
    each = {n: applied([own[1].get(n) if i in linear else own[0] for i, own in enumerate(operands)]) for n in names}
    return applied([drift for drift, _ in operands]), {name: place for name, place in each.items() if place is not None}
