"""Periods, extremes and spike counts from independent integration at a relative tolerance of 1e-10."""

import numpy as np
import pytest
from scans import close, near, rows

import jaxneuro as jn
from jaxneuro import models

HH = {"I": [10, 20, 7, 50, 100, 10, 20], "k_m": [0.0556] * 5 + [1 / 18] * 2}
#: model: (parameters, periods, {extreme: (values of the first points, tolerance)}, changes to the defaults of the run)
CYCLES = {
    models.HodgkinHuxley: (
        HH,
        [14.632941, 11.563114, 17.132682, 8.543044, 6.788782, 14.638650, 11.565549],
        {"V_min": ([-74.8972, -73.6125], 1e-4), "V_max": ([30.4502, 25.1358], 1e-4)},
        {},
    ),
    models.HodgkinHuxley1952: ({"I": [10]}, [14.638650], {}, {}),
    models.ReducedHodgkinHuxley: (
        {"I": [10, 20]},
        [11.194494, 8.688007],
        {"V_min": ([-74.0565], 1e-4), "V_max": ([45.3233], 1e-4)},
        {},
    ),
    models.MorrisLecar: (
        {"I": [0.06925, 0.07, 0.075, 0.08, 0.1, 0.0691768356 + 1e-5]},
        [203.5327, 64.012724, 26.851702, 20.892900, 14.591977, 542.084],
        {},
        {"duration": 4000},
    ),
    models.ThetaNeuron: ({"p": [0.25, 2], "q": [1, 3]}, [2 * np.pi, np.pi / 6**0.5], {}, {}),
    models.WilsonCowan: (
        {"rho_y": [-6, -5]},
        [4.214799, 4.180739],
        {"x_min": ([0.222936], 1e-6), "x_max": ([0.777064], 1e-6)},
        {},
    ),
    models.FitzHughNagumo: (
        {"mu": [0.01, 1e-3, 1e-4, 1e-5]},
        [0.9115607, 0.6056453, 0.532708, 0.516078],
        {},
        {"solver": "rodas4"},
    ),
    models.Cortical: ({"I": [0.1, 0.01, 0.009396]}, [4.052809, 146.7383, 980.223], {}, {"duration": 6000}),
    models.FitzHughNagumoGeneral: ({"I": [0.4]}, [53.214139], {}, {}),
    models.VanDerPol: (
        {"zeta": [0.1, 1, 5, 10]},
        [6.2871113, 6.6632869, 11.6122307, 19.0783696],
        {"u_max": ([2.0001040, 2.0086199, 2.0215081, 2.0142854], 1e-6)},
        {},
    ),
    models.BonhoefferVanDerPol: ({"I": [0.5, 1]}, [39.474415, 36.698794], {}, {}),
    models.McKean: (
        {"mu": [0.1, 1e-3, 1e-4, 1e-5]},
        [4.6077176, 3.849751, 3.834189, 3.832152],
        {},
        {"solver": "rodas4"},
    ),
    models.RadialIsochrons: ({"a": [1]}, [2 * np.pi], {"r_mean": ([1], 1e-7)}, {}),
    models.SpiralIsochrons: ({"a": [5]}, [2 * np.pi], {"r_mean": ([1], 1e-7)}, {}),
}


@pytest.mark.parametrize("kind", CYCLES, ids=lambda kind: kind.name)
def test_periods_and_extremes(kind):
    columns, periods, extremes, run = CYCLES[kind]
    got = rows(kind(), jn.Observe(jn.Period(), jn.Extrema(), **run), **columns)
    near(got.period, periods, 1e-5)
    for name, (values, tolerance) in extremes.items():
        close(got[name][: len(values)], values, tolerance)


def test_the_unstable_cycle_of_the_bistable_neuron_in_reversed_time():
    class Reversed(models.FitzHughNagumoGeneral):
        def field(self, t, s):
            return tuple(-rate for rate in super().field(t, s))

    model = Reversed(I=0, c=0.00267).replace(initial=(0.7194097, 0.7094097 * 0.00267 / 0.02))
    got = jn.Observe(jn.Period(), jn.Extrema("u"), transient=10_000)(model)
    close([got["period"], got["u_min"], got["u_max"]], [176.8284, 0.63297, 0.76879], 1e-3)


@pytest.mark.parametrize(
    ("model", "rest", "exponents"),
    [
        (models.HodgkinHuxley(I=0), [-65.00023695, 0.05293101, 0.59612904, 0.31767328], [-0.1206593]),
        (models.ReducedHodgkinHuxley(I=0), [-65.00023695] * 2, []),
        (models.MorrisLecar(I=0), [-0.49397569, 0.00027657], []),
        (models.BonhoefferVanDerPol(I=0), [-1.19940804, -0.62426004], []),
        (models.SaddleNodeNormalForm(mu=4), [2], [-4]),
    ],
    ids=lambda x: getattr(x, "name", ""),
)
def test_rest_states(model, rest, exponents):
    got = jn.scan(model, jn.Observe(jn.Extrema(), jn.Lyapunov(), jn.Regime(), transient=2000, rtol=1e-10), {})
    close([got[f"{name}_mean"] for name in model.initial._fields], rest, 1e-7)
    close([got.lyapunov][: len(exponents)], exponents, 1e-7)
    assert got.regime == jn.Regime.REST


