"""The device by which a root gets its implicit derivative: a last Newton step that changes no value."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def only_derivative(x: Array) -> Array:
    """Zero, with the derivative of x."""
    return jnp.zeros_like(x)


only_derivative.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))
