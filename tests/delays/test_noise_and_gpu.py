"""Delays under noise, and as PTX."""

import dataclasses
import math

import numpy as np
import pytest
import xarray as xr
from delayed import Autapse, Linear, X, roots
from scans import close, near

import jaxneuro as jn
from jaxneuro.engines import Machine
from jaxneuro.engines.fused import kernel
from jaxneuro.models import MackeyGlass
from jaxneuro.scanning.plan import Plan


class Langevin(Linear):
    def noise(self, t, s):
        return X(1.0)


class NoisyAutapse(Autapse):
    sigma: float = 0.3

    def noise(self, t, s):
        return X(self.sigma)


def test_the_variance_of_a_delayed_decay():
    delays, trials = np.array([1, 0.333, 0.01, 0]), 100_000
    result = jn.scan(Langevin(), jn.FinalState(25), {"tau": delays}, trials=trials, audit=False)
    near((result.x**2).mean("trial"), (1 + np.sin(delays)) / (2 * np.cos(delays)), 4 * math.sqrt(2 / trials))


def test_its_exponent_is_that_without_noise():
    result = jn.scan(Langevin(), jn.Observe(jn.Lyapunov()), {"tau": [1, 0.01, 0]})
    assert result.settled.all()
    close(result.lyapunov, [roots(0, -1, tau)[0].real for tau in (1, 0.01, 0)], 2e-3)


def test_every_noisy_spike_arrives_once():
    """A perfect integrator loses 0.2 for each spike, whenever that arrives, so its rate is 1/1.2."""

    class Perfect(NoisyAutapse):
        def field(self, t, s):
            return X(1.0)

    analysis = jn.Observe(jn.Spikes(), transient=50, duration=2e5, dt=0.05)
    near(jn.scan(Perfect(), analysis, {"d": [0, 0.02, 0.5, 7]}, audit=False).rate, [1 / 1.2] * 4, 0.003)
    result = jn.scan(NoisyAutapse(sigma=0.0), jn.Observe(jn.Spikes()), {"d": [0.5, 2]}, audit=False)
    near(result.isi_mean, [1.2973234, 1.3301428], 1e-3)
    with pytest.raises(jn.InputError, match="noise, delays and events"):
        jn.scan(NoisyAutapse(), jn.Observe(jn.Lyapunov()), {})


SHORT = {"transient": 20, "duration": 60, "history": 128}
KINDS = {
    "a spectrum": (MackeyGlass(), jn.Observe(jn.Spectrum(2), jn.Period(), **SHORT), {"tau": [0, 0.1, 2, 17]}),
    "arrivals": (Autapse(), jn.Observe(jn.Lyapunov(), jn.Spikes(), history=32), {"d": [0.5, 2]}),
    "noise": (Langevin(), jn.Observe(jn.Extrema(), **SHORT), {"tau": [0.01, 1]}),
    "roots": (Linear(), jn.Equilibrium(), {"tau": [0, 1, 5]}),
    "a recording": (
        jn.drive(Linear(), {"a": jn.Recording(np.sin(np.arange(30.0)), times=np.arange(30) ** 1.1)}),
        jn.FinalState(20, history=128), {"tau": [0.5, 1]},
    ),
}  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
def test_the_gpu_s_kernel_has_the_cpu_s_bits(kind, cards):
    expected = jn.scan(*KINDS[kind], engine="fused", audit=False)
    seen = cards()
    result = jn.scan(*KINDS[kind], engine="fused", audit=False)
    xr.testing.assert_identical(result.drop_attrs(), expected.drop_attrs())
    assert seen.launches > 0
    assert seen.executed["uncoalesced_accesses"] == 0
    assert not expected.status.any()


def test_the_largest_history_stays_on_the_fused_engine(monkeypatch):
    analysis, over = jn.Observe(jn.Lyapunov(), transient=20, duration=5, history=2**17), {"tau": [0.1, 0.2]}
    card = dataclasses.replace(Machine.local(), platform="cuda", kind="A100")
    assert Plan(Linear(), analysis, over, (), "fused", None, card).compile("fused").kernels[-1].ptx.text
    monkeypatch.setattr(kernel, "choose_lanes", lambda *_: (32, 32))  # too many for a core's scratch
    result = jn.scan(Linear(), analysis, over, engine="fused", audit=False)
    close(result.lyapunov, [roots(0, -1, tau)[0].real for tau in over["tau"]], 1e-6)
