"""Problems with known answers. All are seeded, and each tolerance is four standard errors and the step's bias."""

import json
from collections import namedtuple

import jax.numpy as jnp
import numpy as np
import pytest
from noisy import Relaxing, mean_is, within
from scans import close, near
from scipy.integrate import quad

import jaxneuro as jn
from jaxneuro.models import HodgkinHuxley, NoisyIntegrateAndFire
from jaxneuro.plotting.trials import mean_of

SPIKES = jn.Observe(jn.Spikes())
XY = namedtuple("XY", "x y")
#: μ, σ, the rate and the coefficient of variation, by quadrature.
LEAKY = np.array([(1.5, 0.2, 0.937320, 0.227833), (0.8, 0.3, 0.256653, 0.639391), (1.1, 0.5, 0.668009, 0.583182)])


def pooled(model, analysis, over, trials=32):
    return mean_of(jn.scan(model, analysis, over, trials=trials, audit=False))


def test_the_variance_the_correlation_and_the_exponent_of_a_linear_decay():
    result = jn.scan(Relaxing(), jn.Observe(jn.Extrema("square"), jn.Lyapunov()), {})
    within(result.square_mean, 0.25, result.square_mean_error)
    near(result.lyapunov, -0.5, 1e-3)
    assert result.settled
    x = jn.simulate(Relaxing(), duration=1e5, every=1).x.values
    within(np.corrcoef(x[:-2], x[2:])[0, 1], np.exp(-1), 0.004)


@pytest.mark.parametrize(("solver", "variance"), [("euler", 0.25 / (1 - 0.4 / 4)), ("heun", 0.25 * 0.81 / 0.819)])
def test_each_method_has_the_variance_of_its_own_recurrence(solver, variance):
    mean_is(
        jn.scan(Relaxing(), jn.FinalState(20, solver=solver, dt=0.4), {}, trials=10**5, audit=False).x ** 2, variance
    )


class Perfect(jn.Flow):
    """It stops at its first spike, and notes when that was."""

    initial: XY = XY(0.0, -1.0)

    def field(self, t, s):
        return XY(0.5, 0.0)

    def noise(self, t, s):
        return XY(0.3, 0)

    def events(self):
        return [jn.Reset(lambda t, s: s.x - 1, lambda t, s: XY(-100.0, t))]


def test_a_perfect_integrator_has_the_exact_law_of_its_intervals_even_with_long_steps():
    times = jn.scan(Perfect(), jn.FinalState(30, dt=0.75), {}, trials=10**5, audit=False).y
    mean_is(times, 2)
    mean_is((times - 2) ** 2, 4 * 0.424264**2)
    mean_is(times <= 1, 0.066970)
    mean_is(times <= 2, 0.581245)


def test_a_leaky_cell_runs_until_its_rate_is_known_and_the_errors_are_honest():
    points = jn.Points({"mu": LEAKY[:, 0], "sigma": LEAKY[:, 1]})
    result = jn.scan(NoisyIntegrateAndFire(), SPIKES, points, trials=64)
    assert result.settled.all()
    assert (result.rate_error <= 0.01 * result.rate).all()
    mean_is(result.rate, LEAKY[:, 2], bias=2e-3)
    mean_is(result.isi_cv, LEAKY[:, 3], bias=2e-3)
    mean_is(result.fano, LEAKY[:, 3] ** 2, bias=0.15)  # a window of finite length adds to it
    within(result.rate.std("trial") / result.rate_error.mean("trial"), 1, 128**-0.5)
    assert np.isnan(result.spikes_per_burst).all()
    assert json.loads(result.audit)["agree"] == 16


def test_siegert_s_formulas_and_coherence_resonance():
    for mu, sigma, rate, cv in LEAKY:
        close(list(NoisyIntegrateAndFire(mu, sigma).siegert().values()), [rate, cv], 2e-6)
    expected = [0.92503, 0.60053, 0.52730, 0.65317, 0.87787]
    result = pooled(NoisyIntegrateAndFire(mu=0.9), SPIKES, {"sigma": [0.05, 0.1, 0.184, 0.5, 1]}, trials=8)
    within(result.isi_cv, expected, result.isi_cv_error, 2e-3)


