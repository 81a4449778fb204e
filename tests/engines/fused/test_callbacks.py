"""An operation that fused cannot compile is handed to XLA by itself."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import assert_same, fused, module
from scans import close

import jaxneuro as jn
from jaxneuro.engines import Machine
from jaxneuro.engines.fused import Kernel, Unsupported, to_ptx
from jaxneuro.models import Henon
from jaxneuro.scanning.placement import place
from jaxneuro.scanning.plan import Plan

VECTORS = np.random.default_rng(0).normal(size=(37, 5))
PROGRAMS = {
    "eigenvalues by LAPACK": lambda a: jnp.linalg.eigvals(jnp.outer(a, a[::-1] ** 2) + jnp.roll(jnp.eye(5), 1, 0)),
    "a singular value decomposition": lambda a: jnp.linalg.svd(jnp.outer(a, a) * 1j + jnp.eye(5), compute_uv=False),
    "a sort of 10,000 elements": lambda a: jnp.sort(jnp.tile(a, 2000)),
    "a Fourier transform of 263 points": lambda a: jnp.fft.rfft(a, 263).real,
    "the operation popcnt": lambda a: lax.population_count((100 * a).astype(int)),
}


@pytest.mark.parametrize("reason", PROGRAMS)
def test_agrees_with_xla_and_a_gpu_names_the_line(reason):
    program = PROGRAMS[reason]
    assert_same(program, VECTORS, rtol=1e-12)
    with pytest.raises(Unsupported) as caught:
        to_ptx(module(program, [VECTORS], [True]), [True])
    assert str(caught.value) == f"{reason} in {__file__}, line {program.__code__.co_firstlineno}"


def test_in_a_loop_whose_lanes_leave_at_different_times_and_with_a_shared_operand():
    def point(a, shared):
        def step(x):
            return x + jax.pure_callback(np.hypot, a, a, shared)

        return lax.while_loop(lambda x: x < 10, step, 0.0)

    with jax.enable_x64(False):  # XLA's own threads would not see another setting
        a = np.float32([0, 3, 4, 7.5, 16])
        [got] = fused(point, a, np.float32(4), varying=[True, False])
    np.testing.assert_allclose(got, np.hypot(a, 4) * np.ceil(10 / np.hypot(a, 4)), rtol=1e-6)


def test_what_is_not_used_is_not_called():
    program = module(lambda a: (jnp.linalg.eigvals(jnp.diag(a)), 2 * a)[1], [VECTORS], [True])
    assert Kernel(program, [True]).called_back == []


def test_an_error_in_it_ends_the_kernel_and_reaches_the_caller():
    def broken(x):
        raise ZeroDivisionError("in the user's own code")

    def point(x):
        return lax.while_loop(lambda x: ~(x < 0), lambda x: jax.pure_callback(broken, x, x), x)

    with pytest.raises(Exception, match="in the user's own code"):
        fused(point, np.ones(40))


@pytest.mark.parametrize("steps", [0, 3])
def test_a_scan_stays_on_fused_and_warns_if_it_calls_back_in_every_step(steps, caplog):
    def least(a, b):
        return jnp.linalg.eigvalsh(jnp.array([[a, b], [b, a]]))[0]

    def analysis(model):
        return {
            "x": lax.fori_loop(0, steps, lambda _, a: least(a, model.b), model.a) if steps else least(model.a, model.b)
        }

    for b in (0.25, 0.5):
        got = jn.scan(Henon(b=b), analysis, {"a": [0.1, 1]}, engine="fused")
        close(got.x, got.a - max(steps, 1) * b, 1e-14)
    words = f"cannot compile eigenvalues by LAPACK in {__file__}, line {least.__code__.co_firstlineno + 1}"
    assert (words in caplog.text) == bool(steps)


def test_a_kept_kernel_calls_the_present_function():
    for factor in (2, 3):

        def analysis(model, factor=factor):
            return {"x": jax.pure_callback(lambda a: factor * a, model.a, model.a, vmap_method="expand_dims")}

        close(jn.scan(Henon(), analysis, {"a": [1, 2]}, precision=32).x, [factor, 2 * factor], 0)


def test_a_store_notices_a_change_in_what_is_called_back(tmp_path):
    def scan(width):
        def analysis(model):
            return {"x": lax.reduce_window(model.a * jnp.ones(8), 0.0, lax.add, (width,), (2,), "SAME").sum()}

        return jn.scan(Henon(), analysis, {"a": [1, 2]}, out=tmp_path / "a.zarr")

    close(scan(2).x, [8, 16], 0)
    with pytest.raises(jn.InputError, match="equations"):
        scan(3)


def test_it_is_never_sent_to_another_process(caplog):
    plan = Plan(
        Henon(),
        lambda m: {"x": jnp.linalg.eigvalsh(m.a * jnp.eye(3))},
        {"a": [1, 2]},
        (),
        "auto",
        None,
        Machine.local(),
    )
    with pytest.raises(Unsupported, match="eigenvalues"):
        pickle.dumps(plan.on_host().kernels)
    assert place(plan, lambda function, *args: function(*args)).program.engine == "xla"
    assert "using the xla engine, since fused cannot compile eigenvalues" in caplog.text
