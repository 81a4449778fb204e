import codecs
from pathlib import Path

import numpy as np
import pytest
from scans import close

import jaxneuro as jn
from jaxneuro.files.sweep import read_sweep

SHIPPED = sorted((Path(__file__).parents[2] / "sweeps").glob("*.toml"))
TEXT = """# café
model = "isochronal-map"
measure = ["samples", "period"]
duration = 40

[set]
eps = 0.1
initial.tau = -0.5

[over]
kappa = [0.4, 0.5]
delta = { from = 0.01, to = 1, count = 3, scale = "log" }

[options]
samples.count = 7
"""


def read(tmp_path, data):
    (tmp_path / "a.toml").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_sweep(tmp_path / "a.toml")


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("-0.5", "−0.5").replace(" = ", "\u00a0= "),
        TEXT.replace("model", "Model").replace("isochronal-map", " Isochronal-Map").replace("eps", '"ε"'),
    ],
    ids=range(9),
)
def test_however_it_was_saved(data, tmp_path):
    request = read(tmp_path, data)
    assert (request.model.eps, request.model.initial.tau, list(request.over)) == (0.1, -0.5, ["kappa", "delta"])
    close(request.over["delta"], [0.01, 0.1, 1], 1e-16)
    assert request.analysis() == jn.Observe(jn.Samples(count=7), jn.Period(), duration=40)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("duration", "duraton", "did you mean 'duration'"),
        ("count = 3", "cuont = 3", "did you mean 'count'"),
        (", count = 3", "", "has no `count`"),
        ("count = 3", "count = 2.5", "whole number"),
        ("from = 0.01", "from = 0", "cannot reach or cross zero"),
        ("to = 1", "to = inf", "must be finite"),
        ("eps = 0.1", 'eps = "0,1"', "eps must be one number"),
        ("eps = 0.1", "eps = [0.1, 0.2]", "eps must be one number"),
        ("eps = 0.1", "eps = 0,1", "line 7"),
        ("eps = 0.1", "kappa = 0.1", "kappa is given twice"),
        ("eps = 0.1", "transient = 5", "belongs at the top"),
        ('model = "isochronal-map"', "", "names no model"),
        ("samples.count", "spectrum.count", "not among the measures"),
        ("samples.count", "samples.cont", "did you mean 'count'"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(old, new, message, tmp_path):
    with pytest.raises(jn.InputError, match=f"a.toml: .*{message}"):
        read(tmp_path, TEXT.replace(old, new))


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_shipped_sweeps_run_on_fused(path):
    request = read_sweep(path)
    coarse = {name: np.asarray(values)[:: max(len(values) // 4, 1)] for name, values in request.axes.items()}
    coarse |= {"point": request.over["point"].part(slice(0, 8))} if "point" in request.over else {}
    result = jn.scan(request.model, request.analysis(), coarse, audit=False, **request.pick(["carry"]))
    assert result.engine == "fused"
    assert not result.status.any()
    figure = jn.plot(result, request.picture.get("variable"), limits=request.picture.get("limits"))
    assert (figure.get_suptitle() or figure.axes[0].get_title()).startswith(result.model)
