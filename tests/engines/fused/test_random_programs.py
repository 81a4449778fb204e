"""Seeded random programs, on which the fused compiler and XLA must agree to the bit.

The values are small whole numbers, as integers or as floats, so no rounding can excuse a difference.
Set JAXNEURO_RANDOM_PROGRAMS to try more of them.
"""

import os
import random

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import TARGETS, assert_ptx_has_the_cpu_s_bits, assert_same

from jaxneuro.core.loops import steps_go_on
from jaxneuro.engines.fused import pooling

SEEDS = range(int(os.environ.get("JAXNEURO_RANDOM_PROGRAMS", 24)))
SHAPES = [(), (), (), (3,), (20,), (20,), (3, 20)]


def tame(x):
    return x % 23 - 11


class Writer:
    """Makes a program while JAX traces it. The same seed makes the same program each time."""

    def __init__(self, seed, pool, depth):
        self.random, self.pool, self.depth = random.Random(seed), list(pool), depth

    def pick(self, shape=None, dtype=None):
        shape = self.random.choice(SHAPES) if shape is None else shape
        fitting = [x for x in self.pool if x.shape == shape]
        # Recent values are preferred, so that long chains form and buffers are reused.
        x = self.random.choice(fitting[-3:] if self.random.random() < 0.6 else fitting)
        return x.astype(dtype or x.dtype)

    def index(self):
        return self.pick((), int)

    def arithmetic(self):
        x = self.pick()
        y, z = (self.pick(self.random.choice([x.shape, ()]), x.dtype) for _ in "yz")
        return self.random.choice([
            lambda: tame(x * y + z), lambda: tame(z - x * y), lambda: tame(x * y - z), lambda: tame(x + y),
            lambda: jnp.maximum(x, y), lambda: jnp.where(y > z, x, -x), lambda: abs(x) // (abs(y) + 1),
            lambda: jnp.clip(x, y, 5), lambda: jnp.where((x > 0) ^ (y <= z), y, x),
            lambda: x.astype(self.random.choice([np.int32, np.int64, np.float32, np.float64])),
        ])()  # fmt: skip

    def indexing(self):
        x, i = self.pick(self.random.choice([(3,), (20,), (3, 20)])), self.index()
        part = self.pick(x.shape[1:], x.dtype)
        return self.random.choice([
            lambda: x[i], lambda: x.at[i].set(part), lambda: x.at[2 * i].max(part), lambda: jnp.roll(x, 1, -1),
            lambda: lax.dynamic_update_index_in_dim(x, part, i, 0), lambda: tame(x.sum(0)), lambda: x[::-1],
            lambda: x[self.pick((3,), int)], lambda: lax.dynamic_slice_in_dim(x, i, 3), lambda: x.argmax(-1),
            lambda: tame(x @ self.pick(x.shape[-1:], x.dtype)),
        ])()  # fmt: skip

    def block(self, like):
        """A function from values like `like` to values like them. It may also read anything made so far."""
        seed, outer = self.random.random(), list(self.pool)

        def function(*args):
            inner = Writer(seed, [*outer, *args], self.depth - 1)
            inner.write(inner.random.randint(1, 5))
            return [inner.pick(x.shape, x.dtype) for x in like]

        return function

    def loop(self):
        start = [self.pick() for _ in range(self.random.randint(1, 3))]
        body, limit = self.block(start), self.random.choice([3, self.index() % 5])
        watched = self.random.random() < 0.5

        def again(carry):
            count, values = carry
            going = (count < limit) & (values[0].sum() % 4 != 0 if watched else True)
            return steps_go_on(going) if len(values) > 1 else going

        count, values = lax.while_loop(again, lambda c: (c[0] + 1, body(c[0], *c[1])), (jnp.array(0), start))
        self.pool += values
        return count

    def branch(self):
        like = [self.pick() for _ in range(self.random.randint(1, 3))]
        branches = [self.block(like) for _ in range(self.random.randint(2, 3))]
        *others, last = lax.switch(self.index() % 4 - 1, branches, *like)
        self.pool += others
        return last

    def write(self, count):
        kinds = [self.arithmetic, self.indexing] * 2 + ([self.loop, self.loop, self.branch] if self.depth else [])
        for _ in range(count):
            self.pool.append(self.random.choice(kinds)())


def exact_program(seed):
    rng = np.random.default_rng(seed)
    varying = [True, *(bool(v) for v in rng.random(len(SHAPES) - 1) < 0.5)]
    args = [
        rng.integers(-11, 12, (41, *shape) if v else shape).astype(rng.choice([np.int64, np.float64]))
        for shape, v in zip(SHAPES, varying, strict=True)
    ]

    def program(*args):
        writer = Writer(seed, args, depth=3)
        writer.write(8)
        return writer.pool[len(args) :][seed % 2 :: 2]

    return program, args, varying


@pytest.mark.parametrize("seed", SEEDS)
def test_exact_programs(seed):
    program, args, varying = exact_program(seed)
    target, lanes = TARGETS[seed % len(TARGETS)], [1, 4, 8, 16][seed % 4]
    assert_same(program, *args, varying=varying, target=target, lanes=lanes)


@pytest.mark.parametrize("seed", SEEDS)
def test_exact_programs_in_pools(seed, monkeypatch):
    monkeypatch.setattr(pooling, "is_worth_pooling", lambda program: True)
    program, args, varying = exact_program(seed)
    target, lanes = TARGETS[seed % len(TARGETS)], [1, 4, 8, 16][seed % 4]
    assert_same(program, *args, varying=varying, target=target, lanes=lanes)


@pytest.mark.parametrize("seed", SEEDS)
def test_exact_programs_as_ptx_that_pauses_after_every_trip(seed, cards):
    cards(kilohertz=0)
    program, args, varying = exact_program(seed)
    assert_ptx_has_the_cpu_s_bits(program, *args, varying=varying)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", range(3))
def test_smooth_programs(seed, dtype):
    """Chains of well-conditioned functions on [-2, 2], which must agree to rounding."""
    functions = [
        lambda x, y: jnp.sin(x) * y, lambda x, y: jnp.cos(x + y), lambda x, y: jnp.tanh(x * y),
        lambda x, y: jnp.exp(-x * x) - y / 2, lambda x, y: jnp.log(3 + x), lambda x, y: jnp.log1p(x * x),
        lambda x, y: jnp.expm1(x / 3), lambda x, y: 1 / jnp.cosh(x), lambda x, y: jnp.arctan2(x, 3 + y),
        lambda x, y: (3 + x) ** (y / 6), lambda x, y: x / (3 + y), lambda x, y: jnp.sqrt(1 + x * x / 2),
    ]  # fmt: skip

    def program(*values):
        choices, values = random.Random(seed), list(values)
        for _ in range(25):
            values.append(choices.choice(functions)(*choices.sample(values, 2)))
        return values

    x, y = np.random.default_rng(seed).uniform(-2, 2, (2, 200)).astype(dtype)
    assert_same(program, x, y, y[0], varying=[True, True, False], rtol=50 * np.finfo(dtype).eps)
