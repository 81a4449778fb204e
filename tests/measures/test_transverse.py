"""The exponent across the synchronous orbit of two coupled cells."""

import json
from collections import namedtuple

import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near
from scipy.integrate import solve_ivp

import jaxneuro as jn
from jaxneuro.models import HodgkinHuxley, Izhikevich, Lorenz

XY = namedtuple("XY", "x y")


class Circle(jn.Flow):
    mu: float = 1.0
    initial: XY = XY(0.5, 0.0)

    def field(self, t, s):
        growth = self.mu - s.x**2 - s.y**2
        return XY(growth * s.x - s.y, growth * s.y + s.x)


def together(names, strengths, **more):
    return {"point": jn.Points({f"gap.{name}": strengths for name in names}), **more}


def floquet(field, jacobian, start, period, damping, method="DOP853"):
    """The largest transverse exponent of a planar cycle, by SciPy."""

    def both(t, y):
        return [*field(y[:2]), *((jacobian(y[:2]) - np.diag(damping)) @ y[2:].reshape(2, 2)).ravel()]

    end = solve_ivp(both, (0, period), [*start, 1, 0, 0, 1], method, rtol=1e-10, atol=1e-13).y[2:, -1]
    return np.log(abs(np.linalg.eigvals(end.reshape(2, 2))).max()) / period


def test_lorenz_with_every_variable_coupled_loses_twice_the_strength():
    pair = jn.GapCoupled(Lorenz(), dict.fromkeys("xyz", 0.0))
    result = jn.scan(pair, jn.Observe(jn.Transverse(), jn.Regime()), together("xyz", [0.3, 0.4528, 0.6]))
    assert (result.regime == jn.Regime.CHAOTIC).all()
    close(result.transverse, [0.3056, 0, -0.2944], 0.01)
    assert (abs(result.transverse - [0.3056, 0, -0.2944]) < 4 * result.transverse_error).all()
    assert json.loads(result.audit)["agree"] == 3


def test_a_cycle_and_a_rest_state_with_their_derivatives():
    pair = jn.GapCoupled(Circle(), {"x": 0.0, "y": 0.0})
    strengths = np.array([1e-4, 0.1, 100])
    result = jn.scan(pair, jn.Transverse(), together("xy", strengths, mu=[-0.5, 1]), derivatives=["gap.x", "mu"])
    close(result.transverse, -2 * strengths[:, None] + [-0.5, 0], 1e-6)
    close(result.transverse_error, 0, 0)
    close(result["d_transverse_d_gap.x"][:2], -1, 1e-5)
    close(result.d_transverse_d_mu[:2], [[1, 0]] * 2, 1e-5)


@pytest.mark.parametrize("options", [{"solver": "rodas4"}, {"solver": "rk4", "dt": 0.01}], ids=["rodas4", "rk4"])
def test_coupling_through_one_variable_agrees_with_scipy(options):
    def jacobian(s):
        return np.array([[0, -1], [1, 0]]) + (1 - s @ s) * np.eye(2) - 2 * np.outer(s, s)

    strengths = [0.1, 1, 5]
    analysis = jn.Observe(jn.Transverse(), **options)
    result = jn.scan(jn.GapCoupled(Circle(), {"x": 0.0}), analysis, {"gap.x": [*strengths, 500]}, audit=False)
    expected = [floquet(lambda s: [-s[1], s[0]], jacobian, [1, 0], 2 * np.pi, [2 * k, 0]) for k in strengths]
    close(result.transverse[:3], expected, 1e-6)
    assert result.status[3] == (jn.Status.DIVERGED if "dt" in options else 0)


def test_weak_coupling_agrees_with_the_interaction_function():
    """A gap junction gives H(φ) = ∫ Z(θ) (V(θ + φ) − V(θ)) dθ, and a phase difference decays at 2k H′(0)."""
    cell = HodgkinHuxley()
    curve = jn.PhaseResponse(origin=("V", -30), points=1024)(cell)
    orbit = jn.simulate(cell, transient=200, duration=40, every=1e-3)
    t, V, period = orbit.t.values, orbit.V.values, float(curve["period"])
    i = np.flatnonzero((V[:-1] < -30) & (V[1:] >= -30))[0]
    times = np.interp(-30, V[i : i + 2], t[i : i + 2]) + period * np.arange(1024) / 1024
    slope = np.mean(curve["response"] * np.interp(times, t, np.gradient(V, t))) * period
    result = jn.scan(jn.GapCoupled(cell, {"V": 1e-4}), jn.Transverse(), {}, audit=False)
    near(result.transverse, -2e-4 * slope, 1e-3)


class Relay(jn.Flow):
    """x' = −x ± 1 jumps where x crosses y, which follows it slowly. A clock runs beside them."""

    State = namedtuple("State", "x y clock")
    initial: State = State(1.0, 0.0, 0.0)

    def field(self, t, s):
        return self.State(-s.x - s.y + jn.switch(s.x, 1.0, -1.0), s.x, 1.0)


def test_a_field_that_jumps_gets_its_saltation_and_a_clock_does_not_count():
    pair = jn.GapCoupled(Relay(), {"x": 0.0, "y": 0.0})
    close(jn.scan(pair, jn.Transverse(), together("xy", [0, 0.2]), audit=False).transverse, [0, -0.4], 1e-6)


def test_the_pair_itself_parts_or_meets_as_the_exponent_says():
    def apart(k):
        orbit = jn.simulate(jn.GapCoupled(Lorenz(), dict.fromkeys("xyz", k)), transient=150, duration=20)
        return float(abs(orbit.x - orbit.x_2).max())

    assert apart(0.8) < 1e-6 < 1 < apart(0.2)


def test_a_pair_that_resets_can_be_followed_though_its_exponent_is_refused():
    pair = jn.GapCoupled(Izhikevich(), {"v": 0.0})
    near(jn.scan(pair, jn.Observe(jn.Spikes(), transient=500, duration=500), {}, audit=False).isi_mean, 44.81, 1e-3)
    with pytest.raises(jn.InputError, match="simultaneous resets"):
        jn.scan(pair, jn.Transverse(), {})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jn.GapCoupled(Circle(), {"z": 1}), "unknown state variable 'z'"),
        (lambda: jn.GapCoupled(Circle(), {}), "a strength for each"),
        (lambda: jn.GapCoupled(Circle(), {"x": jnp.ones(2)}), "scan gap.x"),
        (lambda: jn.GapCoupled(jn.models.ThetaNeuron(), {"theta": 1}), "is an angle"),
        (lambda: jn.GapCoupled(jn.models.Henon(), {"x": 1}), "needs a flow"),
        (lambda: jn.scan(Circle(), jn.Transverse(), {}), "--gap v"),
    ],
)
def test_what_cannot_be_coupled_is_named(call, message):
    with pytest.raises(jn.InputError, match=message):
        call()


def test_a_clock_that_drives_the_cell_and_an_event_at_a_set_time_are_the_same_in_both_copies(tmp_path):
    (tmp_path / "a.ode").write_text("par a=0\nv'=-v+a*sin(y)\ny'=1\nglobal 1 t-1 {a=1}\n@ total=100")
    close(jn.Transverse()(jn.GapCoupled(jn.load(tmp_path / "a.ode"), {"v": 0.5}))["transverse"], -2, 1e-6)
