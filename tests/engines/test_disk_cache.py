"""Kernels that are kept between processes."""

import logging
import os
import time
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from scans import close

import jaxneuro as jn
from jaxneuro.core import compilation
from jaxneuro.engines import disk_cache, fused, kernels
from jaxneuro.scanning import points

posix = pytest.mark.skipif(os.name != "posix", reason="it needs the permissions of POSIX")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXNEURO_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "kernels"


@pytest.fixture
def compiles(monkeypatch):
    """Runs a scan as a new process would, checks it, and says whether it compiled."""
    built, build = [], fused.Kernel.__init__
    monkeypatch.setattr(fused.Kernel, "__init__", lambda *args, **options: built.append(build(*args, **options)))

    def run(last=99.0, b=0.5):
        for cache in (built, kernels._kernels, points._traces):
            cache.clear()
        table = np.append(np.arange(2999.0), last)
        got = jn.scan(
            jn.models.Henon(b=b), lambda m: {"y": m.b * jnp.asarray(table)[m.a.astype(int)]}, {"a": [7, 2999]}
        )
        close(got.y, [7 * b, last * b], 0)
        return bool(built)

    return run


def test_other_values_use_the_kept_kernel_and_another_model_does_not(compiles, monkeypatch):
    assert [compiles(), compiles(b=0.25), compiles(last=np.nextafter(99, 100)), compiles()] == [
        True,
        False,
        True,
        False,
    ]
    monkeypatch.setattr(disk_cache, "_COMPILER", ("after an upgrade",))
    assert compiles()


def test_a_changed_table_reaches_either_engine_and_a_direct_call(engine):
    for last in (1.0, 2.0):
        table = np.append(np.zeros(2999), last)

        class Lookup(jn.models.Logistic):
            def step(self, s, table=table):
                return self.State(jnp.asarray(table)[self.r.astype(int)])

        close(jn.scan(Lookup(), jn.FinalState(1), {"r": [2999]}, engine=engine).x, [last], 0)
        close(jn.FinalState(1)(Lookup(r=2999))["x"], last, 0)


def test_a_damaged_entry_costs_one_compilation(compiles, folder):
    compiles(last=5.0)
    [other] = folder.iterdir()
    compiles()
    [entry] = set(folder.iterdir()) - {other}
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-9], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:], other.read_bytes()):
        entry.write_bytes(damaged)
        assert [compiles(), compiles()] == [True, False]


def test_it_can_be_turned_off_and_does_without_a_folder(compiles, folder, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    for setting in ("off", str(tmp_path / "file")):
        monkeypatch.setenv("JAXNEURO_CACHE", setting)
        assert [compiles(), compiles()] == [True, True]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_a_folder_that_cannot_be_written_keeps_nothing(compiles, folder, monkeypatch):
    def refuse(*args, **options):
        raise PermissionError

    monkeypatch.setattr(disk_cache.tempfile, "mkstemp", refuse)
    assert [compiles(), compiles()] == [True, True]


@posix
def test_it_is_private_and_reads_nothing_that_others_could_write(compiles, folder):
    compiles()
    [entry] = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    for path in (entry, folder):
        path.chmod(0o777)
        assert compiles()


def test_it_is_bounded_and_drops_what_was_used_longest_ago(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 3500)
    made = []
    for name in "abcadab":
        disk_cache.fetch((name,), lambda name=name: made.append(name) or np.random.default_rng(0).bytes(1000))
        (folder / "notes.txt").write_text("x" * 5000)
        time.sleep(0.02)  # a file's time may have a coarse tick
    assert "".join(made) == "abcdb"
    assert sorted(path.suffix for path in folder.iterdir()) == [".kernel"] * 3 + [".txt"]


def test_many_at_once_get_their_own_entries(monkeypatch):
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 300)
    numbers = [n % 7 for n in range(400)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda n: disk_cache.fetch((n,), lambda: [n] * 99)[-1], numbers)) == numbers


def test_a_long_compilation_says_so_once(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "jaxneuro")
    monkeypatch.setattr(compilation, "_noticed_at", -np.inf)
    cache = compilation.Cache()
    cache.fetch("quick", lambda: 1)
    assert not caplog.messages
    monkeypatch.setattr(compilation, "_SILENCE_SECONDS", 0.01)
    for key in range(2):
        cache.fetch(key, lambda: time.sleep(0.3))
    assert caplog.messages == ["compiling ..."]
