"""Fixed steps with none of the bookkeeping, for a flow that has no events.

The clock, the tests for failure and the rescaling of a tangent are done once for a stretch of steps. A stretch that
ends badly is undone and taken a step at a time, which finds the failure where it happens.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.loops import repeat
from ...core.precision import epsilon, is_double
from ...numerics.vectors import Vector, choose, length, real
from ..solvers.clock import Clock
from .advance import plain_step
from .flow_setup import FlowSetup
from .stepper import Point, Step, Test
from .tangents import Frame, Tangent, renormalise

T = TypeVar("T")
#: The steps in a stretch. So few stable steps cannot take a tangent out of the range of float32.
_STEPS = 32
#: A watched stretch costs more to begin and end, so in float64 it is longer. A point whose block ends within one waits
#: for the other lanes, so it is no longer than this.
_WATCHED_STEPS = 128
#: Where nothing watches, at least this share of a step is left for `advance`, which lands on the set time exactly.
_LEFT_OVER = 0.01
#: A tangent's length must stay between the least normal number to this power, and the inverse of that. Its square is
#: then in range, as `Tangent.stretch` needs.
_RANGE_POWER = 0.45


def advance_unobserved(stepper: FlowSetup, point: Point, until: Clock, dt: Array) -> Point:
    """As many whole stretches as fit before `until`."""
    method = stepper.control.method
    field = functools.partial(stepper.equations.field, sides=())

    def step(t: Array, x: Vector) -> Vector:
        return method.attempt(field, t, x, field(t, x), dt, False).end

    def stretch(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        start = carry[0]

        def advance(i: Array, state: tuple[Vector, Frame]) -> tuple[Vector, Frame]:
            (x, frame), take = state, functools.partial(step, start.clock.t + real(i) * dt)
            pushed = (jax.jvp(take, (x,), (stepper.from_units(t.vector),))[1] for t in frame)
            frame = tuple(t._replace(vector=stepper.in_units(v)) for t, v in zip(frame, pushed, strict=True))
            return take(x), renormalise(frame) if len(frame) > 1 else frame

        bare = tuple(Tangent(t.vector, (), t.doublings) for t in start.frame)
        x, frame = lax.fori_loop(0, _STEPS, advance, (start.state, bare))
        state, laps = stepper.space.wrap(x, start.laps)
        memory = start.memory._replace(attempts=start.memory.attempts + _STEPS)
        end = Point(start.clock.after(_STEPS * dt), state, laps, renormalise(frame), start.status, memory)
        fine = _is_fine(stepper, start, end, frame)
        return choose(fine, end, start), fine

    def going(carry: tuple[Point, Array]) -> Array:
        return carry[1] & (until.since(carry[0].clock) > (_STEPS + _LEFT_OVER) * dt)

    bare = point._replace(frame=tuple(t._replace(rate=()) for t in point.frame))
    end = lax.while_loop(going, stretch, (bare, stepper.status(point) == 0))[0]
    end = end._replace(memory=end.memory._replace(rate=field(end.clock.t, end.state)))
    pairs = zip(stepper.with_tangents(end, [t.vector for t in end.frame]).frame, end.frame, strict=True)
    return end._replace(frame=tuple(new._replace(doublings=old.doublings) for new, old in pairs))


def watched_stretch(
    stepper: FlowSetup, start: Point, until: Clock, watch: Callable[[T, Step], T], seen: T, done: Test | None
) -> tuple[Point, T, Array]:
    """One stretch with `watch` folded over it, and whether it was the last. After one that was undone, as many steps
    are taken singly.
    """
    dt, left, most = (
        stepper.usual_step(start.memory),
        until.since(start.clock),
        _WATCHED_STEPS if is_double() else _STEPS,
    )
    attempts, singly = start.memory.attempts, start.memory.attempts < start.memory.singly_until
    # The last step may stretch a little, so that rounding leaves no sliver before `until`.
    whole = lax.stop_gradient(jnp.maximum(jnp.ceil(left / dt - epsilon() ** 0.5) - 1, 0))
    count = jnp.where(stepper.goes_on(start, until, done), jnp.minimum(whole + 1, jnp.where(singly, 1, most)), 0)
    last = left - whole * dt

    def at(point: Point, steps: Array) -> Point:
        """The clock and the count of steps follow from the counter, so the loop does not carry them."""
        clock = choose(steps > whole, until, start.clock.after(steps * dt))
        return point._replace(clock=clock, memory=point.memory._replace(attempts=attempts + steps.astype(int)))

    def go(carry: tuple[Array, Point, T, Array]) -> tuple[Array, Point, T, Array]:
        steps, point, seen, inside = carry
        # Testing the new state would keep it in registers throughout `watch`. The last is tested by its status.
        inside &= stepper.is_inside(point.state)
        step = plain_step(stepper, at(point, steps), jnp.where(steps < whole, dt, last), at(point, steps + 1).clock)
        return steps + 1, step.after, watch(seen, step), inside

    _, end, later, inside = repeat(lambda carry: carry[0] < count, go, (real(0), start, seen, jnp.array(True)))
    end, frame = at(end, count)._replace(frame=renormalise(end.frame)), end.frame
    fine = (count <= 1) | (inside & _is_fine(stepper, start, end, frame) & ~jnp.asarray(done(end) if done else False))
    undone = start._replace(memory=start.memory._replace(singly_until=attempts + most))
    end, later = choose(fine, (end, later), (undone, seen))
    return end, later, ~stepper.goes_on(end, until, done)


def _is_fine(stepper: FlowSetup, start: Point, end: Point, frame: Frame) -> Array:
    """Whether a stretch can be kept. `frame` has its tangents before they were rescaled."""
    fine = stepper.status(end) == 0
    for old, new in zip(start.frame, frame, strict=True):
        size = length(new.vector)
        least = jnp.finfo(size.dtype).tiny ** _RANGE_POWER
        fine &= ((size > least) & (size < 1 / least)) | jnp.isnan(length(old.vector))  # that one is past saving
    return fine
