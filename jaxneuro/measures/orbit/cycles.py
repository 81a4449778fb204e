"""Notices that an orbit has closed, in constant memory.

One return of the orbit is kept as an anchor, and later ones are compared with it. If none comes near
within some number of returns, the anchor moves on and that number doubles (Brent's method). An orbit
is periodic once it has closed tightly twice in a row, in the same time.

The *first* near return must be the tight one. An orbit that is still spiralling in meets itself better
after two turns than after one, and would otherwise be given twice its period.

A doubled cycle may pass very near its anchor after half a turn, and the rule above would then never let it close. So a
cycle that has been proved is first given all the returns of its proof. They stand if no earlier return was as near as
the error of the proof could explain.

With delays the past must return too. Samples of it are compared with the anchor's, and since those could miss a
difference, the closings must also have gone on for a whole delay.

With fixed steps, each return has an error that depends on where in a step it falls. The orbit then closes best after
whichever number of turns is nearest a whole number of steps. The gap that is left, over the part of a step that is
left, gives the size of that jitter. A cycle is refused if it passed its anchor on the way by no more than that.
A search for candidates takes the first return that jitter could explain, since shooting will remove that. It refuses a
cycle only if the near pass also came at the time that a shorter cycle would give it, as those within a burst do not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...dynamics.integration.flow_step import FlowStep
from ...dynamics.integration.stepper import Mark, Point, Step, Stepper
from ...dynamics.solvers.clock import Clock
from ...dynamics.systems.space import Reader
from ...numerics.vectors import Vector, choose, every, largest, lowered, minus, raised, real, some, when

#: The jitter at one phase of the step can be this many times that at another, but no more than this share of the swing.
_JITTER_RANGE, _MOST_JITTER = 50, 0.25
#: Before it has been seen, the jitter is taken as at most this times dᵖ, where a step of order p moves the state by the
#: share d of its swing.
_JITTER_BOUND = 2
#: A period within this share of a step of a whole number of them has locked to the steps, and shows no jitter at all.
_LOCKED = 1e-6
#: The error of a proof is taken as up to this times its condition number times the gap after a whole turn, or the
#: accuracy of a step if that is larger. One gap is a poor estimate of the solver's error, so the margin is wide.
_PROOF_ERROR = 100
#: The tight closings in a row that make an orbit periodic, since one may be chance. One that is only near
#: sets the streak to `_NEARLY`.
CLOSINGS, _NEARLY = 2, 0.5
#: A return is near within the tolerance to this power, which lies a third of the way to 1 on a logarithmic scale.
_NEAR_POWER = 2 / 3
#: A cycle has lapsed if it has not closed again after this many periods. The excess allows for the error of the period.
_OVERDUE = 1.01
#: The fewest steps in a turn of a known cycle. Error control alone would cross a tiny oscillation in one.
STEPS_PER_TURN = 32


class CycleRule(NamedTuple):
    """What counts as a cycle. The first two are as for `Period`, and by default the stepper's own."""

    tolerance: float | None = None
    longest: int | Array | None = None
    #: A cycle of this many returns is found at once, without waiting for the doubling.
    expected: Array | None = None
    #: If given, any return within this share of the swing is a closing.
    loose: Array | None = None
    #: If the expected cycle has been proved, the condition number of that proof. Otherwise it is infinite.
    condition: Array | None = None


class Cycle(NamedTuple):
    anchor: Vector
    anchored: Clock
    #: The returns since the anchor, and how many are awaited before it moves.
    returns: Array
    patience: Array
    #: The returns of a proved cycle, before which none is compared, or 0 once a shorter cycle seems possible.
    least: Array
    #: How far each variable has been from the anchor.
    excursion: Vector
    #: The time that the last closing took, and how many tight closings in a row agree with it.
    #: The streak is `_NEARLY` if they agree and are near, but not tight.
    period: Array
    streak: Array
    #: The returns in the last closing and its gap as a share of the swing, if they are kept.
    marks: Array
    gap: Array
    #: With fixed steps or a proof, the least gap of any return since the anchor, and the returns' mean time up to it.
    closest: Array
    pace: Array
    #: With delays, the fingerprint of the anchor's past, and the time for which the tight closings have agreed.
    past: Vector
    held: Array

    def _is_current(self, now: Clock) -> Array:
        return now.since(self.anchored) <= _OVERDUE * self.period

    def periodic(self, now: Clock) -> Array:
        return (self.streak >= CLOSINGS) & self._is_current(now)

    def is_closing(self, now: Clock) -> Array:
        """Whether the orbit is about to close."""
        return (self.streak != 0) & (self.streak < CLOSINGS) & self._is_current(now)


