import errno
import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import filelock
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxneuro as jn
from jaxneuro.models import Henon
from jaxneuro.scanning import ownership, workers
from jaxneuro.scanning.store import Store


def analysis(m):
    return {"sum": m.a + m.b, "product": m.a * m.b}


def run(out, model=None, analysis=analysis, over=None, **options):
    return jn.scan(model or Henon(), analysis, over or {"a": range(9)}, out=out, **{"chunk": 2} | options)


@pytest.fixture
def written(monkeypatch):
    starts, write = [], Store.write
    monkeypatch.setattr(Store, "write", lambda self, r, v: (write(self, r, v), starts.append(r[0].start)))
    return starts


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_killed_at_20_moments_it_ends_with_the_same_bits(tmp_path):
    script = Path(__file__).with_name("killer.py")
    done = subprocess.run([sys.executable, script, tmp_path], capture_output=True, text=True, timeout=300)
    assert done.stdout.strip() == "20 kills", done.stderr


@pytest.mark.parametrize("problem", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_chunk_with_only_some_variables_is_not_done(problem, tmp_path, monkeypatch, written):
    sync, calls = os.fsync, []

    def fail(descriptor):
        calls.append(descriptor)
        if len(calls) > 5:
            raise problem
        sync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(type(problem)):
        patch.setattr(os, "fsync", fail)
        run(tmp_path)
    before = len(written)
    assert 0 < before < 3
    assert (xr.open_zarr(tmp_path).status == 0).sum() == 2 * before
    assert jn.plot(tmp_path).axes[0].get_legend().get_texts()[0].get_text() == "not computed"
    xr.testing.assert_equal(run(tmp_path, chunk=5), run(None))
    assert sorted(written) == [0, 2, 4, 6, 8]


def test_a_damaged_chunk_is_computed_again(tmp_path, written):
    run(tmp_path)
    for name in ("status", "sum"):
        (tmp_path / name / "c" / "4").write_bytes(b"")
    xr.testing.assert_equal(run(tmp_path), run(None))
    assert written[5:] == [8]


class Tabulated(jn.Model):
    table: np.ndarray
    a: float = 0.0


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"model": Henon(b=0.2)}, "b was 0.3 and is now 0.2"),
        ({}, {"over": {"a": range(10)}}, "axis a was 9 points from 0 to 8 and is now 10 points"),
        ({}, {"over": {"a": [0, 1, 2, 3, 4, 5, 6, 7.5, 8]}}, "spaced otherwise"),
        ({}, {"precision": 32}, "precision was 64 and is now 32"),
        ({}, {"engine": "xla"}, "engine was fused and is now xla"),
        ({"analysis": lambda m: {"x": m.a + 1}}, {"analysis": lambda m: {"x": m.a + 2}}, "the equations have changed"),
        (
            {"analysis": jn.Observe(jn.Period())},
            {"analysis": jn.Observe(jn.Period(longest=5))},
            "measures was Period and is now Period{'longest': 5}",
        ),
        (
            {"model": Tabulated(np.zeros(20000)), "analysis": lambda m: {"x": m.table[7] + m.a}},
            {"model": Tabulated(np.ones(20000))},
            "an array among the parameters",
        ),
    ],
)
def test_a_changed_request_is_refused_by_name(first, second, message, tmp_path):
    run(tmp_path, **first)
    with pytest.raises(jn.InputError, match=message):
        run(tmp_path, **first | second)


def half_done(path, **changed):
    """A store that lacks two of its five chunks, and has these attributes."""
    run(path)
    for name in ("3", "4"):
        (path / "status" / "c" / name).unlink()
    for key, value in changed.items():
        Store.join(path).record(key, value(ownership.read_root(path)["attributes"][key]))


UPGRADED = {
    "versions": lambda text: json.dumps(json.loads(text) | {"jax": "0.9"}),
    "fingerprint": lambda text: f"0{text}",
}
MOVED = {"device": lambda _: "A100"}


@pytest.mark.parametrize("change", [UPGRADED, MOVED, MOVED | {"engine": lambda _: "xla"}])
def test_after_an_upgrade_or_a_move_a_store_goes_on_if_its_points_come_out_the_same(change, tmp_path, written):
    half_done(tmp_path, **change)
    got = run(tmp_path)
    assert sorted(written[5:]) == [6, 8]
    xr.testing.assert_equal(got, run(None))
    assert [own["device"] for own in json.loads(got.continued)] == ["cpu"]


def test_a_store_that_an_earlier_release_began_with_xla_goes_on_with_xla(tmp_path):
    half_done(tmp_path, **UPGRADED, engine=lambda _: "xla")
    assert [own["engine"] for own in json.loads(run(tmp_path).continued)] == ["xla"]


@pytest.mark.parametrize(
    ("change", "words"),
    [(UPGRADED, "since jax was 0.9"), ({"versions": UPGRADED["versions"]}, "jax was 0.9"), (MOVED, "device was A100")],
)
def test_and_is_refused_if_one_bit_differs(change, words, tmp_path):
    half_done(tmp_path, **change)
    product = Store.join(tmp_path).arrays["product"]
    product[3] = np.nextafter(product[3], 9)
    with pytest.raises(jn.InputError, match=f"{words}.*come out otherwise in product"):
        run(tmp_path)


