"""The one interface through which anything is stepped. Measures see maps and flows only through it."""

import abc
import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.aliases import Flag, Real
from ...core.compilation import is_traced
from ...core.loops import repeat, steps_go_on
from ...core.renaming import renamed
from ...core.status import Status, fail
from ...numerics.random import Words
from ...numerics.vectors import Vector, every, real, smallest, some
from ..fields.stimulus import Stimulus
from ..solvers.clock import Clock
from ..systems.scales import Scales, Sizes, times, unit_for
from ..systems.space import Reader, Space
from ..systems.system import System
from .tangents import Frame, directions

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


Test = Callable[[Point], Flag]


def value_at(reader: Reader, point: Point) -> Array:
    return reader.read(point.clock.t, point.state)


class Mark(NamedTuple):
    """Something that may have happened during a step. The time and state mean nothing unless it did."""

    happened: Flag
    #: The time from the start of the step.
    offset: Array
    state: Vector
    #: How many times, where a step can hold several.
    times: Real = 1


@dataclass
class Step(abc.ABC):
    """One step of an orbit: a smooth arc, a jump, both or (if the solver rejected it) neither."""

    before: Point
    after: Point
    dt: Real

    def screened(self, watch: Callable[[T, "Step"], T], seen: T) -> T:
        """`watch(seen, self)`, with all that it does at marks in one branch, which keeps the usual path short.

        `watch` may be traced twice, and must not ask for a mark inside a loop or a branch of its own.
        """
        return watch(seen, self)

    def visited(self) -> list[Vector]:
        """The state before any jump, between jumps that follow one another at once, and after them."""
        return [self.after.state]

    def at(self, happened: Array, offset: Array) -> Mark:
        """The state this long after the start of the step, before any jump."""
        return Mark(happened, offset, self.after.state)

    def jumped_from(self, reader: Reader) -> Array:
        """The variable just before an event at the end of the step. Infinite if there was none."""
        return real(jnp.inf)

    @abc.abstractmethod
    def fired(self) -> Mark:
        """The spikes that the model declares by itself, such as its resets."""

    @abc.abstractmethod
    def crossing(self, reader: Reader, level: Real, rearm: Real, armed: Array) -> tuple[Mark, Array]:
        """An upward crossing of `level` while `armed`, and the flag to pass as `armed` at the next step.

        A crossing disarms it, and it is armed again once the variable is below `rearm`.
        """

    @abc.abstractmethod
    def peak(self, reader: Reader, rising: Array, above: Real) -> tuple[Mark, Array]:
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
    #: The period of the clock that drives the system (one step, for a map), or None if nothing does.
    drive: Real | None
    #: Whether the system declares spikes by itself, for `Step.fired`.
    fires: bool
    #: How many Lyapunov exponents are zero on any orbit that keeps moving: 1 for an autonomous flow.
    neutral: int
    #: Whether a constant state has a period: a map's fixed point has, a flow's equilibrium has not.
    closes_at_rest: bool
    #: Whether a state near the orbit can stand in for one on it. Off a Poincaré section it cannot.
    can_shoot: bool = True
    #: Whether the next state follows from the present one alone, bit for bit.
    is_memoryless: bool = False
    #: The length of a flow's step, if that is fixed.
    fixed_step: Real | None = None
    #: How a flow depends on the time at this point, once that has been worked out.
    stimulus: Stimulus | None = None
    #: Whether the watched variable has proved constant while others move, so that returns must be read off those.
    watches_all: Array | None = None
    #: Whether events can make the state jump.
    jumps: bool = False
    #: The period, which may be 0, that was read off a field whose forcing is not declared.
    found_drive: Array | None = None
    #: Whether a constant state means rest. For the section map of a flow it means a cycle.
    can_rest: bool = True
    #: The defaults of `Period`: how closely an orbit must return, and how many marks a cycle may have.
    tolerance: Real
    longest: int
    #: The relative error of one step, or for fixed steps the level at which their results are smooth.
    accuracy: Real
    #: The steps that a point may take to settle, unless the caller says otherwise.
    budget: int
    #: For each part of the state, whether it only sums up the others, and is left out when states are compared.
    ignored: tuple[bool, ...] = ()
    #: Whether it draws random numbers, and the key of those.
    is_noisy: bool = False
    key: Words = cast(Words, (np.uint32(0), np.uint32(0)))
    #: Where the orbit starts, if not at the model's own `initial`.
    first_state: Vector | None = None
    #: With delays, the state at one moment is not the whole state. This is how far back the rest of it reaches.
    longest_delay: Array | None = None
    _scales: Scales | None = None
    _units: Sizes | None = None
    _bounds: Sizes | None = None
    # A user's `Measure` may reach these under the names that they were released with.
    noise, yardstick, coast = renamed("error_scale"), renamed("return_scale"), renamed("advance_unobserved")

    @abc.abstractmethod
    def find_scales(self) -> Scales: ...

    def _with(self, **attributes: object) -> Self:
        """A copy with these attributes changed. The original may be in use outside the loop that is being traced."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def _keep_scales(self, scales: Scales | None = None) -> None:
        """Under a trace they are found once, here, since a value first asked for inside a loop could not leave it."""
        if scales or is_traced():
            self._scales = scales or self.find_scales()
            self._units = self.units
            self._bounds = self.bounds

    @property
    def scales(self) -> Scales:
        return self._scales or self.find_scales()

    @property
    def units(self) -> Sizes:
        """What absolute tolerances are multiplied by, and what tangents are counted in."""
        return self._units or tuple(map(unit_for, self.scales.sizes))

    @property
    def bounds(self) -> Sizes:
        """The model's own `bound` is absolute. The default one is for variables of ordinary size."""
        bound = self.space.model.bound
        if self._bounds or bound != System.bound:
            return self._bounds or (bound,) * len(self.space.names)
        return tuple(bound * (max(u, 1.0) if isinstance(u, float) else jnp.maximum(u, 1)) for u in self.units)

    def unit(self, place: int | None) -> Real:
        """The unit of a part of the state. An auxiliary variable is given the smallest."""
        if place is not None:
            return self.units[place]
        known = [unit for unit in self.units if isinstance(unit, float)]
        return min(1.0, *known) if len(known) == len(self.units) else smallest((*self.units, 1.0))

    def from_units(self, x: Vector) -> Vector:
        return times(x, self.units)

    def in_units(self, x: Vector) -> Vector:
        return times(x, tuple(1 / unit for unit in self.units))

    def error_scales(self, x: Vector) -> Vector:
        return tuple(self.error_scale(part, place) for place, part in enumerate(x))

    def compared(self, parts: Iterable[T]) -> list[T]:
        """Given one item for each part of the state, those whose part is not `ignored`."""
        return [part for i, part in enumerate(parts) if not (self.ignored and self.ignored[i])]

    def resized(self, sizes: Sizes) -> Self:
        """A copy for variables of these sizes. Tangents do not carry over, and the bounds stay."""
        other = self._with(_bounds=self.bounds, _units=None)
        other._keep_scales(Scales(sizes, self.scales.rate))
        return other

    def like(self, other: "Stepper") -> Self:
        """A copy that has learnt what another stepper of the same model has, so that it can go on from its points."""
        return self.resized(other.scales.sizes)._with(ignored=other.ignored, watches_all=other.watches_all)

    def with_key(self, key: Words) -> Self:
        return self._with(key=key)

    def step_length(self, point: Point) -> Array:
        """Under noise, the length of a whole step, or the least that it has lately had."""
        return real(1)

    def check_tangents(self) -> None:
        """Refuses, if tangents would not show how neighbours part."""
        return

    def starting_at(self, state: Vector) -> Self:
        return self._with(first_state=state)

    def with_numbers(self, **numbers: Real) -> Self:
        """A copy with other values, which may be traced, for `horizon` and for those of `settings`."""
        return self

    def with_tangent_floor(self, floor: Real) -> Self:
        """A copy whose error control does not resolve a tangent below this length. Infinity turns it off for them."""
        return self

    def without_sums(self, watched: int | None) -> Self:
        """A copy that has `ignored` the variables on which nothing depends, but for the watched one."""
        return self

    def steps(self, point: Point) -> Array:
        """The number of steps that have been attempted since the start."""
        return point.clock.t

    def is_smooth_between(self, first: Point, last: Point) -> Flag:
        """Whether the orbit met no reset or switch."""
        return True

    def relocated(self, point: Point, state: Vector) -> Point:
        """The same moment of the same run, in another state and with no tangents."""
        state, laps = self.space.wrap(state, point.laps)
        return point._replace(state=state, laps=laps, frame=())

    @property
    def dimension(self) -> int:
        """The number of Lyapunov exponents."""
        return self.space.dimension - sum(self.space.passive)

    @property
    def most_exponents(self) -> int:
        """How many can be asked for. A delay equation has infinitely many, and `dimension` is only the default."""
        return self.dimension

    def least_exponent(self, first: Point, last: Point) -> Array | None:
        """With delays, the rate below which tangents that were carried between these points resolve no mode."""
        return None

    def with_frame(self, point: Point, count: int) -> Point:
        """With so many tangents in general position."""
        return self.with_tangents(point, directions(point.state, count, self.space.passive) if count else [])

    def fingerprint(self, step: Step | None, offset: Array) -> Vector:
        """With delays, numbers that tell one past from another, this long into a step. With no step they are zero."""
        return ()

    def past_gaps(self, first: Vector, second: Vector, scales: Sequence[Array]) -> list[tuple[Array, Array]]:
        """How far apart each number of two fingerprints is, and its scale, given those of the state's parts."""
        return []

    def past_spread(self, point: Point) -> Vector | None:
        """With delays, how far the past of each part has been from the present. Infinite while a reset is under way."""
        return None

    def has_still_past(self, point: Point, allowed: Sequence[Array]) -> Flag:
        if (spread := self.past_spread(point)) is None:
            return True
        return every(self.compared(far <= most for far, most in zip(spread, allowed, strict=True)))

    @abc.abstractmethod
    def start(self) -> Point: ...

    @abc.abstractmethod
    def with_tangents(self, point: Point, vectors: list[Vector]) -> Point:
        """The vectors are counted in `units`, as all tangents are."""

    @abc.abstractmethod
    def advance(self, point: Point, until: Clock) -> Step:
        """One step, which does not pass `until`."""

    @abc.abstractmethod
    def error_scale(self, value: Array, place: int | None = None) -> Array:
        """The change in a variable, at this place in the state, that numerical error alone could explain."""

    @abc.abstractmethod
    def return_scale(self, value: Array, excursion: Array, place: int | None = None) -> Array:
        """The length by which a return to `value` is judged, after the variable has been `excursion` away."""

    def with_longest_step(self, longest: Real | None) -> Self:
        """A copy whose adaptive steps are bounded by a traced value."""
        return self

    def keeping_time(self, origin: Array) -> Self:
        """A copy for a run from this time that JAX will differentiate by its start."""
        return self

    def moved(self, point: Point, state: Vector) -> Point:
        """The point with another state and no tangents. A change of the drive's period leaves it at the same phase."""
        return point._replace(state=state, frame=())

    def velocity(self, t: Array, state: Vector) -> Vector | None:
        """The field of a flow. A map has none."""
        return None

    def across_the_flow(self, point: Point) -> Frame:
        """The point's tangents, with the first made orthogonal to the velocity of a flow."""
        return point.frame

    def repeats(self, point: Point, period: Array, start: Real, stop: Real) -> Flag:
        """Whether the equations themselves have this period, from one time to another."""
        return True

    def hides_turns(self, place: int) -> bool:
        """Whether the model reduces this angle itself, so that its turns cannot be counted."""
        return False

    def settings(self) -> dict[str, str | Real]:
        return {}

    def is_inside(self, state: Vector) -> Array:
        return every(abs(x) < bound for x, bound in zip(state, self.bounds, strict=True))

    def failures(self, point: Point) -> list[tuple[Flag, Status]]:
        """The ways in which the point may have failed, the most telling first."""
        inside = self.is_inside(point.state)
        return [(some(jnp.isnan(x).any() for x in point.state), Status.UNDEFINED), (~inside, Status.DIVERGED)]

    def status(self, point: Point) -> Array:
        status = point.status
        for failed, reason in self.failures(point):
            status = fail(status, failed, reason)
        return status

    def goes_on(self, point: Point, until: Clock, done: Test | None) -> Array:
        # A NaN is outside the bound too, so the first failure needs no test of its own.
        stopped = some([*(failed for failed, _ in self.failures(point)[1:]), done(point) if done else False])
        return (until.since(point.clock) > 0) & (point.status == 0) & ~stopped

    def follow(
        self, point: Point, until: Clock, watch: Callable[[T, Step], T], seen: T, done: Test | None = None
    ) -> tuple[Point, T]:
        """Step until the time is up, the point fails or it is `done`, and fold `watch` over the steps."""
        return self._fold(point, until, watch, seen, lambda point, seen: self.goes_on(point, until, done))

    def follow_until(
        self, point: Point, until: Clock, watch: Callable[[T, Step], T], seen: T, enough: Callable[[T], Flag]
    ) -> tuple[Point, T]:
        """The same, but what has been seen says when it is done."""
        return self._fold(point, until, watch, seen, lambda p, seen: self.goes_on(p, until, lambda _: enough(seen)))

    def _fold(
        self, point: Point, until: Clock, watch: Callable[[T, Step], T], seen: T, going: Callable[[Point, T], Array]
    ) -> tuple[Point, T]:
        def go(carry: tuple[Point, T]) -> tuple[Point, T]:
            step = self.advance(carry[0], until)
            return step.after, watch(carry[1], step)

        return repeat(lambda carry: steps_go_on(going(*carry)), go, (point, seen))

    @property
    def has_stretches(self) -> bool:
        """Whether `follow_part` may stop before the end."""
        return False

    def follow_part(
        self, point: Point, until: Clock, watch: Callable[[T, Step], T], seen: T, done: Test | None = None
    ) -> tuple[Point, T, Flag]:
        """A part of `follow`, and whether it was the last. Between parts, each lane can turn to other work."""
        return *self.follow(point, until, watch, seen, done), True

    def run_to(self, point: Point, until: Clock) -> Point:
        return self.follow(self.advance_unobserved(point, until), until, lambda nothing, step: None, None)[0]

    def advance_unobserved(self, point: Point, until: Clock) -> Point:
        """Most of the way, by a shorter route that nothing can watch, if the stepper has one."""
        return point
