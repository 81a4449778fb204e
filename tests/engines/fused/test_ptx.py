"""The text of the GPU's kernels, and what NVIDIA's assembler makes of it."""

import dataclasses
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from emulator import toolkit
from kernels import assert_ptx_has_the_cpu_s_bits, module

import jaxneuro as jn
from jaxneuro.core.precision import using
from jaxneuro.engines import Machine
from jaxneuro.engines.cuda import CudaKernel
from jaxneuro.engines.fused import to_ptx
from jaxneuro.engines.fused.gpu import threads
from jaxneuro.files.request import Request
from jaxneuro.files.sweep import find_sweep, read_sweep
from jaxneuro.models import BY_NAME
from jaxneuro.scanning.plan import Plan

A100 = dataclasses.replace(Machine.local(), platform="cuda", kind="A100")
needs_ptxas = pytest.mark.skipif(not toolkit.tool("nvdisasm"), reason="NVIDIA ships its assembler for Linux only")


def ptx_of(request):
    return (
        Plan(request.model, request.analysis(), request.over, (), "fused", None, A100).compile("fused").kernels[-1].ptx
    )


def assert_rounding_is_fixed(text):
    """ptxas may fuse a sum and a product unless they name a rounding mode. Nothing is approximate or from a library."""
    arithmetic = set(re.findall(r"\b(?:add|sub|mul|mad|fma|div|rcp|sqrt)[\w.]*\.f(?:32|64)\b", text))
    assert arithmetic
    assert all(re.fullmatch(r"\w+\.rn(\.f64|\.ftz\.f32)", name) for name in arithmetic), arithmetic
    assert not re.search(r"\.approx|\.extern|__nv_|\.local", text)


@needs_ptxas
@pytest.mark.parametrize("name", BY_NAME)
def test_every_model_assembles_and_leaves_ptxas_no_choice_of_rounding(name):
    model = BY_NAME[name]()
    first, value = next(iter(model.parameters().items()))
    text = ptx_of(Request(model, {first: [value]})).text
    assert_rounding_is_fixed(text)
    assert toolkit.assemble(text, level=0).registers > 0


@needs_ptxas
@pytest.mark.parametrize("precision", [64, 32])
@pytest.mark.parametrize("name", ["isochronal-lyapunov", "hindmarsh-rose-lyapunov"])
def test_the_headline_kernels_are_lean(name, precision):
    with using(precision):
        ptx = ptx_of(read_sweep(find_sweep(Path(name))))
    assert_rounding_is_fixed(ptx.text)
    assembled = toolkit.assemble(ptx.text)
    assert assembled.registers <= 128
    assert assembled.hot_loops >= 2  # the transient's, and the measured part's
    assert assembled.spills_in_hot_loops == 0
    assert toolkit.assemble(ptx.text_for((5, 2)), "sm_52", level=0).registers > 0


@needs_ptxas
def test_spills_in_a_hot_loop_would_be_seen():
    text = ptx_of(read_sweep(find_sweep(Path("hindmarsh-rose-lyapunov")))).text
    assert toolkit.assemble(text.replace(".maxnreg 128", ".maxnreg 40")).spills_in_hot_loops > 0


def test_a_step_of_hodgkin_huxley_divides_only_by_what_differs_between_points(cards):
    """Of the field's eight divisions, one is by C and two are by a constant."""
    seen, counts = cards(kilohertz=10_000), []
    for duration in (1, 2):
        analysis = jn.FinalState(duration=duration, solver="rk4", dt=0.01)
        plan = Plan(jn.models.HodgkinHuxley(), analysis, {"I": [10]}, (), "fused", None, Machine.local())
        seen.reset()
        plan.at(np.zeros((1, 1), int), program=plan.compile("fused"))
        counts.append(seen.executed["divisions64"])
    assert round((counts[1] - counts[0]) / 400) == 5


def test_a_long_product_of_arrays_pauses_too(cards):
    seen, matrix = cards(), np.random.default_rng(0).normal(size=(300, 300))
    assert_ptx_has_the_cpu_s_bits(lambda w, x: w @ x, matrix, matrix[:3], varying=[False, True])
    assert seen.longest_launch < 0.5 * 100_000
    assert seen.executed["shared_reads"] == 3 * matrix.size


def test_more_shared_numbers_than_a_kernel_has_parameters(cards):
    cards()
    weights = np.random.default_rng(0).normal(size=600)
    assert_ptx_has_the_cpu_s_bits(
        lambda w, x: jnp.polyval(w[:16], x) + sum(w[i] * (x + i) for i in range(600)), weights, np.linspace(0, 1, 5),
        varying=[False, True],
    )  # fmt: skip


def test_threads_outside_their_own_column_would_be_seen_as_uncoalesced(cards, monkeypatch):
    seen, column = cards(), threads._column
    monkeypatch.setattr(threads, "_column", lambda name, base, size, itemsize: column(name, base, size, 0))
    CudaKernel(to_ptx(module(jnp.sin, [np.ones(32)], [True]), [True]))([np.ones(32)], 32)
    assert seen.executed["uncoalesced_accesses"] == 2 * 31
