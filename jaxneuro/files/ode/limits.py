"""Finds the gating rates that are 0/0 at one voltage, such as (v + 40)/(1 − exp(−(v + 40)/10)).

Where the same factor stands above and in the exponent, it is cancelled, and what is left is `exprel`. That is exact,
and so are its derivatives. Other quotients with a difference of exponentials below are left to `evaluation`.
"""

from .graph import PARAMETER, Graph, Node

#: Products and sums are taken apart only this far. Gating rates are much shorter, and shared nodes could otherwise
#: unfold into exponentially many factors or terms.
_MOST_FACTORS, _MOST_TERMS = 40, 8


class Quotient:
    """A node as ± a product of nodes over a product of nodes."""

    def __init__(self, graph: Graph, place: int) -> None:
        self.sign, self.above, self.below = 1.0, list[int](), list[int]()
        waiting = [(place, True)]
        while waiting:
            place, upright = waiting.pop()
            operation, *operands = graph.nodes[place]
            if operation in ("*", "/", "neg") and len(self.above) + len(self.below) + len(waiting) < _MOST_FACTORS:
                self.sign *= -1 if operation == "neg" else 1
                waiting += [(i, upright ^ (operation == "/" and k == 1)) for k, i in enumerate(operands)]
            else:
                (self.above if upright else self.below).append(place)


def _terms(graph: Graph, place: int, sign: int = 1) -> list[tuple[Node, int]]:
    """A short sum as its signed terms, in a fixed order."""
    terms, waiting = list[tuple[Node, int]](), [(place, sign)]
    while waiting:
        place, sign = waiting.pop()
        operation, *operands = graph.nodes[place]
        if operation in ("+", "-", "neg") and len(terms) + len(waiting) < _MOST_TERMS:
            *others, last = operands
            waiting += [*((i, sign) for i in others), (last, sign if operation == "+" else -sign)]
        else:
            terms.append((("number", sign * operands[0]), 0) if operation == "number" else (("node", place), sign))
    return sorted(terms)


def _exponent(graph: Graph, place: int) -> tuple[int, int] | None:
    """u and the sign, if the node is ±(exp(u) − 1)."""
    if graph.nodes[place][0] in ("+", "-") and len(terms := _terms(graph, place)) == 2:
        ((kind, node), sign), (constant, _) = terms
        if kind == "node" and constant == ("number", -sign) and graph.nodes[node][0] == "exp":
            return graph.nodes[node][1], sign
    return None


def cancelled(graph: Graph, place: int) -> tuple[float, list[int], list[int], int] | None:
    """A sign, the factors above, those below, and u, if the node is their quotient over exprel(u)."""
    whole = Quotient(graph, place)
    for divisor in whole.below:
        if found := _exponent(graph, divisor):
            exponent = Quotient(graph, found[0])
            for factor, top, flip in ((f, t, s) for f in exponent.above for t in whole.above for s in (1, -1)):
                # The factor must be what makes u vary, parameters aside, so that u vanishes where it does.
                needs, wanted = graph.needs[factor], graph.needs[found[0]] & ~PARAMETER
                if needs and needs >= wanted and _terms(graph, factor) == _terms(graph, top, flip):
                    whole.above.remove(top)
                    whole.below.remove(divisor)
                    exponent.above.remove(factor)
                    sign = whole.sign * exponent.sign * found[1] * flip
                    return sign, whole.above + exponent.below, whole.below + exponent.above, found[0]
    return None


def may_vanish_with_its_numerator(graph: Graph, divisor: int) -> bool:
    """Whether the divisor has a factor that is a difference with an exponential in it, or a sinh or tanh."""

    def is_suspect(place: int) -> bool:
        if graph.nodes[place][0] not in ("+", "-"):
            return graph.nodes[place][0] in ("sinh", "tanh")
        terms = _terms(graph, place)
        signs = {sign or (1 if key[1] > 0 else -1) for key, sign in terms}
        return len(signs) > 1 and any(kind == "node" and graph.nodes[i][0] == "exp" for (kind, i), _ in terms)

    return any(map(is_suspect, Quotient(graph, divisor).above))
