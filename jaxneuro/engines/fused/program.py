"""A StableHLO module as plain Python records, with every call inlined."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

#: Arrays of up to this many elements are kept in registers, larger ones in memory.
SMALL = 16

_DTYPES = {"i1": "bool", "f32": "float32", "f64": "float64"}
_DTYPES |= {f"i{bits}": f"int{bits}" for bits in (8, 16, 32, 64)}
_DTYPES |= {f"ui{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)}


class Unsupported(Exception):
    """The program uses something that the fused engine cannot compile."""


@dataclass(eq=False)
class Var:
    """An array in the program. It is `varying` if it may differ from one point to the next."""

    shape: tuple[int, ...]
    dtype: np.dtype
    varying: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False)
class Op:
    name: str
    operands: list[Var]
    results: list[Var]
    attrs: dict[str, Any] = field(default_factory=dict)
    blocks: list["Block"] = field(default_factory=list)

    def uses(self) -> list[Var]:
        """Everything the operation reads, inside its blocks too, once for each reading."""
        return (
            [*self.operands, *(var for block in self.blocks for var in block.uses())] if self.blocks else self.operands
        )


@dataclass(eq=False)
class Block:
    args: list[Var]
    ops: list[Op]
    results: list[Var]

    def uses(self) -> list[Var]:
        found: list[Var] = []
        self._gather(found)
        return found

    def _gather(self, found: list[Var]) -> None:
        for op in self.ops:
            found += op.operands
            for block in op.blocks:
                block._gather(found)
        found += self.results

    def substitute(self, replacements: dict[Var, Var]) -> None:
        for op in self.ops:
            op.operands = [replacements.get(var, var) for var in op.operands]
            for block in op.blocks:
                block.substitute(replacements)
        self.results = [replacements.get(var, var) for var in self.results]


#: The results of the calls that a block has made, by the function's name and the operands.
_Calls = dict[tuple[Any, ...], list[Var]]


def read(module: Any) -> Block:
    """The main function of a StableHLO module."""
    sources = {f.sym_name.value: f.regions[0].blocks[0] for f in module.body.operations if len(f.regions)}
    # Reading through MLIR's bindings is slow, so each function is read once and then copied for each call.
    function = functools.cache(lambda name: _as_written(sources[name], {}))

    def copy(block: Block, known: dict[Var, Var]) -> Block:
        args, ops = [Var(arg.shape, arg.dtype) for arg in block.args], list[Op]()
        return Block(args, ops, inline(block, args, known, ops, {}))

    def inline(block: Block, args: list[Var], known: dict[Var, Var], ops: list[Op], calls: _Calls) -> list[Var]:
        known.update(zip(block.args, args, strict=True))
        for item in block.ops:
            operands = [known[var] for var in item.operands]
            if item.name == "call":
                if (key := (item.attrs["callee"], *operands)) not in calls:
                    calls[key] = inline(function(item.attrs["callee"]), operands, {}, ops, calls)
                results = calls[key]
            elif item.name == "optimization_barrier":
                results = operands
            else:
                blocks = [copy(inner, known) for inner in item.blocks]
                op = Op(item.name, operands, [Var(var.shape, var.dtype) for var in item.results], item.attrs, blocks)
                results = _drop_unchanged(op) if op.name == "while" else op.results
                ops.append(op)
            known.update(zip(item.results, results, strict=True))
        return [known[var] for var in block.results]

    return copy(function("main"), {})


def _as_written(source: Any, known: dict[Any, Var]) -> Block:
    """A block with its calls left in."""
    args, ops = [_var(arg) for arg in source.arguments], []
    known.update(zip(source.arguments, args, strict=True))
    *body, last = (view.operation for view in source.operations)
    for item in body:
        name, operands = item.name.split(".")[-1], [known[value] for value in item.operands]
        if name in ("call", "composite"):
            name, attrs = "call", {"callee": item.attributes["callee" if name == "call" else "decomposition"].value}
        else:
            attrs = {key: _attribute(key, item.attributes[key]) for key in item.attributes}
        blocks = [_as_written(region.blocks[0], known) for region in item.regions]
        ops.append(Op(name, operands, [_var(value) for value in item.results], attrs, blocks))
        known.update(zip(item.results, ops[-1].results, strict=True))
    return Block(args, ops, [known[value] for value in last.operands])


def _drop_unchanged(loop: Op) -> list[Var]:
    """Stop carrying what a loop only hands on, such as its tables. Returns the original results."""
    test, body = loop.blocks
    changes = [new is not old for old, new in zip(body.args, body.results, strict=True)]
    results = [new if c else old for c, old, new in zip(changes, loop.operands, loop.results, strict=True)]
    for block in loop.blocks:
        block.substitute({a: old for c, a, old in zip(changes, block.args, loop.operands, strict=True) if not c})
    for carried in (loop.operands, loop.results, test.args, body.args, body.results):
        carried[:] = [var for c, var in zip(changes, carried, strict=True) if c]
    return results


def _var(value: Any) -> Var:
    return Var(*_shape_and_dtype(value.type))


def _shape_and_dtype(kind: Any) -> tuple[tuple[int, ...], np.dtype]:
    if not isinstance(kind, ir.RankedTensorType) or str(kind.element_type) not in _DTYPES:
        raise Unsupported(f"values of type {kind}")
    return tuple(kind.shape), np.dtype(_DTYPES[str(kind.element_type)])


def _attribute(key: str, attr: Any) -> Any:
    if key in ("value", "padding") and hasattr(attr, "is_splat"):
        shape, dtype = _shape_and_dtype(attr.type)
        if attr.is_splat:
            return np.full(shape, np.array(attr.get_splat_value().value).astype(dtype))
        if dtype.kind == "b":
            return np.array([attr[i] for i in range(len(attr))], bool).reshape(shape)
        return np.array(attr, dtype).reshape(shape)
    if isinstance(attr, ir.DenseI64ArrayAttr):
        return tuple(attr)
    if isinstance(attr, ir.IntegerAttr | ir.BoolAttr | ir.StringAttr):
        return attr.value
    if key == "comparison_direction":
        return stablehlo.ComparisonDirectionAttr(attr).value
    for kind in (stablehlo.GatherDimensionNumbers, stablehlo.ScatterDimensionNumbers, stablehlo.DotDimensionNumbers):
        if kind.isinstance(attr):
            names = [name for name, member in vars(kind).items() if isinstance(member, property)]
            return {name: getattr(kind(attr), name) for name in names}
    return str(attr)
