"""What a measure is: a fold over the steps of an orbit, in constant memory."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..analyses.analysis import Variable
from ..dynamics.integration.stepper import Mark, Point, Step, Stepper
from ..dynamics.systems.space import Reader
from ..dynamics.systems.system import Threshold
from ..numerics.vectors import choose, real

#: The duration is cut into this many blocks, whose scatter gives the error estimates.
BLOCKS = 16


@dataclass(frozen=True)
class Orbit:
    """What is known of a run before it starts."""

    stepper: Stepper
    #: The variable that is watched unless a measure names another: that of the spikes, or else the first.
    reader: Reader
    threshold: Threshold | None

    @property
    def time_unit(self) -> str:
        return self.stepper.space.model.time_unit

    @property
    def rate_unit(self) -> str:
        return f"per {self.time_unit}" if self.time_unit else ""

    def variable(self, name: str | None) -> Reader:
        return self.reader if name is None else self.stepper.space.reader(name)


class Observation(NamedTuple):
    """One step, and what `Observe` saw in it."""

    step: Step
    #: Only where some measure `counts_spikes`.
    spike: Mark
    #: The orbit's return to its natural section, and whether that closed a cycle, and after how long.
    section: Mark
    closed: Array
    cycle_time: Array
    #: Where the returns are maxima, the lowest value of the watched variable since the last.
    trough: Array | None = None


class Block(NamedTuple):
    #: Its number since the measures last started, from 0.
    number: Array
    first: Point
    last: Point


class Window(NamedTuple):
    """The stretch of the orbit that was measured. If it is periodic, it is a whole number of cycles."""

    first: Point
    last: Point
    periodic: Array
    period: Array
    #: Whether Newton's method has proved that the orbit is on a stable equilibrium or cycle, and the first exponents
    #: of that, with NaN for each that is not known.
    proved: Array | bool = False
    exponents: Array | None = None

    def known_or(self, exponents: Array, errors: Array) -> tuple[Array, Array]:
        """These estimates of the first exponents and their errors, unless better ones are known."""
        if self.exponents is None:
            return exponents, errors
        known = self.exponents[: len(exponents)]
        return jnp.where(jnp.isnan(known), exponents, known), jnp.where(jnp.isnan(known), errors, 0)

    @property
    def elapsed(self) -> Array:
        return self.last.clock.since(self.first.clock)


class Measure(eqx.Module):
    """A fold that `Observe` feeds: `start`, then `update` at each step, then `finish`."""

    #: Whether it reads `Observation.spike`.
    counts_spikes: ClassVar[bool] = False
    #: Whether it needs the level of a spike without counting any.
    needs_level: ClassVar[bool] = False
    #: Whether it means nothing unless cycles are sought.
    needs_cycles: ClassVar[bool] = False
    #: Whether it measures a passing event rather than the attractor. Its derivative is then that of the run itself.
    passing: ClassVar[bool] = False
    #: Whether it only serves the run, and gives nothing.
    hidden: ClassVar[bool] = False

    def tangents(self, orbit: Orbit) -> int:
        """How many tangent vectors it needs."""
        return 0

    def least_returns(self) -> int:
        """How many returns it needs to see, where the run chooses its own length."""
        return 0

    def spikes_counted(self, memory: Any) -> Array | None:
        """The spikes since it last started, if it counts them. Their scatter then decides how long chaos runs."""
        return None

    def is_decided(self, orbit: Orbit, memory: Any, window: Window) -> Array | None:
        """For a passing event, whether it has been seen to its end."""
        return None

    def start(self, orbit: Orbit, point: Point) -> Any:
        """Its memory, a pytree of arrays."""
        return None

    def update(self, orbit: Orbit, memory: Any, sight: Observation) -> Any:
        return memory

    def end_block(self, orbit: Orbit, memory: Any, block: Block) -> Any:
        return memory

    def restart(self, orbit: Orbit, memory: Any, point: Point) -> Any:
        """Forget what was seen so far, which was transient."""
        return self.start(orbit, point)

    @abc.abstractmethod
    def finish(self, orbit: Orbit, memory: Any, window: Window) -> dict[str, Array]: ...

    @abc.abstractmethod
    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        """A description of each output."""


class PerCycle(NamedTuple):
    """Counts marks between closings of the orbit. It needs no restart."""

    running: Array
    last: Array

    @classmethod
    def start(cls) -> "PerCycle":
        return cls(real(0), real(0))

    def update(self, mark: Mark, sight: Observation) -> "PerCycle":
        count = jnp.where(mark.happened, real(mark.times), 0)
        late = jnp.where(jax.lax.stop_gradient(mark.offset > sight.section.offset), count, 0)
        return choose(
            sight.closed, PerCycle(late, self.running + count - late), PerCycle(self.running + count, self.last)
        )


def ratio(top: Any, bottom: Any) -> Array:
    """top/bottom, or NaN if there is nothing to divide by."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), jnp.nan)
