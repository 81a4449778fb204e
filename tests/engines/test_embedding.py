"""Analyses under a user's own `jit`, `vmap` and `grad`. The logistic map's fixed point has the exponent log|2 − r|."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scans import close

import jaxneuro as jn
from jaxneuro.analyses.analysis import Analysis
from jaxneuro.engines import fused
from jaxneuro.models import Logistic

EXPONENT = jn.Observe(jn.Lyapunov(), transient=500, duration=100)
R = np.linspace(2.2, 2.8, 12)


def exponent(r, x=0.3):
    return EXPONENT(Logistic(r=r, initial=Logistic.State(x)))["lyapunov"]


class Powers(Analysis):
    """Not a search: JAX differentiates it as it is written."""

    factor: float = 1.0

    def variables(self, model):
        return {}

    def evaluate(self, model):
        cube = lax.fori_loop(0, 3, lambda _, x: x * model.r, jnp.ones_like(model.r))
        return {"cube": self.factor * cube, "large": model.r > 2.5, "turn": jnp.exp(1j * model.r * jnp.arange(2))}


@pytest.fixture
def counts(monkeypatch):
    """The number of points in each call of a CPU kernel."""
    seen, call = [], fused.Native.__call__
    monkeypatch.setattr(
        fused.Native, "__call__", lambda self, args, n, *rest: seen.append(n) or call(self, args, n, *rest)
    )
    return seen


@pytest.mark.parametrize("outer", [jax.jit, lambda f: f], ids=["jit", "bare"])
def test_a_batch_is_one_call_with_the_bits_of_a_scan(outer, counts):
    got = np.asarray(outer(jax.vmap(exponent))(R))
    assert counts == [len(R)]
    close(got, np.log(R - 2), 1e-13)
    assert got.tobytes() == jn.scan(Logistic(initial=Logistic.State(0.3)), EXPONENT, {"r": R}).lyapunov.data.tobytes()


def test_nested_batches_are_one_call(counts):
    starts = np.array([0.2, 0.4, 2.0])
    got = np.asarray(jax.jit(jax.vmap(jax.vmap(exponent, (0, None)), (None, 0), 1))(R, starts))
    close(got, np.log(R - 2)[:, None] * [1, 1, np.nan], 1e-13)
    assert counts == [3 * len(R)]
    close(jax.jit(jax.vmap(jax.vmap(exponent), 1))(R.reshape(3, 4)), np.log(R - 2).reshape(3, 4).T, 1e-13)
    assert jax.jit(jax.vmap(exponent))(R[:0]).shape == (0,)


def test_derivatives_in_both_modes(counts):
    value, slopes = jax.jit(jax.value_and_grad(lambda r: jax.vmap(exponent)(r).sum()))(R)
    close([value, *slopes], [np.log(R - 2).sum(), *(1 / (R - 2))], 1e-11)
    assert counts == [len(R)]
    close(jax.jit(jax.vmap(jax.jacfwd(exponent)))(R), 1 / (R - 2), 1e-11)
    close(jax.grad(jax.jit(exponent))(2.5), 2, 1e-11)


def test_the_derivatives_of_waves_come_from_a_kernel(counts):
    def frequency(c):
        return jn.Waves()(jn.models.McKeanWaves(beta=0.3, c=c, variant="smooth"))["frequency"]

    c = np.array([1.5, 2.0, 2.5])
    slopes = np.asarray(jax.jit(jax.vmap(jax.grad(frequency)))(c))
    assert counts[-1:] == [len(c)]
    np.testing.assert_allclose(slopes, [(frequency(x + 1e-4) - frequency(x - 1e-4)) / 2e-4 for x in c], rtol=1e-5)


def test_newton_s_method_in_a_user_s_loop():
    def step(r, _):
        value, slope = jax.value_and_grad(exponent)(r)
        return r - (value + 1) / slope, None

    close(lax.scan(step, 2.5, length=6)[0], 2 + np.exp(-1), 1e-12)


def test_another_analysis_with_other_types_and_a_captured_tracer(counts):
    got = jax.jit(jax.vmap(lambda r: Powers(2 * r)(Logistic(r=r))))(R)
    close(got["cube"], 2 * R**4, 1e-13)
    close(abs(got["turn"] - np.exp(1j * R[:, None] * [0, 1])), np.zeros((len(R), 2)), 1e-15)
    assert (got["large"] == (R > 2.5)).all()
    assert counts == [len(R)]
    close(jax.jit(jax.hessian(lambda r: Powers(2 * r)(Logistic(r=r))["cube"]))(2.0), 24 * 2**2, 1e-12)


def test_float32(counts):
    with jax.enable_x64(False), jn.core.precision.using(32):
        got = jax.jit(jax.vmap(exponent))(R.astype(np.float32))
        assert got.dtype == np.float32
    close(np.asarray(got), np.log(R - 2), 1e-4)
    assert counts == [len(R)]


def test_an_export_stands_alone(counts):
    function = jax.jit(jax.vmap(exponent))
    function.lower(R)
    [n] = jax.export.symbolic_shape("n")
    exported = jax.export.export(function)(jax.ShapeDtypeStruct((n,), float))
    close(exported.call(R), np.log(R - 2), 1e-13)
    assert not counts


def test_a_scan_of_a_function_that_was_jitted_before(engine):
    function = jax.jit(lambda r: Powers()(Logistic(r=r))["cube"])
    close(function(np.float64(2)), 8, 0)
    got = jn.scan(Logistic(), lambda model: {"cube": function(model.r)}, {"r": R}, engine=engine)
    close(got.cube, R**3, 1e-14)


def test_what_fused_cannot_compile_is_left_to_xla_with_the_reason(caplog):
    class Least(Powers):
        def evaluate(self, model):
            return {"least": jnp.linalg.eigvalsh(jnp.array([[model.r, 1], [1, model.r]]))[0]}

    for outer in (jax.jit, lambda f: f):
        close(outer(jax.vmap(lambda r: Least()(Logistic(r=r))["least"]))(R), R - 1, 1e-14)
    assert caplog.text.count("cannot compile eigenvalues by LAPACK") == 1


@pytest.mark.parametrize("faulty", [False, True])
def test_a_large_batch_goes_to_a_card_that_passes_its_trial(cards, caplog, monkeypatch, faulty):
    seen, r = cards(), np.linspace(2, 3, 300 * fused.cores())
    if faulty:
        monkeypatch.setattr(fused.Ptx, "text_for", lambda self, _: self.text.replace("mul.rn.f64", "add.rn.f64"))
        monkeypatch.setattr(jn.engines.batches, "tried", lambda *args, insist: jn.engines.trial.timed(*args[:3]))
    function = jax.jit(jax.vmap(lambda r: Powers(3.0 + faulty)(Logistic(r=r))["cube"]))
    close(function(r), (3 + faulty) * r**3, 1e-13)
    before = seen.launches
    close(function(r + 1), (3 + faulty) * (r + 1) ** 3, 1e-12)
    assert (seen.launches > before) != faulty
    assert ("runs on the CPU, since the fused kernel for the GPU failed" in caplog.text) == faulty


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the process to one core")
def test_a_large_batch_on_one_core_does_not_wait_for_ever():
    code = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, jax.numpy as jnp, jaxneuro as jn
with jax.enable_x64(True):
    last = lambda r: jn.FinalState(1)(jn.models.Logistic(r=r, initial=jn.models.Logistic.State(0.5)))["x"]
    both = jax.jit(lambda r: jax.vmap(last)(jnp.sqrt(r)) + jax.vmap(last)(jnp.sqrt(4 * r)))
    print({float(x.mean()) for x in [both(jnp.ones(300_000)) for _ in range(5)]})
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120, check=True)
    assert done.stdout.strip() == "{0.75}"
