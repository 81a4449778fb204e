"""Each method's measured order, and its agreement with SciPy and diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near
from scipy.integrate import solve_ivp
from toys import Toy, final

import jaxneuro as jn
from jaxneuro.analyses.calls import compiled
from jaxneuro.core.precision import using
from jaxneuro.dynamics.solvers import METHODS, interpolate
from jaxneuro.dynamics.solvers.control import step_factor
from jaxneuro.dynamics.steppers import make_stepper
from jaxneuro.dynamics.systems.system import Solving
from jaxneuro.numerics.linear import solver_for

ORDERS = {"rk4": 4, "tsit5": 5, "dop853": 8, "rodas4": 4}


def field(t, x):
    return x[1] + jnp.cos(t), -jnp.sin(x[0]) - 0.3 * x[1] * x[0] + t / 2


def reference(t):
    return solve_ivp(field, (0.2, 0.2 + t), [1.0, 0.5], "DOP853", rtol=3e-14, atol=1e-16, max_step=t / 8).y[:, -1]


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize("name", ORDERS)
def test_local_orders_of_the_step_its_path_and_its_estimate(name):
    method, t, x = METHODS[name], jnp.array(0.2), (jnp.array(1.0), jnp.array(0.5))

    @jax.jit
    def step(h):
        trial = method.attempt(field, t, x, field(t, x), h, True)
        estimate = method.error([jnp.hypot(*error) for error in trial.errors])
        return trial.end, interpolate(method.curve(field, t, x, h, trial.stages), 0.3), estimate

    steps = np.array({"dop853": [0.4, 0.2], "tsit5": [0.06, 0.03]}.get(name, [0.02, 0.01]))
    ends, insides, estimates = zip(*map(step, steps), strict=True)
    assert (
        slope(steps, [np.hypot(*(reference(h) - np.array(end))) for h, end in zip(steps, ends, strict=True)])
        > ORDERS[name] + 0.6
    )
    assert (
        slope(steps, [np.hypot(*(reference(0.3 * h) - np.array(x))) for h, x in zip(steps, insides, strict=True)])
        > ORDERS[name] - 0.4
    )
    close(slope(steps, estimates), method.error_order, 0.5)


def spiral(t, s, p):
    return 1 + s[0] ** 2 / 2 + 0.3 * s[1], -s[1] * s[0] + jnp.cos(t)


EVENTS = {
    "none": Toy(lambda t, s, p: field(t, s), (1.0, 0.5)),
    "reset": Toy(
        spiral, (0.0, 1.0), happenings=lambda p: [jn.Reset(lambda t, s: s[0] - 1, lambda t, s: (-0.5, s[1] + 0.3))]
    ),
    "kick": Toy(
        lambda t, s, p: field(t, s),
        (1.0, 0.5),
        happenings=lambda p: [jn.Kick(1.6, lambda t, s: (s[0] / 2, s[1] + 1), 0.8)],
    ),
    "switch": Toy(lambda t, s, p: (s[1], jn.switch(s[0], -2.0, 1.0) - jnp.sin(s[0])), (1.0, 0.5)),
}


def piecewise_reference(kind, end):
    """SciPy, restarted at each event."""
    t, x, side = 0.0, np.array(EVENTS[kind].initial), 1
    while t < end:
        rates = {
            "reset": lambda t, x: spiral(t, x, 0),
            "switch": lambda t, x, a=(1, -2)[side]: (x[1], a - np.sin(x[0])),
        }

        def event(t, x):
            return {"none": -1, "reset": x[0] - 1, "kick": np.sin(np.pi * (t - 0.8) / 1.6), "switch": x[0]}[kind]

        event.terminal, event.direction = (
            True,
            {"reset": 1, "switch": 1 - 2 * side, "kick": 2 * side - 1}.get(kind, 0),
        )
        run = solve_ivp(
            rates.get(kind, field), (t, end), x, "DOP853", events=event, rtol=3e-14, atol=1e-16, max_step=0.05
        )
        t, x, side = run.t[-1], run.y[:, -1], 1 - side
        if run.status == 1:
            x = {"reset": [-0.5, x[1] + 0.3], "kick": [x[0] / 2, x[1] + 1], "switch": x}[kind]
    return np.array(x)


@pytest.mark.parametrize("kind", EVENTS)
@pytest.mark.parametrize("name", ORDERS)
def test_global_order_with_and_without_events(name, kind):
    # An event's error depends on where in a step it falls, so the order is fitted over several steps.
    model, expected = EVENTS[kind], piecewise_reference(kind, 4)
    stepper = make_stepper(model, Solving(name, dt=1e-3), 4)

    def follow(dt):
        stepper.usual_step = lambda memory: dt
        point = stepper.start()
        return stepper.run_to(point, point.clock.after(4.0)).state

    run = compiled(follow, np.float64(1))
    steps = np.geomspace(*((0.5, 0.1) if name == "dop853" else (0.06, 0.012)), 100)
    order = slope(steps, [np.hypot(*(np.array(run(dt)) - expected)) for dt in steps])
    assert ORDERS[name] - 0.5 < order < ORDERS[name] + 1.5


@pytest.mark.parametrize("name", ORDERS)
def test_adaptive_steps_agree_with_scipy_on_hodgkin_huxley(name):
    model = jn.models.HodgkinHuxley()
    rate = jax.jit(lambda t, x: jnp.array(model.field(t, model.State(*x))))
    expected = solve_ivp(rate, (0, 30), np.array(model.initial), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    near(final(model, 30, solver=name, rtol=1e-10), expected, 1e-7)


def test_fixed_steps_of_tsit5_agree_with_diffrax_to_rounding():
    model = jn.models.Lorenz()
    term = diffrax.ODETerm(lambda t, s, _: model.field(t, s))
    with jax.numpy_rank_promotion("allow"):
        expected = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 1 / 32, jax.tree.map(jnp.array, model.initial)).ys
    near(final(model, 2, solver="tsit5", dt=1 / 32), np.ravel(expected), 1e-11)


def test_a_stiff_problem_takes_rodas4_few_steps_and_tsit5_too_many(engine):
    model = Toy(
        lambda t, s, p: (
            -0.04 * s[0] + 1e4 * s[1] * s[2],
            0.04 * s[0] - 1e4 * s[1] * s[2] - 3e7 * s[1] ** 2,
            3e7 * s[1] ** 2,
        ),
        (1.0, 0.0, 0.0),
    )
    expected = solve_ivp(lambda t, x: model.field(t, x), (0, 1e4), model.initial, "Radau", rtol=1e-10, atol=1e-14).y[
        0, -1
    ]
    stiff, explicit = (
        jn.scan(
            model,
            jn.Observe(jn.Extrema("0"), transient=0, duration=1e4, solver=solver, max_steps=3000),
            {},
            engine=engine,
        )
        for solver in ("rodas4", "tsit5")
    )
    near(stiff["0_min"], expected, 1e-6)
    assert explicit.status == jn.Status.STEP_LIMIT


def test_rodas4_with_an_array_state():
    rates = np.geomspace(1, 1e6, 10)
    model = Toy(lambda t, s, p: (-rates * (s[0] - jnp.cos(t)) - jnp.sin(t),), (np.ones(10),))
    got = jn.scan(
        model,
        jn.Observe(jn.Extrema("0[9]"), jn.Lyapunov(), transient=40, duration=8, solver="rodas4"),
        {},
        engine="fused",
    )
    close([got["0[9]_min"], got.lyapunov], [-1, -1], 1e-6)


@pytest.mark.parametrize("n", [1, 2, 5, 12])
def test_linear_solves_pivot(n):
    rng = np.random.default_rng(n)
    matrix, b = rng.normal(size=(n, n)) * (1 - np.eye(n) * (n > 1)), tuple(jnp.array(rng.normal(size=n)))
    given = [list(row) for row in jnp.array(matrix)] if n < 9 else jnp.array(matrix)
    near(solver_for(given, b)(b), np.linalg.solve(matrix, np.array(b)), 1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "rk45"}, "did you mean 'rk4'"),
        ({"dt": -1}, "dt must be"),
        ({"rtol": 1e-20}, "rtol must lie"),
        ({"dt": 0.1, "atol": 1e-6}, "fixed step has no atol"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(jn.InputError, match=message):
        jn.simulate(jn.models.Lorenz(), **options)


def test_unwatched_fixed_steps_follow_the_method_s_own_formula(engine):
    """On x' = p x, a step of RK4 multiplies x by a Taylor polynomial. The last point leaves the bound on the way."""
    model, p = Toy(lambda t, s, p: (p * s[0],), (1.0,)), np.array([-2.0, 0.3, 5.0])
    factor = sum((0.1 * p) ** k / f for k, f in enumerate((1, 1, 2, 6, 24)))
    steps = {"duration": 80.0, "solver": "rk4", "dt": 0.1}
    got = jn.scan(model, jn.Observe(jn.Lyapunov(), transient=0, on_cycle="ignore", **steps), {"p": p}, engine=engine)
    assert got.status[0] == 0
    assert got.status[2] == jn.Status.DIVERGED
    near(got.lyapunov[0], np.log(factor[0]) / 0.1, 1e-12)
    got = jn.scan(model, jn.FinalState(**steps | {"duration": 10.0}), {"p": p}, engine=engine)
    near(next(iter(got.data_vars.values())), [*factor[:2] ** 100, np.nan], 1e-12)


