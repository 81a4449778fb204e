"""Sorts logical lines into declarations."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from .expressions import NAME, NUMBER, Postfix, parse
from .lines import Line, file_name
from .neighbours import Neighbours, Table, read_table
from .problems import Notes, Problem

#: The keywords of what is not supported, with the letters that XPPAUT needs of each.
_REFUSED = {
    "markov": (2, "a Markov process (markov)"),
    "volterra": (4, "a Volterra equation"),
    "special": (2, "special"),
    "solve": (3, "an algebraic equation (solve)"),
    "export": (2, "a C library (export)"),
    "options": (3, "an options file"),
}
#: The keywords of what does not bear on an orbit, likewise.
_IGNORED = {"bdry": 1, "bndry": 1, "boundary": 1, "set": 3, "only": 4, "end": 3}
_LISTS = {"p": "parameters", "n": "numbers", "i": "initial"}


class Definition(NamedTuple):
    line: int
    formula: Postfix
    arguments: tuple[str, ...] = ()


class Event(NamedTuple):
    line: int
    sign: int
    condition: Postfix
    assignments: list[tuple[str, Postfix]]


@dataclass
class Source:
    notes: Notes
    neighbours: Neighbours
    #: What each name is: "parameter", "state", "fixed", "derived", "function", "table" or "wiener".
    kinds: dict[str, str] = field(default_factory=dict)
    #: A table's formula is four in a row: its size, its two ends and its value.
    definitions: dict[str, Definition] = field(default_factory=dict)
    initial: dict[str, Definition] = field(default_factory=dict)
    #: What was last written as x(0)=, and the tables that come from files.
    history: dict[str, Definition] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    auxiliary: dict[str, Definition] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    #: Each option's name, value and line, and whether XPPAUT overlooks it.
    options: list[tuple[str, str, int, bool]] = field(default_factory=list)
    #: Whether some equation is written x(t+1)=.
    discrete: bool = False

    def named(self, kind: str) -> list[str]:
        return [name for name, own in self.kinds.items() if own == kind]

    def define(self, name: str, kind: str, definition: Definition) -> None:
        if name in ("t", "pi", "if", "then", "else", "_fields", "_replace") or name.startswith("__"):
            raise Problem(definition.line, f"{name} is a reserved name")
        if name in self.kinds and (self.kinds[name], self.definitions[name][1:]) != (kind, definition[1:]):
            raise Problem(definition.line, f"{name} is already defined on line {self.definitions[name].line}")
        self.kinds[name], self.definitions[name] = kind, definition


def _items(text: str, line: int) -> Iterator[tuple[str, str, str]]:
    """The name, the equals sign with its spaces, and the value of each item in a list."""
    place, text = 0, text.strip(" \t,;")
    item = re.compile(r"([^\s,;=]+)(?:(\s*=\s*)([^\s,;]*(?:\s+[-+*/^]\s+[^\s,;=]+|\s*[*/^]\s*[^\s,;=]+)*))?[\s,;]*")
    while place < len(text):
        if not (match := item.match(text, place)):
            raise Problem(line, f"expected name=value, not {text[place:][:20]!r}")
        if re.fullmatch(rf"[-+]?{NUMBER}", match[1]) and not match[2]:
            raise Problem(line, f"the number {match[1][:20]} has no name; decimals are written with a point")
        yield match[1], match[2] or "", match[3] or ""
        place = match.end()


def _value(source: Source, name: str, text: str, line: int) -> Definition:
    if re.fullmatch(rf"[-+]?{NUMBER}", text.strip()):
        return Definition(line, parse(text, line, source.notes))
    lead, shown = re.match(rf"\s*([-+]?{NUMBER})", text), f"{name}={text.strip()[:40]}"
    try:
        formula = parse(text, line, source.notes)
    except Problem:
        formula = []
    if not formula or any(item[0] == "name" and re.match(NUMBER, item[1]) for item in formula):
        if not lead:
            raise Problem(line, f"the value of {name} must be a number, not {text.strip()[:30]!r}")
        source.notes.add(line, f"{shown} is no number; it is taken as {float(lead[1]):g}, as in XPPAUT")
        return Definition(line, parse(lead[1], line, source.notes))
    is_random = any(item[0] == "call" and item[1] in ("ran", "normal") for item in formula)
    shown = text.strip()[:40] if is_random else shown  # an array would repeat the note for each element
    is_history = name.endswith(")") and any(item[:2] == ("name", "t") for item in formula)
    use = "gives the history and the start, but for the start" if is_history else "is worked out once, as written, but"
    source.notes.add(line, f"{shown} {use} XPPAUT takes it as {lead[1] if lead else 0}")
    return Definition(line, formula)


def _list(source: Source, kind: str, text: str, line: int) -> None:
    for name, equals, value in _items(text, line):
        if kind != "initial" and "(" in name:
            source.notes.add(line, f"{name} is no name for a parameter, and is ignored")
            continue
        if equals.startswith("=") and equals != "=" and value.strip("+-0."):
            source.notes.add(line, f"{name} is read as {value}, but because of the space XPPAUT 6 takes it as 0")
        definition = _value(source, name, value if equals else "0", line)
        if kind == "initial":
            source.initial[name.removesuffix("(0)")] = definition
        else:
            source.define(name, "parameter", definition)


def _options(source: Source, text: str, line: int) -> None:
    for i, (name, equals, value) in enumerate(_items(text.strip().removeprefix("@"), line)):
        dropped = equals != "=" or not text.startswith("@") or (i == 0 and not text[1:2].isspace())
        source.options.append((name, value, line, dropped))


def _event(source: Source, text: str, line: int) -> None:
    match = re.fullmatch(r"\s*([-+]?[01])\s+(\{[^{}]*\}|[^{}]+)\s*\{([^{}]*)\}", text)
    if not match:
        raise Problem(line, "an event is written: global 1 v-30 {v=c; u=u+d}, with the sign 1, -1 or 0")
    assignments = []
    for part in filter(str.strip, re.split(rf";|,(?=\s*{NAME}\s*=(?!=))", match[3])):
        name, equals, formula = part.partition("=")
        if not equals:
            raise Problem(line, f"expected name=formula in the event, not {part.strip()[:20]!r}")
        assignments.append((name.strip(), parse(formula, line, source.notes)))
    condition = parse(match[2].strip().strip("{}"), line, source.notes)
    source.events.append(Event(line, int(match[1]), condition, assignments))


def _table(source: Source, text: str, line: int, raw: str) -> None:
    words = text.split(None, 5)
    if len(words) > 1 and words[1][0] not in "%@" and re.fullmatch(NAME, words[0]):
        name, written = (file_name(own.split(None, skipped)[-1]) for own, skipped in ((text, 1), (raw, 2)))
        name = name if "[" in written else written  # an array's index has been worked out only in the first
        source.define(words[0], "table", Definition(line, [("file", name)], ("t",)))
        source.tables[words[0]] = read_table(source.neighbours.text(name, line), name, line, source.notes)
        return
    if len(words) < 6 or words[1] != "%":
        raise Problem(line, "a table is written: table f data.tab, or table f % 101 0 10 sin(t)")
    formula = [item for word in words[2:] for item in parse(word, line, source.notes)]
    source.define(words[0], "table", Definition(line, formula, ("t",)))


def _equation(source: Source, left: str, right: str, line: int) -> bool:
    """Whether `left=right` is a definition of some kind."""
    name, notes = re.sub(r"\s*([()/',+])\s*", r"\1", left.strip()), source.notes
    if match := re.fullmatch(rf"({NAME})\(0\)", name):
        if (left.rstrip() != left and right.lstrip().startswith("-")) or re.search(r"\s\(", left.strip()):
            notes.add(line, "the initial value is read as written, but because of the spaces XPPAUT takes it as 0")
        source.initial[match[1]] = source.history[match[1]] = _value(source, name, right, line)
    elif match := re.fullmatch(rf"({NAME})'|d({NAME})/d\w+|({NAME})\(t\+1\)", name):
        if match[2] and re.search(r"\s/", left):
            notes.add(
                line, "this is read as an equation, but because of the space XPPAUT takes it as the end of the file"
            )
        source.discrete |= bool(match[3])
        source.define(match[1] or match[2] or match[3], "state", Definition(line, parse(right, line, notes)))
    elif match := re.fullmatch(rf"({NAME})\(({NAME}(?:,{NAME})*)\)", name):
        arguments = tuple(match[2].split(","))
        if len(set(arguments)) < len(arguments) or any(re.fullmatch(NUMBER, word) for word in arguments):
            raise Problem(line, f"the arguments of {match[1]} must be different names")
        source.define(match[1], "function", Definition(line, parse(right, line, notes), arguments))
    elif name == "0":
        raise Problem(line, "an algebraic equation (0=) is not supported")
    elif match := re.fullmatch(rf"(!?)\s*({NAME})", name):
        # A fixed variable that is a plain number is a parameter in all but name, and may as well be scanned.
        constant = re.fullmatch(rf"[-+]?{NUMBER}", right.strip())
        kind = "parameter" if constant else "derived" if match[1] else "fixed"
        source.define(match[2], kind, Definition(line, parse(right, line, notes)))
    else:
        return False
    return True


def _keyword(source: Source, word: str, rest: str, line: int, raw: str) -> bool:
    """Whether the line begins with a keyword. XPPAUT goes by its first letters."""
    for keyword, (least, what) in _REFUSED.items():
        if keyword.startswith(word) and len(word) >= least:
            raise Problem(line, f"{what} is not supported")
    if "wiener".startswith(word) or word == "weiner":
        for name, _, _ in _items(rest, line):
            source.define(name, "wiener", Definition(line, []))
    elif word[0] in _LISTS and ("=" in rest or _LISTS[word[0]].startswith(word) or word == "params"):
        _list(source, _LISTS[word[0]], rest, line)
    elif (word[0] == "g" and "{" in rest) or word == "global":
        _event(source, rest, line)
    elif word.startswith("au") and "=" in rest:
        name, _, formula = rest.partition("=")
        source.auxiliary[re.sub(r"\s", "", name)] = Definition(line, parse(formula, line, source.notes))
    elif ("table".startswith(word) and len(word) > 1) or word == "tabular":
        _table(source, rest, line, raw)
    else:
        return any(keyword.startswith(word) and len(word) >= least for keyword, least in _IGNORED.items())
    return True


def read_statements(lines: Iterator[Line], notes: Notes, neighbours: Neighbours) -> Source:
    source = Source(notes, neighbours)
    for count, (line, text, raw) in enumerate(lines):
        left, equals, right = text.partition("=")
        word, rest = [*text.split(None, 1), ""][:2]
        if count == 0 and re.match(r"\s*[1-9][0-9]*(\s|$)", text) and not equals:
            raise Problem(line, "the old style of file, which begins with the number of equations, is not supported")
        if word.startswith("@"):
            _options(source, text, line)
        elif equals and _equation(source, left, right, line):
            continue
        elif word.startswith("d") and word.isalpha():
            if not "done".startswith(word):
                notes.add(line, f"{word!r} ends the file, as any word that begins with d does in XPPAUT")
            break
        elif not (word.isalpha() and _keyword(source, word, rest, line, raw)):
            if equals and not word.isalpha():
                raise Problem(line, f"{left.strip()[:30]!r} is not something that can be defined")
            notes.add(line, f"this line is ignored, since {word[:20]!r} is no keyword; a comment begins with #")
    return source
