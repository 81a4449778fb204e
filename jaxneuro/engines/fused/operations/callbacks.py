"""An operation that cannot be compiled: the kernel waits there, while XLA does it for all lanes at once."""

import ctypes
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ....core.compilation import inlined
from ....core.precision import is_double
from ...jaxprs import ClosedJaxpr, as_function, placed_on
from ..code.builder import Site
from ..code.scope import Scope, Statement
from ..code.tensors import Buffer, Tensor, tabulate
from ..program import Block, Op, Unsupported, Var

_failed = threading.local()


@dataclass(frozen=True)
class Callback:
    #: The one operation, as a function.
    traced: ClosedJaxpr
    reason: Unsupported


def find(block: Block, in_loop: bool = False) -> Iterator[tuple[Op, bool]]:
    """The operations that call back, each with whether it lies in a loop."""
    for op in block.ops:
        if op.name == "callback":
            yield op, in_loop
        for inner in op.blocks:
            yield from find(inner, in_loop or op.name == "while")


def call_back(scope: Scope, op: Op, *operands: Tensor) -> list[Tensor]:
    """Operands and results pass through scratch memory. If the call fails, the kernel returns."""
    b = scope.builder
    given = [Buffer.allocate(b, var).fill(x.get) for var, x in zip(op.operands, operands, strict=True)]
    made = [Buffer.allocate(b, var) for var in op.results]
    function, failed, after = b.fresh("%function"), b.fresh("failed"), b.fresh("after")
    # The outermost loop is that over the points.
    b.sites.append(Site(op.attrs["number"], np.zeros(1, np.uintp), op.operands, op.results, len(b.enclosing) > 1))
    b.lines.append(f"{function} = load ptr, ptr {scope.table(b.sites[-1].address).pointer}")
    pointers = ", ".join(buffer.start() for buffer in (*given, *made))
    done = b.emit(f"call i32 {function}({pointers})", np.dtype(np.int32), False).ne(0)
    b.lines += [f"br {done}, label %{after}, label %{failed}", f"{failed}:", "ret void", f"{after}:"]
    return [tabulate(b, var, buffer.get) for var, buffer in zip(op.results, made, strict=True)]


def connect(site: Site, callback: Callback, lanes: int) -> object:
    """Compiles the operation, and gives the site its address. What is returned must live as long as the kernel."""
    variables, count, double = [*site.operands, *site.results], len(site.operands), is_double()
    shapes = [var.shape + (lanes,) * var.varying for var in variables]
    compiled = _compiled(callback.traced, site.operands, shapes[:count], lanes)
    views: dict[tuple[int, ...], list[np.ndarray]] = {}

    def view(address: int, var: Var, shape: tuple[int, ...]) -> np.ndarray:
        memory = (ctypes.c_char * (int(np.prod(shape)) * var.dtype.itemsize)).from_address(address)
        return np.ndarray(shape, var.dtype, memoryview(memory))

    def call(*addresses: int) -> bool:
        try:
            if (arrays := views.get(addresses)) is None:
                arrays = views[addresses] = list(map(view, addresses, variables, shapes))
            with jax.enable_x64(double):
                for target, result in zip(arrays[count:], compiled(*arrays[:count]), strict=True):
                    target[...] = result
        except BaseException as error:  # no exception can pass through the kernel, not even that of Ctrl-C
            _failed.error = error
            return False
        return True

    function = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * len(variables))(call)
    site.address[0] = ctypes.cast(function, ctypes.c_void_p).value
    return function


def raise_if_failed() -> None:
    """Raises what a callback caught. It is called after each call into a kernel, in the same thread."""
    if error := vars(_failed).pop("error", None):
        raise error


@inlined()
def _compiled(
    traced: ClosedJaxpr, operands: list[Var], shapes: Sequence[tuple[int, ...]], lanes: int
) -> jax.stages.Compiled:
    """The lanes are the last axis of what varies, and a complex array is two real ones."""

    def one(*parts: jax.Array) -> list[jax.Array]:
        given = iter(parts)
        args = [lax.complex(next(given), next(given)) if a.dtype.kind == "c" else next(given) for a in traced.in_avals]
        results = as_function(traced)(*args)
        return [part for x in results for part in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]

    def all_lanes(*parts: jax.Array) -> list[jax.Array]:
        if not any(var.varying for var in operands):
            return one(*parts)
        with suppress(NotImplementedError):  # it has no rule for `vmap`
            return jax.vmap(one, [-1 if var.varying else None for var in operands], -1)(*parts)

        def lane(i: jax.Array) -> list[jax.Array]:
            return one(*(x[..., i] if var.varying else x for x, var in zip(parts, operands, strict=True)))

        return [jnp.moveaxis(x, 0, -1) for x in lax.map(lane, np.arange(lanes))]

    place = None
    with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
        place = placed_on(jax.local_devices(backend="cpu")[0])
    specs = [jax.ShapeDtypeStruct(own, var.dtype, sharding=place) for own, var in zip(shapes, operands, strict=True)]
    return jax.jit(all_lanes).lower(*specs).compile()


STATEMENTS: dict[str, Statement] = {"callback": call_back}
