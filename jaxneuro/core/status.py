"""Why a point failed."""

from collections.abc import Mapping
from enum import IntEnum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .aliases import Flag


class Status(IntEnum):
    """The `status` of a point. The numbers are stored in results, so they never change."""

    OK = 0
    #: The parameters lie outside the model's domain.
    INVALID_PARAMETERS = 1
    #: A state variable grew past the model's bound.
    DIVERGED = 2
    #: The equations gave NaN, as for the logarithm of a negative number.
    UNDEFINED = 3
    #: The point used up its steps.
    STEP_LIMIT = 4
    #: A search ended without an answer.
    NOT_CONVERGED = 5
    #: The scan has not reached this point.
    NOT_COMPUTED = 6
    #: Adaptive steps became too short to make progress.
    STALLED = 7
    #: Events followed one another without time passing.
    CHATTER = 8
    #: The analysis needs an oscillator, and the orbit settles on no cycle.
    NO_CYCLE = 9
    #: One delay held more steps, or more resets were on their way, than the point had room for.
    HISTORY_FULL = 10

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ")


def ok() -> Array:
    return jnp.zeros((), int)


def fail(status: Array | int, where: Flag, reason: Array | int) -> Array:
    """`reason` where the condition holds, unless the point has failed already."""
    return jnp.where((status == 0) & where, int(reason) if isinstance(reason, Status) else reason, status)


def conclude(values: Mapping[str, ArrayLike], status: ArrayLike) -> dict[str, Array]:
    """The values with their status. At a failed point floats become NaN, and integer codes 0."""
    blanked = {
        name: jnp.where(status == 0, value, jnp.nan if jnp.asarray(value).dtype.kind == "f" else 0)
        for name, value in values.items()
    }
    return {**blanked, "status": jnp.asarray(status, jnp.int8)}