def test_an_upgrade_excuses_other_equations_only_once(tmp_path):
    def cut_off_at(level):
        return lambda m: {"x": jnp.minimum(m.a, level), "nothing": jnp.zeros(0)}

    run(tmp_path, analysis=cut_off_at(20))
    for key, change in UPGRADED.items():
        Store.join(tmp_path).record(key, change(ownership.read_root(tmp_path)["attributes"][key]))
    run(tmp_path, analysis=cut_off_at(20))
    with pytest.raises(jn.InputError, match="the equations have changed"):
        run(tmp_path, analysis=cut_off_at(30))


def test_a_move_excuses_no_change_of_the_equations_nor_an_upgrade_new_derivatives(tmp_path):
    half_done(tmp_path / "a", **MOVED, fingerprint=UPGRADED["fingerprint"])
    with pytest.raises(jn.InputError, match="the equations have changed"):
        run(tmp_path / "a")
    half_done(tmp_path / "b", **UPGRADED)
    with pytest.raises(jn.InputError, match="derivatives was not set"):
        run(tmp_path / "b", derivatives=["a"])


def test_a_half_finished_store_of_the_first_release_goes_on(tmp_path, caplog):
    shutil.copytree(Path(__file__).with_name("half-finished.zarr"), tmp_path / "a.zarr")
    analysis = jn.Observe(jn.Lyapunov(), jn.Period(), transient=500, duration=500)
    got = jn.scan(jn.models.Logistic(), analysis, {"r": [2.5, 3.2, 3.9, 2.8, 3.5, 4.0]}, out=tmp_path / "a.zarr")
    np.testing.assert_array_equal(got.period, [1, 2, np.nan, 1, 4, np.nan])
    np.testing.assert_allclose(got.lyapunov[[0, 3]], np.log([0.5, 0.8]))
    assert "was made without settled, run_time" in caplog.text


def test_a_file_system_without_locks_is_a_warning(tmp_path, monkeypatch, caplog):
    def refuse(self):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    xr.testing.assert_equal(run(tmp_path), run(None))
    assert "has no locks" in caplog.text


def test_a_stop_keeps_a_chunk_that_then_ends_and_says_what_it_waits_for(monkeypatch, caplog):
    released, kept = threading.Event(), []
    monkeypatch.setattr(workers, "_PROMPT_SECONDS", 0)
    monkeypatch.setattr(caplog.handler, "filters", [lambda record: released.set() or True])

    def job(region, report):
        if region[0].start:
            released.wait(60)
        report(10)
        kept.append(region[0].start)

    tallies = workers.locally(job, [(slice(10, 20),), (slice(0, 10),)], lambda count: None)
    next(tallies)
    tallies.close()
    assert kept == [0, 10]
    assert "waiting for the points in progress" in caplog.text


def test_another_process_with_other_hashes_sees_the_same_request(tmp_path):
    line = ["scan", "logistic", "r=2.5,2.8", "--measure", "lyapunov,extrema", "--derivative", "r"]
    for seed in ("1", "2"):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        done = subprocess.run(
            [sys.executable, "-m", "jaxneuro", *line], cwd=tmp_path, env=environment, capture_output=True
        )
        assert done.returncode == 0, done.stderr
    assert b"2 of them are in logistic.zarr already" in done.stderr


def test_a_store_without_a_fingerprint_is_not_continued(tmp_path):
    shutil.copytree(Path(__file__).with_name("format-1.zarr"), tmp_path / "a.zarr")
    analysis, over = (
        jn.Observe(jn.Spectrum(), jn.Period(), jn.Regime()),
        {"r": [2.5, 2.8, 3.2, 5], "initial.x": [0.1, 0.2]},
    )
    with pytest.raises(jn.InputError, match="no record of its equations"):
        jn.scan(jn.models.Logistic(), analysis, over, out=tmp_path / "a.zarr")


def test_a_second_run_and_a_worker_of_an_earlier_one_are_kept_out(tmp_path):
    run(tmp_path)
    with ownership.locked(tmp_path), pytest.raises(jn.InputError, match=r"another run is writing.*delete .*\.lock"):
        run(tmp_path, overwrite=True)
    worker = Store.join(tmp_path, Store.join(tmp_path).mark)
    run(tmp_path, Henon(b=1.0), overwrite=True)
    with pytest.raises(jn.InputError, match="replaced by another run"):
        worker.write((slice(0, 2),), {"sum": np.zeros(2)})


def test_what_cannot_fit_is_refused_with_its_size(tmp_path):
    over = {"a": np.arange(1e5), "b": np.arange(1e5), "initial.x": np.arange(1e4)}
    with pytest.raises(jn.InputError, match="needs 1.7 PB, more than the memory"):
        run(None, over=over)
    with pytest.raises(jn.InputError, match="needs up to 1.7 PB, and the disk"):
        run(tmp_path / "a.zarr", over=over)
    assert not list(tmp_path.iterdir())
