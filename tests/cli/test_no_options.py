"""Files that are scanned with no options, and slips on the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scans import close, near

import jaxneuro as jn

SQUID = """par i=10
lin(u)=u/(1-exp(-u))
v'=i+120*m^3*h*(50-v)+36*n^4*(-77-v)+0.3*(-54.4-v)
m'=lin((v+40)/10)*(1-m)-4*m*exp(-(v+65)/18)
h'=0.07*(1-h)*exp(-(v+65)/20)-h/(1+exp(-(v+35)/10))
n'=0.1*lin((v+55)/10)*(1-n)-0.125*n*exp(-(v+65)/80)
init v=-65,m=0.05,h=0.6,n=0.32
"""
CIRCLE = "par w=0.1\nx'=x*(1-x*x-y*y)-w*y\ny'=y*(1-x*x-y*y)+w*x\ninit x=1\n"


def scanned(command, text, words):
    Path("cell.ode").write_text(text)
    return command(f"scan cell.ode {words} --overwrite"), xr.open_zarr("cell.zarr").load()


def test_a_file_with_no_step_of_its_own(command, caplog):
    out, got = scanned(command, SQUID, "i=8.4,10,20,40 --measure spikes,period,regime,lyapunov")
    close([got.period, got.lyapunov], [[15.675, 14.638, 11.565, 9.208], [0] * 4], 1e-3)
    close(got.regime, jn.Regime.PERIODIC, 0)
    assert "audit: all 4 sampled points agree" in out
    assert "error-controlled steps in place of the file's own" in caplog.text


def test_only_a_solver_or_a_step_or_simulate_follow_the_file(tmp_path):
    (tmp_path / "a.ode").write_text("x'=-x\ninit x=1\n@ meth=euler,dt=0.5,total=1")
    model = jn.load(tmp_path / "a.ode")
    asked = [jn.Observe(jn.Period(), **own).settings(model) for own in ({}, {"solver": "heun"}, {"dt": 0.1})]
    assert [(own["solver"], own.get("dt"), own.get("rtol")) for own in asked] == [
        ("auto", None, 1e-8),
        ("heun", 0.5, None),
        ("euler", 0.1, None),
    ]
    close(jn.simulate(model).x, [1, 0.5, 0.25], 0)


def test_a_short_total_is_only_a_first_guess(command):
    got = scanned(command, CIRCLE + "@ total=30", "w=0.05,0.15,0.3 --measure spikes")[1]
    near(got.rate, got.w / (2 * np.pi), 1e-7)


def test_low_spikes_get_a_level_of_their_own_which_a_repeat_keeps(command, caplog):
    text = CIRCLE + "v'=20*(-37.5+15*(16*x^5-20*x^3+5*x)+3*x-v)\ninit v=-50\n@ total=500,meth=cvode"
    got = scanned(command, text, "w=0.1,0.2 --measure spikes")[1]
    near(got.rate, 5 * got.w / (2 * np.pi), 1e-7)
    assert f"--spike v={json.loads(got.attrs['request'])['settings']['spike']['level']:g}" in caplog.text
    command("run cell.zarr")
    assert "2 of them are in cell.zarr already" in caplog.text


def test_a_pulse_that_is_off_does_not_remove_the_transient(command, caplog):
    text = "par drive=1.5,amp=0\nv'=drive-a-v+amp*heav(t-50)\na'=(1-a)/50\nglobal 1 v-1 {v=0}\n@ total=400"
    got = scanned(command, text, "drive=1.2,1.5 amp=0,0.1 --measure spikes,regime")[1]
    close([got.rate.sel(amp=0), got.regime.sel(amp=0), got.run_time.sel(amp=0.1)], [[0, 0], [1, 1], [400, 400]], 1e-9)
    assert "at 2 of 4 points, the stimulus is on and does not repeat" in caplog.text


def test_a_train_of_pulses_in_a_file_is_periodic(command):
    text = "par per=30\nv'=-v+4*heav(0.5-mod(t,per))\nglobal 1 v-1 {v=0}"
    got = scanned(command, text, "per=7,300 --measure spikes,period")[1]
    near([got.period, 1 / got.rate], [[7, 300]] * 2, 1e-9)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (
            "scan cell.ode w=0:0.1:1",
            "looks like from:step:to, but an axis is from:to:count; for that range write w=0:1:11",
        ),
        ("scan cell.ode w=1:0.25:2.5", "write w=1:2.5:7"),
        ("scan cell.ode w=1,2 total=500", "use --duration"),
        ("scan cell.ode w=1,2 dt=0.1", "use --dt"),
        ("scan cell.ode w=1,2 --measure rate", "--measure spikes gives it"),
        ("scan cell.ode w=1,2 --measure x_max", "--measure extrema gives it"),
        ("run cell.ode", "use `jaxneuro scan cell.ode"),
        ("scan cell.ode w=1,2 --budget 1000 --duration 5", "cannot be combined"),
    ],
)
def test_a_slip_gets_a_helpful_message(line, words, command):
    Path("cell.ode").write_text(CIRCLE)
    assert words in command(line, code=2)
    assert not Path("cell.zarr").exists()


def test_an_unknown_option_of_a_file_is_named(tmp_path, caplog):
    (tmp_path / "a.ode").write_text(CIRCLE + "@ totl=50,xp=t,maxstor=100,ntst=20,bounds=10")
    jn.load(tmp_path / "a.ode")
    assert "line 5: the option totl is unknown, and is ignored, as in XPPAUT; did you mean total?" in caplog.text
    assert caplog.text.count("is unknown") == 1


def test_the_audit_can_be_turned_off(command):
    assert "audit" not in command("scan logistic r=2.5,3.2 --no-audit --transient 100")
    assert "audit" not in xr.open_zarr("logistic.zarr").attrs
