"""What `Observe` finds with delays and no options: exponents, rest, cycles and chaos."""

import gc
import math
import shutil
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from delayed import Autapse, Hutchinson, Linear, Two, X, roots
from scans import close, near

import jaxneuro as jn
from jaxneuro.models import DelayCoupledFitzHughNagumo, MackeyGlass

REST, PERIODIC, TORUS, CHAOTIC = range(1, 5)


def observe(model, over, *measures, **options):
    result = jn.scan(model, jn.Observe(*measures), over, engine="fused", **options)
    assert result.settled.all()
    assert '"moved": {}' in result.attrs.get("audit", '"moved": {}'), result.attrs["audit"]
    return result


def test_at_rest_the_exponents_are_the_characteristic_roots():
    result = observe(Linear(), {"tau": [1, 0.01, 1.57, 0]}, jn.Spectrum(6), jn.Regime())
    assert (result.regime == REST).all()
    close(result.spectrum[0], np.repeat([-0.3181315, -2.0622777, -2.6531920], 2), 1e-7)
    near(result.spectrum[:3], [roots(0, -1, tau, 6).real for tau in (1, 0.01, 1.57)], 1e-8)
    assert list(result.spectrum[3]) == [-1, *[-math.inf] * 5]


def test_tangents_give_the_same_and_a_past_that_nothing_feels_has_no_exponents():
    analysis = jn.Observe(jn.Spectrum(4), transient=100, duration=1500)
    result = jn.scan(Linear(a=-0.5), analysis, {"b": [-1, 0], "tau": [1, 80]}, audit=False)
    close(result.spectrum[0, 0], roots(-0.5, -1, 1, 4).real, 1e-3)
    close(result.spectrum[1, :, 0], [-0.5, -0.5], 1e-7)
    assert np.isneginf(result.spectrum[1, :, 1:]).all()


def test_hutchinson_s_equation_on_both_sides_of_its_hopf_point():
    measures = jn.Spectrum(2), jn.Regime(), jn.Period(), jn.Extrema()
    result = observe(Hutchinson(), {"r": [1.57, 1.572, 2, 3]}, *measures)
    assert list(result.regime) == [REST, PERIODIC, PERIODIC, PERIODIC]
    close(result.period[1], 4, 1e-3)
    close([result[name][2] for name in ("period", "x_min", "x_max")], [4.4027437, 0.0685296, 2.9018148], 2e-7)
    close(result.spectrum[2], [0, -0.550], 1e-3)
    close(result.x_mean, [1] * 4, 1e-6)


def test_mackey_and_glass_s_spectrum():
    analysis = jn.Observe(jn.Spectrum(), transient=2000, duration=1e6, rtol=1e-6)
    close(jn.scan(MackeyGlass(), analysis, {}, audit=False).spectrum, [0.00516, 0, -0.0388, -0.0527], 2e-4)


@pytest.mark.parametrize("precision", [64, 32])
def test_its_road_to_chaos_with_every_measure(precision):
    measures = jn.Lyapunov(), jn.Regime(), jn.Period(), jn.Spikes(), jn.Signature(), jn.Samples(), jn.Extrema()
    result = observe(MackeyGlass(), {"tau": [0, 4.6, 4.8, 10, 14, 17]}, *measures, precision=precision)
    assert list(result.regime) == [REST, REST, PERIODIC, PERIODIC, PERIODIC, CHAOTIC]
    close(result.lyapunov[:2], [roots(-0.1, -0.4, tau)[0].real for tau in (0, 4.6)], 1e-6)
    near(result.period[2], 2 * math.pi / abs(roots(-0.1, -0.4, 4.8)[0].imag), 0.01)
    close(result.lyapunov[5], 0.00516, 4 * float(result.lyapunov_error[5]))


def test_a_spike_that_arrives_later():
    result = observe(Autapse(), {"d": [0.5, 2, 0]}, jn.Spectrum(2), jn.Period(), jn.Spikes())
    close(result.period, [1.2973234, 1.3301428, math.log(3.4)], 1e-7)
    near(result.rate, 1 / result.period, 1e-7)
    close(result.spectrum[1], [0, -1.185268], 1e-6)
    assert np.isneginf(result.spectrum[[0, 2], 1]).all()


def test_firing_before_the_first_arrival_is_no_cycle_and_a_wait_for_one_is_no_rest():
    result = observe(Autapse(weight=-0.02), {"d": [30]}, jn.Spikes())
    assert math.log(3 + 0.04) < float(result.isi_min[0]) <= float(result.isi_max[0]) < math.log(3 + 0.04 * 3.2)
    # Each spike sets off the next, long after the cell has come to rest.
    result = observe(Autapse(I=0.0, weight=1.2, initial=X(1.1)), {"d": [60, 5000]}, jn.Period(), jn.Regime())
    near(result.period, [60, 5000], 1e-9)


