from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from scans import close, near, rows
from toys import Toy

import jaxneuro as jn
from jaxneuro.models import CircleMap, HopfNormalForm, IsochronalMap, Logistic

R = jn.Regime


@pytest.mark.parametrize(
    ("solver", "engine"), [("tsit5", "xla"), *((s, "fused") for s in ("tsit5", "dop853", "rodas4", "rk4"))]
)
def test_every_measure_on_a_circle(solver, engine):
    measures = (jn.Extrema(), jn.Samples(count=3), jn.Period(), jn.Spectrum(), jn.Spikes(), jn.Regime(), jn.Signature())
    got = jn.scan(
        HopfNormalForm(),
        jn.Observe(*measures, solver=solver, transient=100, duration=50),
        {"mu": [0.25, -0.5]},
        engine=engine,
    )
    close([got.x_min, got.y_max, got.x_mean], [[-0.5, 0], [0.5, 0], [0, 0]], 1e-7)
    close(got.samples, [[0.5] * 3, [0, np.nan, np.nan]], 1e-7)
    close([got.period, got.isi_min, got.isi_max], [[2 * np.pi, np.nan]] * 3, 1e-6)
    close(got.spectrum, [[0, -0.5], [-0.5, -0.5]], 1e-6)
    close(got.regime, [R.PERIODIC, R.REST], 0)
    assert [jn.Signature.text(got.isel(mu=i)) for i in range(2)] == ["1^0", ""]


def test_a_dying_oscillation_is_never_periodic():
    over = {"mu": -np.geomspace(1e-4, 1, 200)}
    for times, regimes in (({"transient": 300}, {R.UNDECIDED, R.REST}), ({}, {R.REST})):
        got = jn.scan(HopfNormalForm(), jn.Observe(jn.Period(), jn.Regime(), **times), over)
        assert got.period.isnull().all()
        assert set(got.regime.values) == regimes


def test_an_unstable_equilibrium_is_neither_rest_nor_chaos():
    model = HopfNormalForm().replace({"initial.x": 0})
    assert jn.Observe(jn.Regime())(model)["regime"] == R.UNDECIDED
    assert jn.Observe(jn.Regime())(Logistic(initial=Logistic.State(0.75)))["regime"] == R.UNDECIDED


def test_slow_growth_is_not_chaos():
    model = Toy(lambda t, s, p: (0.015 * s[0],), (1e-3,))
    assert jn.Observe(jn.Regime())(model)["regime"] == R.UNDECIDED


@pytest.mark.parametrize("period", [None, 2 * np.pi], ids=["undeclared", "declared"])
def test_a_forced_cycle_has_no_zero_exponent_and_is_periodic(period):
    got = jn.Observe(jn.Regime(), jn.Lyapunov(), jn.Period())(
        Toy(lambda t, s, p: (-s[0] + jnp.sin(t),), (0.0,), period=period)
    )
    assert got["regime"] == R.PERIODIC
    near([got["lyapunov"], got["period"]], [-1, 2 * np.pi], 1e-7)


def test_two_oscillators_make_a_torus_or_a_cycle():
    def rate(t, s, p):
        hopf = [HopfNormalForm(omega=omega).field(t, pair) for omega, pair in ((1.0, s[:2]), (p, s[2:]))]
        return (*hopf[0], *hopf[1])

    got = jn.scan(
        Toy(rate, (0.5, 0.0, 0.3, 0.0)), jn.Observe(jn.Regime(), jn.Period(), duration=2000), {"p": [2**0.5, 1.5]}
    )
    close(got.regime, [R.QUASIPERIODIC, R.PERIODIC], 0)
    near(got.period, [np.nan, 4 * np.pi], 1e-7)


def test_regimes_of_maps(engine):
    analysis = jn.Observe(jn.Regime(), duration=4000)
    got = rows(CircleMap(), analysis, engine, tau=[0.05, 0.95, 0.5, 0.3, 0.5], b=[0.1, 0.1, 0.1, 0.1, 0.4])
    close(got.regime, [R.REST, R.PERIODIC, R.PERIODIC, R.QUASIPERIODIC, R.CHAOTIC], 0)
    # A silent fixed point, 1:1 firing, endless drift, chaos, and a failed point.
    got = rows(IsochronalMap(), analysis, engine, delta=[0.1, 2, 1, 0.22, 2], kappa=[0.5, 0.5, 0.2, 0.5, 1])
    close(got.regime, [R.REST, R.PERIODIC, R.UNDECIDED, R.CHAOTIC, np.nan], 0)


def test_the_regime_is_a_flagged_integer_and_undecided_where_a_point_failed():
    got = jn.scan(Logistic(), jn.Observe(jn.Regime()), {"r": [4, 5]})
    close(got.regime, [R.CHAOTIC, R.UNDECIDED], 0)
    assert got.regime.dtype == np.int8
    assert got.regime.flag_meanings.split()[R.CHAOTIC] == "chaotic"


def test_chaotic_attractors_are_counted():
    over = {"A": [5.5, 7], "initial.u": [0.01, 0.02, 0.03, 0.98, 0.99]}
    got = jn.scan(jn.models.FitzHughNagumoMap(), jn.Observe(jn.Regime(), jn.Extrema(), duration=20_000), over)
    close(jn.attractors(got).attractors, [2, 1], 0)
    with pytest.raises(jn.InputError, match="regime and extrema"):
        jn.attractors(got.drop_vars("regime"))


def test_rotation_of_a_flow():
    got = jn.scan(jn.models.ThetaNeuron(), jn.Observe(jn.Rotation()), {"p": [0.25, 4, -1]})
    close(got.rotation, [0.5 / np.pi, 2 / np.pi, 0], 1e-8)


