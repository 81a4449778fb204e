"""All that can be checked of GPUs without one."""

import ctypes
import dataclasses
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scans import close

import jaxneuro as jn
from jaxneuro.engines import Machine, fused, machine, xla
from jaxneuro.engines.fused import cuda, ptx
from jaxneuro.files.request import Request
from jaxneuro.files.sweep import read_sweep
from jaxneuro.models import BUILT_IN, Henon
from jaxneuro.scanning.plan import Plan

A100 = dataclasses.replace(Machine.local(), platform="cuda", kind="A100", devices=2, memory=60 * 10**9)
SWEEPS = sorted((Path(__file__).parents[2] / "sweeps").glob("*.toml"))
PLANE = {"a": np.linspace(0.2, 1.5, 30), "b": np.linspace(0.1, 0.3, 10)}
ORBIT = jn.Observe(jn.Lyapunov(), jn.Period(), jn.Samples(count=600))


def planned(request, engine, machine=A100):
    return Plan(request.model, request.analysis(), request.over, (), engine, None, machine)


@pytest.mark.parametrize("path", SWEEPS, ids=lambda path: path.stem)
def test_every_sweep_exports_for_cuda_with_no_host_callback(path):
    program = planned(read_sweep(path), "auto").compile()
    for kernel in program.kernels:
        exported = kernel.export()
        assert exported.platforms == ("cuda",)
        assert not re.search(r"custom_call @\S*callback", exported.mlir_module())


@pytest.mark.skipif(not ptx.toolkit_file("bin", "ptxas"), reason="NVIDIA ships ptxas for Linux only")
@pytest.mark.parametrize("name", BUILT_IN)
def test_ptxas_assembles_every_model(name, tmp_path):
    model = BUILT_IN[name]()
    first, value = next(iter(model.parameters().items()))
    [kernel] = planned(Request(model, {first: [value]}), "fused").compile().kernels
    (tmp_path / "k.ptx").write_text(kernel.ptx)
    subprocess.run([ptx.toolkit_file("bin", "ptxas"), "-O0", "-arch=sm_80", "k.ptx"], cwd=tmp_path, check=True)
    assert (tmp_path / "elf.o").stat().st_size > 1000


class Driver:
    """Stands in for NVIDIA's driver: its memory is the host's, and it runs the one-lane code on the CPU."""

    def __init__(self, room):
        self.memory, self.room, self.kernels, self.devices, self.wrong = {}, room, {}, set(), False

    def __getattr__(self, name):
        def call(*args):
            try:
                return SimpleNamespace(name="CUDA_SUCCESS"), getattr(self, f"_{name}")(*args)
            except MemoryError:
                return SimpleNamespace(name="CUDA_ERROR_OUT_OF_MEMORY"), 0

        return call

    _cuInit = _cuDeviceGet = _cuDevicePrimaryCtxRetain = staticmethod(lambda number: number)
    _cuMemcpyHtoD = _cuMemcpyDtoH = staticmethod(ctypes.memmove)

    def _cuCtxSetCurrent(self, context):
        self.devices.add(context)

    def _cuModuleLoadData(self, image):
        return self.kernels[image.removesuffix(b"\0").decode()]

    def _cuModuleGetFunction(self, module, name):
        assert f".entry {name.decode()}(" in module.ptx
        return module, fused.Kernel(module.module, module.varying, lanes=1)

    def _cuMemAlloc(self, size):
        if size > self.room:
            raise MemoryError
        block = np.zeros(size // 8 + 1)
        self.memory[block.ctypes.data] = block
        return block.ctypes.data

    def _cuMemFree(self, address):
        del self.memory[address]

    def _cuLaunchKernel(self, function, blocks, y, z, threads, ty, tz, shared, stream, parameters, extra):
        arrays, count, scratch = (
            ctypes.c_uint64.from_address(p).value for p in (ctypes.c_uint64 * 3).from_address(parameters)
        )
        size = function[0].source.scratch_bytes
        assert count <= blocks * threads
        assert size > ptx.MOST_LOCAL_BYTES
        assert self.memory[scratch].nbytes >= count * size
        for point in range(count - self.wrong * count // 4):
            function[1]._entry(arrays, point, point + 1, scratch + point * size)


@pytest.fixture
def driver(monkeypatch):
    fake, make = Driver(room=10**6), cuda.CudaKernel._enter
    monkeypatch.setattr(Machine, "local", lambda: A100)
    monkeypatch.setattr(cuda, "_driver", lambda: fake)
    monkeypatch.setattr(
        cuda.CudaKernel, "_enter", lambda self, n: fake.kernels.update({self.ptx: self}) or make(self, n)
    )
    return fake


def test_the_launcher_and_its_check_against_xla(driver, monkeypatch, tmp_path):
    """It also shows that the GPU's form of the xla loop gives the same results."""
    got = jn.scan(Henon(), ORBIT, PLANE, engine="fused")
    assert (got.device, driver.devices, driver.memory) == ("A100", {0, 1}, {})
    driver.wrong = True
    with pytest.raises(jn.InputError, match="disagrees with xla at"):
        jn.scan(Henon(), ORBIT, PLANE, engine="fused", out=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())
    monkeypatch.undo()
    xr.testing.assert_equal(got, jn.scan(Henon(), ORBIT, PLANE, engine="fused"))


def test_chunks_follow_the_device_s_memory():
    request = Request(jn.models.HodgkinHuxleyCable(), {"I": np.linspace(0, 1, 10**6)})
    large, small = (
        planned(request, "xla", dataclasses.replace(A100, memory=m)).most_points() for m in (8 * 10**9, 10**9)
    )
    assert 7.9 < large / small < 8.1
    assert small / 2 * 200 * 4 * 8 * 10 < 10**9  # ten copies of each device's states fit


def test_a_batch_shrinks_when_memory_runs_out(monkeypatch, caplog):
    compiled = xla.Batched.compiled

    def tight(self, device, size):
        def fail(*args):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")

        return fail if size > 30 else compiled(self, device, size)

    monkeypatch.setattr(xla.Batched, "compiled", tight)
    got = jn.scan(Henon(), lambda m: {"x": jnp.sqrt(m.a)}, {"a": range(101)}, engine="xla")
    close(got.x, np.sqrt(np.arange(101)), 1e-15)
    assert "26 points at a time" in caplog.text


def test_several_devices_give_the_same_bits(tmp_path):
    code = """if True:
        import sys, numpy as np, jaxneuro as jn
        from jaxneuro.engines.xla import Batched
        used, batch = set(), Batched._batch
        Batched._batch = lambda *args: used.add(args[-1].id) or batch(*args)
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
