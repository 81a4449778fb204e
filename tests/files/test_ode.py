"""One small file for each rule of the format. Expected values are worked out by hand or in closed form."""

import math

import jax
import numpy as np
import pytest
from scans import close, near

import jaxneuro as jn


@pytest.fixture
def load(tmp_path):
    def read(text):
        (tmp_path / "a.ode").write_bytes(text.encode() if isinstance(text, str) else text)
        return jn.load(tmp_path / "a.ode")

    return read


def rates(model, t=0.0):
    return [float(x) for x in model.field(t, model.starting_state())]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x'=a\ndy/dt=b\ndz/dq=c\npar a=1,\np b=2 c=3", [1, 2, 3]),
        ("x'=a+b+c+d\nparams a=1;\nparameter b = 2\nnum c=4\nn d=8 # a note", [15]),
        ("x'=x\ny'=y\nz'=z\nw'=w\ninit x=1\ni y=2\nz(0)=-3\nini x=5", [5, 2, -3, 0]),
        ("LAMBDA'=Lambda*E+5HT+is\npar e=2,5ht=3,IS=4\nlambda(0)=1", [9]),
        ("x'=f(2)\nf(a)=a*g(1)\ng(t)=a+t\npar a=10", [22]),  # an argument shadows only in its own function
        ("x'=f(1)\nf(q)=q+x+k\nk=2*x\ninit x=3\naux k=k\naux x=2", [10]),
        ("x'=b\n!b=2*a\npar a=4\np = 4*a", [8]),
        ("x'=1+\\\n 2\n% a comment\n\" another\nset s {a=1}\nb x-x'\ndone\nrubbish'=(", [3]),
        ("x[1..3]'=[j]*x[j-1]\nx0=7\ninit x[1..3]=2", [7, 4, 6]),
        ("%[1..2]\nx[j]'=y[j]\ny[j]=[2*j-3]\n%", [-1, 1]),
        ("x[0..2]'=sum(0,2)of(i'*shift(x0,i'))\nx[0..2](0)=[j]", [5] * 3),
        ("table f % 3 0 2 t^2\nx'=f(0.5)\ny'=f(3)", [0.5, 7]),
        ("a'=-2^2\nb'=2*-3\nc'=2^-1\nd'=8/4/2\ne'=2**3\nf'=1-2-3", [-4, -6, 0.5, 1, 8, -4]),
        ("a'=heav(0)\nb'=sign(0)\nc'=flr(-1.5)\nd'=mod(-1,3)\ne'=mod(1,-3)\nf'=mod(-1,-3)", [1, 0, -2, 2, 1, -4]),
        ("a'=heav(a)\nb'=sign(b)\nc'=flr(c-1)\nd'=mod(d-1,3)\ne'=flr(e+2)\nf'=0/f", [1, 0, -1, 2, 2, 0]),
        ("a'=if (2>1&3>1) then (5) else (ln(-1))+1\nb'=log(1)+not(0)+(1!=2)+(0|0)+max(1,2)", [6, 4]),
        ("x'=t+x\n@ t0=5\nglobal 0 t-5 {x=a}\npar a=2", [7]),
        ("x'=x^n\npar n=3\ninit x=-2", [-8]),
    ],
)
def test_what_a_file_means(text, expected, load):
    close(rates(load(text)), expected, 1e-14)


SAMPLE = "# café\npar alpha=-2, gK=3\ninit V=1\nV'=alpha*v+GK\n"


@pytest.mark.parametrize(
    "data",
    [
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.encode("utf-16"),
        SAMPLE.encode("cp1252"),
        SAMPLE.replace("\n", "\r\n"),
        SAMPLE.upper().replace("\n", " \t\n  "),
        SAMPLE.replace("-", "−").replace("alpha=", "α=").replace(" ", "\u00a0"),
    ],
    ids=range(6),
)
def test_however_it_was_saved(data, load, caplog):
    model = load(data)
    assert (rates(model), model.gK, rates(model.replace({"GK": 5, "initial.V": 2}))) == ([1], 3, [1])
    assert not caplog.text


