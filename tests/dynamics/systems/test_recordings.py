"""Recorded traces that drive models."""

import math
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near
from scipy.integrate import solve_ivp

import jaxneuro as jn

X = namedtuple("X", "x")


class Charge(jn.Flow):
    I: float = 0.0
    initial: X = X(0.0)

    def field(self, t, s):
        return X(self.I)


class Noisy(Charge):
    def noise(self, t, s):
        return X(1e-12)


@pytest.mark.parametrize("is_even", [True, False])
@pytest.mark.parametrize(("kind", "options"), [(Charge, {}), (Charge, {"dt": 0.7, "solver": "rk4"}), (Noisy, {})])
def test_no_sample_is_stepped_over(kind, options, is_even):
    times = 3 + (0.01 * np.arange(20_000) if is_even else np.cumsum(np.random.default_rng(0).uniform(0, 0.02, 20_000)))
    values = np.zeros_like(times)
    values[[1, 7777, 19_998]] = 30, 100, -50
    model = jn.drive(kind(), {"I": jn.Recording(values, times=times)})
    result = jn.scan(model, jn.FinalState(250, **options), {"I": [0, 1], "drive.I.gain": [1, 2]}, audit=False)
    close(result.x, np.array([[0], [250]]) + np.array([1, 2]) * np.trapezoid(values, times), 1e-8)


def test_a_noisy_current_drives_a_built_in_cell_for_as_long_as_it_lasts():
    values = np.random.default_rng(1).normal(0, 1.5, 61)
    recording, cell = jn.Recording(values, dt=0.25), jn.models.FitzHughNagumo()
    orbit = jn.simulate(jn.drive(cell, {"I": recording}), every=0.25)

    plain = jax.jit(lambda I, x: jnp.array(cell.replace(I=I).field(0, type(cell.initial)(*x))))

    def field(t, x):
        return np.asarray(plain(cell.I + np.interp(t, 0.25 * np.arange(61), values), x))

    states = [np.array(cell.initial)]
    for start in orbit.t.values[:-1]:
        states.append(solve_ivp(field, (start, start + 0.25), states[-1], "DOP853", rtol=1e-10, atol=1e-12).y[:, -1])
    close(orbit.v, np.array(states)[:, 0], 1e-5)
    result = jn.scan(jn.drive(cell, {"I": recording}), jn.Observe(jn.Extrema()), {}, audit=False)
    assert (result.run_time, result.stimulus) == (15, 2)
    close(result.v_max, orbit.v.max(), 0.05)


def test_a_threshold_follows_its_recording_and_a_field_may_call_one():
    class Cell(Charge):
        level: float = 1.0
        trace: jn.Recording = jn.Recording([1.0, 1.0], dt=1)

        def field(self, t, s):
            return X(self.trace(t))

        def events(self):
            return [jn.Reset(lambda t, s: s.x - self.level, lambda t, s: X(0.0))]

    model = jn.drive(Cell(), {"level": jn.Recording([0, 5], times=[0, 10])})
    close(jn.scan(model, jn.FinalState(3), {}).x, 1, 1e-8)  # it fires at t = 2


def test_a_map_is_driven_step_by_step():
    values, x = [0.1, -0.3, 0.2, 0.4], jn.models.Logistic().initial.x
    for value in values:
        x = (3 + value) * x * (1 - x)
    model = jn.drive(jn.models.Logistic(r=3.0), {"r": jn.Recording(values, dt=1)})
    near(jn.scan(model, jn.FinalState(), {}).x, x, 1e-14)
    assert math.isfinite(jn.scan(model, jn.Observe(jn.Lyapunov()), {}, audit=False).lyapunov)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0,1.5\n0.5,2\n1,-3\n", {}),
        ("\ufeffCell 7\r\n\r\nI (pA);Time (ms)\r\npA;ms\r\n1,5;0\r\n2;0,5\r\n# a note\r\n−3;1\r\n", {}),
        (",t,v,I\n0,0,9,1.5\n1,0.5,9,2\n2,1,9,-3\n", {"column": "i"}),
        ("# t I\n0 1.5\n0.5 2\n1 -3", {}),
        ("current\n1.5\n2\n-3\n", {"dt": 0.5}),
        ("1,5\n2\n-3\n", {"dt": 0.5}),
        ("I\n\n1.5\n\n2\n# a note\n\n-3\n\n\n", {"dt": 0.5}),
    ],
)
def test_a_file_as_people_save_it(tmp_path, text, options):
    (tmp_path / "a.csv").write_bytes(text.encode())
    close(jn.read_recording(tmp_path / "a.csv", **options)(np.array([-1, 0.25, 1, 9])), [1.5, 1.75, -3, -3], 1e-15)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1\n2\n3", {}, "give dt"),
        ("I\nabout 1\n2\n3", {"dt": 1}, "line 2: "),
        ("I\nNaN\n2\n3", {"dt": 1}, "line 2: expected a number"),
        ('I\n""\n2\n3', {"dt": 1}, "line 2 is empty"),
        ("t,I\nabout 0,1\n1,2\n2,3", {}, "line 2: expected a number"),
        ("I\n1\n2\n\n4", {"dt": 1}, "line 4 is empty, so a sample may be missing"),
        ("I\n1\n\n4", {"dt": 1}, "line 3 is empty"),
        ("t,v,I\n0,1,2\n1,2,3", {}, "name one of v, I"),
        ("t,v,I\n0,1,2\n1,2,3", {"column": "w"}, "unknown column"),
        ("t,I\n0,1\n1,\n2,3", {}, "line 3: expected a number"),
        ("t,I\n0,1\n0,2", {}, "must rise, but 0 follows 0"),
        ("t,I\n0,1\n1,2", {"dt": 1}, "takes no dt"),
        ("0,1\n1,2", {"dt": 1}, "2 columns"),
        ("t,I\n0,5,1,5\n1,0,2,5", {}, "4 columns"),
    ],
)
def test_a_file_that_is_unclear_is_refused(tmp_path, text, options, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(jn.InputError, match=message):
        jn.read_recording(tmp_path / "a.csv", **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jn.Recording([1, 2]), "either dt"),
        (lambda: jn.Recording([1, math.nan], 1), "number 1 is nan"),
        (lambda: jn.Recording([1, 2], times=[0, 1, 2]), "3 times and 2 values"),
        (lambda: jn.Recording([[1, 2]], 1), "one row"),
        (lambda: jn.drive(Charge(), {"I": [1, 2]}), "needs a recording for each"),
        (lambda: jn.drive(Charge(), {"J": jn.Recording([1, 2], 1)}), "unknown parameter"),
        (lambda: jn.drive(Charge(), {"initial.x": jn.Recording([1, 2], 1)}), "only sets where the orbit starts"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jn.InputError, match=message):
        call()
