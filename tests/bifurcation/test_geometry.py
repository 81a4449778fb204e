import matplotlib.pyplot as plt
import numpy as np
import pytest
from scans import close, near

import jaxneuro as jn
from jaxneuro import models


def test_a_portrait_has_the_nullclines_and_draws_them():
    found = jn.portrait(models.FitzHughNagumo())
    [(v, w)], [(v2, w2)] = ([line.T for line in found.nullclines[name]] for name in "vw")
    close(w, v * (0.1 - v) * (v - 1) + 0.5, 1e-5)
    close(w2, 2 * v2, 1e-12)
    key = [text.get_text() for text in jn.plot(found).axes[0].get_legend().get_texts()]
    assert key == ["$v$ nullcline", "$w$ nullcline", "orbit", "unstable"]
    plt.close("all")


@pytest.mark.parametrize(("eps", "jump"), [(0, 0.732408192445), (0.2, 0.917247440595)])
def test_the_graph_of_a_map_is_broken_at_its_discontinuity_only(eps, jump):
    web = jn.cobweb(models.IsochronalMap(delta=0.5, eps=eps), (-1, 2))
    close(web.x[np.flatnonzero(np.isnan(web.y)) - 1], jump - 0.5, 3e-3)
    assert np.isnan(web.y).any()
    assert len(jn.plot(web).axes[0].lines[2].get_xdata()) == 81
    plt.close("all")


def test_the_theta_neuron_of_a_saddle_node():
    theta = jn.theta_reduction(models.MorrisLecar(), {"I": (0, 0.1)})
    close([theta.value, theta.state["V"]], [0.0691768356, -0.27654441], 1e-8)
    close([theta.slope, theta.q, theta.period(theta.value + 1)], [1.111517, 3.078664, 1.698285], 1e-5)
    theta = jn.theta_reduction(models.Cortical(), {"I": (0, 0.1)})
    close(theta.period(theta.value + 1), 4.29041, 1e-5)


def test_relaxation_periods():
    close(jn.relaxation_period(models.FitzHughNagumo()), 0.5113456, 1e-7)
    close(jn.relaxation_period(models.McKean()), 3.831866240049, 1e-10)
    with pytest.raises(jn.InputError, match="comes to rest"):
        jn.relaxation_period(models.FitzHughNagumo(I=0))


def test_the_canard_explosion_and_the_hopf_point_before_it():
    model = models.SubthresholdFHN(b=0.1, c=0.1).replace(initial=(-1.0, -0.33, -0.33))
    close(jn.canard(model, {"a": (0.96, 0.965)}, transient=100, duration=20), 0.96387829147, 1e-10)
    with pytest.raises(jn.InputError, match="neither end"):
        jn.canard(model, {"a": (0.964, 0.965)}, transient=100, duration=20)
    [hopf] = jn.branch(model, {"a": (0.9, 1)}, cycles=False).points()
    close(hopf.value, 0.966166554108297, 1e-12)
    assert hopf.lyapunov_coefficient < 0


def test_the_folded_equilibrium():
    node, saddle = (models.SubthresholdFHN(a=a, b=0, c=1).folded_equilibrium() for a in (0.990920585, 1))
    close([node["x"] + 1, node["z"], *node["eigenvalues"]], [0.00125078, -0.01565727, -0.00784965, -1.99215035], 1e-8)
    close(saddle["eigenvalues"], [0.00124844, -2.00124844], 1e-8)
    assert np.isnan(models.SubthresholdFHN().slow_surface(-1.0))


def test_the_slow_surface_and_the_conserved_quantities_on_the_first_doubling():
    model = models.RescaledSubthresholdFHN(A=-3.437996097434, eps=1e-6).replace(
        initial=(0.0, -17.759316249, 5.376011450)
    )
    orbit = jn.simulate(model, duration=8.7832972)
    near(abs(orbit.I).max(), 0.59e-3, 0.02)
    close([orbit.V.min(), orbit.V.max()], [5.370638, 5.381371], 1e-6)
    slow = orbit.where((abs(orbit.X) < 1.5) & (orbit.U < 3), drop=True)
    surface = models.SubthresholdFHN(eps=1e-6, b=0, c=1).slow_surface(slow.x.values)
    near(abs(1e-6 * slow.U.values - 2 / 3 - surface).max(), 3.2e-12, 0.1)
    orbit = jn.simulate(models.RescaledSubthresholdFHN(eps=0).replace({"initial.W": -2}), duration=10, every=1)
    close([orbit.I, orbit.V], [[-2 / np.e] * 11, [2.15] * 11], 1e-10)
