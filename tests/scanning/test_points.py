"""Tables and samples of points."""

import csv
import json
import tracemalloc
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

import jaxneuro as jn
from jaxneuro.models import Henon, IntegrateAndFire
from jaxneuro.scanning.store import Store

TABLE = {"a": [0.5, 1.0, 1.25], "b": [0.1, 0.2, 0.3]}


def mixed(m):
    return {"y": m.a + 10 * m.b + 100 * m.initial.x}


@pytest.mark.filterwarnings("ignore:The balance properties")
@pytest.mark.parametrize("count", [1, 2, 1000, 4096])
def test_a_sample_is_scipy_s_sobol_sequence(count):
    points = jn.sample({"a": (20, 40), "b": (1e-3, 10, "log"), "c": (1, -1)}, count, seed=7)
    shares = qmc.Sobol(3, seed=7).random(count)
    np.testing.assert_array_equal(points["a"], 20 + 20 * shares[:, 0])
    np.testing.assert_allclose(np.log10(points["b"]), -3 + 4 * shares[:, 1], atol=1e-12)
    np.testing.assert_array_equal(points["c"], 1 - 2 * shares[:, 2])


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        pd.DataFrame({"name": ["x", "y", "z"], **TABLE}),
        [{"a": a, "b": b} for a, b in zip(*TABLE.values(), strict=True)],
        np.rec.fromarrays(TABLE.values(), names=list(TABLE)),
    ],
)
def test_each_row_is_a_point(table):
    result = jn.scan(Henon().replace({"initial.x": 0}), mixed, jn.Points(table))
    assert result.y.dims == result.a.dims == ("point",)
    np.testing.assert_allclose(result.y, [1.5, 3, 4.25])
    assert list(result.b) == TABLE["b"]


def test_a_population_crossed_with_currents_has_the_rates_of_the_formula(tmp_path):
    cells, currents = jn.sample({"tau": (1, 3), "threshold": (0.5, 1)}, 50), np.array([1.5, 2, 3])
    over = {"point": cells, "I": currents}
    result = jn.scan(IntegrateAndFire(), jn.Observe(jn.Spikes()), over, derivatives=["tau"], out=tmp_path, chunk=40)
    drive = result.I * result.tau
    period = result.tau * np.log(drive / (drive - result.threshold))
    slope = period / result.tau + 1 - drive / (drive - result.threshold)
    assert result.rate.dims == ("point", "I")
    assert abs(result.rate * period - 1).max() < 1e-6
    assert abs(result.d_isi_mean_d_tau - slope).max() < 1e-6
    assert json.loads(result.audit)["agree"] == 16
    assert json.loads(result.request)["samples"]["point"] == {
        "ranges": {"tau": [1, 3], "threshold": [0.5, 1]},
        "seed": 0,
    }
    assert {"tau", "threshold"} < set(xr.open_zarr(tmp_path, chunks=None).coords)


def test_a_stopped_scan_of_a_table_carries_on_and_a_changed_row_is_named(tmp_path, monkeypatch):
    over = {"initial.x": [0, 1], "point": jn.sample({"a": (0, 1), "b": (0, 1)}, 100)}
    expected = jn.scan(Henon(), mixed, over, out=tmp_path, chunk=30).load()
    (tmp_path / "status" / "c" / "1" / "2").unlink()
    written, write = [], Store.write
    monkeypatch.setattr(
        Store, "write", lambda self, region, values: written.append(region) or write(self, region, values)
    )
    same = {name: over["point"][name] for name in "ab"}
    xr.testing.assert_equal(jn.scan(Henon(), mixed, over | {"point": jn.Points(same)}, out=tmp_path), expected)
    assert written == [(slice(1, 2), slice(50, 75))]
    same["b"][17] = 5
    with pytest.raises(jn.InputError, match="point 17 had b = .* and now has 5"):
        jn.scan(Henon(), mixed, over | {"point": jn.Points(same)}, out=tmp_path)
    with pytest.raises(jn.InputError, match="had 100 rows and now has 3"):
        jn.scan(Henon(), mixed, over | {"point": jn.Points(TABLE)}, out=tmp_path)


def test_exports_keep_the_rows_and_their_parameters(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxneuro.files.export._BLOCK_VALUES", 8)
    result = jn.scan(Henon(), mixed, {"point": jn.Points(TABLE), "initial.x": [0, 1]}, out=tmp_path / "a.zarr")
    jn.export(result, tmp_path / "a.csv")
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows[0] == ["point", "initial.x", "a", "b", "y", "status"]
    assert rows[-1] == ["2", "1.0", "1.25", "0.3", "104.25", "0"]
    jn.export(result, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as saved:
        xr.testing.assert_equal(saved, result)


def test_memory_does_not_grow_with_a_sample(tmp_path):
    def peak(count):
        tracemalloc.start()
        points = jn.sample({"a": (0, 1), "b": (0, 1), "initial.x": (0, 1), "initial.y": (0, 1)}, count)
        jn.scan(Henon(), mixed, points, out=tmp_path / f"{count}.zarr", chunk=2**16)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    jn.scan(Henon(), mixed, jn.sample({"a": (0, 1)}, 2))
    assert peak(2**21) < peak(2**18) + 2**21 * 8 / 2  # less than half of one more column


def test_the_picture_is_a_matrix_of_the_parameters_that_matter():
    Many = NamedTuple("Many", [(f"p{i}", float) for i in range(12)])
    points = jn.sample(dict.fromkeys(Many._fields, (0, 1)), 512)
    result = jn.scan(Many(*[0.0] * 12), lambda m: {"y": m.p11 + (m.p9 - 0.5) ** 2 * 4}, points)
    figure = jn.plot(result)
    assert len(figure.axes) == 8 * 9 // 2 + 1
    assert {"$p_{\\mathrm{9}}$", "$p_{\\mathrm{11}}$"} < {ax.get_xlabel() for ax in figure.axes}
    assert "without the 4 parameters" in figure.get_suptitle()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jn.Points({"a": [1, 2], "b": [1]}), "a has 2, b has 1"),
        (lambda: jn.Points({"a": [1, "x"]}), "row 1 .*column a: .*'x'"),
        (lambda: jn.Points({"a": [1, np.nan]}), "row 1 .*column a"),
        (lambda: jn.Points([{"a": 1, "b": 2}, {"a": 1}]), "row 1 .*column b"),
        (lambda: jn.Points({"a": []}), "no rows"),
        (lambda: jn.Points(np.ones((3, 2))), "named columns"),
        (lambda: jn.Points({"aa": [1]}), "unknown parameter 'aa'"),
        (lambda: {"point": jn.Points(TABLE), "a": [1]}, "a is scanned twice"),
        (lambda: jn.sample({"a": (1, 1)}, 4), "starts and ends at 1"),
        (lambda: jn.sample({"a": (0, 1, "log")}, 4), "cannot reach or cross zero"),
        (lambda: jn.sample({"a": 3}, 4), "two finite numbers"),
        (lambda: jn.sample({"a": (0, 1)}, 0), "size of a sample"),
        (lambda: jn.sample({}, 4), "at least one parameter"),
    ],
)
def test_bad_tables_are_named(make, message):
    with pytest.raises(jn.InputError, match=message):
        jn.scan(Henon(), mixed, make())