class CycleFinder:
    def __init__(self, stepper: Stepper, reader: Reader, rule: CycleRule) -> None:
        tolerance, longest, self.expected, loose, self.condition = self.rule = rule
        self.stepper, self.reader, self.is_loose = stepper, reader, loose is not None
        self.tight, self.longest = tolerance or stepper.tolerance, stepper.longest if longest is None else longest
        self.near = self.tight**_NEAR_POWER
        if loose is not None:
            self.tight = self.near = loose
        self.jitters = stepper.fixed_step is not None and stepper.drive is None

    def start(self, point: Point) -> Cycle:
        still, zero = tuple(jnp.zeros_like(x) for x in point.state), real(0)
        past, far = self.stepper.fingerprint(None, zero), real(jnp.inf)
        least, never_closed = zero, (zero, zero, zero, zero)
        if self.condition is not None and self.expected is not None:
            least = jnp.where(self.condition < jnp.inf, self.expected, 0)
        return Cycle(point.state, point.clock, zero, real(1), least, still, *never_closed, far, zero, past, zero)

    def update(self, cycle: Cycle, step: Step, mark: Mark) -> tuple[Cycle, Array]:
        """The new memory, and whether the orbit came back to its anchor."""
        for state in step.visited():
            away = map(abs, minus(state, cycle.anchor))
            cycle = cycle._replace(excursion=tuple(map(raised, cycle.excursion, away)))
        changed, near = when(mark.happened, lambda: self._compare(cycle, step, mark), (cycle, jnp.array(False)))
        return self._pruned(changed, cycle), near

    def _pruned(self, new: Cycle, old: Cycle) -> Cycle:
        """What is not kept stays the very same value, so that no loop carries it."""
        kept = {
            "marks": self.expected is not None,
            "gap": self.is_loose,
            "least": self.condition is not None,
            "closest": self.jitters or self.condition is not None,
            "pace": self.jitters and self.is_loose,
            "held": self.stepper.longest_delay is not None,
        }
        return new._replace(**{name: getattr(old, name) for name, is_kept in kept.items() if not is_kept})

    def _most_jitter(self, step: FlowStep, scales: list[Array]) -> Array:
        """As a share of the swing. The watched variable is left out, since a maximum or a reset pins it."""
        moves = enumerate(zip(minus(step.dense.end, step.dense.start), scales, strict=True))
        shares = [abs(move) / scale for i, (move, scale) in self.stepper.compared(moves) if i != self.reader.place]
        return lowered(_JITTER_BOUND * largest([real(0), *shares]) ** step.order, _MOST_JITTER)

    def _is_multiple_by_jitter(self, cycle: Cycle, period: Array, share: Array) -> Array:
        """For a closing whose gap is this share of the swing."""
        dt = self.stepper.fixed_step
        assert dt is not None
        steps = period / dt
        phase = abs(steps - jnp.round(steps))
        is_jitter = (phase < _LOCKED) | (cycle.closest * phase < _JITTER_RANGE * share)
        if self.is_loose:
            is_jitter &= abs(cycle.pace - period / cycle.returns) < dt
        return is_jitter & (cycle.closest < _MOST_JITTER)

    def _compare(self, cycle: Cycle, step: Step, mark: Mark) -> tuple[Cycle, Array]:
        stepper, cycle = self.stepper, cycle._replace(returns=cycle.returns + 1)
        gaps = [abs(d) for d in stepper.space.difference(mark.state, cycle.anchor)]
        scales = [*map(stepper.return_scale, cycle.anchor, cycle.excursion, range(len(gaps)))]
        if stepper.drive is None and self.reader.place is not None:
            # No allowance for solver error here, or an oscillation that is dying out would pass for a cycle.
            unwatched = stepper.found_drive is not None and stepper.found_drive > 0
            unwatched = unwatched if stepper.watches_all is None else unwatched | stepper.watches_all
            scales[self.reader.place] = choose(unwatched, scales[self.reader.place], cycle.excursion[self.reader.place])
        past = stepper.fingerprint(step, mark.offset)
        pairs = stepper.compared(zip(gaps, scales, strict=True)) + stepper.past_gaps(past, cycle.past, scales)
        nearness, tightness = self.near, self.tight
        if self.is_loose and self.jitters and isinstance(step, FlowStep):
            nearness = tightness = raised(nearness, self._most_jitter(step, scales))
        near = every(gap <= nearness * scale for gap, scale in pairs)
        if self.condition is not None:
            near &= cycle.returns >= cycle.least
        share = lax.stop_gradient(largest(jnp.where(gap > 0, gap / scale, 0) for gap, scale in pairs))

        def move_anchor() -> Cycle:
            now = step.before.clock.after(mark.offset)
            period = now.since(cycle.anchored)
            tight = every(gap <= tightness * scale for gap, scale in pairs)
            # A forced state that does not move is at rest. To Newton's method it is a cycle like any other.
            if not stepper.closes_at_rest and not self.is_loose:
                moving = stepper.compared(zip(cycle.excursion, stepper.error_scales(cycle.anchor), strict=True))
                tight &= some((e > error_scale).any() for e, error_scale in moving)
            if self.jitters:
                tight &= ~self._is_multiple_by_jitter(cycle, period, share)
            least = cycle.least
            if self.condition is not None:
                error = lowered(_PROOF_ERROR * self.condition * raised(share, stepper.accuracy), nearness)
                tight &= near & ((least == 0) | (cycle.closest > error))
                least = jnp.where(tight | (cycle.returns < least), least, 0)
            agrees = abs(period - cycle.period) <= nearness * period
            streak, held = jnp.where(agrees, jnp.floor(cycle.streak), 0) + 1, cycle.held
            if stepper.longest_delay is not None:
                held = jnp.where(tight, jnp.where(streak > 1, held, 0) + period, 0)
                streak = jnp.where(held - period >= stepper.longest_delay, streak, 1)
            patience = jnp.where(near, cycle.patience, 2 * cycle.patience)
            patience = patience if self.expected is None else jnp.maximum(patience, self.expected)
            return Cycle(
                anchor=mark.state,
                anchored=now,
                returns=real(0),
                patience=jnp.minimum(patience, self.longest),
                least=least,
                excursion=tuple(jnp.zeros_like(e) for e in cycle.excursion),
                period=period,
                streak=jnp.where(tight, streak, jnp.where(near & agrees, _NEARLY, 0)),
                marks=cycle.returns,
                gap=share,
                closest=real(jnp.inf),
                pace=cycle.pace,
                past=past,
                held=held,
            )

        pace = step.before.clock.after(mark.offset).since(cycle.anchored) / cycle.returns
        pace = jnp.where(share < cycle.closest, pace, cycle.pace)
        passed = cycle._replace(closest=jnp.minimum(cycle.closest, share), pace=pace)
        return when(near | (cycle.returns >= cycle.patience), move_anchor, passed), near
