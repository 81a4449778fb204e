"""Everything that depends on the processor: its vector width, its subnormal mode, and LLVM itself."""

import threading
from dataclasses import dataclass

import llvmlite.binding as llvm

from . import drafts, scheduling
from .code.scratch import ALIGNMENT

# Subnormal numbers are slow on many processors, so the kernel runs with them flushed to zero, as XLA does.
# On x86 that is the bits FTZ and DAZ of MXCSR, 2^15 + 2^6. On ARM it is the bit FZ of FPCR, 2^24.
# architecture: (declarations, code that sets the mode, code that restores it)
_FLUSH = {
    "x86_64": (
        "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
        """%old = alloca i32
        %new = alloca i32
        call void @llvm.x86.sse.stmxcsr(ptr %old)
        %mode = load i32, ptr %old
        %flush = or i32 %mode, 32832
        store i32 %flush, ptr %new
        call void @llvm.x86.sse.ldmxcsr(ptr %new)""",
        "call void @llvm.x86.sse.ldmxcsr(ptr %old)",
    ),
    "aarch64": (
        "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
        """%mode = call i64 @llvm.aarch64.get.fpcr()
        %flush = or i64 %mode, 16777216
        call void @llvm.aarch64.set.fpcr(i64 %flush)""",
        "call void @llvm.aarch64.set.fpcr(i64 %mode)",
    ),
}
#: By the bytes of a vector register: how many there are, and the instructions that are planned for each cycle. Two can
#: start, but chains that overlap spill registers. These rates were the quickest on an Ice Lake, and the first is within
#: 3 % of the quickest in float64 on a Zen 3.
_INTERLEAVING = {32: (16, 0.75), 64: (32, 1.5)}
#: These processors have four vector units, for registers of up to so many bytes. Any other is taken to have two.
_FOUR_UNITS = {"znver2": 32, "znver3": 32, "znver4": 32, "znver5": 64}
_FLOAT64_BYTES = 8
#: LLVM's options belong to the whole process.
_setting_options = threading.Lock()


@dataclass(frozen=True)
class Target:
    triple: str
    cpu: str = ""
    features: str = ""

    @classmethod
    def host(cls) -> "Target":
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every system; the name then implies them
            features = ""
        return cls(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16

    @property
    def vector_units(self) -> int:
        """How many vector instructions can start in one cycle."""
        return 4 if self.vector_bytes <= _FOUR_UNITS.get(self.cpu, 0) else 2

    @property
    def has_drafts(self) -> bool:
        """Only for these processors do the tests show that a draft has the optimised kernel's bits."""
        return self.triple.startswith("x86_64") and self.has_fma

    @property
    def has_fma(self) -> bool:
        return not self.triple.startswith("x86") or "+fma" in self.features.split(",")

    def _machine(self, draft: bool = False) -> llvm.TargetMachine:
        return llvm_target(self.triple).create_target_machine(self.cpu, self.features, opt=0 if draft else 1, jit=True)

    def build(self, text: str, draft: bool = False) -> tuple[llvm.ModuleRef, llvm.TargetMachine]:
        """The module, with the entry point `@kernel`, and the machine that can emit it."""
        machine, text = self._machine(draft), rounded_once(text) if self.has_fma else text
        architecture = self.triple.split("-")[0].replace("arm64", "aarch64")
        declarations, enter, leave = _FLUSH.get(architecture, ("", "", ""))
        width = 8 * self.vector_bytes
        # Left to itself, LLVM spills vectors to an unaligned stack. A spill across two pages costs as much as a step.
        attributes = f'alignstack={ALIGNMENT} "prefer-vector-width"="{width}" "min-legal-vector-width"="{width}"'
        module = llvm.parse_assembly(f"""
            {drafts.counting(text) if draft else text}
            {declarations}
            define void @kernel(ptr %arrays, i64 %start, i64 %stop, ptr %scratch) nounwind #0 {{
                {enter}
                call void @points(ptr %arrays, i64 %start, i64 %stop, ptr %scratch)
                {leave}
                ret void
            }}
            attributes #0 = {{ {attributes} }}
        """)
        tidy(module, machine, self.triple, draft=draft)
        return module, machine

    def compile(self, text: str, lanes: int, draft: bool = False) -> bytes:
        """An object file."""
        ordered = text
        if not draft and self.vector_bytes in _INTERLEAVING:
            registers, per_cycle = _INTERLEAVING[self.vector_bytes]
            if scheduling.is_worth_interleaving(text, registers):
                per_value = max(lanes * _FLOAT64_BYTES / self.vector_bytes, 1)
                ordered = scheduling.interleaved(text, per_cycle / per_value)
        module, machine = self.build(ordered, draft)
        with _setting_options:
            # LLVM's own scheduler would undo the order, to save registers.
            llvm.set_option("jaxneuro", f"-enable-misched={int(ordered == text)}")
            try:
                return machine.emit_object(module)
            finally:
                llvm.set_option("jaxneuro", "-enable-misched=1")

    def load(self, code: bytes) -> tuple[int, llvm.ExecutionEngine]:
        """The address of the compiled kernel, and the object that keeps it in memory."""
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self._machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine.get_function_address("kernel"), engine


def rounded_once(text: str) -> str:
    """LLVM may round the product in an `fmuladd` of constants, so the bits would depend on how much it optimises."""
    return text.replace("@llvm.fmuladd.", "@llvm.fma.")


def llvm_target(triple: str) -> llvm.Target:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(triple)


def tidy(
    module: llvm.ModuleRef, machine: llvm.TargetMachine, triple: str, whole: bool = False, draft: bool = False
) -> None:
    """Verifies a module and runs a few passes on it. With `whole`, helpers are inlined and dropped.

    The code is vector code already. LLVM's usual pipeline makes it no faster, and takes five times as long.
    """
    module.triple, module.data_layout = triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    if whole:
        passes.add_always_inliner_pass()
        passes.add_global_dead_code_eliminate_pass()
    passes.add_sroa_pass()
    if not draft:
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
    passes.add_aggressive_dce_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1)))
