"""Whole scans through NVIDIA's bindings and the real PTX, on emulated cards."""

import dataclasses
import logging
import os
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax import lax
from kernels import module

import jaxneuro as jn
from jaxneuro.cli import checkup, main
from jaxneuro.engines import cuda, machine
from jaxneuro.engines.fused import to_ptx
from jaxneuro.models import Henon
from jaxneuro.scanning import placement, scan
from jaxneuro.scanning.store import Store

SCAN = sys.modules[scan.__module__]
PLANE = {"a": np.linspace(0.2, 1.5, 60), "b": np.linspace(0.1, 0.3, 20)}
ORBIT = jn.Observe(jn.Lyapunov(), jn.Period(), jn.Samples(count=40), transient=200, duration=400)


@pytest.fixture
def worthwhile(monkeypatch):
    """Any scan is long enough for the GPU."""
    monkeypatch.setattr(placement, "_START_SECONDS", 0)
    monkeypatch.setattr(placement, "THREAD_SLOWDOWN", 0)


def assert_same_bits(got, expected):
    assert list(got.data_vars) == list(expected.data_vars)
    for name in expected.data_vars:
        assert got[name].values.tobytes() == expected[name].values.tobytes(), name


def command(*words):
    with pytest.raises(SystemExit) as ended:
        main(list(words))
    return ended.value.code


@pytest.mark.parametrize("precision", ["64", "32"])
def test_the_isochronal_map_goes_from_the_command_line_to_a_store(precision, cards, worthwhile, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = ["run", "isochronal-lyapunov", "delta=0.01:3:50", "kappa=0.25:0.99:45", "--precision", precision]
    assert command(*line, "--out", "cpu.zarr") == 0
    seen = cards()
    assert command(*line, "--out", "gpu.zarr") == 0
    got = xr.open_zarr("gpu.zarr", chunks=None)
    assert (got.engine, got.device) == ("fused", "Emulated card")
    assert_same_bits(got, xr.open_zarr("cpu.zarr", chunks=None))
    assert (got.lyapunov > 0.05).sum() > 20  # chaos, where one wrong bit would grow
    assert (seen.cards_used, seen.allocations, seen.executed["uncoalesced_accesses"]) == (0b11, 0, 0)
    # A point takes 150 000 instructions, and the cards do 100 000 a second.
    assert seen.launches > 8
    assert seen.longest_launch < 0.5 * 100_000


def two_stages(m):
    root = lax.while_loop(lambda x: abs(x * x - m.a) > 1e-5, lambda x: (x + m.a / x) / 2, jnp.ones(()))
    table = lax.while_loop(lambda t: t[0] < 5, lambda t: t + root * jnp.arange(1.0, 31), jnp.zeros(30))
    return {"x": jnp.sin(table * m.b).sum()}


KINDS = {
    "derivatives": (Henon(), jn.Observe(jn.Lyapunov(), transient=200, duration=300), PLANE, ["b"]),
    "resets": (
        jn.models.Izhikevich(), jn.Observe(jn.Lyapunov(), jn.Spikes(), transient=100, duration=200),
        {"I": np.linspace(0, 20, 35)}, [],
    ),
    "in rounds": (jn.models.Logistic(), jn.Observe(jn.Regime()), {"r": np.linspace(2.8, 3.58, 1100)}, []),
    "two stages": (Henon(), two_stages, PLANE, []),
}  # fmt: skip


@pytest.mark.parametrize("precision", [64, 32])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_scan_has_the_cpu_s_bits(kind, precision, cards, tmp_path):
    model, analysis, over, derivatives = KINDS[kind]
    options = {"derivatives": derivatives, "precision": precision, "engine": "fused", "audit": False}
    expected = jn.scan(model, analysis, over, **options)
    seen = cards()
    assert_same_bits(jn.scan(model, analysis, over, out=tmp_path, **options), expected)
    assert seen.launches > 1
    assert seen.executed["uncoalesced_accesses"] == 0


CELL = jn.models.FitzHughNagumo()
EXPERIMENTS = {
    "a sample": (Henon(), ORBIT, {"point": jn.sample({"a": (1, 1.4), "b": (0.1, 0.3)}, 20), "initial.x": [0, 0.1]}, {}),
    "carried": (Henon(), jn.Observe(jn.Period()), {"a": [0.2, 0.5, 1], "b": [0.1, 0.3]}, {"carry": "a"}),
    "a step": (
        jn.CurrentStep(jn.models.IntegrateAndFire(I=0), "I", length=5), jn.Observe(jn.Response(), jn.Rheobase()),
        {"tau": [1, 2], "step.amplitude": [0, 2]}, {},
    ),
    "a pair": (jn.GapCoupled(CELL, {"v": 0.0}), jn.Transverse(), {"gap.v": [0.1, 1]}, {}),
}  # fmt: skip


@pytest.mark.parametrize("kind", EXPERIMENTS)
def test_each_experiment_has_the_cpu_s_bits(kind, cards):
    model, analysis, over, options = EXPERIMENTS[kind]
    expected = jn.scan(model, analysis, over, engine="fused", audit=False, **options)
    seen = cards()
    assert_same_bits(jn.scan(model, analysis, over, engine="fused", audit=False, **options), expected)
    assert seen.launches > 0
    assert not expected.status.any()


def iterated(m):
    return {"x": lax.fori_loop(0, (300 * m.b).astype(int), lambda i, x: m.a * x * (1 - x), 0.3)}


CHAOS = {"a": np.linspace(3.7, 4, 200)}


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        ("s/mul.rn.f64/add.rn.f64/", "differs from the CPU's at 128 of 128 points, as in x at a = 3.7"),
        (r"s/\(st.global.b64\s*\[%rd[0-9]*\)\]/\1+99999992]/", "CUDA_ERROR_ILLEGAL_ADDRESS"),
        ("/exit;/i st.global.b32 [%rd1], 0xFFFFFFFF;", "differs from the CPU's at 128 of 128 points"),
        ("s/mul.rn.f64/mul.rz.f64/", "cuModuleLoadData failed with CUDA_ERROR_INVALID_PTX"),
    ],
    ids=["a changed instruction", "a fault", "a wrong pause", "a refusal"],
)
def test_a_bad_kernel_gives_way_to_xla_and_harms_nothing(edit, reason, cards, worthwhile, caplog, tmp_path):
    seen = cards(edit=edit)
    got = jn.scan(Henon(), iterated, CHAOS)
    assert (got.engine, got.device) == ("xla", "Emulated card")
    assert "using the xla engine, since the fused kernel for the GPU failed" in caplog.text
    assert reason in caplog.text
    assert seen.fault == 0
    if "differs" in reason:
        with pytest.raises(jn.InputError, match=reason):
            jn.scan(Henon(), iterated, CHAOS, engine="fused", out=tmp_path / "a.zarr")
        assert not list(tmp_path.iterdir())


