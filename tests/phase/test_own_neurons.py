"""Neurons that declare no spike, or that burst. The expected values are closed forms."""

import math
from collections import namedtuple

import jax.numpy as jnp
import numpy as np
import pytest
from scans import close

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
