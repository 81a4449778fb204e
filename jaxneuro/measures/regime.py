"""The kind of motion: rest, periodic, quasiperiodic or chaotic.

`Regime.classify` weighs three kinds of evidence from the measured window:

- the largest Lyapunov exponent, and for a flow's torus the next, with margins from the scatter between blocks;
- the bounding boxes of the state, which show whether it has stopped, and whether its range still drifts;
- the returns to a section (the steps of a map, the periods of a drive, or else the maxima of a variable): whether they
  closed into a cycle, which `orbit/cycles.py` finds, and otherwise whether they cluster.

Each regime needs evidence of its own. None is given because the others were ruled out, so a doubt means "undecided".
An exponent times the length of the window is a number of e-foldings, which has no unit. Most thresholds are such
numbers. They are round choices: a stricter one leaves more points undecided, and a laxer one mislabels more transients.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..analyses.analysis import Variable
from ..core.precision import is_double
from ..dynamics.integration.stepper import Point
from ..numerics.vectors import Vector, choose, every, lowered, raised, real, when
from .lyapunov import Growth
from .measure import BLOCKS, Block, Measure, Observation, Orbit, Window

#: An exponent differs from zero if it is this many standard errors away. A scan has many points, so two are too few.
_STANDARD_ERRORS = 4
#: Rest: the state has stopped if its range in the last block is within this many error scales, plus this share of its
#: magnitude in float64 and in float32. Solver error and rounding keep even a state at rest moving a little.
_STILL_ERROR_SCALES, _STILL_SHARE_64, _STILL_SHARE_32 = 10, 1e-9, 1e-5
#: Any orbit is still for a short enough time. So a block of less than this share of the one before only extends that.
_SLIVER = 0.25
#: Periodic: blocks of whole turns hardly scatter, so a tiny exponent can exceed its margin. It counts against a closed
#: orbit only above this many e-foldings in one period, and this many in the whole window.
_UNSTABLE_PER_PERIOD, _UNSTABLE_E_FOLDINGS = 1e-3, 1
#: Chaotic: one passage by a saddle can stretch a tangent by a few e-foldings. Chaos must show more than that.
_CHAOS_E_FOLDINGS = 10
#: The share of its width by which the range may differ between the halves of the window. Chaos reaches its extremes
#: only rarely, while an orbit on a torus soon comes near all of them.
_CHAOS_DRIFT, _TORUS_DRIFT = 0.5, 0.02
#: Quasiperiodic: a tangent on a torus swells and shrinks without growing, so it may differ by `_TORUS_END_EFFECT`
#: e-foldings between the ends of a window. An exponent that amounts to `_TORUS_E_FOLDINGS` is not zero, however wide
#: its margin.
_TORUS_END_EFFECT, _TORUS_E_FOLDINGS = 2, 6
#: A torus needs this many returns, and a margin below this many e-foldings for each. With fewer returns or a wider
#: margin, weak chaos would pass for a torus.
_TORUS_RETURNS, _TORUS_MARGIN_PER_RETURN = 100, 0.05
#: A return repeats its block's first if it falls within this share of each variable's range, which is rare on a torus.
_REPEAT_DISTANCE = 2e-3
#: The share of the returns that may do so. Near an Arnold tongue a torus lingers at a few places, so more are allowed
#: once a search for a cycle has failed.
_CLUSTERED, _CLUSTERED_AFTER_SEARCH = 0.01, 0.1
#: An angle that has gone round this many times is rotating, and the range of its unwrapped value says nothing.
_ROTATING_TURNS = 4


class Box(NamedTuple):
    """The bounding box of some states."""

    low: Vector
    high: Vector

    @classmethod
    def empty(cls, like: Vector) -> "Box":
        return cls(tuple(jnp.full_like(x, jnp.inf) for x in like), tuple(jnp.full_like(x, -jnp.inf) for x in like))

    def join(self, other: "Box") -> "Box":
        return Box(tuple(map(lowered, self.low, other.low)), tuple(map(raised, self.high, other.high)))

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
    #: The length of that block.
    final_time: Array
    #: The number of returns, and whether the model has declared a spike.
    returns: Array
    fired: Array
    #: This block's first return, if it has had one, and how many returns fell right beside their block's first.
    anchor: Vector
    anchored: Array
    repeats: Array


class _Exponents(NamedTuple):
    """The largest Lyapunov exponents, how far each may be off, and the length of the window that gave them."""

    values: list[Array]
    margins: list[Array]
    elapsed: Array


def _exponents(orbit: Orbit, memory: _Evidence, elapsed: Array) -> _Exponents:
    # The scatter between blocks does not show the solver's bias, so each return is allowed one tolerance of growth.
    bias = orbit.stepper.tolerance * (memory.returns + 1) / elapsed
    values = [growth.exponent() for growth in memory.growths]
    return _Exponents(values, [_STANDARD_ERRORS * growth.error() + bias for growth in memory.growths], elapsed)


def _has_room_for_a_torus(orbit: Orbit) -> bool:
    """A flow needs three dimensions, or two if both are angles, or a forcing."""
    stepper, dimension = orbit.stepper, orbit.stepper.dimension
    return not stepper.neutral or dimension > 2 or (dimension == 2 and len(stepper.space.model.angles) == 2)


def _needs_second_exponent(orbit: Orbit) -> bool:
    """An autonomous flow's first exponent is zero on a cycle too."""
    return bool(orbit.stepper.neutral) and _has_room_for_a_torus(orbit)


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
        return 1 + _needs_second_exponent(orbit)

    def ignores_repeats(self, orbit: Orbit) -> bool:
        return True

    def start(self, orbit: Orbit, point: Point) -> _Evidence:
        growths, empty, no = (Growth.start(),) * self.tangents(orbit), Box.empty(point.state), jnp.array(False)
        anchor = (*point.state, *orbit.stepper.fingerprint(None, real(0)))
        return _Evidence(growths, empty, empty, empty, empty, real(0), real(0), no, anchor, no, real(0))

    def update(self, orbit: Orbit, memory: _Evidence, sight: Observation) -> _Evidence:
        stepper, step = orbit.stepper, sight.step
        here = stepper.space.unwrap(step.after.state, step.after.laps)
        fired = memory.fired | step.fired().happened if stepper.fires else memory.fired
        section, before = sight.section, (memory.anchor, memory.anchored, memory.repeats)

        def note_return() -> tuple[Vector, Array, Array]:
            count, past = len(section.state), stepper.fingerprint(step, section.offset)
            gaps, widths = stepper.space.difference(section.state, memory.anchor[:count]), memory.early.widths
            turns = zip(widths, stepper.space.turns, strict=True)
            sizes = [width if turn is None else jnp.minimum(width, turn) for width, turn in turns]
            parts = stepper.compared(zip(gaps, sizes, stepper.error_scales(section.state), strict=True))
            beside = every(abs(gap) <= _REPEAT_DISTANCE * size + error_scale for gap, size, error_scale in parts)
            for gap, size in stepper.past_gaps(past, memory.anchor[count:], sizes):
                beside &= (gap <= _REPEAT_DISTANCE * size).all()
            anchor = choose(memory.anchored, memory.anchor, (*section.state, *past))
            return anchor, jnp.array(True), memory.repeats + (memory.anchored & beside)

        anchor, anchored, repeats = when(section.happened, note_return, before)
        memory = memory._replace(anchor=anchor, anchored=anchored, repeats=repeats, fired=fired)
        returns = choose(section.happened, memory.returns + 1, memory.returns)
        return memory._replace(returns=returns, current=memory.current.join(Box(here, here)))

    def end_block(self, orbit: Orbit, memory: _Evidence, block: Block) -> _Evidence:
        first = orbit.stepper.space.unwrap(block.first.state, block.first.laps)
        box, time = memory.current.join(Box(first, first)), real(block.last.clock.since(block.first.clock))
        early, late = choose(
            block.number < BLOCKS // 2, (memory.early.join(box), memory.late), (memory.early, memory.late.join(box))
        )
        carried = self.tangents(orbit)
        growths = tuple(growth.add(block, i) if i < carried else growth for i, growth in enumerate(memory.growths))
        memory = memory._replace(growths=growths, current=Box.empty(first), early=early, late=late)
        extended = choose(time > 0, memory.final.join(box), memory.final), memory.final_time
        final, time = choose(time > _SLIVER * memory.final_time, (box, time), extended)
        return memory._replace(anchored=jnp.array(False), final=final, final_time=time)

    def _slack(self, orbit: Orbit, window: Window) -> list[Array]:
        """How far each variable may move through numerical error alone."""
        share = _STILL_SHARE_64 if is_double() else _STILL_SHARE_32
        pairs = zip(orbit.stepper.error_scales(window.last.state), window.last.state, strict=True)
        return [_STILL_ERROR_SCALES * error_scale + share * abs(x) for error_scale, x in pairs]

    def is_still(self, orbit: Orbit, memory: _Evidence, window: Window) -> Array:
        """Whether the state stood still throughout the last block, and with delays throughout its past."""
        stepper, slack = orbit.stepper, self._slack(orbit, window)
        still = every(width <= most for width, most in stepper.compared(zip(memory.final.widths, slack, strict=True)))
        return still if stepper.longest_delay is None else still & stepper.has_still_past(window.last, slack)

    def is_steady(self, orbit: Orbit, memory: _Evidence, window: Window, share: float) -> Array:
        """Whether both halves cover the same range. An angle cannot leave its circle, so it only has to turn."""
        early, late, slack, flags = memory.early, memory.late, self._slack(orbit, window), []
        for i, (turn, width) in enumerate(zip(orbit.stepper.space.turns, early.join(late).widths, strict=True)):
            shift = jnp.maximum(abs(early.low[i] - late.low[i]), abs(early.high[i] - late.high[i]))
            alike = shift <= share * width + slack[i]
            flags.append(alike | (width > _ROTATING_TURNS * turn) if turn else alike)
        return every(orbit.stepper.compared(flags))

    def finish(self, orbit: Orbit, memory: _Evidence, window: Window) -> dict[str, Array]:
        return {"regime": self.classify(orbit, memory, window)}

    def classify(self, orbit: Orbit, memory: _Evidence, window: Window) -> Array:
        """A state that stands still can only be at rest, and an orbit that has closed can only be periodic."""
        exponents = _exponents(orbit, memory, window.elapsed)
        largest, margin, elapsed = exponents.values[0], exponents.margins[0], exponents.elapsed
        # Where Newton's method has proved the attractor stable, that outweighs the tangents' estimate.
        positive = (largest > margin) & ~jnp.asarray(window.proved)
        negative = (largest < -margin) | window.proved

        idle = self._is_idle(orbit, memory, window)
        unstable = positive & (largest * window.period > _UNSTABLE_PER_PERIOD)
        periodic = window.periodic & ~(unstable & (largest * elapsed > _UNSTABLE_E_FOLDINGS))
        stretching = positive & (largest * elapsed > _CHAOS_E_FOLDINGS)
        chaotic = stretching & self.is_steady(orbit, memory, window, _CHAOS_DRIFT)
        # Only a run that chooses its own times gives the window `exponents`.
        torus = self._is_torus(orbit, memory, window, exponents, searched=window.exponents is not None)

        aperiodic = jnp.where(chaotic, self.CHAOTIC, jnp.where(torus, self.QUASIPERIODIC, self.UNDECIDED))
        moving = jnp.where(window.periodic, jnp.where(periodic, self.PERIODIC, self.UNDECIDED), aperiodic)
        return jnp.where(idle, jnp.where(negative, self.REST, self.UNDECIDED), moving).astype(jnp.int8)

    def _is_idle(self, orbit: Orbit, memory: _Evidence, window: Window) -> Array:
        """Whether the state stands still, unless that is a cycle: of a flow, or of a map that fires at each step."""
        stepper, still = orbit.stepper, self.is_still(orbit, memory, window)
        return still & ~(window.periodic & (memory.fired | (not stepper.closes_at_rest))) & stepper.can_rest

    def _is_torus(
        self, orbit: Orbit, memory: _Evidence, window: Window, exponents: _Exponents, searched: bool
    ) -> Array:
        """Whether the exponents are zero, and many returns spread over a range that does not drift."""
        # A cycle that is still settling looks much the same. A run that chooses its own times has looked for one by
        # Newton's method, and can afford to be laxer.
        elapsed = exponents.elapsed
        end_effect, clustered = (_TORUS_END_EFFECT / elapsed, _CLUSTERED_AFTER_SEARCH) if searched else (0, _CLUSTERED)
        zero = every(
            (abs(value) <= margin + end_effect)
            & (abs(value) * elapsed < _TORUS_E_FOLDINGS)
            & (margin * elapsed < _TORUS_MARGIN_PER_RETURN * memory.returns)
            for value, margin in zip(exponents.values, exponents.margins, strict=True)
        )
        # A cycle that is still settling keeps returning to the same few places. An orbit on a torus does not.
        torus = zero & (memory.repeats < clustered * memory.returns) & (memory.returns >= _TORUS_RETURNS)
        return torus & self.is_steady(orbit, memory, window, _TORUS_DRIFT) & _has_room_for_a_torus(orbit)

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        return {"regime": Variable("regime", flags=("undecided", "rest", "periodic", "quasiperiodic", "chaotic"))}


