"""Parses a formula into postfix form, by precedence climbing."""

import math
import re
from typing import Any

from .problems import Notes, Problem

#: Each item is ("number", value), ("name", name), ("call", name, count), ("sum", body), ("if",) or (operator,).
Postfix = list[tuple[Any, ...]]
#: Each level takes a few frames of Python's stack, which by default holds 1000.
MOST_DEPTH = 100
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?"
#: Word characters, less the superscripts, subscripts and fractions that `\w` would let into a name.
NAME = r"[^\W\u00b2\u00b3\u00b9\u00bc-\u00be\u2070-\u209f]+"
_TOKEN = re.compile(rf"\s*(?:({NUMBER})(?![\w.])|(i'|{NAME})|(\*\*|&&|\|\||[<>=!]=|[-+*/^(),<>&|]))")
_SPELLINGS = {"**": "^", "&&": "&", "||": "|"}
COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
#: How tightly each operator binds, in mathematics and in XPPAUT.
_PLAIN = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 3), "+": 4, "-": 4, "*": 5, "/": 5, "^": 6}
_XPPAUT = {"|": 4, "&": 5, **dict.fromkeys(COMPARISONS, 6), "+": 4, "-": 4, "*": 5, "/": 5, "^": 6}


def _tokens(text: str, line: int) -> Postfix:
    tokens: Postfix = []
    text, place = text.strip(), 0
    while place < len(text):
        if not (match := _TOKEN.match(text, place)):
            raise Problem(line, f"cannot read {text[place:].strip()[:20]!r} in a formula")
        number, name, operator = match.groups()
        if number and not math.isfinite(float(number)):
            raise Problem(line, f"the number {number[:20]} is too large")
        operator = _SPELLINGS.get(operator, operator)
        tokens.append(("number", float(number)) if number else ("name", name) if name else (operator,))
        place = match.end()
    return [*tokens, ("end",)]


class _Parser:
    def __init__(self, tokens: Postfix, precedence: dict[str, int], line: int) -> None:
        self.tokens, self.precedence, self.line, self.place, self.depth = tokens, precedence, line, 0, 0
        self.output: Postfix = []
        #: Whether it has a sign where XPPAUT allows none, so that XPPAUT has no reading of it.
        self.xppaut_rejects = False

    def whole(self) -> Postfix:
        self.formula(0)
        self.expect("end")
        return self.output

    def take(self, *token: str) -> bool:
        found = self.tokens[self.place] == token
        self.place += found
        return found

    def expect(self, *token: str) -> None:
        if not self.take(*token):
            raise self.unexpected("an operator" if token == ("end",) else repr(token[-1]))

    def unexpected(self, wanted: str) -> Problem:
        found = self.tokens[self.place][-1]
        shown = f"{found:g}" if isinstance(found, float) else repr(found)
        where = "at the end of the formula" if found == "end" else f"before {shown}"
        return Problem(self.line, f"expected {wanted} {where}")

    def bracket(self) -> None:
        self.expect("(")
        self.formula(0)
        self.expect(")")

    def formula(self, least: int) -> None:
        """An operand, and every operator after it that binds more tightly than `least`."""
        self.depth += 1
        if self.depth > MOST_DEPTH:
            raise Problem(self.line, f"the formula is nested more deeply than the limit of {MOST_DEPTH}")
        self.operand(least)
        last = ""
        while self.precedence.get(operator := self.tokens[self.place][0], 0) > least:
            if self.precedence is _PLAIN and operator == "^" and last == "^":
                raise Problem(self.line, "a^b^c is ambiguous: write (a^b)^c, as XPPAUT reads it, or a^(b^c)")
            if self.precedence is _PLAIN and operator in COMPARISONS and last in COMPARISONS:
                raise Problem(self.line, "a<b<c compares c with 0 or 1; write (a<b)&(b<c)")
            self.place += 1
            self.formula(self.precedence[operator])
            self.output.append((last := operator,))
        self.depth -= 1

    def operand(self, least: int) -> None:
        token = self.tokens[self.place]
        if token in (("-",), ("+",)) or (token == ("name", "not") and self.tokens[self.place + 1] != ("(",)):
            self.xppaut_rejects |= least > 0 and token[-1] != "not"
            self.place += 1
            self.formula(max(least, self.precedence["*"]))
            if token != ("+",):
                self.output.append(("neg",) if token == ("-",) else ("call", "not", 1))
        elif token == ("(",):
            self.bracket()
        elif token[0] not in ("number", "name"):
            raise self.unexpected("a number, a name or a bracket")
        else:
            self.place += 1
            self.call(token[1]) if token[0] == "name" and self.take("(") else self.output.append(token)

    def call(self, name: str) -> None:
        count = 1
        self.formula(0)
        while self.take(","):
            self.formula(0)
            count += 1
        self.expect(")")
        if (name, count) == ("if", 1):
            for word in ("then", "else"):
                self.expect("name", word)
                self.bracket()
            self.output.append(("if",))
        elif (name, count) == ("sum", 2):
            self.expect("name", "of")
            start = len(self.output)
            self.bracket()
            self.output[start:] = [("sum", self.output[start:])]
        else:
            self.output.append(("call", name, count))


def parse(text: str, line: int, notes: Notes) -> Postfix:
    """It is read as mathematics would read it, with a warning if XPPAUT groups it otherwise."""
    if re.search(r"\bint\s*[\[{]", text):
        raise Problem(line, "Volterra integrals are not supported")
    tokens = _tokens(text, line)
    plain = _Parser(tokens, _PLAIN, line)
    formula = plain.whole()
    logical = any(token[0] in (*COMPARISONS, "&", "|") for token in tokens)
    if logical and not plain.xppaut_rejects and _Parser(tokens, _XPPAUT, line).whole() != formula:
        notes.add(
            line,
            "arithmetic is done before comparisons, & and |, but XPPAUT binds those more tightly "
            "(it reads a+b<c as a+(b<c)); add brackets",
        )
    return formula
