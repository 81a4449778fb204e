"""Responses to a step, against closed forms and against eFEL."""

import json
import warnings
from collections import namedtuple

import numpy as np
import pytest
from scans import close, near
from scipy.integrate import solve_ivp

import jaxneuro as jn
from jaxneuro.models import HodgkinHuxley, IntegrateAndFire

BOTH = jn.Observe(jn.Response(), jn.Rheobase())


class Pausing(jn.Flow):
    """10 v' = I − v, with a pause of 2 after each reset."""

    State = namedtuple("State", "v wait")
    I: float = 0.0
    tau: float = 10.0
    initial: State = State(0.3, -1.0)

    def field(self, t, s):
        return jn.switch(s.wait, self.State(0.0, -1.0), self.State((self.I - s.v) / self.tau, -1.0 - s.wait))

    def events(self):
        return [jn.Reset(lambda t, s: s.v - 1, lambda t, s: self.State(0.0, 2.0))]


class Quadratic(jn.Flow):
    I: float = 0.0
    initial: float = -3.0

    def field(self, t, v):
        return v**2 - 1 + self.I

    def events(self):
        return [jn.Reset(lambda t, v: v - 10, lambda t, v: -2.0)]


def test_a_leaky_cell_with_a_pause_and_its_derivatives():
    lengths = np.array([20, 100])
    model = jn.CurrentStep(Pausing(), "I", amplitude=1.5)
    result = jn.scan(model, BOTH, {"step.length": lengths}, derivatives=["tau", "I"])
    near(result.rheobase, 1 / (1 - np.exp(-lengths / 10)), 2e-7)
    near(result.latency, 10 * np.log(3), 1e-7)
    assert list(result.spike_count) == [1, 7]
    close(result.adaptation, [np.nan, 0], 1e-8)
    near(result.last_interval, [np.nan, 2 + 10 * np.log(3)], 1e-7)
    close([result.resting, result.peak - 1, result.trough, result.block, result.rebound_spikes], 0, 1e-8)
    near(result.d_latency_d_tau, np.log(3), 1e-6)
    near(result.d_latency_d_I, -10 / 0.5, 1e-6)  # the holding current also moves the start
    near(result.d_rheobase_d_I, -1 / (1 - np.exp(-lengths / 10)), 1e-4)
    near(result.d_rheobase_d_tau[0], 0.2 * np.exp(-2) / (1 - np.exp(-2)) ** 2, 1e-5)
    assert json.loads(result.audit)["agree"] == 2


def test_a_quadratic_cell(engine):
    result = jn.scan(jn.CurrentStep(Quadratic(), "I", 2, 20), BOTH, {}, engine=engine, audit=False)
    close([result.latency, result.first_interval, result.rheobase], [2.256526, 2.578276, 1.022184], 1e-6)
    assert result.spike_count == 7


def test_an_adapting_cell_from_a_file(tmp_path):
    (tmp_path / "a.ode").write_text("par i=0\nv'=i-v-a\na'=-a/10\nglobal 1 v-1 {v=0;a=a+0.1}\ninit v=0.5\n")
    result = jn.Response()(jn.CurrentStep(jn.load(tmp_path / "a.ode"), "I", 2, 20))
    got = [result[name] for name in ("latency", "first_interval", "last_interval", "adaptation", "spike_count")]
    close(got, [np.log(2), 0.744840, 1.395841, 0.0209305, 17], 1e-6)


AMPLITUDES = [-10, -3, 2, 3, 10, 50, 400]
#: Ours, and eFEL's. Its traces are sampled every 0.002 ms, which bounds the agreement.
FEATURES = {
    "resting": "voltage_base",
    "steady": "steady_state_voltage_stimend",
    "spike_count": "spike_count_stimint",
    "latency": "time_to_first_spike",
    "peak": "peak_voltage",
    "width": "spike_half_width",
    "trough": "min_AHP_values",
    "sag": "sag_amplitude",
}


