"""The one interface through which anything is stepped. Measures see maps and flows only through it."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ..core.loops import repeat
from ..core.status import Status, fail
from .clock import Clock
from .system import Reader, Space
from .tangents import Frame
from .vectors import Vector, every, some

T = TypeVar("T")


class Point(NamedTuple):
    """Where an orbit is."""

    clock: Clock
    state: Vector
    #: The whole turns that each angle has made.
    laps: Vector
    frame: Frame
    #: A failure that the state itself does not show. `Stepper.status` has the whole truth.
    status: Array
    #: The stepper's own.
    memory: Any


class Mark(NamedTuple):
    """Something that may have happened during a step. The time and state mean nothing unless it did."""

    happened: Any
    #: The time from the start of the step.
    offset: Array
    state: Vector
    #: How many times, where a step can hold several.
    times: Any = 1


@dataclass
class Step(abc.ABC):
    """One step of an orbit: a smooth arc, a jump, both or (if the solver rejected it) neither."""

    before: Point
    after: Point
    dt: Any

    def visited(self) -> list[Vector]:
        """The state before any jump, and after it."""
        return [self.after.state]

    @abc.abstractmethod
    def fired(self) -> Mark:
        """The spikes that the model declares by itself, such as its resets."""

    @abc.abstractmethod
    def crossing(self, reader: Reader, level: Any, rearm: Any, armed: Array) -> tuple[Mark, Array]:
        """An upward crossing of `level` while armed, and whether the next would count."""

    @abc.abstractmethod
    def peak(self, reader: Reader, rising: Array, above: Any) -> tuple[Mark, Array]:
        """A local maximum higher than `above`, and whether the variable is rising afterwards."""

    @abc.abstractmethod
    def beat(self) -> Mark:
        """The start of a new period of the drive. Only for a stepper that has a `drive`."""

    @abc.abstractmethod
    def integral(self, reader: Reader) -> Array:
        """The variable summed over the time of the step."""


class Stepper(abc.ABC):
    """Follows the orbit of one model."""

    space: Space
    #: The period of the clock that paces the system (one step, for a map), or None if nothing does.
    drive: Any
    #: Whether the system declares spikes by itself, for `Step.fired`.
    fires: bool
    #: How many Lyapunov exponents are zero on any orbit that keeps moving: 1 for an autonomous flow.
    neutral: int
    #: Whether a constant state has a period: a map's fixed point has, a flow's equilibrium has not.
    closes_at_rest: bool
    #: Whether a constant state means rest. For the section map of a flow it means a cycle.
    can_rest: bool = True
    #: The defaults of `Period`: how closely an orbit must return, and how many marks a cycle may have.
    tolerance: float
    longest: int

    @property
    def dimension(self) -> int:
        """The number of Lyapunov exponents."""
        return self.space.dimension - sum(self.space.passive)

    @abc.abstractmethod
    def start(self) -> Point: ...

    @abc.abstractmethod
    def with_tangents(self, point: Point, vectors: list[Vector]) -> Point: ...

    @abc.abstractmethod
    def advance(self, point: Point, until: Clock) -> Step:
        """One step, which does not pass `until`."""

    @abc.abstractmethod
    def noise(self, value: Array) -> Array:
        """The change in a variable that numerical error alone could explain."""

    @abc.abstractmethod
    def yardstick(self, value: Array, excursion: Array) -> Array:
        """The length by which a return to `value` is judged, after the variable has been `excursion` away."""

    def with_longest_step(self, longest: Any) -> "Stepper":
        """A copy whose adaptive steps are bounded by a traced value."""
        return self

    def moved(self, point: Point, state: Vector) -> Point:
        """The point with another state and no tangents. A change of the drive's period leaves it at the same phase."""
        return point._replace(state=state, frame=())

    def velocity(self, t: Array, state: Vector) -> Vector | None:
        """The field of a flow. A map has none."""
        return None

    def repeats(self, point: Point, period: Array, start: Any, stop: Any) -> Any:
        """Whether the equations themselves have this period, from one time to another."""
        return True

    def hides_turns(self, place: int) -> bool:
        """Whether the model reduces this angle itself, so that its turns cannot be counted."""
        return False

    def settings(self) -> dict[str, Any]:
        return {}

    def failures(self, point: Point) -> list[tuple[Any, Status]]:
        """The ways in which the point may have failed, the most telling first."""
        inside = every(abs(x) < self.space.model.bound for x in point.state)
        return [(some(jnp.isnan(x).any() for x in point.state), Status.UNDEFINED), (~inside, Status.DIVERGED)]

    def status(self, point: Point) -> Array:
        status = point.status
        for failed, reason in self.failures(point):
            status = fail(status, failed, reason)
        return status

    def follow(
        self,
        point: Point,
        until: Clock,
        watch: Callable[[T, Step], T],
        seen: T,
        done: Callable[[Point], Any] | None = None,
    ) -> tuple[Point, T]:
        """Step until the time is up, the point fails or it is `done`, and fold `watch` over the steps."""

        def going(carry: tuple[Point, T]) -> Array:
            point = carry[0]
            # A NaN is outside the bound too, so the first failure needs no test of its own.
            stopped = some([*(failed for failed, _ in self.failures(point)[1:]), done(point) if done else False])
            return (until.since(point.clock) > 0) & (point.status == 0) & ~stopped

        def go(carry: tuple[Point, T]) -> tuple[Point, T]:
            step = self.advance(carry[0], until)
            return step.after, watch(carry[1], step)

        return repeat(going, go, (point, seen))

    def run_to(self, point: Point, until: Clock) -> Point:
        return self.follow(self.coast(point, until), until, lambda nothing, step: None, None)[0]

    def coast(self, point: Point, until: Clock) -> Point:
        """Most of the way, by a shorter route that nothing can watch, if the stepper has one."""
        return point
