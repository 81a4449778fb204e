"""Neurons that declare no spike, or that burst. The expected values are closed forms."""

import math
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scans import close
from toys import Cylinder

import jaxneuro as jn


def flow(start, field, **more):
    State = namedtuple("State", list(start))
    body = {"State": State, "__annotations__": {"p": float, "initial": State}, "p": 1.0, "initial": State(**start)}
    return type("Own", (jn.Flow,), body | {"field": lambda self, t, s: State(**field(s, self.p))} | more)()


def clock(x, y):
    """The rates of a point that runs round the unit circle at unit speed, with radial isochrons."""
    return x * (1 - x * x - y * y) - y, y * (1 - x * x - y * y) + x


@pytest.mark.parametrize(("order", "fast", "slow"), [("wV", "V", "w"), ("uv", "u", "v")])
def test_the_voltage_is_found_wherever_it_stands(order, fast, slow):
    def field(s, p):
        return dict(zip((fast, slow), clock(getattr(s, fast), getattr(s, slow)), strict=True))

    got = jn.scan(flow(dict.fromkeys(order, 0.5), field), jn.PhaseResponse(points=8), {})
    close(got.response, -np.sin(2 * np.pi * got.phase) / (2 * np.pi), 1e-7)


def test_the_variable_that_triggers_the_reset_is_the_input():
    def events(self):
        return [jn.Reset(lambda t, s: s.x - 1, lambda t, s: s._replace(x=0.0))]

    neuron = flow({"vesicles": 1.0, "x": 0.0}, lambda s, p: {"vesicles": 1 - s.vesicles, "x": 2 - s.x}, events=events)
    got = jn.scan(neuron, jn.PhaseResponse(points=8), {})
    close(got.response, 2**got.phase / (2 * math.log(2)), 1e-7)


def test_an_angle_has_its_origin_at_the_half_turn():
    theta = flow({"x": 0.0}, lambda s, p: {"x": 1 - jnp.cos(s.x) + (1 + jnp.cos(s.x)) * p}, angles={"x": 2 * math.pi})
    got = jn.scan(theta, jn.PhaseResponse("p", points=8), {"p": [0.01, 2]})
    close(got.response, np.sin(np.pi * got.phase.values) ** 2 / (np.pi * np.sqrt([[0.01], [2]])), 1e-7)


def burster():
    """A clock (x, y) that drives V = cos 2φ + p cos φ + 0.3 cos 4φ: two spikes, with a low hump between each."""

    def voltage(x, y, p):
        double = x * x - y * y
        return double + p * x + 0.3 * (2 * double**2 - 1)

    def field(s, p):
        rates = clock(s.x, s.y)
        target, slope = jax.jvp(lambda x, y: voltage(x, y, p), (s.x, s.y), rates)
        return {"x": rates[0], "y": rates[1], "V": slope + target - s.V}

    return flow({"x": 1.0, "y": 0.0, "V": 0.0}, field)


def first_mode(spikes):
    """H_1 for an input to x, whose response is −sin φ/2π, and an alpha synapse of rate 1 that fires at these φ."""
    return np.exp(-1j * np.array(spikes)).sum() / (1 + 1j) ** 2 * -1j / (8 * np.pi**2)


def test_every_crossing_of_a_cycle_drives_the_synapse():
    from scipy.optimize import brentq

    def expected(p):
        def voltage(phi):
            return np.cos(2 * phi) + p * np.cos(phi) + 0.3 * np.cos(4 * phi) - 0.2

        return first_mode([brentq(voltage, top - np.pi / 2, top, xtol=1e-14) for top in (0, np.pi)])

    def got(p):
        network = jn.Network(burster().replace({"p": p}), jn.AlphaSynapse(1.0), input="x", origin=("V", 0.2), modes=4)
        return network.interaction().coefficient(1)

    value, slope = jax.jvp(got, (0.4,), (1.0,))
    close(abs(value - expected(0.4)), 0, 1e-8)
    close(abs(slope - (expected(0.4001) - expected(0.3999)) / 2e-4), 0, 1e-7)


@pytest.mark.parametrize(("p", "spikes"), [(0.4, [0, np.pi]), (3.0, [0])])
def test_low_maxima_do_not_drive_the_synapse(p, spikes):
    network = jn.Network(burster().replace({"p": p}), jn.AlphaSynapse(1.0), input="x", modes=4)
    close(abs(network.interaction().coefficient(1) - first_mode(spikes)), 0, 1e-8)


def test_a_hump_of_an_angle_drives_no_synapse():
    """An oscillator drives a theta neuron, which fires once in a cycle and has one maximum below its threshold."""

    def rate(theta, x, y, a, b):
        growth = 1 - x * x - y * y
        return 1 - jnp.cos(theta) + (1 + jnp.cos(theta)) * (x / 2 - 0.1), growth * x - 0.3 * y, growth * y + 0.3 * x

    cell = Cylinder(rate, (0.0, 1.0, 0.0))
    default, given = (
        complex(jn.Network(cell, jn.AlphaSynapse(1.0), modes=4, input="1", origin=origin).interaction().coefficient(1))
        for origin in (None, ("0", np.pi))
    )
    assert abs(default - given) < 1e-6 * abs(given)