def test_the_bridge_leaves_euler_s_rate_within_a_percent_and_the_audit_sees_a_long_step():
    def run(dt, **options):
        analysis = jn.Observe(jn.Spikes(), transient=20, duration=20_000, solver="euler", dt=dt)
        return jn.scan(NoisyIntegrateAndFire(), analysis, {}, trials=32, **options)

    mean_is(run(0.01, audit=False).rate, 0.256653, bias=0.01)
    assert "rate" in json.loads(run(0.2).audit)["moved"]


class Pausing(jn.Flow):
    State = namedtuple("State", "v wait")
    initial: State = State(0.0, -1.0)

    def field(self, t, s):
        return self.State(jn.switch(s.wait, 0.0, 0.5 - s.v), -1.0)

    def noise(self, t, s):
        return self.State(jn.switch(s.wait, 0.0, 1.0), 0)

    def events(self):
        return [jn.Reset(lambda t, s: s.v - 1, lambda t, s: self.State(0.0, 0.2))]


def test_a_refractory_pause_turns_the_noise_off():
    result = pooled(Pausing(), SPIKES, {})
    within([result.rate, result.isi_cv], [0.469059, 0.865317], [result.rate_error, result.isi_cv_error], 2e-3)
    assert result.isi_min > 0.2


class Theta(jn.Flow):
    mu: float = 0.0
    initial: float = 0.0
    angles, calculus = {"state": 2 * np.pi}, "stratonovich"

    def field(self, t, x):
        return 1 - jnp.cos(x) + self.mu * (1 + jnp.cos(x))

    def noise(self, t, x):
        return 1 + jnp.cos(x)

    def spike(self):
        return jn.Threshold("state", np.pi)


def test_a_theta_neuron_under_stratonovich_noise():
    result = pooled(Theta(), SPIKES, {"mu": [0, -0.5, 0.5]}, trials=8)
    within(1 / result.rate, [6.269435, 13.75751, 4.020452], result.rate_error / result.rate**2, 3e-3)
    within(result.isi_cv, [3**-0.5, 0.787319, 0.411941], result.isi_cv_error, 3e-3)


@pytest.mark.parametrize(("kind", "exponent"), [("ito", -0.3), ("stratonovich", 0.2)])
@pytest.mark.parametrize("solving", [{}, {"solver": "euler", "dt": 0.002}], ids=["chosen", "euler"])
def test_the_calculus_decides_the_sign_of_an_exponent(kind, exponent, solving):
    class Growing(jn.Flow):
        initial: float = 1.0
        calculus = kind

        def field(self, t, x):
            return 0.2 * x

        def noise(self, t, x):
            return x

    result = pooled(Growing(), jn.Observe(jn.Lyapunov(), transient=0, duration=20, **solving), {}, trials=500)
    within(result.lyapunov, exponent, 0.01)
    near(result.lyapunov_error, 0.01, 0.15)


class Wells(jn.Flow):
    initial: float = -1.0

    def field(self, t, x):
        return x - x**3

    def noise(self, t, x):
        return 0.5


class Escaping(Wells):
    def events(self):
        return [jn.Reset(lambda t, x: x, lambda t, x: -1.0)]


@pytest.mark.parametrize(
    ("model", "spike", "interval"), [(Escaping(), None, 18.42616), (Wells(), ("state", 1, -1), 2 * 41.03428)]
)
def test_the_time_to_leave_a_well(model, spike, interval):
    result = pooled(model, jn.Observe(jn.Spikes(), spike=spike, transient=100, duration=1e5), {})
    within(result.rate, 1 / interval, result.rate_error, 0.01)


class Phase(jn.Flow):
    sigma: float = 1.0
    initial: float = 0.0
    angles, calculus = {"state": 2 * np.pi}, "stratonovich"

    def field(self, t, x):
        return 1.0

    def noise(self, t, x):
        return self.sigma * jnp.sin(x)


