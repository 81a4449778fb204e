"""What a flow's stepper carries from one step to the next, besides the state."""

from typing import Any, NamedTuple

from jax import Array

from ...numerics.vectors import Vector
from ..solvers.clock import Clock
from ..solvers.control import ControllerState
from ..solvers.stiffness import Stiffness
from .events import Modes


class Recent(NamedTuple):
    """The last event. `zeno` grows while events follow with no time between, and at 1 that is chatter."""

    clock: Clock
    which: Array
    zeno: Array

    @property
    def haste(self) -> Array:  # its released name
        return self.zeno


class Memory(NamedTuple):
    #: The field at the point.
    rate: Vector
    controller: ControllerState | None
    modes: Modes
    #: When each kick, and the drive's next beat, is due.
    timers: tuple[Clock, ...]
    attempts: Array
    recent: Recent
    on_section: Any
    #: Only for the solver "auto".
    stiffness: Stiffness | None

    @property
    def pace(self) -> ControllerState | None:  # its released name
        return self.controller
