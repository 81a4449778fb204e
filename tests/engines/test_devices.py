"""The xla engine on accelerators, and the sizes of batches, as far as they can be checked without one."""

import dataclasses
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scans import close

import jaxneuro as jn
from jaxneuro.core.precision import using
from jaxneuro.engines import Machine, fused, machine, xla
from jaxneuro.files.request import Request
from jaxneuro.files.sweep import read_sweep
from jaxneuro.models import Henon
from jaxneuro.scanning import chunks
from jaxneuro.scanning.placement import Placed
from jaxneuro.scanning.plan import Plan

A100 = dataclasses.replace(Machine.local(), platform="cuda", kind="A100", devices=2, memory=60 * 10**9)
DESKTOP = dataclasses.replace(A100, devices=1, memory=18 * 10**9)
SWEEPS = sorted((Path(__file__).parents[2] / "sweeps").glob("*.toml"))


def planned(request, engine="xla", machine=A100):
    return Plan(request.model, request.analysis(), request.over, (), engine, None, machine)


@pytest.mark.parametrize("path", SWEEPS, ids=lambda path: path.stem)
def test_every_sweep_exports_for_cuda_with_no_host_callback_and_fills_a_card(path):
    plan = planned(read_sweep(path), machine=DESKTOP)
    program = plan.compile("xla")
    for kernel in program.kernels:
        exported = kernel.export()
        assert exported.platforms == ("cuda",)
        assert not re.search(r"custom_call @\S*callback", exported.mlir_module())
    if isinstance(plan.model, jn.DelayFlow):  # memory sets the batch: a step of the past is a dozen floats or more
        assert 100 < program.batch < DESKTOP.memory / (12 * 8 * plan.analysis.solving.history)
    else:
        assert program.batch >= min(plan.grid.size, xla.SMALL_BATCH)


def test_each_stage_has_its_own_batch_and_little_is_padded():
    over = {"I": np.linspace(10, 50, 500), "beta": np.linspace(0, 1, 500)}
    program = planned(Request(jn.models.HodgkinHuxleyWaves(), over), machine=DESKTOP).compile("xla")
    neurons, points = (kernel.size for kernel in program.kernels)
    assert neurons == 512
    assert points > 50_000
    assert math.ceil(250_000 / program.handed_points) * points < 1.01 * 250_000


def test_the_gpu_s_form_of_the_loop_gives_the_same_results(monkeypatch):
    analysis, over = jn.Observe(jn.Lyapunov(), jn.Period(), transient=100, duration=203), {"a": [0.3, 0.6, 1.0, 2.0]}
    expected = jn.scan(Henon(), analysis, over, engine="xla")
    monkeypatch.setattr(Machine, "local", lambda: dataclasses.replace(A100, devices=1))
    xr.testing.assert_allclose(jn.scan(Henon(), analysis, over, engine="xla"), expected, rtol=1e-12)


def test_small_grids_share_a_compiled_batch():
    def kernel(count):
        return Plan(Henon(), sum_of_two, {"a": range(count)}, (), "xla", None, DESKTOP).compile("xla").kernels[0]

    assert kernel(300) is kernel(500)


def sum_of_two(m):
    return {"x": m.a + m.b}


@pytest.mark.parametrize(("seconds", "expected"), [(0.1, 2**18), (8, 2**16), (100, 2**15)])
def test_slow_points_get_smaller_chunks_on_a_gpu(seconds, expected, monkeypatch):
    timed = []
    monkeypatch.setattr(chunks, "seconds_for", lambda run, sample, count: timed.append(count) or seconds)
    plan = Plan(Henon(), sum_of_two, {"a": np.arange(2.0**20)}, (), "xla", None, DESKTOP)
    assert chunks.local_chunk(plan, Placed(plan.compile("xla")), True) == expected
    assert timed == [2**15]


def test_float32_matrix_products_keep_all_their_bits():
    with using(32):
        plan = Plan(Henon(), lambda m: {"x": jnp.ones((64, 64)) @ jnp.full(64, m.a)}, {"a": [1]}, (), "xla", None, A100)
        assert "precision = [HIGHEST, HIGHEST]" in plan.compile("xla").kernels[0].export().mlir_module()


