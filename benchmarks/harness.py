"""What the benchmarks share: interleaved timing, and a description of the machine."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

os.environ["JAXNEURO_CACHE"] = "off"  # so that a first call includes its compilation
#: Whether every side that can be told is held to AVX2.
avx2 = False


def hold_to_avx2() -> None:
    """Call it before JAX or Numba is used. heyoka cannot be told, and keeps the host's instructions."""
    from jaxneuro.engines.fused.target import Target

    global avx2
    avx2, haswell = True, Target(Target.host().triple, "haswell", "+avx,+avx2,+fma")
    Target.host = lambda: haswell
    os.environ |= {"NUMBA_CPU_NAME": haswell.cpu, "NUMBA_CPU_FEATURES": haswell.features}
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_max_isa=AVX2"


def machine(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in ("jax", "llvmlite", *packages))
    return f"{name}, {os.cpu_count()} cores{', AVX2 code' * avx2}; Python {platform.python_version()}, {versions}"


@contextmanager
def one_core() -> Iterator[None]:
    """Linux only. Threads that are started inside inherit the restriction."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def race(sides: dict[str, Callable[[], Any]], check: Callable[[str, Any], None], rounds: int) -> dict[str, float]:
    """The median seconds of each side. Each first runs once untimed, to compile and to have its answer checked."""
    for name, side in sides.items():
        check(name, side())
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(rounds):
        for name, side in sides.items():
            began = time.perf_counter()
            side()
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(times) for name, times in seconds.items()}


def report(seconds: dict[str, float], point_steps: float) -> None:
    """A Markdown table. The first side is the one that the others are compared with."""
    first = next(iter(seconds))
    print(f"| side | seconds | ns per point and step | time relative to {first} |\n|---|---|---|---|")
    for name, taken in seconds.items():
        print(f"| {name} | {taken:.2f} | {1e9 * taken / point_steps:.2f} | {taken / seconds[first]:.2f} |")
