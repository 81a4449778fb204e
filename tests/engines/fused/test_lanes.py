"""How many lanes a kernel gets."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import HOST, module

import jaxneuro as jn
from jaxneuro.engines import kernels
from jaxneuro.engines.fused import Kernel
from jaxneuro.engines.fused.target import Target


@pytest.mark.skipif(not HOST.triple.startswith("x86_64"), reason="the code is loaded, though not run")
@pytest.mark.parametrize(("cores", "points", "lanes"), [(2, 1, 4), (2, 8, 4), (2, 9, 8), (16, 64, 4), (16, 65, 8)])
def test_few_points_leave_no_core_idle_for_the_sake_of_wide_registers(monkeypatch, cores, points, lanes):
    monkeypatch.setattr("jaxneuro.engines.fused.lanes.cores", lambda: cores)
    function, wide = module(jnp.exp, [np.ones(1)], [True]), Target(HOST.triple, "x86-64", "+avx512f,+fma")
    assert Kernel(function, [True], wide, most=points).lanes == lanes


@pytest.mark.skipif(not HOST.triple.startswith("x86_64"), reason="the code is loaded, though not run")
@pytest.mark.parametrize(("products", "lanes"), [(100, 16), (500, 8), (1000, 4)])
def test_the_longer_the_code_the_fewer_registers_a_value_takes(products, lanes):
    def chain(x):
        return functools.reduce(lambda y, _: x * y, range(products), x)

    function, narrow = module(chain, [np.ones(1)], [True]), Target(HOST.triple, "x86-64", "+avx2,+avx,+fma")
    assert Kernel(function, [True], narrow, most=1000).lanes == lanes


def chains(count, length=200):
    """So many independent chains of products. Each product takes four cycles, in which 8 or 16 could start."""

    def function(x):
        return [functools.reduce(lambda y, _: x * y, range(length), x + i + 1) for i in range(count)]

    return module(function, [np.ones(1)], [True])


@pytest.mark.skipif(not HOST.triple.startswith("x86_64"), reason="the code is loaded, though not run")
@pytest.mark.parametrize(
    ("cpu", "count", "lanes"),
    [("znver5", 3, 32), ("znver5", 4, 16), ("znver5", 8, 8), ("icelake-server", 3, 16), ("icelake-server", 4, 8)],
)
def test_many_points_get_the_lanes_that_keep_the_vector_units_busy(monkeypatch, cpu, count, lanes):
    monkeypatch.setattr("jaxneuro.engines.fused.lanes.cores", lambda: 2)
    function, target = chains(count), Target(HOST.triple, cpu, "+avx512f,+fma")
    assert [Kernel(function, [True], target, most=most).lanes for most in (1024, 1025)] == [8, lanes]


def test_a_narrow_kernel_is_replaced_once_and_then_serves_few_points_too(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXNEURO_CACHE", str(tmp_path))
    monkeypatch.setattr("jaxneuro.engines.fused.lanes.cores", lambda: 2)
    function = chains(1, length=900)
    for forget in (kernels._kernels.clear, lambda: None):  # from the disk, and from memory
        kernels._kernels.clear()
        for entry in tmp_path.rglob("*.*"):
            entry.unlink()
        lanes = []
        for most in (100, 2000, 100):
            forget()
            lanes.append(kernels.for_cpu(function, [True], most).lanes)
        assert lanes[0] < lanes[1] == lanes[2]


def test_a_kernel_that_would_gain_no_lanes_is_not_compiled_again(monkeypatch):
    monkeypatch.setattr("jaxneuro.engines.fused.lanes.cores", lambda: 2)
    function = chains(20, length=50)
    assert kernels.for_cpu(function, [True], 100) is kernels.for_cpu(function, [True], 2000)


def test_a_large_decided_map_has_the_bits_of_its_parts(monkeypatch):
    monkeypatch.setenv("JAXNEURO_CACHE", "off")
    monkeypatch.setattr("jaxneuro.engines.fused.lanes.cores", lambda: 2)
    request = jn.models.ThetaNeuron(), jn.Observe(jn.Lyapunov(), jn.Spikes()), {"p": np.linspace(-0.5, 1, 1100)}
    kernels._kernels.clear()
    narrow = jn.scan(*request, audit=False, chunk=100)
    assert any(kernel.layout.is_narrow for kernel in kernels._kernels.values())
    assert jn.scan(*request, audit=False).equals(narrow)
    assert not any(kernel.layout.is_narrow for kernel in kernels._kernels.values())


@pytest.mark.skipif(not HOST.triple.startswith("x86_64"), reason="the code is loaded, though not run")
def test_a_long_chain_in_a_branch_gives_a_busy_loop_no_more_lanes(monkeypatch):
    def power(x, y, length):
        return functools.reduce(lambda y, _: x * y, range(length), y)

    def function(x):
        def step(ys):
            first, *others = (power(x, y, 20) for y in ys)
            return [lax.cond(first < 0, lambda: power(x, first, 300), lambda: first), *others]

        return lax.while_loop(lambda ys: sum(ys) < 1e9, step, [x + i for i in range(10)])

    monkeypatch.setattr("jaxneuro.engines.fused.lanes.cores", lambda: 2)
    target = Target(HOST.triple, "znver5", "+avx512f,+fma")
    assert Kernel(module(function, [np.ones(1)], [True]), [True], target).lanes == 8
