"""Runs a pool of points at a time, so that a lane takes another point as soon as its own leaves a loop over steps.

A run that goes on until it is decided has several such loops, and each point stays in each for a time of its own. One
vector of points would spend most of its time waiting for its slowest.

The program is cut at the loops over steps, and at the loops and branches that hold them. Each *segment* between two
cuts runs for every vector of the pool in turn, and leaves what is needed later in that vector's *frame* of memory. A
loop over steps then draws single points from all the frames into the lanes of frame 0, and hands each back when it is
done. No arithmetic is changed, so neither is any bit of the result.

All that a cut loop carries is made varying. So what is still uniform is the same for every point, and lives in frame 0.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from . import passes
from .code.builder import BOOL, INDEX, Cell, Value
from .code.scope import Scope, Variable
from .code.scratch import ALIGNMENT
from .code.tensors import Buffer, Registers, Tensor, tabulate
from .operations import callbacks
from .operations.control import is_taken, take_trip
from .program import SMALL, Block, Op, Var

#: The host stops a call by setting the int64 that lies so many bytes before the scratch memory.
STOP_BYTES = 8
#: A program whose loops carry more numbers than this is not pooled, since a few frames would fill the cache.
_MOST_CARRIED = 20_000
#: A larger pool keeps the lanes full for longer when only a few of its points are in a loop. Its frames must stay
#: within a core's share of the last cache.
_MOST_VECTORS, _MOST_BYTES = 64, 2**23
#: Ends a segment. It is given the frame, the lanes that are active, and the values that it asked for.
_Ending = Callable[[Value, Value, list[Tensor]], None]
#: Rows of numbers that lie together in a frame: their offset, their type and their count.
_Rows = tuple[int, np.dtype, int]


def _step_loops(block: Block) -> list[Op]:
    return [op for op in block.all_ops() if op.attrs.get("over_steps")]


def _holds_steps(op: Op) -> bool:
    return any(map(_step_loops, op.blocks[op.name == "while" :]))


def _is_cut(op: Op) -> bool:
    return op.name in ("while", "case") and (bool(op.attrs.get("over_steps")) or _holds_steps(op))


def is_worth_pooling(per_point: Block) -> bool:
    """Whether the lanes can wait for each other in different loops. In a single one, neighbours keep nearly in step."""
    outer = [op for op in per_point.ops if op.name == "while" and len(_step_loops(op.blocks[1])) > 1]
    carried = sum(var.size for op in outer for var in op.results)
    return bool(outer) and carried <= _MOST_CARRIED and not any(True for _ in callbacks.find(per_point))


def _mask() -> Var:
    return Var((), BOOL, varying=True)


class Pool:
    """Generates the code for the points of one call."""

    def __init__(self, scope: Scope, per_point: Block, vectors: Value) -> None:
        """`scope` knows all that the points share."""
        self.scope, self.b, self.per_point, self.vectors = scope, scope.builder, per_point, vectors
        self.frame_bytes, self._uses = 0, Counter(per_point.uses())
        self._offsets: dict[Var, int] = {}
        #: Small arrays as they were made. Their constants stay constants, on which some roundings depend.
        self._made: dict[Var, Registers] = {}
        self._shared_frame = self.b.constant(0, INDEX)
        cuts = filter(_is_cut, per_point.all_ops())
        passes.spread(per_point, [var for op in cuts for var in (*op.results, *op.blocks[-1].args)])

    def run(self, read: Callable[[Value], dict[Var, Buffer]], write: Callable[[Value, list[Tensor]], None]) -> None:
        """`read` gives the varying inputs of a vector, by its number from 0, and `write` takes its results."""
        b, everyone = self.b, _mask()
        with b.count(b.constant(0, INDEX), self.vectors) as number:
            self._home(everyone, number + 1).put([], b.constant(True, BOOL))
            for var, given in read(number).items():
                self._home(var, number + 1).fill(given.get)
        self._block(self.per_point, everyone, lambda frame, active, results: write(frame - 1, results))

    def placed_after(self, scratch_bytes: int) -> tuple[list[str], int, int]:
        """Once all is generated: the lines that define the frames, the bytes of all scratch, and the most points."""
        start = scratch_bytes + -scratch_bytes % ALIGNMENT
        vectors = int(np.clip(_MOST_BYTES // self.frame_bytes, 1, _MOST_VECTORS))
        lines = [
            f"%frames = getelementptr i8, ptr %scratch, i64 {start}",
            f"%frame.bytes = add i64 0, {self.frame_bytes}",
        ]
        return lines, start + (vectors + 1) * self.frame_bytes, vectors * self.b.lanes

    def _reserve(self, variables: Sequence[Var]) -> list[_Rows]:
        """Room in every frame. Variables whose numbers have one size lie together, so that one loop copies them."""
        rows = []
        for itemsize in sorted({var.dtype.itemsize for var in variables}):
            own, start = [var for var in variables if var.dtype.itemsize == itemsize], self.frame_bytes
            for var in own:
                self._offsets[var] = self.frame_bytes
                self.frame_bytes += var.size * itemsize * self.b.lanes
            self.frame_bytes += -self.frame_bytes % ALIGNMENT
            rows.append((start, np.dtype(f"u{itemsize}"), sum(var.size for var in own)))
        return rows

    def _pointer(self, frame: Value, offset: Value | int) -> str:
        b, name = self.b, self.b.fresh("%home")
        b.lines.append(
            f"{name} = getelementptr i8, ptr %frames, {frame * Value(b, '%frame.bytes', INDEX, False) + offset}"
        )
        return name

    def _home(self, var: Var, frame: Value) -> Buffer:
        if var not in self._offsets:
            self._reserve([var])
        pointer = self._pointer(frame if var.varying else self._shared_frame, self._offsets[var])
        return Buffer(self.b, pointer, var.shape, var.dtype, var.varying, self.b.lanes if var.varying else 1)

    def _load(self, var: Var, frame: Value) -> Tensor:
        home, made = self._home(var, frame), self._made.get(var)
        if var.size > SMALL:
            return home
        return tabulate(
            self.b, var, lambda at: made.get(at) if made and made.get(at).known is not None else home.get(at)
        )

    def _segment(self, block: Block, mask: Var, ending: _Ending, inner: Sequence[Var] = ()) -> None:
        """For each vector that has an active lane. `inner` are masks that the ending sets, and that are else false."""
        b, uses = self.b, Counter(block.uses())
        kept = [var for op in block.ops for var in op.results if self._uses[var] > uses[var]]
        with b.count(b.constant(1, INDEX), self.vectors + 1) as frame:
            self._stop_if_asked()
            for other in inner:
                self._home(other, frame).put([], b.constant(False, BOOL))
            with b.when(active := self._home(mask, frame).get([])):
                known = self.scope.known | {var: self._load(var, frame) for var in uses if var in self._offsets}
                scope = replace(self.scope, known=known, mask=active)
                results = scope.run(scope, Block([], block.ops, kept + block.results), [], False)
                for var, tensor in zip(kept, results, strict=False):
                    self._home(var, frame).fill(tensor.get)
                    if isinstance(tensor, Registers):
                        self._made[var] = tensor
                ending(frame, active, results[len(kept) :])

    def _block(self, block: Block, mask: Var, ending: _Ending) -> None:
        before: list[Op] = []
        for op in block.ops:
            if not _is_cut(op):
                before.append(op)
                continue
            generate = self._branches if op.name == "case" else self._loop if _holds_steps(op) else self._steps
            generate(before, op, mask)
            before = []
        self._segment(Block([], before, block.results), mask, ending)

    def _assigning(self, variables: list[Var], sources: list[Var]) -> _Ending:
        def assign(frame: Value, active: Value, tensors: list[Tensor]) -> None:
            # An array that is about to be assigned itself is copied first.
            homes = {self._offsets.get(var, -1) for var in variables}
            pairs = zip(sources, tensors, strict=True)
            tensors = [tabulate(self.b, var, x.get) if self._offsets.get(var) in homes else x for var, x in pairs]
            for var, tensor in zip(variables, tensors, strict=True):
                self._home(var, frame).fill(tensor.get, active)

        return assign

    def _enter(
        self, before: list[Op], loop: Op, mask: Var, inner: Var, copies: dict[Var, Var], read: list[Var]
    ) -> None:
        """The segment that ends at a loop. It starts the loop's variables, and copies those that are `read` in it."""
        for alias in (loop.results, loop.blocks[0].args):
            self._offsets |= {var: self._offsets[arg] for var, arg in zip(alias, loop.blocks[1].args, strict=True)}

        def start(frame: Value, active: Value, tensors: list[Tensor]) -> None:
            for var, tensor in dict(zip([*loop.blocks[1].args, *map(copies.get, read)], tensors, strict=True)).items():
                assert var
                self._home(var, frame).fill(tensor.get)
            self._home(inner, frame).put([], active)

        self._segment(Block([], before, loop.operands + read), mask, start, [inner])

    def _loop(self, before: list[Op], op: Op, mask: Var) -> None:
        """It goes on while any point of the pool is in it."""
        b, (test, body), inner = self.b, op.blocks, _mask()
        self._reserve(body.args)
        self._enter(before, op, mask, inner, {}, [])
        with b.loop() as go_on_if:
            some = Cell(b.constant(False, BOOL), varying=False)

            def decide(frame: Value, active: Value, results: list[Tensor]) -> None:
                self._home(inner, frame).put([], staying := active & results[0].get([]))
                some.set(some.get() | b.any(staying))

            self._segment(Block([], test.ops, test.results), inner, decide)
            go_on_if(some.get())
            self._block(body, inner, self._assigning(body.args, body.results))

    def _branches(self, before: list[Op], op: Op, mask: Var) -> None:
        masks = [_mask() for _ in op.blocks]

        def choose(frame: Value, active: Value, results: list[Tensor]) -> None:
            for i, own in enumerate(masks):
                self._home(own, frame).put([], active & is_taken(op, results[0].get([]), i))

        self._segment(Block([], before, op.operands), mask, choose, masks)
        for branch, own in zip(op.blocks, masks, strict=True):
            self._block(branch, own, self._assigning(op.results, branch.results))

    def _steps(self, before: list[Op], op: Op, mask: Var) -> None:
        """It runs in frame 0 until some lane is done. That lane's point is then exchanged for one that waits."""
        b, (test, body), inner, frame = self.b, op.blocks, _mask(), self._shared_frame
        inside = Block([], [op], []).all_ops()
        own = {var for one in inside for part in (one.results, *(block.args for block in one.blocks)) for var in part}
        outside = [var for block in op.blocks for var in block.uses() if var not in own]
        copies = {var: replace(var) for var in outside if var.varying}
        self._made |= {copy: self._made[var] for var, copy in copies.items() if var in self._made}
        changing, fixed = self._reserve(body.args), self._reserve(list(copies.values()))
        self._enter(before, op, mask, inner, copies, [var for var in outside if var.varying])

        held = Buffer.allocate(b, Var((b.lanes,), INDEX)).fill(lambda lane: b.constant(0, INDEX))
        self._home(inner, frame).put([], b.constant(False, BOOL))
        waiting = Cell(b.constant(b.lanes, INDEX), varying=False)
        with b.loop() as go_on_if:
            self._stop_if_asked()
            self._exchange(held, waiting, self._offsets[inner], changing, fixed)
            go_on_if(active := self._home(inner, frame).get([]))
            stored = [var for var in dict.fromkeys(outside) if var.varying or var in self._offsets]
            known = self.scope.known | {var: self._load(copies.get(var, var), frame) for var in stored}
            scope = replace(self.scope, known=known, mask=active)
            carried = [Variable(b, var, self._load(var, frame), reuse=True) for var in body.args]
            for buffer in filter(None, (variable.buffer for variable in carried)):
                buffer.made_for = active  # the other lanes have handed their points back
            with b.loop() as step_if:
                current = [variable.read() for variable in carried]
                again = scope.run(scope, test, current, False)[0].get([])
                step_if(~b.any(active & ~again))
                take_trip(scope, body, carried, current)
            for variable, tensor in zip(carried, current, strict=True):
                if not variable.buffer:
                    self._home(variable.var, frame).fill(tensor.get)
            self._home(inner, frame).put([], active & again)

    def _exchange(self, held: Buffer, waiting: Cell, mask: int, changing: list[_Rows], fixed: list[_Rows]) -> None:
        """A point's *slot* is frame · lanes + lane. `held` has the slot that each lane holds, or else 0.

        `waiting` is the next slot to be looked at, and `mask` the offset of the flags of those that are in the loop.
        """
        b, end = self.b, (self.vectors + 1) * self.b.lanes

        def column(slot: Value, offset: int, dtype: np.dtype, count: int) -> Buffer:
            pointer = self._pointer(slot // b.lanes, slot % b.lanes * dtype.itemsize + offset)
            return Buffer(b, pointer, (count,), dtype, False, b.lanes)

        with b.count(b.constant(0, INDEX), b.lanes) as lane, b.when(~column(lane, mask, BOOL, 1).get([0])):
            with b.when((slot := held.get([lane])) > 0):
                for rows in changing:
                    column(slot, *rows).fill(column(lane, *rows).get)
                held.put([lane], b.constant(0, INDEX))
            with b.loop() as go_on_if:
                slot = waiting.get()
                go_on_if((slot < end) & ~column(b.select(slot < end, slot, 0), mask, BOOL, 1).get([0]))
                waiting.set(slot + 1)
            with b.when(slot < end):
                for rows in (*changing, *fixed, (mask, BOOL, 1)):
                    column(lane, *rows).fill(column(slot, *rows).get)
                held.put([lane], slot)
                waiting.set(slot + 1)

    def _stop_if_asked(self) -> None:
        b, flag = self.b, self.b.fresh("%stop")
        b.lines.append(f"{flag} = getelementptr i8, ptr %scratch, i64 -{STOP_BYTES}")
        with b.when(Buffer(b, flag, (), INDEX, False, 1).get([], volatile=True).ne(0), rare=True):
            b.lines += ["ret void", f"{b.fresh('stopped')}:"]
