"""Speeds from shooting in the moving frame, and closed forms."""

from collections import namedtuple

import numpy as np
import pytest
from scans import close, near

import jaxneuro as jn
from jaxneuro.models import CoupledMapLattice, FitzHughNagumoMedium, HodgkinHuxleyCable

SPEED = jn.Observe(jn.Conduction())


def test_the_cable_conducts_until_it_is_too_warm():
    got = jn.scan(HodgkinHuxleyCable(), jn.Observe(jn.Conduction(), duration=5), {"temperature": [6.3, 18.5, 40]})
    near(got.speed, [1.23151, 1.87348, np.nan], 2e-3)
    assert list(got.conduction) == [2, 2, 1]


def test_the_cable_by_the_reference_s_own_method():
    orbit = jn.simulate(HodgkinHuxleyCable(sites=100), duration=4, solver="euler", dt=0.002, every=0.002)
    close(orbit.V.sel(x=3, method="nearest").max(), 38.0, 0.3)


def test_front_and_pulse():
    got = jn.scan(FitzHughNagumoMedium(), SPEED, {"theta": [0.1, 0.25], "b": [0, 1]})
    near(got.speed, [[0.8 / 2**0.5, 0.519498], [0.3535534, np.nan]], 2e-3)
    assert got.conduction[1, 1] == jn.Conduction.FAILED


def test_no_speed_is_guessed():
    """A front that is still on its way, and a medium that fires everywhere at once."""
    model = FitzHughNagumoMedium(b=0, sites=200)
    got = jn.scan(model, jn.Observe(jn.Conduction(), duration=50), {"I": [0, 0.3]})
    assert got.speed.isnull().all()
    assert (got.conduction == jn.Conduction.UNDECIDED).all()


def test_an_unstable_step_is_refused_with_the_bound():
    coarse = FitzHughNagumoMedium(a=0, sites=400)  # the bound is dx²/2κ
    with pytest.raises(jn.InputError, match=r"dt <= 0\.125 for euler"):
        jn.simulate(coarse, solver="euler", dt=0.2)
    with pytest.raises(jn.InputError, match=r"dt <= 0\.1741 for rk4"):
        jn.scan(coarse, jn.Observe(jn.Conduction(), solver="rk4", dt=0.2), {"b": [0, 1]})
    got = jn.scan(coarse, jn.Observe(jn.Conduction(), solver="euler", dt=0.2, duration=1), {"kappa": [0.5, 1]})
    assert list(got.status) == [jn.Status.OK, jn.Status.INVALID_PARAMETERS]


def test_two_steps_of_the_lattice():
    start = CoupledMapLattice.State(np.array([0, 0.2, 0.9, 0.4, 0]), np.array([0, 0.01, 0.05, 0.02, 0]))
    orbit = jn.simulate(CoupledMapLattice(A=1, D=0.2, ripple=0, sites=5, initial=start), duration=2)
    second = [0.072012, 0.248247318373, 0.584079353064, 0.362894991096, 0.103032]
    close(orbit.u[1:], [[0.04, 0.2503, 0.6946, 0.3934, 0.08], second], 1e-12)
    close(orbit.v[1:], [[0, 0.012, 0.058, 0.024, 0], [0.0008, 0.014606, 0.060292, 0.027068, 0.0016]], 1e-12)


def test_the_lattice_s_exponents_at_rest_are_those_of_its_modes():
    model = CoupledMapLattice(A=1, ripple=0, sites=6).replace({"initial.u": 0})
    got = jn.scan(model, jn.Observe(jn.Spectrum(), duration=20000), {"D": [0.2, 0.3725278]})
    for D, spectrum in zip(got.D.values, got.spectrum, strict=True):
        slopes = 1 - 0.51 - 4 * D * np.sin(np.pi * np.arange(6) / 6) ** 2
        multipliers = np.linalg.eigvals([[[slope, -0.01], [0.02, 0.8]] for slope in slopes])
        close(spectrum, np.sort(np.log(abs(multipliers)).ravel())[::-1], 1e-3)
    close(got.spectrum[1, 0], 0, 1e-6)


def test_nernst_and_nernst_planck():
    ions = {"valence": np.array([1, 1, -1, 2]), "outside": np.array([20, 440, 560, 2])}
    ions |= {"inside": np.array([400, 50, 52, 1e-4]), "temperature": np.array([293.15] * 3 + [310.15])}
    potential = jn.nernst_potential(**ions)
    close(potential, [-75.6773, 54.9380, -60.0393, 132.3436], 1e-4)
    close(jn.nernst_planck_flux(potential, **ions), 0, 1e-12)
    near(jn.nernst_planck_flux(0.0, **ions), ions["inside"] - ions["outside"], 1e-15)
    flux = jn.nernst_planck_flux(25.26171, valence=1, outside=20, inside=400, permeability=2)
    near(flux, 2 * (400 - 20 / np.e) / (1 - 1 / np.e), 1e-6)
    with pytest.raises(jn.InputError, match="kelvin"):
        jn.nernst_potential(valence=1, outside=20, inside=400, temperature=37)


def test_a_variable_may_have_the_name_of_the_position():
    class Rising(jn.Flow, jn.Medium):
        State = namedtuple("State", "x")
        sites: int = 4
        initial: State = State(0.0)

        def spacing(self):
            return 2.0

        def starting_state(self):
            return self.everywhere(self.initial)

        def field(self, t, s):
            return self.State(1 + self.laplacian(s.x))

    orbit = jn.simulate(Rising(), duration=1)
    close(orbit.x[-1], np.ones(4), 1e-9)
    assert list(orbit.x_axis) == [1, 3, 5, 7]
    assert jn.plot(orbit).axes[0].get_ylim() == (0, 8)
