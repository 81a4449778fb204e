"""Each kind of operation, against XLA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import TARGETS, assert_ptx_has_the_cpu_s_bits, assert_same, fused, module

from jaxneuro.engines.fused import Kernel
from jaxneuro.engines.fused.target import Target

POINTS = 37


def whole_numbers(*shape, seed=0):
    """Floats on which sums and products are exact, so both engines must agree to the bit."""
    return np.random.default_rng(seed).integers(-9, 10, (POINTS, *shape)).astype(float)


@pytest.fixture(params=["cpu", "ptx"])
def compare(request):
    """Each CPU's code against XLA, or the PTX against the CPU's."""
    if request.param == "cpu":
        return lambda *args: [assert_same(*args, target=target) for target in TARGETS]
    request.getfixturevalue("cards")()
    return assert_ptx_has_the_cpu_s_bits


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint32, np.int64, np.uint64])
def test_integers_at_their_edges(dtype, compare):
    info = np.iinfo(dtype)
    edges = [v for v in (info.min, -7, -1, 0, 1, 3, info.bits - 1, info.bits, 100, info.max) if v >= info.min]
    x, y = np.array(list(itertools.product(edges, repeat=2)), dtype).T
    binary = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.lt, lax.ge, lax.bitwise_xor]
    binary += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic, jnp.floor_divide, jnp.mod]
    unary = [jnp.abs, jnp.sign, jnp.negative, jnp.invert]
    casts = [np.float32, np.float64, np.int16, np.uint64, bool]
    compare(lambda x, y: [f(x, y) for f in binary] + [f(x) for f in unary] + [x.astype(t) for t in casts], x, y)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floats_at_their_edges(dtype, compare):
    edges = [np.nan, -np.inf, -1e30, -2.5, -0.5, -0.0, 0, 0.49999997, 0.5, 1.5, 2**31, 3e9, 2.0**63, np.inf]
    x, y = np.array(list(itertools.product(edges, repeat=2)), dtype).T
    binary = [
        lax.max,
        lax.min,
        lax.lt,
        lax.le,
        lax.eq,
        lax.ne,
        jnp.mod,
        jnp.copysign,
        lambda x, y: lax.clamp(y, x, y + 1),
    ]
    unary = [jnp.sign, jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.trunc, jnp.isfinite, jnp.isnan, jnp.signbit]
    unary += [lambda x: jnp.maximum(x, 0), lambda x: jnp.minimum(1, x)]
    casts = [np.int32, np.int64, np.uint32, np.uint8, bool, np.float32]
    compare(lambda x, y: [f(x, y) for f in binary] + [f(x) for f in unary] + [x.astype(t) for t in casts], x, y)


def test_rarer_functions():
    names = ["tan", "arcsin", "arccos", "arcsinh", "arctanh", "cbrt", "exp2", "log2", "log10", "square"]
    functions = [getattr(jnp, name) for name in names] + [jax.nn.sigmoid, lax.rsqrt, lax.erf, lax.erfc]
    assert_same(lambda x: [f(x) for f in functions] + [jnp.arccosh(x + 1)], np.linspace(0.01, 0.99, 50), rtol=1e-14)


def test_random_numbers_match_to_the_bit():
    assert_same(lambda seed: jax.random.bits(jax.random.key(seed), (3,)), np.arange(POINTS))


ARRAY_PROGRAMS = {
    "transpose": lambda a, i: a.T,
    "reshape": lambda a, i: a.T.reshape(a.shape) + a.reshape(-1)[1],
    "slice": lambda a, i: a[1:, ::2],
    "reverse": lambda a, i: a[::-1],
    "broadcast": lambda a, i: a[:, None, :] * a[:, :1, None],
    "concatenate": lambda a, i: jnp.concatenate([a, a[:, :0], a[:, :1], 2 * a], axis=1),
    "pad": lambda a, i: lax.pad(a, 7.0, [(1, -1, 0), (-1, 2, 1)]),
    "iota": lambda a, i: jnp.tril(a) + jnp.eye(*a.shape),
    "roll": lambda a, i: jnp.roll(a, i, axis=1),
    "row": lambda a, i: a[i],
    "element": lambda a, i: a[i, 1 - i],
    "window": lambda a, i: lax.dynamic_slice(a, (i, -i), (2, 2)),
    "gather": lambda a, i: a[jnp.array([i, 0, 1 - i])][:, jnp.array([1, i])],
    "gather with fill": lambda a, i: jnp.take(a, i + jnp.arange(3), axis=1),
    "batched gather": lambda a, i: jnp.take_along_axis(a, (jnp.arange(len(a))[:, None] + i) % 2, axis=1),
    "set": lambda a, i: (a.at[i, 1].set(5), a),
    "add row": lambda a, i: a.at[i].add(a[0]),
    "add twice": lambda a, i: a.at[jnp.array([i, 1, i]), :2].add(1),
    "batched set": lambda a, i: jax.vmap(lambda row, j: row.at[j].set(0))(a, i + jnp.arange(len(a))),
    "update": lambda a, i: lax.dynamic_update_slice(a + 1, a[:2, :2], (i, i)),
    "reduce": lambda a, i: (a.sum(), a.max(axis=0), a.min(axis=1), (a > 8).any(axis=1), (a > -9).all()),
    "argmax": lambda a, i: (a.argmax(), a.argmin(axis=1)),
    "running": lambda a, i: (a.cumsum(axis=1), lax.cummax(a, axis=0, reverse=True)),
    "products": lambda a, i: (a @ a.T, a[0] @ a[1], jnp.einsum("ij,ij->i", a, a), jnp.outer(a[0], a[1])),
    "booleans": lambda a, i: (a > 0).at[i, 0].set(True)[1 - i] ^ (np.arange(a.shape[1]) % 3 == 0),
    "table": lambda a, i: (jnp.asarray(np.arange(100.0) ** 2)[7 * i], jnp.asarray(np.arange(40) % 3 == 0)[i]),
    "scan": lambda a, i: lax.scan(lambda c, row: (c + row, c * i), a[0], a),
    "empty": lambda a, i: (a[:0], a[:0].sum()),
}


@pytest.mark.parametrize("shape", [(3, 4), (5, 18)], ids=["registers", "memory"])
@pytest.mark.parametrize("name", ARRAY_PROGRAMS)
def test_arrays(name, shape):
    a, i = whole_numbers(*shape), np.arange(POINTS) - POINTS // 2
    assert_same(ARRAY_PROGRAMS[name], a, i)
    assert_same(ARRAY_PROGRAMS[name], a[0], i, varying=[False, True])
    assert_same(ARRAY_PROGRAMS[name], a, i[20], varying=[True, False])


def collatz(n):
    def step(carry):
        n, count, trail = carry
        return lax.cond(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1), count + 1, trail.at[count % 20].add(n)

    return lax.while_loop(lambda carry: carry[0] != 1, step, (n, 0, jnp.zeros(20, int)))


def swapping_buffers(n):
    start = jnp.arange(20)
    step = lambda i, pair: (pair[1].at[i].add(n), pair[0])  # noqa: E731
    return lax.fori_loop(0, n, step, (start, -start)), start


def one_buffer_in_two_slots(n):
    def step(i, pair):
        both = pair[0].at[i].set(n) + pair[1]
        return both, both

    return lax.fori_loop(0, n % 5, step, (jnp.arange(20),) * 2)


def nested_loops_sharing_a_buffer(n):
    def outer(i, trail):
        return lax.fori_loop(
            0, 3, lambda j, t: lax.fori_loop(0, (n + i) % 3, lambda k, t: t.at[i + j + k].add(1), t), trail
        )

    return lax.fori_loop(0, n % 7, outer, jnp.zeros(20, int))


def loop_in_a_branch(n):
    return lax.cond(n > 0, lambda: n, lambda: lax.while_loop(lambda k: k != n, lambda k: k - 1, 50))


def switch_out_of_range(n):
    return lax.switch(n - 9, [lambda a: a + n, lambda a: a.at[n].set(0), lambda a: a], jnp.arange(20))


@pytest.mark.parametrize(
    "program",
    [collatz, swapping_buffers, one_buffer_in_two_slots, nested_loops_sharing_a_buffer,
     loop_in_a_branch, switch_out_of_range],
)  # fmt: skip
def test_control_flow(program):
    for target in TARGETS:
        assert_same(program, np.arange(1, POINTS), target=target)
    assert_same(program, np.arange(1, POINTS), lanes=1)


def test_arrays_and_control_flow_as_ptx(cards):
    seen = cards(kilohertz=0)
    a, i = whole_numbers(5, 18), np.arange(POINTS) - POINTS // 2
    for varying, args in (([True, True], (a, i)), ([False, True], (a[0], i))):
        assert_ptx_has_the_cpu_s_bits(lambda a, i: [f(a, i) for f in ARRAY_PROGRAMS.values()], *args, varying=varying)
    programs = [collatz, swapping_buffers, one_buffer_in_two_slots, nested_loops_sharing_a_buffer, loop_in_a_branch]
    seen.reset()
    assert_ptx_has_the_cpu_s_bits(lambda n: [f(n) for f in (*programs, switch_out_of_range)], np.arange(1, POINTS))
    assert seen.launches > 111  # the steps that Collatz's sequence takes from 27


def test_arrays_that_are_not_needed_together_share_their_memory():
    def point(a):
        for k in range(20):
            a = jnp.roll(a, 1) + a[::-1] * a[k]
        return a

    a = whole_numbers(100)
    kernel = Kernel(module(point, [a], [True]), [True], lanes=4)
    assert kernel.source.scratch_bytes <= 4 * a[0].nbytes * 4


def test_lanes_that_skip_a_branch_do_not_keep_its_loop_alive():
    def point(n):
        return lax.cond(n > 0, lambda: lax.while_loop(lambda k: k != n, lambda k: k + 1, 0), lambda: n)

    np.testing.assert_array_equal(fused(point, np.arange(-5, 6))[0], np.arange(-5, 6))


def test_bits_do_not_depend_on_lanes_or_on_which_inputs_vary():
    def point(a, b):
        step = lambda i, x: (3.9 + a * b) * x * (1 - x) + 1e-3 * jnp.sin(jnp.exp(a) * b + x)  # noqa: E731
        return lax.fori_loop(0, 500, step, a**b / 2)

    a, b = np.linspace(0.1, 0.2, POINTS), np.full(POINTS, 0.3)
    [expected] = fused(point, a, b)
    np.testing.assert_array_equal(fused(point, a, b, lanes=1)[0], expected)
    np.testing.assert_array_equal(fused(point, a, b[0], varying=[True, False], lanes=4)[0], expected)


def test_subnormals_are_flushed_inside_the_kernel_and_only_there():
    [decayed] = fused(lambda x: lax.fori_loop(0, 1030, lambda i, x: x / 2, x), np.ones(3))
    assert not decayed.any()
    assert np.float64(1e-300) * 1e-15 > 0


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin", "riscv64-unknown-linux-gnu"])
def test_compiles_for_other_architectures(triple):
    def point(n):
        return collatz(n), jnp.sin(n) ** jnp.tanh(n)

    kernel = Kernel(module(point, [np.arange(3)], [True]), [True], lanes=4)
    compiled, machine = Target(triple).build(kernel.source.text)
    assembly = machine.emit_assembly(compiled)
    assert "kernel" in assembly
    assert triple.startswith("riscv") or (".2d" in assembly and "FPCR" in assembly.upper())
