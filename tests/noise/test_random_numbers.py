"""The generator, and that a seed gives the same bits however a scan is run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from noisy import Relaxing
from scipy import stats

import jaxneuro as jn
from jaxneuro.engines import Machine
from jaxneuro.models import NoisyIntegrateAndFire
from jaxneuro.numerics import random
from jaxneuro.scanning.plan import Plan
from jaxneuro.scanning.trials import Noise

SPIKES = jn.Observe(jn.Spikes(), transient=5, duration=50)
PLANE = {"mu": np.linspace(0.8, 1.5, 5), "sigma": [0.2, 0.5, 1]}


@pytest.mark.parametrize(
    ("key", "counter", "output"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_the_cipher_gives_random123_s_vectors(key, counter, output):
    assert tuple(map(int, random.threefry(tuple(map(random.word, key)), counter))) == output


def test_a_block_holds_independent_normal_and_uniform_numbers():
    count, key = 400_000, (random.word(1), random.word(2))
    first, second, coin = map(np.asarray, jax.jit(random.block)(key, (jnp.arange(count), 0)))
    for sample, law in ((first, "norm"), (second, "norm"), (coin, "uniform"), ((first + second) / 2**0.5, "norm")):
        assert stats.kstest(sample, law).pvalue > 1e-3
    features = [first, second, coin, first**2, second**2, np.roll(first, 1)]
    assert abs(np.corrcoef(features) - np.eye(6)).max() < 4.5 / count**0.5
    slack = random.most_surprise(coin) - random.surprise(coin)
    assert 0 <= slack.min() <= slack.max() < 0.062


def same_bits(got, expected):
    assert all(got[name].values.tobytes() == expected[name].values.tobytes() for name in expected.data_vars)


def test_chunks_and_resuming_change_no_bit_and_a_seed_changes_all(tmp_path):
    def run(**options):
        return jn.scan(
            NoisyIntegrateAndFire(), SPIKES, PLANE, **{"trials": 6, "seed": 2**40 + 1} | options, audit=False
        )

    expected = run()
    assert expected.rate.dims == ("mu", "sigma", "trial")
    assert len(np.unique(expected.isi_mean)) == expected.rate.size
    same_bits(run(chunk=4, out=tmp_path), expected)
    (tmp_path / "status" / "c" / "3" / "1" / "1").unlink()
    same_bits(run(out=tmp_path), expected)
    same_bits(run(trials=2), expected.isel(trial=slice(2)))
    assert not (run(seed=1).isi_mean == expected.isi_mean).any()
    with pytest.raises(jn.InputError, match="noise.seed was"):
        run(out=tmp_path, seed=1)


@pytest.mark.parametrize("precision", [64, 32])
def test_ptx_has_the_cpu_s_bits(precision, cards):
    def run():
        analysis = jn.Observe(jn.Spikes(), budget=3000)
        return jn.scan(
            NoisyIntegrateAndFire(), analysis, PLANE, trials=3, precision=precision, engine="fused", audit=False
        )

    expected, seen = run(), cards()
    same_bits(run(), expected)
    assert seen.launches > 0
    assert (expected.rate > 0).all()


def test_xla_gets_the_same_noise():
    fused, xla = (
        jn.scan(Relaxing(), jn.FinalState(5), {}, trials=20, engine=one, audit=False) for one in ("fused", "xla")
    )
    xr.testing.assert_allclose(fused, xla, atol=1e-5)


def test_common_noise_is_the_same_at_all_points_and_in_a_simulation():
    over = {"initial.x": [0, 1], "rate": [0.5, 20]}
    result = jn.scan(Relaxing(), jn.FinalState(2), over, trials=3, seed=5, common_noise=True, audit=False)
    apart = result.x.sel(rate=0.5).diff("initial.x")
    np.testing.assert_allclose(apart, np.exp(-1), rtol=1e-5)
    assert len(np.unique(result.x.sel(rate=0.5))) == 6
    dt = float(re.search(r"dt=([0-9.e-]+)", result.request)[1])
    orbit = jn.simulate(Relaxing(), duration=2, every=0.5, dt=dt, seed=5)
    np.testing.assert_allclose(orbit.x[-1], result.x[0, 0, 0], rtol=1e-12)


def test_an_average_is_that_of_the_trials_that_it_does_not_keep():
    every = jn.scan(NoisyIntegrateAndFire(), SPIKES, PLANE, trials=6, audit=False)
    mean = jn.scan(NoisyIntegrateAndFire(), SPIKES, PLANE, trials=6, average=True)
    assert mean.rate.dims == ("mu", "sigma")
    for name in ("rate", "isi_cv"):
        np.testing.assert_allclose(mean[name], every[name].mean("trial"), rtol=1e-12)
        np.testing.assert_allclose(mean[f"{name}_error"], every[name].std("trial", ddof=1) / 6**0.5, rtol=1e-9)
    for result in (every, mean):
        ax = jn.plot(result, at={"sigma": 0.5}).axes[0]
        np.testing.assert_allclose(ax.lines[0].get_ydata(), mean.rate.sel(sigma=0.5))
        band = ax.collections[0].get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose(band.max(), (mean.rate + mean.rate_error).sel(sigma=0.5).max())
        assert "mean of 6 trials" in ax.get_title()


def test_each_point_of_a_carried_line_has_noise_of_its_own():
    options = {"carry": "rate", "trials": 4, "audit": False}
    every = jn.scan(Relaxing(), jn.FinalState(20), {"rate": [1, 1.001]}, **options)
    assert every.x.dims == ("rate", "trial", "direction")
    assert np.diff(np.sort(every.x.values.ravel())).min() > 1e-5
    mean = jn.scan(Relaxing(), jn.FinalState(20), {"rate": [1, 1.001]}, average=True, **options)
    np.testing.assert_allclose(mean.x, every.x.mean("trial"), rtol=1e-12)


def test_an_average_is_not_remembered_point_by_point():
    plan = Plan(
        NoisyIntegrateAndFire(), SPIKES, PLANE, (), "fused", None, Machine.local(), None, Noise(2, average=True)
    )
    assert not plan.function.staged.chosen
