"""Delays, tables and other files in .ode files, and events in their maps."""

import json
import math

import numpy as np
import pytest
from delayed import stepwise
from scans import close

import jaxneuro as jn
from jaxneuro.files.recorded import read_recorded


@pytest.fixture
def load(tmp_path):
    def read(text, **others):
        for name, content in {"a.ode": text, **{name.replace("_", "."): own for name, own in others.items()}}.items():
            (tmp_path / name).write_text(content)
        return jn.load(tmp_path / "a.ode")

    return read


def at(model, time):
    return jn.simulate(model, duration=time, every=time, rtol=1e-9).isel(t=-1)


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("x(0)=1\n@ delay=2", stepwise(2), ""),
        ("x(0)=1", stepwise(2), "without @ delay= XPPAUT reads the present value"),
        ("x(0)=1\n@ delay=0.5", stepwise(2), "XPPAUT stops at one beyond @ delay=0.5"),
        ("init x=1\n@ delay=1", 0, "x is 0 before the start, since init sets no history; for one, write x(0)=1"),
        ("x(0)=1\ninit x=3\n@ delay=1", 3 - 1 - 2.5, ""),
        ("x(0)=cos(t)\n@ delay=1", 1 - math.sin(1) - (1 - math.sin(1) + 1 - math.cos(1)), "XPPAUT takes it as 0"),
    ],
)
def test_histories(load, caplog, text, expected, warning):
    close(at(load(f"x'=-delay(x,tau)\npar tau=1\n{text}"), 2).x, expected, 1e-8)
    assert warning in caplog.text if warning else not caplog.text


def test_the_delay_and_the_history_are_scanned(load):
    model = load("x'=-delay(x,tau)\npar tau=1\nx(0)=1\n@ delay=1")
    result = jn.scan(model, jn.FinalState(3), {"initial.x": [1, 2], "tau": [0.7, 4]})
    close(result.x, [[start * stepwise(3, tau) for tau in (0.7, 4)] for start in (1, 2)], 1e-8)


def test_shifted_nested_and_whole_formulas_and_an_aux(load, caplog):
    model = load(
        "a'=1\nb'=0\nb(0)=3\nq=a+t\nx'=del_shft(a,1,1)\ny'=delay(delay(q,0.25),0.75)\naux z=delay(a,5)\n@ delay=9"
    )
    close([at(model, 2).x, at(model, 2).y], [6, 0.5], 1e-8)
    assert "line 7: the aux z reads the past, and is left out" in caplog.text


def test_an_event_that_waits_for_the_past(load):
    """Each spike lowers v by 0.2 half a unit later, since the timer s is reset with it."""
    text = "v'=1.5-v\ns'=0\ns(0)=1\nglobal 1 v-1 {v=0; s=-s}\n@ delay=1\n"
    text += "global 1 delay(s,0.5) {v=v-0.2}\nglobal -1 delay(s,0.5) {v=v-0.2}"
    close(jn.scan(load(text), jn.Observe(jn.Spikes()), {}).isi_mean, 1.2973234, 1e-7)


def test_noise_with_a_delay(load):
    model = load("x'=-delay(x,1)+w\nwiener w\n@ delay=1")
    result = jn.scan(model, jn.FinalState(25), {}, trials=20_000, audit=False)
    close((result.x**2).mean(), 1.704112, 4 * 1.704112 * math.sqrt(2 / 20_000))


@pytest.mark.parametrize(
    ("first", "expected"),
    [  # as XPPAUT 6.11 gives them
        ("5", [-2, 0, 2, 2.75, 3.25, 5.5, 1]),
        ("i5", [-2, 1, 1, 3, 2, 7, 1]),
        ("S 5", [-2, 0, 2, 2.6796875, 3.234375, 5.5, 1]),
    ],
)
def test_each_kind_of_table(load, first, expected):
    model = load("table f Wave.TAB\nx'=f(t)", Wave_tab=f"{first}\n0\n4 # ms\n\n1\n3\n2e0\n7\n4\n")
    close([model.field(t, model.initial)[0] for t in (-1.5, -0.5, 0.5, 1.25, 2.25, 3.5, 5)], expected, 1e-14)


