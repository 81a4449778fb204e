"""What NVIDIA's own assembler makes of a kernel. It needs no GPU."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple


def tool(name):
    found = (Path(folder, "nvidia", wheel, "bin", name) for wheel in ("cuda_nvcc", "cu13") for folder in sys.path)
    return next((path for path in found if path.exists()), None)


class Assembled(NamedTuple):
    registers: int
    spilled_bytes: int
    #: The loads and stores of spilled registers inside innermost loops that can pause, which are those over steps.
    spills_in_hot_loops: int
    hot_loops: int


def assemble(ptx, architecture="sm_80", level=3):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "k.ptx").write_text(ptx)
        command = [tool("ptxas"), "-v", f"-O{level}", f"-arch={architecture}", "k.ptx", "-o", "k.cubin"]
        log = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stderr
        code = ""
        if level:
            command = [tool("nvdisasm"), "-c", "k.cubin"]
            code = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    loops = _hot_loops(code)
    return Assembled(
        max(map(int, re.findall(r"Used (\d+) registers", log))),
        max(map(int, re.findall(r"(\d+) bytes spill stores", log))),
        sum(len(re.findall(r"\b(?:STL|LDL)\b", loop)) for loop in loops),
        len(loops),
    )


def _hot_loops(code):
    """The machine code from a label to a branch back to it, where that reads the clock once."""
    labels = {found[1]: found.end() for found in re.finditer(r"(?m)^(\.L_x_\d+):", code)}
    ends = {labels[found[1]]: found.start() for found in re.finditer(r"BRA [^;]*`\((\.L_x_\d+)\)", code)}
    loops = [code[start:stop] for start, stop in ends.items() if start < stop]
    return [loop for loop in loops if loop.count("SR_CLOCKLO") == 1]
