"""Steps of a noisy flow in which nothing happens, with none of the bookkeeping.

A stretch ends before the first step that may hold an event or must be halved. `advance` then takes that step again,
with the same noise. So the lanes of a vector deal with their events together, and seldom.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import PyTree
from ...numerics import random
from ...numerics.vectors import choose, lowered, real, some
from ..solvers.clock import Clock
from ..systems.flows import Flow
from .noisy_advance import attempt_path, moved_on
from .noisy_events import Ending, suspected
from .noisy_setup import NoisySetup
from .noisy_step import NoisyStep
from .stepper import Point, Step
from .tangents import renormalise

T = TypeVar("T")
#: The most steps in a stretch. A lane that meets an event waits for half of them, and a spike takes a few hundred.
_STEPS = 32
#: The cipher is one long chain of instructions, so a small model draws the noise of so many steps at once. It is small
#: if its field and its noise have at most the second number of terms.
_TOGETHER, _SMALL = 4, 40


class _Stretch(NamedTuple):
    point: Point
    seen: PyTree
    #: The steps that have been taken, and whether the next may be.
    taken: Array
    is_open: Array


def quiet_stretch(
    stepper: NoisySetup, start: Point, until: Clock, watch: Callable[[T, Step], T], seen: T
) -> tuple[Point, T]:
    """It leaves at least a part of a step before `until` and before any timer."""
    pacing, sources = start.memory.pacing, stepper.equations.sources
    room = until.since(start.clock)
    for timer in start.memory.timers:
        room = lowered(room, timer.since(start.clock))
    together = _TOGETHER if stepper.equations.terms <= _SMALL and not start.frame else 1
    fitting = lowered(jnp.ceil((room - pacing.left) / pacing.h - 0.5), _STEPS)
    most = lax.stop_gradient(jnp.floor(fitting / together) * together)

    has_own_bound = stepper.space.model.bound < Flow.bound

    def clock(steps: Array) -> Clock:
        """It follows from the count, so the loop does not carry it."""
        return choose(steps > 0, start.clock.after(pacing.left + (steps - 1) * pacing.h), start.clock)

    def take(stretch: _Stretch, count: Array, h: Array, normals: Array, coins: Array) -> _Stretch:
        point, modes = stretch.point._replace(clock=clock(count)), stretch.point.memory.modes
        path, errs = attempt_path(stepper, point, h, normals, coins)
        ending = Ending.plain(stepper, path, modes)._replace(cut=False, jumped=False)
        after = moved_on(stepper, point, clock(count + 1), ending)
        after = after._replace(frame=renormalise(after.frame))
        later = watch(stretch.seen, NoisyStep(point, after, h, stepper, path, ending, False))
        leaves = has_own_bound and ~stepper.is_inside(after.state)
        is_taken = stretch.is_open & ~jnp.asarray(some([errs, leaves, suspected(stepper, path, modes)]))
        new = after._replace(clock=stretch.point.clock), later, stretch.taken + 1
        return _Stretch(*choose(is_taken, new, stretch[:3]), is_taken)

    def take_several(carry: tuple[_Stretch, Array]) -> tuple[_Stretch, Array]:
        stretch, count = carry
        counts = count + jnp.arange(together, dtype=jnp.uint32)
        channels = stepper.channel(jnp.where(counts == 0, pacing.piece, random.word(0)))
        normals, coins = jax.vmap(lambda n, own: sources.draw(stepper.key, n, own, stepper.coins))(
            pacing.number + counts, channels
        )
        for i in range(together):
            h = pacing.h if i else jnp.where(count == 0, pacing.left, pacing.h)
            stretch = take(stretch, real(count) + i, h, normals[i], coins[i])
        return stretch, count + random.word(together)

    def going(carry: tuple[_Stretch, Array]) -> Array:
        return carry[0].is_open & (real(carry[1]) < most)

    end, later, taken, _ = lax.while_loop(
        going, take_several, (_Stretch(start, seen, real(0), most > 0), random.word(0))
    )[0]
    count = taken.astype(jnp.int32)
    piece, left = choose(taken > 0, (random.word(0), pacing.h), (pacing.piece, pacing.left))
    moved = end.memory.pacing._replace(number=pacing.number + random.word(count), piece=piece, left=left)
    memory = end.memory._replace(pacing=moved, attempts=end.memory.attempts + count)
    return end._replace(clock=clock(taken), memory=memory), later
