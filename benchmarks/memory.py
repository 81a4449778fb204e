"""Peak memory of the whole command, picture included, for 10⁶ and 10⁷ points written to a store."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import harness

SWEEP = Path(__file__).parents[1] / "sweeps" / "isochronal-lyapunov.toml"


def peak_megabytes(rows: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxneuro", "run", str(SWEEP), f"delta=0.01:3:{rows}"]
        process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
        _, code, usage = os.wait4(process.pid, 0)
    assert code == 0
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


if __name__ == "__main__":
    print(harness.machine(), "\n\n| points | peak memory (MB) |\n|---|---|")
    for rows in (1000, 10_000):
        print(f"| {1000 * rows:,} | {peak_megabytes(rows):.0f} |", flush=True)
