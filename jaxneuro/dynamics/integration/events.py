"""Event location: finds the first event in a step, and carries the state and its tangents across it.

A reset or a switch happens where its guard (its event function) rises through zero on the dense output. The step is
cut there, the state jumps, and each tangent is multiplied by the saltation matrix, which is never formed.

A located state lies within rounding of the surface, on either side. So the sign of a guard cannot tell whether its
event is over, and `Modes` remembers that: the side of each switch, and whether each reset is armed.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag, Real
from ...core.precision import epsilon
from ...numerics.vectors import Vector, choose, dot, length, moved, real, some, total
from ..fields.equations import Equations
from ..solvers import Interpolant, Trial, interpolate
from ..solvers.dense_output import DenseOutput, value_and_slope
from ..systems.flows import Guard
from ..systems.switches import Sides
from .shared_resets import avalanche, jump_of

#: A guard that ends a step within the solver's error of zero has crossed if its slope would carry it clear in the time
#: over which the velocity holds. That time is infinite for a constant field, so it is limited to so many usual steps.
_MOST_OUTLOOK = 1000
#: Two located events are a tie if their θ differ by less than so many roundings, which a root may well be off by.
_TIE_ROUNDINGS = 100
#: A level has not jumped if it has changed by less than so many roundings of itself.
_LEVEL_ROUNDINGS = 8


class Modes(NamedTuple):
    """The discrete part of the state."""

    sides: Sides
    #: For each reset, whether its guard has been below zero since it last fired.
    armed: tuple[Array, ...]


class Landing(NamedTuple):
    """Where the next step starts."""

    state: Vector
    rate: Vector
    #: Each tangent and its rate.
    tangents: tuple[tuple[Vector, Vector], ...]
    modes: Modes


class Cause(NamedTuple):
    #: The number of the guard that cut the step short.
    which: Array
    spikes: Array
    on_section: Array
    #: The time in which the velocity changes by its own size, after the event.
    time_scale: Array


class Outcome(NamedTuple):
    """How a step ended."""

    #: Whether there was an event of any kind.
    changed: Flag
    #: Whether a reset or a switch cut it short, and at which θ.
    cut: Array
    reach: Array
    #: The state and its velocity before any jump.
    end: Vector
    slope: Vector
    after: Landing
    cause: Cause
    #: The states between jumps that followed one another at once, as when a kick lifts a cell over its threshold.
    passed: tuple[Vector, ...]

    @classmethod
    def uneventful(cls, trial: Trial, tangents: list[Trial], modes: Modes, passed: int) -> "Outcome":
        no, after = jnp.array(False), Landing(trial.end, trial.rate, tuple((v.end, v.rate) for v in tangents), modes)
        cause = Cause(real(0), real(0), no, real(jnp.inf))
        return cls(no, no, real(1), trial.end, trial.slopes[1], after, cause, (trial.end,) * passed)


class Hit(NamedTuple):
    """Where a step ends, before any jump: at its first event, or else at its full length."""

    #: For each guard, whether it is that event.
    found: list[Array]
    #: Whether any is, and at which θ the step ends.
    cut: Array
    reach: Array
    t: Array
    state: Vector
    velocity: Vector
    #: The level and the slope of each guard there.
    levels: list[tuple[Array, Array]]
    modes: Modes
    usual_step: Array

    def is_displaced(self, i: int, level: Array) -> Array:
        """Whether guard i has jumped, if this is its level now."""
        old, slope = self.levels[i]
        return abs(level - old) > _uncertainty(slope, self.usual_step) + _LEVEL_ROUNDINGS * epsilon() * abs(level)

    def new_side(self, switch: int, level: Array) -> Array:
        """A switch changes sides if it is the event. If its level has jumped, the sign of that decides."""
        side, i = self.modes.sides[switch], len(self.modes.armed) + switch
        return jnp.where(self.is_displaced(i, jnp.where(side, -level, level)), level > 0, side ^ self.found[i])


class Firings(NamedTuple):
    #: For each reset, whether it fired, and the state that it was judged in.
    fired: list[Array]
    passed: list[Vector]
    #: By the number of each reset that serves many cells: how many more fired, and whether another is now the next.
    followers: dict[int, Array]
    passed_on: dict[int, Array]


class Jump(NamedTuple):
    """All the jumps at the end of a step, as a function of the time and the state."""

    equations: Equations
    hit: Hit
    guards: list[Guard]
    kicks_due: list[Array]

    def __call__(self, t: Array, x: Vector) -> tuple[Vector, Firings]:
        """The state after them, and what each reset did.

        First comes the located reset, or else the kicks, and then any reset that those have pushed past its threshold.
        """
        equations, hit, first, firings = self.equations, self.hit, x, Firings([], [], {}, {})
        causes = (*hit.found[: len(equations.resets)], *(due & ~hit.cut for due in self.kicks_due))
        for i, happens in enumerate(causes):
            x = jump_of(equations, i, self.guards, t, x, happens)
        for i, reset in enumerate(equations.resets):
            guard, (old, slope), waiting = self.guards[i], hit.levels[i], hit.modes.armed[i] & ~hit.found[i]
            pushed = waiting & (guard(t, x) >= 0) & (guard(t, x) - old > _uncertainty(slope, hit.usual_step))
            firings.passed.append(x)
            x = choose(pushed, equations.jump(reset, t, x), x)
            firings.fired.append(hit.found[i] | pushed)
            if i in equations.shared:
                ends = choose(pushed, firings.passed[i], first), x
                x, firings.followers[i], firings.passed_on[i] = avalanche(
                    equations, reset, guard, t, ends, firings.fired[i]
                )
        return x, firings


class Events:
    # A user's `Measure` may reach this under the name that it was released with.
    noise = property(lambda self: lambda value: self.error_scales((value,))[0])

    def __init__(
        self, equations: Equations, error_scales: Callable[[Vector], Vector], in_units: Callable[[Vector], Vector]
    ) -> None:
        self.equations, self.error_scales, self.in_units = equations, error_scales, in_units
        resets = len(equations.resets)
        #: How many states `Outcome.passed` holds: one before each reset, if another event can set that off.
        self.passed = resets if len(equations.events) > 1 else 0

    def start(self, t: Array, x: Vector, instant: Real) -> tuple[Vector, Modes]:
        """A state that begins clearly beyond a threshold is reset at once, if that brings it back."""
        equations, armed = self.equations, []
        for i, (reset, guard) in enumerate(zip(equations.resets, equations.guards(()), strict=True)):
            level, slope = value_and_slope(guard, t, x, equations.evaluate(t, x, None)[0])
            if not reset.at_start:  # an orbit that starts on the surface is leaving it
                armed.append(level + slope * instant < 0)
                continue
            beyond, jumped = level > abs(slope) * instant, equations.jump(reset, t, x)
            if i in equations.shared:
                jumped = avalanche(equations, reset, guard, t, (x, jumped), beyond).state
            restores = guard(t, jumped) < 0
            x = choose(beyond & restores, jumped, x)
            armed.append(~beyond | restores)
        return x, Modes(equations.sides(t, x), tuple(armed))

    def _watched(self, modes: Modes) -> list[tuple[Guard, Flag]]:
        return list(zip(self.equations.guards(modes.sides), (*modes.armed, *[True] * len(modes.sides)), strict=True))

    def suspected(self, dense: DenseOutput, modes: Modes) -> Flag:
        """Whether the step may hold an event. It needs only the two ends, and errs towards yes."""
        watched = self._watched(modes)
        return some(armed & ((dense.ends(guard)[2] >= 0) | dense.has_hump(guard)) for guard, armed in watched)

    def rearmed(self, t: Array, x: Vector, rate: Vector, modes: Modes, usual_step: Array) -> Modes:
        """A reset is armed again once its guard is clearly below zero."""
        levels = (value_and_slope(guard, t, x, rate) for guard, _ in self._watched(modes)[: len(modes.armed)])
        clear = (level < -_uncertainty(slope, usual_step) for level, slope in levels)
        return modes._replace(armed=tuple(old | new for old, new in zip(modes.armed, clear, strict=True)))

    def _time_scale(self, t: Array, x: Vector, rate: Vector, sides: Sides) -> Array:
        """The time in which the velocity changes by its own size."""
        bending = length(self.in_units(jax.jvp(lambda x: self.equations.field(t, x, sides), (x,), (rate,))[1]))
        return jnp.where(bending > 0, length(self.in_units(rate)) / bending, jnp.inf)

    def _crossings(
        self, dense: DenseOutput, curve: Interpolant, modes: Modes, usual_step: Array
    ) -> Iterator[tuple[Array, Array]]:
        """For each guard, whether it rises through zero in the step, and at which θ."""
        time_scale = self._time_scale(dense.t + dense.h, dense.end, dense.slopes[1], modes.sides)
        outlook = jnp.clip(time_scale, usual_step, _MOST_OUTLOOK * usual_step)
        for guard, armed in self._watched(modes):
            highest, theta = dense.rise(guard, curve, exact=True)
            slope = dense.ends(guard)[3]
            # An orbit that only creeps up to the surface, within the solver's error, has not crossed it.
            gradient = jax.grad(guard, 1)(dense.t, dense.end)
            error = dot(tuple(map(abs, gradient)), self.error_scales(dense.end)) + _uncertainty(slope, usual_step)
            yield armed & (highest >= 0) & ((highest > error) | (slope * outlook > error)), theta

    def _first(self, crossings: Iterator[tuple[Array, Array]]) -> tuple[Array, list[Array]]:
        """The θ of the earliest event, and for each guard whether it is that event.

        A guard that only sends off a delayed reset changes nothing, so it need not give way in a tie.
        """
        triggers = list(itertools.islice(crossings, self.equations.triggers))
        reach, found, tie = real(1), list[Array](), _TIE_ROUNDINGS * epsilon()
        for crosses, theta in crossings:
            # Near ties go to the earlier guard, so that a section on a threshold is met before the reset.
            first = crosses & (~jnp.asarray(some(found)) | (theta < reach - tie))
            reach, found = jnp.where(first, theta, reach), [*(earlier & ~first for earlier in found), first]
        for crosses, theta in triggers:
            sooner = crosses & (theta < reach - tie)
            reach, found = jnp.where(sooner, theta, reach), [other & ~sooner for other in found]
        return reach, [*(crosses & (theta <= reach + tie) for crosses, theta in triggers), *found]

    def time_to_threshold(self, t: Array, x: Vector, rate: Vector, modes: Modes) -> Array:
        """How soon the orbit would meet a reset if it kept its velocity."""
        times = []
        for guard, armed in self._watched(modes)[: len(modes.armed)]:
            level, slope = value_and_slope(guard, t, x, rate)
            times.append(jnp.where(armed & (level < 0) & (slope > 0), -level / slope, jnp.inf))
        return lax.stop_gradient(functools.reduce(jnp.minimum, times))

    def resolve(
        self,
        dense: DenseOutput,
        tangent_curves: list[Interpolant],
        modes: Modes,
        kicks_due: list[Array],
        usual_step: Array,
        straight: Flag = False,
    ) -> Outcome:
        """Cut the step at its first event, jump, settle the modes, and carry the tangents across."""
        hit = self.locate(dense, modes, usual_step, straight)
        jump = self.jumping(hit, kicks_due)
        outcome = self.cross(hit, jump, kicks_due)[0]
        ends = (interpolate(own, hit.reach) for own in tangent_curves)
        tangents = tuple(self._saltation(hit, jump, outcome.after, v) for v in ends)
        return outcome._replace(after=outcome.after._replace(tangents=tangents))

    def locate(self, dense: DenseOutput, modes: Modes, usual_step: Array, straight: Flag) -> Hit:
        """Where the step ends.

        A `straight` step keeps its velocity to the end, where the field itself may have overflowed.
        """
        equations, curve = self.equations, dense.curve()
        reach, found = self._first(self._crossings(dense, curve, modes, usual_step))
        cut = jnp.asarray(some(found))
        t, end = dense.t + reach * dense.h, choose(cut, interpolate(curve, reach), dense.end)
        slope = choose(straight, dense.slopes[0], equations.field(t, end, modes.sides))
        levels = [value_and_slope(guard, t, end, slope) for guard in equations.guards(modes.sides)]
        return Hit(found, cut, reach, t, end, slope, levels, modes, usual_step)

    def jumping(self, hit: Hit, kicks_due: list[Array]) -> Jump:
        """A switch can lift a reset past its threshold, as a kick can, so the resets are judged on the new sides."""
        equations = self.equations
        sides = equations.settled(hit.t, hit.state, hit.new_side) if equations.holding else hit.modes.sides
        return Jump(equations, hit, equations.guards(sides), kicks_due)

    def cross(self, hit: Hit, jump: Jump, kicks_due: list[Array]) -> tuple[Outcome, list[Array]]:
        """The outcome, as yet with no tangents, and for each reset whether it fired."""
        equations, (state, firings) = self.equations, jump(hit.t, hit.state)
        after, (fired, passed, followers, _) = self._land(hit, jump.guards, state, firings), firings
        counts = [*enumerate(map(real, fired)), *followers.items()]
        spikes = total([real(0), *(count for i, count in counts if equations.resets[i].spike)])
        on_section = fired[0] if equations.section else jnp.array(False)
        which = total([real(0), *(jnp.where(first, i, 0) for i, first in enumerate(hit.found))])
        cause = Cause(which, spikes, on_section, self._time_scale(hit.t, state, after.rate, after.modes.sides))
        ending = hit.cut, hit.reach, hit.state, hit.velocity
        return Outcome(some([hit.cut, *kicks_due]), *ending, after, cause, tuple(passed[: self.passed])), fired

    def _land(self, hit: Hit, guards: list[Guard], state: Vector, firings: Firings) -> Landing:
        """The field and the modes in the state after the jumps, as yet with no tangents."""
        equations, t, fired, armed = self.equations, hit.t, firings.fired, []
        levels = [guard(t, state) for guard in guards[: len(fired)]]
        displaced = [hit.is_displaced(i, level) for i, level in enumerate(levels)]
        for i, passed_on in firings.passed_on.items():
            displaced[i] |= passed_on
        sides = equations.settled(t, state, hit.new_side) if hit.modes.sides else ()
        rate = equations.field(t, state, sides)
        for i, (guard, was_armed) in enumerate(self._watched(hit.modes)[: len(fired)]):
            # A reset that leaves the state on its surface is armed again if it has stopped the crossing.
            stopped = value_and_slope(guard, t, state, rate)[1] <= epsilon() ** 0.5 * abs(hit.levels[i][1])
            armed.append(jnp.where(fired[i], jnp.where(displaced[i], levels[i] < 0, stopped), was_armed))
        return Landing(state, rate, (), Modes(sides, tuple(armed)))

    def _saltation(self, hit: Hit, jump: Jump, after: Landing, v: Vector) -> tuple[Vector, Vector]:
        """The tangent v after the event, and its rate.

        The neighbouring orbit that v points to meets the surface later by `delay`. It is followed there, jumps, and is
        taken back by the same time along the new field.
        """
        t, delay, guards = hit.t, real(0), self.equations.guards(hit.modes.sides)
        for guard, first, (_, slope) in zip(guards, hit.found, hit.levels, strict=True):
            offset = jax.jvp(functools.partial(guard, t), (hit.state,), (v,))[1]
            delay = jnp.where(first, -offset / jnp.where(first, slope, 1), delay)
        jumped = jax.jvp(jump.__call__, (t, hit.state), (delay, moved(v, delay, hit.velocity)), has_aux=True)[1]
        v = moved(jumped, -delay, after.rate)
        return v, self.equations.tangent_rate(t, after.state, after.modes.sides, v)


def _uncertainty(slope: Array, usual_step: Array) -> Array:
    """How far from zero rounding may leave the guard of an event that has just been located."""
    return abs(slope) * usual_step * epsilon() ** 0.5
