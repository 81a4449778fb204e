"""From eigenvalues or multipliers to growth rates and types."""

import jax.numpy as jnp
from jax import Array

from ...numerics.vectors import descending_order

TYPES = ("none", "stable_node", "stable_focus", "saddle", "unstable_node", "unstable_focus", "non_hyperbolic")
NONE, STABLE_NODE, STABLE_FOCUS, SADDLE, UNSTABLE_NODE, UNSTABLE_FOCUS, NON_HYPERBOLIC = range(len(TYPES))
#: A growth rate within so many roundings of the spectrum's size has no sign that can be trusted.
_NEUTRAL_ROUNDINGS = 100
#: The two members of a complex pair tie. They are parted by this share of their rate, which is too little to reorder
#: others, with a floor for a rate of zero.
_TIE_BREAK, _TIE_FLOOR = 1e-9, 1e-6


def rates(values: Array, discrete: bool) -> Array:
    """The real parts of eigenvalues, or the logarithms of the sizes of multipliers."""
    if not discrete:
        return values.real
    return jnp.log(jnp.maximum(values.real**2 + values.imag**2, jnp.finfo(values.real.dtype).tiny)) / 2


def type_of(values: Array, discrete: bool) -> Array:
    """The index in `TYPES`. It is a focus if the eigenvalue nearest to neutral is complex."""
    growths, size = rates(values, discrete), 1 if discrete else (abs(values.real) + abs(values.imag)).max()
    nearest = jnp.argmin(abs(growths))
    spirals = values.imag[nearest] != 0
    stable, sink = (growths < 0).all(), STABLE_NODE + spirals
    kind = jnp.where(stable, sink, jnp.where((growths > 0).all(), UNSTABLE_NODE + spirals, SADDLE))
    neutral = abs(growths[nearest]) <= _NEUTRAL_ROUNDINGS * jnp.finfo(growths.dtype).eps * size
    return jnp.where(neutral, NON_HYPERBOLIC, kind).astype(jnp.int8)


def descending(values: Array, discrete: bool) -> Array:
    """Most unstable first. Of a complex pair, the upper one first."""
    keys = rates(values, discrete)
    return values[descending_order(keys + _TIE_BREAK * jnp.sign(values.imag) * (abs(keys) + _TIE_FLOOR))]
