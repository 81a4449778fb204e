"""The one-lane program as PTX for an NVIDIA GPU: one thread for each point, and the whole run in one launch."""

import os
import re
import sys
from pathlib import Path

import llvmlite.binding as llvm

from .lowering import Source
from .program import Unsupported
from .target import tidy

_TRIPLE = "nvptx64-nvidia-cuda"
#: Up to this many bytes of a point's arrays lie in the thread's local memory, which the hardware interleaves.
MOST_LOCAL_BYTES = 4096


def toolkit_file(*parts: str) -> Path | None:
    """A file of the CUDA compiler, from its wheel or else from an installed toolkit."""
    wheels = [Path(folder, "nvidia", name) for folder in sys.path for name in ("cuda_nvcc", "cu13")]
    roots = [*wheels, Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"))]
    return next((path for root in roots if (path := root.joinpath(*parts)).exists()), None)


def to_ptx(source: Source, architecture: str = "sm_70") -> str:
    """The entry point is `kernel(arrays, count, scratch)`. The driver compiles PTX for any newer GPU too."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(architecture, "+ptx70", opt=2)
    library = set(re.findall(r"declare double @(\w+)\(", source.text))
    text = re.sub(r"@(\w+)\(", lambda m: f"@__nv_{m[1]}(" if m[1] in library else m[0], source.text)
    if source.scratch_bytes <= MOST_LOCAL_BYTES:
        own = f"%own = alloca [{source.scratch_bytes + 1} x i8], align 16"
    else:
        own = f"%offset = mul i64 %point, {source.scratch_bytes}\n%own = getelementptr i8, ptr %scratch, i64 %offset"
    registers = ("ctaid.x", "ntid.x", "tid.x")
    declarations = "\n".join(f"declare i32 @llvm.nvvm.read.ptx.sreg.{name}()" for name in registers)
    reads = "\n".join(f"%{name} = call i32 @llvm.nvvm.read.ptx.sreg.{name}()" for name in registers)
    module = llvm.parse_assembly(f"""
        {text.replace(" noinline nounwind #0 {", " alwaysinline nounwind #0 {")}
        {declarations}
        define ptx_kernel void @kernel(ptr %arrays, i64 %count, ptr %scratch) {{
            {reads}
            %first = mul i32 %ctaid.x, %ntid.x
            %thread = add i32 %first, %tid.x
            %point = zext i32 %thread to i64
            {own}
            %inside = icmp slt i64 %point, %count
            br i1 %inside, label %run, label %done
        run:
            %next = add i64 %point, 1
            call void @points(ptr %arrays, i64 %point, i64 %next, ptr %own)
            br label %done
        done:
            ret void
        }}
        attributes #0 = {{ nounwind }}
    """)
    module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
    if library:
        path = toolkit_file("nvvm", "libdevice", "libdevice.10.bc")
        if path is None:
            raise Unsupported(f"{min(library)} without NVIDIA's libdevice, which the cuda extra installs")
        functions = llvm.parse_bitcode(path.read_bytes())
        functions.triple, functions.data_layout = module.triple, module.data_layout
        module.link_in(functions)
    for function in module.functions:
        if function.name != "kernel" and not function.is_declaration:
            function.linkage = llvm.Linkage.internal
    module.verify()
    tidy(module, machine, whole=True)
    return str(machine.emit_assembly(module))
