"""Reads a StableHLO module into a block, with its calls left in.

The objects of MLIR's bindings are annotated `Any`: JAX does not promise their types from one version to the next.
"""

import functools
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.mlir import ir, passmanager
from jax.extend.mlir.dialects import stablehlo

from ....core.errors import is_users_file
from ...jaxprs import ClosedJaxpr
from ..program import Block, Op, Unsupported, Var
from . import expansions

_DTYPES = {"i1": "bool", "f32": "float32", "f64": "float64", "complex<f32>": "complex64", "complex<f64>": "complex128"}
_DTYPES |= {f"i{bits}": f"int{bits}" for bits in (8, 16, 32, 64)}
_DTYPES |= {f"ui{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)}
_TYPE_NAMES = {np.dtype(dtype): name for name, dtype in _DTYPES.items()}
_DIMENSION_NUMBERS = [getattr(stablehlo, f"{kind}DimensionNumbers") for kind in ("Gather", "Scatter", "Dot", "Conv")]
#: Makes a block of a closed jaxpr.
Expand = Callable[[ClosedJaxpr], Block]
_register_passes = functools.cache(stablehlo.register_stablehlo_passes)
_Type = tuple[tuple[int, ...], np.dtype]


def read(module: Any, expand: Expand) -> Block:
    """The main function of a StableHLO module."""
    return _Reader(module, expand).function("main")


class _Reader:
    """Going through MLIR's bindings is slow, so each function, type and attribute is read once."""

    def __init__(self, module: Any, expand: Expand) -> None:
        self.module, self.expand = module, expand
        self.sources = {f.sym_name.value: f.regions[0].blocks[0] for f in module.body.operations if len(f.regions)}
        self.functions: dict[str, Block] = {}
        self.types: dict[Hashable, _Type] = {}
        self.attributes: dict[tuple[str, Hashable], object] = {}

    def function(self, name: str) -> Block:
        if name not in self.functions:
            self.functions[name] = self.as_written(self.sources[name], {})
        return self.functions[name]

    def as_written(self, source: Any, known: dict[Hashable, Var]) -> Block:
        """An operation that has an expansion becomes a call of that."""
        args, ops = [self.var(arg) for arg in source.arguments], []
        known.update(zip(source.arguments, args, strict=True))
        *body, last = (view.operation for view in source.operations)
        for item in body:
            try:
                ops.append(self.operation(item, known))
            except Unsupported as reason:
                raise _blamed(reason, item.location) from None
        return Block(args, ops, [known[value] for value in last.operands])

    def operation(self, item: Any, known: dict[Hashable, Var]) -> Op:
        dialect, _, name = item.name.rpartition(".")
        values, attributes = list(item.results), item.attributes
        op = Op(name, [known[value] for value in item.operands], [self.var(value) for value in values])
        known.update(zip(values, op.results, strict=True))
        if name in ("call", "composite"):
            callee = self.function(attributes["callee" if name == "call" else "decomposition"].value)
            op.name, op.attrs = "call", {"callee": callee}
            return op
        target = attributes["call_target_name"].value if name == "custom_call" else None
        if name == "sharding_constraint" or target == "Sharding":
            return Op("optimization_barrier", op.operands, op.results)  # which only hands its operands on
        if name == "constant" and op.results[0].dtype.kind == "c":
            op.attrs = {"value": _complex_constant(item.get_asm(use_local_scope=True), op.results[0])}
        elif len(attributes):
            op.attrs = {key: self.attribute(key, attributes[key]) for key in attributes}
        if len(item.regions):
            op.blocks = [self.as_written(region.blocks[0], known) for region in item.regions]
        if target in expansions.STAND_INS:
            dialect, op.name, op.attrs = "chlo", expansions.STAND_INS[target], {}
        if expansion := expansions.expansion_for(dialect, op):
            key = f"{op.name} {op.attrs} {[(var.shape, var.dtype) for var in (*op.operands, *op.results)]}"
            if key not in self.functions:
                made = self.traced(expansion, op) if callable(expansion) else self.rewritten(expansion, dialect, op)
                self.functions[key] = made
            op.name, op.attrs = "call", {"callee": self.functions[key]}
        return op

    def traced(self, expansion: Callable[..., object], op: Op) -> Block:
        """The operation as the simpler ones of a JAX function."""
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            specs = [jax.ShapeDtypeStruct(var.shape, var.dtype) for var in op.operands]
            return self.expand(jax.make_jaxpr(expansion)(*specs))

    def rewritten(self, pass_name: str, dialect: str, op: Op) -> Block:
        """The operation as one of MLIR's passes writes it, in a module that holds nothing else."""
        _register_passes()
        name, pipeline = f"{dialect}.{op.name}", f"builtin.module(func.func({pass_name}))"
        given, made = ([_type_text(var) for var in group] for group in (op.operands, op.results))
        args, results = ([f"%{letter}{i}" for i in range(len(own))] for letter, own in (("x", given), ("y", made)))
        attrs = ", ".join(f"{key} = {value}" for key, value in op.attrs.items() if type(value) is int)
        text = f"""func.func @main({", ".join(map("{}: {}".format, args, given))}) -> ({", ".join(made)}) {{
            {", ".join(results)} = "{name}"({", ".join(args)}) {{{attrs}}} : ({", ".join(given)}) -> ({", ".join(made)})
            return {", ".join(results)} : {", ".join(made)}
        }}"""
        try:
            module = ir.Module.parse(text, self.module.context)
            passmanager.PassManager.parse(pipeline, module.context).run(module.operation)
        except ir.MLIRError:
            module = None
        if module is None or re.search(rf"{name}\b.*%x0", str(module)):
            raise Unsupported(f"the operation {op.name}")
        return read(module, self.expand)

    def var(self, value: Any) -> Var:
        return Var(*self.type(value.type))

    def type(self, kind: Hashable) -> _Type:
        if (found := self.types.get(kind)) is None:
            if not isinstance(kind, ir.RankedTensorType) or str(kind.element_type) not in _DTYPES:
                raise Unsupported("a call back into Python" if "token" in str(kind) else f"values of type {kind}")
            found = self.types[kind] = tuple(kind.shape), np.dtype(_DTYPES[str(kind.element_type)])
        return found

    def attribute(self, key: str, attr: Any) -> object:
        if (found := self.attributes.get((key, attr))) is None:
            is_array = key in ("value", "padding") and hasattr(attr, "is_splat")
            found = self.attributes[key, attr] = _array(attr, *self.type(attr.type)) if is_array else _plain(key, attr)
        return found


def _blamed(reason: Unsupported, location: object) -> Unsupported:
    """The reason with the innermost line of the user's own code at this location, unless it names one already."""
    lines = re.findall(r'"([^"]+)":(\d+):\d+', str(location))
    own = next(((file, line) for file, line in lines if is_users_file(file)), None)
    return reason if own is None or len(reason.args) > 1 else Unsupported(*reason.args, "{}, line {}".format(*own))


def _type_text(var: Var) -> str:
    return f"tensor<{''.join(f'{n}x' for n in var.shape)}{_TYPE_NAMES[var.dtype]}>"


def _array(attr: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if attr.is_splat:
        return np.full(shape, np.array(attr.get_splat_value().value).astype(dtype))
    if dtype.kind == "b":
        return np.array([attr[i] for i in range(len(attr))], bool).reshape(shape)
    return np.array(attr, dtype).reshape(shape)


def _complex_constant(text: str, var: Var) -> np.ndarray:
    """The bindings cannot read one, so it comes from the operation's text, which is exact: decimals, or bits."""
    body, part = text.partition("dense<")[2].partition(">")[0], np.finfo(var.dtype).dtype
    if body.startswith('"0x'):
        flat = np.frombuffer(bytes.fromhex(body[3:-1]), var.dtype)
    else:
        numbers = [
            np.array(int(word, 16), f"u{part.itemsize}").view(part) if word.startswith("0x") else float(word)
            for word in re.findall(r"[-+.\w]+", body)
        ]
        flat = np.array(numbers, part).view(var.dtype)
    return np.full(var.shape, flat[0]) if len(flat) == 1 else flat.reshape(var.shape)


def _plain(key: str, attr: Any) -> object:
    if isinstance(attr, ir.DenseI64ArrayAttr | ir.DenseBoolArrayAttr):
        return tuple(attr)
    if isinstance(attr, ir.IntegerAttr | ir.BoolAttr | ir.StringAttr):
        return attr.value
    if key == "comparison_direction":
        return stablehlo.ComparisonDirectionAttr(attr).value
    for kind in _DIMENSION_NUMBERS:
        if kind.isinstance(attr):
            names = [name for name, member in vars(kind).items() if isinstance(member, property)]
            return {name: getattr(kind(attr), name) for name in names}
    return str(attr)
