"""What a measure may ask about one step of a noisy flow. Between its ends, the path is taken to be straight."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ...core.aliases import Flag, Real
from ...core.precision import epsilon
from ...numerics import random
from ...numerics.vectors import choose, minus, moved, real, when
from ..systems.space import Reader
from .noisy_events import Ending, Path, between
from .noisy_setup import NoisySetup
from .stepper import Mark, Step


@dataclass
class NoisyStep(Step):
    dt: Array
    stepper: NoisySetup
    path: Path
    ending: Ending
    on_beat: Flag

    def _ends(self, reader: Reader) -> tuple[Array, Array]:
        """The variable at the start, and at the end before any jump."""
        return reader.read(self.path.t, self.path.start), reader.read(self.path.t + self.dt, self.ending.before)

    def drift(self, reader: Reader) -> Array:
        """How far the field alone would move the variable in the whole step."""
        path = self.path
        return reader.read(path.t + path.h, moved(path.start, path.h, path.rate)) - reader.read(path.t, path.start)

    def variance(self, reader: Reader) -> Array:
        """Of the variable, over the whole step."""
        path, sources = self.path, self.stepper.equations.sources
        places = sources.places if reader.place is None else [reader.place]
        return path.h * sources.variance(sources.gradient(reader.read, path.t, path.start, places), path.amplitudes)

    def visited(self) -> list[tuple[Array, ...]]:
        return [self.ending.before, self.after.state] if self.stepper.jumps else [self.after.state]

    def at(self, happened: Array, offset: Array) -> Mark:
        share = offset / jnp.where(self.dt > 0, self.dt, 1)
        return Mark(happened, offset, between(self.path.start, self.ending.before, share))

    def jumped_from(self, reader: Reader) -> Array:
        return choose(self.ending.jumped, self._ends(reader)[1], real(jnp.inf))

    def fired(self) -> Mark:
        return Mark(
            self.ending.jumped is not False and self.ending.spikes > 0, self.dt, self.ending.before, self.ending.spikes
        )

    def beat(self) -> Mark:
        return Mark(self.on_beat, self.dt, self.after.state)

    def crossing(self, reader: Reader, level: Real, rearm: Real, armed: Array) -> tuple[Mark, Array]:
        """The bridge has the uniform number of the first reset, so that both agree about a level that they share."""
        (first, last), ending, coin = self._ends(reader), self.ending, self.path.coins[0]
        a, b, variance = level - first, level - last, choose(ending.cut, real(0), self.variance(reader))
        reaches = b <= choose(ending.jumped, epsilon() ** 0.5 * (abs(real(level)) + abs(a)), real(0))
        landed = reader.read(self.after.clock.t, ending.state)
        lifted = ending.jumped & (landed >= level)

        def locate() -> Mark:
            inside = reaches | (2 * a * b < random.surprise(coin) * variance)
            share = jnp.where(a > 0, a / (a + abs(b)), 0)
            return choose(inside, self.at(jnp.array(True), share * self.dt), Mark(lifted, self.dt, ending.state))

        suspected = armed & (reaches | lifted | (2 * a * b < random.most_surprise(coin) * variance))
        mark = when(suspected, locate, Mark(jnp.array(False), real(0), tuple(map(jnp.zeros_like, ending.state))))
        return mark._replace(times=1), (armed & ~mark.happened) | (landed < rearm)

    def peak(self, reader: Reader, rising: Array, above: Real) -> tuple[Mark, Array]:
        """A path that white noise drives has one at the end of every other step. A smooth one's is between the ends."""
        (first, last), landed = self._ends(reader), reader.read(self.after.clock.t, self.ending.state)
        corner = (landed < last) & (last > first)
        turns = rising & (last < first) & (first > above)
        is_smooth = turns & jnp.logical_not(self.ending.cut) & (self.variance(reader) == 0)
        top = when(is_smooth, lambda: self._vertex(reader), Mark(turns, real(0), self.path.start))
        mark = choose(corner, Mark(last > above, self.dt, self.ending.before), top)
        return mark._replace(times=1), jnp.where(
            landed == first, rising, (landed > last) | ((landed == last) & (last > first))
        )

    def _vertex(self, reader: Reader) -> Mark:
        """Of the parabola through both ends with the field's slope at the first, if that is the nearest end to it.
        Otherwise the path has a corner there."""
        path, (first, last), slope = self.path, self._ends(reader), self.drift(reader)
        sag = slope - (last - first)
        share = jnp.where(abs(slope) < sag, slope / (2 * jnp.where(sag > 0, sag, 1)), 0)
        bend = minus(self.ending.before, moved(path.start, path.h, path.rate))
        state = moved(moved(path.start, share * path.h, path.rate), share**2, bend)
        return Mark(jnp.array(True), jnp.maximum(share, 0) * self.dt, state)

    def integral(self, reader: Reader) -> Array:
        first, last = self._ends(reader)
        return self.dt * (first + last) / 2
