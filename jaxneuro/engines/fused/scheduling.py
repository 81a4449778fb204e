"""Instruction scheduling: interleaves the independent chains of arithmetic in a long basic block.

The code comes out one exponential after another, and each is a chain in which an instruction waits for the last. A
processor looks only a hundred or so instructions ahead, so it overlaps two such chains where it has room for eight.
Only the order changes, so no bit of a result does.
"""

import heapq
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

#: A block of fewer lines fits in the processor's own window, or nearly, and gains nothing.
_FEWEST_LINES = 600
#: A kernel is judged by its block with the most sums and products, which is nearly always its step. With fewer than
#: this, the long blocks are only housekeeping.
_FEWEST_SUMS = 400
#: Interleaving pays only if this share of the instructions read the result of the one just before. Elementary
#: functions give 0.55 to 0.8. A polynomial field gives 0.3 or less, and is better left to LLVM.
_LEAST_CHAINED = 0.5
#: It must also have at most so many values alive for each register. With more, LLVM's order spills fewer: on a Zen 3,
#: networks with 5 to 18 took 1.05 to 1.6 times as long when interleaved.
_MOST_ALIVE = 4
_SUM = re.compile(r" = (?:fadd|fsub|fmul) |@llvm\.(?:fma|fmuladd)\.")
_NAME = re.compile(r"%[\w.]+")
#: The lines between one label or branch and the next.
_BLOCK = re.compile(r"(?:^(?:%|store |call ).*\n)+", re.MULTILINE)
#: The intrinsics that only compute. Any other call may write to memory.
_PURE = re.compile(r"@llvm\.(fma|fmuladd|fabs|copysign|sqrt|floor|ceil|trunc|rint)\.")


class _Cost(NamedTuple):
    #: The cycles until the result is ready, and whether the instruction occupies a vector unit.
    latency: int
    issues: bool


#: Round figures for recent x86 cores. Any other operation takes one cycle on a vector, and none on a scalar.
_FREE, _QUICK, _ARITHMETIC, _DIVISION = _Cost(0, False), _Cost(1, True), _Cost(4, True), _Cost(23, True)
_COSTS = dict.fromkeys(("fneg", "bitcast", "insertelement", "shufflevector", "load", "store"), _FREE)
_COSTS |= dict.fromkeys(("fadd", "fsub", "fmul", "fcmp", "fma", "fmuladd", "floor", "ceil", "rint"), _ARITHMETIC)
_COSTS |= dict.fromkeys(("fdiv", "sqrt"), _DIVISION)


def is_worth_interleaving(text: str, registers: int) -> bool:
    """Whether the kernel waits on its chains, and not on the spills from so many vector registers."""
    long = (block for block in _BLOCK.findall(text) if block.count("\n") >= _FEWEST_LINES)
    sums, step = max(((len(_SUM.findall(block)), block) for block in long), default=(0, ""))
    if sums < _FEWEST_SUMS:
        return False
    costs, needs = zip(*_analysed(step.splitlines(keepends=True)), strict=True)
    issued = [i for i, cost in enumerate(costs) if cost.issues]
    chained = sum(before in needs[i] for before, i in itertools.pairwise(issued))
    last_reader, changes = {j: i for i, own in enumerate(needs) for j in own}, [0] * len(costs)
    for i in issued:
        changes[i] += 1
        changes[last_reader.get(i, i)] -= 1
    return chained >= _LEAST_CHAINED * len(issued) and max(itertools.accumulate(changes)) <= _MOST_ALIVE * registers


def interleaved(text: str, per_cycle: float) -> str:
    """The source with its long blocks reordered, for a processor that starts so many instructions in a cycle.

    The more that is, the more chains are under way at once, and the more registers they need.
    """

    def reordered(block: re.Match[str]) -> str:
        lines = block[0].splitlines(keepends=True)
        return "".join(_ordered(lines, per_cycle)) if len(lines) >= _FEWEST_LINES else block[0]

    return _BLOCK.sub(reordered, text)


def _analysed(lines: list[str]) -> Iterator[tuple[_Cost, set[int]]]:
    """Each line's cost, and the lines that must come before it. Nothing that touches memory passes a write."""
    makers, writes, reads = dict[str, int](), list[int](), list[int]()
    for i, line in enumerate(lines):
        name, _, instruction = line.partition(" = ") if line.startswith("%") else ("", "", line)
        needs = {makers[operand] for operand in _NAME.findall(instruction) if operand in makers}
        makers[name], operation = i, instruction[: instruction.index(" ")]
        if operation == "call" and (pure := _PURE.search(instruction)):
            operation = pure[1]
        if operation == "load":
            needs.update(writes)
            reads.append(i)
        elif operation in ("store", "call"):
            needs.update(writes, reads)
            writes, reads = [i], []
        yield _COSTS.get(operation, _QUICK if "<" in instruction else _FREE), needs


def _ordered(lines: list[str], per_cycle: float) -> list[str]:
    """List scheduling from the end backwards. Of the lines whose results would be in time, the latest is placed.

    So the given order is kept except to fill a wait, and a value is made no sooner than it must be.
    """
    costs, needs = zip(*_analysed(lines), strict=True)
    readers = [0] * len(lines)
    for own in needs:
        for i in own:
            readers[i] += 1
    # Time counts back from the end of the block. A line is `due` once it is far enough before all its readers.
    due, now, order = [0.0] * len(lines), 0.0, list[int]()
    waiting, ready = [(0.0, i) for i, count in enumerate(readers) if not count], list[int]()
    while waiting or ready:
        now = now if ready else max(now, waiting[0][0])
        while waiting and waiting[0][0] <= now:
            heapq.heappush(ready, -heapq.heappop(waiting)[1])
        order.append(placed := -heapq.heappop(ready))
        for i in needs[placed]:
            due[i] = max(due[i], now + costs[i].latency)
            readers[i] -= 1
            if not readers[i]:
                heapq.heappush(waiting, (due[i], i))
        now += costs[placed].issues / per_cycle
    return [lines[i] for i in reversed(order)]
