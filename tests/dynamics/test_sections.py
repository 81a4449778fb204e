import jax
import numpy as np
import pytest
from scans import close, near

import jaxneuro as jn
from jaxneuro.models import ForcedIntegrateAndFire, HindmarshRose, Izhikevich, KickedMcKean, Lorenz, RadialIsochrons


def test_the_return_map_of_the_radial_clock_and_its_slope():
    section, decay = jn.Poincare(RadialIsochrons(a=0.1), ("theta", 0.0)), np.exp(-0.2 * np.pi)

    def next_radius(r):
        return section.step(RadialIsochrons.State(r, 0.0)).r

    near(next_radius(0.5), 0.5 / (0.5 + 0.5 * decay), 1e-8)
    near(jax.jacfwd(next_radius)(1.0), decay, 1e-5)


def test_a_section_map_is_scanned_by_the_names_of_its_flow(engine):
    section = jn.Poincare(RadialIsochrons(), ("theta", 1.0))
    got = jn.scan(
        section,
        jn.Observe(jn.Spectrum(), jn.Period(), jn.Regime(), jn.Spikes(), transient=40, duration=20),
        {"a": [0.1, 1, 10], "initial.r": [2.0]},
        engine=engine,
    )
    near(got.spectrum[:, 0, 0], -2 * np.pi * got.a, 1e-7)
    assert got.sizes["exponent"] == 1
    close([got.period, got.rate, got.regime == jn.Regime.PERIODIC], 1, 0)


def test_exponents_per_return_are_those_of_the_flow_times_the_period():
    # The last multiplier is e^(−600): far below rounding, unless the tangents are kept apart on the way.
    flow = HindmarshRose(I=4.0)
    along = jn.Observe(jn.Spectrum(), jn.Period())(flow)
    across = jn.Observe(jn.Spectrum(), jn.Period(), transient=400, duration=20)(
        jn.Poincare(flow, lambda t, s: s.x - 0.5)
    )
    near(across["spectrum"] * across["period"], along["spectrum"][1:] * along["period"], 1e-5)


def test_a_section_on_the_threshold_of_a_reset():
    got = jn.Observe(jn.Lyapunov(), jn.Period(), transient=20, duration=20)(jn.Poincare(Izhikevich(), ("v", 30)))
    assert got["period"] == 1
    close(got["lyapunov"] / 44.8124, -0.454, 5e-4)


def test_an_orbit_that_never_returns_says_so():
    got = jn.scan(
        jn.Poincare(Lorenz(), ("z", 27), direction=-1, within=20), jn.Observe(jn.Lyapunov()), {"rho": [5, 28]}
    )
    close(got.status, [jn.Status.NOT_CONVERGED, 0], 0)
    assert got.lyapunov[1] > 0.5


def test_stroboscopic_maps():
    analysis = jn.Observe(jn.Lyapunov(), jn.Period(), jn.Spikes(), transient=60, duration=30)
    forced = jn.scan(jn.Stroboscopic(ForcedIntegrateAndFire()), analysis, {}, engine="fused")
    close([forced.lyapunov, forced.period, forced.rate], [np.log(0.52200752), 1, 1], 1e-7)
    kicked = jn.scan(jn.Stroboscopic(KickedMcKean()), analysis, {"delta": [1.1, 1.6]}, engine="fused")
    close(kicked.rate, [1 / 3, 1 / 2], 1e-15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jn.Stroboscopic(Lorenz()), "no drive_period"),
        (lambda: jn.Poincare(ForcedIntegrateAndFire(), ("v", 0.5)), "use Stroboscopic"),
        (lambda: jn.Poincare(jn.models.Henon(), ("x", 0)), "needs a flow"),
        (lambda: jn.Poincare(Lorenz(), ("Z", 0)), "did you mean 'z'"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(jn.InputError, match=message):
        jn.simulate(make(), duration=1)
