"""Piecewise fields. A step never straddles a switch: it holds its side, and the change is an event."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ...core.aliases import Real
from ...core.errors import InputError
from ...numerics.vectors import real

T = TypeVar("T")
Sides = tuple[Array, ...]
#: The sides to hold, a function from a switch's number and level to its side, or None for the true ones.
Held = Sides | Callable[[int, Array], Array] | None

#: While a field is traced: the sides to hold, and the levels met so far.
_tracing: ContextVar[tuple[Held, list[Array]] | None] = ContextVar("switches", default=None)


def switch(level: Real, above: T, below: T) -> T:
    """`above` where `level` > 0, otherwise `below`: a `jnp.where` that the solver knows about.

    Use it in `Flow.field` or a reset's `when`, with a level that is smooth in the time and the state. Each side must be
    defined a little beyond the switch. An orbit that would slide along it ends with the status chatter.
    """
    if jnp.result_type(level) == jnp.bool_:
        raise InputError("the level of a switch is a number that changes sign: write x - 1, not x > 1")
    side, context = jnp.asarray(level) > 0, _tracing.get()
    if context is not None:
        held, levels = context
        if held is not None:
            side = held(len(levels), real(level)) if callable(held) else held[len(levels)]
        levels.append(real(level))
        if levels[-1].ndim:
            raise InputError("the level of a switch must be one number; give each element a switch of its own")
    return jax.tree.map(lambda a, b: jnp.where(side, a, b), above, below)


def with_sides(function: Callable[[], T], sides: Held) -> tuple[T, tuple[Array, ...]]:
    """The function's value with its switches held at `sides`, and their levels."""
    levels: list[Array] = []
    token = _tracing.set((sides, levels))
    try:
        value = function()
    finally:
        _tracing.reset(token)
    if isinstance(sides, tuple) and len(levels) != len(sides):
        raise InputError("switch must be called by the field itself, not inside jax.jit, a loop or a branch")
    return value, tuple(levels)
