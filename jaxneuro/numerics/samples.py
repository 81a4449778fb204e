"""Straight lines through samples.

Each function is compiled, and its name begins with `_smooth`, so it stays one term of a traced field.
`dynamics/fields/pulses.py` knows the two names, and ends a step at every sample.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .vectors import real


def _pair(values: Array, index: Array) -> tuple[Array, Array]:
    first, second = lax.dynamic_slice_in_dim(values, index, 2, allow_negative_indices=False)
    return first, second


@functools.partial(jax.jit, static_argnums=2)
def _smooth_even_samples(position: Array, values: Array, holds: bool) -> Array:
    """The position is counted in samples. Beyond the ends it `holds` their values, or else goes on straight."""
    position = jnp.clip(position, 0, len(values) - 1) if holds else position
    cell = jnp.clip(jnp.floor(jnp.nan_to_num(position)), 0, len(values) - 2)
    first, second = _pair(values, cell.astype(int))
    return first + (position - cell) * (second - first)


@jax.jit
def _smooth_uneven_samples(t: Array, times: Array, values: Array) -> Array:
    """Beyond the ends it holds their values."""
    cell = jnp.clip(jnp.searchsorted(times, t, side="right") - 1, 0, len(values) - 2)
    (start, end), (first, second) = _pair(times, cell), _pair(values, cell)
    return first + (jnp.clip(real(t), times[0], times[-1]) - start) / (end - start) * (second - first)


even_samples, uneven_samples = _smooth_even_samples, _smooth_uneven_samples
