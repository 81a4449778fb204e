"""Tries a GPU kernel on a sample, and compares its bits with the CPU's.

After a fault, CUDA refuses every further call of the process, JAX's too. So a kernel's first run is in a process of its
own, which runs `main`.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .compiling import Bound
from .cuda import CudaKernel, DriverError
from .cuda.launcher import BLOCK
from .machine import Machine

#: One GPU thread is taken to be this many times slower than one lane of a CPU. A scan, or a chunk, of fewer points
#: than that for each lane is done sooner on the CPU, however long it takes.
THREAD_SLOWDOWN = 16
#: The trial has two blocks, or one for each card. A kind of orbit that covers 4 % of the grid is then in it 99 times
#: in 100.
_TRIAL_BLOCKS = 2
#: The driver may take minutes to compile a large kernel, and one GPU thread may be this much slower than the CPU.
_COMPILE_SECONDS, _SLOWDOWN = 900, 2000
#: What the driver says when the card is set to serve one process only, and JAX has it.
_EXCLUSIVE = "CUDA_ERROR_DEVICE_UNAVAILABLE"


class Timed(NamedTuple):
    outputs: list[np.ndarray]
    #: Compiling is left out.
    seconds: float


def trial_points(machine: Machine) -> int:
    return BLOCK * max(_TRIAL_BLOCKS, machine.devices)


def timed(bound: Bound, sample: Sequence[np.ndarray], count: int) -> Timed:
    """Runs the sample. A GPU kernel is made to pause hundreds of times, so that pausing and resuming are tried too."""
    kernels = [kernel.on_trial() if isinstance(kernel, CudaKernel) else kernel for kernel in bound.kernels]
    bound = replace(bound, kernels=kernels)
    bound.prepare(to_time=True)
    began = time.perf_counter()
    outputs = bound.runner()(sample, count, lambda n: None)
    return Timed(outputs, time.perf_counter() - began)


def tried(bound: Bound, sample: Sequence[np.ndarray], count: int, cpu_seconds: float, insist: bool) -> Timed:
    """Raises `DriverError` with the reason if the kernel cannot run.

    On a card that serves only one process, it runs in this one if the user did `insist` on the kernel.
    """
    kernels = [kernel for kernel in bound.kernels if isinstance(kernel, CudaKernel)]
    if all(kernel.is_safe for kernel in kernels):
        return timed(bound, sample, count)
    limit = _COMPILE_SECONDS + _SLOWDOWN * cpu_seconds
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "trial.pickle")
        file.write_bytes(pickle.dumps((bound, sample, count)))
        environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        try:
            command = [sys.executable, "-P", "-c", f"import sys, {__name__} as t; t.main(sys.argv[1])", str(file)]
            done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired:
            raise DriverError(f"its trial did not end within {limit:.0f} s") from None
        if done.returncode == 0:
            for kernel in kernels:
                kernel.is_safe = True
            return Timed(*pickle.loads(file.read_bytes()))
    reason = (done.stderr.strip().splitlines() or [f"its trial ended with the code {done.returncode}"])[-1]
    if _EXCLUSIVE not in reason:
        raise DriverError(reason)
    if not insist:
        raise DriverError(
            "the card serves only one process, so no trial can be isolated; the engine fused does without"
        )
    return timed(bound, sample, count)


def differing(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each point, whether some bit differs. All NaNs are alike, since processors make different ones."""
    same = first == second
    if first.dtype.kind == "f":
        same = (same & (np.signbit(first) == np.signbit(second))) | (np.isnan(first) & np.isnan(second))
    return ~same.all(axis=tuple(range(1, same.ndim)))


def main(file: str) -> None:
    """Replaces the request in a file by its answer."""
    path = Path(file)
    try:
        path.write_bytes(pickle.dumps(tuple(timed(*pickle.loads(path.read_bytes())))))
    except (OSError, MemoryError) as error:
        sys.exit(str(error))
