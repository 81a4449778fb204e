"""A function of one point as PTX for an NVIDIA GPU, with one thread for each point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import Template

import llvmlite.binding as llvm
import numpy as np

from ..frontend.translating import Translation
from ..kernel import Layout, Native, prepared
from ..lowering import lower
from ..operations import callbacks
from ..program import Block
from ..target import Target, llvm_target, rounded_once, tidy
from .sharing import Shared
from .threads import WARP, ThreadSource, lower_for_threads

#: What the kernel writes in a point's place once it has finished.
DONE = -1
#: A point's place is an int32.
_PLACE_BYTES = 4
_TRIPLE = "nvptx64-nvidia-cuda"
#: With 128 registers for each thread a multiprocessor holds 16 warps, which hides the latency of arithmetic. A hot loop
#: is held to that if its state takes no more than `_LEAN_STATE`. A larger one would spill, and gets all 255.
_LEAN_REGISTERS, _LEAN_STATE = 128, 80
#: The compute capability that the PTX names. Older cards, from Maxwell on, get the same instructions.
_VOLTA = (7, 0)
#: The kernel around a thread's code. A pause is an `exit` of its own: as a branch to the end, it would be where the
#: threads of every loop reconverge.
_KERNEL = Template("""$declarations
define internal i1 @overdue(i32 %began, i32 %allowed) alwaysinline {
    %now = call i32 @llvm.nvvm.read.ptx.sreg.clock()
    %spent = sub i32 %now, %began
    %late = icmp ugt i32 %spent, %allowed
    ret i1 %late
}
define internal void @halt() alwaysinline {
    call void asm sideeffect "exit;", "~{memory}"()
    ret void
}
define ptx_kernel void @kernel($parameters) nounwind $limit #0 {
    %ctaid.x = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
    %ntid.x = call i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
    %tid.x = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
    %first = mul i32 %ctaid.x, %ntid.x
    %thread = add i32 %first, %tid.x
    %point = zext i32 %thread to i64
    %warp = udiv i64 %point, $WARP
    %lane = urem i64 %point, $WARP
    %place = getelementptr i32, ptr %places, i64 %point
    %began = call i32 @llvm.nvvm.read.ptx.sreg.clock()
    $entry
    %inside = icmp ult i32 %thread, %count
    br i1 %inside, label %look, label %end
look:
    %saved = load i32, ptr %place
    %open = icmp ne i32 %saved, $DONE
    br i1 %open, label %run, label %end
run:
    $body
    store i32 $DONE, ptr %place
    br label %end
end:
    ret void
}
attributes #0 = { "denormal-fp-math-f32"="preserve-sign,preserve-sign" }""")


@dataclass(frozen=True)
class Ptx:
    """The entry point is `kernel(count, allowed, places, scratch, *numbers, *arrays, *inputs, *outputs, *tables)`.

    `places` has an int32 for each point: 0 at first, then where it has paused, then `DONE`. A thread pauses once it has
    run for `allowed` cycles, and the same launch again takes it further.
    """

    text: str
    layout: Layout
    scratch_bytes_per_warp: int
    tables: list[np.ndarray]
    #: See `ThreadSource`.
    setup: Native
    handed: Shared

    @property
    def bytes_per_point(self) -> int:
        own = [var for var in self.layout.inputs if var.varying] + self.layout.outputs
        return self.scratch_bytes_per_warp // WARP + sum(var.size * var.dtype.itemsize for var in own) + _PLACE_BYTES

    def shared(self, args: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The numbers and the arrays that all threads share."""
        results = self.setup([arg for arg, var in zip(args, self.layout.inputs, strict=True) if not var.varying], 1)
        return self.handed.pick(results)

    def text_for(self, capability: tuple[int, int]) -> str:
        """The driver compiles PTX for any card newer than its target. No instruction needs more than Maxwell."""
        return self.text if capability >= _VOLTA else self.text.replace(".target sm_70", ".target sm_52")


def to_ptx(function: Translation, varying: Sequence[bool], flush: bool = False) -> Ptx:
    """Subnormal float32 numbers count as zero, as on a CPU. A GPU has no such mode for float64: `flush` adds code."""
    inputs, once, per_point = prepared(function, varying)
    for op, _ in (*callbacks.find(once), *callbacks.find(per_point)):
        raise function.callbacks[op.attrs["number"]].reason
    source, uniform = lower_for_threads(inputs, once, per_point, flush), [var for var in inputs if not var.varying]
    results = source.setup.results
    as_real = [replace(var, paired=False) for var in results]
    shared = lower(uniform, source.setup, Block([], [], results), 1, pooled=False, has_fma=Target.host().has_fma)
    setup = Native(shared, Layout(uniform, as_real, 1))
    layout = Layout(inputs, per_point.results, WARP)
    return Ptx(_assembly(source), layout, source.scratch_bytes, source.tables, setup, source.shared)


def _assembly(source: ThreadSource) -> str:
    machine = llvm_target(_TRIPLE).create_target_machine("sm_70", "+ptx70", opt=2)
    limit = f'"nvvm.maxnreg"="{_LEAN_REGISTERS}"' if source.state_registers <= _LEAN_STATE else ""
    parameters = ", ".join(["i32 %count", "i32 %allowed", "ptr %places", "ptr %scratch", *source.parameters])
    lines = {part: "\n".join(getattr(source, part)) for part in ("declarations", "entry", "body")}
    text = _KERNEL.substitute(lines, parameters=parameters, limit=limit, WARP=WARP, DONE=DONE)
    module = llvm.parse_assembly(rounded_once(text))
    tidy(module, machine, _TRIPLE, whole=True)
    return str(machine.emit_assembly(module))
