"""Events in a step with delays, and how tangents cross them.

Besides resets, switches and kicks there are two more: the arrival of a delayed reset, and the echo of a jump, where the
field jumps because the past that it reads does. A neighbouring orbit meets either later by the lag that it had at the
cause, so each has a saltation matrix like any other event. Without it, exponents would be wrong.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....core.aliases import Flag
from ....numerics.vectors import Vector, choose, moved, real, some, when
from ...solvers import Interpolant, interpolate
from ...solvers.dense_output import DenseOutput
from ..advance import Proposal
from ..events import Hit, Outcome
from ..stepper import Point
from .ring import curve_at
from .setup import DelaySetup, Plan
from .tangents import frame_of
from .window import Outlook, Slot, Window


class Crossing(NamedTuple):
    outcome: Outcome
    #: As in `Ending`.
    sent: tuple[Array, ...]
    lags: tuple[tuple[Array, ...], ...]

    @classmethod
    def none(cls, outcome: Outcome, queues: int) -> "Crossing":
        return cls(outcome, (jnp.array(False),) * queues, ((real(0),) * (1 + queues),) * len(outcome.after.tangents))


def after_echo(
    stepper: DelaySetup, point: Point, outlooks: list[Outlook], plan: Plan, curves: list[Interpolant], is_whole: Array
) -> DelaySetup:
    """The stepper for what happens at the end of a step: beyond the jump, if the step has ended at its echo.

    `curves` are the step's own. After a short delay, the record beyond the jump is this very step.
    """
    if (window := stepper.window) is None:
        return stepper
    ring, flags = point.memory.past.ring, [is_due & is_whole for is_due in plan.echoes]
    tables = ring.curves, *(own.curves for own in frame_of(point))
    present = plan.speed(plan.h), [tuple(map(stepper.recorded, curve)) for curve in curves]

    def beyond() -> Window:
        numbers = [cursor.number + ahead.last + 1 for cursor, ahead in zip(ring.cursors, outlooks, strict=True)]
        stored = [(ring.record(i).speed, [curve_at(table, i) for table in tables]) for i in numbers]
        records = [choose(i < ring.head, own, present) for i, own in zip(numbers, stored, strict=True)]
        slots = [Slot(real(-jnp.inf), own.room, speed) for own, (speed, _) in zip(outlooks, records, strict=True)]
        return window.with_last(flags, slots, [own for _, own in records]).for_a_jump()

    return stepper.reading(when(some(flags), beyond, window.for_a_jump()))


def crossing(
    stepper: DelaySetup,
    point: Point,
    outlooks: list[Outlook],
    plan: Plan,
    proposal: Proposal,
    dense: DenseOutput,
    curves: list[Interpolant],
    accepted: Flag,
    uneventful: Crossing,
) -> Crossing:
    """How the step ends. `stepper` is reading its window, and `curves` are the state's and then the tangents'."""
    modes, triggers = point.memory.modes, stepper.equations.triggers
    due = [*proposal.due[len(proposal.due) - len(stepper.equations.kicks) :], *plan.arrivals]

    def resolve() -> Crossing:
        hit = stepper.events.locate(dense, modes, proposal.usual, proposal.straight)
        landed = after_echo(stepper, point, outlooks, plan, curves, ~hit.cut)
        outcome, fired = landed.events.cross(hit, landed.events.jumping(hit, due), due)

        def jump(own: DelaySetup, t: Array, x: Vector) -> Vector:
            return own.events.jumping(hit, due)(t, x)[0]

        tangents, lags = [], []
        for i, (tangent, curve) in enumerate(zip(frame_of(point), curves[1:], strict=True)):
            v, lag = (
                interpolate(curve, hit.reach),
                jnp.where(hit.cut, 0, stepper.cause_lag(point, outlooks, plan, tangent)),
            )
            own = _guard_lags(stepper, hit, i, v)
            for is_found, later in zip(hit.found, own, strict=True):
                lag = jnp.where(is_found, later, lag)
            jumped = landed.pushed(i, jump, (hit.t, hit.state), (lag, moved(v, lag, hit.velocity)))
            # Its rate is worked out when the next step begins.
            tangents.append((moved(jumped, -lag, outcome.after.rate), tuple(map(jnp.zeros_like, v))))
            lags.append((lag, *(jnp.where(hit.found[k], own[k], lag) for k in range(triggers))))
        after, changed = outcome.after._replace(tangents=tuple(tangents)), some([outcome.changed, *plan.echoes])
        return Crossing(outcome._replace(after=after, changed=changed), tuple(fired[:triggers]), tuple(lags))

    return when(accepted & some([stepper.events.suspected(dense, modes), *due, *plan.echoes]), resolve, uneventful)


def _guard_lags(stepper: DelaySetup, hit: Hit, number: int, v: Vector) -> list[Array]:
    """For each guard that the orbit has met, how much later the neighbour does to which this tangent points."""

    def level(i: int, own: DelaySetup, x: Vector) -> Array:
        return own.equations.guards(hit.modes.sides)[i](hit.t, x)

    offsets = (stepper.pushed(number, functools.partial(level, i), (hit.state,), (v,)) for i in range(len(hit.found)))
    parts = zip(offsets, hit.found, hit.levels, strict=True)
    return [-offset / jnp.where(is_found, slope, 1) for offset, is_found, (_, slope) in parts]
