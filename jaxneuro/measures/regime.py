"""The kind of motion."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..analyses.analysis import Variable
from ..core.precision import is_double
from ..dynamics.integration.stepper import Point
from ..numerics.vectors import Vector, choose, every, real, when
from .lyapunov import Growth
from .measure import BLOCKS, Block, Measure, Observation, Orbit, Window

#: An exponent differs from zero if it is this many standard errors away.
_SURE = 4
#: The e-foldings by which a tangent on a torus may differ between the two ends of a window.
_EDGE = 2
#: The share of the returns that may fall beside their block's first. Near a tongue, a torus lingers at a few places.
_CLUSTERED, _CLUSTERED_AFTER_SEARCH = 0.01, 0.1


class Box(NamedTuple):
    low: Vector
    high: Vector

    @classmethod
    def empty(cls, like: Vector) -> "Box":
        return cls(tuple(jnp.full_like(x, jnp.inf) for x in like), tuple(jnp.full_like(x, -jnp.inf) for x in like))

    def join(self, other: "Box") -> "Box":
        return Box(tuple(map(jnp.minimum, self.low, other.low)), tuple(map(jnp.maximum, self.high, other.high)))

    @property
    def widths(self) -> list[Array]:
        return [high - low for low, high in zip(self.low, self.high, strict=True)]


class _Evidence(NamedTuple):
    growths: tuple[Growth, ...]
    #: Where the state has been: in this block, in each half of the duration, and in the last whole block.
    current: Box
    early: Box
    late: Box
    final: Box
    returns: Array
    fired: Array
    #: This block's first return, if it has had one, and how many returns fell right beside their block's first.
    anchor: Vector
    anchored: Array
    repeats: Array


def _has_room_for_a_torus(orbit: Orbit) -> bool:
    """A flow needs three dimensions, or two if both are angles, or a forcing."""
    stepper = orbit.stepper
    return (
        not stepper.neutral
        or stepper.dimension > 2
        or (stepper.dimension == 2 and len(stepper.space.model.angles) == 2)
    )


class Regime(Measure):
    """`regime`: 0 undecided, 1 rest, 2 periodic, 3 quasiperiodic or 4 chaotic. A failed point is undecided.

    - Rest: the state has stopped moving, and the largest exponent is negative.
    - Periodic: the orbit has closed, and no exponent is positive. A forced cycle is periodic, and so is
      the fixed point of a map that fires or turns at each step.
    - Chaotic: the largest exponent is positive, by four standard errors and by ten e-foldings in all.
    - Quasiperiodic: it is zero (for an autonomous flow, so is the next) within a small error, and the
      orbit has made 100 returns that neither close nor cluster. A cycle too long for `Period` may pass for this.

    The last two also need the orbit to cover the same range in both halves of the duration. Anything
    else is undecided, and needs a larger budget, or longer times if they were given.
    """

    needs_cycles: ClassVar[bool] = True
    UNDECIDED: ClassVar[int] = 0
    REST: ClassVar[int] = 1
    PERIODIC: ClassVar[int] = 2
    QUASIPERIODIC: ClassVar[int] = 3
    CHAOTIC: ClassVar[int] = 4

    def tangents(self, orbit: Orbit) -> int:
        return 1 + orbit.stepper.neutral * _has_room_for_a_torus(orbit)

    def start(self, orbit: Orbit, point: Point) -> _Evidence:
        empty = Box.empty(point.state)
        return _Evidence(
            (Growth.start(),) * self.tangents(orbit),
            empty,
            empty,
            empty,
            empty,
            real(0),
            jnp.array(False),
            point.state,
            jnp.array(False),
            real(0),
        )

    def update(self, orbit: Orbit, memory: _Evidence, sight: Observation) -> _Evidence:
        stepper, step = orbit.stepper, sight.step
        here = stepper.space.unwrap(step.after.state, step.after.laps)
        fired = memory.fired | step.fired().happened if stepper.fires else memory.fired
        section = sight.section

        def note_return() -> tuple[Vector, Array, Array]:
            gaps, widths = stepper.space.difference(section.state, memory.anchor), memory.early.widths
            sizes = [
                width if turn is None else jnp.minimum(width, turn)
                for width, turn in zip(widths, stepper.space.turns, strict=True)
            ]
            beside = every(
                abs(gap) <= 2e-3 * size + error_scale
                for gap, size, error_scale in stepper.compared(
                    zip(gaps, sizes, stepper.error_scales(section.state), strict=True)
                )
            )
            return (
                choose(memory.anchored, memory.anchor, section.state),
                jnp.array(True),
                memory.repeats + (memory.anchored & beside),
            )

        anchor, anchored, repeats = when(
            section.happened, note_return, (memory.anchor, memory.anchored, memory.repeats)
        )
        memory = memory._replace(
            anchor=anchor, anchored=anchored, repeats=repeats, returns=memory.returns + section.happened
        )
        return memory._replace(current=memory.current.join(Box(here, here)), fired=fired)

    def end_block(self, orbit: Orbit, memory: _Evidence, block: Block) -> _Evidence:
        first = orbit.stepper.space.unwrap(block.first.state, block.first.laps)
        box, moved = memory.current.join(Box(first, first)), block.last.clock.since(block.first.clock) > 0
        early, late = choose(
            block.number < BLOCKS // 2, (memory.early.join(box), memory.late), (memory.early, memory.late.join(box))
        )
        growths = tuple(growth.add(block, which) for which, growth in enumerate(memory.growths))
        return memory._replace(
            growths=growths,
            current=Box.empty(first),
            anchored=jnp.array(False),
            early=early,
            late=late,
            final=choose(moved, box, memory.final),
        )

    def _slack(self, orbit: Orbit, window: Window) -> list[Array]:
        pairs = zip(orbit.stepper.error_scales(window.last.state), window.last.state, strict=True)
        return [10 * error_scale + (1e-9 if is_double() else 1e-5) * abs(x) for error_scale, x in pairs]

    def is_still(self, orbit: Orbit, memory: _Evidence, window: Window) -> Array:
        pairs = zip(memory.final.widths, self._slack(orbit, window), strict=True)
        return every(width <= slack for width, slack in orbit.stepper.compared(pairs))

    def is_steady(self, orbit: Orbit, memory: _Evidence, window: Window, share: float) -> Array:
        """Whether both halves cover the same range. An angle cannot leave its circle, so it only has to turn."""
        early, late, slack, flags = memory.early, memory.late, self._slack(orbit, window), []
        for i, (turn, width) in enumerate(zip(orbit.stepper.space.turns, early.join(late).widths, strict=True)):
            shift = jnp.maximum(abs(early.low[i] - late.low[i]), abs(early.high[i] - late.high[i]))
            alike = shift <= share * width + slack[i]
            flags.append(alike | (width > 4 * turn) if turn else alike)
        return every(orbit.stepper.compared(flags))

    def finish(self, orbit: Orbit, memory: _Evidence, window: Window) -> dict[str, Array]:
        return {"regime": self.classify(orbit, memory, window)}

    def classify(self, orbit: Orbit, memory: _Evidence, window: Window) -> Array:
        stepper, elapsed = orbit.stepper, window.elapsed
        # The scatter between blocks does not show the solver's bias, so each return is allowed a little.
        bias = stepper.tolerance * (memory.returns + 1) / elapsed
        exponents, margins = (
            [g.exponent() for g in memory.growths],
            [_SURE * g.error() + bias for g in memory.growths],
        )
        positive = (exponents[0] > margins[0]) & ~jnp.asarray(window.proved)
        negative = (exponents[0] < -margins[0]) | window.proved

        still = self.is_still(orbit, memory, window)
        idle = still & ~(window.periodic & (memory.fired | (not stepper.closes_at_rest))) & stepper.can_rest
        # On a cycle the error is that of whole turns, so only a clear instability counts against it.
        periodic = window.periodic & ~(positive & (exponents[0] * window.period > 1e-3) & (exponents[0] * elapsed > 1))
        chaotic = positive & (exponents[0] * elapsed > 10) & self.is_steady(orbit, memory, window, 0.5)
        # Where the run has looked for a cycle by Newton's method, less need be feared from one that is still settling.
        searched = window.exponents is not None
        edge, clustered = (_EDGE / elapsed, _CLUSTERED_AFTER_SEARCH) if searched else (0, _CLUSTERED)
        zero = every(
            (abs(e) <= m + edge) & (abs(e) * elapsed < 6) & (m * elapsed < 0.05 * memory.returns)
            for e, m in zip(exponents, margins, strict=True)
        )
        # A cycle that is still settling keeps returning to the same few places. An orbit on a torus does not.
        torus = (
            zero
            & (memory.repeats < clustered * memory.returns)
            & (memory.returns >= 100)
            & self.is_steady(orbit, memory, window, 0.02)
            & _has_room_for_a_torus(orbit)
        )
        aperiodic = jnp.where(chaotic, self.CHAOTIC, jnp.where(torus, self.QUASIPERIODIC, self.UNDECIDED))
        moving = jnp.where(window.periodic, jnp.where(periodic, self.PERIODIC, self.UNDECIDED), aperiodic)
        return jnp.where(idle, jnp.where(negative, self.REST, self.UNDECIDED), moving).astype(jnp.int8)

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        return {"regime": Variable("regime", flags=("undecided", "rest", "periodic", "quasiperiodic", "chaotic"))}
