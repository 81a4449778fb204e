"""Turns a program into the LLVM function `@points(arrays, start, stop, scratch)`.

`arrays` holds a pointer to each input, then to each output, then to each large constant. Varying
inputs and all outputs are laid out as (group of points, element, lane).
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from . import drafts
from .code import scratch
from .code.builder import INDEX, Builder, Site, Value
from .code.scope import Scope
from .code.tensors import Buffer, Formula, Place, Registers, Tensor, tabulate
from .operations import callbacks, control, sorting, updates
from .operations.elementwise import function_for
from .operations.floats import bits, bits_of, from_bits
from .operations.indexing import FORMULAS, REREADING
from .pooling import Pool
from .program import SMALL, Block, Op, Unsupported, Var

#: Each core has scratch memory of its own, so a program that needs more than this for one is refused.
_MOST_SCRATCH_BYTES = 2**28
_STATEMENTS = callbacks.STATEMENTS | control.STATEMENTS | sorting.STATEMENTS | updates.STATEMENTS
#: A large concatenation of up to so many parts is a formula, which chooses among them for every element. That covers a
#: stencil with its two boundaries. More parts are copied one after another.
_MOST_PARTS = 3


class TooMuchScratch(Unsupported):
    """Fewer lanes would need less."""


@dataclass
class Source:
    text: str
    tables: list[np.ndarray]
    scratch_bytes: int
    sites: list[Site]
    #: If points are pooled, the most that one call may be given.
    pool: int | None = None


def lower(inputs: list[Var], once: Block, per_point: Block, lanes: int, pooled: bool, has_fma: bool) -> Source:
    b, tables = Builder(lanes, has_fma=has_fma), list[np.ndarray]()

    def argument(number: int, var: Var, point: Value | None = None) -> Buffer:
        slot, pointer = b.fresh("%slot"), b.fresh("%array")
        b.entry += [f"{slot} = getelementptr ptr, ptr %arrays, i64 {number}", f"{pointer} = load ptr, ptr {slot}"]
        if point is not None:
            base, pointer = pointer, b.fresh("%group")
            b.lines.append(f"{pointer} = getelementptr i8, ptr {base}, {point * (var.size * var.dtype.itemsize)}")
        return Buffer(b, pointer, var.shape, var.dtype, point is not None, 1 if point is None else lanes)

    def table(values: np.ndarray) -> Buffer:
        tables.append(np.ascontiguousarray(values))
        return argument(len(inputs) + len(per_point.results) + len(tables) - 1, Var(values.shape, values.dtype))

    def given(varying: bool, point: Value | None) -> dict[Var, Buffer]:
        return {var: argument(number, var, point) for number, var in enumerate(inputs) if var.varying == varying}

    def load(buffers: dict[Var, Buffer]) -> None:
        scope.known |= {var: tabulate(b, var, x.get) if var.size <= SMALL else x for var, x in buffers.items()}

    def write(point: Value, results: list[Tensor]) -> None:
        for i, result in enumerate(results):
            argument(len(inputs) + i, per_point.results[i], point).fill(with_one_nan(result))

    scope, start, stop = Scope(b, run, table), Value(b, "%start", INDEX, False), Value(b, "%stop", INDEX, False)
    load(given(False, None))
    run(scope, once, [], False)
    pool = Pool(scope, per_point, (stop - start + (lanes - 1)) // lanes) if pooled else None
    if pool:
        pool.run(lambda i: given(True, start + i * lanes), lambda i, results: write(start + i * lanes, results))
    else:
        with b.count(start, stop, lanes) as point:
            load(given(True, point))
            write(point, run(scope, per_point, [], False))
    pointers, size = scratch_pointers(b, "%scratch")
    if size > _MOST_SCRATCH_BYTES:
        raise TooMuchScratch(f"arrays that need {size >> 20} MiB for each core")
    lines, size, most = pool.placed_after(size) if pool else ([], size, None)
    drafts.mark_loops(b)
    head = "define void @points(ptr %arrays, i64 %start, i64 %stop, ptr noalias %scratch) noinline nounwind #0 {"
    text = "\n".join([*b.declarations.values(), head, *pointers, *lines, *b.entry, *b.lines, "ret void", "}"])
    return Source(text, tables, size, b.sites, most)


def dry_run(inputs: list[Var], block: Block) -> tuple[Builder, list[Tensor]]:
    """Generates a block's code only to learn whether it is supported, and which of its results are constants."""
    b = Builder(1)

    def unknown(like: Var | np.ndarray) -> Buffer:
        return Buffer(b, "%unknown", like.shape, like.dtype, False, 1)

    given: dict[Var, Tensor] = {var: unknown(var) for var in inputs}
    return b, run(Scope(b, run, unknown, given), block, [given[var] for var in block.args], False)


