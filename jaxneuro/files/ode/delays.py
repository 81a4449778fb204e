"""What a file's delays mean: which there are, and the history of each variable that they read.

XPPAUT takes the history from `x(0)=`, which may be a formula in t. After `init` alone it is 0.
"""

import math
from typing import NamedTuple

from .evaluation import Evaluation
from .graph import PAST, RANDOM, STATE, Graph
from .options import Options
from .problems import Problem
from .statements import Source


class Delays(NamedTuple):
    #: The nodes that read the past.
    nodes: list[int]
    #: The formula for each variable whose history is not its initial value.
    histories: dict[str, int]


def read_delays(
    source: Source,
    graph: Graph,
    used: list[int],
    options: Options,
    parameters: dict[str, float],
    initial: dict[str, float],
) -> Delays:
    """`used` are the formulas on which an orbit depends."""
    nodes = [i for i in graph.below([place for place in used if graph.needs[place] & PAST]) if i in graph.delay_lines]
    if not nodes:
        return Delays([], {})
    line, notes = graph.delay_lines[nodes[0]], source.notes
    if options.discrete:
        raise Problem(line, "a delay in a map is not supported; give each earlier value a variable, as in y(t+1)=x")
    leaves = {("parameter", name): x for name, x in parameters.items()} | {("start", n): x for n, x in initial.items()}
    lengths = Evaluation(graph, dict(leaves), False, {})([graph.nodes[i][2] for i in nodes])
    longest, allowed = max(map(float, lengths)), options.longest_delay
    if not allowed:
        notes.add(line, "the delay is followed as written, but without @ delay= XPPAUT reads the present value")
    elif longest > allowed and not math.isclose(longest, allowed, rel_tol=1e-6):
        notes.add(line, f"the delay of {longest:g} is followed, but XPPAUT stops at one beyond @ delay={allowed:g}")
    histories = {}
    for name in dict.fromkeys(graph.nodes[graph.nodes[i][1]][1] for i in nodes):
        if name in graph.held:
            continue
        if (own := source.history.get(name)) is None:
            histories[name] = graph.add("number", 0.0)
            if initial[name]:
                notes.add(
                    source.initial[name].line,
                    f"as in XPPAUT, {name} is 0 before the start, since init sets no history; for one, write "
                    f"{name}(0)={initial[name]:g}",
                )
        elif own is not source.initial[name] or graph.mentions_time(own):
            histories[name] = place = graph.formula(own)
            if graph.needs[place] & (STATE | RANDOM):
                raise Problem(own.line, f"the history of {name} may use only t and the parameters")
    return Delays(nodes, histories)