def test_common_noise_synchronises_an_oscillator():
    result = pooled(Phase(), jn.Observe(jn.Lyapunov(), jn.Rotation(), jn.Spikes()), {"sigma": [0.2, 0.5, 1]}, trials=8)
    within(result.lyapunov, [-0.009999, -0.062267, -0.239839], result.lyapunov_error, 0.01)
    within(result.rotation[2], 1.024788 / (2 * np.pi), result.rotation_error[2], 1e-3)
    near(result.rate, result.rotation, 2e-3)


class Filtered(jn.Flow):
    """A leaky cell whose noise arrives through a current."""

    mu: float = 1.1
    sigma: float = 0.5
    initial: XY = XY(0.0, 0.0)

    def field(self, t, s):
        return XY(self.mu - s.x + s.y, -s.y * 3)

    def noise(self, t, s):
        return XY(0, self.sigma)

    def events(self):
        return [jn.Reset(lambda t, s: s.x - 1, lambda t, s: XY(0.0, s.y))]


def test_the_exponent_is_refused_where_noise_drives_a_reset_and_right_where_it_is_filtered():
    with pytest.raises(jn.InputError, match="white noise drives v.*false chaos.*--no-noise"):
        jn.scan(NoisyIntegrateAndFire(1.1, 0.5), jn.Observe(jn.Lyapunov()), {})
    result = jn.scan(Filtered(), jn.Observe(jn.Lyapunov(), jn.Spikes()), {"sigma": [0, 0.5]}, audit=False)
    close(result.lyapunov[0], 0, 2e-3)
    # Each spike stretches a lag by the slope after it over the slope before.
    orbit = jn.simulate(Filtered(), duration=20_000, every=0.01, dt=0.01, seed=1)
    current = orbit.y.values[1:][np.diff(orbit.x) < -0.5]
    stretches = np.log((1.1 + current) / np.maximum(0.1 + current, 5e-3))
    within(result.lyapunov[1], -1 + stretches.sum() / 20_000, np.hypot(result.lyapunov_error[1], 0.004))


class NoisySquid(HodgkinHuxley):
    sigma: float = 0.0

    def noise(self, t, s):
        return self.State(self.sigma, 0, 0, 0)


def test_without_amplitude_a_cell_is_the_deterministic_one_and_with_it_each_spike_counts_once():
    analysis = jn.Observe(jn.Spikes(), jn.Extrema("V"), jn.Samples(count=50), transient=200, duration=2000)
    result = jn.scan(NoisySquid(), analysis, {"sigma": [0, 0.4, 8]}, audit=False)
    near(result.rate[0], 1 / 14.6329, 1e-3)
    plain = jn.scan(NoisySquid().without_noise(), analysis, {}, audit=False)
    close([result.V_max[0], result.V_min[0], result.samples[0, -1]], [plain.V_max, plain.V_min, plain.V_max], 0.1)
    assert (result.isi_min > 5).all()  # the refractory period
    assert (result.isi_max[:2] < 1.5 * 14.6329).all()  # no spike is skipped, which would leave a true maximum below 0
    assert (result.samples[:2] > 0).all()
    V = jn.simulate(NoisySquid(sigma=8), transient=200, duration=20_000, every=0.05).V.values
    high = (V > 0)[(V > 0) | (V < -60)]
    within(result.rate[2], (high[1:] & ~high[:-1]).sum() / 20_000, result.rate_error[2], 0.02)


class Shared(jn.Flow):
    initial: XY = XY(0.0, np.zeros(3))

    def field(self, t, s):
        return XY(-s.x, -s.y)

    def noise(self, t, s):
        return [XY(1.0, np.array([1.0, -1, 0])), XY(0, np.array([0.0, 0, 2]))]


class Independent(Shared):
    def noise(self, t, s):
        return XY(1.0, np.array([1.0, 1, 2]))


