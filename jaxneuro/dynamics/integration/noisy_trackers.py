"""The spikes and the maxima of a noisy path, which crosses any level, and turns, many times over."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.aliases import Real
from ...numerics.vectors import Vector, choose, lowered, minus, raised, real
from ..systems.space import Reader
from .noisy_step import NoisyStep
from .stepper import Mark, Point, Step, Stepper, value_at

#: A spike is over once the variable has fallen this share of the way from the level to its lowest value so far.
_DEEP = 1 / 3
#: It is over sooner if the drift leads down, and the odds that noise brings it back to the level are below e to minus
#: this. Without noise that is at once, so the shallow troughs in a burst still part its spikes.
_ODDS = 16
#: Filtered noise makes no such odds, so the fall must also be this share of the deep one, or the second share if the
#: field itself draws random numbers.
_LEAST, _LEAST_WITH_DRAWS = 0.1, 0.5
#: A maximum must stand out by so many of one step's standard deviations, which is several of those of a time scale, or
#: else by this share of the variable's range.
_PROMINENCE, _RANGE_SHARE = 24, 0.25


class _Arming(NamedTuple):
    armed: Array
    lowest: Array


class NoisyCrossings:
    """Upward crossings of a level, one for each spike."""

    def __init__(self, stepper: Stepper, reader: Reader, level: Real) -> None:
        self.reader, self.level, self.space = reader, level, stepper.space
        self.least = _LEAST_WITH_DRAWS if stepper.space.model.draws_every else _LEAST

    def start(self, point: Point) -> _Arming:
        value = value_at(self.reader, point)
        return _Arming(value < self.level, jnp.minimum(value, self.reader.read(real(0), self.space.initial)))

    def update(self, arming: _Arming, step: Step) -> tuple[Mark, _Arming]:
        assert isinstance(step, NoisyStep)
        mark, armed = step.crossing(self.reader, self.level, -jnp.inf, arming.armed)
        value = value_at(self.reader, step.after)
        lowest, depth = lowered(arming.lowest, value), self.level - value
        deep, is_carried = (
            _DEEP * (self.level - lowest),
            -2 * depth * step.drift(self.reader) > _ODDS * step.variance(self.reader),
        )
        is_reset = value < step.jumped_from(self.reader) if step.stepper.jumps else False
        is_over = (depth > deep) | (is_carried & (depth > self.least * deep)) | (step.ending.jumped & is_reset)
        return mark, _Arming(armed | (is_over & (depth > 0)), lowest)


class NoisyPassages:
    """The first passage of an angle through a level in each turn. Its memory is the distance that is left."""

    def __init__(self, stepper: Stepper, reader: Reader, level: Real) -> None:
        self.reader, self.level, self.space = reader, level, stepper.space

    def start(self, point: Point) -> Array:
        assert self.reader.turn
        return self.reader.turn - (value_at(self.reader, point) - self.level) % self.reader.turn

    def update(self, left: Array, step: Step) -> tuple[Mark, Array]:
        assert self.reader.turn
        before, after = step.before, step.after
        change = self.reader.read(
            after.clock.t, self.space.unwrap(minus(after.state, before.state), minus(after.laps, before.laps))
        )
        passed = change >= left
        mark = step.at(passed, step.dt * left / jnp.where(passed, change, jnp.inf))
        return mark, left - change + jnp.where(passed, self.reader.turn, 0)


class Swing(NamedTuple):
    """The path since it last turned, and the range that it has had."""

    rising: Array
    #: The furthest that it has got, with the time and the state there.
    extreme: Array
    t: Array
    state: Vector
    low: Array
    high: Array


class NoisyMaxima:
    """Maxima that stand out from the noise. Each is marked after the fall from it, so its offset is below 0."""

    def __init__(self, stepper: Stepper, reader: Reader) -> None:
        self.stepper, self.reader = stepper, reader

    def start(self, point: Point) -> Swing:
        value = value_at(self.reader, point)
        return Swing(jnp.array(False), value, point.clock.t, point.state, value, value)

    def update(self, swing: Swing, step: Step) -> tuple[Mark, Swing]:
        assert isinstance(step, NoisyStep)
        t, rising, best = step.after.clock.t, swing.rising, swing[1:4]
        top = step.peak(self.reader, rising, -jnp.inf)[0]
        at = step.before.clock.t + top.offset
        height = self.reader.read(at, top.state)
        best = choose(top.happened & rising & (height > best[0]), (height, at, top.state), best)
        for state in step.visited():
            value = self.reader.read(t, state)
            best = choose(jnp.where(rising, value > best[0], value < best[0]), (value, t, state), best)
        low, high = lowered(swing.low, value), raised(swing.high, value)
        least = lowered(_RANGE_SHARE * (high - low), _PROMINENCE * jnp.sqrt(step.variance(self.reader)))
        least = _RANGE_SHARE * (high - low) if self.stepper.space.model.draws_every else least
        turns = abs(value - best[0]) > least + self.stepper.error_scale(value, self.reader.place)
        mark = Mark(turns & rising, best[1] - step.before.clock.t, best[2])
        return mark, Swing(rising ^ turns, *choose(turns, (value, t, step.after.state), best), low, high)
