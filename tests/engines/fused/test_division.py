"""A division by a constant is two products, with the bits of the processor's own division."""

from fractions import Fraction

import numpy as np
import pytest
from kernels import HOST, TARGETS, assert_ptx_has_the_cpu_s_bits, fused, module

from jaxneuro.engines.fused import Kernel
from jaxneuro.engines.fused.operations import division

USUAL = [3.0, -10.0, 18.0, 80.0, 5040.0, 0.1, -7.3, 1e-9, 96485.33212]
TINY = np.finfo(float).tiny


def quotients_by(divisors):
    return lambda x: [x / d for d in divisors]


def dividends(divisors):
    rng, edges = np.random.default_rng(0), [0, -0.0, np.inf, -np.inf, np.nan, np.finfo(float).max]
    hardest = [x for d in divisors for x in division.hardest_dividends(d)]
    wide = rng.normal(size=3000) * 10 ** rng.uniform(-270, 300, 3000)
    return np.concatenate([edges, hardest, np.arange(-999, 999), wide])


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: str(target.vector_bytes))
def test_every_bit_is_that_of_a_division(target):
    divisors = [*USUAL, 0.0, 0.25, np.inf, 1e-300, 1e300, *map(float, np.random.default_rng(1).uniform(1, 2, 200))]
    x = dividends([d for d in divisors if 0 < abs(d) < np.inf])
    with np.errstate(all="ignore"):
        for d, got in zip(divisors, fused(quotients_by(divisors), x, target=target), strict=True):
            normal = ~(abs(x / d) < TINY) | (x == 0)
            np.testing.assert_array_equal(got[normal], (x / d)[normal], err_msg=f"by {d!r}")
            assert (np.signbit(got) == np.signbit(x / d))[~np.isnan(got)].all()


def test_some_of_those_divisors_would_be_rounded_wrongly_and_are_refused():
    refused = [d for d in np.random.default_rng(1).uniform(1, 2, 200) if not division.split_reciprocal(float(d))]
    assert 0 < len(refused) < 50


@pytest.mark.skipif(not HOST.has_fma, reason="without fused multiply-adds it stays a division")
def test_the_usual_constants_take_no_division():
    assert "fdiv" not in Kernel(module(quotients_by(USUAL), [np.ones(1)], [True]), [True]).source.text


def test_the_search_finds_every_hard_dividend_of_a_short_format(monkeypatch):
    monkeypatch.setattr(division, "_PRECISION", 7)
    monkeypatch.setattr(division, "_SURE_BITS", 4)
    for d in range(65, 128):
        scaled = {x: Fraction(x, d) * (128 if x >= d else 256) for x in range(64, 128)}
        near = {x for x, q in scaled.items() if abs(q % 2 - 1) <= Fraction(1, 16)}
        assert near <= set(division.hardest_dividends(float(d)))


def test_near_underflow_a_quotient_misses_by_less_than_the_least_normal_number_and_a_rounding():
    x = 10 ** np.random.default_rng(2).uniform(-302, -285, 2000)
    for d, got in zip(USUAL, fused(quotients_by(USUAL), x), strict=True):
        assert (abs(got - x / d) <= TINY + np.spacing(abs(x / d))).all()


def test_a_gpu_has_the_same_bits_and_no_division(cards):
    seen, x = cards(), dividends(USUAL)
    assert_ptx_has_the_cpu_s_bits(quotients_by(USUAL[:5]), x)
    assert seen.executed["divisions64"] == 0
    assert_ptx_has_the_cpu_s_bits(quotients_by(USUAL), x * 1e-30, flush=True)
