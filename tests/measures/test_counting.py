"""Spikes and bursts as a physiologist would count them."""

import json
from collections import namedtuple

import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near
from toys import Toy

import jaxneuro as jn
from jaxneuro.measures.bursts import Bursts
from jaxneuro.models import HindmarshRose, HodgkinHuxley


def test_a_kick_that_lands_just_above_the_level_counts_once():
    class Kicked(HodgkinHuxley):
        w: float = 10.0

        def events(p):
            return [jn.Kick(every=50.0, to=lambda t, s: s._replace(V=s.V + p.w))]

    close(jn.scan(Kicked(I=0.0), jn.Observe(jn.Locking()), {"w": np.arange(34.5, 38.1, 0.5)}).locking, 1, 0)


@pytest.mark.parametrize("cell", "01")
def test_a_cell_that_another_lifts_over_its_threshold_fires(cell):
    def synapses(g):
        return [
            jn.Reset(lambda t, s: s[0] - 1, lambda t, s: (0.0, s[1] + g)),
            jn.Reset(lambda t, s: s[1] - 1, lambda t, s: (s[0] + g, 0.0)),
        ]

    g, pair = (
        np.array([0.05, 0.2]),
        Toy(lambda t, s, p: ((1.5 - s[0]) / 10, (1.5 - s[1]) / 10), (0.0, 0.3), 0.0, synapses),
    )
    got = jn.scan(pair, jn.Observe(jn.Spikes(), spike=(cell, 1.0), solver="tsit5"), {"p": g})
    near(got.rate, 1 / (10 * np.log(3 - 2 * g)), 1e-7)
    close(got.spike_flag, 0, 0)


@pytest.mark.parametrize("spike", [None, ("0", 1.0), ("0", 0.5)], ids=str)
def test_a_kick_through_the_threshold_and_its_reset_is_one_spike(spike):
    def events(w):
        return [jn.Kick(20.0, lambda t, s: (s[0] + w,)), jn.Reset(lambda t, s: s[0] - 1, lambda t, s: (0.0,))]

    model = Toy(lambda t, s, p: (-s[0] / 10,), (0.0,), 1.2, events)
    got = jn.Observe(jn.Spikes(), jn.Regime(), spike=spike, solver="tsit5")(model)
    close([got["rate"], got["regime"]], [0.05, jn.Regime.PERIODIC], 1e-12)


class LowSpikes(jn.Flow):
    """The last variable has five peaks in each turn, from −19.5 to −24.5, and troughs below −50."""

    S = namedtuple("S", "x y potential")
    w: float = 0.1
    initial: S = S(1.0, 0.0, -50.0)
    defaults = jn.Defaults(500, 1000, solver="tsit5")

    def field(p, t, s):
        x, y, v = s
        growth = 1 - x * x - y * y
        return p.S(
            x * growth - p.w * y, y * growth + p.w * x, 20 * (-37.5 + 15 * (16 * x**5 - 20 * x**3 + 5 * x) + 3 * x - v)
        )


def test_an_undeclared_spike_is_taken_from_the_model_and_stored():
    w = np.array([0.1, 0.2])
    got = jn.scan(LowSpikes(), jn.Observe(jn.Spikes()), {"w": w})
    near(got.rate, 5 * w / (2 * np.pi), 1e-7)
    spike = json.loads(got.attrs["request"])["settings"]["spike"]
    assert spike["variable"] == "potential"
    assert -45 < spike["level"] < -30
    assert jn.Observe(jn.Spikes(), spike=("potential", spike["level"]))(LowSpikes())["isi_min"] == got.isi_min[0]


@pytest.mark.parametrize(("level", "flag", "words"), [(-20, 1, "graze"), (-5, 2, "never reaches"), (-37, 0, "")])
def test_a_level_that_does_not_suit_the_orbit_is_warned_of(level, flag, words, caplog):
    got = jn.scan(LowSpikes(), jn.Observe(jn.Spikes(), spike=("potential", level), transient=200), {})
    assert got.spike_flag == flag
    assert words in caplog.text if flag else not caplog.text


def test_the_slowing_spikes_of_a_burst_stay_in_it():
    got = jn.scan(HindmarshRose(b=3.1), jn.Observe(jn.Spikes()), {"I": [2.6]})
    close([got.isi_min, got.isi_max], [[18], [81]], 1)
    close(got.spikes_per_burst, 3, 0)


def counted(turn, periodic=True, turns=2):
    bursts, shortest, longest, so_far = Bursts.start(), np.inf, 0, jnp.zeros(2)
    for _ in range(turns):
        for interval in turn:
            shortest, longest = min(shortest, interval), max(longest, interval)
            bursts = bursts.add(jnp.array(float(interval)), tuple(so_far), shortest, longest)
            so_far += jnp.array([1, interval])
        bursts = bursts.end_block(*so_far)
    return [float(x) for x in bursts.finish(jnp.array(periodic), jnp.array(shortest), jnp.array(longest))]


@pytest.mark.parametrize(
    ("turn", "spikes", "duty"),
    [
        ([18, 46, 81], 3, 64 / 145),
        ([30], 1, 0),
        ([30, 36], 1, 0),
        ([10, 80], 2, 1 / 9),
        ([5, 5, 45, 5, 5, 5, 100], 3.5, 25 / 170),
        ([30, 15, 10, 15, 30, 200], 6, 1 / 3),
        ([5, 20, 5, 20, 5, 500], 6, 55 / 555),
    ],
)
def test_bursts_of_a_cycle_from_any_phase(turn, spikes, duty):
    for shift in range(len(turn)):
        close(counted(np.roll(turn, shift)), [spikes, duty], 1e-12)


def test_irregular_firing_has_bursts_only_if_they_stand_out():
    rng = np.random.default_rng(0)
    assert np.isnan(counted([*rng.uniform(20, 40, 60), 90], periodic=False, turns=2)).all()
    train = [x for _ in range(12) for x in (*rng.uniform(4, 8, 4), rng.uniform(60, 120))]
    assert counted(train, periodic=False, turns=1)[0] == 5


def test_with_fixed_steps_a_multiple_of_the_period_is_never_reported():
    over = {"I": np.linspace(7, 20, 400)}
    exact = jn.scan(HodgkinHuxley(), jn.Observe(jn.Period()), over).period
    given = jn.scan(HodgkinHuxley(), jn.Observe(jn.Period(), solver="rk4", dt=0.05, transient=500, duration=1000), over)
    assert not (abs(given.period / exact - 1) > 1e-3).any()
    near(jn.scan(HodgkinHuxley(), jn.Observe(jn.Period(), solver="rk4", dt=0.05), over).period, exact, 1e-3)
