"""Models that are extended along a line."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...core.aliases import PyTree, Real
from ...core.errors import InputError, check_number
from ...core.model import Model
from ...numerics.vectors import real

#: A centred difference needs three cells. The upper limit refuses a mistyped size before it fills the memory.
_FEWEST_SITES, _MOST_SITES = 3, 10**6


class Medium(Model):
    """A line of `sites` cells. Mix it into a `Flow` or a `Map` whose variables have one value for each cell."""

    sites: eqx.AbstractVar[int]
    length_unit: ClassVar[str] = ""

    def __check_init__(self) -> None:
        check_number("sites", self.sites, whole=True)
        if not _FEWEST_SITES <= self.sites <= _MOST_SITES:
            raise InputError(f"sites must lie between 3 and a million, not {self.sites}")

    @abc.abstractmethod
    def spacing(self) -> Real:
        """The distance from one cell to the next."""

    def positions(self) -> Array:
        """The middle of each cell."""
        return (jnp.arange(self.sites) + 0.5) * real(self.spacing())

    def everywhere(self, state: PyTree) -> PyTree:
        """A state of single numbers or of arrays, with one value for each cell."""
        for part in jax.tree.leaves(state):
            if jnp.shape(part) not in ((), (self.sites,)):
                raise InputError(f"the initial state has shape {jnp.shape(part)}, but there are {self.sites} sites")
        return jax.tree.map(lambda part: jnp.broadcast_to(real(part), (self.sites,)), state)

    def share_below(self, x: Real) -> Array:
        """How much of each cell lies to the left of x."""
        return jnp.clip(x / self.spacing() - jnp.arange(self.sites), 0, 1)

    def laplacian(self, u: Array, ring: bool = False) -> Array:
        """The second derivative in space by centred differences, with sealed ends or round a ring."""
        padded = jnp.concatenate([u[-1:], u, u[:1]] if ring else [u[:1], u, u[-1:]])
        return (padded[2:] + padded[:-2] - 2 * u) * (1 / self.spacing() ** 2)
