"""Orbits that look for a while like something else."""

import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near
from toys import Toy

import jaxneuro as jn
from jaxneuro.dynamics.systems.system import Solving
from jaxneuro.measures.measure import Block, Orbit, Window
from jaxneuro.measures.regime import Box
from jaxneuro.models import HodgkinHuxley, HopfNormalForm
from jaxneuro.models.chaotic_flows import XYZ


@pytest.mark.parametrize(("solver", "dt", "fewest"), [("euler", 0.02, 32), ("heun", 0.05, 1)])
def test_the_jitter_of_fixed_steps_gives_no_multiple_of_the_period(solver, dt, fewest):
    """The cell fires single spikes, so its period is one interval. Heun's step is near the limit of its stability."""
    analysis = jn.Observe(jn.Period(), jn.Spikes(), solver=solver, dt=dt, budget=300_000)
    got = jn.scan(HodgkinHuxley(), analysis, {"I": np.arange(10, 42)}, audit=False)
    decided = got.where(got.settled == 1, drop=True)
    assert decided.sizes["I"] >= fewest
    near(decided.period * decided.rate, np.ones(decided.sizes["I"]), 1e-6)
    assert (decided.period < 1.01 * 14.632941).all()  # that at the least current


def test_a_sliver_of_a_block_is_no_evidence_of_rest():
    stepper, regime = HopfNormalForm().stepper(Solving(), 100), jn.Regime()
    orbit, first = Orbit(stepper, stepper.space.reader(), None), stepper.with_frame(stepper.start(), 1)
    swing = Box((jnp.array(-1.0),) * 2, (jnp.array(1.0),) * 2)
    middle = first._replace(clock=first.clock.after(10.0))
    moving = regime.end_block(orbit, regime.start(orbit, first)._replace(current=swing), Block(0, first, middle))
    for length, expected in (1e-9, False), (10.0, True):
        last = middle._replace(clock=middle.clock.after(length))
        memory = regime.end_block(orbit, moving, Block(1, middle, last))
        assert regime.is_still(orbit, memory, Window(first, last, jnp.array(False), jnp.array(0.0))) == expected


def roessler(t, s, c):
    return XYZ(-s.y - s.z, s.x + 0.2 * s.y, 0.2 + s.z * (s.x - c))


def test_chaos_that_closes_by_chance_is_not_trapped_on_a_cycle():
    """Beside a periodic window, float32 lets Rössler's attractor close loosely on an unstable cycle now and then."""
    analysis, over = jn.Observe(jn.Regime(), jn.Period(), budget=1_000_000), {"p": np.linspace(4.565, 4.57, 64)}
    got = jn.scan(Toy(roessler, XYZ(1.0, 1.0, 1.0)), analysis, over, precision=32, audit=False)
    assert got.period.isnull().all()
    # The steps are longer than 0.05, so only the budget has ended a point that is not chaotic.
    assert ((got.regime == jn.Regime.CHAOTIC) | (got.run_time > 0.05 * 750_000)).all()
    assert ((got.settled == 1) | (got.run_time > 0.05 * 750_000)).all()


def test_a_doubled_cycle_closes_though_it_nearly_does_after_half_a_turn():
    """The periods are from SciPy's DOP853 at rtol 1e-12: seven maxima just before a doubling, and then fourteen."""
    model, over = Toy(roessler, XYZ(1.0, 1.0, 1.0)), {"p": [4.56268, 4.56294, 4.56341]}
    analysis, periods = jn.Observe(jn.Period(), jn.Spikes(), spike=("x", 0)), [40.7789996, 81.5581495, 81.5585083]
    got = jn.scan(model, analysis, over, derivatives=["p"], audit=False)
    close(got.settled, 1, 0)
    near(got.period, periods, 1e-6)
    near(got.rate, np.divide([7, 14, 14], periods), 1e-6)
    near(got.d_rate_d_p[1:], (-got.rate / got.period * got.d_period_d_p)[1:], 1e-2)
    assert got.d_rate_d_p[1:].notnull().all()


def test_the_small_oscillations_of_a_mixed_mode_do_not_hide_its_cycle():
    """Koper's model. The periods are from SciPy's DOP853 at rtol 1e-12 or less."""

    def koper(t, s, p):
        return XYZ(10 * (3 * s.x - s.x**3 - 10 * s.y - p), s.x - 2 * s.y + s.z, s.y - s.z)

    over = {"p": [-7.235, -7.148, -7.144, -7.14]}
    got = jn.scan(Toy(koper, XYZ(0.0, 0.0, 0.0)), jn.Observe(jn.Period()), over, audit=False)
    close(got.settled, 1, 0)
    near(got.period, [8.7632282, 7.4415518, 7.4224575, 7.4368239], 1e-6)
