"""One step of a noisy flow, by Euler and Maruyama's method or by the stochastic Heun method.

Heun's drift is the mean of the field at the start and at Euler's end. The amplitude is that at the start for Itô's
calculus, and the mean of both for Stratonovich's. A tangent's step is the derivative of that, with the noise held.

Steps lie on a grid in time, and step n has the noise with the counter n. A set time or an event cuts a step into
*pieces*. Each later piece has fresh noise, which is exact since a Wiener process has independent increments.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag
from ...core.precision import epsilon
from ...core.status import Status, fail
from ...numerics import random
from ...numerics.vectors import Vector, choose, largest, length, lowered, minus, moved, raised, real, scaled, some, when
from ..solvers.clock import Clock
from ..systems.scales import uneven
from .noisy_events import Ending, Path, resolve, suspected
from .noisy_setup import NoisySetup
from .noisy_step import NoisyStep
from .stepper import Point
from .tangents import Tangent, renormalise

#: A chosen step is halved if Euler's end is further from Heun's than this share of a variable's size. Heun's own error
#: is then about a thousandth of a spike's period. Euler's method gets a share that is smaller by the second number.
_TOLERANCE, _EULER_DIVISOR = 0.005, 50
#: Where the noise is multiplicative, both methods are biased in proportion to the change of an amplitude over a typical
#: step. That counts so many times, for the state and for a tangent, which keeps the bias of a rate near 0.3 %.
_TWIST_WEIGHT, _TANGENT_TWIST_WEIGHT = 8, 1
#: A tangent feels the fastest mode at its full size, though the exponent seldom does, so its drift counts for less.
_TANGENT_WEIGHT = 0.01
#: With delays a tangent passes through zero, so its change over so many steps, a time scale, counts as size too.
_STEPS_OF_CHANGE = 20
#: After so many halvings the point has stalled.
_MOST_HALVINGS = 24
#: No step resolves a blow-up. Within so many steps of its reset, one is short enough if the time since the last event
#: holds the second number of them, since the reset then comes only a few steps late.
_IMMINENT, _STEPS_PER_BLOW_UP = 200, 1000
#: So is one that is this many times shorter than the first, or the brief intervals of a burst would set it.
_MOST_FOR_BLOW_UP = 16
#: A step that events cut into more pieces than this, and so many more for each guard, is taken for chatter.
_MOST_PIECES, _PIECES_PER_GUARD = 10_000, 4


class _Trial(NamedTuple):
    end: Vector
    euler: Vector
    rate: Vector
    amplitudes: Vector
    #: Only for a chosen step: Heun's correction to the drift, and the one to the noise if that had a typical size.
    bend: Vector
    twist: Vector


def advance(stepper: NoisySetup, point: Point, until: Clock) -> NoisyStep:
    step = advance_by(stepper, point, until, *fit(stepper, point, until))
    return replace(step, after=step.after._replace(frame=renormalise(step.after.frame)))


def advance_by(
    stepper: NoisySetup,
    point: Point,
    until: Clock,
    h: Array,
    lands: Array,
    due: list[Array],
    arrivals: Sequence[Array] = (),
) -> NoisyStep:
    """A step that `fit` has planned, at whose end these delayed resets arrive. Its tangents are left as they come."""
    memory, pacing = point.memory, point.memory.pacing
    noise = stepper.equations.sources.draw(stepper.key, pacing.number, stepper.channel(pacing.piece), stepper.coins)
    path, errs = attempt_path(stepper, point, h, *noise)
    kicks = [*due[len(due) - len(stepper.equations.kicks) :], *arrivals]
    is_rare: Flag = some([suspected(stepper, path, memory.modes), *kicks])

    def arrive(ending: Ending) -> tuple[Point, Ending]:
        return _arrive(stepper, point, ending, h, (lands & ~jnp.asarray(some(due)), until), due), ending

    def unusual() -> tuple[Point, Ending]:
        eventful = stepper.surfaces or kicks
        result = arrive(
            resolve(stepper, path, memory, kicks) if eventful else Ending.plain(stepper, path, memory.modes)
        )
        return choose(errs, _refused(stepper, point, path), result)

    after, ending = when(some([is_rare, errs]), unusual, arrive(Ending.plain(stepper, path, memory.modes)))
    after = after._replace(memory=after.memory._replace(attempts=memory.attempts + 1))
    return NoisyStep(
        point, after, h * ending.share, stepper, path, ending, due[0] & jnp.logical_not(ending.cut) if due else False
    )


def attempt_path(stepper: NoisySetup, point: Point, h: Array, normals: Array, coins: Array) -> tuple[Path, Flag]:
    """A step of this length, and whether it must be halved."""
    increments = jnp.sqrt(h) * normals

    def attempt(own: NoisySetup, x: Vector) -> _Trial:
        return _attempt(own, point, x, h, increments)

    trial, starts = attempt(stepper, point.state), [stepper.from_units(own.vector) for own in point.frame]
    tangents = [stepper.pushed(i, attempt, (point.state,), (v,)) for i, v in enumerate(starts)]
    ends = [(v, own.end) for v, own in zip(starts, tangents, strict=True)]
    path = Path(point.clock.t, h, point.state, trial.end, trial.rate, trial.amplitudes, coins, ends)
    return path, stepper.chooses_step and _errs(stepper, point, trial, tangents)


def fit(stepper: NoisySetup, point: Point, until: Clock) -> tuple[Array, Array, list[Array]]:
    """What is left of the step, or less to land on a set time; whether it lands, and on which timers."""
    left, goal = point.memory.pacing.left, until.since(point.clock)
    slack, nearest = epsilon() ** 0.5 * point.memory.pacing.h, goal
    if stepper.is_sampled:
        sample = stepper.next_sample(point)
        left = jnp.where(sample < left - slack, sample, left)
    waits = [timer.since(point.clock) for timer in point.memory.timers]
    waits = [jnp.where(wait < goal - slack, wait, jnp.inf) for wait in waits]  # `until` wins a tie
    for wait in waits:
        nearest = lowered(nearest, raised(wait, 0))
    lands = nearest <= left + slack
    return (
        lax.stop_gradient(jnp.where(lands, nearest, left)),
        lands,
        [lands & (wait <= nearest + slack) for wait in waits],
    )


def _attempt(stepper: NoisySetup, point: Point, x: Vector, h: Array, increments: Array) -> _Trial:
    sources, t, sides = stepper.equations.sources, point.clock.t, point.memory.modes.sides
    rate, amplitudes = stepper.evaluate(stepper.key, t + h / 2, t, x, sides)
    end = euler = sources.moved(moved(x, h, rate), amplitudes, increments)
    is_heun = stepper.control.solver == "heun"
    if not (is_heun or stepper.is_stratonovich or stepper.chooses_step):
        return _Trial(end, euler, rate, amplitudes, (), ())
    onward, later = stepper.evaluate(stepper.key, t + h / 2, t + h, euler, sides)
    bend, twist = scaled(h / 2, minus(onward, rate)), x[:0]
    if stepper.equations.is_multiplicative and stepper.chooses_step:
        # Judged by the noise itself, long steps would be kept only where that is small, which is a bias too.
        typical = jnp.sqrt(h) * real(0.75 + 0.5 * uneven(sources.count))
        beside = stepper.evaluate(stepper.key, t + h / 2, t, sources.moved(x, amplitudes, typical), sides)[1]
        twist = sources.moved(tuple(map(jnp.zeros_like, x)), minus(beside, amplitudes), typical / 2)
    end = moved(end, 1.0, bend) if is_heun else end
    end = sources.moved(end, minus(later, amplitudes), increments / 2) if stepper.is_stratonovich else end
    if stepper.explosive:  # beyond the threshold the field may have overflowed
        pairs = zip(stepper.equations.guards(sides), point.memory.modes.armed, strict=False)
        end = choose(some(armed & (guard(t + h, euler) >= 0) for guard, armed in pairs), euler, end)
    return _Trial(end, euler, rate, amplitudes, bend, twist)


def _errs(stepper: NoisySetup, point: Point, trial: _Trial, tangents: list[_Trial]) -> Array:
    """Whether a chosen step must be halved. One that gives NaN must."""
    pacing, t = point.memory.pacing, point.clock.t
    tolerance = _TOLERANCE / (_EULER_DIVISOR if stepper.control.solver == "euler" else 1) * stepper.step_share**2

    def errors(own: _Trial, of_bend: float, of_twist: float) -> Vector:
        twists = (of_twist * jnp.nan_to_num(abs(part)) for part in own.twist)
        return tuple(of_bend * abs(part) + next(twists, 0) for part in own.bend)

    pairs = zip(errors(trial, 1, _TWIST_WEIGHT), pacing.sizes, strict=True)
    flags = [~(error <= tolerance * size).all() for error, size in pairs]
    for own, old in zip(tangents[:1], point.frame, strict=False):
        error = length(stepper.in_units(errors(own, _TANGENT_WEIGHT, _TANGENT_TWIST_WEIGHT)))
        size = length(old.vector)
        if stepper.longest_delay is not None:
            size += _STEPS_OF_CHANGE * pacing.h * length(stepper.in_units(own.rate))
        flags.append(error > tolerance * size)
    errs = jnp.asarray(some(flags))
    if stepper.explosive:
        guards = zip(stepper.equations.guards(point.memory.modes.sides), point.memory.modes.armed, strict=False)
        levels = ((guard(t, point.state), guard(t, trial.euler), armed) for guard, armed in guards)
        is_near = some(armed & (-first < _IMMINENT * (last - first)) for first, last, armed in levels)
        since = point.clock.since(point.memory.recent.clock)
        is_short = (_STEPS_PER_BLOW_UP * pacing.h < since * stepper.step_share) | (
            _MOST_FOR_BLOW_UP * pacing.h <= pacing.first
        )
        errs &= ~(is_near & is_short)
    return lax.stop_gradient(errs)


def _refused(stepper: NoisySetup, point: Point, path: Path) -> tuple[Point, Ending]:
    """The point where it was, with half the step."""
    pacing = point.memory.pacing
    h = pacing.h / 2
    left = jnp.where(pacing.left > h * (1 + epsilon() ** 0.5), pacing.left - h, pacing.left)
    reason = jnp.where(jnp.isnan(length(path.end)), int(Status.UNDEFINED), int(Status.STALLED))
    status = fail(point.status, h < pacing.first * 2.0**-_MOST_HALVINGS, reason)
    memory = point.memory._replace(pacing=pacing._replace(h=h, left=left))
    still = path._replace(end=path.start, tangents=[(v, v) for v, _ in path.tangents])
    ending = Ending.plain(stepper, still, point.memory.modes)._replace(share=real(0), cut=jnp.array(True))
    return point._replace(status=status, memory=memory), ending


def _arrive(
    stepper: NoisySetup, point: Point, ending: Ending, h: Array, goal: tuple[Array, Clock], due: list[Array]
) -> Point:
    """`goal` is whether the whole step would end on a time, and that time."""
    memory, pacing, dt = point.memory, point.memory.pacing, h * ending.share
    is_uncut = jnp.logical_not(ending.cut)
    clock = choose(goal[0] & is_uncut, goal[1], point.clock.after(dt))
    left = lax.stop_gradient(pacing.left - dt)
    is_whole = left <= epsilon() ** 0.5 * pacing.h
    counter = choose(
        is_whole,
        (pacing.number + random.word(1), random.word(0), pacing.h),
        (pacing.number, pacing.piece + random.word(1), left),
    )
    pacing = pacing._replace(number=counter[0], piece=counter[1], left=counter[2])
    timers = zip(due, memory.timers, stepper.equations.timers, strict=True)
    later = tuple(choose(flag & is_uncut, timer.after(every), timer) for flag, timer, (_, every) in timers)
    recent = memory.recent._replace(clock=choose(ending.jumped, clock, memory.recent.clock))
    chatters = ending.cut & (pacing.piece > _MOST_PIECES + _PIECES_PER_GUARD * stepper.surfaces)
    memory, status = (
        memory._replace(timers=later, pacing=pacing, recent=recent),
        fail(point.status, chatters, Status.CHATTER),
    )
    return moved_on(stepper, point._replace(status=status, memory=memory), clock, ending)


def moved_on(stepper: NoisySetup, point: Point, clock: Clock, ending: Ending) -> Point:
    """The point in the state in which a step has ended."""
    state, laps = stepper.space.wrap(ending.state, point.laps)
    pacing = point.memory.pacing
    sizes = tuple(
        raised(size, lax.stop_gradient(largest([abs(x)]))) for size, x in zip(pacing.sizes, state, strict=False)
    )
    memory = point.memory._replace(modes=ending.modes, pacing=pacing._replace(sizes=sizes))
    pairs = zip(ending.tangents, point.frame, strict=True)
    frame = tuple(Tangent(stepper.in_units(v), (), old.doublings) for v, old in pairs)
    return Point(clock, state, laps, frame, point.status, memory)
