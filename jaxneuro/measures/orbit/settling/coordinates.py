"""The state as one array of comparable numbers, and what Newton's method has proved about an attractor."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....dynamics.integration.stepper import Stepper
from ....dynamics.systems.scales import flat
from ....numerics.linear import stack, unstack
from ....numerics.vectors import Vector, descending_order, real

#: Newton's method needs a dense Jacobian, whose columns for a cycle each cost a turn. Larger models just wait.
MOST_VARIABLES = 64


class Attractor(NamedTuple):
    #: Whether it is an equilibrium or a cycle that attracts the orbit. Nothing else means anything unless it is.
    proved: Array
    state: Vector
    #: 0 at rest.
    period: Array
    #: At rest, a time in which nothing can happen and that no step finds too long.
    moment: Array
    #: The Lyapunov exponents, largest first. NaN for those that the multipliers do not resolve.
    exponents: Array
    #: For a cycle, how many times the solver's error it may be off: the inverse of the multipliers' distance from 1.
    condition: Array

    @classmethod
    def none(cls, stepper: Stepper, state: Vector) -> "Attractor":
        count = stepper.most_exponents if stepper.space.dimension <= MOST_VARIABLES else 1
        return cls(jnp.array(False), state, real(0), real(0), jnp.full(count, real(jnp.nan)), real(jnp.inf))


class Coordinates:
    """The elements that take part in the dynamics, each over its size."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, space = stepper, stepper.space
        counts = [x.size for x in space.initial]
        passive, ignored = (
            np.repeat(flags or False, counts if flags else sum(counts)) for flags in (space.passive, stepper.ignored)
        )
        self.active = np.flatnonzero(~passive & ~ignored)
        self.sums = int((ignored & ~passive).sum())
        self.sizes = flat(stepper.scales.sizes, space.initial)

    def __len__(self) -> int:
        return len(self.active)

    def of(self, x: Vector) -> Array:
        whole = stack(x) / self.sizes
        return whole if len(whole) == len(self) else jnp.stack([whole[i] for i in self.active])

    def vector(self, y: Array) -> Vector:
        """A displacement, as a state."""
        places = {int(place): i for i, place in enumerate(self.active)}
        if len(y) < len(self.sizes):
            y = jnp.stack([y[places[i]] if i in places else real(0) for i in range(len(self.sizes))])
        return unstack(y * self.sizes, self.stepper.space.initial)

    def moved(self, x: Vector, y: Array) -> Vector:
        return tuple(a + b for a, b in zip(x, self.vector(y), strict=True))

    def exponents(self, rates: Array) -> Array:
        """Sorted, with a zero for each sum. Minus infinity stands for one that is not resolved, and becomes NaN."""
        rates = jnp.pad(rates, (0, self.sums))
        rates = rates[descending_order(rates)][: self.stepper.dimension]
        return jnp.where(jnp.isfinite(rates), rates, jnp.nan)
