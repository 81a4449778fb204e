"""The range and the mean of each variable."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..analyses.analysis import Variable
from ..core.labels import label_for
from ..dynamics.integration.stepper import Point, Step
from ..dynamics.integration.trackers import negated, value_at, value_at_mark
from ..dynamics.solvers.clock import Clock
from ..dynamics.systems.space import Reader
from .measure import Measure, Observation, Orbit, Window


class Top(NamedTuple):
    """The running maximum of a variable, which may lie between two steps."""

    value: Array
    rising: Array

    def update(self, reader: Reader, step: Step) -> "Top":
        mark, rising = step.peak(reader, self.rising, -jnp.inf)
        inside = jnp.where(mark.happened, value_at_mark(reader, step, mark), -jnp.inf)
        return Top(jnp.maximum(self.value, jnp.maximum(inside, value_at(reader, step.after))), rising)


class _Range(NamedTuple):
    highest: Top
    #: The highest value of minus the variable.
    lowest: Top
    #: A `Clock` serves here as a compensated sum, which loses nothing to rounding.
    integral: Clock


class Extrema(Measure):
    """`v_min`, `v_max` and `v_mean`, for each state variable v. The mean is over time.

    Args:
        variable: only this one, which may be auxiliary, or an element such as "v[3]".

    A flow's extremes are located between its steps. Angles are left out unless they are named.
    """

    variable: str | None = eqx.field(static=True, default=None)

    def _readers(self, orbit: Orbit) -> list[Reader]:
        space = orbit.stepper.space.whole
        parts = zip(space.names, space.initial, space.turns, strict=True)
        plain = [] if self.variable else [name for name, x, turn in parts if not x.ndim and not turn]
        return [orbit.variable(name) for name in plain] or [orbit.variable(self.variable)]

    def ignores_repeats(self, orbit: Orbit) -> bool:
        return all(reader.place is not None for reader in self._readers(orbit))  # an auxiliary one may read the time

    def start(self, orbit: Orbit, point: Point) -> list[_Range]:
        values, no = [value_at(reader, point) for reader in self._readers(orbit)], jnp.array(False)
        return [_Range(Top(value, no), Top(-value, no), Clock.zero()) for value in values]

    def restart(self, orbit: Orbit, memory: list[_Range], point: Point) -> list[_Range]:
        return [
            _Range(Top(new.highest.value, old.highest.rising), Top(new.lowest.value, old.lowest.rising), new.integral)
            for new, old in zip(self.start(orbit, point), memory, strict=True)
        ]

    def update(self, orbit: Orbit, memory: list[_Range], sight: Observation) -> list[_Range]:
        step = sight.step
        return [
            _Range(
                old.highest.update(reader, step),
                old.lowest.update(negated(reader), step),
                old.integral.after(step.integral(reader)),
            )
            for reader, old in zip(self._readers(orbit), memory, strict=True)
        ]

    def integrals(self, memory: list[_Range]) -> Array:
        """That of each variable, since the measure started."""
        return jnp.stack([own.integral.t for own in memory])

    def ranges(self, orbit: Orbit, memory: list[_Range]) -> Array:
        """Each is at least the closing tolerance of its magnitude, and infinite for a variable that only adds up."""
        highest, lowest = jnp.array([(own.highest.value, -own.lowest.value) for own in memory]).T
        kept = [None, *orbit.stepper.compared(range(len(orbit.stepper.space.names)))]
        is_kept = jnp.array([reader.place in kept for reader in self._readers(orbit)])
        return jnp.where(is_kept, highest - lowest + orbit.stepper.tolerance * abs(highest), jnp.inf)

    def finish(self, orbit: Orbit, memory: list[_Range], window: Window) -> dict[str, Array]:
        values = {}
        for reader, (highest, lowest, integral) in zip(self._readers(orbit), memory, strict=True):
            values[f"{reader.name}_min"], values[f"{reader.name}_max"] = -lowest.value, highest.value
            values[f"{reader.name}_mean"] = integral.t / window.elapsed
        return values

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        return {
            f"{reader.name}_{short}": Variable(f"{word} of {label_for(orbit.stepper.space.model, reader.name)}")
            for reader in self._readers(orbit)
            for short, word in (("min", "minimum"), ("max", "maximum"), ("mean", "mean"))
        }
