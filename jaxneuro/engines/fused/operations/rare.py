"""Code for cases that seldom arise, kept out of the way of the usual path."""

from collections.abc import Callable

from ..code.builder import Builder, Cell, Value
from .floats import select


def outlined(name: str, function: Callable[..., Value], *args: Value) -> Value:
    """A call of a function that is generated once, for long code that is seldom run. It keeps its argument's type."""
    b = args[0].builder
    values = b.align(*args)
    x = values[0]
    head = f"{x.type} @{name}.{b.suffix(x.dtype, x.varying)}"
    if head not in b.declarations:
        own = Builder(b.lanes, flush=b.flush, has_fma=b.has_fma)
        formal = [Value(own, f"%x{i}", x.dtype, x.varying) for i in range(len(values))]
        result = function(*formal).spread(x.varying)
        first = f"define internal {head}({', '.join(map(str, formal))}) noinline nounwind willreturn memory(none) #0 {{"
        b.declarations |= own.declarations | {head: "\n".join([first, *own.entry, *own.lines, f"ret {result}", "}"])}
    return x.like(f"call {head}({', '.join(map(str, values))})")


def unless(rare: Value, usual: Value, otherwise: Callable[[], Value]) -> Value:
    """`usual`, except in the `rare` lanes. Their answer is worked out only if there are any."""
    result = Cell(usual, usual.varying)
    with rare.builder.when(rare, rare=True):
        result.set(select(rare, otherwise(), usual))
    return result.get()