def test_spikes_that_are_all_alike_close_only_with_their_past():
    """Two spikes circle in the loop, so the intervals alternate, though the state at each spike is the same."""

    class Loop(Autapse):
        def events(self):
            return [*super().events(), jn.Kick(1e9, lambda t, s: X(s.x + 1.2), first=3.0)]

    analysis = jn.Observe(jn.Spikes(), transient=20, duration=200)
    result = jn.scan(Loop(I=0.0, weight=1.2, initial=X(1.1), d=10.0), analysis, {}, audit=False)
    close([result.isi_min, result.isi_max], [3, 7], 1e-9)

    class Once(Autapse):
        initial: Two = Two(1.1, 0.0)

        def field(self, t, s):
            return Two(-s.a, jn.switch(s.b - 3, 0.0, 1.0))

        def events(self):
            fires = jn.Reset(lambda t, s: s.a - 1, lambda t, s: s._replace(a=0.0))
            lifts = jn.Reset(lambda t, s: s.b - 2, lambda t, s: s._replace(a=1.2), spike=False)
            return [fires, lifts, fires._replace(to=lambda t, s: s._replace(a=s.a + 1.2), delay=self.d)]

    close(observe(Once(d=10.0), {}, jn.Period(), audit=False).period, 10, 1e-8)


def test_two_phases_lock():
    class Phases(jn.DelayFlow):
        initial: Two = Two(0.0, 0.5)
        angles = {"a": 2 * math.pi, "b": 2 * math.pi}

        def field(self, t, s, past):
            return Two(1 + 0.5 * jnp.sin(past(1).b - s.a), 1 + 0.5 * jnp.sin(past(1).a - s.b))

    result = observe(Phases(), {}, jn.Spectrum(5), jn.Rotation(), audit=False)
    close(2 * math.pi * result.rotation, 0.6840367, 1e-7)
    close(result.spectrum, [0, -1.091608, -1.091608, -2.505867, -2.505867], 1e-3)


def test_a_switch_on_the_past():
    class Relay(Linear):
        def field(self, t, s, past):
            return X(-s.x + jn.switch(past(self.tau).x, -1.0, 1.0))

    result = observe(Relay(), {"tau": [0.01, 1, 5]}, jn.Spectrum(2), jn.Period())
    near(result.period, 2 * np.log(2 * np.exp(result.tau) - 1), 1e-7)
    assert np.isneginf(result.spectrum[:, 1]).all()  # the time of one switch fixes all that follows


def test_tangents_cross_the_echo_of_a_reset():
    """x′ = 1 + k x(t − τ) with the reset 1 → 0. Without the echo's saltation, a shift in time would seem to grow."""

    class Sawtooth(Linear):
        def field(self, t, s, past):
            return X(1 + self.b * past(self.tau).x)

        def events(self):
            return [jn.Reset(lambda t, s: s.x - 1, lambda t, s: X(0.0))]

    analysis = jn.Observe(jn.Lyapunov(), jn.Period(), transient=200, duration=200)
    result = jn.scan(Sawtooth(initial=X(0.0)), analysis, {"b": [-0.5, 0.6], "tau": [0.001, 0.3, 0.6]}, audit=False)
    assert np.isfinite(result.period).all()
    close(result.lyapunov, np.zeros((2, 3)), 1e-6)
    near(result.period[:, 0], np.log1p(result.b) / result.b, 2e-3)


def test_a_forced_delay_equation_locks_and_two_drives_make_a_torus():
    class Forced(Linear):
        second: float = 0.0

        def field(self, t, s, past):
            return X(-past(self.tau).x + jnp.sin(t) + self.second * jnp.sin(2**0.5 * t))

        def drive_period(self):
            return 2 * math.pi

    result = observe(Forced(), {}, jn.Extrema(), jn.Period(), jn.Lyapunov(), audit=False)
    close([result.period, result.x_max], [2 * math.pi, 1 / abs(1j + np.exp(-1j))], 1e-7)
    close(result.lyapunov, -0.3181315, 2e-3)


def test_a_torus():
    class Beating(jn.DelayFlow):
        initial: X = X(1 + 0j)

        def field(self, t, s, past):
            return X((1 + 1j - abs(s.x) ** 2) * s.x + 0.1 * past(1.0).x + 0.05 * jnp.exp(2.3j * t))

        def drive_period(self):
            return 2 * math.pi / 2.3

    assert observe(Beating(), {}, jn.Regime(), audit=False).regime == TORUS


