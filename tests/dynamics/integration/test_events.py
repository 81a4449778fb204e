"""Resets, kicks and switches, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near, rows
from toys import Toy, final

import jaxneuro as jn
from jaxneuro.models import ForcedIntegrateAndFire, IntegrateAndFire, Izhikevich


def ball(bounce):
    def floor(p):
        return [jn.Reset(lambda t, s: -s[0], lambda t, s: (s[0], -p * s[1]))]

    return Toy(lambda t, s, p: (s[1], -2.0), (1.0, 0.0), bounce, floor)


@pytest.mark.parametrize("solver", ["tsit5", "dop853", "rk4", "rodas4"])
def test_izhikevich_spectra_need_the_saltation(solver):
    got = rows(
        Izhikevich(), jn.Observe(jn.Spectrum(), jn.Period(), jn.Regime(), duration=50_000, solver=solver, rtol=1e-8),
        a=[0.2, 0.02], b=[2, 0.2], c=[-56, -65], d=[-16, 8], I=[-99, 10], initial__v=[-56, -65], initial__u=[-112, -13],
    )  # fmt: skip
    close(got.spectrum[0], [0.099, 0], 0.004)
    close(got.spectrum[1], [0, -0.454], 5e-4)
    close(got.period, [np.nan, 44.8124], 5e-5)
    close(got.regime, [jn.Regime.CHAOTIC, jn.Regime.PERIODIC], 0)


@pytest.mark.parametrize("solving", [{}, {"solver": "rk4", "dt": 0.01}], ids=["adaptive", "fixed"])
def test_integrate_and_fire(solving, engine):
    # It starts on its reset with no transient, so spikes fall on the very ends of the window.
    analysis = jn.Observe(jn.Period(), jn.Lyapunov(), jn.Spikes(), jn.Extrema(), transient=0, duration=60, **solving)
    got = jn.scan(IntegrateAndFire(), analysis, {"I": [1.5, 1, 0.9]}, engine=engine)
    close(got.period, [np.log(3), np.nan, np.nan], 1e-8)
    close(got.rate, [1 / np.log(3), 0, 0], 1e-8)
    close(got.lyapunov, [0, -1, -1], 1e-7)
    close([got.v_min[0], got.v_max[0], got.v_mean[0]], [0, 1, 1.5 - 1 / np.log(3)], 1e-7)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_derivatives_cross_a_reset(transform):
    def period(values):
        return jn.Observe(jn.Period())(IntegrateAndFire().replace(values))["period"]

    got = transform(period)({"I": 1.5, "threshold": 1.0, "reset": 0.0})
    near([got["I"], got["threshold"], got["reset"]], [-4 / 3, 2, -2 / 3], 1e-6)


def test_the_exponent_has_a_derivative_across_resets_and_switches():
    # On the 1:1 orbit of the square wave, λ = −1 + ln(A/(A − 1))/Δ with A = I + ε.
    slope = jax.grad(
        lambda I: jn.Observe(jn.Lyapunov(), transient=100, duration=20)(ForcedIntegrateAndFire(I=I))["lyapunov"]
    )
    near(slope(1.15), (1 / 1.35 - 1 / 0.35) / 2, 1e-6)


def test_derivatives_cross_kicks():
    # x' = −x with kicks of 1 every p peaks at 1/(1 − exp(−p)).
    def peak(p):
        model = Toy(lambda t, s, p: (-s[0],), (0.0,), p, lambda p: [jn.Kick(p, lambda t, s: (s[0] + 1,))])
        result = jn.Observe(jn.Extrema(), transient=40, duration=10)(model)
        return jnp.array([result["0_max"], result["0_min"], result["0_mean"]])

    near(peak(0.7), [1 / -np.expm1(-0.7), 1 / np.expm1(0.7), 1 / 0.7], 1e-7)
    near(jax.jacfwd(peak)(0.7), [*[-np.exp(0.7) / np.expm1(0.7) ** 2] * 2, -1 / 0.7**2], 1e-6)


def test_a_switch_that_depends_on_the_state_has_a_saltation():
    # A relay oscillator: each half turn is x' = y, y' = ±1 − y/2 with a lag. Its cycle has a zero exponent only
    # if the jump of the field is accounted for; the sum of the exponents is then −1/2, the jump having no trace.
    model = Toy(lambda t, s, p: (s[1], jn.switch(s[0], -1.0, 1.0) + 0.5 * s[1] * (1 - s[0] ** 2)), (1.0, 0.0))
    got = jn.Observe(jn.Spectrum(), jn.Period(), transient=200, duration=100)(model)
    assert np.isfinite(got["period"])
    close(got["spectrum"][0], 0, 1e-6)


def test_an_elastic_ball_bounces_for_ever_and_an_inelastic_one_chatters(engine):
    close(final(ball(1), 20.5), [0.75, -1], 1e-9)
    close(final(ball(0.5), 1.5), [0.25, 0], 1e-9)  # it comes to rest at t = 3
    over = {"p": [0, 0.01, 0.1, 0.5, 0.9]}
    close(
        jn.scan(ball(0), jn.Observe(jn.Period(), transient=0, duration=40), over, engine=engine).status,
        jn.Status.CHATTER,
        0,
    )


@pytest.mark.parametrize("solving", [{}, {"solver": "rk4", "dt": 0.1}], ids=["adaptive", "fixed"])
def test_sliding_along_a_switch_chatters(solving):
    model = Toy(lambda t, s, p: (jn.switch(s[0], -1.0, 1.0),), (1.0,))
    assert jn.Observe(jn.Period(), **solving)(model)["status"] == jn.Status.CHATTER


def test_a_threshold_that_is_crossed_twice_within_a_step_is_seen():
    # x = sin t is above 0.9999 for 0.03 of a time unit; dop853 takes steps twenty times as long.
    count = [jn.Reset(lambda t, s: s[0] - 0.9999, lambda t, s: (s[0], s[1], s[2] + 1))]
    model = Toy(lambda t, s, p: (s[1], -s[0], 0.0), (0.0, 1.0, 0.0), happenings=lambda p: count)
    assert final(model, 100, solver="dop853")[2] == 16
    got = jn.Observe(jn.Spikes(), spike=("0", 0.9999), solver="dop853", transient=0, duration=100)(model)
    close(got["rate"], 0.16, 1e-12)


def test_a_kick_over_the_threshold_fires_at_once():
    # Each kick resets the neuron, which forgets its past: the exponent is the floor.
    events = [jn.Kick(1.0, lambda t, s: (s[0] + 2,)), jn.Reset(lambda t, s: s[0] - 1, lambda t, s: (0.25,))]
    model = Toy(lambda t, s, p: (-s[0],), (0.0,), happenings=lambda p: events)
    got = jn.Observe(jn.Locking(), jn.Lyapunov(), transient=5, duration=20)(model)
    assert (got["locking"], got["status"]) == (1, 0)
    assert got["lyapunov"] < -600
    close(final(model, 3), 0.25 / np.e, 1e-8)


def test_a_start_above_the_threshold_is_reset():
    close(final(IntegrateAndFire().replace({"initial.v": 5}), 1), 1.5 * -np.expm1(-1), 1e-8)


def test_two_neurons_that_fire_at_the_same_moment_both_reset():
    resets = [
        jn.Reset(lambda t, s: s[0] - 1, lambda t, s: (0.0, s[1])),
        jn.Reset(lambda t, s: s[1] - 1, lambda t, s: (s[0], 0.0)),
    ]
    model = Toy(lambda t, s, p: (1.5 - s[0], 1.5 - s[1]), (0.0, 0.0), happenings=lambda p: resets)
    close(final(model, 10), [1.5 * -np.expm1(9 * np.log(3) - 10)] * 2, 1e-7)
    got = jn.Observe(jn.Spectrum(), jn.Spikes(), transient=20, duration=1000)(model)
    close(got["spectrum"], 0, 2e-3)
    close(got["rate"], 2 / np.log(3), 2e-3)


def test_a_short_pulse_after_a_long_rest_is_not_stepped_over():
    model = Toy(lambda t, s, p: (jn.switch(t - 700, jn.switch(t - 700.001, 0.0, 1000.0), 0.0),), (0.0,))
    close(final(model, 1000), 1, 1e-9)


def test_an_undeclared_jump_in_the_field_is_warned_of(caplog):
    jn.simulate(jn.models.HodgkinHuxley(), duration=1)
    jn.simulate(ForcedIntegrateAndFire(), duration=1)
    assert not caplog.text

    class Jumpy(Toy):
        pass

    jn.simulate(Jumpy(lambda t, s, p: (jnp.where(s[0] > 1, 2.0, 1.0),), (0.0,)), duration=1)
    assert "jn.switch" in caplog.text


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (jn.Reset(lambda t, s: s[0], lambda t, s: s), "must return a list"),
        ([jn.Reset(lambda t, s: s[0] > 1, lambda t, s: s)], "rises through zero"),
        ([jn.Reset(lambda t, s: s[0], lambda t, s: (1, 2))], "must return a state like initial"),
    ],
)
def test_badly_written_events(events, message):
    with pytest.raises(jn.InputError, match=message):
        jn.simulate(Toy(lambda t, s, p: (1.0,), (0.0,), happenings=lambda p: events))


def test_a_maximum_between_two_low_ends_of_a_step_is_a_return():
    relay = Toy(lambda t, s, p: (s[1], jn.switch(s[0], -p, p)), (1.0, 0.0))
    near(jn.scan(relay, jn.Observe(jn.Period()), {"p": [1, 2, 4]}).period, 4 * np.sqrt([2, 1, 0.5]), 1e-8)
    paddle = Toy(
        lambda t, s, p: (s[1], -1.0),
        (1.0, 0.0),
        0.0,
        lambda p: [jn.Reset(lambda t, s: -s[0], lambda t, s: (s[0], 1 - p * s[1]))],
    )
    near(jn.scan(paddle, jn.Observe(jn.Period()), {"p": [0.2, 0.5]}).period, [2.5, 4], 1e-8)


def test_steps_follow_a_fast_square_wave_that_has_no_declared_period():
    model = Toy(lambda t, s, p: (-s[0] / 10 + jn.switch(jnp.sin(p * t), 1.0, 0.0),), (0.0,))
    got = jn.scan(model, jn.Observe(jn.Extrema(), transient=200, duration=100), {"p": [30, 100, 1000]})
    close(got["0_mean"], 5, 1e-4)


def test_a_pulse_whose_level_has_a_corner():
    close(final(Toy(lambda t, s, p: (jn.switch(0.005 - abs(t - 700.3), 100.0, 0.0),), (0.0,)), 1500), 1, 1e-8)


def test_a_comparison_is_no_level():
    with pytest.raises(jn.InputError, match="changes sign"):
        jn.simulate(Toy(lambda t, s, p: (jn.switch(jnp.sin(t) > 0, 1.0, 0.0),), (0.0,)))


def test_a_slow_crossing_is_located_however_short_the_steps_are():
    got = jn.scan(IntegrateAndFire(), jn.Observe(jn.Period(), jn.Lyapunov()), {"I": [1 + 1e-6, 1 + 3e-6]})
    near(got.period, np.log(got.I / (got.I - 1)), 1e-4)


def test_kicks_that_come_at_every_step_still_make_a_cycle():
    model = Toy(lambda t, s, p: (-s[0] / 10,), (0.0,), 1.0, lambda p: [jn.Kick(p, lambda t, s: (s[0] + 1,))])
    got = jn.scan(model, jn.Observe(jn.Period(), jn.Regime()), {"p": [0.1, 1]})
    close([got.period, got.regime], [[0.1, 1], [jn.Regime.PERIODIC] * 2], 1e-10)


def test_a_refractory_pause_that_leaves_two_tangents_parallel_fails_no_point():
    """The pause forgets the voltage, so the second exponent is −∞, and comes out far below the leak's −0.1."""

    def rate(t, s, p):
        return jn.switch(s[1] - 2, (p - s[0]) / 10, 0.0), 1.0

    cell = Toy(rate, (0.0, 100.0), happenings=lambda p: [jn.Reset(lambda t, s: s[0] - 1, lambda t, s: (0.0, 0.0))])
    analysis = jn.Observe(jn.Spectrum(), transient=100, duration=1000)
    got = jn.scan(cell, analysis, {"p": np.linspace(1.1, 3, 20)}, audit=False)
    assert (abs(got.spectrum[:, 0]) < 1e-2).all() and (got.spectrum[:, 1] < -1).all()
