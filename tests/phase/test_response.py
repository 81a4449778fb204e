"""Closed forms, and values from an independent adjoint that direct kicks confirmed."""

import math

import numpy as np
import pytest
from scans import close, near

import jaxneuro as jn
from jaxneuro.models import HodgkinHuxley, IntegrateAndFire, Izhikevich, McKean, RadialIsochrons, SpiralIsochrons


def test_hodgkin_huxley_and_a_neuron_at_rest():
    analysis = jn.PhaseResponse(origin=("V", -57.4), points=2048)
    resting, got = (point.squeeze() for _, point in jn.scan(HodgkinHuxley(), analysis, {"I": [0, 20]}).groupby("I"))
    assert resting.status == jn.Status.NO_CYCLE
    close(got.period, 11.563114, 1e-6)
    expected = [0.0178629, 0.0034218, 0.0000116, -0.0007125, -0.0068488, 0.0002071]
    close(got.response.sel(phase=[0, 0.125, 0.25, 0.5, 0.75, 0.875]), expected, 1e-7)
    close([got.response.max(), got.response.min()], [0.0178631, -0.0074134], 2e-6)
    close([got.response.idxmax(), got.response.idxmin()], [0.9997, 0.7824], 0.002)
    assert got.type == 2


def test_mckean_across_its_switches():
    got = jn.scan(McKean(), jn.PhaseResponse("I", origin="v=0.16", points=10), {})
    close(got.period, 4.6077176, 1e-7)
    near(got.response[[0, 1, 5, 9]], [103.078, 1.37284, -0.637948, -12.4366], 1e-5)


def test_integrate_and_fire_across_its_reset(engine):
    got = jn.scan(IntegrateAndFire(), jn.PhaseResponse(points=16), {"I": [1.5, 3]}, engine=engine)
    period = np.log(got.I / (got.I - 1))
    near(got.response, np.exp(period * got.phase) / (period * got.I), 1e-7)
    near(got.response_mean, 1 / (period**2 * got.I * (got.I - 1)), 1e-9)  # the derivative of the frequency
    assert (got.type == 1).all()


def test_a_finite_kick_and_another_origin():
    got = jn.scan(IntegrateAndFire(), jn.PhaseResponse(kick=0.2, origin=("v", 0.75), points=16), {})
    period, origin = math.log(3), math.log(2) / math.log(3)
    phase = (got.phase + origin) % 1
    new = np.minimum(-np.log(np.exp(-phase * period) - 0.2 / 1.5) / period, 1)  # at once, if it passes the threshold
    close(got["shift"], new - phase, 1e-7)


def test_small_kicks_agree_with_the_adjoint_in_a_burst():
    chattering = Izhikevich(c=-50, d=2)
    adjoint, kicked = (jn.scan(chattering, jn.PhaseResponse(kick=k, points=20), {}) for k in (None, 1e-3))
    close(kicked.response, adjoint.response, 2e-3 * float(abs(adjoint.response).max()))
    # The origin is the first spike of a burst, so the kick that does most comes just before it.
    assert adjoint.response.idxmax() > 0.7


@pytest.mark.parametrize(("model", "bend"), [(RadialIsochrons(), 0), (SpiralIsochrons(), 1 / 5)])
def test_asymptotic_phase_and_isochrons(model, bend):
    over = {"initial.r": np.linspace(0.5, 2, 31), "initial.theta": np.linspace(0.1, 6.2, 40)}
    got = jn.scan(model, jn.AsymptoticPhase(origin=("theta", 0)), over)

    def miss(r, theta, phase):
        return ((theta + bend * (1 - 1 / r)) / (2 * np.pi) - phase + 0.5) % 1 - 0.5

    close(miss(got["initial.r"], got["initial.theta"], got.phase), 0, 1e-8)
    lines = jn.isochrons(got, 4)
    assert [len(lines[phase]) for phase in (0.25, 0.5, 0.75)] == [1, 1, 1]
    for phase, found in lines.items():
        for line in found:
            close(miss(*line.T, phase), 0, 1e-4)


def test_the_response_is_the_gradient_of_the_asymptotic_phase():
    got = jn.scan(SpiralIsochrons(), jn.PhaseResponse("r", points=8), {"a": [5, 0.1]})
    near(got.response, (1 / (2 * np.pi * got.a)).broadcast_like(got.response), 1e-7)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (jn.models.Henon(), {}, "needs a differential equation"),
        (jn.models.ForcedIntegrateAndFire(), {}, "depends on the time"),
        (McKean(), {"input": "J"}, "unknown input 'J'"),
        (McKean(), {"input": "I", "kick": 1}, "I is a parameter"),
        (McKean(), {"origin": "u"}, "unknown variable 'u'"),
        (McKean(), {"origin": "v=x"}, "origin must be"),
        (McKean(), {"kick": 0}, "other than 0"),
    ],
)
def test_mistakes(model, options, message):
    with pytest.raises(jn.InputError, match=message):
        jn.scan(model, jn.PhaseResponse(**options), {})
