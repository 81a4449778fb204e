"""How long the command takes from a cold start: to its help, and to the first stored chunk of a shipped sweep."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness

COMMAND = [sys.executable, "-m", "jaxneuro"]
SWEEPS = ("isochronal-lyapunov", "mckean-waves", "hindmarsh-rose-lyapunov", "hodgkin-huxley-waves")


def to_help() -> float:
    began = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], check=True, capture_output=True)
    return time.perf_counter() - began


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
    print(f"| `--help` | {statistics.median(to_help() for _ in range(3)):.2f} |")
    for sweep in SWEEPS:
        seconds = statistics.median(to_first_chunk(sweep) for _ in range(3))
        print(f"| the first chunk of `{sweep}` | {seconds:.1f} |", flush=True)
