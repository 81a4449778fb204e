"""How long each built-in model takes from a cold start to its first result, with lyapunov,spikes,period."""

import subprocess
import sys
import tempfile
import time

import harness

from jaxneuro import Flow, Map, models

if __name__ == "__main__":
    print(harness.machine(), "\n\n| model | seconds |\n|---|---|")
    for name, kind in models.BUILT_IN.items():
        if issubclass(kind, Map | Flow):
            command = [sys.executable, "-m", "jaxneuro", "scan", name, "--measure", "lyapunov,spikes,period"]
            with tempfile.TemporaryDirectory() as folder:
                began = time.perf_counter()
                subprocess.run(
                    [*command, "--engine", "fused", "--out", "a.zarr"], cwd=folder, check=True, capture_output=True
                )
                print(f"| {name} | {time.perf_counter() - began:.1f} |", flush=True)
