"""The Stuart–Landau oscillator z' = (μ + iω)z − |z|²z has a cycle of radius √μ, with the exponents 0 and −2μ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scans import close

import jaxneuro as jn


class StuartLandau(jn.Flow):
    class State(NamedTuple):
        z: complex

    mu: float = 0.5
    omega: float = 2.0
    turn: complex = 1j
    initial: State = State(0.1 + 0.2j)

    def field(self, t, s):
        return self.State((self.mu + self.turn * self.omega - abs(s.z) ** 2) * s.z)

    def auxiliary(self, t, s):
        return {"square": (s.z**2).imag}


class Quadratic(jn.Map):
    c: float = 0.0
    initial: np.ndarray = None

    def step(self, z):
        return z * z + self.c * 1j


def test_a_scan_of_its_parameters_and_of_its_start(tmp_path):
    analysis = jn.Observe(jn.Spectrum(), jn.Extrema("z.imag"), transient=100, duration=50)
    got = jn.scan(
        StuartLandau(), analysis, {"mu": [0.25, 1], "initial.z.imag": [-3]}, out=tmp_path / "z.zarr"
    ).squeeze()
    assert got.engine == "fused"
    close(got.spectrum, [[0, -0.5], [0, -2]], 1e-5)
    close(got["z.imag_max"], [0.5, 1], 1e-5)


def test_its_orbit():
    orbit = jn.simulate(StuartLandau(mu=1).replace({"initial.z": 1j}), duration=2, every=0.5, rtol=1e-10)
    z = 1j * np.exp(2j * orbit.t.values)
    close([orbit["z.real"], orbit["z.imag"], orbit.square], [z.real, z.imag, (z**2).imag], 1e-7)


def test_a_map_of_a_complex_array():
    model = Quadratic(initial=np.array([0.5j, 0.1]))
    got = jn.scan(model, jn.FinalState(100), {"c": [0.2]}, derivatives=["c"]).squeeze()
    root = np.sqrt(1 - 0.8j)
    close([got["state.real"], got["state.imag"]], [[(1 - root.real) / 2] * 2, [-root.imag / 2] * 2], 1e-13)
    close(got["d_state.imag_d_c"], [(1j / root).imag] * 2, 1e-12)


def test_a_complex_value_for_a_real_variable_is_warned_of():
    with pytest.warns(UserWarning, match="returned a complex value for state, which starts as a real number"):
        jn.FinalState(1)(Quadratic(initial=jnp.zeros(2)))