def test_a_measure_that_needs_cycles_does_not_ignore_them():
    with pytest.raises(jn.InputError, match="Period needs to find cycles"):
        jn.Observe(jn.Period(), on_cycle="ignore")


def test_fixed_steps_reduce_an_angle_and_check_a_bound_at_every_step():
    class Folded(Toy):
        angles = {"0": 1.0}

    class Bounded(Toy):
        bound = 0.5

    # The speed halves as the angle wraps. Each of three turns gains at most one step and one stage, 7/6 dt, in time.
    folded, exact = Folded(lambda t, s, p: (1 + s[0],), (0.0,)), np.expm1(2.5 % np.log(2))
    close(final(folded, 2.5, solver="rk4", dt=1e-3), [exact], 3 * 7 / 6 * 1e-3 * (1 + exact))
    swing = Bounded(lambda t, s, p: (jnp.cos(t),), (0.0,))  # sin t is small again after each 32 steps
    assert jn.scan(swing, jn.FinalState(3.3, solver="rk4", dt=0.1), {}).status == jn.Status.DIVERGED


@pytest.mark.parametrize("order", [2, 4, 5, 8])
@pytest.mark.parametrize("precision", [64, 32])
def test_the_step_factor_follows_the_power_law_from_below(order, precision):
    with using(precision):
        errors = np.geomspace(1e-8, 1e8, 2001)
        shares = np.asarray(step_factor(jnp.asarray(errors), order)) / (0.9 * errors ** (-1 / order))
        steady, exact, *hopeless = step_factor(jnp.array([0.9**order, 0, np.inf, np.nan, -np.nan]), order).tolist()
    assert 0.93 < shares.min() < shares.max() < 1.001
    near(steady, 1, 1e-3)
    assert exact > 5
    assert max(hopeless) < 0.2
