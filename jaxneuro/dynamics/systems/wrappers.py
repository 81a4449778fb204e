"""What a model that is built around a cell has in common with that cell."""

import copy
from typing import ClassVar, Self

import equinox as eqx

from ...core.aliases import Flag
from ...core.errors import InputError
from ...core.model import Model, source_of
from ...core.parameters import name_of
from .flows import Flow


class AroundCell(Model):
    """The cell's parameters keep their names. A subclass declares the field `cell`, with the metadata `INLINE`."""

    cell: eqx.AbstractVar[Flow]
    #: Its name is the cell's with this before it.
    prefix: ClassVar[str]

    ignores_case = property(lambda self: getattr(self.cell, "ignores_case", False))
    loaded_from = property(lambda self: source_of(self.cell))
    name = property(lambda self: self.prefix + name_of(self.cell))
    noise_is_off = property(lambda self: getattr(self.cell, "noise_is_off", False))
    noise_seed = property(lambda self: self.cell.noise_seed)
    time_unit = property(lambda self: self.cell.time_unit)

    @classmethod
    def checked(cls, cell: object) -> Flow:
        if not isinstance(cell, Flow):
            given = name_of(cell) if isinstance(cell, Model) else repr(cell)
            raise InputError(f"{cls.__name__} needs a flow, such as jn.models.HodgkinHuxley(), and {given} is none")
        return cell

    def has_noise(self) -> bool:
        return self.cell.has_noise()

    def without_noise(self) -> Self:
        other = copy.copy(self)
        object.__setattr__(other, "cell", self.cell.without_noise())
        return other

    def domain(self) -> dict[str, Flag]:
        return self.cell.domain()
