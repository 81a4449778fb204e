"""Hodgkin–Huxley's rate at 64 currents under a user's own `jit`, against the same through `scan`.

Each side has a process of its own, so that its first call traces and compiles everything.
"""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import harness
import numpy as np

CURRENTS = np.linspace(10, 40, 64)
RUNS = {"until decided": {}, "given times": {"transient": 200, "duration": 300}}


def side(run: str, slope: bool, through_scan: bool) -> Callable[[], np.ndarray]:
    import jax

    import jaxneuro as jn

    jax.config.update("jax_enable_x64", True)
    cell, analysis = jn.models.HodgkinHuxley(), jn.Observe(jn.Spikes(), **RUNS[run])
    if through_scan:
        scan, name, by = jn.scan, "d_rate_d_I" if slope else "rate", ["I"] * slope
        return lambda: scan(cell, analysis, {"I": CURRENTS}, derivatives=by, audit=False)[name].values

    def rate(current: float) -> jax.Array:
        return analysis(cell.replace(I=current))["rate"]

    function = jax.jit(jax.vmap(jax.grad(rate) if slope else rate))
    return lambda: np.asarray(function(CURRENTS))


def measure(function: Callable[[], np.ndarray]) -> tuple[float, float, list[float]]:
    seconds = []
    for _ in range(8):
        began = time.perf_counter()
        values = function()
        seconds.append(time.perf_counter() - began)
    return seconds[0], statistics.median(seconds[1:]), values.tolist()


def in_own_process(*which: object) -> list:
    done = subprocess.run([sys.executable, __file__, json.dumps(which)], check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


if __name__ == "__main__" and sys.argv[1:]:
    print(json.dumps(measure(side(*json.loads(sys.argv[1])))))
elif __name__ == "__main__":
    print(
        harness.machine(),
        "\n\n| | first call (s) | over `scan` | later call (s) | over `scan` |\n|---|---|---|---|---|",
    )
    for run in RUNS:
        for slope in (False, True):
            (first, later, got), scanned = (in_own_process(run, slope, through) for through in (False, True))
            np.testing.assert_allclose(got, scanned[2], rtol=1e-5)
            words = f"`jit(vmap({'grad(rate)' if slope else 'rate'}))`, {run}"
            print(
                f"| {words} | {first:.1f} | {first / scanned[0]:.2f} | {later:.3f} | {later / scanned[1]:.2f} |",
                flush=True,
            )
