"""The measures on maps whose orbits are known exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, rows

import jaxneuro as jn
from jaxneuro.bifurcation.solutions.periodic import Ending
from jaxneuro.core import precision
from jaxneuro.models import CircleMap, Henon, Logistic


class Linear(jn.Map):
    """x → Mx, where M = [[a, b], [c, d]]."""

    class State(NamedTuple):
        x: float = 1.0
        y: float = 0.5

    a: float = 0.5
    b: float = 0.0
    c: float = 0.0
    d: float = 0.25
    initial: State = State()

    def step(self, s):
        return self.State(self.a * s.x + self.b * s.y, self.c * s.x + self.d * s.y)


class Pattern(jn.Map):
    """Fires as its table says, round and round."""

    table: np.ndarray
    initial: float = 0.0

    def step(self, n):
        return (n + 1) % len(self.table)

    def fires(self, n):
        return jnp.asarray(self.table)[n.astype(int)]


def test_spectrum_is_sorted_and_survives_underflow_of_the_state(engine):
    got = rows(Linear(), jn.Observe(jn.Spectrum(), duration=20_000), engine, a=[0.5, 1e-3, 0.3], d=[0.25, -0.9, 0.3])
    close(got.spectrum, np.log([[0.5, 0.25], [0.9, 1e-3], [0.3, 0.3]]), 1e-11)


def test_a_focus_is_averaged_over_the_duration_not_over_its_period_of_one():
    # Eigenvalues 0.6 ± 0.5i, on a very skew basis: single steps stretch by up to 25.
    got = jn.Observe(jn.Lyapunov(), jn.Period(), duration=20_000)(Linear(0.6, 25, -0.01, 0.6))
    assert got["period"] == 1
    assert abs(got["lyapunov"] - np.log(0.61) / 2) < 3 * got["lyapunov_error"] < 5e-3


def test_a_superstable_orbit_has_the_floor_as_exponent(engine):
    got = jn.scan(Logistic(initial=Logistic.State(0.5)), jn.Observe(jn.Lyapunov()), {"r": [2]}, engine=engine)
    close(got.lyapunov, np.log(1e-300), 1e-9)


def test_the_error_estimate_matches_the_scatter_between_runs():
    got = jn.scan(Henon(), jn.Observe(jn.Lyapunov(), duration=20_000), {"initial.x": np.linspace(0, 0.2, 400)})
    assert 0.8 < got.lyapunov_error.mean() / got.lyapunov.std() < 1.25


def test_an_orbit_that_still_alternates_is_never_given_twice_its_period():
    # Below r = 3 the attractor is a fixed point, approached ever more slowly from alternate sides.
    got = jn.scan(
        Logistic(), jn.Observe(jn.Period(), transient=1000, duration=3000), {"r": np.linspace(2.98, 2.9999, 500)}
    )
    assert set(np.nan_to_num(got.period)) == {0, 1}


def test_a_long_chaotic_transient_is_left_out_once_the_cycle_is_found():
    # In the period-3 window every start ends on the same cycle, some only after many steps.
    analysis = jn.Observe(jn.Lyapunov(), jn.Period(), transient=0, duration=2000)
    got = jn.scan(Logistic(r=3.835), analysis, {"initial.x": np.linspace(0.01, 0.99, 200)})
    x, slopes = 0.5, []
    for _ in range(3000):
        x = 3.835 * x * (1 - x)
        slopes.append(abs(3.835 * (1 - 2 * x)))
    close(got.period, 3, 0)
    close(got.lyapunov, np.log(slopes[-3:]).mean(), 1e-8)


def test_the_longest_period_can_be_raised():
    model = CircleMap(tau=1 / 100, b=0)
    assert np.isnan(jn.Observe(jn.Period())(model)["period"])
    assert jn.Observe(jn.Period(longest=100))(model)["period"] == 100


@pytest.mark.parametrize(
    ("table", "intervals", "per_burst", "duty"),
    [([1, 0, 0], [3], 1, 0), ([1, 1, 0, 1, 0, 0, 0, 0, 0, 0], [1, 2, 7], 3, 0.3), ([2, 0, 0, 0], [0, 4], 2, 0)],
)
def test_spike_statistics(table, intervals, per_burst, duty, engine):
    got = jn.scan(
        Pattern(np.array(table, float)), jn.Observe(jn.Spikes(), duration=997), {"initial": [0]}, engine=engine
    )
    mean = np.mean(intervals)
    expected = {"rate": 1 / mean, "isi_mean": mean, "isi_cv": np.std(intervals) / mean, "isi_min": min(intervals)}
    expected |= {"isi_max": max(intervals), "spikes_per_burst": per_burst, "duty_cycle": duty}
    for name, value in expected.items():
        close(got[name], value, 1e-12)


def test_silence_has_a_rate_of_zero_and_no_intervals():
    got = jn.Observe(jn.Spikes())(Pattern(np.zeros(3)))
    assert got.pop("rate") == got.pop("status") == 0
    assert (got.pop("settled"), got.pop("run_time") > 0) == (1, True)
    assert np.isnan(list(got.values())).all()


def test_a_threshold_rearms():
    # The two-cycle of r = 3.2 is 0.513 and 0.799.
    rates = [
        jn.Observe(jn.Spikes(), spike=s)(Logistic(r=3.2))["rate"] for s in [("x", 0.7), ("x", 0.7, 0.4), ("x", 0.5)]
    ]
    assert rates == [0.5, 0, 0]


@pytest.mark.parametrize("count", [3, 40])
def test_samples_are_the_last_of_the_measured_steps(count, engine):
    analysis = jn.Observe(jn.Samples("y", count), transient=8, duration=20)
    got = jn.scan(Linear(), analysis, {"d": [1.5]}, engine=engine).samples[0]
    close(got, [*(0.5 * 1.5 ** np.arange(9, 29))[-count:], *[np.nan] * (count - 20)], 1e-9)


def test_a_measure_does_not_depend_on_its_company():
    over = {"r": np.linspace(3.4, 4, 50)}
    alone = jn.scan(Logistic(), jn.Observe(jn.Period()), over)
    together = jn.scan(Logistic(), jn.Observe(jn.Spikes(), jn.Period(), jn.Lyapunov()), over)
    np.testing.assert_array_equal(alone.period, together.period)


def test_analyses_work_under_jit_and_vmap():
    def exponent(r):
        return jn.Observe(jn.Lyapunov())(Logistic(r=r))["lyapunov"]

    r = jnp.array([2.5, 2.8, 5.0])
    close(jax.jit(jax.vmap(exponent))(r), [np.log(0.5), np.log(0.8), np.nan], 1e-12)
    close(jax.vmap(jax.grad(exponent))(r), [2, 1.25, np.nan], 1e-10)


def test_array_states_and_array_parameters():
    class Diagonal(jn.Map):
        rates: np.ndarray
        initial: np.ndarray

        def step(self, x):
            return self.rates * x

    rates = np.linspace(0.9, 0.1, 20)
    analysis, model = jn.Observe(jn.Spectrum(2)), Diagonal(rates, np.ones(20))
    close(jn.scan(model, analysis, {}, engine="fused").spectrum, np.log(rates[:2]), 1e-12)
    close(jax.grad(lambda r: analysis(model.replace(rates=r))["spectrum"][1])(rates), np.eye(20)[1] / rates[1], 1e-10)


def test_a_direct_call_in_float32_warns_once():
    precision._warn_once.cache_clear()
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="float32"):
            assert jn.Observe(jn.Period())(Logistic(r=3.2))["period"].dtype == np.float32
        jn.Observe(jn.Period())(Logistic(r=3.5))


def test_simulate_returns_the_orbit_and_flags_its_failure(caplog):
    orbit = jn.simulate(Linear(), duration=6, transient=1, every=2)
    close(orbit.t, [1, 3, 5, 7], 0)
    close(orbit.x, 0.5**orbit.t.values, 0)
    orbit = jn.simulate(Linear(a=1e5), duration=4)
    close(orbit.x, [1, 1e5, 1e10, np.nan, np.nan], 0)
    assert orbit.status == jn.Status.DIVERGED
    assert "by t = 3 (diverged)" in caplog.text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jn.Observe(), "one or more measures"),
        (lambda: jn.Observe(jn.Lyapunov), "one or more measures"),
        (lambda: jn.Observe(jn.Lyapunov(), duration=0), "duration must be"),
        (lambda: jn.Observe(jn.Lyapunov(), transient=np.nan), "transient must be"),
        (lambda: jn.Observe(jn.Lyapunov(), duration=2.5)(Henon()), "whole number of steps"),
        (lambda: jn.Observe(jn.Lyapunov(), dt=0.1)(Henon()), "takes no dt"),
        (lambda: jn.Observe(jn.Lyapunov())(jn.models.McKeanWaves()), "no orbit"),
        (lambda: jn.Observe(jn.Period(), jn.Period())(Henon()), "both give period"),
        (lambda: jn.Observe(jn.Rotation())(Henon()), "needs an angle"),
        (lambda: jn.Observe(jn.Spectrum(3))(Henon()), "only 2 exponents"),
        (lambda: jn.Observe(jn.Samples("X"))(Henon()), "did you mean 'x'"),
        (lambda: jax.jit(jn.Observe(jn.Spikes()).__call__)(Linear()), "does not say what a spike is"),
        (lambda: jn.Observe(jn.Spikes(), budget=1000, duration=10), "cannot be combined"),
        (lambda: jn.Observe(jn.Spikes(), budget=0.5), "budget must be"),
        (lambda: jn.Observe(jn.Spikes(), spike="x"), "a variable and a finite level"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jn.InputError, match=message):
        call()


def test_a_step_of_the_wrong_shape_is_explained():
    class Wrong(Linear):
        def step(self, s):
            return s.x

    with pytest.raises(jn.InputError, match=r"Wrong.step returned .* like initial: x, y"):
        jn.simulate(Wrong())


def test_rotation_refuses_a_map_that_reduces_its_own_angle():
    class Reduced(CircleMap):
        def step(self, s):
            return self.State((s.phi + 0.25) % 1)

    with pytest.raises(jn.InputError, match="without the remainder"):
        jn.Observe(jn.Rotation())(Reduced())


@pytest.mark.parametrize(("step", "message"), [(lambda x: x if x > 0 else -x, "jnp.where"), (np.sin, "use jax.numpy")])
def test_the_usual_mistakes_with_jax_are_named(step, message):
    class Mistaken(Logistic):
        def step(self, s):
            return self.State(step(s.x))

    for call in (jn.simulate, lambda model: jn.scan(model, jn.Observe(jn.Period()), {"r": [1]})):
        with pytest.raises(jn.InputError, match=message):
            call(Mistaken())


def test_stopping_early_keeps_the_answers():
    over = {"r": [2.5, 3.2, 3.83, 4]}
    got = jn.scan(Logistic(), jn.Observe(jn.Lyapunov(), jn.Period(), Ending(), on_cycle="stop"), over)
    close(got.period, [1, 2, 3, np.nan], 0)
    close(got.lyapunov[:2], [np.log(0.5), np.log(abs(4 + 2 * 3.2 - 3.2**2)) / 2], 1e-10)
    close(got.lyapunov[3], np.log(2), 0.01)
    assert (got["when"][:3] < 400).all()
    assert got["when"][3] == 2000


def test_the_final_state_and_its_derivative():
    got = jn.scan(Logistic(), jn.FinalState(2), {"r": [2.0, 1e9]}, derivatives="initial.x")
    close([got.x, got["d_x_d_initial.x"]], [[2 * 0.42 * 0.58, np.nan], [4 * 0.4 * 0.16, np.nan]], 1e-15)


def test_a_setting_may_be_a_numpy_scalar():
    analysis = jn.Observe(jn.Period(longest=np.int64(8)), transient=np.float64(500), duration=np.int64(64))
    assert jn.scan(jn.models.Logistic(), analysis, {"r": [3.2]}).period == 2