@pytest.mark.parametrize(
    ("line", "rate", "warning"),
    [
        ("par a=1/3", 1 / 3, "XPPAUT takes it as 1"),
        ("par a=1e-0.6", 1, "is no number; it is taken as 1"),
        ("par a= 2", 2, "XPPAUT 6 takes it as 0"),
        ("x(0) = -4\na=x", -4, "XPPAUT takes it as 0"),
        ("x(0)=4 # note\na=x", 4, "XPPAUT takes it as 0"),
        ("a=2*3<4", 0, "XPPAUT binds those more tightly"),
        ("a=b+1\nb=t+1", 2, "XPPAUT uses the one before"),
        ("%y'=1\na=1", 1, "XPPAUT it defines a variable"),
        ("@total=5\na=1", 1, "XPPAUT overlooks it"),
        ("@ meth=dopri5\na=1", 1, "first letter: discrete"),
        ("global 0 x-1 {x=0}\na=1", 1, "for crossings, use 1 or -1"),
        ("global 1 t {x=1}\na=1", 1, "never fires"),
        ("y[1..2]=[j*2-1]+t\na=y2", 3, "XPPAUT knows only"),
        ("init y=1\na=1", 1, "y has no equation"),
        ("what is this\na=1", 1, "this line is ignored"),
    ],
)
def test_where_xppaut_differs_there_is_a_warning_with_the_line(line, rate, warning, load, caplog):
    close(rates(load(f"x'=a\n{line}")), rate, 1e-15)
    assert "a.ode, line 2: " in caplog.text
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("y'=poisson(1)", r"a Poisson number \(poisson\)"),
        ("markov z 2", "Markov"),
        ("table f data.tab", "there is no file data.tab beside"),
        ("y(t)=int{exp(-t)#y}", "Volterra"),
        ("0=y-x", "algebraic"),
        ("#include other.ode", "there is no file other.ode beside"),
        ("y'=2^3^2", "ambiguous"),
        ("y'=1<x<2", "compares c with 0 or 1"),
        ("y'=(1+x", r"expected '\)' at the end"),
        ("y'=2 x", "expected an operator before 'x'"),
        ("y'=x²", "cannot read '²'"),
        ("y'=__import__(x)", "unknown function"),
        ("y'=gkk\npar gk=1", "did you mean 'gk'"),
        ("y'=x(1+x)", "x is no function"),
        ("y'=max(x)", "takes 2 arguments"),
        ("y'=q\naux q=x", "only an output"),
        ("a=b\nb=a", "depends on itself"),
        ("x'=2", "already defined on line 1"),
        ("par a=0,5", "decimals are written with a point"),
        ("par t=1", "reserved"),
        ("global 1 x>1 {x=0}", "must cross zero"),
        ("global 1 x {q=0}", "cannot set this"),
        ("@ dt=-1", "above 0"),
        ("y'=" + "(" * 200 + "x" + ")" * 200, "nested more deeply"),
        ("y[1..999999]'=1", "at most 50,000"),
        ("y'=sum(0,100000000)of(x*i')", "passes the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_give_the_file_the_line_and_the_cause(line, message, load):
    with pytest.raises(jn.InputError, match=f"a.ode, line 2: .*{message}"):
        load(f"x'=1\n{line}")


def test_the_old_style_and_functions_that_multiply_are_refused(load):
    with pytest.raises(jn.InputError, match="line 1: the old style"):
        load("2\nvariables x=1,y=2")
    with pytest.raises(jn.InputError, match="passes the limit"):
        load("x'=f40(x)\nf0(a)=a\nf[1..40](a)=f[j-1](a+[j])*f[j-1](a*[j+1])")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", jn.Defaults(500, 1000, "rk4", dt=0.05)),
        ("@ METH=Euler, dt=.1, total=30, transient=5, dtmax=9", jn.Defaults(5, 30, "euler", dt=0.1)),
        ("@ method=cvode, dt=1, toler=1e-9, atoler=1e-13, total=30", jn.Defaults(30, 30, "rodas4", None, 1e-9, 1e-13)),
    ],
)
def test_options(options, expected, load):
    assert load(f"x'=-x\n{options}").defaults == expected


@pytest.mark.parametrize(
    ("rate", "tolerance"),
    [
        (".1*(v+40)/(1-exp(-(v+40)/10))", 1e-13),
        ("(-40-v)/(exp((-40-v)/k)-1)/k", 1e-13),
        ("f(.1*(v+40))", 1e-13),
        ("(.1*v+4)/(1-exp(-.1*(v+40)))", 1e-5),
    ],
)
def test_zero_over_zero_in_a_rate(rate, tolerance, load):
    model = load(f"v'={rate}\ninit v=-40\npar k=10\nf(z)=z/(1-exp(-z))")
    value, slope = jax.value_and_grad(lambda v: model.field(0.0, model.State(v))[0])(-40.0)
    near([value, slope], [1, 0.05], max(tolerance, 1e-3 * (tolerance > 1e-9)))
    close(value, 1, tolerance)
    near(model.field(0.0, model.State(-30.0))[0], 1 / (1 - 1 / math.e), 1e-14)


