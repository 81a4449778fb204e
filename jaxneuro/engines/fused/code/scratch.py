"""Places arrays in scratch memory, so that those which are never needed at the same time share their bytes.

Time is counted in lines of generated code. An array is written whole where it is first mentioned, and lives until it
is last mentioned, or to the end of a loop that would come back to it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

#: Every array starts on a cache line.
ALIGNMENT = 64


@dataclass(eq=False)
class Loop:
    """Where a loop lies in the generated code."""

    #: The labels of its head and of the code after it.
    head: str
    after: str
    #: The lines of the branch that enters it and of the branch back to its head.
    first: int
    last: int
    #: The most times that it goes round, if that is known.
    trips: int | None
    #: The number of conditional branches that enclose it.
    branch_depth: int
    #: The loops directly inside it.
    inner: list["Loop"] = field(default_factory=list)

    @property
    def length(self) -> int:
        return self.last - self.first


@dataclass(eq=False)
class Reservation:
    itemsize: int
    bytes: int
    first: int
    last: int = 0
    #: The last loop that began after the array was made, and mentions it.
    outlasts: Loop | None = None

    def mention(self, line: int, enclosing: Sequence[Loop]) -> None:
        """`enclosing` holds the loops around the line, the outermost first."""
        self.last = line
        self.outlasts = next((loop for loop in enclosing if loop.first >= self.first), self.outlasts)

    @property
    def end(self) -> int:
        return max(self.first, self.last, self.outlasts.last if self.outlasts else 0)


def place(reservations: Iterable[Reservation]) -> tuple[dict[Reservation, int], int]:
    """The offset of each array, by first fit, and the bytes that all take.

    Only elements of one size share bytes. On a GPU the threads of a warp interleave their elements and may be at
    different lines, so one thread's short element must never lie inside another's long one.
    """
    waiting, offsets, total = sorted(reservations, key=lambda own: own.first), dict[Reservation, int](), 0
    for itemsize in sorted({own.itemsize for own in waiting}, reverse=True):
        base, taken = total, list[tuple[int, int, int]]()
        for own in (own for own in waiting if own.itemsize == itemsize):
            taken = sorted(other for other in taken if other[2] >= own.first)
            offset, size = base, ALIGNMENT * math.ceil(own.bytes / ALIGNMENT)
            for start, stop, _ in taken:
                if offset + size <= start:
                    break
                offset = stop
            taken.append((offset, offset + size, own.end))
            offsets[own], total = offset, max(total, offset + size)
    return offsets, total
