"""Large arrays are written in place, unmasked or not at all where that is safe. These programs test its limits."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from kernels import assert_ptx_has_the_cpu_s_bits, assert_same

random = np.random.default_rng(0)
ROWS, TRIPS = random.integers(-9, 9, (13, 40)).astype(float), np.arange(13) % 5


def repeated(trips, body, first):
    """A loop that the lanes leave at different times."""
    return lax.while_loop(lambda c: c[0] < trips, lambda c: (c[0] + 1, body(c[0], c[1])), (0, first))[1]


def test_a_lane_that_has_left_a_loop_keeps_what_an_inner_loop_goes_on_changing_in_place():
    def in_place(i, x):
        return lax.fori_loop(0, 3, lambda j, y: lax.dynamic_update_index_in_dim(y, y[j + 1] + i + 1, j, 0), x)

    def from_a_table(i, x):
        def stage(j, table):
            return lax.dynamic_update_index_in_dim(table, x + table[j - 1], j, 0)

        return lax.fori_loop(1, 4, stage, jnp.full((4, len(x)), 1.0 + i))[3]

    def nested(i, x):
        return repeated(x[0] % 3, in_place, x + 1)

    assert_same(lambda x, n: [repeated(n, body, x) for body in (in_place, from_a_table, nested)], ROWS, TRIPS)


def test_a_reshaped_array_is_read_before_it_is_overwritten():
    def crosswise(x):
        a, b = x + 2, jnp.stack([x, 2 * x, 3 * x])
        row = a.reshape(1, -1)
        a = lax.dynamic_update_slice(a, -x[:20], (3,))
        return a, lax.dynamic_update_slice(b, row, (1, 0))

    def two_rows(x):
        first, second = (x + 1)[None], (x - 1)[None]
        table = lax.dynamic_update_slice(jnp.zeros((3, len(x))), first, (0, 0))
        return lax.dynamic_update_slice(table, second, (2, 0))

    assert_same(lambda x: (crosswise(x), two_rows(x)), ROWS)


def test_an_array_of_one_number_survives_loops_branches_and_updates():
    def filled(x, n):
        flat = jnp.full(len(x), x[0])
        grown = repeated(n, lambda i, y: y.at[i].add(1), flat)
        return flat, grown, lax.cond(n > 1, lambda: jnp.full(len(x), x[1]), lambda: flat)[n], jnp.sort(flat)

    assert_same(filled, ROWS, TRIPS)


def test_a_constant_that_only_a_gpu_stores_gives_the_same_bits(cards):
    cards()
    assert_ptx_has_the_cpu_s_bits(lambda x: [x**2.0, x**3.0, x / 3.0], abs(ROWS) / 7 + 0.5)