def test_hodgkin_huxley_has_efel_s_features():
    model = jn.CurrentStep(HodgkinHuxley(I=1), "I", length=100, delay=20)
    result = jn.scan(model, jn.Response(), {"step.amplitude": AMPLITUDES})
    assert json.loads(result.audit)["agree"] == len(AMPLITUDES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import efel

        settings = {"Threshold": -30.0, "interp_step": 0.002, "spike_skipf": 0.0, "ignore_first_ISI": False}
        for name, value in settings.items():
            efel.set_setting(name, value)
        for amplitude in AMPLITUDES:
            ours, trace = result.sel({"step.amplitude": amplitude}), model.replace({"step.amplitude": amplitude})
            trace = jn.simulate(trace, every=0.002)
            trace = {"T": trace.t.values, "V": trace.V.values, "stim_start": [20], "stim_end": [120]}
            names = [*FEATURES.values(), "all_ISI_values", "adaptation_index", "spike_count", "depol_block_bool"]
            [theirs] = efel.get_feature_values([trace], names, raise_warnings=False)
            count, intervals = int(ours.spike_count), theirs["all_ISI_values"]
            for name, other in FEATURES.items():
                of_spike = name in ("latency", "peak", "width", "trough")
                if (of_spike and not count) or (name == "sag" and amplitude > 0):
                    assert np.isnan(ours[name])
                elif amplitude < 400 or name not in ("width", "trough"):  # in block, eFEL's trough is after the step
                    close(ours[name], theirs[other][0], 0.005)
            if count > 2:
                close([ours.first_interval, ours.last_interval], intervals[[0, count - 2]], 0.005)
                close(ours.adaptation, theirs["adaptation_index"][0], 1e-4)
            assert ours.rebound_spikes == (theirs["spike_count"][0] - count) * (amplitude < 0)
            assert ours.block == (amplitude == 400)
    assert result.rebound_spikes[0] == 1


def test_the_rheobase_of_hodgkin_huxley_is_where_scipy_s_orbit_begins_to_fire():
    cell = HodgkinHuxley(I=0)
    over = {"g_K": [35.99, 36, 36.01]}
    result = jn.scan(jn.CurrentStep(cell, "I", length=50), jn.Rheobase(), over, derivatives=["g_K"], audit=False)
    least = float(result.rheobase[1])

    def field(t, y, I):
        V, m, h, n = y
        gates = [
            (0.1 * (V + 40) / (1 - np.exp(-(V + 40) / 10)), 4 * np.exp(-0.0556 * (V + 65)), m),
            (0.07 * np.exp(-(V + 65) / 20), 1 / (1 + np.exp(-(V + 35) / 10)), h),
            (0.01 * (V + 55) / (1 - np.exp(-(V + 55) / 10)), 0.125 * np.exp(-(V + 65) / 80), n),
        ]
        current = 0.3 * (V + 54.402) + 36 * n**4 * (V + 77) + 120 * m**3 * h * (V - 50)
        return [I - current, *(a * (1 - x) - b * x for a, b, x in gates)]

    runs = [
        solve_ivp(field, (0, 50), cell.initial, args=(least * f,), rtol=1e-10, atol=1e-12) for f in (0.99999, 1.00001)
    ]
    assert [run.y[0].max() > -30 for run in runs] == [False, True]
    near(result.d_rheobase_d_g_K[1], (result.rheobase[2] - result.rheobase[0]) / 0.02, 1e-3)


def test_a_cell_that_fires_while_held_is_stepped_from_its_lowest_point():
    model = jn.CurrentStep(IntegrateAndFire(I=1.5), "I", 0.5, 10)
    result = jn.scan(model, BOTH, {"initial.v": [0, 0.4]}, audit=False)
    near(result.latency, np.log(2), 1e-7)
    near(result.resting, 1.5 - 1 / np.log(3), 1e-6)
    close(result.rheobase, 0, 0)


def test_a_file_s_own_stimulus_is_measured_in_a_window(tmp_path):
    (tmp_path / "a.ode").write_text(
        "par amp=1.5\nv'=(amp*heav(t-50)*heav(150-t)-v)/10\nglobal 1 v-1 {v=0}\n@ total=10\n"
    )
    result = jn.scan(jn.load(tmp_path / "a.ode"), jn.Response(50, 150), {"amp": [1.5, 2]}, derivatives=["amp"])
    near(result.latency, 10 * np.log([3, 2]), 1e-7)
    near(result.d_latency_d_amp, [-10 / 0.75, -5], 1e-6)
    assert list(result.spike_count) == [9, 14]


def test_the_spike_level_of_a_silent_cell_is_found_by_stepping_it():
    class Cell(jn.Flow):
        State = namedtuple("State", "v w")
        I: float = 0.0
        initial: State = State(-1.0, 1.0)

        def field(self, t, s):
            return self.State(s.v - s.v**3 / 3 - s.w + self.I, 0.08 * (s.v + 0.7 - 0.8 * s.w))

    result = jn.scan(jn.CurrentStep(Cell(), "I", 0.01, 100), jn.Response(), {}, audit=False)
    assert -1 < json.loads(result.request)["settings"]["spike"]["level"] < 1.5
    assert result.spike_count == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jn.CurrentStep(jn.models.Henon(), "a"), "needs a flow"),
        (lambda: jn.CurrentStep(Quadratic(), "J"), "unknown parameter 'J'"),
        (lambda: jn.CurrentStep(Quadratic(), "initial"), "would do nothing"),
        (lambda: jn.CurrentStep(Quadratic(), "I", [1, 2]), "scan step.amplitude"),
        (lambda: jn.scan(jn.CurrentStep(Quadratic(), "I", length=0), BOTH, {}), "step.length > 0"),
        (lambda: jn.scan(Quadratic(), jn.Response(), {}), "--step I.*response.start"),
        (lambda: jn.scan(Quadratic(), jn.Rheobase(), {}), "needs a current step"),
        (lambda: jn.scan(jn.CurrentStep(Quadratic(), "I"), jn.Observe(jn.Spikes()), {}), "response or rheobase"),
        (lambda: jn.scan(jn.CurrentStep(Quadratic(), "I"), jn.Response(1, 2), {}), "its own window"),
        (lambda: jn.Observe(jn.Response(), jn.Spikes()), "cannot share"),
        (lambda: jn.Response(5, 2), "a later end"),
    ],
)
def test_bad_experiments_are_named(call, message):
    with pytest.raises(jn.InputError, match=message):
        call()


