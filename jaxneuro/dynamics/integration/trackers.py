"""Small folds that pick the marks out of an orbit: its spikes, its maxima and its returns."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.aliases import PyTree, Real
from ...core.errors import InputError
from ...core.parameters import name_of
from ...numerics.vectors import Vector, choose, real, total
from ..systems.scales import GOLDEN
from ..systems.space import Reader
from ..systems.system import Threshold
from .noisy_setup import NoisySetup
from .noisy_trackers import NoisyCrossings, NoisyMaxima, NoisyPassages
from .stepper import Mark, Point, Step, Stepper, value_at as value_at

#: After a kick over the level, a fall by less than this share of the way that it came is a sag and no new spike.
_SAG = 0.25
#: A phase of the drive at which a stimulus is unlikely to have an edge.
_STROBE_PHASE = 0.382


def value_at_mark(reader: Reader, step: Step, mark: Mark) -> Array:
    return reader.read(step.before.clock.t + mark.offset, mark.state)


def negated(reader: Reader) -> Reader:
    return reader._replace(read=lambda t, x: -reader.read(t, x))


class _Level:
    """A variable, a level for it to cross, and the level below which it must fall before it can cross again."""

    def __init__(self, reader: Reader, level: Real, rearm: Real | None = None) -> None:
        self.reader, self.level, self.rearm = reader, level, level if rearm is None else rearm


class Crossings(_Level):
    """Upward crossings of a level. For an angle, every passage of the level."""

    def start(self, point: Point) -> Array:
        return value_at(self.reader, point) < self.level

    def update(self, armed: Array, step: Step) -> tuple[Mark, Array]:
        turn = self.reader.turn
        if turn is None:
            return step.crossing(self.reader, self.level, self.rearm, armed)
        ahead = self.level + turn * (jnp.floor((value_at(self.reader, step.before) - self.level) / turn) + 1)
        return step.crossing(self.reader, ahead, ahead, jnp.array(True))[0], armed


class _Trigger(NamedTuple):
    armed: Array
    #: After a jump over the level: the lower level that rearms, until the variable has risen past `release`.
    rearm: Array
    release: Array


class KickedCrossings(_Level):
    """For a flow with events. A cell that a kick lifts just over the level sags before it fires: that is one spike."""

    def start(self, point: Point) -> _Trigger:
        return _Trigger(value_at(self.reader, point) < self.level, real(self.rearm), real(jnp.inf))

    def update(self, trigger: _Trigger, step: Step) -> tuple[Mark, _Trigger]:
        mark, armed = step.crossing(self.reader, self.level, trigger.rearm, trigger.armed)
        before, now = lax.stop_gradient((step.jumped_from(self.reader), value_at(self.reader, step.after)))
        lifted, margin = mark.happened & (before < self.level) & (now >= self.level), _SAG * (self.level - before)
        over = armed | (now > trigger.release) | (before < jnp.inf)
        # An event that leaves the variable below the level is a reset, and no sag.
        armed |= (before < jnp.inf) & (now < self.rearm)
        levels = choose(over, (real(self.rearm), real(jnp.inf)), (trigger.rearm, trigger.release))
        levels = choose(lifted, (jnp.minimum(self.rearm, self.level - margin), now + margin), levels)
        return mark, _Trigger(armed, *levels)


class OwnSpikes:
    """The spikes that a model declares by itself."""

    def start(self, point: Point) -> None:
        return None

    def update(self, nothing: None, step: Step) -> tuple[Mark, None]:
        return step.fired(), None


class SpikeTracker(Protocol):
    def start(self, point: Point) -> PyTree: ...

    def update(self, memory: PyTree, step: Step, /) -> tuple[Mark, PyTree]: ...


def spike_tracker(stepper: Stepper, rule: Threshold | None) -> SpikeTracker:
    """The tracker for a threshold if there is one, otherwise for the model's own spikes."""
    if rule is not None:
        # Numerical error around the level, as at a rest state that lies on it, is no spike.
        reader = stepper.space.reader(rule.variable)
        if isinstance(stepper, NoisySetup) and (reader.turn or rule.rearm is None):
            return (NoisyPassages if reader.turn else NoisyCrossings)(stepper, reader, rule.level)
        rearm = rule.level - stepper.error_scale(real(rule.level), reader.place) if rule.rearm is None else rule.rearm
        kicked = stepper.jumps and rule.rearm is None and reader.turn is None
        return KickedCrossings(reader, rule.level, rearm) if kicked else Crossings(reader, rule.level, rearm)
    if not stepper.fires:
        first = stepper.space.names[0]
        raise InputError(
            f"{name_of(stepper.space.model)} does not say what a spike is; give a variable and a level, "
            f"as in --spike {first}=0 or Observe(..., spike=({first!r}, 0))"
        )
    return OwnSpikes()


