"""From a file's text to its logical lines: comments gone, continuations joined, files included, arrays written out."""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from ...core.text import spelled_out
from .neighbours import Neighbours
from .problems import Included, Notes, Problem

#: One short line with a range can stand for any number of lines. These bound the memory and the time that it takes.
MOST_LINES, MOST_CHARACTERS = 50_000, 4_000_000
_RANGE = re.compile(r"\[\s*(\d{1,9})\s*\.\.\s*(\d{1,9})\s*\]")
_INDEX = re.compile(r"\[([^\[\]]*)\]")
_SIMPLE = re.compile(r"j([-+*][0-9]+)?|[0-9]+")
_TERM = re.compile(r"([+-]?)((?:j|[0-9]{1,9})(?:\*(?:j|[0-9]{1,9})){0,3})")


class Line(NamedTuple):
    number: int
    #: In lower case, with Greek letters as words. It keeps its indentation.
    text: str
    #: As it was written, for the name of a file.
    raw: str = ""


def _plain(text: str) -> str:
    if text.isascii():
        return text.lower()
    return "".join(spelled_out(c) if unicodedata.category(c) in ("Ll", "Lu") else c for c in text).lower()


def _is_comment(text: str) -> bool:
    return text.lstrip().startswith(("#", '"', "%")) and not re.fullmatch(r"\s*%\s*(\[.*\])?\s*", text)


def file_name(text: str) -> str:
    return text.strip().strip("\"'<>")


def _joined(text: str, notes: Notes, neighbours: Neighbours, within: tuple[str, ...] = ()) -> Iterator[Line]:
    """`within` names the included files that are being read, this one last."""
    rows, pending, first = text.split("\n"), list[str](), 0
    for count, row in enumerate(rows, 1):
        number = Included(count, within[-1]) if within else count
        if within and re.fullmatch(r"(?i)\s*(#done|d|do|don|done)\s*", row):
            return
        if match := re.fullmatch(r"(?i)\s*#include(?![\w-])([^#]*)(#.*)?", row):
            if not (name := file_name(match[1])) or name in within:
                raise Problem(number, f"{name} includes itself" if name else "#include needs the name of a file")
            yield from _joined(neighbours.text(name, number), notes, neighbours, (*within, name))
            continue
        if re.match(r"(?i)\s*tab\w*\s+\w+\s+[^%=\s]", row) and not pending:
            row = re.sub(r"\\(?=\S)", "/", row)  # a path from Windows, and no continuation
        if _is_comment(row) and not pending:
            if re.match(r"\s*%\w+\s*'\s*=", row):
                notes.add(
                    number, "this is taken as a comment, but to XPPAUT it defines a variable whose name begins with %"
                )
            if "\\" in row and number > 1 and any(r.strip() and not _is_comment(r) for r in rows[number : number + 1]):
                notes.add(
                    Included(count + 1, within[-1]) if within else count + 1,
                    "this line is read, but XPPAUT drops it because of the backslash in the comment above",
                )
            continue
        code, comment, _ = row.partition("#")
        if comment and re.match(r"\s*\w+\(0\)", code):
            notes.add(number, "the initial value is read as written, but because of the comment XPPAUT takes it as 0")
        code, backslash, _ = code.partition("\\")
        first = first if pending else number
        pending.append(code)
        if not backslash or number == len(rows):
            if (whole := "".join(pending)).strip():
                yield Line(first, _plain(whole).rstrip(), whole)
            pending = []


def _index(match: re.Match[str], j: int | None, number: int) -> str:
    """The whole number in brackets, such as j+1 or 2*j-1."""
    formula = re.sub(r"\s", "", match[1])
    terms = _TERM.findall(formula)
    signed = all(sign for sign, _ in terms[1:])
    if not terms or not signed or "".join(sign + term for sign, term in terms) != formula:
        raise Problem(number, f"an index must be a sum of products of j and whole numbers, not [{match[1][:30]}]")
    if j is None and "j" in formula:
        raise Problem(number, "[j] needs a range, as in x[1..10]")
    products = [(sign + term).replace("j", str(j)).split("*") for sign, term in terms]
    value = sum(math.prod(map(int, factors)) for factors in products)
    in_name = re.match(r"\w", match.string[match.start() - 1 : match.start()])
    if value < 0 and in_name:
        raise Problem(number, f"the index [{match[1]}] is {value}, and no name has a negative index")
    return f"({value})" if value < 0 else str(value)


def _span(match: re.Match[str], number: int) -> range:
    span = range(int(match[1]), int(match[2]) + 1)
    if not span or len(span) > MOST_LINES:
        raise Problem(number, f"the range {match[0]} must rise, and have at most {MOST_LINES:,} elements")
    return span


def _expanded(lines: Iterator[Line], notes: Notes) -> Iterator[Line]:
    def at(line: Line, j: int | None) -> Line:
        text = line.text if j is None else _RANGE.sub("[j]", line.text)
        if j is not None and not all(_SIMPLE.fullmatch(index.replace(" ", "")) for index in _INDEX.findall(text)):
            notes.add(line.number, "the index is worked out as written, but XPPAUT knows only [j+n], [j-n] and [j*n]")
        return line._replace(text=_INDEX.sub(lambda match: _index(match, j, line.number), text))

    for line in lines:
        text, span = line.text.strip(), _RANGE.search(line.text)
        if text.startswith("%") and span:
            block = []
            for inner in lines:
                if inner.text.strip() == "%":
                    break
                block.append(inner)
            else:
                raise Problem(line.number, "this block is never closed by a line with % alone")
            yield from (at(inner, j) for j in _span(span, line.number) for inner in block)
        elif span and not text.startswith("@"):
            if len({match.groups() for match in _RANGE.finditer(text)}) > 1:
                raise Problem(line.number, "a line can have only one range")
            yield from (at(line, j) for j in _span(span, line.number))
        elif not text.startswith("%"):
            if lone := re.match(r"(\w+)\[0\]\s*=", text):
                notes.add(
                    line.number, f"this defines {lone[1]}0, as in XPPAUT; an initial value is written {lone[1]}(0)="
                )
            yield at(line, None) if "=" in text and not text.startswith("@") else line


def logical_lines(text: str, notes: Notes, neighbours: Neighbours) -> Iterator[Line]:
    characters = 0
    for count, line in enumerate(_expanded(_joined(text, notes, neighbours), notes), 1):
        characters += len(line.text)
        if count > MOST_LINES or characters > MOST_CHARACTERS:
            limit = f"{MOST_LINES:,} lines or {MOST_CHARACTERS:,} characters"
            raise Problem(line.number, f"with its arrays written out, the file passes the limit of {limit}")
        yield line
