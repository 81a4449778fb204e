"""The audit, and the rounds."""

import json

import numpy as np
import pytest
import xarray as xr

import jaxneuro as jn
from jaxneuro.engines import fused
from jaxneuro.models import HindmarshRose, HopfNormalForm, Logistic, Lorenz


def audit_of(*args, **options):
    return json.loads(jn.scan(*args, **options).attrs["audit"])


def test_it_catches_a_step_that_is_too_long(caplog):
    over = {"mu": [0.5, 1.0]}
    coarse, fine = (
        audit_of(HopfNormalForm(), jn.Observe(jn.Extrema("x"), solver="heun", dt=dt, transient=50, duration=50), over)
        for dt in (0.3, 0.01)
    )
    assert (coarse["points"], coarse["agree"], fine["agree"]) == (2, 0, 2)
    assert coarse["moved"]["x_max"] == 2
    assert "--dt" in coarse["advice"][0]
    assert caplog.text.count("audit") == 1
    assert "0 of 2 sampled points agree with half the step and twice the time" in caplog.text


def test_it_catches_a_transient_that_is_too_short():
    got = audit_of(HopfNormalForm(), jn.Observe(jn.Extrema("x"), transient=20, duration=20), {"mu": [-0.05, 0.02, 1]})
    assert (got["agree"], got["where"]) == (1, [{"mu": -0.05}, {"mu": 0.02}])
    assert [advice for advice in got["advice"] if "--transient" in advice] == got["advice"] != []


def test_it_catches_float32():
    got = audit_of(Logistic(), lambda m: {"lost": (m.r + 1e-9) - m.r}, {"r": [2.0]}, precision=32)
    assert (got["checks"], got["moved"], got["advice"]) == (["float64"], {"lost": 1}, ["--precision 64"])


@pytest.mark.parametrize("times", [{}, {"transient": 100, "duration": 500}], ids=str)
def test_chaos_is_compared_within_its_error_bars(times):
    analysis = jn.Observe(jn.Lyapunov(), jn.Spikes(), jn.Extrema(), jn.Samples(count=4), **times)
    got = audit_of(Lorenz(), analysis, {"rho": np.linspace(28, 45, 16)})
    assert (got["agree"], got["moved"]) == (16, {})


def test_it_compiles_nothing_and_nor_do_other_times_or_steps(monkeypatch):
    over = {"I": [2.0, 3.0]}
    jn.scan(HindmarshRose(), jn.Observe(jn.Extrema("z"), transient=10, duration=20, rtol=1e-6), over, audit=False)
    monkeypatch.setattr(fused.Kernel, "__init__", None)
    assert (
        audit_of(HindmarshRose(), jn.Observe(jn.Extrema("z"), transient=30, duration=50, rtol=1e-7), over)["points"]
        == 2
    )


def test_it_takes_the_first_values_from_the_scan(monkeypatch):
    seen, call = [], fused.Native.__call__
    monkeypatch.setattr(
        fused.Native, "__call__", lambda self, args, n, *rest: seen.append(n) or call(self, args, n, *rest)
    )
    over = {"r": np.linspace(2.2, 2.8, 7), "initial.x": np.linspace(0.1, 0.9, 5)}
    got = audit_of(Logistic(), jn.Observe(jn.Extrema(), transient=500, duration=50), over, chunk=10)
    assert (got["agree"], sum(seen)) == (16, 35 + 16)


def test_it_is_stored_seeded_and_can_be_turned_off(tmp_path):
    request = (Logistic(), jn.Observe(jn.Lyapunov(), transient=5, duration=50), {"r": np.linspace(2.9, 3.1, 9000)})
    assert "audit" not in jn.scan(*request, out=tmp_path / "a.zarr", audit=False).attrs
    jn.scan(*request, out=tmp_path / "a.zarr")
    stored = json.loads(xr.open_zarr(tmp_path / "a.zarr").attrs["audit"])
    assert stored == audit_of(*request, chunk=1000)
    assert stored["agree"] < stored["points"] == 32
