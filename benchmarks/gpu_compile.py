"""Compiles each shipped sweep with XLA's real GPU compiler for an A100.

No GPU is needed, and nothing is run. It needs the `cuda12` extra, and JAX 0.12 for the description of the device.
"""

import os

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")

import argparse
import dataclasses
import re
import time
from pathlib import Path
from typing import Any

from jax.experimental import topologies

from jaxneuro.core.precision import using
from jaxneuro.engines import Machine
from jaxneuro.files.sweep import read_sweep
from jaxneuro.scanning.plan import Plan

A100 = """gpu_device_info {
    threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
    shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936 threads_per_core_limit: 2048
    core_count: 108 fpus_per_core: 64 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
    block_dim_limit_z: 65535 memory_bandwidth: 2039000000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
    device_memory_size: 79050250240 registers_per_core_limit: 65536 registers_per_block_limit: 65536
    cuda_compute_capability { major: 8 minor: 0 } }
    platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } device_description_str: "A100" """
LAUNCHES = r"[)}\]] (?:fusion|copy|custom-call|sort|reduce|dot|scatter|gather|dynamic-update-slice)\("


def kernels_per_step(hlo: str) -> int:
    """The most kernels in one pass of a loop over steps, with its test. Where there is none, of any innermost loop."""
    blocks = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*?\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL))
    loops = re.findall(r"condition=%(\S+), body=%([^,\s]+)(.*)", hlo)
    bursts = [loop for loop in loops if '"known_trip_count":{"n":"16"}' in loop[2]]
    inner = bursts or [loop for loop in loops if " while(" not in blocks[loop[1]]]
    return max((len(re.findall(LAUNCHES, blocks[test] + blocks[body])) for test, body, _ in inner), default=0)


def row(path: Path, device: Any) -> str:
    request = read_sweep(path)
    machine = dataclasses.replace(Machine.local(), platform="cuda", kind="A100", devices=1, memory=59 * 10**9)
    plan = Plan(request.model, request.analysis(), request.over, (), "xla", None, machine)
    batched, began = plan.compile("xla").kernels[-1], time.perf_counter()
    compiled = batched.compiled(device, batched.size)
    seconds, memory = time.perf_counter() - began, compiled.memory_analysis()
    size = (memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes) / batched.size
    steps = plan.function.settings
    kind = "adaptive" if "rtol" in steps else "fixed" if "duration" in steps else "a search"
    cells = [f"`{path.stem}`", kind, kernels_per_step(compiled.as_text()), f"{size:,.0f}", f"{seconds:.0f}"]
    return "| " + " | ".join(map(str, cells)) + " |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweeps", nargs="*", type=Path)
    sweeps = parser.parse_args().sweeps or sorted((Path(__file__).parents[1] / "sweeps").glob("*.toml"))
    [device] = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices
    print("| sweep | steps | kernels per step | bytes per point | compile (s) |")
    print("|---|---|---|---|---|")
    with using(64):
        for path in sweeps:
            print(row(path, device), flush=True)
