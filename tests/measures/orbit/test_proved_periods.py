"""A proved cycle's period has the accuracy of the steps, and not that of the dense output between them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scans import near
from scipy.integrate import solve_ivp
from scipy.special import ellipk

import jaxneuro as jn
from jaxneuro.models import Izhikevich


def izhikevich_period(current):
    def spike(t, s):
        return s[0] - 30

    def field(t, s):
        return 0.04 * s[0] ** 2 + 5 * s[0] + 140 - s[1] + current, 0.02 * (0.2 * s[0] - s[1])

    spike.terminal, u = True, -13
    for _ in range(15):
        turn = solve_ivp(field, (0, 1000), (-65, u), "DOP853", events=spike, rtol=1e-13, atol=1e-13)
        u = turn.y[1, -1] + 8
    return turn.t[-1]


def test_the_period_and_the_rate_are_those_of_the_proof():
    currents = [4, 7, 10, 15, 20]
    got = jn.scan(Izhikevich(), jn.Observe(jn.Period(), jn.Spikes()), {"I": currents}, audit=False)
    near([got.period, 1 / got.rate], [list(map(izhikevich_period, currents))] * 2, 1e-9)


def test_the_proof_keeps_to_the_cycle_of_a_conserved_quantity():
    class Pendulum(jn.Flow):
        class State(NamedTuple):
            x: float = 1.0
            v: float = 0.0

        initial: State = State()

        def field(self, t, s):
            return self.State(s.v, -jnp.sin(s.x))

    swings = np.linspace(0.1, 2.5, 13)
    got = jn.scan(Pendulum(), jn.Observe(jn.Period()), {"initial.x": swings}, audit=False)
    near(got.period, 4 * ellipk(np.sin(swings / 2) ** 2), 1e-7)
