"""How long the command takes to start: its help, a small scan, and the first stored chunk of a shipped sweep."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness

COMMAND = [sys.executable, "-m", "jaxneuro"]
SWEEPS = ("isochronal-lyapunov", "mckean-waves", "hindmarsh-rose-lyapunov", "hodgkin-huxley-waves")
SMALL_SCANS = (
    "run isochronal-lyapunov delta=0.1:{}:20 kappa=0.1:1:20",
    "scan hodgkin-huxley I=0:{}0:20 --measure spikes",
)
LIBRARIES = "equinox, jax, llvmlite.binding, matplotlib.pyplot, scipy.linalg, typer, xarray, zarr"


def seconds_for(*command: str, cache: str = "off") -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, env=os.environ | {"JAXNEURO_CACHE": cache}, check=True, capture_output=True)
        return time.perf_counter() - began


def small_scans() -> None:
    """Each is run with an empty cache, and then with other values."""
    imports = statistics.median(seconds_for(sys.executable, "-c", f"import {LIBRARIES}") for _ in range(3))
    print(f"\n| scan | first (s) | repeated (s) | over the {imports:.1f} s of its imports |\n|---|---|---|---|")
    for words in SMALL_SCANS:
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (seconds_for(*COMMAND, *words.format(n).split(), cache=cache) for n in (3, 4, 5, 6))
        again = statistics.median(later)
        print(f"| `{words.format(3)}` | {first:.1f} | {again:.1f} | {again / imports:.2f} |", flush=True)


def to_first_chunk(sweep: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began, chunks = time.perf_counter(), Path(folder, f"{sweep}.zarr", "status", "c")
        process = subprocess.Popen([*COMMAND, "run", sweep], cwd=folder, stderr=subprocess.DEVNULL)
        while not chunks.exists():
            assert process.poll() is None, f"{sweep} ended without a chunk"
            time.sleep(0.02)
        seconds = time.perf_counter() - began
        process.kill()
        process.wait()
    return seconds


if __name__ == "__main__":
    print(harness.machine(), "\n\n| until | seconds, median of 3 |\n|---|---|")
    print(f"| `--help` | {statistics.median(seconds_for(*COMMAND, '--help') for _ in range(3)):.2f} |")
    for sweep in SWEEPS:
        seconds = statistics.median(to_first_chunk(sweep) for _ in range(3))
        print(f"| the first chunk of `{sweep}` | {seconds:.1f} |", flush=True)
    small_scans()