@pytest.mark.parametrize(("measure", "message"), [(jn.Locking(), "needs a drive"), (jn.Signature(), "needs a level")])
def test_measures_say_what_they_need(measure, message):
    with pytest.raises(jn.InputError, match=message):
        jn.Observe(measure)(jn.models.Izhikevich())


def test_an_angle_that_turns_backwards_has_a_period():
    class Phase(Toy):
        angles = {"0": 2 * np.pi}

    got = jn.scan(
        Phase(lambda t, s, p: (p - jnp.sin(s[0]),), (0.0,)), jn.Observe(jn.Period(), jn.Rotation()), {"p": [2, -2]}
    )
    near([got.period, got.rotation], [[2 * np.pi / 3**0.5] * 2, np.array([1, -1]) * 3**0.5 / (2 * np.pi)], 1e-7)


def test_a_map_of_an_interval_is_never_quasiperiodic():
    got = jn.scan(Logistic(), jn.Observe(jn.Regime()), {"r": np.linspace(2.9, 4, 20_000)})
    # Only at the very end of a cascade, where the exponent is zero and no cycle is short, can it seem so.
    assert (got.regime == R.QUASIPERIODIC).sum() <= 10
    assert not (got.regime.sel(r=slice(None, 3.569)) == R.QUASIPERIODIC).any()


def test_an_orbit_that_closes_between_pulses_is_not_periodic():
    """v' = 1 or 3 fires that often. The first stimulus is a step, the second a slow square wave, the third is over."""

    def rate(t, s, p):
        levels = (
            jn.switch(t - jnp.where(p == 0, 150.0, 5.0), 1.0, 0.0),
            jn.switch(jnp.sin(jnp.where(p == 1, np.pi / 50, 0) * t) - 1e-9, 1.0, 0.0),
        )
        return (1 + 2 * jnp.where(p == 1, levels[1], levels[0]),)

    model = Toy(rate, (0.5,), happenings=lambda p: [jn.Reset(lambda t, s: s[0] - 1, lambda t, s: (0.0,))])
    got = jn.scan(model, jn.Observe(jn.Spikes(), jn.Period(), transient=100, duration=100), {"p": [0, 1, 2]})
    close(got.rate, [2, 2, 3], 1e-6)
    close(got.period, [np.nan, np.nan, 1 / 3], 1e-6)


def test_nor_is_one_that_closes_between_slow_kicks():
    def kicks(p):
        return [jn.Kick(1.0, lambda t, s: (s[0] + 1,)), jn.Kick(p, lambda t, s: (s[0] + 100,), first=50.5)]

    got = jn.scan(
        Toy(lambda t, s, p: (-s[0],), (0.0,), 1000.0, kicks), jn.Observe(jn.Extrema(), transient=40, duration=100), {}
    )
    close(got["0_mean"], 2, 1e-6)


@pytest.mark.parametrize("spike", [("v", 0.5), "v = 0.5", "v=0.5,0.25"], ids=str)
def test_the_signature_of_a_cell_that_resets_and_a_level_given_as_text(spike):
    """v' = 2 − v rises to 1 and is reset: one large maximum in a period, and no small one."""
    got = jn.Observe(jn.Signature(), spike=spike, transient=5, duration=20)(jn.models.IntegrateAndFire(I=2))
    close([got["large_peaks"], got["small_peaks"], got["spike_flag"]], [1, 0, 0], 0)


@pytest.mark.parametrize("spike", ["v", "v=", "v=high", "v=nan", "v=0,1", "v=1,0,-1"])
def test_a_bad_level_is_refused(spike):
    with pytest.raises(jn.InputError, match="level"):
        jn.Observe(jn.Spikes(), spike=spike)


class Locked(jn.Flow):
    """Two phases. If k > 0, the first makes 151 turns in each of the second's, and the exponents are 0 and −k."""

    k: float = 0.0
    initial: tuple = (0.0, 0.001)
    angles: ClassVar[dict[str, float]] = {"0": 2 * np.pi, "1": 2 * np.pi}

    def field(self, t, s):
        detuning = jnp.where(self.k > 0, 0, 2**0.5)
        return 2 * np.pi + 0 * s[0], (2 * np.pi + detuning + self.k * jnp.sin(s[0] - 151 * s[1])) / 151


@pytest.mark.parametrize("solving", [{}, {"solver": "rk4", "dt": 0.05}], ids=["adaptive", "fixed"])
def test_a_cycle_that_is_too_long_to_close_is_told_from_a_torus_by_the_exponent_across_the_flow(solving):
    analysis = jn.Observe(jn.Regime(), jn.Period(longest=8), jn.Lyapunov(), transient=200, duration=4000, **solving)
    got = jn.scan(Locked(), analysis, {"k": [0, 0.01, 1]}, audit=False)
    close(got.regime, [R.QUASIPERIODIC, R.UNDECIDED, R.UNDECIDED], 0)
    close(got.lyapunov, [0, 0, 0], 1e-3)


def test_a_measure_that_is_built_on_regime_still_sees_a_torus():
    class Renamed(jn.Regime):
        def finish(self, orbit, memory, window):
            return {"kind": self.classify(orbit, memory, window)}

        def variables(self, orbit):
            return {"kind": super().variables(orbit)["regime"]}

    analysis = jn.Observe(jn.Regime(), Renamed(), jn.Period(longest=8), transient=200, duration=4000)
    got = jn.scan(Locked(), analysis, {"k": [0, 1]}, audit=False)
    close([got.regime, got.kind], [[R.QUASIPERIODIC, R.UNDECIDED]] * 2, 0)
