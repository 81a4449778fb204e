"""Notices that an orbit has closed, in constant memory.

One return of the orbit is kept as an anchor, and later ones are compared with it. If none comes near
within some number of returns, the anchor moves on and that number doubles (Brent's method). An orbit
is periodic once it has closed tightly twice in a row, in the same time.

The *first* near return must be the tight one. An orbit that is still spiralling in meets itself better
after two turns than after one, and would otherwise be given twice its period.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..dynamics.clock import Clock
from ..dynamics.stepping import Mark, Point, Step, Stepper
from ..dynamics.system import Reader
from ..dynamics.vectors import Vector, every, real, some, when


class Cycle(NamedTuple):
    anchor: Vector
    anchored: Clock
    #: The returns since the anchor, and how many are awaited before it moves.
    returns: Array
    patience: Array
    #: How far each variable has been from the anchor.
    excursion: Vector
    #: The time that the last closing took, and how many tight closings in a row agree with it.
    period: Array
    streak: Array

    def periodic(self, now: Clock) -> Array:
        return (self.streak >= 2) & (now.since(self.anchored) <= 1.01 * self.period)


class CycleFinder:
    def __init__(self, stepper: Stepper, reader: Reader, tolerance: float | None, longest: int | None) -> None:
        self.stepper, self.reader = stepper, reader
        self.tight, self.longest = tolerance or stepper.tolerance, longest or stepper.longest
        self.near = self.tight ** (2 / 3)

    def start(self, point: Point) -> Cycle:
        still = tuple(jnp.zeros_like(x) for x in point.state)
        return Cycle(point.state, point.clock, real(0), real(1), still, real(0), real(0))

    def update(self, cycle: Cycle, step: Step, mark: Mark) -> tuple[Cycle, Array]:
        """The new memory, and whether the orbit came back to its anchor."""
        for state in step.visited():
            away = zip((abs(x - a) for x, a in zip(state, cycle.anchor, strict=True)), cycle.excursion, strict=True)
            cycle = cycle._replace(excursion=tuple(jnp.where(new > old, new, old) for new, old in away))
        return when(mark.happened, lambda: self._compare(cycle, step, mark), (cycle, jnp.array(False)))

    def _compare(self, cycle: Cycle, step: Step, mark: Mark) -> tuple[Cycle, Array]:
        stepper, cycle = self.stepper, cycle._replace(returns=cycle.returns + 1)
        gaps = [abs(d) for d in stepper.space.difference(mark.state, cycle.anchor)]
        sticks = [stepper.yardstick(a, e) for a, e in zip(cycle.anchor, cycle.excursion, strict=True)]
        if stepper.drive is None and self.reader.place is not None:
            # No allowance for noise here, or an oscillation that is dying out would pass for a cycle.
            sticks[self.reader.place] = cycle.excursion[self.reader.place]
        near = every(gap <= self.near * stick for gap, stick in zip(gaps, sticks, strict=True))

        def move_anchor() -> Cycle:
            now = step.before.clock.after(mark.offset)
            period = now.since(cycle.anchored)
            tight = every(gap <= self.tight * stick for gap, stick in zip(gaps, sticks, strict=True))
            if not stepper.closes_at_rest:
                moving = zip(cycle.anchor, cycle.excursion, strict=True)
                tight &= some((e > stepper.noise(a)).any() for a, e in moving)
            agrees = abs(period - cycle.period) <= self.near * period
            return Cycle(
                anchor=mark.state,
                anchored=now,
                returns=real(0),
                patience=jnp.where(near, cycle.patience, jnp.minimum(2 * cycle.patience, self.longest)),
                excursion=tuple(jnp.zeros_like(e) for e in cycle.excursion),
                period=period,
                streak=jnp.where(tight, jnp.where(agrees, cycle.streak + 1, 1), 0),
            )

        return when(near | (cycle.returns >= cycle.patience), move_anchor, cycle), near
