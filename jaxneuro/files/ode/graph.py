"""All formulas of a file as one graph, with names resolved, functions written out and repeats shared."""

import graphlib
import math
import random
from collections.abc import Callable, Iterator
from typing import Any

from ...core.errors import unknown
from .expressions import Postfix
from .problems import Problem
from .statements import Definition, Source

#: Nested functions and sums can grow exponentially when they are written out. This bounds the memory that they take.
MOST_NODES = 300_000
#: Repeats are shared and add no node, so the items of formulas that are visited have a bound of their own.
_MOST_WORK = 4 * MOST_NODES
Node = tuple[Any, ...]
#: What a node can depend on, as the bits of `Graph.needs`.
PARAMETER, TIME, STATE, RANDOM, PAST = 1, 2, 4, 8, 16
#: The leaves that are random numbers.
DRAWS = ("wiener", "uniform", "gaussian")
_ONE = "sin cos tan asin acos atan sinh cosh tanh exp ln log log10 sqrt abs heav sign flr ceil not erf erfc lgamma ran"
FUNCTIONS = dict.fromkeys(_ONE.split(), 1) | dict.fromkeys(("atan2", "max", "min", "mod", "shift", "normal"), 2)
FUNCTIONS |= {"delay": 2, "del_shft": 3}
_REFUSED = {"poisson": "a Poisson number"}
_REFUSED |= dict.fromkeys(("besselj", "bessely", "besseli", "hom_bcs", "ishift"), "this function")
#: The operations that are worked out at once if their operands are numbers.
_FOLDED: dict[str, Callable[..., float]]
_FOLDED = {"+": float.__add__, "-": float.__sub__, "*": float.__mul__, "neg": float.__neg__}