def test_graded_spikes_have_the_derivative_of_their_rheobase():
    class Graded(jn.Flow):
        """A damped oscillator overshoots a step by exp(−πζ/√(1 − ζ²))."""

        State = namedtuple("State", "v w")
        I: float = 0.0
        zeta: float = 0.3
        initial: State = State(0.1, 0.0)

        def field(self, t, s):
            return self.State(s.w, self.I - s.v - 2 * self.zeta * s.w)

        def spike(self):
            return jn.Threshold("v", 1.0)

    result = jn.scan(jn.CurrentStep(Graded(), "I", length=50), jn.Rheobase(), {}, derivatives=["zeta"], audit=False)
    overshoot = np.exp(-np.pi * 0.3 / 0.91**0.5)
    near(result.rheobase, 1 / (1 + overshoot), 1e-6)
    near(result.d_rheobase_d_zeta, overshoot * np.pi / 0.91**1.5 / (1 + overshoot) ** 2, 1e-5)


def test_the_resting_value_is_taken_after_a_pulse_of_the_cell_s_own(tmp_path):
    (tmp_path / "a.ode").write_text("par i=0\nv'=-v+i+heav(t-10)*heav(60-t)/2\nglobal 1 v-1 {v=0}\n@ total=100")
    result = jn.Response()(jn.CurrentStep(jn.load(tmp_path / "a.ode"), "i", 0.2, 20))
    close([result["resting"], result["steady"], result["sag"]], [0, 0.2, np.nan], 1e-6)
