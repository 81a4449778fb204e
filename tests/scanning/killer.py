"""Kills a scan at 20 random moments. It forks, so that the scan is compiled once, and so needs a process of its own."""

import os
import random
import signal
import sys
import time
import warnings

import numpy as np
import xarray as xr

import jaxneuro as jn


def run(out=None):
    over = {"a": np.linspace(1, 1.5, 61), "b": np.linspace(0.1, 0.3, 50)}
    return jn.scan(jn.models.Henon(), jn.Observe(jn.Lyapunov(), jn.Period()), over, out=out, chunk=30)


def finishes(path, seconds):
    child = os.fork()
    if not child:
        try:
            run(path)
        except BaseException:
            sys.excepthook(*sys.exc_info())
            os._exit(1)
        os._exit(0)
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if (ended := os.waitpid(child, os.WNOHANG))[0]:
            assert ended[1] == 0
            return True
        time.sleep(0.001)
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    return False


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*fork")
    expected, folder, moments = run(), sys.argv[1], random.Random(0)
    began = time.monotonic()
    assert finishes(f"{folder}/whole.zarr", 120)
    whole, kills, stores = time.monotonic() - began, 0, 0
    while kills < 20:
        stores, longest = stores + 1, whole / 20  # at first, often while the store is being made
        while not finishes(f"{folder}/{stores}.zarr", moments.uniform(0, longest) if kills < 20 else 120):
            kills, longest = kills + 1, min(longest * 1.3, whole / 2)
    for number in range(1, stores + 1):
        stored = xr.open_zarr(f"{folder}/{number}.zarr", chunks=None)
        assert all(stored[name].values.tobytes() == expected[name].values.tobytes() for name in expected.data_vars)
    print(f"{kills} kills")