def with_one_nan(result: Tensor) -> Callable[[Place], Value]:
    """The elements of an output. Each processor makes NaNs of its own, and none of that may show in a result."""

    def element(place: Place) -> Value:
        x = result.get(place)
        if x.dtype.kind != "f":
            return x
        # Among integers, since to LLVM one NaN is as good as another.
        pattern = bits(x)
        is_nan = (pattern & np.iinfo(pattern.dtype).max) > bits_of(np.inf, x.dtype)
        return from_bits(x.builder.select(is_nan, bits_of(np.nan, x.dtype), pattern))

    return element


def scratch_pointers(b: Builder, base: str) -> tuple[list[str], int]:
    """The lines that define each array's pointer, and the bytes of all. In `base`, {} is the size of an element."""
    offsets, size = scratch.place(b.reservations.values())
    lines = [
        f"{name} = getelementptr i8, ptr {base.format(own.itemsize)}, i64 {offsets[own]}"
        for name, own in b.reservations.items()
    ]
    return lines, size


def run(scope: Scope, block: Block, args: list[Tensor], owns_args: bool) -> list[Tensor]:
    """Generates a block, and returns its results."""
    b = scope.builder
    outer, b.mask = b.mask, scope.mask
    results = _run(scope, block, args, owns_args)
    b.mask = outer
    return results


def _run(scope: Scope, block: Block, args: list[Tensor], owns_args: bool) -> list[Tensor]:
    known = scope.known
    known.update(zip(block.args, args, strict=True))
    if all(var.size <= SMALL for var in itertools.chain(block.args, *(op.results for op in block.ops))):
        plain = replace(scope, spare=set()) if scope.spare else scope  # it has no memory to reuse or to save
        for op in block.ops:
            known.update(zip(op.results, _generate(plain, op, False), strict=True))
        return [known[var] for var in block.results]
    owned = {var for var in block.args if owns_args and var.size > SMALL}
    reads_left, unstored = Counter(block.uses()), _unstored(block, scope.read_once is block)
    for op in block.ops:
        # Memory may be overwritten by its last reader, if this block made it or was given it.
        spare = {var for var in op.operands if var in owned and reads_left[var] == 1}
        results = _generate(replace(scope, spare=spare) if spare or scope.spare else scope, op, op in unstored)
        known.update(zip(op.results, results, strict=True))
        reads_left.subtract(op.uses())
        owned.update(var for var in op.results if var.size > SMALL and op.name != "constant")
    return [known[var] for var in block.results]