def test_a_call_of_a_library_can_be_sent_to_workers():
    def analysis(m):
        return {"x": jax.ffi.ffi_call("cusolver_geev_ffi", m.a, vmap_method="broadcast_all")(m.a)}

    [kernel] = Plan(Henon(), analysis, {"a": [1, 2]}, (), "xla", None, A100).compile("xla").kernels
    assert "cusolver_geev_ffi" in kernel.export().mlir_module()


def test_the_fused_compiler_reads_what_is_lowered_for_a_cpu(monkeypatch):
    asked, lower = [], jax.stages.Traced.lower
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.stages.Traced, "lower", lambda self, **given: asked.append(given) or lower(self, **given))
    monkeypatch.setattr(fused.frontend.primitives, "_known", {})
    module = fused.translate(jax.make_jaxpr(jnp.cumsum)(np.ones(3)))
    assert asked == [{"lowering_platforms": ("cpu",)}]
    close(fused.Kernel(module, [True])([np.ones((1, 3))], 1)[0], [[1, 2, 3]], 0)


def test_chunks_follow_the_device_s_memory():
    request = Request(jn.models.HodgkinHuxleyCable(), {"I": np.linspace(0, 1, 10**6)})
    plan = planned(request)
    large, small = (plan.most_points("xla", dataclasses.replace(A100, memory=m)) for m in (8 * 10**9, 10**9))
    assert 7.9 < large / small < 8.1
    assert small / 2 * 200 * 4 * 8 * 10 < 10**9  # ten copies of each device's states fit


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_a_batch_shrinks_when_memory_runs_out(error, monkeypatch, caplog):
    compiled = xla.Batched.compiled

    def tight(self, device, size):
        def fail(*args):
            raise error("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")

        return fail if size > 30 else compiled(self, device, size)

    monkeypatch.setattr(xla.Batched, "compiled", tight)
    got = jn.scan(Henon(), lambda m: {"x": jnp.sqrt(m.a + len(error.__name__))}, {"a": range(101)}, engine="xla")
    close(got.x, np.sqrt(np.arange(101) + len(error.__name__)), 1e-15)
    assert "26 points at a time" in caplog.text


def test_several_devices_give_the_same_bits(tmp_path):
    code = """if True:
        import sys, numpy as np, jaxneuro as jn
        from jaxneuro.engines.xla import Batched
        used, batch = set(), Batched._batch

        def watched(self, *args):  # no device compiles while the scan runs, or while it is timed
            assert (args[-1], self.size) in self._compiled
            return used.add(args[-1].id) or batch(self, *args)

        Batched._batch = watched
        over = {"a": np.linspace(1, 1.4, 200), "b": np.linspace(0.1, 0.3, 100)}
        analysis = jn.Observe(jn.Lyapunov(), transient=0, duration=200)
        jn.scan(jn.models.Henon(), analysis, over, engine="xla", out=sys.argv[1])
        print(len(used))
    """
    for count in (1, 3):
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"}
        command = [sys.executable, "-c", code, tmp_path / f"{count}.zarr"]
        assert subprocess.check_output(command, env=environment, text=True).strip() == str(count)
    one, three = (xr.open_zarr(tmp_path / f"{count}.zarr", chunks=None).lyapunov.values for count in (1, 3))
    assert one.tobytes() == three.tobytes()


def test_a_card_that_jax_does_not_use_is_noticed(tmp_path, monkeypatch, caplog):
    card = tmp_path / "sys/bus/pci/devices/0000:01:00.0"
    card.mkdir(parents=True)
    (card / "class").write_text("0x030200\n")
    for vendor, found in (("0x8086", False), ("0x10de", True)):
        (card / "vendor").write_text(f"{vendor}\n")
        assert machine.has_nvidia_card(tmp_path) == found
    monkeypatch.setattr(machine, "has_nvidia_card", lambda: True)
    monkeypatch.setattr(machine, "_cpu_on_purpose", lambda: False)
    machine._warn_of_idle_card.__wrapped__()
    assert "there is an NVIDIA card, but JAX runs on the CPU" in caplog.text


@pytest.mark.gpu
@pytest.mark.parametrize("precision", [64, 32])
def test_on_a_real_gpu(engine, precision):
    got = jn.scan(
        jn.models.Logistic(), jn.Observe(jn.Lyapunov()), {"r": [2.5, 2.8]}, engine=engine, precision=precision
    )
    assert got.device != "cpu"
    close(got.lyapunov, np.log([0.5, 0.8]), 1e-5)
