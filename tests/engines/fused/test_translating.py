"""The calls, loops and branches of a jaxpr, against XLA, and the digest that names a kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import assert_same

from jaxneuro.engines.fused import Kernel, Unsupported, translate
from jaxneuro.engines.fused.frontend import primitives

ROWS = np.random.default_rng(0).integers(1, 9, (21, 6)).astype(float)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, bar: (2 * bar,))


def running(total, x):
    return total + x.sum(), (total * x, total)


def mutated(x):
    cell = jax.new_ref(x)
    cell[1] += x[0]
    return cell[...]


def with_keys(x):
    keys = jax.random.split(jax.random.key(x[0].astype(int)), 3)
    return lax.scan(lambda total, key: (total + jax.random.randint(key, (), 0, 9), None), 0, keys)[0]


PROGRAMS = {
    "a scan": lambda x: lax.scan(running, 1.0, x.reshape(3, 2)),
    "a reversed scan": lambda x: lax.scan(running, 1.0, x.reshape(3, 2), reverse=True, unroll=2),
    "an unrolled scan": lambda x: lax.scan(running, 1.0, x.reshape(3, 2), unroll=True),
    "an unrolled, reversed scan": lambda x: lax.scan(running, 1.0, x.reshape(3, 2), reverse=True, unroll=True),
    "an unrolled scan that fills a large array": lambda x: lax.scan(running, 1.0, jnp.outer(x, x), unroll=True),
    "a scan of one row": lambda x: lax.scan(running, 1.0, x[None]),
    "an empty scan": lambda x: lax.scan(running, x[0], x[:0])[0],
    "a scan over keys": with_keys,
    "a loop under vmap": jax.vmap(
        lambda a: lax.while_loop(lambda c: c[0] < 20, lambda c: (c[0] + a, c[1] + 1), (a, jnp.zeros(3)))
    ),
    "a loop with variables that are not read": lambda x: lax.while_loop(
        lambda c: c[0] < 30, lambda c: (c[0] + c[1], c[1] + 1, c[2] * 2, c[3] + c[0]), tuple(x[:4])
    )[3],
    "branches with results that are not read": lambda x: lax.switch(
        x[0].astype(int) - 3, [lambda: (x[1], x[2]), lambda: (x[3], -x[1]), lambda: (x[4], x[4] * x[5])]
    )[1],
    "custom derivatives": jax.grad(jax.checkpoint(lambda x: (doubled(x) * jax.nn.relu(x - 4)).sum())),
    "a choice by platform": lambda x: lax.platform_dependent(x, tpu=jnp.negative, cpu=jnp.square, default=jnp.sin),
    "a mutable array": mutated,
}  # fmt: skip


@pytest.mark.parametrize("name", PROGRAMS)
def test_agrees_with_xla(name):
    assert_same(PROGRAMS[name], ROWS)


@pytest.mark.parametrize(("unroll", "loops"), [(False, 1), (2, 1), (3, 0), (4, 0), (True, 0)])
def test_a_loop_that_is_unrolled_in_full_is_written_out(unroll, loops):
    traced = jax.make_jaxpr(lambda x: lax.fori_loop(0, 3, lambda i, y: y * y + i, x, unroll=unroll))(1.0)
    assert [op.name for op in translate(traced).main().ops].count("while") == loops


def digest(function):
    return translate(jax.make_jaxpr(function)(ROWS[0])).digest


def test_every_change_shows_in_the_digest():
    table = np.arange(1000.0)
    changed = np.where(table == 500, 0, table)
    programs = [
        lambda x: x + 0.0, lambda x: x + -0.0, lambda x: x**2, lambda x: x**3, lambda x: x[1:3], lambda x: x[2:4],
        lambda x: x[0] - x[1], lambda x: x[1] - x[0], lambda x: x[0] < x[1], lambda x: x[0] <= x[1],
        lambda x: jnp.interp(x, table, table), lambda x: jnp.interp(x, table, changed),
        PROGRAMS["a scan"], PROGRAMS["a reversed scan"],
    ]  # fmt: skip
    assert len({digest(program) for program in programs}) == len(programs)


def test_the_digest_does_not_depend_on_what_was_translated_before(monkeypatch):
    def program(x):
        return jnp.sort(x).argmax() + jax.scipy.special.gammaln(x).sum()

    digests = set()
    for before in (lambda x: x, lambda x: jnp.sort(x) + x.argmax(), jax.scipy.special.gammaln):
        monkeypatch.setattr(primitives, "_known", {})
        digest(before)
        digests.add(digest(program))
    assert len(digests) == 1


def test_a_kernel_has_its_own_copy_of_a_table():
    table = np.ones(40)
    kernel = Kernel(translate(jax.make_jaxpr(lambda x: (x * table).sum())(1.0)), [True])
    table *= 2
    assert kernel([np.ones(1)], 1)[0] == 40


def test_parameters_that_only_compare_equal_are_told_apart():
    for zero in (0.0, -0.0):
        assert_same(lambda x, zero=zero: 1 / x.at[x.astype(int)].get(mode="fill", fill_value=zero), ROWS)


def test_a_token_is_refused():
    with pytest.raises(Unsupported, match="values of type"):
        digest(lambda x: (lax.create_token(), x)[1])