@pytest.mark.parametrize("model", [Shared(), Independent()], ids=["shared", "independent"])
def test_sources_are_shared_or_independent(model):
    result = jn.scan(model, jn.FinalState(10), {}, trials=20_000, audit=False)
    g = np.array([[1, 0], [1, 0], [-1, 0], [0, 2]]) if type(model) is Shared else np.diag([1, 1, 1, 2])
    close(np.cov(np.column_stack([result.x, result.y]).T), g @ g.T / 2, 4 * 2 * (2 / 20_000) ** 0.5)


def test_a_noisy_map():
    class Autoregressive(jn.Map):
        initial: float = 0.0

        def step(self, x):
            return 0.6 * x

        def noise(self, x):
            return 0.8

        def auxiliary(self, t, x):
            return {"square": x**2}

    result = jn.scan(Autoregressive(), jn.Observe(jn.Extrema("square"), jn.Lyapunov()), {})
    within(result.square_mean, 1, result.square_mean_error)
    near(result.lyapunov, np.log(0.6), 1e-9)


def test_the_vector_strength_of_a_modulated_poisson_train():
    class Clocked(jn.Flow):
        """A perfect integrator fires in proportion to its drift, once its noise has spread the phases."""

        initial: float = 0.0

        def field(self, t, x):
            return 1 + 0.8 * jnp.cos(2 * np.pi * t / 7.3)

        def noise(self, t, x):
            return 0.05

        def events(self):
            return [jn.Reset(lambda t, x: x - 1, lambda t, x: 0.0)]

    result = pooled(Clocked(), jn.Observe(jn.Spikes(), transient=73, duration=7300), {})
    within([result.vector_strength, result.rate], [0.4, 1], [result.vector_strength_error, result.rate_error], 2e-3)


def test_the_response_of_a_noisy_cell_to_a_step():
    model = jn.CurrentStep(NoisyIntegrateAndFire(mu=0), "mu", amplitude=1.5, length=100)
    result = jn.scan(model, jn.Response(), {"sigma": [0, 0.2]}, trials=200, audit=False)
    near(result.latency[0], np.log(3), 1e-3)
    mean_is(result.spike_count[1], 93.7320 + (0.227833**2 - 1) / 2, bias=2e-3)
    mean_is(result.resting[1], 0)


def test_a_blow_up_is_followed_to_its_reset():
    class Exponential(jn.Flow):
        sigma: float = 0.0
        initial: float = -65.0

        def field(self, t, v):
            return (-65 - v + 2 * jnp.exp((v + 50) / 2) + 20) / 10

        def noise(self, t, v):
            return self.sigma

        def events(self):
            return [jn.Reset(lambda t, v: v - 20, lambda t, v: -65.0)]

    result = jn.scan(Exponential(), SPIKES, {"sigma": [0, 0.1]}, audit=False)
    near(result.isi_mean, quad(lambda v: 10 / (-45 - v + 2 * np.exp((v + 50) / 2)), -65, 20)[0], 0.01)
    assert (result.dt > 0.005).all()


class Undeclared(Phase):
    calculus = None


def scanning(analysis, model=None, **options):
    return lambda: jn.scan(model or NoisySquid(), analysis, {}, **options)


