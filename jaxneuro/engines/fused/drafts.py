"""A draft is a kernel that LLVM has not optimised: a quarter of the time to compile, and a few times that to run.

It has the bits of the optimised kernel, since the engine fixes every rounding itself. It counts its work in lines of
code, and gives up in the middle of a call once optimising would have been cheaper. The call is then made again.
"""

import re

from .code.builder import Builder

#: A draft may execute so many times its own length. That takes about half as long as optimising it.
WORK_PER_LINE = 50_000
#: The work that is left is an int64, so many bytes before the scratch memory. It is negative if the draft gave up.
COUNTER_BYTES = 64
_MARK = re.compile(r"; (loop\d+) costs (\d+)")
_CHARGE = rf"""%\1.at = getelementptr i8, ptr %scratch, i64 -{COUNTER_BYTES}
    %\1.had = load i64, ptr %\1.at
    %\1.left = sub i64 %\1.had, \2
    store i64 %\1.left, ptr %\1.at
    %\1.spent = icmp slt i64 %\1.left, 0
    br i1 %\1.spent, label %\1.quit, label %\1.again
\1.quit:
    ret void
\1.again:"""


def mark_loops(b: Builder) -> None:
    """Ends each loop with a comment that gives its own lines: those outside the loops in it."""
    for loop in b.loops:
        own = loop.length - sum(inner.length for inner in loop.inner)
        b.lines[loop.last] = f"; {loop.head} costs {own}\n{b.lines[loop.last]}"


def counting(text: str) -> str:
    """The source with those comments made into code."""
    return _MARK.sub(_CHARGE, text)
