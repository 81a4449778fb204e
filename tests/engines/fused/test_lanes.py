"""How many lanes a kernel gets."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from kernels import HOST, module

from jaxneuro.engines.fused import Kernel, kernel
from jaxneuro.engines.fused.target import Target


@pytest.mark.skipif(not HOST.triple.startswith("x86_64"), reason="the code is loaded, though not run")
@pytest.mark.parametrize(("cores", "points", "lanes"), [(2, 1, 4), (2, 8, 4), (2, 9, 8), (16, 64, 4), (16, 65, 8)])
def test_few_points_leave_no_core_idle_for_the_sake_of_wide_registers(monkeypatch, cores, points, lanes):
    monkeypatch.setattr(kernel, "cores", lambda: cores)
    function, wide = module(jnp.exp, [np.ones(1)], [True]), Target(HOST.triple, "x86-64", "+avx512f,+fma")
    assert Kernel(function, [True], wide, most=points).lanes == lanes


@pytest.mark.skipif(not HOST.triple.startswith("x86_64"), reason="the code is loaded, though not run")
@pytest.mark.parametrize(("products", "lanes"), [(100, 16), (500, 8), (1000, 4)])
def test_the_longer_the_code_the_fewer_registers_a_value_takes(products, lanes):
    def chain(x):
        return functools.reduce(lambda y, _: x * y, range(products), x)

    function, narrow = module(chain, [np.ones(1)], [True]), Target(HOST.triple, "x86-64", "+avx2,+avx,+fma")
    assert Kernel(function, [True], narrow).lanes == lanes