@pytest.mark.parametrize("letter", ["", "i"])
def test_no_sample_of_a_table_is_stepped_over(load, letter):
    values = np.zeros(5001)
    values[3777] = 100
    model = load("table f w.tab\nx'=f(t)\n@ total=50", w_tab="\n".join(map(str, [f"{letter}5001", 0, 50, *values])))
    close(jn.scan(model, jn.FinalState(50), {}, audit=False).x, 1, 1e-7)


def test_named_files_are_kept_in_the_store_and_an_edit_is_seen(load, tmp_path):
    text = "#include Cell.inc\ntable f C:\\Users\\me\\w.tab\nx'=a*f(t)\n@ total=1"
    model = load(
        text, Cell_inc="#include /home/me/more.inc\n#done\nnonsense(", more_inc="par a=2\ndone", w_tab="2\n0\n1\n0\n1"
    )
    result = jn.scan(model, jn.FinalState(1), {"a": [2, 4]}, out=tmp_path / "a.zarr")
    close(result.x, [1, 2], 1e-12)
    assert len(json.loads(result.attrs["request"])["source"]["files"]) == 3
    close(jn.scan(load(text, w_tab="2\n0\n1\n0\n3"), jn.FinalState(1), {}).x, 3, 1e-12)
    for name in ("Cell.inc", "more.inc", "w.tab", "a.ode"):
        (tmp_path / name).unlink()
    request = read_recorded(result)
    close(jn.scan(request.model, request.analysis(), request.over).x, [1, 2], 1e-12)


def test_a_file_outside_the_model_s_folder_is_not_read(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "other.inc").write_text("par a=1")
    for name in ("../other.inc", tmp_path / "other.inc"):
        (tmp_path / "inner" / "a.ode").write_text(f"x'=a\n#include {name}")
        with pytest.raises(jn.InputError, match="line 2: there is no file other.inc beside the model"):
            jn.load(tmp_path / "inner" / "a.ode")


@pytest.mark.parametrize(
    ("text", "other", "message"),
    [
        ("y'=delay(y,x)", "", "line 2: a delay that depends on the state"),
        ("y'=delay(y,t/2)", "", "line 2: a delay that depends on the time"),
        ("y'=delay(y,1)\n@ meth=discrete", "", "line 2: a delay in a map"),
        ("y'=delay(y,1)\ny(0)=t*x\ninit x=1", "", "line 3: .*x"),
        ("#include b.txt", "\ny'=(", "line 2 of b.txt: expected"),
        ("#include b.txt", "#include b.txt", "line 1 of b.txt: b.txt includes itself"),
        ("table f b.txt", "3\n0\n1\n5\n6", "has 2 values, and its first line says 3"),
        ("table f b.txt", "2\n0\n1\n0,5\n6", "line 4 of the table b.txt must be a number.*point"),
        ("table f b.txt", "2\n0\n1\n0 5\n1 6", "has several numbers"),
        ("table f b.txt", "2\n1\n0\n5\n6", "lowest and highest argument"),
    ],
)
def test_refusals(load, text, other, message):
    with pytest.raises(jn.InputError, match=message):
        load(f"x'=1\n{text}", b_txt=other)


def test_an_event_in_a_map(load, caplog):
    model = load("x(t+1)=x+a\ny(t+1)=y+1\npar a=0.3\nglobal 1 x-1 {x=0; y=y+10}")
    orbit = jn.simulate(model, duration=5)
    close([orbit.x, orbit.y], [[0, 0.3, 0.6, 0.9, 0, 0.3], [0, 1, 2, 3, 14, 15]], 1e-12)
    assert "an event in a map acts at the end of the step" in caplog.text
    result = jn.scan(model, jn.Observe(jn.Spikes(), transient=0, duration=1200), {"a": [0.3, 0.4]}, audit=False)
    close(result.rate, [1 / 4, 1 / 3], 1e-12)