def _unstored(block: Block, results_too: bool) -> set[Op]:
    """The operations on large arrays that go into their readers' loops, which saves a pass over memory.

    This is loop fusion. All readers of arithmetic must want the same element in the same loop, or it would be repeated.
    No statement may lie between an operation and its readers, since that might overwrite the operands before they are
    read. The block's own results may be left unstored if `results_too`.
    """
    readers: dict[Var, list[Op | None]] = defaultdict(list)
    for var in block.results:
        readers[var].append(None)
    chosen: set[Op] = set()
    waiting: set[Op | None] = {None} if results_too else set()
    #: For an elementwise operation that is not stored, the operation that says which of its elements is wanted.
    askers: dict[Op | None, Op | None] = {}
    #: The next statements, as far as all of them only write a slice of an array.
    slicing: list[Op] = []
    for op in reversed(block.ops):
        if (op.name in _STATEMENTS and op.name != "reduce") or not op.results or _has_many_parts(op):
            waiting, slicing = set(), [op, *slicing] if op.name == "dynamic_update_slice" else []
        elif _only_shapes_a_slice(op, readers[op.results[0]], slicing):
            chosen.add(op)
        else:
            result = op.results[0]
            own, free = set(readers[result]), _is_filled(op)
            asking = {askers.get(reader, reader) for reader in own}
            if len(readers[result]) == 1:
                once = all(reader is None or reader.name not in REREADING for reader in own)
            else:
                once = len(asking) == 1 and all(asker and asker.name not in FORMULAS for asker in asking)
            if op.name not in ("reduce", "constant") and result.size > SMALL and own <= waiting and (free or once):
                chosen.add(op)
                if once and op.name not in FORMULAS:
                    [askers[op]] = asking
            waiting.add(op)
        for var in op.uses():
            readers[var].append(op)
    return chosen


def _is_filled(op: Op) -> bool:
    """Whether it repeats one number, which lies in a register that nothing can overwrite."""
    return op.name == "broadcast_in_dim" and op.operands[0].size == 1 and op.results[0].size > SMALL


def _only_shapes_a_slice(op: Op, readers: list[Op | None], slicing: list[Op]) -> bool:
    """Whether its one reader writes it into another array, and nothing before that can overwrite its operand."""
    if op.name not in ("broadcast_in_dim", "reshape") or op.results[0].size <= SMALL:
        return False
    is_written = any(readers == [update] and update.operands[1] is op.results[0] for update in slicing)
    return is_written and all(update.operands[0] is not op.operands[0] for update in slicing)


def _has_many_parts(op: Op) -> bool:
    return op.name == "concatenate" and len(op.operands) > _MOST_PARTS and op.results[0].size > SMALL


def _generate(scope: Scope, op: Op, unstored: bool) -> list[Tensor]:
    b, operands = scope.builder, [scope.known[var] for var in op.operands]
    if op.name in _STATEMENTS:
        return _STATEMENTS[op.name](scope, op, *operands)
    if _has_many_parts(op):
        return updates.concatenate(scope, op, *operands)
    if op.name == "constant":
        values = op.attrs["value"]
        if values.size > SMALL:
            return [scope.table(values)]
        return [Registers(values.shape, [b.constant(value, values.dtype) for value in values.ravel().tolist()])]
    if _is_filled(op) and not unstored:
        # A GPU or a pool may store it after all. Some roundings depend on a constant being known, so it is not.
        x = operands[0].get([0] * len(operands[0].shape))
        return [Formula(op.results[0].shape, lambda place: Value(b, x.name, x.dtype, x.varying))]
    function = None if op.name in FORMULAS else function_for(op)
    if function and not op.results[0].shape:
        return [Registers((), [function(*[x.get(()) for x in operands])])]

    def element(place: Place) -> Value:
        if function is None:
            return FORMULAS[op.name](b, op, place, *operands)
        return function(*(x.get(place[: len(x.shape)]) for x in operands))

    if not unstored:
        return [tabulate(b, op.results[0], element)]
    return [Formula(op.results[0].shape, element if function is None else _remembering(element))]


def _remembering(element: Callable[[Place], Value]) -> Callable[[Place], Value]:
    """Readers that ask for one element share its code. They all lie in one loop."""
    known: dict[tuple[object, ...], Value] = {}

    def get(place: Place) -> Value:
        key = tuple(place)
        return known[key] if key in known else known.setdefault(key, element(place))

    return get