def test_the_saddle_node_form_follows_tanh_and_the_spiral_clock_keeps_its_phase():
    orbit = jn.simulate(models.SaddleNodeNormalForm(), duration=3, every=0.5)
    close(orbit.x, np.tanh(orbit.t), 1e-8)
    orbit = jn.simulate(models.SpiralIsochrons(), duration=5, every=0.5)
    close(orbit.theta - 1 / (5 * orbit.r) + 1 / 5, orbit.t - 0.2, 1e-7)


def test_atoll_bursts():
    got = jn.scan(models.AtollBurster(), jn.Observe(jn.Spikes()), {"omega": [0.05, 0.1, 0.02]})
    close(got.spikes_per_burst, [15, 8, 38], 0)
    intervals = [
        4.8175,
        4.0142,
        3.6248,
        3.3980,
        3.2598,
        3.1800,
        3.1450,
        3.1498,
        3.1949,
        3.2872,
        3.4433,
        3.6999,
        4.1527,
        5.1757,
    ]
    period = 2 * np.pi / 0.05
    close(
        [got.isi_min[0], got.isi_max[0], got.duty_cycle[0] * period],
        [3.1450, period - sum(intervals), sum(intervals)],
        1e-3,
    )
    orbit = jn.simulate(models.AtollBurster(), duration=100, every=0.01)
    spikes = np.interp(np.pi * np.arange(3, 32, 2), np.maximum.accumulate(np.unwrap(orbit.phi)), orbit.t)
    close([spikes[0], *np.diff(spikes)], [37.7742, *intervals], 1e-3)


LOCKING = jn.Observe(jn.Locking(), jn.Lyapunov(), transient=4000, duration=200)


def test_square_wave_forcing():
    borders = {0.1: (1.1103059, 1.2027294), 0.2: (1.0640942, 1.2489411), 0.3: (1.0178825, 1.2909449)}
    borders |= {0.5: (0.9254591, 1.2732608), 1: (0.6944005, 1.1586378), 2: (0.2322833, 0.8225397)}
    I = np.repeat(list(borders.values()), 2, axis=1) + np.array([-1, 1, -1, 1]) * 1e-4
    got = rows(
        models.ForcedIntegrateAndFire(),
        LOCKING,
        I=[1.15, 1, 0.9665, *I.ravel()],
        eps=[0.2, 1, 0.2, *np.repeat(list(borders), 4)],
    )
    close(got.lyapunov[:2], [-0.32503664, -0.65342641], 1e-7)
    close([got.locking[2], got.locking_spikes[2], got.locking_periods[2]], [0.5, 1, 2], 0)
    np.testing.assert_array_equal(
        (got.locking_periods * got.locking)[3:].values.reshape(-1, 4) == 1, [[False, True, True, False]] * 6
    )


def test_sine_forcing():
    I = [1.15, 1.0958547 - 5e-4, 1.0958547 + 5e-4, 1.2171805 - 5e-4, 1.2171805 + 5e-4]
    got = rows(models.ForcedIntegrateAndFire(drive="sine"), LOCKING, I=I)
    close(got.lyapunov[0], -0.3207652, 1e-7)
    np.testing.assert_array_equal(got.locking_periods * got.locking == 1, [True, False, True, True, False])


def test_the_kicked_mckean_equation():
    table = {
        0.3: [0.09, 0, 0.2],
        0.5: [0, 0.25, 0.333],
        0.8: [0, 0.333, 0.5],
        1.1: [0.333, 0.5, 0.5],
        1.6: [0.5, 0.5, 1],
        2.0: [0.5, 1, 1],
        3.0: [1, 1, 1],
    }
    analysis = jn.Observe(jn.Locking(), transient=400, duration=1000)
    got = jn.scan(models.KickedMcKean(), analysis, {"delta": list(table), "eps": [0.2, 0.05, 0.01]}).locking.values
    close(got[0, 0], 0.09, 0.02)
    close(got.ravel()[1:], np.ravel(list(table.values()))[1:], 0.005)
    onsets = {0.2: 2.464, 0.1: 1.958, 0.05: 1.625, 0.01: 1.359, 0.002: 1.289}
    delta = np.repeat(list(onsets.values()), 2) + [-0.006, 0.006] * 5
    got = rows(models.KickedMcKean(), analysis, eps=np.repeat(list(onsets), 2), delta=delta)
    np.testing.assert_array_equal(got.locking == 1, [False, True] * 5)
