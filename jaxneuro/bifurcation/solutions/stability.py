"""From eigenvalues or multipliers to growth rates and types."""

import jax.numpy as jnp
from jax import Array

from ...numerics.vectors import descending_order

TYPES = ("none", "stable_node", "stable_focus", "saddle", "unstable_node", "unstable_focus", "non_hyperbolic")


def rates(values: Array, discrete: bool) -> Array:
    """The real parts of eigenvalues, or the logarithms of the sizes of multipliers."""
    return (
        jnp.log(jnp.maximum(values.real**2 + values.imag**2, jnp.finfo(values.real.dtype).tiny)) / 2
        if discrete
        else values.real
    )


def type_of(values: Array, discrete: bool) -> Array:
    """The index in `TYPES`. It is a focus if the eigenvalue nearest to neutral is complex."""
    growths, size = rates(values, discrete), 1 if discrete else (abs(values.real) + abs(values.imag)).max()
    nearest = jnp.argmin(abs(growths))
    spirals = values.imag[nearest] != 0
    kind = jnp.where((growths < 0).all(), 1 + spirals, jnp.where((growths > 0).all(), 4 + spirals, 3))
    return jnp.where(abs(growths[nearest]) <= 100 * jnp.finfo(growths.dtype).eps * size, 6, kind).astype(jnp.int8)


def descending(values: Array, discrete: bool) -> Array:
    """Most unstable first. Of a complex pair, the upper one first."""
    keys = rates(values, discrete)
    return values[descending_order(keys + 1e-9 * jnp.sign(values.imag) * (abs(keys) + 1e-6))]