def test_what_goes_wrong_only_after_the_trial_is_reported(cards, worthwhile, caplog, monkeypatch, tmp_path):
    cards(edit="s/mul.rn.f64/add.rn.f64/")
    monkeypatch.setattr(placement, "_proven", lambda plan, *rest: placement.Placed(plan.compile("fused"), 1))
    for out in (None, tmp_path):
        caplog.clear()
        jn.scan(Henon(), iterated, CHAOS, out=out)
        assert "the GPU's result differs from the CPU's at 48 of 48 sampled points" in caplog.text


def test_a_faster_card_gets_more_and_one_that_jax_leaves_out_gets_none(cards):
    seen = cards()
    card, kernel = cuda.card(0), cuda.CudaKernel(to_ptx(module(jnp.sin, [np.ones(1)], [True]), [True]), ordinals=[1])
    kernel([np.ones(500)], 500)
    assert seen.cards_used == 0b10
    turns = kernel._deal([card, dataclasses.replace(card, multiprocessors=3 * card.multiprocessors)], 400)
    assert list(turns.reshape(4, 100).sum(axis=1)) == [75] * 4


def test_without_the_bindings_it_says_what_to_install(cards, worthwhile, caplog, monkeypatch, tmp_path):
    cards()
    (tmp_path / "cuda.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)  # which hides them from the trial's process
    assert jn.scan(Henon(), iterated, CHAOS).engine == "xla"
    assert 'bindings are missing: pip install ".[cuda13]"' in caplog.text


def test_a_card_for_one_process_runs_the_kernel_only_by_name(cards, worthwhile, caplog):
    expected = jn.scan(Henon(), iterated, CHAOS)
    cards(owner=os.getpid(), major=6)  # and it is too old for the usual PTX
    assert jn.scan(Henon(), iterated, CHAOS).engine == "xla"
    assert "serves only one process" in caplog.text
    assert_same_bits(jn.scan(Henon(), iterated, CHAOS, engine="fused"), expected)


@pytest.mark.parametrize(("precision", "halvings"), [(64, 1040), (32, 135)])
def test_subnormal_numbers_are_zero_as_on_the_cpu(precision, halvings, cards):
    def decayed(m):
        return {"x": lax.fori_loop(0, m.a.astype(int), lambda i, x: x * m.b, jnp.ones(()))}

    cards(kilohertz=10_000)
    got = jn.scan(Henon(b=0.5), decayed, {"a": [10, halvings]}, engine="fused", precision=precision)
    assert (got.device, list(got.x)) == ("Emulated card", [2.0**-10, 0])


def test_a_short_scan_stays_on_the_cpu(cards, caplog):
    seen = cards()
    caplog.set_level(logging.INFO, "jaxneuro")
    for count in (20, 20_000):
        got = jn.scan(Henon(), iterated, {"a": np.linspace(3, 4, count)})
        assert (got.engine, got.device) == ("fused", "cpu")
    got = jn.scan(Henon(), lambda m: {"x": m.a.astype(jnp.float16)}, CHAOS)
    assert (got.engine, got.device) == ("xla", "cpu")
    assert jn.estimate(Henon(), iterated, CHAOS).device.startswith("the CPU")
    assert "stays on the CPU" in caplog.text
    assert seen.launches == 0


def test_a_kernel_that_calls_back_is_for_the_cpu_only(cards):
    cards()
    request = Henon(), lambda m: {"x": jnp.linalg.eigvalsh(m.a * jnp.eye(3))}, CHAOS
    got = jn.scan(*request)
    assert (got.engine, got.device) == ("fused", "cpu")
    with pytest.raises(jn.InputError, match="the GPU cannot compile eigenvalues by LAPACK"):
        jn.scan(*request, engine="fused")


def test_chunks_too_small_for_a_card_stay_on_the_cpu(cards, monkeypatch):
    cards()
    monkeypatch.setattr(placement, "_START_SECONDS", 0)
    assert jn.scan(Henon(), iterated, {"a": np.linspace(3, 4, 20_000)}, chunk=100).device == "cpu"


def test_a_desktop_card_with_little_memory(cards, worthwhile, caplog):
    expected = jn.scan(Henon(), ORBIT, PLANE)
    placement._advise_float32.cache_clear()
    seen = cards(float64_slowdown=64, cards=1, megabytes=2, largest=150_000, kilohertz=1000)
    assert_same_bits(jn.scan(Henon(), ORBIT, PLANE), expected)
    assert "64 times as fast in float32" in caplog.text
    assert "differs" not in caplog.text
    assert seen.allocations == 0
    assert 0 < seen.most_threads < 200


def test_a_stop_drops_only_the_chunks_in_progress_and_the_store_goes_on_on_the_cpu(cards, tmp_path, monkeypatch):
    """Two quick chunks are followed by two that need hundreds of launches."""

    def counted(m):
        return {"x": lax.fori_loop(0, jnp.where(m.a < 128, 10, m.b).astype(int), lambda i, x: jnp.cos(x), m.a)}

    model, over, launches, write = Henon(b=1e4), {"a": range(256)}, [], Store.write
    expected = jn.scan(model, counted, over)
    with monkeypatch.context() as patch:
        seen, written, update = cards(cards=1, kilohertz=10), [], SCAN.tqdm.update
        patch.setattr(Store, "write", lambda *args: (write(*args), written.append(args[1])))
        patch.setattr(placement, "_proven", lambda plan, *rest: placement.Placed(plan.compile("fused")))

        def in_order(run, grid, names, region, report):
            """Or a slow chunk could end while a quick one is still being written."""
            deadline = time.monotonic() + 60
            while region[0].start >= 128 and len(written) < 2 and time.monotonic() < deadline:
                time.sleep(0.005)
            return compute(run, grid, names, region, report)

        def interrupt(bar, count):
            if launches:
                time.sleep(0.1)  # so that the other slow chunk cannot end before the stop reaches it
            elif len(written) == 2:
                launches.append(seen.launches)
                raise KeyboardInterrupt
            update(bar, count)

        compute = SCAN.compute
        patch.setattr(SCAN, "compute", in_order)
        patch.setattr(SCAN.tqdm, "update", interrupt)
        with pytest.raises(KeyboardInterrupt):
            jn.scan(model, counted, over, out=tmp_path, chunk=64, engine="fused")
    assert seen.allocations == 0
    assert seen.longest_launch < 0.5 * 10_000
    assert (xr.open_zarr(tmp_path, chunks=None).status == 0).sum() == 128
    got = jn.scan(model, counted, over, out=tmp_path)  # so short a scan stays on the CPU
    assert_same_bits(got, expected)
    assert '"device": "cpu"' in got.continued


def test_doctor_names_the_card_and_fails_if_it_is_unused(cards, monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    here = machine.Machine.local()
    cards()
    monkeypatch.setattr(machine.Machine, "local", lambda: here)
    monkeypatch.setattr(checkup, "has_nvidia_card", lambda: True)
    monkeypatch.setattr(checkup, "_WAYS", [("fused", 64)])
    monkeypatch.setattr(checkup, "_SECONDS", 0.01)
    assert command("doctor", "--benchmark") == 1
    said = capsys.readouterr().out
    assert "card 1: Emulated card, compute capability 8.0" in said
    assert "the driver supports CUDA 13.0" in said
    assert "FAILED: there is an NVIDIA card, which JAX is not using" in said
    assert said.count("FAILED") == 1
    assert "isochronal-lyapunov  fused     64" in said
    assert said.rpartition("This is in")[0] in Path("jaxneuro-report.txt").read_text()
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    Path("jaxneuro-report.txt").write_text("mine")
    assert command("doctor", "--benchmark") == 2
    monkeypatch.undo()


def test_doctor_reports_though_jax_cannot_start(monkeypatch, capsys):
    def fail():
        raise RuntimeError("Unable to initialize backend 'cuda'")

    monkeypatch.setattr(machine.Machine, "local", fail)
    assert command("doctor") == 1
    said = capsys.readouterr().out
    assert "  jaxlib " in said
    assert "Starting JAX  FAILED: RuntimeError: Unable to initialize backend 'cuda'" in said
