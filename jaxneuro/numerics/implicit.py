"""Implicit differentiation of a root.

At a root of f(x, p), the Newton step −f_x⁻¹ f is zero, and with x held fixed its derivative is −f_x⁻¹ f_p, which is
dx/dp. So adding `only_derivative(step)` gives a root its derivative, changes no value, and differentiates no iteration.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..core.aliases import Flag


@jax.custom_jvp
def only_derivative(x: Array) -> Array:
    """Zero, with the derivative of x."""
    return jnp.zeros_like(x)


only_derivative.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))


@jax.custom_jvp
def undefined_derivative(where: Flag, x: Array) -> Array:
    """x. Where the flag is set, any forward derivative of it but zero becomes NaN."""
    return x


undefined_derivative.defjvp(lambda given, dots: (given[1], jnp.where(given[0] & (dots[1] != 0), jnp.nan, dots[1])))


@jax.custom_jvp
def unknown_derivative(where: Flag, x: Array) -> Array:
    """x. Where the flag is set, every forward derivative of it is NaN."""
    return x


unknown_derivative.defjvp(lambda given, dots: (given[1], jnp.where(given[0], jnp.nan, dots[1])))
