"""Fixed steps in stretches, against the amplification of RK4 on a linear field."""

import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near
from toys import Toy

import jaxneuro as jn

LINEAR = Toy(lambda t, s, p: (p * s[0],), (1.0,))


def amplification(z):
    return 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24


class Steps(jn.Measure):
    def start(self, orbit, point):
        return 0 * point.clock.t, 0 * point.clock.t

    def update(self, orbit, memory, sight):
        return memory[0] + 1, memory[1] + sight.step.after.clock.since(sight.step.before.clock)

    def finish(self, orbit, memory, window):
        return {"steps": memory[0], "time": memory[1]}

    def variables(self, orbit):
        return {"steps": jn.Variable("steps"), "time": jn.Variable("time")}


@pytest.mark.parametrize(("whole", "part"), [(0, 0.5), (128, 0), (128, 0.25), (300, 0.999)])
def test_each_block_is_whole_steps_and_one_that_lands(whole, part, engine):
    dt, rates = 0.1, np.array([-10.0, -1.0, -0.01])
    block = (whole + part) * dt
    analysis = jn.Observe(jn.Lyapunov(), Steps(), transient=0, duration=16 * block, solver="rk4", dt=dt)
    got = jn.scan(LINEAR, analysis, {"p": rates}, engine=engine, audit=False)
    close(got.steps, [16 * (whole + (part > 0))] * 3, 0)
    near(got.time, [16 * block] * 3, 1e-12)
    growth = whole * np.log(amplification(rates * dt)) + np.log(amplification(rates * part * dt))
    near(got.lyapunov, growth / block, 1e-11)


def test_a_failure_inside_a_stretch_keeps_its_cause():
    """Within one stretch the first point would go on from the bound to infinity, and then to NaN."""
    model = Toy(lambda t, s, p: (p * s[0] ** 2 - s[0] ** 3 * 0, (1 + p - s[1]) ** 0.5 + 1), (1.0, 0.0))
    analysis = jn.Observe(jn.Lyapunov(), transient=0, duration=400, solver="rk4", dt=0.05)
    got = jn.scan(model, analysis, {"p": [50.0, -0.5]}, audit=False)
    close(got.status, [jn.Status.DIVERGED, jn.Status.UNDEFINED], 0)


def test_a_tangent_that_would_underflow_in_a_stretch_is_rescaled_on_the_way():
    analysis = jn.Observe(jn.Lyapunov(), transient=0, duration=4000, solver="euler", dt=1)
    got = jn.scan(LINEAR, analysis, {"p": [-1 + 2.0**-20, -0.5]}, audit=False)
    near(got.lyapunov, np.log([2.0**-20, 0.5]), 1e-12)


def test_an_orbit_that_passes_its_bound_and_comes_back_has_diverged():
    """The first step goes to −2.9e14, and nine more halve that to below 1e12."""
    model = Toy(lambda t, s, p: (1 - s[0] - jnp.exp(s[0]),), (34.0,))
    analysis = jn.Observe(jn.Extrema(), transient=0, duration=2000, solver="euler", dt=0.5)
    assert analysis(model)["status"] == jn.Status.DIVERGED


def test_in_float32_a_measure_sees_tangents_whose_length_can_be_taken():
    class Stretch(Steps):
        def tangents(self, orbit):
            return 1

        def update(self, orbit, memory, sight):
            return memory[0] + sight.step.after.frame[0].stretch() - sight.step.before.frame[0].stretch(), memory[1]

    analysis = jn.Observe(Stretch(), transient=0, duration=128, solver="euler", dt=0.125)
    near(jn.scan(LINEAR, analysis, {"p": [-6.5]}, precision=32, audit=False).steps, [1024 * np.log(3 / 16)], 1e-4)
