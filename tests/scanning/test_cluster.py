"""A real cluster of separate processes, on the loopback address."""

import dataclasses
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
from jaxneuro.engines import Machine
from jaxneuro.scanning import chunks, resuming
from jaxneuro.scanning.placement import place
from jaxneuro.scanning.plan import Plan, here
from jaxneuro.scanning.store import Store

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

        def kill_one(after=10):
            deadline = time.monotonic() + 120
            while len(list(store.glob("status/c/*"))) < after and time.monotonic() < deadline:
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

        # With the chunks that a cluster gets by itself: about a second each, whatever the number of workers.
        client.wait_for_workers(2)
        pids, store = list(client.run(os.getpid).values()), tmp_path / "b.zarr"
        slow, many = jn.Observe(jn.Lyapunov(), transient=0, duration=100_000), {"r": np.linspace(3.9, 4, 2000)}
        killer = threading.Thread(target=kill_one, args=[2])
        killer.start()
        got = jn.scan(Mine(), slow, many, out=store, client=client, audit=False)
        killer.join()
        same_bits(got, jn.scan(Mine(), slow, many, audit=False))
        assert 2 <= -held[-1] < len(list(store.glob("status/c/*")))

        def plain(m):
            return {"sine": jn.exprel(m.r * m.initial)}

        on_xla = [jn.scan(Mine(), plain, over, engine="xla", precision=32, chunk=50, client=c) for c in (client, None)]
        same_bits(*on_xla)

        lines = {"r": [2.5, 3.2], "point": jn.sample({"initial": (0.1, 0.9)}, 20)}
        got = jn.scan(Mine(), jn.FinalState(5), lines, carry="r", chunk=16, out=tmp_path / "c.zarr", client=client)
        same_bits(got, jn.scan(Mine(), jn.FinalState(5), lines, carry="r"))

        noisy = jn.models.NoisyIntegrateAndFire(), jn.FinalState(5), {"mu": [0, 1, 2], "sigma": [0.1, 0.5]}
        same_bits(jn.scan(*noisy, trials=6, chunk=4, client=client), jn.scan(*noisy, trials=6))

        monkeypatch.chdir(tmp_path)
        with pytest.raises(SystemExit, match="0"):
            main(["scan", "logistic", "r=2.5,2.8", "--scheduler", cluster.scheduler_address])
        np.testing.assert_allclose(xr.open_zarr("logistic.zarr", chunks=None).lyapunov, np.log([0.5, 0.8]))


def square(m):
    return {"x": m.r**2}


@pytest.mark.parametrize(("seconds", "fewest", "most"), [(0.11, 100, 182), (1e-2, 400, 500), (1e-4, 9000, 10_000)])
def test_chunks_are_sized_by_time_and_not_by_the_workers_that_are_there(seconds, fewest, most, monkeypatch):
    """A million points take at most 20 s a chunk, and make about 2000 chunks unless those would be under 1 s."""
    monkeypatch.setattr(chunks, "seconds_for", lambda run, sample, count: seconds * count)
    worker = dataclasses.replace(Machine.local(), cores=1)
    plan = Plan(jn.models.Logistic(), square, {"r": np.arange(1e6)}, (), "auto", None, worker)
    assert fewest <= chunks.cluster_chunk(plan, place(plan), 1, here) <= most


def test_a_cluster_of_mixed_cards_may_resume(tmp_path, caplog):
    jn.scan(jn.models.Logistic(), square, {"r": [1, 2]}, out=tmp_path, chunk=1)
    (tmp_path / "status/c/1").unlink()
    Store.join(tmp_path).record("device", "V100")
    plan = Plan(jn.models.Logistic(), square, {"r": [1, 2]}, (), "auto", None, Machine.local())
    program = dataclasses.replace(plan.on_host(), machine=dataclasses.replace(plan.machine, kind="A100"))
    assert resuming.resumed(tmp_path, plan, program, call=None).done == {(0,)}
    assert "device was V100 and is now A100; carrying on" in caplog.text
