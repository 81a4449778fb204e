"""A user's own medium, with no times given. Nagumo's front travels at √(D/2τ)(1 − 2a)."""

from collections import namedtuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near

import jaxneuro as jn

SPEED = jn.Observe(jn.Conduction())
UNDECIDED, FAILED, CONDUCTED = range(3)


class Bare(jn.Medium, jn.Flow):
    """In units of the time τ, and of the length √(Dτ) = 1. It is lifted to `height` within 5 of `centre`."""

    State = namedtuple("State", "u")
    a: float = 0.25
    tau: float = 1.0
    centre: float = 0.0
    height: float = 1.0
    sites: int = eqx.field(static=True, default=200)
    initial: State = State(0.0)

    def spacing(self):
        return 60 / self.sites

    def patch(self):
        return abs(self.positions() - self.centre) < 5

    def starting_state(self):
        return self.State(self.height * self.patch())

    def field(self, t, s):
        return self.State((self.laplacian(s.u) + s.u * (1 - s.u) * (s.u - self.a)) / self.tau)


class Front(Bare):
    def spike(self):
        return jn.Threshold("u", 0.5)


def exact(a, tau=1.0):
    return (1 - 2 * np.asarray(a)) / np.sqrt(2) / tau


@pytest.mark.parametrize("precision", [64, 32])
def test_a_front_is_timed_in_any_units(precision):
    taus = np.array([1e-5, 1, 1e5])
    got = jn.scan(Front(), SPEED, {"a": [0.1, 0.49, 0.6], "tau": taus}, engine="fused", precision=precision)
    near(got.speed[:2], exact([[0.1], [0.49]], taus), 5e-3)
    assert (got.conduction.T == [CONDUCTED, CONDUCTED, FAILED]).all() and got.settled.all()
    assert (got.run_time[:2] < 60 / exact([[0.1], [0.49]], taus)).all()


def test_a_start_below_the_level_may_still_ignite():
    got = jn.scan(Front(a=0.1), SPEED, {"height": [0, 0.05, 0.3]})
    assert list(got.conduction) == [FAILED, FAILED, CONDUCTED]
    near(got.speed[2], exact(0.1), 0.01)


def test_a_pulse_that_passes_the_probes_in_another_order_has_not_failed():
    class Pulse(jn.models.FitzHughNagumoMedium):
        centre: float = 0.0
        defaults = jn.Flow.defaults

        def starting_state(self):
            return self.State(1.0 * (abs(self.positions() - self.centre) < 6), jnp.zeros(self.sites))

    got = jn.scan(Pulse(sites=200, length=100.0), SPEED, {"centre": [0, 42, 50, 70, 80, 100]})
    assert list(got.conduction) == [CONDUCTED] + [UNDECIDED] * 5
    near(got.speed[0], 0.519498, 0.01)


def test_a_late_stimulus_is_waited_for():
    class Stimulated(Front):
        current: float = 1.0
        onset: float = 0.0

        def field(self, t, s):
            on = (t > self.onset * self.tau) & (t < (self.onset + 1) * self.tau)
            return self.State(super().field(t, s).u + jnp.where(on, self.current, 0) * self.patch() / self.tau)

    over = {"current": [0.01, 1], "onset": [0, 3000], "tau": [1e-4, 1]}
    got = jn.scan(Stimulated(height=0.0), SPEED, over, engine="fused")
    assert (got.conduction[0] == FAILED).all() and (got.run_time[0] < 1e5 * got.tau).all()
    near(got.speed[1] * got.tau, np.full((2, 2), exact(0.25)), 5e-3)


def test_other_measures_see_the_whole_passage():
    got = jn.scan(Front(), jn.Observe(jn.Conduction(), jn.Extrema("u[199]")), {"tau": [1e-4, 1e3]}, engine="fused")
    near(got.speed, exact(0.25, got.tau.values), 5e-3)
    close(next(got[name][0] for name in got if name.endswith("_max")), 1, 1e-3)


def test_the_speed_has_its_derivative():
    near(jax.grad(lambda a: SPEED(Front(a=a))["speed"])(0.25), -np.sqrt(2), 0.01)


def test_only_a_transient_that_was_given_is_discarded():
    def times(analysis=SPEED, **defaults):
        model = type("Own", (Front,), {"defaults": jn.Defaults(**defaults)})()
        return tuple(map(analysis.settings(model).get, ("transient", "duration")))

    assert times(rtol=1e-6) == (None, None)
    assert times(duration=50) == times(jn.Observe(jn.Conduction(), duration=50)) == (0, 50)
    assert times(transient=1000, duration=50) == (1000, 50)


def test_a_medium_with_no_level_is_told_how_to_give_one():
    with pytest.raises(jn.InputError, match=r"--spike u=.*spike\(\)"):
        jn.scan(Bare(), SPEED, {})
