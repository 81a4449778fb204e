"""Reference values from an independent 40-digit evaluation of the map, and from long independent runs."""

import jax
import numpy as np
import pytest
from scans import close, near, rows

import jaxneuro as jn
from jaxneuro.models import IsochronalMap

NONE = np.nan
ALL = (jn.Lyapunov(), jn.Period(), jn.Spikes())


def one_step(model):
    start = model.initial
    tau, slope = jax.jvp(lambda tau: model.step(model.State(tau)).tau, (start.tau,), (1.0,))
    return {"F": tau, "slope": slope, "fires": model.fires(start)}


def test_the_map_and_its_slope(engine):
    eps, kappa, x, fires, F, slope = zip(
        (0, 0.5, 0.5, 0, 0.500000000000, 1),
        (0, 0.5, 1, 1, -0.461708890516, -0.143524588864),
        (0, 0.5, 2, 1, -0.532182481433, -0.028812115769),
        (0.2, 0.5, -0.5, 0, -0.361370563888, 1),
        (0.2, 0.5, 0.1, 0, 0.238629436112, 1),
        (0.2, 0.5, 0.5, 0, 0.604929131776, 0.746054152215),
        (0.2, 0.5, 0.9, 0, 0.443718586885, -10.442689715125),
        (0.2, 0.5, 0.95, 1, -1.112453903171, 5.461388152828),
        (0.2, 0.5, 1.2, 1, -0.815480620967, 0.260683086120),
        (0.2, 0.5, 3, 1, -0.786269131658, -0.003440390960),
        (0.2, 0.7, 3, 1, -0.657459871212, -0.008313906064),
        (0.2, 0.8, 1, 1, -0.461181730774, -0.198483747548),
        (0.2, 1.2, 1, 1, -0.461181730774, -0.198483747548),
        (0.05, 0.5, 1, 1, -0.526444975281, -0.012147955251),
        strict=True,
    )
    got = rows(IsochronalMap(delta=1), one_step, engine, eps=eps, kappa=kappa, initial__tau=np.array(x) - 1)
    close(got.F, F, 1e-11)
    close(got.slope, slope, 1e-11)
    close(got.fires, fires, 0)


def test_other_constants(engine):
    model = IsochronalMap(alpha=0.2, gamma=0.6, I=0.05, v0=0.02, w0=0.01, eps=0.1)
    close(rows(model, one_step, engine, delta=[1.1]).F, [-0.835016799835], 1e-11)


def test_periodic_orbits(engine):
    eps, delta, kappa, period, rate, exponent = zip(
        (0.2, 0.1, 0.5, 1, 0, -0.4460409309),
        (0.2, 0.16, 0.5, 2, 0, -0.2693645197),
        (0.2, 0.31, 0.5, 5, 1 / 5, -0.6252751682),
        (0.2, 0.43, 0.5, 4, 1 / 4, -0.8960204018),
        (0.2, 0.5, 0.5, 7, 2 / 7, -0.2568572923),
        (0.2, 0.65, 0.5, 3, 1 / 3, -1.0421985804),
        (0.2, 1.3, 0.5, 2, 1 / 2, -2.7439343536),
        (0.2, 1.6956, 0.5, 4, 1 / 2, -0.6244687549),
        (0.2, 1.75, 0.5, 3, 2 / 3, -1.7578294017),
        (0.2, 1.85, 0.5, 4, 3 / 4, -1.0537463757),
        (0.2, 2.0, 0.5, 1, 1, -1.1843480180),
        (0.2, 1.0, 0.9, 1, 1, -1.1332196165),
        (0.2, 1.0, 0.35, 3, 1 / 3, -1.0389528960),
        (0.2, 1.0, 0.2, NONE, 0, 0),
        (0, 0.5, 0.5, 3, 1 / 3, -0.6662285239),
        (0, 1.0, 0.5, 2, 1 / 2, -1.3743427859),
        (0, 1.5, 0.5, 1, 1, -1.9986855717),
        strict=True,
    )
    # 401 kicks are a whole number of cycles for no period but 1.
    got = rows(
        IsochronalMap(), jn.Observe(*ALL, transient=300, duration=401), engine, eps=eps, delta=delta, kappa=kappa
    )
    close(got.status, 0, 0)
    close(got.period, period, 0)
    close(got.rate, rate, 1e-15)
    close(got.lyapunov, exponent, 1e-8)
    assert got.lyapunov_error.max() < 1e-8


def test_chaotic_orbits(engine):
    got = rows(
        IsochronalMap(), jn.Observe(*ALL, transient=5000, duration=10_000), engine,
        eps=[0.2, 0.2, 0.2, 0.2, 0], delta=[0.22, 0.785, 1.697, 0.25, 0.05], kappa=[0.5, 0.5, 0.5, 0.8, 0.98],
    )  # fmt: skip
    assert got.period.isnull().all()
    close(got.rate, [0.118, 0.356, 0.553, 0.093, 0.892], 0.01)
    close(got.lyapunov, [0.307, 0.204, 0.363, 0.622, 0.149], 0.05)


def test_bifurcations_lie_where_they_should(engine):
    places, below, above = zip((1.695381669458, 2, 4), (1.695796693098, 4, 8), (0.132869358649, 1, 2), strict=True)
    delta = np.concatenate([np.array(places) - [1e-5, 1e-5, 1e-3], np.array(places) + [1e-5, 1e-5, 1e-3]])  # noqa: RUF005
    got = jn.scan(
        IsochronalMap(), jn.Observe(jn.Period(), transient=100_000, duration=200), {"delta": delta}, engine=engine
    )
    close(got.period, below + above, 0)


def test_undefined_orbits_are_flagged(engine):
    # ln|1 − κ| at κ = 1, firing with u ≥ 1, and the binary model, which has no such logarithm.
    got = rows(
        IsochronalMap(), jn.Observe(*ALL), engine, kappa=[1, 3, 1, 1.2], eps=[0.2, 0.2, 0, 0.2], delta=[2, 0.01, 2, 2]
    )
    close(got.status, [jn.Status.UNDEFINED, jn.Status.UNDEFINED, 0, 0], 0)
    close(got.rate, [NONE, NONE, 1, 1], 0)


@pytest.mark.parametrize("bad", [{"kappa": 0}, {"delta": -1}, {"eps": -0.1}, {"eps": 0.4151}, {"alpha": 0}])
def test_domain(bad):
    with pytest.raises(jn.InputError, match="isochronal-map needs"):
        jn.simulate(IsochronalMap(**bad))


@pytest.mark.parametrize(("eps", "delta"), [(0.2, 0.02), (0.2, 1.3), (0.0, 0.1)])
def test_derivatives_are_finite_and_right_where_an_unused_branch_is_not(eps, delta):
    analysis, model = jn.Observe(jn.Lyapunov(), transient=2000, duration=64), IsochronalMap(eps=eps)

    def exponent(delta):
        return analysis(model.replace(delta=delta))["lyapunov"]

    difference = (exponent(delta + 1e-6) - exponent(delta - 1e-6)) / 2e-6
    near([jax.grad(exponent)(delta), jax.jacfwd(exponent)(delta)], difference, 1e-6)
