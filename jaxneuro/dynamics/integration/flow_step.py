"""What a measure may ask about one step of a flow.

Crossings and maxima are located on the dense output, which is built only if the ends of the step suggest one. A jump
at the end of the step can be a crossing or a maximum too. In a rejected step nothing happens.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from ...core.aliases import Flag, Real
from ...core.precision import epsilon
from ...core.renaming import renamed
from ...numerics.vectors import Vector, choose, real, some, when
from ..solvers import Interpolant, interpolate
from ..solvers.dense_output import DenseOutput, value_and_slope
from ..systems.space import Reader
from .events import Outcome
from .stepper import Mark, Step

T = TypeVar("T")
#: An event has moved a variable only if it has changed it by more than so many roundings.
_JUMP_ROUNDINGS = 4


@dataclass
class FlowStep(Step):
    dt: Array
    dense: DenseOutput
    outcome: Outcome
    accepted: Flag
    #: Whether the model has any event, and whether this step ended on a beat of its drive.
    eventful: bool
    on_beat: Flag
    order: int
    #: If this is a list, no mark is located or reported. What would have called for that is added to the list.
    suspicions: list[Flag] | None = None
    # A user's `Measure` may reach this under the name that it was released with.
    arc = renamed("dense")

    def screened(self, watch: Callable[[T, Step], T], seen: T) -> T:
        if self.eventful:
            return watch(seen, self)
        suspicions: list[Flag] = []
        quiet = watch(seen, replace(self, suspicions=suspicions))
        return when(some(suspicions), lambda: watch(seen, self), quiet)

    def _located(self, locate: Callable[[], Mark], suspected: Array, confirmed: Flag = True) -> Mark:
        """The mark is sought if both flags are set. `suspected` is the cheaper, and screens steps by itself."""
        nothing = Mark(False, real(0), tuple(map(jnp.zeros_like, self.before.state)))
        if self.suspicions is None:
            return when(suspected & confirmed, locate, nothing._replace(happened=jnp.array(False)))._replace(times=1)
        self.suspicions.append(suspected)
        return nothing

    def _at(self, happened: Array, theta: Array, curve: Interpolant) -> Mark:
        return Mark(happened, theta * self.dense.h, interpolate(curve, theta))

    def _landing(self, reader: Reader) -> tuple[Array, Array]:
        """The variable and its slope after any jump."""
        return value_and_slope(reader.read, self.dense.t + self.dt, self.outcome.after.state, self.outcome.after.rate)

    def visited(self) -> list[Vector]:
        before = (self.outcome.end, *self.outcome.passed) if self.eventful else ()
        return [*(choose(self.accepted & self.outcome.changed, x, self.after.state) for x in before), self.after.state]

    def at(self, happened: Array, offset: Array) -> Mark:
        return self._located(lambda: self._at(happened, offset / self.dense.h, self.dense.curve()), happened)

    def jumped_from(self, reader: Reader) -> Array:
        before = reader.read(self.dense.t + self.dt, self.outcome.end)
        return jnp.where(self.accepted & self.outcome.changed, before, jnp.inf)

    def fired(self) -> Mark:
        return Mark(self.outcome.cause.spikes > 0, self.dt, self.outcome.end, self.outcome.cause.spikes)

    def beat(self) -> Mark:
        return Mark(self.on_beat, self.dt, self.outcome.after.state)

    def crossing(self, reader: Reader, level: Real, rearm: Real, armed: Array) -> tuple[Mark, Array]:
        dense = self.dense

        def guard(t: Array, x: Vector) -> Array:
            return reader.read(t, x) - level

        def locate() -> Mark:
            curve = dense.curve()
            highest, theta = dense.rise(guard, curve, exact=False)
            return self._at(highest >= 0, theta, curve)

        first, up, last, down = dense.ends(guard)
        suspected = self.accepted & armed & ((last >= 0) | ((up > 0) & (down < 0)))
        mark = self._located(locate, suspected, (last >= 0) | dense.has_hump(guard))
        still_armed = (armed & jnp.logical_not(mark.happened)) | (last + level < rearm)
        if self.eventful:
            # A reset at this very level cuts the step within rounding of it, on either side.
            touches = self.outcome.cut & (last >= -(epsilon() ** 0.5) * (last - first))
            landed = self._landing(reader)[0]
            lifted = some(reader.read(dense.t + self.dt, x) >= level for x in self.outcome.passed)
            lifted &= self.outcome.changed
            jumps = self.accepted & still_armed & ~mark.happened & (touches | lifted | (landed >= level))
            mark = choose(jumps, Mark(jnp.array(True), self.dt, self.outcome.after.state), mark)
            still_armed = (still_armed & ~jumps) | (landed < rearm)
        return mark._replace(times=1), choose(self.accepted, still_armed, armed)

    def peak(self, reader: Reader, rising: Array, above: Real) -> tuple[Mark, Array]:
        dense = self.dense

        def locate() -> Mark:
            curve = dense.curve()
            return self._at(jnp.array(True), dense.summit(reader.read, curve), curve)

        first, up, last, slope = dense.ends(reader.read)
        high_enough = (first + abs(up * self.dt) > above) | (last - slope * self.dt > above)
        mark = self._located(locate, self.accepted & rising & (slope <= 0), high_enough)
        climbing = slope > 0
        if self.eventful:  # a corner can be a maximum too
            landed, onward = self._landing(reader)
            change, rounding = landed - last, _JUMP_ROUNDINGS * epsilon()
            falls, lifts = change < -rounding * abs(last), change > rounding * abs(last)
            turns_down = (climbing | lifts) & (onward <= 0) & self.outcome.changed
            corner = self.accepted & jnp.where(falls, climbing, turns_down)
            top = Mark(jnp.array(True), self.dt, choose(falls, self.outcome.end, self.outcome.after.state))
            mark = choose(corner & (jnp.maximum(last, landed) > above), top, mark)
            climbing = jnp.where(self.outcome.changed, onward > 0, climbing)
        return mark._replace(times=1), choose(self.accepted, climbing, rising)

    def integral(self, reader: Reader) -> Array:
        return choose(self.accepted, self.dense.integral(reader.read, (self.order + 1) // 2), real(0))
