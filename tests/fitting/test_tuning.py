from collections import namedtuple

import numpy as np
import pytest
from scans import close, near

import jaxneuro as jn
from jaxneuro import models


def test_a_firing_rate_of_80_hz():
    tuned = jn.tune(models.IntegrateAndFire(tau=10.0, I=0.3), jn.Observe(jn.Spikes()), {"rate": 0.08}, "I")
    near(tuned.model.I, 0.1 / -np.expm1(-1.25), 1e-7)


def test_a_rate_of_a_model_that_declares_no_spike():
    class Clock(jn.Flow):
        State = namedtuple("State", "x y")
        omega: float = 1.0
        initial: State = State(0.5, 0.0)

        def field(self, t, s):
            pull = 1 - s.x**2 - s.y**2
            return self.State(pull * s.x - self.omega * s.y, pull * s.y + self.omega * s.x)

    near(jn.tune(Clock(), jn.Observe(jn.Spikes()), {"rate": 0.4}, "omega").model.omega, 0.8 * np.pi, 1e-6)


def test_a_superstable_cycle():
    tuned = jn.tune(models.Logistic(r=3.3), jn.PeriodicOrbit(), {"multiplier_real": 0}, {"r": (3, 3.44)})
    close(tuned.parameters["r"], 1 + 5**0.5, 1e-9)


def test_the_edge_of_wave_stability():
    tuned = jn.tune(models.McKeanWaves(variant="smooth", alpha=1.0, c=7.0), jn.Waves(), {"growth": 0}, ["c"])
    near(tuned.model.c, 8.890, 1e-4)


def test_two_targets_of_any_function():
    tuned = jn.tune(
        models.Henon(), lambda m: {"sum": m.a + m.b, "product": m.a * m.b}, {"sum": 5, "product": 6}, ["b", "a"]
    )
    close([tuned.model.a, tuned.model.b], [3, 2], 1e-6)


@pytest.mark.parametrize(
    ("r", "target", "adjust", "message"),
    [
        (2.6, -0.1, {"r": (2.1, 2.8)}, "r is at its bound"),
        (3.9, 0.3, "r", r"no derivative \(aperiodic\)"),
        (2.8, 0.1, "r", "closest was lyapunov = -0.00"),
        (2.8, -0.1, "initial.x", "does not respond"),
    ],
)
def test_a_miss_is_never_called_a_success(r, target, adjust, message):
    tuned = jn.tune(models.Logistic(r=r), jn.Observe(jn.Lyapunov()), {"lyapunov": target}, adjust)
    assert not tuned.success
    with pytest.raises(jn.InputError, match=message):
        _ = tuned.model
