"""The loop over steps, in the form that suits the engine for which it is traced."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
#: The name under which `steps_go_on` appears in a trace.
STEPS_GO_ON = "steps_go_on"
_burst = ContextVar("burst", default=1)


@contextmanager
def in_bursts(steps: int) -> Iterator[None]:
    """Loops that are traced inside ask only after so many steps whether to go on.

    Under `vmap` on a GPU, that question costs three kernels and a wait for the host. The results are the same.
    """
    token = _burst.set(steps)
    try:
        yield
    finally:
        _burst.reset(token)


@jax.jit
def steps_go_on(condition: Array) -> Array:
    """Marks the condition of a loop in which points stay for very different numbers of steps.

    The fused engine finds it by this name, and may then give a lane another point as soon as its own is done.
    """
    return condition


def repeat(going: Callable[[T], Array], step: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`. In a burst, the steps after the condition has failed are computed and discarded."""
    if _burst.get() == 1:
        return lax.while_loop(going, step, first)

    def masked(_: Array, state: T) -> T:
        on = going(state)
        return jax.tree.map(lambda new, old: jnp.where(on, new, old), step(state), state)

    return lax.while_loop(going, lambda state: lax.fori_loop(0, _burst.get(), masked, state), first)
