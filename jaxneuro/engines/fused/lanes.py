"""How many points a CPU's kernel computes at once.

A value of the program takes one or more vector registers. With more, the processor has other work while an instruction
waits for the one before. But more values are spilled to memory, and the kernel takes longer to compile.
"""

import os
from typing import NamedTuple

import numpy as np

from .operations import callbacks
from .program import Block, Op, Var
from .target import Target

#: The numbers of lanes that a kernel may have. Each lane is a point, so they run from one AVX2 register of float64 to
#: four of float32.
FEWEST_LANES, _USUAL_LANES, _MANY_LANES, MOST_LANES = 4, 8, 16, 32
#: A value usually takes the bytes of two AVX2 registers, and never fewer than those of one.
_USUAL_VALUE_BYTES, _FEWEST_VALUE_BYTES = 64, 32
#: A loop of fewer varying values than this is short: it waits on the latency of its instructions, and has registers
#: to spare for more lanes.
_SHORT = 150
#: A loop of more is long, and gets one register for each value, so that it spills less and its code is half the size.
#: On a Zen 3 such loops then took 0.64 to 1.1 times as long as with two, and shorter ones up to 1.3 times.
_LONG = 800
#: In a program of more operations, a second register for each value adds a third to the time to compile, and four
#: gain nothing over two.
_LARGE = 4000
#: A value may take two or four registers if the vector units would still be busy for at most this share of the time.
#: On a Zen 5 that mostly took 0.45 to 0.95 of the time of one register, and going beyond it up to 1.7 times.
_BUSIEST = 0.95
#: A heavy block has this share of the instructions of the heaviest, which may be a branch that is seldom taken.
_HEAVY = 0.5


class _Cost(NamedTuple):
    """The vector instructions for one element, and the cycles until its result is ready."""

    instructions: int
    latency: int


#: Round figures for recent x86 cores. A division keeps its unit as long as several instructions would, and an array is
#: indexed one lane at a time.
_FREE, _QUICK, _ARITHMETIC, _DIVISION = _Cost(0, 0), _Cost(1, 2), _Cost(1, 4), _Cost(8, 15)
_ELEMENTARY, _INDEXING = _Cost(22, 80), _Cost(8, 20)
_NAMES = {
    _FREE: "negate reshape broadcast_in_dim slice concatenate transpose bitcast_convert",
    _ARITHMETIC: "add subtract multiply square fma add_product subtract_product subtract_from_product",
    _DIVISION: "divide reciprocal sqrt rsqrt",
    _INDEXING: "dynamic_slice gather dynamic_update_slice scatter",
    _ELEMENTARY: "exponential exponential_minus_one exp2 log log2 log_plus_one logistic power cbrt erf erfc "
    "sine cosine tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh",
}
_COSTS = {name: cost for cost, names in _NAMES.items() for name in names.split()}


class Lanes(NamedTuple):
    #: The lanes for a kernel that should compile soon, and for one that should run fast.
    soon: int
    fast: int


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def widest(most: int) -> int:
    """The most lanes that so many points fill on every core, among the counts that a kernel may have."""
    counts = MOST_LANES, _MANY_LANES, _USUAL_LANES
    return next((lanes for lanes in counts if lanes * cores() <= most), FEWEST_LANES)


def halves_registers(most: int, target: Target) -> bool:
    """Whether the points are so few that registers of full width would leave cores idle, and half ones would do."""
    return target.vector_bytes > _FEWEST_VALUE_BYTES and most <= FEWEST_LANES * cores()


def choose_lanes(block: Block, most: int, target: Target) -> Lanes:
    """For a call with up to `most` points."""
    ops = block.all_ops()
    sizes = (var.dtype.itemsize for op in ops for var in op.results if var.varying and var.dtype.kind == "f")
    is_large, itemsize = len(ops) > _LARGE, max(sizes, default=np.dtype(float).itemsize)
    if any(in_loop for _, in_loop in callbacks.find(block)):  # the lanes share the cost of each call
        lanes = min(max(widest(most), _USUAL_LANES), _MANY_LANES if is_large else MOST_LANES)
        return Lanes(lanes, lanes)
    straight = filter(_is_straight, _with_inner(block))
    soon = _by_length(max(map(_varying, straight), key=len, default=[]), is_large, itemsize, most, target)
    busy = _parallelism(block) / target.vector_units
    registers = next((count for count in ((2,) if is_large else (4, 2)) if 0 < count * busy <= _BUSIEST), 0)
    return Lanes(soon, max(soon, min(registers * target.vector_bytes // itemsize, widest(most))))


def _with_inner(block: Block) -> list[Block]:
    return [block, *(inner for op in block.all_ops() for inner in op.blocks)]


def _is_straight(block: Block) -> bool:
    return not any(op.name == "while" for op in block.ops)


def _varying(block: Block) -> list[Var]:
    return [var for op in block.ops for var in op.results if var.varying]


def _by_length(longest: list[Var], is_large: bool, itemsize: int, most: int, target: Target) -> int:
    """`longest` has the varying values of the longest block."""
    if halves_registers(most, target):
        return _FEWEST_VALUE_BYTES // itemsize
    if len(longest) >= (_SHORT if is_large else _LONG) or widest(most) < _USUAL_LANES:  # one register
        return max(target.vector_bytes, _FEWEST_VALUE_BYTES) // itemsize
    lanes, narrow = _USUAL_VALUE_BYTES // itemsize, sum(var.size for var in longest if var.dtype == np.uint32)
    # A cipher's 32-bit words would leave half of each register empty.
    is_cipher = narrow > len(longest) / 2 and itemsize == 8 and target.vector_bytes == _USUAL_VALUE_BYTES
    return 2 * lanes if (len(longest) < _SHORT or is_cipher) and 2 * lanes <= widest(most) else lanes


def _parallelism(block: Block) -> float:
    """The instructions that a step could start in each cycle.

    Which block of the loops over steps takes the time is not known, so of the heavy ones the most parallel counts.
    """
    whiles = [op for op in block.all_ops() if op.name == "while"]
    bodies = [op.blocks[1] for op in whiles if op.attrs.get("over_steps") or _is_straight(op.blocks[1])]
    costs = [*map(_cost_of, {own for body in bodies or [block] for own in _with_inner(body)})]
    least = _HEAVY * max(cost.instructions for cost in costs)
    return max(cost.instructions / max(cost.latency, 1) for cost in costs if cost.instructions >= least)


def _cost_of(block: Block) -> _Cost:
    """All its instructions and its longest chain of them, leaving out its branches and loops."""
    instructions, ready = 0, dict[Var, int]()
    for op in block.ops:
        if any(var.varying for var in op.results):
            cost = _FREE if op.name in ("case", "while") else _COSTS.get(op.name, _QUICK)
            instructions += cost.instructions * _elements(op)
            start = max((ready.get(var, 0) for var in op.operands), default=0)
            ready |= dict.fromkeys(op.results, start + cost.latency)
    return _Cost(instructions, max(ready.values(), default=0))


def _elements(op: Op) -> int:
    """How many it computes or moves."""
    parts = {
        "dynamic_slice": op.results,
        "gather": op.results,
        "dynamic_update_slice": op.operands[1:],
        "scatter": op.operands[-1:],
    }
    return max(var.size for var in parts.get(op.name, op.operands + op.results))