def test_carrying_hands_on_the_whole_past():
    result = jn.scan(Linear(), jn.FinalState(1.5), {"b": [-1.0, -1.0 + 1e-12]}, carry="b", audit=False)
    close(result.x.sel(direction="up"), [-3 / 8, -1 / 6], 1e-7)
    close(result.x.sel(direction="down")[0], -41 / 720, 1e-7)
    # The spike that is on its way at the end of one point arrives in the next.
    result = jn.scan(Autapse(I=0.0, initial=X(1.1), d=3.0), jn.FinalState(2), {"weight": [0.4, 0.5]}, carry="weight")
    close(result.x.sel(direction="up"), [0, 0.5 / math.e], 1e-4)


def test_hysteresis_along_the_delay():
    """Rest is stable at every delay, and so is the echo at long ones. It dies at 0.1, and nothing restarts it."""
    model = DelayCoupledFitzHughNagumo(tau=1.5)
    result = observe(model, {"k": [0.5, 0.55], "a": [1.3, 1.35, 1.9]}, jn.Regime(), carry="a", audit=False)
    assert result.regime.sel(k=0.5, direction="up").values.tolist() == [PERIODIC, PERIODIC, REST]
    assert (result.regime.sel(direction="down") == REST).all()
    result = observe(MackeyGlass(), {"tau": [0, 2, 10]}, jn.Regime(), carry="tau", audit=False)
    assert result.regime.values.tolist() == [[REST] * 2, [REST] * 2, [PERIODIC] * 2]


def test_a_current_step_and_a_coupled_pair():
    result = jn.scan(jn.CurrentStep(Autapse(I=0.0), "I", 1.5, 20.0), jn.Response(), {"I": [0, 1.5]}, audit=False)
    close([result.latency[0], result.last_interval[0]], [math.log(3), 1.2973234], 1e-7)
    close(result.last_interval[1], math.log((3 + 0.2 * math.exp(0.5 - float(result.last_interval[1]))) / 2), 1e-6)
    pair = jn.GapCoupled(MackeyGlass(), {"x": 0.0})
    result = jn.scan(pair, jn.Transverse(), {"tau": [2, 10, 17], "gap.x": [0, 0.05]}, audit=False)
    close(result.transverse[0], [roots(-0.1 - 2 * k, -0.4, 2)[0].real for k in (0, 0.05)], 1e-9)
    close(result.transverse[1:, 0], [0, 0.00516], 4e-4)
    analysis = jn.Observe(jn.Spectrum(4), transient=0, duration=1)
    assert jn.scan(pair.replace(tau=2.0), analysis, {}, audit=False).status == 0


def test_a_damped_tangent_reads_its_own_past():
    pair = jn.GapCoupled(Linear(), {"x": 0.1})
    result = jn.scan(pair, jn.Observe(jn.Transverse(), transient=0, duration=3000), {"tau": [1, 0.001]}, audit=False)
    close(result.transverse, [roots(-0.2, -1, tau)[0].real for tau in (1, 0.001)], 1e-3)


@pytest.mark.skipif(not shutil.which("cc"), reason="JiTCDDE needs a C compiler")
def test_two_neurons_agree_with_jitcdde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # it builds its module with setuptools, which reads the folder's project
    jitcdde = pytest.importorskip("jitcdde")
    t, y, model = jitcdde.t, jitcdde.y, DelayCoupledFitzHughNagumo(tau=1.7)
    cells = (((y(i) - y(i) ** 3 / 3 - y(i + 1) + 0.5 * (y(2 - i, t - 1.7) - y(i))) / 0.01, y(i) + 1.3) for i in (0, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = jitcdde.jitcdde([rate for cell in cells for rate in cell], max_delay=1.7, verbose=False)
        peer.compile_C(simplify=False)
        rest, still = np.array(model.history(0.0)), np.zeros(4)
        peer.add_past_points([(-2, rest, still), (-1e-9, rest, still), (0, np.array(model.initial), still)])
        peer.set_integration_parameters(rtol=1e-9, atol=1e-11, first_step=1e-6, min_step=1e-14, max_step=0.01)
        peer.adjust_diff(1e-4)
        expected = np.array([peer.integrate(time) for time in range(1, 21)])
        del peer
        gc.collect()  # or the warning that its folder is being removed would fall into another test
    orbit = jn.simulate(model, duration=20, every=1)
    close(orbit[["v", "w", "v_2", "w_2"]].to_array().T[1:], expected, 1e-5)
    assert np.ptp(expected[10:, 0]) > 0.3  # they are still firing
