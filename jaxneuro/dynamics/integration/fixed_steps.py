"""Fixed steps with none of the bookkeeping, for stretches of a flow on which nothing is watched and nothing happens."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.vectors import Vector, choose, length, real
from ..solvers.clock import Clock
from .flow_setup import FlowSetup
from .stepper import Point
from .tangents import Frame, Tangent, renormalise

#: The steps in a stretch, after which the point is checked. So few stable steps cannot take a tangent out of the range
#: of float32.
_STEPS = 32
#: A tangent shorter than this power of the least normal number is about to lose its smaller components to underflow.
_UNDERFLOW_POWER = 0.8


def advance_unobserved(stepper: FlowSetup, point: Point, until: Clock, dt: Array) -> Point:
    """A stretch that ends badly is undone, so that the careful steps after it find the failure where it happens."""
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
        fine = stepper.status(end) == 0
        for tangent in frame:
            size = length(tangent.vector)
            fine &= (size > jnp.finfo(size.dtype).tiny ** _UNDERFLOW_POWER) & jnp.isfinite(size)
        return choose(fine, end, start), fine

    def going(carry: tuple[Point, Array]) -> Array:
        # At least half a step is left over, so that an ordinary step lands on `until` exactly.
        return carry[1] & (until.since(carry[0].clock) > (_STEPS + 0.5) * dt)

    bare = point._replace(frame=tuple(t._replace(rate=()) for t in point.frame))
    end = lax.while_loop(going, stretch, (bare, stepper.status(point) == 0))[0]
    end = end._replace(memory=end.memory._replace(rate=field(end.clock.t, end.state)))
    pairs = zip(stepper.with_tangents(end, [t.vector for t in end.frame]).frame, end.frame, strict=True)
    return end._replace(frame=tuple(new._replace(doublings=old.doublings) for new, old in pairs))
