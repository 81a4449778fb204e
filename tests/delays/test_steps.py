"""The solver with delays: its order, short and odd delays, histories, and the room that it needs."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from delayed import Autapse, Hutchinson, Linear, Two, X, roots, stepwise
from scans import close, near
from scipy.integrate import quad

import jaxneuro as jn
from jaxneuro.models import MackeyGlass


def final(model, time, over, **options):
    return jn.scan(model, jn.FinalState(time, **options), over, engine="fused", audit=False)


def test_the_method_of_steps():
    orbit = jn.simulate(Linear(), duration=10, every=1)
    close(orbit.x[1:6], [0, -1 / 2, -1 / 6, 5 / 24, 19 / 120], 1e-12)
    close(orbit.x[10], 0.0202411265, 1e-9)


@pytest.mark.parametrize("solver", ["rk4", "rodas4"])
def test_order_4_with_a_delay_that_is_a_multiple_of_the_step_or_none_or_shorter(solver):
    delays = [1.0, 0.7368, 0.01, 0]
    exact = [stepwise(6, tau) if tau else math.exp(-6) for tau in delays]
    steps = (0.1, 0.05, 0.025)
    errors = [abs(final(Linear(), 6, {"tau": delays}, solver=solver, dt=dt, history=64).x - exact) for dt in steps]
    measured = np.log2(np.array(errors[0]) / errors[2]) / 2
    assert (measured > 3.7).all(), measured


@pytest.mark.parametrize("solver", [None, "dop853"])
def test_any_delay_with_steps_that_are_chosen(solver):
    delays = [1.0, 0.9, math.pi / 2, 0.03, 20]
    result = final(Linear(), 7, {"tau": [*delays, 1e-9, 0]}, solver=solver)
    close(result.x, [*(stepwise(7, tau) for tau in delays), math.exp(-7), math.exp(-7)], 1e-8)


def test_a_delay_shorter_than_the_given_step_is_not_rounded(engine):
    analysis = jn.Observe(jn.Lyapunov(), transient=5, duration=10, dt=0.05, solver="rk4", history=32)
    result = jn.scan(Linear(), analysis, {"tau": [0.01, 0.04, 0.06]}, engine=engine, audit=False)
    close(result.lyapunov[0], -1.0101527, 1e-6)
    close(result.lyapunov, [roots(0, -1, tau)[0].real for tau in result.tau.values], 1e-6)


def test_a_history_that_varies_has_a_jump_or_ends_away_from_the_start():
    class Shaped(Linear):
        edge: float = -0.3

        def history(self, t):
            return X(jnp.cos(9 * t) + (t > self.edge))

    edges, result = [-0.3, -0.5, -2], final(Shaped(initial=X(5.0)), 1, {"edge": [-0.3, -0.5, -2]})
    close(result.x, [5 - math.sin(9) / 9 - min(-edge, 1) for edge in edges], 1e-6)


def test_a_brief_spike_in_the_past_is_not_stepped_over_by_a_cell_at_rest():
    class Relay(jn.DelayFlow):
        tau: float = 100.0
        initial: Two = Two(0.0, 0.0)

        def field(self, t, s, past):
            return Two(-2 * (t - 5) / 0.01**2 * jnp.exp(-(((t - 5) / 0.01) ** 2)), past(self.tau).a)

    near(final(Relay(), 500, {"tau": [100, 333.3]}).b, [0.01 * math.sqrt(math.pi)] * 2, 1e-3)


def test_several_delays_that_may_coincide_on_an_array():
    class Three(jn.DelayFlow):
        second: float = 1.0
        initial: X = X(np.array([1.0, 2.0]))

        def field(self, t, s, past):
            return X(-past(1.0).x / 4 - past(self.second).x / 2 - past(1.0).x / 4 + 0 * past(self.second / 3).x)

    result = final(Three(), 1.4, {"second": [1.0, 0.8]})
    close(result.x[0], [stepwise(1.4), 2 * stepwise(1.4)], 1e-9)
    close(result.x[1, 0], 1 - 1.4 + 0.4**2 / 4 + 0.6**2 / 4, 1e-9)


def test_the_final_state_has_derivatives_by_the_delay_and_the_gain():
    result = jn.scan(Linear(), jn.FinalState(2.5), {"tau": [1.0, 0.9]}, derivatives=["tau", "b"])
    tau = result.tau.values
    close(result.d_x_d_tau, -(2.5 - tau) + (2.5 - 2 * tau) ** 2, 1e-7)
    close(result.d_x_d_b, 2.5 - (2.5 - tau) ** 2 + (2.5 - 2 * tau) ** 3 / 2, 1e-7)


def test_the_echo_of_a_jump_moves_a_guard_and_a_reset_reads_the_past():
    class Follower(jn.DelayFlow):
        tau: float = 1.0
        initial: Two = Two(0.0, 0.0)

        def field(self, t, s, past):
            return Two(1.0, 0.0)

        def events(self):
            return [
                jn.Reset(lambda t, s: s.a - 1, lambda t, s: s._replace(a=0.0)),
                jn.Reset(
                    lambda t, s, past: 0.2 - past(self.tau).a, lambda t, s, past: s._replace(b=s.b + t + past(0.1).a)
                ),
            ]

        def history(self, t):
            return Two(0.5, 0.0)

    # The delayed copy drops below 0.2 at τ, 1 + τ and 2 + τ.
    result = final(Follower(), 2.9, {"tau": [0.25, 0.7]})
    close(result.b, [3 * tau + 3 + 3 * (tau - 0.1) for tau in (0.25, 0.7)], 1e-7)


def test_a_point_s_bits_depend_on_neither_its_neighbours_nor_the_room():
    def run(taus, **options):
        analysis = jn.Observe(jn.Spectrum(2), jn.Period(), transient=200, duration=1000, **options)
        return jn.scan(MackeyGlass(), analysis, {"tau": taus}, audit=False).drop_attrs()

    many = run([0, 0.05, 10, 17, 40], history=256)
    xr.testing.assert_identical(run([17, 0.05]), many.sel(tau=[17, 0.05]))


def test_the_room_follows_the_delay_and_not_the_duration():
    def room(tau, duration):
        result = final(Linear(b=-1e-4), duration, {"tau": [1, tau]}, dt=0.01, solver="rk4")
        assert not result.status.any()
        return json.loads(result.attrs["request"])["settings"]["history"]

    assert room(50, 100) == room(50, 1000) == room(100, 1000) // 2


def test_a_history_that_cannot_fit_is_refused_with_its_size_and_a_full_one_fails_its_point(caplog):
    with pytest.raises(jn.InputError, match=r"cannot fit: 100,000,0\d\d steps in one delay take [\d,]+ MiB for each"):
        final(Linear(), 2e6, {"tau": [1, 1e6]}, dt=0.01, solver="rk4")
    result = final(Linear(), 6, {"tau": [1, 10]}, dt=0.1, solver="rk4", history=64)
    assert list(result.status) == [0, jn.Status.HISTORY_FULL]
    assert "raise --history" in caplog.text
    assert list(final(Autapse(), 200, {"d": [1, 100]}, history=32).status) == [0, jn.Status.HISTORY_FULL]


def test_a_bad_point_is_a_status():
    result = final(Linear(a=1.0, b=1.0), 100, {"tau": [-1, 1]})
    assert list(result.status) == [jn.Status.INVALID_PARAMETERS, jn.Status.DIVERGED]


def test_under_a_user_s_jit_and_grad():
    def end(tau):
        return jn.FinalState(2.5)(Linear(tau=tau))["x"]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(jnp.array([1.0, 0.9]))
    close([values[0], slopes[0]], [stepwise(2.5), -1.25], 1e-7)


def test_a_start_where_the_jacobian_vanishes_does_not_spoil_the_tolerance():
    class Logistic(jn.Flow):
        r: float = 1.0
        initial: X = X(0.5)

        def field(self, t, s):
            return X(self.r * s.x * (1 - s.x))

    rates = np.array([1.55, 1.6, 3])
    close(final(Logistic(), 3, {"r": rates}).x, 1 / (1 + np.exp(-3 * rates)), 1e-7)
    exact = [0.5 * math.exp(r * (2 - 0.5 - quad(lambda t, r=r: 0.5 * math.exp(r * t / 2), 0, 1)[0])) for r in rates]
    near(final(Hutchinson(), 2, {"r": rates}).x, exact, 1e-7)


class Moving(Linear):
    by_state: bool = False

    def field(self, t, s, past):
        return X(-past(1 + (s.x if self.by_state else t)).x)


class NoDelayFlow(jn.Flow):
    initial: X = X(1.0)

    def field(self, t, s, past):
        return past(1.0)


class Timeless(Linear):
    def history(self):
        return X(0.0)


class Several(Linear):
    def field(self, t, s, past):
        return past(jnp.array([1.0, 2.0]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: final(Moving(), 1, {}), "depends on the time; only constant delays"),
        (lambda: final(Moving(by_state=True), 1, {}), "depends on the state"),
        (lambda: final(NoDelayFlow(), 1, {}), "make it a jn.DelayFlow"),
        (lambda: final(Timeless(), 1, {}), "must take the time"),
        (lambda: final(Several(), 1, {}), "must be one number"),
        (lambda: final(Linear(tau=-1.0), 1, {"b": [1]}), "needs delays of at least 0, not -1"),
        (lambda: final(Autapse(d=-2.0), 1, {}), "needs delays of at least 0, not -2"),
        (lambda: final(jn.models.Lorenz(), 1, {}, history=64), "has no delays, so it takes no history"),
        (lambda: jn.scan(Linear(), jn.Observe(jn.Spectrum(40)), {}), "up to 32 exponents"),
        (lambda: jn.scan(Linear(), jn.Observe(jn.Period(), history=32), {}, derivatives=["b"]), "derivatives of what"),
        (lambda: jn.scan(Linear(), jn.PeriodicOrbit(), {}), "periodic orbits.* do not work with the delays of Linear"),
        (lambda: jn.scan(Autapse(), jn.PhaseResponse(), {}), "phase response.* the delays of Autapse"),
        (lambda: jn.scan(jn.Network(Autapse()), jn.Waves(), {}), "phase response.* the delays of Autapse"),
        (lambda: jn.branch(Linear(), {"b": (-2, 0)}), "continuation.* do not work with the delays"),
        (lambda: jn.equilibria(Linear()), "the list of equilibria do not work with the delays"),
        (lambda: jn.Poincare(Linear(), ("x", 0)), "section maps do not work with the delays"),
    ],
)
def test_what_does_not_work_is_refused_by_name(call, message):
    with pytest.raises(jn.InputError, match=message):
        call()
