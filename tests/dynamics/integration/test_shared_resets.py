"""One reset for an array of integrate-and-fire cells."""

import jax.numpy as jnp
import numpy as np
import pytest
from noisy import within
from scans import close
from toys import Toy

import jaxneuro as jn


def highest(v):
    return jnp.arange(len(v)) == jnp.argmax(v)


def network(start, fires=highest, kind=Toy, drive=lambda v: 2 - v):
    """Each spike lifts the other cells by p."""

    def happenings(p):
        return [jn.Reset(lambda t, s: s[0].max() - 1, lambda t, s: (jnp.where(fires(s[0]), 0, s[0] + p),))]

    return kind(lambda t, s, p: (drive(s[0]),), (np.array(start),), happenings=happenings)


def count(model, p, duration, **options):
    analysis = jn.Observe(jn.Spikes(), transient=0, duration=duration, on_cycle="ignore")
    return jn.scan(model, analysis, {"p": p}, audit=False, **options).rate * duration


@pytest.mark.parametrize(
    ("start", "fires"), [([0, 0, 1e-13, 1e-9, 2e-9, 3e-9], highest), (np.arange(6) / 100, lambda v: v >= 1)]
)
def test_no_cell_is_lost_in_a_tie_or_to_rounding(start, fires):
    close(count(network(start, fires), [0], 100.5 * np.log(2)), 600, 1e-9)


def test_a_cell_that_a_spike_lifts_past_the_threshold_fires_with_it():
    """After each avalanche the first to have fired leads again, from 2p."""
    period = np.log(2 - 2 * 0.1)
    close(count(network([0.2, 0.1, 0.01]), [0.1], 100.5 * period), 300, 1e-9)


class Noisy(Toy):
    def noise(self, t, s):
        return (jnp.full_like(s[0], 0.01),)


def test_no_cell_is_lost_under_noise():
    """Perfect integrators fire at the rate of their input."""
    got = count(network(np.zeros(20), kind=Noisy, drive=jnp.ones_like), [0], 200.5, trials=4)
    within(got.mean() / 200.5, 20, 0.01, 0.1)


def test_all_the_cells_that_start_beyond_the_threshold_are_reset():
    close(count(network([1.2, 1.1, 0.0]), [0], 100.5 * np.log(2)), 300, 1e-9)
