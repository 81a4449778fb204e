"""The period of an orbit, and its rotation number."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..analyses.analysis import Variable
from ..core.errors import InputError, check_number, plain_float, plain_int
from ..core.parameters import name_of
from ..dynamics.integration.stepper import Point
from ..dynamics.systems.space import Reader
from ..numerics.vectors import minus, real, when
from .measure import Measure, Observation, Orbit, Window

#: The times of successive cycles are averaged while they agree to this share. A larger change means that the orbit was
#: still settling, and the average starts again.
_SAME_PERIOD = 1e-4
#: An angle makes whole turns on a closed orbit, so a count this near a whole number is rounded to it.
_WHOLE_TURNS = 1e-2


class _Closings(NamedTuple):
    """The time of the last cycle, and the number and the mean of those in a row that agree."""

    last: Array
    number: Array
    mean: Array


class Period(Measure):
    """`period`: the least time, or number of steps, after which the orbit repeats. NaN if none was found.

    Args:
        longest: the most steps of a map (64), drive periods (64) or maxima of a flow (512) in one cycle.
            A run that chooses its own times allows 65 536, though for a map only if the cycle attracts.
        tolerance: how closely the state must return. For a map it is absolute below 1 and relative above
            (1e-9; 2e-5 in float32). For a flow it is a share of each variable's swing.

    A fixed point of a map has period 1; a flow at rest has none. Next to a bifurcation an orbit settles
    slowly, and gets NaN if a transient is given that is too short.
    """

    needs_cycles: ClassVar[bool] = True

    longest: int | None = eqx.field(static=True, default=None, converter=plain_int)
    tolerance: float | None = eqx.field(static=True, default=None, converter=plain_float)

    def __check_init__(self) -> None:
        check_number("longest", self.longest, whole=True)
        check_number("tolerance", self.tolerance)
        if self.tolerance is not None and self.tolerance >= 1:
            raise InputError(f"tolerance must be below 1, not {self.tolerance}")

    def ignores_repeats(self, orbit: Orbit) -> bool:
        return True

    def start(self, orbit: Orbit, point: Point) -> _Closings | None:
        # A driven system's period is a multiple of the drive's, so there is nothing to average.
        return _Closings(real(0), real(0), real(0)) if orbit.stepper.drive is None else None

    def update(self, orbit: Orbit, memory: _Closings | None, sight: Observation) -> _Closings | None:
        if memory is None:
            return None

        def close() -> _Closings:
            time = sight.cycle_time
            number = jnp.where(abs(time - memory.last) < _SAME_PERIOD * time, memory.number, 0) + 1
            return _Closings(time, number, memory.mean + (time - memory.mean) / number)

        return when(sight.closed, close, memory)

    def finish(self, orbit: Orbit, memory: _Closings | None, window: Window) -> dict[str, Array]:
        period, found = window.period, window.periodic
        if memory is not None:
            # A proof gives a better period than the closings, of which the first may still show Newton's error.
            period = jnp.where((memory.number > 0) & ~jnp.asarray(window.proved), memory.mean, period)
        if window.exponents is not None and self.longest is None and orbit.stepper.closes_at_rest:
            # The long period of a rigid rotation tells only how its parameter was rounded.
            found &= (period <= orbit.stepper.longest) | (window.exponents[0] != 0)
        return {"period": jnp.where(found, period, jnp.nan)}

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        if orbit.time_unit == "step":
            return {"period": Variable("period", units="steps", style="count")}
        return {"period": Variable("period", "T", orbit.time_unit)}


class Rotation(Measure):
    """`rotation`: the mean number of turns that an angle makes per step, or per unit time.

    Args:
        variable: one of the model's `angles`, by default the first.

    It is exact on a periodic orbit, and otherwise within about 1/duration.
    """

    variable: str | None = eqx.field(static=True, default=None)

    def ignores_repeats(self, orbit: Orbit) -> bool:
        return True

    def _angle(self, orbit: Orbit) -> Reader:
        space = orbit.stepper.space
        reader = space.reader(self.variable or next(iter(space.model.angles), None))
        if reader.turn is None:
            raise InputError(
                f"rotation needs an angle, and {reader.name} is not among the angles of {name_of(space.model)}"
            )
        return reader

    def _turns(self, orbit: Orbit, first: Point, last: Point) -> Array:
        angle = self._angle(orbit)
        change = orbit.stepper.space.unwrap(minus(last.state, first.state), minus(last.laps, first.laps))
        assert angle.turn
        return angle.read(last.clock.t, change) / real(angle.turn)

    def finish(self, orbit: Orbit, memory: None, window: Window) -> dict[str, Array]:
        turns = self._turns(orbit, window.first, window.last)
        whole = window.periodic & (abs(turns - jnp.round(turns)) < _WHOLE_TURNS)
        return {"rotation": jnp.where(whole, jnp.round(turns), turns) / window.elapsed}

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        angle = self._angle(orbit)
        if orbit.stepper.hides_turns(angle.place or 0):
            raise InputError(
                f"rotation cannot count turns that step has removed: return {angle.name} without the remainder (%)"
            )
        return {"rotation": Variable("rotation number", r"\rho", f"turns {orbit.rate_unit}".strip())}
