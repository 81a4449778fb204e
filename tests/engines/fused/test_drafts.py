"""Kernels that start unoptimised. `kernels.fused` compares the two kinds on every operation and random program."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import HOST, module

import jaxneuro as jn
from jaxneuro.engines import kernels
from jaxneuro.engines.fused import Kernel, drafts

pytestmark = pytest.mark.skipif(not HOST.has_drafts, reason="this processor gets no drafts")


def count_to(n):
    return lax.while_loop(lambda state: state[0] < n, lambda state: (state[0] + 1, state[1] + state[0]), (0, 0))[1]


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """The kernel of `count_to`, as a new process would get it."""
    monkeypatch.setenv("JAXNEURO_CACHE", str(tmp_path))

    def fetch(when, most=10):
        monkeypatch.setenv("JAXNEURO_OPTIMISE", when)
        kernels._kernels.clear()
        return kernels.for_cpu(module(count_to, [np.arange(1)], [True]), [True], most)

    return fetch


def test_a_draft_gives_up_in_a_long_call_and_what_replaces_it_is_kept(fresh):
    short, long = np.arange(10), np.array([3, 10**7, 5] * 9)
    kernel = fresh("later")
    np.testing.assert_array_equal(kernel([short], len(short))[0], short * (short - 1) // 2)
    assert (kernel.code.is_draft, fresh("later").code.is_draft) == (True, True)
    np.testing.assert_array_equal(kernel([long], len(long))[0], long * (long - 1) // 2)
    assert (kernel.code.is_draft, fresh("later").code.is_draft) == (False, False)


def test_many_short_calls_add_up(fresh):
    kernel = fresh("later")
    for calls in range(100):
        kernel([np.array([drafts.WORK_PER_LINE])], 1)
        assert calls or kernel.code.is_draft
    assert not kernel.code.is_draft


def test_no_draft_is_used_for_many_points_or_unless_it_is_asked_for(fresh):
    assert fresh("later").code.is_draft
    assert not fresh("").code.is_draft
    assert not fresh("later", most=10**5).code.is_draft
    with pytest.raises(jn.InputError, match="JAXNEURO_OPTIMISE 'latter'; did you mean 'later'"):
        fresh("latter")


def test_a_product_of_constants_is_not_rounded_in_either():
    """(1 + 2⁻³⁰)² − 1 has the last term 2⁻⁶⁰ only if the product is fused."""
    near_one = np.float64(1 + 2.0**-30)
    program = module(lambda x: jnp.multiply(near_one, near_one) + x, [np.ones(1)], [True])
    got = [Kernel(program, [True], draft=draft)([-np.ones(1)], 1)[0].item() for draft in (True, False)]
    assert got == [2.0**-29 + 2.0**-60] * 2


@pytest.mark.parametrize("precision", [64, 32])
def test_chaos_has_the_same_bits(precision, monkeypatch, tmp_path):
    model = jn.models.Izhikevich(a=0.2, b=2, c=-56, d=-16)
    request = model, jn.Observe(jn.Lyapunov(), jn.Spikes(), transient=0, duration=200), {"I": [-100, -99, -90]}
    monkeypatch.setenv("JAXNEURO_CACHE", "off")
    monkeypatch.setenv("JAXNEURO_OPTIMISE", "later")
    kernels._kernels.clear()
    first = jn.scan(*request, precision=precision, audit=False)
    assert (first.lyapunov > 0).all()
    assert all(kernel.code.is_draft for kernel in kernels._kernels.values())
    for kernel in kernels._kernels.values():
        kernel.optimise()
    assert jn.scan(*request, precision=precision, audit=False).equals(first)