class Climb(NamedTuple):
    rising: Array
    #: The lowest value since the last maximum.
    low: Array


class Maxima:
    """Local maxima that stand out from the numerical error."""

    def __init__(self, stepper: Stepper, reader: Reader) -> None:
        self.stepper, self.reader = stepper, reader

    def start(self, point: Point) -> Climb:
        return Climb(jnp.array(False), value_at(self.reader, point))

    def update(self, climb: Climb, step: Step) -> tuple[Mark, Climb]:
        above = climb.low + self.stepper.error_scale(climb.low, self.reader.place)
        mark, rising = step.peak(self.reader, climb.rising, above)
        value = value_at(self.reader, step.after)
        return mark, Climb(rising, jnp.where(mark.happened | (value < climb.low), value, climb.low))


def maxima_tracker(stepper: Stepper, reader: Reader) -> Maxima | NoisyMaxima:
    return (NoisyMaxima if isinstance(stepper, NoisySetup) else Maxima)(stepper, reader)


def section_reader(stepper: Stepper, watched: Reader) -> Reader:
    """The watched variable, with a mixture of all the others added where the stepper `watches_all`."""
    if stepper.watches_all is None or watched.turn:
        return watched
    # Unequal weights, so that cells in antiphase do not cancel.
    space, numbers = stepper.space, np.arange(len(stepper.space.whole.names))
    weights = [
        stepper.watches_all * stepper.unit(watched.place) / size / real(1 + GOLDEN * numbers[slot])
        for slot, size in zip(space.slots, stepper.scales.sizes, strict=True)
    ]

    def term(x: Array, weight: Array, turn: float | None) -> Array:
        if weight.ndim:
            return (weight * x).sum()
        return weight * (jnp.sin(2 * jnp.pi / turn * x) if turn else x).ravel()[0]

    def read(t: Array, x: Vector) -> Array:
        parts = stepper.compared(zip(x, weights, space.turns, strict=True))
        return watched.read(t, x) + total(term(*own) for own in parts)

    return watched._replace(read=read)


class Returns:
    """The natural section of an orbit: the beats of its drive, or else the maxima of a variable.

    An angle has no maxima while it turns, so its passages of the half turn, either way, count too.
    """

    def __init__(self, stepper: Stepper, reader: Reader) -> None:
        self.driven, self.maxima = stepper.drive is not None, maxima_tracker(stepper, reader)
        self.found_drive = stepper.found_drive
        self.passages = [Crossings(way, reader.turn / 2) for way in (reader, negated(reader))] if reader.turn else []

    def start(self, point: Point) -> PyTree:
        return None if self.driven else self.maxima.start(point)

    def update(self, climb: PyTree, step: Step) -> tuple[Mark, PyTree]:
        if climb is None:
            return step.beat(), None
        mark, climb = self.maxima.update(climb, step)
        for passages in self.passages:
            passage = passages.update(jnp.array(True), step)[0]
            mark = choose(passage.happened, passage, mark)
        if self.found_drive is not None:
            mark = choose(self.found_drive > 0, self._strobe(step, self.found_drive), mark)
        return mark, climb

    def _strobe(self, step: Step, period: Array) -> Mark:
        """No step lands on the beats of a drive that was not declared, so they are crossings of the time."""
        safe = jnp.where(period > 0, period, 1)
        before, after = (jnp.floor(point.clock.t / safe - _STROBE_PHASE) for point in (step.before, step.after))
        offset = (after + _STROBE_PHASE) * safe - step.before.clock.t
        return step.at((period > 0) & (after > before), offset)