class RerunRegime(Regime):
    """The same with one tangent, as a second would cost every point half as much again.

    A window that `may_be_torus` is run again with its tangent kept across the flow, which gives the second exponent.
    Only a `Run` can do that, so `Observe` puts this in the place of a plain `Regime`.
    """

    @classmethod
    def in_place_of(cls, measure: Measure, orbit: Orbit) -> Measure:
        """With delays the flow's own direction has a past too, so there the second tangent is carried."""
        saves = _needs_second_exponent(orbit) and orbit.stepper.longest_delay is None
        return cls() if type(measure) is Regime and saves else measure

    def tangents(self, orbit: Orbit) -> int:
        return 1

    def start(self, orbit: Orbit, point: Point) -> _Evidence:
        return super().start(orbit, point)._replace(growths=(Growth.start(),) * 2)

    def may_be_torus(self, orbit: Orbit, memory: _Evidence, window: Window) -> Array:
        """Whether all the evidence but the second exponent allows it, by the laxer rule."""
        exponents = _exponents(orbit, memory._replace(growths=memory.growths[:1]), window.elapsed)
        return ~window.periodic & self._is_torus(orbit, memory, window, exponents, searched=True)

    def with_across(self, memory: _Evidence, again: _Evidence) -> _Evidence:
        return memory._replace(growths=(memory.growths[0], again.growths[0]))
