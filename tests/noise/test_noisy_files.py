"""Random numbers in .ode files mean what they do under the file's method in XPPAUT."""

import json

import numpy as np
import pytest
import xarray as xr
from noisy import mean_is, within

import jaxneuro as jn
from jaxneuro.cli import main


@pytest.fixture
def load(tmp_path):
    def write(text):
        (tmp_path / "a.ode").write_text(text)
        return jn.load(tmp_path / "a.ode")

    return write


def ends(model, duration, trials=40_000, **options):
    return jn.scan(model, jn.FinalState(duration, **options), {}, trials=trials, audit=False)


@pytest.mark.parametrize(("method", "mean"), [("euler", 1), ("rk4", np.exp(0.125)), ("cvode", np.exp(0.125))])
def test_the_method_decides_the_calculus(method, mean, load, caplog):
    mean_is(ends(load(f"wiener w\nq=0.5*w\nx'=x*q\ninit x=1\n@ meth={method}"), 1).x, mean, bias=3e-3)
    assert ("XPPAUT's own noise is left out" in caplog.text) == (method == "cvode")


def test_a_wiener_in_two_equations_is_one_source(load):
    result = ends(load("w a, b\npar k=2\nx'=-(a+1)\ny'=if(k>1)then(a-b/k)else(0)"), 1)
    for values, expected in ((result.x, -1), (result.y**2, 1.25), ((result.x + 1) * result.y, -1)):
        mean_is(values, expected)


@pytest.mark.parametrize(("method", "share"), [("euler", 1), ("modeuler", 1 / 2), ("rk4", 10 / 36)])
def test_ran_and_normal_have_the_variance_of_the_file_s_step_whatever_step_is_taken(method, share, load, caplog):
    model = load(f"f(a)=normal(a,2)\nx'=f(1)-f(1)+1\ny'=ran(3)\n@ meth={method},dt=0.1")
    assert "its effect depends on the step" in caplog.text
    for result in (ends(model, 2), ends(model, 2, dt=0.025)):
        mean_is(result.x, 2)
        mean_is((result.x - 2) ** 2, 8 * 0.1 * 2 * share)
        mean_is((result.y - 3) ** 2, 0.75 * 0.1 * 2 * share)


def test_a_wiener_that_is_not_linear_is_drawn_as_in_xppaut(load, caplog):
    mean_is(ends(load("wiener w\nx'=abs(w)\n@ meth=euler,dt=0.04"), 1, 4000).x, (2 / np.pi / 0.04) ** 0.5)
    assert "does not enter linearly" in caplog.text


def test_a_map_draws_at_each_step(load):
    result = ends(load("wiener w\nx(t+1)=x+w\ny(t+1)=y+ran(1)\n@ dt=0.01"), 10)
    mean_is(result.x**2, 10)
    mean_is((result.y - 5) ** 2, 10 / 12)


def test_an_event_draws_a_poisson_train(load):
    model = load("v'=1\nnext'=0\ninit next=1\nglobal 1 v-next {v=0;next=-ln(ran(1))/2}")
    result = jn.scan(model, jn.Observe(jn.Spikes(), transient=10, duration=5000), {}, trials=32, audit=False)
    for name, expected in (("rate", 2), ("isi_cv", 1), ("fano", 1)):
        mean_is(result[name], expected)


def test_the_file_s_seed_is_the_default_and_draws_its_initial_values(load, caplog):
    def run(own, **options):
        model = load(f"wiener w\nx'=w\ny'=0\ny(0)=ran(1)\n@ seed={own}")
        return jn.scan(model, jn.FinalState(1), {}, audit=False, **options)

    assert run(3).x == run(4, seed=3).x != run(4).x
    assert run(3).y == run(3, seed=4).y != run(4).y
    assert "drawn once" in caplog.text


def test_a_noisy_file_from_the_command_line(tmp_path, monkeypatch, capsys):
    def command(line, code=0):
        with pytest.raises(SystemExit, match=str(code)):
            main(line.split())
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.ode").write_text("par mu=1.5,s=0.2\nwiener w\nv'=mu-v+s*w\nglobal 1 v-1 {v=0}\n@ meth=euler,dt=0.01")
    assert "a.png" in command("scan a.ode s=0,0.2 --trials 8 --seed 4 --average --duration 500 --transient 10")
    result = xr.open_zarr("a.zarr", chunks=None).load()
    within(result.rate, [1 / np.log(3), 0.937320], result.rate_error, 2e-3)
    assert json.loads(result.request)["noise"] == {"trials": 8, "seed": 4, "common": False, "average": True}
    command("run a.zarr")
    command("run a.zarr --overwrite")
    xr.testing.assert_equal(xr.open_zarr("a.zarr", chunks=None), result)
    assert "--no-noise" in command("scan a.ode --measure period", code=2)
    command("scan a.ode mu=1.5,2 --measure period --no-noise --out b.zarr")
    command("run b.zarr")
    np.testing.assert_allclose(xr.open_zarr("b.zarr", chunks=None).period, np.log([3, 2]), rtol=1e-6)
    assert command("simulate a.ode --duration 1 --seed 1") != command("simulate a.ode --duration 1")
