"""Evaluates the graph with JAX, each node once and after its operands.

The values are XPPAUT's, with two differences. A jump in the time or the state may become a `switch`, which the
integrator locates as an event. And a removable singularity gets its limit: exactly where `limits` can cancel it, and
otherwise from the same quotient at a perturbed point.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from ...core.precision import epsilon
from ...dynamics.systems.flows import exprel
from ...dynamics.systems.switches import switch
from ...numerics.samples import even_samples
from ...numerics.vectors import real
from . import functions
from .expressions import COMPARISONS
from .graph import DRAWS, RANDOM, STATE, TIME, Graph, Node
from .limits import Quotient, cancelled, may_vanish_with_its_numerator
from .neighbours import Table

_PLAIN: dict[str, Callable[..., Array]] = {"+": lax.add, "-": lax.sub, "*": lax.mul, "neg": lax.neg}
_SAME = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt atan2"
_PLAIN |= {name: getattr(jnp, name) for name in _SAME.split()}
_PLAIN |= {"ln": jnp.log, "abs": jnp.abs, "max": jnp.maximum, "min": jnp.minimum}
_PLAIN |= {"erf": special.erf, "erfc": special.erfc, "lgamma": special.gammaln}
_PLAIN |= {"==": lambda a, b: real(a == b), "!=": lambda a, b: real(a != b), "not": lambda a: real(a == 0)}
_PLAIN |= {"&": lambda a, b: real((a != 0) & (b != 0)), "|": lambda a, b: real((a != 0) | (b != 0))}
#: What XPPAUT divides by in place of zero.
_INSTEAD_OF_ZERO = 2.23e-15
#: The perturbation at 0/0 is the machine epsilon to this power, relative to each value. The limit's error is of the
#: order of the perturbation plus epsilon over it, so a power near 1/2 is best. This one gives about six digits.
_PERTURBATION_POWER = 0.4
#: Added to each value's size, so that a value of zero is perturbed too.
_LEAST_SIZE = 0.01
#: Multiples of the golden ratio's fraction give each value another perturbation, so that differences change too.
_GOLDEN = 0.618
#: A quotient is at 0/0 if both its parts are below this share of what they are at the perturbed point.
_VANISHED = 1e-2
#: Whole powers up to this are taken by multiplying. Repeated squaring then needs at most eight products.
_LARGEST_WHOLE_POWER = 32


class Evaluation:
    """The values of nodes at one time and state. With `locate`, each jump in the time or the state is a switch."""

    def __init__(self, graph: Graph, leaves: Mapping[Node, Any], locate: bool, usual: Mapping[str, float]) -> None:
        """`usual` holds the file's own values of the parameters."""
        self.graph, self.leaves, self.locate, self.usual = graph, leaves, locate, usual
        self.values: dict[int, Array] = {}
        self.nearby: Evaluation | None = None
        self.takes_limits = True
        #: The value of a random number by its node. Without this each is at its mean.
        self.draw: Callable[[Node], Array] = lambda node: real(0.5 * (node[0] == "uniform"))

    def __call__(self, places: list[int]) -> list[Array]:
        for place in self.graph.below([i for i in places if i not in self.values]):
            if place not in self.values:
                self.values[place] = self._node(place)
        return [self.values[place] for place in places]

    def _node(self, place: int) -> Array:
        node = self.graph.nodes[place]
        if node[0] == "number" or node in self.leaves:
            return real(node[1] if node[0] == "number" else self.leaves[node])
        if node[0] in DRAWS:
            return self.draw(node)
        operation, x = node[0], [self.values[i] for i in node[1:]]
        if operation in ("*", "/") and (found := cancelled(self.graph, place)):
            sign, above, below, exponent = found
            top = functools.reduce(operator.mul, self(above), sign)
            bottom = functools.reduce(operator.mul, self(below), 1.0)
            return top / (bottom * exprel(self.values[exponent]))
        if operation in _PLAIN:
            return _PLAIN[operation](*x)
        if operation == "/":
            return self._divide(node[1], node[2])
        if operation == "table":
            return self._table(node[1], list(self.graph.source.tables.values())[int(self.graph.nodes[node[2]][1])])
        if operation == "^":
            return self._power(x[0], node[2])
        if operation == "if":
            # A step holds its branch a little beyond the switch, where that may be undefined.
            chosen, other = jnp.where(x[0] != 0, x[1], x[2]), jnp.where(x[0] != 0, x[2], x[1])
            return jnp.where(jnp.isnan(chosen), other, chosen) if self._moves(node[1]) else chosen
        return self._jump(operation, self._moves(place), *x)

    def _table(self, argument: int, table: Table) -> Array:
        """Beyond its ends every kind goes on straight, as in XPPAUT."""
        values, last = real(table.values), len(table.values) - 1
        position = (self.values[argument] - table.low) * (last / (table.high - table.low))
        straight = even_samples(position, values, False)
        if table.kind == "steps":
            return functions.held_sample(straight, self._jump("flr", self._moves(argument), position), values)
        return functions.cubic_samples(straight, position, values) if table.kind == "cubics" and last > 2 else straight

    def _moves(self, place: int) -> bool:
        needs = self.graph.needs[place]
        return self.locate and bool(needs & (TIME | STATE)) and not needs & RANDOM

    def _jump(self, operation: str, moves: bool, x: Array, *second: Array) -> Array:
        def positive(level: Array) -> Array:
            return switch(level, real(1), real(0)) if moves else real(level > 0)

        def floor(x: Array) -> Array:
            if not moves:
                return jnp.floor(x)
            # The switch holds whether the floor is odd, which fixes it for half a unit beyond either end.
            wave = -jnp.sin(math.pi * (x - 2 * functions.floor(x / 2)))
            odd = positive(wave + epsilon() * (x - 2 * functions.floor(x / 2) == 1))
            return functions.located_floor(x, 2 * functions.floor((x + 0.5 - odd) / 2) + odd)

        if operation in COMPARISONS:
            [y] = second
            level = x - y if operation in (">", "<=") else y - x
            return 1 - positive(level) if "=" in operation else positive(level)
        if operation == "mod":
            [y] = second
            return functions.remainder(x, y, floor(x / y))
        formulas = {
            "heav": lambda: 1 - positive(-x),
            "sign": lambda: positive(x) - positive(-x),
            "flr": lambda: floor(x),
            "ceil": lambda: -floor(-x),
            "cell": lambda: functions.floor(x),
        }
        return formulas[operation]()

    def _divide(self, top: int, bottom: int) -> Array:
        graph, x, y = self.graph, self.values[top], self.values[bottom]
        operation, *operands = graph.nodes[bottom]
        # A number plus an exponential is taken to be a sigmoid's divisor, which is never zero.
        nonzero = operation == "+" and {graph.nodes[i][0] for i in operands} == {"number", "exp"}
        if nonzero and all(graph.nodes[i][0] != "exp" for i in Quotient(graph, top).above):
            constant, term = sorted(operands, key=lambda i: graph.nodes[i][0] == "exp")
            return x * functions.compiled_sigmoid(self.values[graph.nodes[term][1]], graph.nodes[constant][1])
        if nonzero or (operation == "number" and operands[0]) or operation in ("exp", "cosh"):
            return x / y
        quotient = x / jnp.where(y == 0, _INSTEAD_OF_ZERO, y)
        if not self.takes_limits or not graph.needs[bottom] or not may_vanish_with_its_numerator(graph, bottom):
            return quotient
        near_x, near_y = self._perturbed(bool(graph.needs[bottom] & STATE))([top, bottom])
        both = functions.is_small(x / near_x, _VANISHED) & functions.is_small(y / near_y, _VANISHED)
        return jnp.where(both, near_x / near_y, quotient)

    def _perturbed(self, only_states: bool) -> "Evaluation":
        """The evaluation at a point nearby. It is made once, and all quotients share it."""
        if self.nearby is None:
            moving = [key for key in self.leaves if key[0] in ("state", "delayed") or not only_states]
            shifts = {key: epsilon() ** _PERTURBATION_POWER * (1 + _GOLDEN * i % 1) for i, key in enumerate(moving)}
            leaves = {key: x + shifts.get(key, 0) * (abs(x) + _LEAST_SIZE) for key, x in self.leaves.items()}
            self.nearby = Evaluation(self.graph, leaves, False, self.usual)
            self.nearby.takes_limits, self.nearby.draw = False, self.draw
        return self.nearby

    def _power(self, x: Array, exponent: int) -> Array:
        kind, *details = self.graph.nodes[exponent]
        usual = self.usual.get(details[0], math.nan) if kind == "parameter" else math.nan
        usual = details[0] if kind == "number" else usual
        y = self.values[exponent]
        if not (usual.is_integer() and abs(usual) <= _LARGEST_WHOLE_POWER):
            return functions.compiled_power(x, y)
        if kind == "number":
            return x ** int(usual)
        return functions.power_near(x, y, int(usual))