class Graph:
    """A node is ("number", value), ("time",), ("parameter", name), ("state", name) or ("start", name); a random
    number, ("wiener", name), ("uniform", number) or ("gaussian", number); or an operation followed by the places of
    earlier nodes. Among those, "delayed" has a state and its delay, and "table" an argument and the table's number."""

    def __init__(self, source: Source, held: list[str], seed: int) -> None:
        """`held` are the parameters that events set, which are therefore part of the state."""
        self.source, self.held, self.work = source, held, 0
        #: The line of each random number that is drawn during a run, and the source of those that are drawn before.
        self.random_lines: dict[Node, int] = {}
        self._generator, self._in_table = random.Random(seed), False
        #: How many have been drawn of either kind, and the lines of the second.
        self._draws, self.drawn_once = 0, set[int]()
        #: The line on which each "delayed" node first stands.
        self.delay_lines: dict[int, int] = {}
        self.nodes: list[Node] = []
        self.needs: list[int] = []
        self._known: dict[Node, int] = {}
        self._order = {kind: source.named(kind) for kind in ("state", "parameter", "fixed")}
        self._place = {name: i for names in self._order.values() for i, name in enumerate(names)}
        for name in self._topological_order():
            if source.kinds[name] in ("fixed", "derived"):
                self.name(name, source.definitions[name].line)

    def add(self, operation: str, *operands: Any) -> int:
        """The place of this node, which is appended unless it is there already."""
        if operation in _FOLDED and all(self.nodes[i][0] == "number" for i in operands):
            return self.add("number", _FOLDED[operation](*(self.nodes[i][1] for i in operands)))
        if (node := (operation, *operands)) not in self._known:
            leaves = {"number": 0, "time": TIME, "parameter": PARAMETER, "start": PARAMETER, "state": STATE}
            leaves |= dict.fromkeys(DRAWS, RANDOM)
            needs = leaves.get(operation, PAST * (operation == "delayed"))
            for i in () if operation in leaves else operands:
                needs |= self.needs[i]
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
            self.needs.append(needs)
        return self._known[node]

    def operands(self, place: int) -> tuple[int, ...]:
        return (
            () if self.nodes[place][0] in ("number", "parameter", "start", "state", *DRAWS) else self.nodes[place][1:]
        )

    def below(self, places: list[int]) -> list[int]:
        """These nodes and all that they use, in an order in which they can be evaluated."""
        found, waiting = set(places), list(places)
        while waiting:
            new = set(self.operands(waiting.pop())) - found
            found |= new
            waiting += new
        return sorted(found)

    def _mentions(self, formula: Postfix) -> Iterator[str]:
        for item in formula:
            yield from self._mentions(item[1]) if item[0] == "sum" else item[1:2] if item[0] in ("name", "call") else ()

    def mentions_time(self, definition: Definition) -> bool:
        """Whether it reads t, itself or through a fixed variable."""
        names = self._mentions(definition.formula)
        fixed = (self.name(name, definition.line) for name in names if name == "t" or name in self._order["fixed"])
        return any(self.needs[place] & TIME for place in fixed)

    def _topological_order(self) -> list[str]:
        kinds, definitions = self.source.kinds, self.source.definitions
        formulas = {name for name, kind in kinds.items() if kind not in ("state", "parameter", "wiener")}
        uses = {
            name: [n for n in dict.fromkeys(self._mentions(own.formula)) if n in formulas and n not in own.arguments]
            for name, own in definitions.items()
            if name in formulas
        }
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            chain = " uses ".join(cycle[:8])
            raise Problem(definitions[cycle[0]].line, f"{cycle[0]} depends on itself: {chain}") from None
        latest: dict[str, str | None] = {}  # the last fixed variable that each reads, also through functions
        for name in order:
            read = [n if kinds[n] == "fixed" else latest[n] for n in uses[name]]
            last = latest[name] = max(filter(None, read), key=self._place.__getitem__, default=None)
            if last and kinds[name] == "fixed" and self._place[last] > self._place[name]:
                self.source.notes.add(
                    definitions[name].line,
                    f"{name} uses the present value of {last}, which is defined later; XPPAUT uses the one before",
                )
        return order

    def name(self, name: str, line: int, start: bool = False) -> int:
        """The node that a name stands for. With `start`, it is the value before the run."""
        kind = self.source.kinds.get(name)
        if kind == "state" or name in self.held:
            return self.add("state" if not start else "start" if kind == "state" else "parameter", name)
        if kind == "parameter":
            return self.add("parameter", name)
        if kind == "wiener":
            self.random_lines["wiener", name] = self.source.definitions[name].line
            return self.add("number", 0.0) if start else self.add("wiener", name)
        if kind in ("fixed", "derived"):
            if (key := (name, start, "value")) not in self._known:
                self._known[key] = self.formula(self.source.definitions[name], start=start or kind == "derived")
            return self._known[key]
        if name == "pi":
            return self.add("number", math.pi)
        if name == "t":
            return self.add("number", 0.0) if start else self.add("time")
        if kind or name in FUNCTIONS:
            raise Problem(line, f"{name} is a function, so it needs its arguments")
        if name in self.source.auxiliary:
            raise Problem(line, f"{name} is an aux, which is only an output; define it as a fixed variable too")
        raise Problem(line, str(unknown("name", name[:40], list(self.source.kinds)[:200])))

    def formula(self, definition: Definition, scope: dict[str, int] | None = None, start: bool = False) -> int:
        return self._stack(definition.formula, definition.line, scope or {}, start)[-1]

    def _stack(self, formula: Postfix, line: int, scope: dict[str, int], start: bool) -> list[int]:
        stack: list[int] = []
        self.work += len(formula)
        if self.work > _MOST_WORK or len(self.nodes) > MOST_NODES:
            limit = f"the limit of {MOST_NODES:,} operations"
            raise Problem(line, f"with its functions and sums written out, the model passes {limit}")
        for kind, *details in formula:
            count = details[1] if kind == "call" else {"number": 0, "name": 0, "neg": 1, "if": 3}.get(kind, 2)
            operands = [stack.pop() for _ in range(count)][::-1]
            if kind == "number":
                stack.append(self.add("number", details[0]))
            elif kind == "name":
                stack.append(scope[details[0]] if details[0] in scope else self.name(details[0], line, start))
            elif kind == "call":
                stack.append(self._call(details[0], operands, line, start))
            elif kind == "sum":
                total = self.add("number", 0.0)
                low, high = (self._whole(i, line, "the ends of a sum") for i in operands)
                for i in range(low, high + 1):
                    term = self._stack(details[0], line, scope | {"i'": self.add("number", float(i))}, start)[-1]
                    total = self.add("+", total, term)
                stack.append(total)
            else:
                stack.append(self.add(kind, *operands))
        return stack

    def _whole(self, place: int, line: int, what: str) -> int:
        if self.nodes[place][0] != "number" or not self.nodes[place][1].is_integer():
            raise Problem(line, f"{what} must be written as whole numbers, not as parameters or variables")
        return int(self.nodes[place][1])

    def _call(self, name: str, operands: list[int], line: int, start: bool) -> int:
        kind, own = self.source.kinds.get(name), self.source.definitions.get(name)
        defined = own is not None and kind in ("function", "table")
        if not defined and name in _REFUSED:
            raise Problem(line, f"{_REFUSED[name]} ({name}) is not supported")
        if not defined and name not in FUNCTIONS:
            if kind:
                raise Problem(line, f"{name} is no function; a product is written {name}*(...)")
            raise Problem(line, str(unknown("function", name[:40], [*self.source.named("function"), *FUNCTIONS])))
        wanted = len(own.arguments) if own and defined else FUNCTIONS[name]
        if len(operands) != wanted:
            raise Problem(line, f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {len(operands)}")
        if not defined and name in ("ran", "normal"):
            drawn = self.add("*", operands[-1], self._draw("uniform" if name == "ran" else "gaussian", line, start))
            return drawn if name == "ran" else self.add("+", operands[0], drawn)
        if not defined and name in ("delay", "del_shft"):
            read = operands[0] if name == "delay" else self._shift(*operands[:2], line=line, start=start)
            return read if start else self._delayed(read, operands[-1], line)
        if name in self.source.tables:
            return self.add("table", operands[0], self.add("number", float(list(self.source.tables).index(name))))
        if not own or not defined:
            return self._shift(*operands, line=line, start=start) if name == "shift" else self.add(name, *operands)
        if (key := (name, start, tuple(operands))) in self._known:
            return self._known[key]
        draws, scope = self._draws, dict(zip(own.arguments, operands, strict=True))
        place = self._table(own, operands[0], start) if kind == "table" else self.formula(own, scope, start)
        if self._draws == draws:  # otherwise each call draws anew
            self._known[key] = place
        return place

    def _delayed(self, place: int, delay: int, line: int) -> int:
        """The formula as it was so long ago. XPPAUT takes only a variable."""
        if self.needs[delay] & ~PARAMETER:
            what = "the state" if self.needs[delay] & STATE else "the time" if self.needs[delay] & TIME else "noise"
            raise Problem(line, f"a delay that depends on {what} is not supported; it must be constant")
        if self.needs[place] & RANDOM:
            raise Problem(line, "the delay of a random number is not supported")
        earlier: dict[int, int] = {}
        for i in (i for i in self.below([place]) if self.needs[i] & (TIME | STATE)):
            operation, *operands = self.nodes[i]
            if operation == "time":
                earlier[i] = self.add("-", i, delay)
            elif operation in ("state", "delayed"):
                state, whole = (i, delay) if operation == "state" else (operands[0], self.add("+", operands[1], delay))
                self.delay_lines.setdefault(earlier.setdefault(i, self.add("delayed", state, whole)), line)
            else:
                earlier[i] = self.add(operation, *(earlier.get(j, j) for j in operands))
        return earlier.get(place, place)

    def _draw(self, kind: str, line: int, start: bool) -> int:
        """A new random number. One that is needed before the run is drawn now, for all points and trials."""
        self._draws += 1
        if self._in_table:
            raise Problem(line, "a table of random numbers is not supported")
        if start:
            self.drawn_once.add(line)
            return self.add("number", self._generator.random() if kind == "uniform" else self._generator.gauss())
        self.random_lines[kind, self._draws] = line
        return self.add(kind, self._draws)

    def _shift(self, first: int, offset: int, *, line: int, start: bool) -> int:
        """The variable that is declared so many places after another."""
        node = self.nodes[first]
        fixed = (n for n in self._order["fixed"] if self._known.get((n, start, "value")) == first)
        name = node[1] if node[0] in ("state", "start", "parameter") else next(fixed, None)
        if name is None:
            raise Problem(line, "shift needs the name of a variable or a parameter")
        names, place = self._order[self.source.kinds[name]], self._place[name] + self._whole(offset, line, "shifts")
        if not 0 <= place < len(names):
            raise Problem(line, f"a shift from {name} runs past the variables")
        return self.name(names[place], line, start)

    def _table(self, table: Definition, x: int, start: bool) -> int:
        """The formula at the two nearest of the table's points, joined by a straight line."""

        def at(t: int) -> list[int]:
            outer, self._in_table = self._in_table, True
            values = self._stack(table.formula, table.line, {"t": t}, True)
            self._in_table = outer
            return values

        add, one, (size, low, high, _) = self.add, self.add("number", 1.0), at(x)
        width = add("/", add("-", high, low), add("-", size, one))
        place = add("/", add("-", x, low), width)
        cell = add("max", add("number", 0.0), add("min", add("cell", place), add("-", size, add("number", 2.0))))
        first, second = (at(add("+", low, add("*", width, i)))[-1] for i in (cell, add("+", cell, one)))
        return add("+", first, add("*", add("-", place, cell), add("-", second, first)))
