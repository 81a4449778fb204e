"""Peak memory and pace of the whole command, picture included, for a cheap scan of 10⁶ and of 10⁸ points."""

import os
import subprocess
import sys
import tempfile
import time

import harness

CHEAP = ["run", "isochronal-lyapunov", "--measure", "lyapunov", "--transient", "8", "--duration", "16"]


def cost(side: int) -> tuple[float, float]:
    """The megabytes and the seconds of a square scan."""
    axes = [f"delta=0.01:3:{side}", f"kappa=0.25:0.99:{side}"]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        process = subprocess.Popen([sys.executable, "-m", "jaxneuro", *CHEAP, *axes], cwd=folder, stdout=sys.stderr)
        _, code, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
    assert code == 0
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024), seconds


if __name__ == "__main__":
    print(harness.machine(), "\n\n| points | peak memory (MB) | µs per point |\n|---|---|---|")
    for side in (1000, 10_000):
        megabytes, seconds = cost(side)
        print(f"| {side**2:,} | {megabytes:.0f} | {1e6 * seconds / side**2:.2f} |", flush=True)
