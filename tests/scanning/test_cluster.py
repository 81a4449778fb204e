"""A real cluster of separate processes, on the loopback address."""

import os
import signal
import threading
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxneuro as jn
from jaxneuro.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")


def same_bits(got, expected):
    assert all(got[name].values.tobytes() == expected[name].values.tobytes() for name in expected.data_vars)


def test_a_cluster_gives_the_same_bits_though_a_worker_is_killed(tmp_path, monkeypatch):
    class Mine(jn.Map):  # no worker could import it
        r: float = 3.0
        initial: float = 0.3

        def step(self, x):
            return self.r * x * (1 - x)

    analysis, over = jn.Observe(jn.Lyapunov(), jn.Period()), {"r": np.linspace(3, 4, 120), "initial": [0.1, 0.2, 0.3]}
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        pids, held, store = list(client.run(os.getpid).values()), [], tmp_path / "a.zarr"

        def kill_one():
            deadline = time.monotonic() + 120
            while len(list(store.glob("status/c/*"))) < 10 and time.monotonic() < deadline:
                held.append(len(cluster.scheduler.tasks))
                time.sleep(0.005)
            os.kill(pids[0], signal.SIGKILL)
            held.append(-len(list(store.glob("status/c/*"))))

        killer = threading.Thread(target=kill_one)
        killer.start()
        got = jn.scan(Mine(), analysis, over, out=store, chunk=3, client=client)
        killer.join()
        same_bits(got, jn.scan(Mine(), analysis, over, chunk=3))
        assert 10 <= -held[-1] < 120  # the kill came in the middle
        assert max(held) < 15

        def plain(m):
            return {"sine": jn.exprel(m.r * m.initial)}

        on_xla = [jn.scan(Mine(), plain, over, engine="xla", precision=32, chunk=50, client=c) for c in (client, None)]
        same_bits(*on_xla)

        monkeypatch.chdir(tmp_path)
        with pytest.raises(SystemExit, match="0"):
            main(["scan", "logistic", "r=2.5,2.8", "--scheduler", cluster.scheduler_address])
        np.testing.assert_allclose(xr.open_zarr("logistic.zarr", chunks=None).lyapunov, np.log([0.5, 0.8]))
