"""What a flow's stepper carries from one step to the next, besides the state."""

from typing import Any, NamedTuple

from jax import Array

from .clock import Clock
from .control import Pace
from .events import Modes
from .stiffness import Stiffness
from .vectors import Vector


class Recent(NamedTuple):
    """The last event. `haste` grows while events follow with no time between, and at 1 that is chatter."""

    clock: Clock
    which: Array
    haste: Array


class Memory(NamedTuple):
    #: The field at the point.
    rate: Vector
    pace: Pace | None
    modes: Modes
    #: When each kick, and the drive's next beat, is due.
    timers: tuple[Clock, ...]
    attempts: Array
    recent: Recent
    on_section: Any
    #: Only for the solver "auto".
    stiffness: Stiffness | None
