"""With given times, a map's run ends once its cycle repeats exactly, and only if more turns would change nothing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scans import close

import jaxneuro as jn
from jaxneuro.models import CircleMap, Henon, Logistic

TIMES = {"transient": 800, "duration": 1600}
WHOLE = sum(TIMES.values())


class Origin(jn.Map):
    """Rests at 0, with the Jacobian [[a, b], [-b, d]]. Until the count has run out, y's multiplier is `early`."""

    class State(NamedTuple):
        x: float = 0.0
        y: float = 0.0
        count: float = 0.0

    a: float = 0.5
    b: float = 0.0
    d: float = 0.5
    early: float = 1e-3
    initial: State = State()

    def step(self, s):
        y = jnp.where(s.count > 0, self.early, self.d) * s.y - self.b * s.x
        return self.State(self.a * s.x + self.b * s.y, y, jnp.where(s.count > 0, jnp.floor(s.count) - 1, 0))

    def auxiliary(self, t, s):
        return {"time": t + 0 * s.x}


def test_the_two_cycle_has_its_closed_forms_after_a_few_turns(engine):
    r = np.linspace(3.15, 3.3, 16)
    measures = jn.Lyapunov(), jn.Period(), jn.Regime(), jn.Extrema(), jn.Spikes()
    got = jn.scan(Logistic(), jn.Observe(*measures, spike=("x", 0.7), **TIMES), {"r": r}, engine=engine, audit=False)
    root = np.sqrt((r - 3) * (r + 1))
    close(got.lyapunov, np.log(abs(4 + 2 * r - r**2)) / 2, 1e-12)
    close([got.x_min, got.x_mean, got.x_max], [(r + 1 + k * root) / (2 * r) for k in (-1, 0, 1)], 1e-13)
    close([got.period, 1 / got.rate, got.regime, got.lyapunov_error], [[2]] * 3 + [[0]] + 0 * r, 1e-12)
    assert got.run_time.median() < TIMES["transient"]  # the last bit may go round a long cycle, and take longer


def test_a_measure_of_the_users_sees_the_whole_duration():
    class Mine(jn.Lyapunov):
        pass

    assert jn.Observe(Mine(), **TIMES)(Logistic(r=3.2))["run_time"] == WHOLE


def test_so_does_an_auxiliary_variable_since_it_may_read_the_time():
    assert jn.Observe(jn.Extrema("time"), **TIMES)(Origin())["time_max"] == WHOLE


def test_a_tangent_that_turns_or_grows_is_followed_to_the_end():
    got = jn.scan(Origin(), jn.Observe(jn.Lyapunov(), **TIMES), {"b": [0, 0.3], "d": [0.5, 1.01]}, audit=False)
    assert (got.run_time == WHOLE).values.tolist() == [[False, True], [True, True]]
    close(got.lyapunov[:, 0], np.log([0.5, np.hypot(0.5, 0.3)]), 1e-13)


def test_a_direction_that_is_tiny_at_first_gets_its_time_to_take_the_lead():
    """Twelve early steps leave y at about 1e-32 of the tangent. It then gains a factor of 1.2 in a step."""
    model = Origin(d=0.6, initial=Origin.State(count=12.0))
    got = jn.Observe(jn.Lyapunov(), transient=0, duration=1600)(model)
    assert got["run_time"] == 1600
    assert np.log(0.55) < got["lyapunov"] < np.log(0.6)


@pytest.mark.parametrize("precision", [32, 64])
def test_skipping_the_transient_changes_no_bit_of_the_orbit(precision):
    """Cycles of many periods, chaos and divergence, at a time that is a multiple of no period."""
    over = {"a": np.linspace(0, 1.5, 90), "b": [-0.2, 0.3]}
    measure = jn.Samples(count=1)
    got = jn.scan(Henon(), jn.Observe(measure, transient=2011, duration=1), over, precision=precision, audit=False)
    assert 20 < (got.run_time > 2012).sum() < 160  # a cycle is measured for whole turns
    for time in np.unique(got.run_time.values[got.status == 0])[:4]:
        plain = jn.scan(Henon(), jn.FinalState(float(time)), over, precision=precision, audit=False)
        close(got.samples[..., 0].values[got.run_time == time], plain.x.values[got.run_time == time], 0)


def test_a_transient_of_any_length_costs_nothing_and_its_turns_are_counted():
    class Turns(jn.Measure):
        def finish(self, orbit, memory, window):
            return {"turns": window.first.laps[0], "at": window.first.clock.t}

        def variables(self, orbit):
            return {"turns": jn.Variable("turns"), "at": jn.Variable("at")}

    model = CircleMap(tau=0.375, b=0.0, initial=CircleMap.State(0.0))  # exact in binary, with the period 8
    got = jn.Observe(Turns(), transient=100_003, duration=16)(model)
    assert got["turns"] == np.floor(0.375 * got["at"])
    close(jn.Observe(jn.Lyapunov(), transient=10**15, duration=10**15)(Logistic(r=2.5))["lyapunov"], np.log(0.5), 1e-14)


def test_the_run_ends_at_the_phase_that_the_whole_transient_gives():
    """A carried scan goes on from that state. The orbit from 0 is 0, 1/8, 2/8, ... modulo 1."""
    model = CircleMap(tau=0.125, b=0.0, initial=CircleMap.State(0.0))
    for transient in (803, 806):
        got = jn.Observe(jn.Extrema(), transient=transient, duration=1600)(model)
        assert got["run_time"] < transient
        assert got["run_time"] % 8 == transient % 8


def test_the_two_zeros_are_different_states():
    class Flip(jn.Map):
        """+0, −0, 1, 2, ... up to `top`."""

        class State(NamedTuple):
            x: float = 0.0

        top: float = 50.0
        initial: State = State()

        def step(self, s):
            return self.State(jnp.where((s.x == 0) & ~jnp.signbit(s.x), -s.x, jnp.minimum(s.x + 1, self.top)))

    assert jn.Observe(jn.Extrema(), transient=100, duration=4)(Flip())["x_min"] == 50


@pytest.mark.parametrize("duration", [1600, 11_200])
def test_a_tangent_that_needs_two_turns_to_repeat_is_measured_over_pairs_of_them(duration):
    class Swapping(jn.Map):
        """A count goes round, and the two other variables change places once in each turn."""

        class State(NamedTuple):
            count: float = 0.0
            x: float = 0.0
            y: float = 0.0

        period: float = 7.0
        initial: State = State()

        def step(self, s):
            x, y = jnp.where(s.count == 0, jnp.array([s.y / 2, s.x / 64]), jnp.array([s.x, s.y]))
            return self.State(jnp.floor(s.count + 1) % self.period, x, y)

    periods = np.arange(1.0, 10)
    analysis = jn.Observe(jn.Lyapunov(), transient=4000, duration=duration)
    got = jn.scan(Swapping(), analysis, {"period": periods}, audit=False)
    close(got.lyapunov, -np.log(128) / (2 * periods), 1e-13)
