import json
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scans import close

import jaxneuro as jn
from jaxneuro.models import Henon
from jaxneuro.scanning.store import Store, open_store


def run(out, b=1.0, **options):
    return jn.scan(Henon(b=b), lambda m: {"sum": m.a + m.b}, {"a": range(6)}, out=out, **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def test_plain_xarray_reads_it(tmp_path):
    run(tmp_path / "deep" / "a.zarr")
    stored = xr.open_zarr(tmp_path / "deep" / "a.zarr")
    close(stored["sum"], np.arange(1, 7), 0)
    assert stored.status.dtype == np.int8


def test_a_store_is_replaced_only_when_asked_and_only_by_a_request_that_works(tmp_path):
    store = tmp_path / "a.zarr"
    run(store)
    before = contents(store)
    with pytest.raises(jn.InputError, match="--overwrite"):
        run(store, 2)
    with pytest.raises(jn.InputError, match="engine"):
        run(store, 2, overwrite=True, engine="none")
    assert contents(store) == before
    assert run(store, 2, overwrite=True)["sum"][0] == 2


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    "kind", ["file", "folder", "other zarr", "notes inside", "notes deep inside", "added variable"]
)
def test_what_is_not_ours_is_never_replaced(kind, tmp_path):
    path = tmp_path / "a.zarr"
    if kind == "file":
        path.write_text("thesis")
    elif kind == "other zarr":
        xr.Dataset({"x": ("i", [1])}).to_zarr(path)
    elif kind == "added variable":
        run(path)[["sum"]].rename(sum="mine").load().to_zarr(path, mode="a")
    else:
        path.mkdir() if kind == "folder" else run(path)
        (path / ("sum" if "deep" in kind else "") / "thesis.tex").write_text("years of work")
    before = contents(tmp_path)
    with pytest.raises(jn.InputError, match="never replaced|did not write"):
        run(path, overwrite=True)
    assert contents(tmp_path) == before


def test_an_interrupted_store_says_which_points_are_missing(tmp_path, monkeypatch):
    write, first = Store.write, threading.Event()

    def fail_later(self, region, values):
        if region[0].start >= 2:
            first.wait(30)
            raise OSError("no space left")
        write(self, region, values)
        first.set()

    monkeypatch.setattr(Store, "write", fail_later)
    with pytest.raises(OSError, match="no space"):
        run(tmp_path / "a.zarr", chunk=2)
    stored = xr.open_zarr(tmp_path / "a.zarr")
    close(stored["sum"], [1, 2, *[np.nan] * 4], 0)
    close(stored.status, [0, 0, *[jn.Status.NOT_COMPUTED] * 4], 0)


def test_a_store_of_format_1_opens_whole():
    """It was written by the first release, and must never be made again."""
    stored = open_store(Path(__file__).parent / "format-1.zarr")
    assert list(stored.data_vars) == ["spectrum", "spectrum_error", "period", "regime", "status"]
    close(stored.spectrum[:2, :, 0], np.log([[0.5, 0.5], [0.8, 0.8]]), 1e-12)
    close(stored.period, [[1, 1], [1, 1], [2, 2], [np.nan] * 2], 0)
    close(stored.status[3], jn.Status.DIVERGED, 0)
    assert json.loads(stored.request)["settings"]["duration"] == 1000
    assert jn.plot(stored, "regime").axes[0].get_xlabel() == "$r$"


def test_a_later_format_is_refused(tmp_path):
    run(tmp_path)
    root = json.loads((tmp_path / "zarr.json").read_text())
    root["attributes"]["jaxneuro_format"] = 99
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(jn.InputError, match="upgrade"):
        open_store(tmp_path)
