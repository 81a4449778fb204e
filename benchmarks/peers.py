"""What the peers' sides share."""

import ctypes
import functools
import multiprocessing
import os
import platform
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import harness
import jax
import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
#: The C kernels are built for each of these numbers of points at a time, and the fastest counts.
WIDTHS = (8, 16, 32)
_WIDEST = ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")


def rk4(field: Callable[[Any], Any], s: Any, dt: Any) -> Any:
    """For JAX, on a state of separate scalars, which is its fastest form."""
    k1 = field(s)
    k2 = field(jax.tree.map(lambda x, k: x + dt / 2 * k, s, k1))
    k3 = field(jax.tree.map(lambda x, k: x + dt / 2 * k, s, k2))
    k4 = field(jax.tree.map(lambda x, k: x + dt * k, s, k3))
    return jax.tree.map(lambda x, p, q, r, t: x + dt / 6 * (p + 2 * q + 2 * r + t), s, k1, k2, k3, k4)


def batched(function: Callable[..., Any], shared: int = 0) -> Callable[..., Any]:
    """`jit(vmap(function))`. The last `shared` arguments are the same at every point."""
    return jax.jit(lambda *args: jax.vmap(function, [0] * (len(args) - shared) + [None] * shared)(*args))


@functools.cache
def _library(source: str, width: int) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC", f"-DWIDTH={width}"]
        flags += ["-march=haswell"] if harness.avx2 else ["-march=native", *_WIDEST]
        # Only so does a compiler call the C library's vector exp and log. Linked so, it would change the whole process.
        flags += ["-ffast-math"] * (source == "isochronal.c")
        compiler, path = os.environ.get("CC", "cc"), Path(__file__).with_name(source)
        subprocess.run([compiler, *flags, "-c", path, "-o", f"{folder}/k.o"], check=True)
        subprocess.run([compiler, "-shared", "-fopenmp", f"{folder}/k.o", "-o", f"{folder}/k.so", "-lm"], check=True)
        return ctypes.CDLL(f"{folder}/k.so")


def in_c(
    name: str, width: int, dt: float, steps: int, *constants: float, source: str = "kernels.c"
) -> Callable[..., np.ndarray]:
    def run(*columns: np.ndarray) -> np.ndarray:
        count = len(columns[0])
        padded = np.ascontiguousarray([np.resize(column, -(-count // width) * width) for column in columns])
        answer, extra = np.empty(padded.shape[1]), np.array(constants, float)
        arrays = [array.ctypes.data_as(ctypes.c_void_p) for array in (padded, extra, answer)]
        kernel = getattr(_library(source, width), name)
        kernel(ctypes.c_long(len(answer)), ctypes.c_double(dt), ctypes.c_long(steps), *arrays)
        return answer[:count]

    return run


@functools.cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"))


def in_processes(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """For a library that takes one point at a time and holds Python's lock."""

    def run(*columns: np.ndarray) -> np.ndarray:
        return np.concatenate(list(_pool().map(function, *(np.array_split(c, 4 * CORES) for c in columns))))

    return run


class Brian:
    """Brian2's standalone mode: a C++ program with OpenMP, built once and then run with each side's parameters.

    Make the cells after this, and then `build`.
    """

    def __init__(self, name: str) -> None:
        import brian2

        self.name, self.folder = name, tempfile.TemporaryDirectory()
        brian2.devices.all_devices[name] = self.device = type(brian2.devices.all_devices["cpp_standalone"])()
        brian2.set_device(name, build_on_run=False)
        brian2.prefs.devices.cpp_standalone.openmp_threads = CORES
        if harness.avx2:
            flags = ["-w", "-O3", "-ffast-math", "-march=haswell", "-std=c++11"]
            brian2.prefs.codegen.cpp.extra_compile_args_gcc = flags

    def build(self, cells: Any, milliseconds: float) -> None:
        import brian2

        brian2.Network(cells).run(milliseconds * brian2.ms, namespace={})
        self.device.build(directory=self.folder.name, run=False, with_output=False)

    def run(self, values: dict[Any, Any]) -> None:
        import brian2

        brian2.set_device(self.name, build_on_run=False)
        self.device.run(run_args=values, with_output=False)
