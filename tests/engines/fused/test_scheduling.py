"""Long blocks are reordered, and nothing else about them changes."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from kernels import TARGETS, assert_same, module

from jaxneuro.engines.fused import Kernel, scheduling

VECTOR = "<8 x double>"


def chain(name, length):
    return [f"%{name}{i + 1} = fmul {VECTOR} %{name}{i}, %x\n" for i in range(length)]


def test_independent_chains_take_turns():
    lines = [line for name in "abcd" for line in chain(name, 200)]
    ordered = scheduling.interleaved("".join(lines), 1).splitlines(keepends=True)
    assert ordered == list(itertools.chain(*zip(*(chain(name, 200) for name in "abcd"), strict=True)))


def test_a_short_block_is_left_as_it_is_and_no_line_leaves_its_block():
    text = "".join([*chain("a", 200), *chain("b", 200), "br label %next\nnext:\n", *chain("c", 200), *chain("d", 200)])
    assert scheduling.interleaved(text, 1) == text


@pytest.mark.parametrize(
    ("count", "length", "registers", "worth"),
    [(4, 200, 16, True), (2, 200, 16, False), (60, 20, 16, True), (70, 20, 16, False), (70, 20, 32, True)],
)
def test_only_a_long_block_with_few_values_alive_is_worth_it(count, length, registers, worth):
    lines = [line for k in range(count) for line in chain(f"c{k}_", length)]
    lines += [f"store {VECTOR} %c{k}_{length}, ptr %p\n" for k in range(count)]
    assert scheduling.is_worth_interleaving("".join(lines), registers) == worth


def test_chains_that_take_turns_already_are_not_worth_it():
    lines = itertools.chain(*zip(*(chain(name, 200) for name in "abcd"), strict=True))
    assert not scheduling.is_worth_interleaving("".join(lines), 16)


@pytest.mark.parametrize(("function", "cells", "worth"), [(jnp.tanh, 3, True), (jnp.square, 16, False)])
def test_elementary_functions_are_interleaved_and_a_polynomial_network_is_not(function, cells, worth):
    def steps(x):
        for _ in range(20):
            x = x + 0.01 * function(jnp.roll(x, 1) - x)
        return x

    text = Kernel(module(steps, [np.ones((1, cells))], [True]), [True], draft=True).source.text
    assert scheduling.interleaved(text, 1) != text
    assert scheduling.is_worth_interleaving(text, 16) == worth


@pytest.mark.parametrize("write", [f"store {VECTOR} %a400, ptr %p\n", f"%r = call i32 %callback({VECTOR} %a400)\n"])
def test_no_load_passes_what_may_write(write):
    before, after = (f"%{name}0 = load {VECTOR}, ptr %q\n" for name in "bc")
    lines = [*chain("a", 400), before, write, after, *chain("c", 400), *chain("b", 2)]
    ordered = scheduling.interleaved("".join(lines), 2).splitlines(keepends=True)
    assert ordered != lines
    assert sorted(ordered) == sorted(lines)
    assert ordered.index(before) < ordered.index(write) < ordered.index(after)


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: str(target.vector_bytes))
def test_a_reordered_kernel_has_the_bits_of_its_draft(target, monkeypatch):
    monkeypatch.setattr(scheduling, "is_worth_interleaving", lambda *_: True)

    def gates(v, table, i):
        for k in range(1, 20):
            table = table.at[(i + k) % len(table)].add(jnp.exp(-v / k) * table[(i * k) % len(table)])
        return table

    rng = np.random.default_rng(0)
    args = rng.uniform(0, 3, 19), rng.uniform(0, 1, (19, 20)), rng.integers(0, 20, 19)
    text = Kernel(module(gates, args, [True] * 3), [True] * 3, draft=True).source.text
    assert scheduling.interleaved(text, 1) != text
    assert_same(gates, *args, rtol=1e-14, target=target)
