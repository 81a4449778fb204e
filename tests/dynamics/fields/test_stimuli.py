"""Fields that depend on the time, and stiff ones, with no options."""

import jax.numpy as jnp
import numpy as np
import pytest
from cells import Pulsed
from scans import close, near
from toys import Toy

import jaxneuro as jn
from jaxneuro.dynamics.fields.equations import Equations
from jaxneuro.dynamics.fields.stimulus import stimulus_of

R = jn.Regime
#: Each delivers a charge of 40 in about half a millisecond, from the time p.
PULSES = {
    "tanh": lambda t, p: 20 * (1 + jnp.tanh((t - p) / 0.01)) * (1 + jnp.tanh((p + 0.5 - t) / 0.01)),
    "gaussian": lambda t, p: 40 / (0.05 * np.pi**0.5) * jnp.exp(-(((t - p) / 0.05) ** 2)),
    "where": lambda t, p: jnp.where((t > p) & (t < p + 0.5), 80.0, 0.0),
    "triangle": lambda t, p: 160 * jnp.maximum(0, 1 - abs(t - p) / 0.25),
    "remainder": lambda t, p: jnp.where((t - p) % 5000 < 0.5, 80.0, 0.0),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_is_never_stepped_over(name):
    analysis = jn.Observe(jn.Spikes(), transient=0, duration=4000, solver="tsit5")
    got = jn.scan(Pulsed(PULSES[name]), analysis, {"p": np.linspace(600, 1400, 30) + 0.123})
    close(got.rate, 1 / 4000, 1e-12)


def test_a_stimulus_that_does_not_repeat_keeps_its_window_and_says_so(caplog):
    got = jn.scan(Pulsed(PULSES["tanh"]), jn.Observe(jn.Spikes()), {"p": np.linspace(600, 1400, 30) + 0.123})
    close([got.rate, got.run_time], [[1e-3] * 30, [1500] * 30], 1e-9)
    assert "at 30 of 30 points, the stimulus is on and does not repeat" in caplog.text
    assert "t = 500 to 1500" in caplog.text


def test_a_pulse_that_can_be_lost_is_warned_of(caplog):
    class Fixed(Pulsed):
        pass

    class Table(Pulsed):
        pass

    jn.Observe(jn.Spikes(), dt=0.1).variables(Fixed(PULSES["gaussian"]))
    assert "shorter than dt can be stepped over" in caplog.text
    jn.Observe(jn.Spikes()).variables(Table(lambda t, p: jnp.arange(9.0)[t.astype(int)]))
    assert "through a table" in caplog.text


@pytest.mark.parametrize("declared", [True, False])
def test_a_slow_drive_is_measured_over_whole_periods(declared):
    class Paced(Pulsed):
        def drive_period(self):
            return self.p if declared else None

    model, periods = (
        Paced(lambda t, p: 40 * jnp.exp(-((p * jnp.sin(jnp.pi * t / p)) ** 2) / jnp.pi)),
        [400, 700, 900, 2e4],
    )
    got = jn.scan(model, jn.Observe(jn.Period(), jn.Spikes(), *[jn.Locking()] * declared), {"p": periods})
    near([got.period, 1 / got.rate], [periods] * 2, 1e-9)
    close(got.locking if declared else got.settled, 1, 0)


@pytest.mark.parametrize(
    ("stimulus", "expected"),
    [
        (lambda t, s: 0.0 * jnp.exp(-t), "idle"),
        (lambda t, s: 0.0 * (s - 1) * jn.switch(t - 5, 1.0, 0.0), "idle"),
        (lambda t, s: jnp.where(t > 5, 0.0, 0.0), "idle"),
        (lambda t, s: jnp.sin(0.0 * t), "idle"),
        (lambda t, s: jnp.where(t >= 0, 1.0, 0.0), "idle"),
        (lambda t, s: jnp.where((t > 200) & (t < 201), 1.0, 0.0), "late"),
        (lambda t, s: s * jnp.cos(2 * t + 1), np.pi),
        (lambda t, s: jnp.sin(t) ** 2, np.pi),
        (lambda t, s: jnp.sin(2 * t) + jnp.cos(3 * t), 2 * np.pi),
        (lambda t, s: jnp.sin(t) + 0.0 * jnp.sin(2**0.5 * t), 2 * np.pi),
        (lambda t, s: jnp.where(t % 7 < 1, 1.0, 0.0), 7),
        (lambda t, s: jnp.exp(-(t - 7 * jnp.floor(t / 7))), 7),
        (lambda t, s: jnp.sin(t) + jnp.sin(2**0.5 * t), "once"),
        (lambda t, s: jnp.sin(t * t), "once"),
        (lambda t, s: 1e-3 * t, "once"),
        (lambda t, s: jnp.sin(t) * (t > 5), "once"),
        (lambda t, s: jnp.exp(-(((t - 5) / 1e-9) ** 2)), "once"),
    ],
)
def test_the_traced_field_tells_what_kind_of_stimulus_it_has(stimulus, expected):
    got = stimulus_of(Equations(Toy(lambda t, s, p: (stimulus(t, s[0]) - s[0],), (1.0,))), jnp.array(100.0))
    kind = "once" if got.once else "late" if got.late else "idle" if got.idle else float(got.period)
    assert kind == (expected if isinstance(expected, str) else pytest.approx(expected, rel=1e-14))


def test_a_drive_or_a_kick_that_starts_later_is_waited_for():
    class Switched(Pulsed):
        def drive_period(self):
            return 50.0

    class Kicked(Pulsed):
        def events(self):
            return [*super().events(), jn.Kick(50.0, lambda t, s: s._replace(v=s.v + 40 * (t > 300)))]

    drive = Switched(
        lambda t, p: jn.switch(t - 300, 40 * jnp.exp(-((50 * jnp.sin(jnp.pi * t / 50)) ** 2) / jnp.pi), 0.0)
    )
    for model in (drive, Kicked(lambda t, p: 0.0)):
        got = jn.Observe(jn.Spikes(), solver="tsit5")(model)
        close([got["rate"], got["stimulus"]], [1 / 50, 2], 1e-3)


def test_stillness_between_long_pulses_is_no_rest():
    def rate(t, s, p):
        growth = jn.switch(jnp.cos(2 * jnp.pi * t / 30_000) - p, 1.0, -1.0) - s[0] ** 2 - s[1] ** 2
        return growth * s[0] - s[1] + 0.01, growth * s[1] + s[0]

    got = jn.scan(
        Toy(rate, (0.1, 0.0)), jn.Observe(jn.Regime(), solver="tsit5"), {"p": np.linspace(0.6, 0.99, 8)}, audit=False
    )
    close(got.regime, R.PERIODIC, 0)


def test_a_stiff_model_gets_the_stiff_solver():
    """Dorodnitsyn's series gives the period of van der Pol's oscillator."""
    mu = np.array([1e3, 1e5])
    model = Toy(lambda t, s, p: (s[1], p * (1 - s[0] ** 2) * s[1] - s[0]), (2.0, 0.0))
    got = jn.scan(model, jn.Observe(jn.Period(), jn.Regime(), jn.Lyapunov(), budget=200_000), {"p": mu})
    near(got.period, (3 - 2 * np.log(2)) * mu + 3 * 2.338107 * mu ** (-1 / 3) - 2 / 3 * np.log(mu) / mu, 2e-6)
    close([got.regime, got.lyapunov], [[R.PERIODIC] * 2, [0, 0]], 0)


def test_long_implicit_steps_do_not_hold_an_orbit_on_an_unstable_focus():
    def rate(t, s, p):
        x, y, fast = s
        growth = p - x * x - y * y
        return growth * x - y, growth * y + x, 1e6 * (1 - fast)

    got = jn.scan(Toy(rate, (1e-30, 0.0, 0.5)), jn.Observe(jn.Regime(), jn.Extrema("0")), {"p": [0.04, -0.04]})
    close([got.regime, got["0_max"]], [[R.PERIODIC, R.REST], [0.2, 0]], 1e-5)