def test_a_steep_sigmoid_keeps_its_value_and_a_finite_slope(load):
    model = load("x'=(1/(1+exp(x)))^0.01")
    for x, expected in ((500.0, [math.exp(-5), -0.01 * math.exp(-5)]), (2000.0, [0, 0])):
        close(jax.jvp(lambda x: model.field(0.0, model.State(x))[0], (x,), (1.0,)), expected, 1e-14)


def test_a_map_and_derived_parameters_in_a_scan(load, engine):
    for text in ("x(t+1)=q*x*(1-x)", "x'=q*x*(1-x)\n@ meth=discrete"):
        model = load(f"{text}\n!q=2*r\npar r=1\ninit x=.1")
        got = jn.scan(model, jn.Observe(jn.Lyapunov()), {"R": [1.25, 1.4]}, engine=engine)
        close(got.lyapunov, np.log([0.5, 0.8]), 1e-12)


def test_a_reset_is_the_spike_and_has_its_saltation(load):
    model = load("v'=I-v\npar I=1.5\nglobal 1 v-1 {v=0}\n@ meth=qualrk, tol=1e-9, total=50")
    got = jn.scan(model, jn.Observe(jn.Spikes(), jn.Lyapunov()), {"i": [1.5]}, derivatives=["I"])
    close([got.isi_mean, got.lyapunov, got.d_isi_mean_d_i], [[math.log(3)], [0], [-4 / 3]], 1e-7)


def test_events_assign_in_turn_and_set_parameters_last(load):
    text = "x'=1\ny'=0\nz'=0\nw'=0\ninit y=1,z=2\npar a=3\nglobal -1 {1-x} {y=z; z=y+1; a=5; w=a}\nglobal 1 x+1 {w=99}"
    orbit = jn.simulate(load(text), duration=2, every=2)
    assert [float(orbit[name][-1]) for name in "yzwa"] == [2, 3, 3, 5]


def test_a_parameter_that_an_event_sets_has_no_exponent(load):
    model = load("x'=a-2*x\npar a=0\nglobal 1 t-1 {a=4}\n@ total=40,trans=20")
    got = jn.scan(model, jn.Observe(jn.Spectrum(), jn.Extrema("X")), {})
    close([*got.spectrum, got.x_max], [-2, 2], 1e-5)


def test_jumps_are_located_even_inside_one_another(load, caplog):
    """A train of pulses, 0.13 long in every 1, which a step of 0.3 would miss. An event counts them."""
    model = load("v=heav(.13-mod(t,1))\nx'=heav(v-.5)\nn'=0\nglobal 1 v-.5 {n=n+1}\n@ dt=.3")
    orbit = jn.simulate(model, duration=10.5, every=10.5)
    close([orbit.x[-1], orbit.n[-1]], [11 * 0.13, 10], 1e-12)
    assert not caplog.text


def test_names_stay_plain_text(load, tmp_path):
    model = load("type'=status-type\npar status=1, a/b=1, $c$=2\naux i/$^$=2*type\n@ total=40")
    got = jn.scan(model, jn.Observe(jn.Extrema("i/$^$")), {"status": [1, 2], "a/b": [0, 1]}, out=tmp_path / "a.zarr")
    assert got.status.dims == ("status_axis", "a_b")
    close(got["i_$^$_max"][:, 0], [2, 4], 1e-9)
    figure = jn.plot(got)
    figure.savefig(tmp_path / "a.png")
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("status", "a/b")
    close(jn.scan(model, jn.Equilibrium(), {"$c$": [1]}).type_state, 1, 1e-12)


def test_a_folded_variable_is_an_angle(load):
    model = load("th'=1-cos(th)+(1+cos(th))*i\npar i=.25\n@ total=100,dt=.01,fold=th")
    close(jn.scan(model, jn.Observe(jn.Spikes()), {}).rate, 1 / (2 * math.pi), 1e-7)


def test_euler_may_overshoot_a_threshold_into_a_field_that_explodes(load):
    """The time from 0 to infinity is 1, and the last few steps are too short of it."""
    model = load("v'=exp(v)\nglobal 1 v-30 {v=0}\n@ meth=euler,dt=.0001,total=10")
    near(jn.scan(model, jn.Observe(jn.Spikes()), {}).isi_mean, 1, 2e-3)


def test_phases_of_a_model_from_a_file(load):
    model, period = load("v'=1.5-v\nglobal 1 v-1 {v=0}\n@ total=20"), math.log(3)
    close(jn.scan(model, jn.PhaseResponse(kick=0.2, points=8), {})["shift"][-1], 1 / 8, 1e-7)  # it fires at once
    close(jn.scan(model, jn.AsymptoticPhase(), {"initial.v": [0.75]}).phase, math.log(2) / period, 1e-7)
