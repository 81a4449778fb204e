"""Points of the orbit, for bifurcation diagrams."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..analyses.analysis import Variable
from ..core.aliases import PyTree
from ..core.errors import check_number, unknown
from ..core.labels import label_for
from ..dynamics.integration.noisy_trackers import NoisyMaxima
from ..dynamics.integration.stepper import Point
from ..dynamics.integration.trackers import Maxima, Returns, maxima_tracker, value_at, value_at_mark
from .measure import Measure, Observation, Orbit, Window

#: An orbit with no samples is at rest if it ends within this many error scales of its start. The solver's error adds up
#: over a window, so one is too few.
_RESTING = 100


class _Ring(NamedTuple):
    """A ring buffer of the newest samples."""

    tracker: PyTree
    values: Array
    #: Where the next value goes, how many are held, and whether the transient is over.
    place: Array
    held: Array
    measuring: Array


class Samples(Measure):
    """`samples`: the last values of a variable on the orbit's section, along `sample`, oldest first.

    Args:
        variable: a state or auxiliary variable. By default that of the spikes, or else the first.
        count: how many are kept. If there were fewer, the rest are NaN.
        at: "section" takes every step of a map, every period of a driven flow, and the maxima of any
            other flow. "maxima" takes the local maxima of the variable in all three.

    A flow at rest gives one sample, its resting value.
    """

    variable: str | None = eqx.field(static=True, default=None)
    count: int = eqx.field(static=True, default=128)
    at: str = eqx.field(static=True, default="section")

    def __check_init__(self) -> None:
        check_number("count", self.count, whole=True)
        if self.at not in ("section", "maxima"):
            raise unknown("place for samples", self.at, ("section", "maxima"))

    def least_returns(self) -> int:
        return int(self.count)

    def _tracker(self, orbit: Orbit) -> Returns | Maxima | NoisyMaxima:
        return (Returns if self.at == "section" else maxima_tracker)(orbit.stepper, orbit.variable(self.variable))

    def start(self, orbit: Orbit, point: Point) -> _Ring:
        zero = jnp.zeros((), int)
        return _Ring(self._tracker(orbit).start(point), jnp.zeros(int(self.count)), zero, zero, jnp.array(False))

    def restart(self, orbit: Orbit, memory: _Ring, point: Point) -> _Ring:
        # The newest samples push the oldest out, so finding a cycle is no reason to drop any.
        return memory._replace(held=jnp.where(memory.measuring, memory.held, 0), measuring=jnp.array(True))

    def update(self, orbit: Orbit, memory: _Ring, sight: Observation) -> _Ring:
        mark, tracker = self._tracker(orbit).update(memory.tracker, sight.step)
        value, count = value_at_mark(orbit.variable(self.variable), sight.step, mark), int(self.count)
        values = memory.values.at[jnp.where(mark.happened, memory.place, count)].set(value, mode="drop")
        place = memory.place + mark.happened
        held = jnp.minimum(memory.held + mark.happened, count)
        return _Ring(tracker, values, jnp.where(place == count, 0, place), held, memory.measuring)

    def finish(self, orbit: Orbit, memory: _Ring, window: Window) -> dict[str, Array]:
        index, reader = jnp.arange(int(self.count)), orbit.variable(self.variable)
        held = index < memory.held
        samples = jnp.where(held, memory.values[(memory.place - memory.held + index) % int(self.count)], jnp.nan)
        final, empty = value_at(reader, window.last), memory.held == 0
        change = abs(final - value_at(reader, window.first))
        resting = empty & (change <= _RESTING * orbit.stepper.error_scale(final, reader.place))
        return {"samples": jnp.where(resting & (index == 0), final, samples)}

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        label = label_for(orbit.stepper.space.model, orbit.variable(self.variable).name)
        at_maxima = self.at == "maxima" or orbit.stepper.drive is None
        return {"samples": Variable(f"maxima of {label}" if at_maxima else label, dims=("sample",), style="cloud")}