@pytest.mark.parametrize(
    "call",
    [
        *(scanning(jn.Observe(measure)) for measure in (jn.Period(), jn.Regime(), jn.Signature())),
        *map(scanning, (jn.Equilibrium(), jn.PeriodicOrbit(), jn.PhaseResponse(), jn.AsymptoticPhase())),
        scanning(jn.Observe(jn.Spikes(), rtol=1e-6)),
        scanning(jn.Observe(jn.Spikes(), solver="rk4", dt=0.01)),
        scanning(SPIKES, derivatives=["I"]),
        scanning(jn.FinalState(), NoisyIntegrateAndFire(), derivatives=["mu"]),
        scanning(jn.Rheobase(), jn.CurrentStep(NoisySquid(), "I")),
        scanning(jn.Transverse(), jn.GapCoupled(NoisySquid(), {"V": 1})),
        scanning(jn.Waves(), jn.Network(NoisySquid())),
        lambda: jn.branch(NoisySquid(), {"I": (0, 10)}),
        lambda: jn.equilibria(NoisySquid()),
        lambda: jn.Poincare(NoisySquid(), ("V", 0)),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_way_to_turn_the_noise_off(call):
    with pytest.raises(jn.InputError, match=r"noise.*--no-noise or model.without_noise\(\)"):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (scanning(SPIKES, Undeclared()), "Itô and Stratonovich"),
        (scanning(SPIKES, HodgkinHuxley(), trials=3), "draws no noise"),
        (scanning(SPIKES, trials=0), "trials must be"),
        (scanning(SPIKES, seed=-1), "seed must be"),
        (scanning(SPIKES, average=True), "at least two trials"),
        (scanning(jn.Observe(jn.Samples()), trials=2, average=True), "no mean over trials"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(jn.InputError, match=message):
        call()


def test_a_parameter_or_a_helper_that_is_called_noise_is_none():
    class WithParameter(jn.Flow):
        noise: float
        initial: float

        def field(self, t, x):
            return self.noise - x

    class WithHelper(jn.Flow):
        initial: float = 0.0

        def noise(self, t):
            return 2.0

        def field(self, t, x):
            return self.noise(t) - x

    for model in (WithParameter(2.0, 0.0), WithHelper()):
        assert not model.has_noise()
        close(jn.FinalState(1)(model)["state"], 2 * (1 - np.exp(-1)), 1e-7)


def test_frequent_resets_take_no_variance_from_another_variable():
    class Beside(jn.Flow):
        initial: XY = XY(0.0, 0.0)

        def field(self, t, s):
            return XY(20 - s.x, -s.y)

        def noise(self, t, s):
            return XY(0, 2**0.5)

        def events(self):
            return [jn.Reset(lambda t, s: s.x - 1, lambda t, s: XY(0.0, s.y))]

    mean_is(jn.scan(Beside(), jn.FinalState(6, dt=0.05), {}, trials=20_000, audit=False).y ** 2, 1)


def test_a_strong_drive_gets_a_short_step_and_a_long_tail_is_no_burst():
    result = pooled(NoisyIntegrateAndFire(), SPIKES, jn.Points({"mu": [40, 0.8], "sigma": [0.3, 3]}), trials=8)
    expected = [NoisyIntegrateAndFire(*values).siegert()["rate"] for values in ((40, 0.3), (0.8, 3))]
    within(result.rate, expected, result.rate_error, 1e-3)
    assert np.isnan(result.spikes_per_burst[1])


def test_a_pulse_that_is_shorter_than_a_step_is_not_missed():
    class Pulsed(jn.Flow):
        width: float = 0.1
        initial: float = 0.0

        def field(self, t, x):
            level = jnp.cos(2 * np.pi * (t - 10.37) / 100) - jnp.cos(np.pi * self.width / 100)
            return jn.switch(level, 1 / self.width, 0.0)

        def noise(self, t, x):
            return 1e-6

    close(jn.scan(Pulsed(), jn.FinalState(1000, dt=1), {"width": [0.01, 0.5, 3]}, audit=False).state, 10, 2e-4)


def test_noise_at_rest_is_no_spike_though_the_model_does_not_say_what_one_is():
    class Undeclared(NoisySquid):
        def spike(self):
            return None

    analysis = jn.Observe(jn.Spikes(), transient=100, duration=2000)
    assert jn.scan(Undeclared(I=0, sigma=0.5), analysis, {}, audit=False).rate == 0
    near(jn.scan(Undeclared(sigma=0.5), analysis, {"I": [0, 10]}, audit=False).rate, [0, 1 / 14.63], 0.02)


@pytest.mark.parametrize("model", [Shared(), Independent()], ids=["shared", "independent"])
def test_each_cell_of_a_pair_has_its_own_noise(model):
    result = jn.scan(jn.GapCoupled(model, {"x": 1.0}), jn.FinalState(10), {}, trials=20_000, audit=False)
    # The sum relaxes at the rate 1 and the difference at 1 + 2k, and each has two sources of amplitude 1.
    variances = [np.var(result.x + result.x_2), 3 * np.var(result.x - result.x_2)]
    close(variances, [1, 1], 4 * (2 / 20_000) ** 0.5)
