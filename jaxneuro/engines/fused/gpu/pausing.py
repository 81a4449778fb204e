"""Rewrites a point's code so that it can stop at the head of any long loop, and go on in a later call.

The variables that are live at the head of such a loop are *resident*: their home is the point's scratch memory, which
outlasts the call. Outer loops, and the code between loops, use them there. A hot loop keeps those that it mentions in
registers, and writes them back when it ends, pauses or enters another long loop. So pausing saves little, and what a
hot loop does not use takes none of its registers.

Long loops are numbered from 1 in the order in which they begin. A call that resumes at loop k descends to it through
the heads of the loops around it. No branch enters a loop from the side, so the control flow stays reducible, which a
GPU needs to bring a warp's threads together again. No arithmetic is changed, so neither is any bit of the result.

The caller defines `%saved`, the number of the loop to resume at or else 0, and `%place`, where that is stored. It also
defines the functions `@overdue`, which is given `%began` and `%allowed`, and `@halt`.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..code.builder import RARELY, Builder
from ..code.scratch import Loop, Reservation
from ..passes import reachable

#: A loop that surely ends within so many instructions need not pause. That is 10 ms where a GPU is slowest: in float64
#: on a full desktop card, at about 250 cycles for each instruction of a thread.
_SHORT = 100_000
_VARIABLE = re.compile(r"%(?:v|cell|at)\d+")
_CELL_STORE = re.compile(r"store .*, ptr (%cell\d+)$")


class _Line(NamedTuple):
    text: str
    writes: str | None
    reads: list[str]


@dataclass(eq=False)
class _Region:
    """A long loop, or with the number 0 the whole program. Its own lines are those outside its children."""

    number: int
    loop: Loop
    parent: "_Region | None" = None
    children: list["_Region"] = field(default_factory=list)
    #: The resident variables that it keeps in registers, and those of them that it changes.
    cached: set[str] = field(default_factory=set)
    changed: set[str] = field(default_factory=set)

    @property
    def is_hot(self) -> bool:
        """Whether the time goes into its own lines: it has children only in branches, and they are the smaller part."""
        inner = sum(child.loop.length for child in self.children)
        aside = all(child.loop.branch_depth > self.loop.branch_depth for child in self.children)
        return bool(self.number) and aside and 2 * inner < self.loop.length


def make_pausable(b: Builder) -> int:
    """Rewrites the builder's lines. Returns the most 32-bit registers that a hot loop's resident variables take."""
    lines, regions = _without_dead_code(b.lines), _regions(b.loops, len(b.lines))
    live = _live_at_labels(lines)
    resident = set[str]().union(*(live[region.loop.head] for region in regions[1:]))
    owners = [regions[0]] * len(lines)
    for region in regions[1:]:
        owners[region.loop.first + 1 : region.loop.last + 1] = [region] * region.loop.length
    hot = {region for region in regions if region.is_hot}
    for line, owner in zip(lines, owners, strict=True):
        if owner in hot:
            owner.changed |= resident.intersection([line.writes])
            owner.cached |= resident.intersection([line.writes, *line.reads])
    _reserve_homes(b, lines, resident)
    b.lines = list(_Rewriter(b, live, resident).program(lines, owners, regions))
    sizes = [sum(b.types[name][0].itemsize // 4 for name in own.cached & live[own.loop.head]) for own in hot]
    return max(sizes, default=0)


def _without_dead_code(texts: list[str]) -> list[_Line]:
    """A variable that only feeds itself must not be saved, or LLVM could not drop it. Dead lines are left blank."""
    lines, sources = [], defaultdict[str | None, list[str | None]](list)
    for text in texts:
        names = _VARIABLE.findall(text)
        writes = names.pop(0) if text[0] == "%" else names.pop() if _CELL_STORE.match(text) else None
        lines.append(_Line(text, writes, names))
        sources[writes] += names
    useful = reachable(sources[None], sources) | {None}  # a line that writes no variable is there for its effect
    return [line if line.writes in useful else _Line("", None, []) for line in lines]


def _cost(loop: Loop) -> float:
    """A bound on the instructions that a loop runs. It is infinite if the trips of some loop in it are not known."""
    return (loop.length + sum(map(_cost, loop.inner))) * (float("inf") if loop.trips is None else max(loop.trips, 1))


def _regions(loops: list[Loop], length: int) -> list[_Region]:
    regions = [_Region(0, Loop("", "", -1, length, None, 0))]
    for loop in (loop for loop in loops if _cost(loop) > _SHORT):
        parent = next(region for region in reversed(regions) if region.loop.last > loop.last)
        regions.append(_Region(len(regions), loop, parent))
        parent.children.append(regions[-1])
    return regions


def _live_at_labels(lines: list[_Line]) -> dict[str, set[str]]:
    """The variables that may be read, before they are written, after each label: the usual backward data flow."""
    live, written, successors = (defaultdict[str, set[str]](set) for _ in range(3))
    label = ""
    for text, writes, reads in lines:
        if text.endswith(":"):
            label = text[:-1]
        elif text.startswith("br "):
            successors[label] = set(re.findall(r"label %(\w+)", text))
        live[label].update(name for name in reads if name not in written[label])
        written[label].add(writes or "")
    size = -1
    while size < (size := sum(map(len, live.values()))):
        for label in reversed(successors):
            for successor in successors[label]:
                live[label] |= live[successor] - written[label]
    return live


def _reserve_homes(b: Builder, lines: list[_Line], resident: set[str]) -> None:
    beginning, enclosing = {loop.first: loop for loop in b.loops}, list[Loop]()
    for number, line in enumerate(lines):
        if number in beginning:
            enclosing.append(beginning[number])
        for name in (name for name in (line.writes, *line.reads) if name in resident):
            size = b.types[name][0].itemsize
            home = b.reservations.setdefault(f"{name}.home", Reservation(size, size * b.lanes * b.threads, number))
            home.mention(number, enclosing)
        if enclosing and enclosing[-1].last == number:
            enclosing.pop()


class _Rewriter:
    def __init__(self, b: Builder, live: dict[str, set[str]], resident: set[str]) -> None:
        self.b, self.live, self.resident = b, live, resident

    def program(self, lines: list[_Line], owners: list[_Region], regions: list[_Region]) -> Iterator[str]:
        cached = sorted(set[str]().union(*(region.cached for region in regions)))
        self.b.entry += [f"{name}.cached = alloca {self._type(name)}" for name in cached]
        self.b.entry += ["%seeking = alloca i32"]
        edges = {region.loop.first: self._entering(region) for region in regions[1:]}
        edges |= {region.loop.last: self._repeating(region) for region in regions[1:]}
        labels = {region.loop.first + 1: self._descending(region) for region in regions[1:]}
        labels |= {region.loop.last + 1: self._leaving(region) for region in regions[1:]}
        yield "store i32 %saved, ptr %seeking"
        yield from self._descending(regions[0])
        for number, (line, owner) in enumerate(zip(lines, owners, strict=True)):
            if line.text:
                yield from edges[number] if number in edges else self._line(line, owner)
                yield from labels.get(number, ())

    def _type(self, name: str) -> str:
        return self.b.type(*self.b.types[name])

    def _line(self, line: _Line, owner: _Region) -> Iterator[str]:
        def where(name: str) -> str:
            return f"{name}.cached" if name in owner.cached else f"{name}.home"

        renamed = {}
        for name in dict.fromkeys(name for name in (line.writes, *line.reads) if name in self.resident):
            if name.startswith("%cell"):
                renamed[name] = where(name)
            elif name != line.writes:
                renamed[name] = self.b.fresh("%v")
                yield f"{renamed[name]} = load {self._type(name)}, ptr {where(name)}"
        yield _VARIABLE.sub(lambda found: renamed.get(found[0], found[0]), line.text) if renamed else line.text
        if line.writes in self.resident and line.writes not in renamed:
            yield f"store {self._type(line.writes)} {line.writes}, ptr {where(line.writes)}"

    def _copies(self, names: Iterable[str], source: str, target: str) -> Iterator[str]:
        for name in sorted(names):
            value, kind = self.b.fresh("%v"), self._type(name)
            yield from (f"{value} = load {kind}, ptr {name}.{source}", f"store {kind} {value}, ptr {name}.{target}")

    def _entering(self, region: _Region) -> Iterator[str]:
        assert region.parent
        head, live = region.loop.head, self.live[region.loop.head]
        yield from self._copies(region.parent.changed & live, "cached", "home")
        yield from (f"br label %{head}.enter", f"{head}.enter:")
        yield from self._copies(region.cached & live, "home", "cached")
        yield f"br label %{head}"

    def _descending(self, region: _Region) -> Iterator[str]:
        """Where a region starts: on to the child that holds the loop which is sought, if any does."""
        own = f"region{region.number}"
        if region.children:
            yield f"%{own}.sought = load i32, ptr %seeking"
            yield f"%{own}.deeper = icmp sgt i32 %{own}.sought, {region.number}"
            yield from (f"br i1 %{own}.deeper, label %{own}.find, label %{own}, {RARELY}", f"{own}.find:")
            for child in region.children[:0:-1]:
                head = child.loop.head
                yield f"%{head}.holds = icmp sge i32 %{own}.sought, {child.number}"
                yield from (f"br i1 %{head}.holds, label %{head}.enter, label %{head}.before", f"{head}.before:")
            yield from (f"br label %{region.children[0].loop.head}.enter", f"{own}:")
        yield "store i32 0, ptr %seeking"

    def _repeating(self, region: _Region) -> Iterator[str]:
        """The clock is read at the end of a trip, so every call gets further."""
        head = region.loop.head
        yield f"%{head}.late = call i1 @overdue(i32 %began, i32 %allowed)"
        yield from (f"br i1 %{head}.late, label %{head}.pause, label %{head}, {RARELY}", f"{head}.pause:")
        yield from self._copies(region.changed & self.live[head], "cached", "home")
        yield from (f"store i32 {region.number}, ptr %place", "call void @halt()", "unreachable")

    def _leaving(self, region: _Region) -> Iterator[str]:
        assert region.parent
        live = self.live[region.loop.after]
        yield from self._copies(region.changed & live, "cached", "home")
        yield from self._copies(region.parent.cached & live, "home", "cached")
