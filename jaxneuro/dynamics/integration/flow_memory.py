"""What a flow's stepper carries from one step to the next, besides the state."""

from typing import NamedTuple

from jax import Array

from ...core.aliases import PyTree
from ...numerics.vectors import Vector
from ..solvers.clock import Clock
from ..solvers.control import ControllerState
from ..solvers.stiffness import Stiffness
from .events import Modes


class Recent(NamedTuple):
    """The last event. `zeno` grows while events follow with no time between. At 1 the point fails with chatter."""

    clock: Clock
    which: Array
    zeno: Array

    # A user's `Measure` may reach this under the name that it was released with.
    @property
    def haste(self) -> Array:
        return self.zeno


class Pacing(NamedTuple):
    """Where a noisy flow is on its grid of steps."""

    #: The number of the step and of the piece of it, which together count the noise, and the time that it has left.
    number: Array
    piece: Array
    left: Array
    #: The length of a step, and of the first.
    h: Array
    first: Array
    #: The number of the step at which a chosen length is next reviewed, and the length before the last review.
    review: Array
    earlier: Array
    #: Only if the step is chosen: the size of each part of the state, or the largest that it has been.
    sizes: Vector


class Memory(NamedTuple):
    #: The field at the point.
    rate: Vector
    controller: ControllerState | None
    modes: Modes
    #: When each kick, and the drive's next beat, is due.
    timers: tuple[Clock, ...]
    attempts: Array
    recent: Recent
    on_section: Array
    #: Only for the solver "auto".
    stiffness: Stiffness | None
    #: Only for fixed steps in stretches: the count of attempts up to which each stretch is a single step.
    singly_until: Array | None = None
    #: Only under noise.
    pacing: Pacing | None = None
    #: Only with delays: see `delays.past`.
    past: PyTree = None

    # A user's `Measure` may reach this under the name that it was released with.
    @property
    def pace(self) -> ControllerState | None:
        return self.controller
