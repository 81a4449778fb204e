"""The speed at which a pulse or a front travels along a medium."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..analyses.analysis import Variable
from ..core.errors import InputError
from ..core.parameters import name_of
from ..dynamics.integration.stepper import Point, Step
from ..dynamics.integration.trackers import Crossings
from ..dynamics.systems.media import Medium
from ..numerics.vectors import real
from .measure import Measure, Observation, Orbit, Window, ratio

#: The speeds over the two halves of the stretch may differ by this share. Beyond it, the pulse is still forming or
#: dying.
_UNSTEADY = 0.1
#: Cells that fire together differ only by the solver's error, which may happen to look steady. So the passage must take
#: more than this share of the time of arrival.
_SIMULTANEOUS = 1e-4


class Arrivals(NamedTuple):
    armed: tuple[Array, ...]
    #: When the pulse reached each probe. Infinite until it has.
    times: tuple[Array, ...]
    measuring: Array
    #: Whether the last probe was above the threshold from the start.
    began_above: Array
    #: Whether the lack of an arrival is no sign of failure, as when a pulse passed the probes in another order.
    may_conduct: Array

    @property
    def is_complete(self) -> Array:
        return jnp.isfinite(self.times[-1])


class Conduction(Measure):
    """`speed`, `speed_error` and the verdict `conduction` of the first pulse or front along a medium.

    Args:
        begin, end: the stretch that is timed, as shares of the medium's length. The pulse must pass `begin` first.

    The pulse arrives where the spike variable rises through its threshold. `conduction` is 0 undecided, 1 failed
    or 2 conducted. It has failed if it never arrived and no cell is still above the threshold. It is undecided
    if some cell is, if a pulse reached `end` without passing `begin` first, or if the pulse had no steady speed, as
    when the whole medium fires at once. `speed_error` is the difference between the speeds over the two halves of the
    stretch; it says nothing of the error of the grid, which shows when `sites` is doubled.

    There is no transient unless the caller or the model's `defaults` give one. If they give no time at all, the run
    goes on until the pulse has been timed or the medium is at rest.
    """

    begin: float = eqx.field(static=True, default=0.4)
    end: float = eqx.field(static=True, default=0.8)

    passing: ClassVar[bool] = True
    UNDECIDED: ClassVar[int] = 0
    FAILED: ClassVar[int] = 1
    CONDUCTED: ClassVar[int] = 2

    def __check_init__(self) -> None:
        begin, end = self.begin, self.end
        if not all(isinstance(x, int | float) and 0 <= x <= 1 for x in (begin, end)) or begin == end:
            raise InputError(f"begin and end must be two different shares from 0 to 1, not {begin!r} and {end!r}")

    def _medium(self, orbit: Orbit) -> tuple[Medium, list[int]]:
        """The model, and the three cells that are watched."""
        model = orbit.stepper.space.model
        if not isinstance(model, Medium):
            raise InputError(
                f"conduction needs a medium, such as hodgkin-huxley-cable, and {name_of(model)} is not one"
            )
        if orbit.threshold is None or orbit.reader.place is None:
            name = orbit.stepper.space.names[0]
            raise InputError(
                f"conduction needs the level of a state variable at which a pulse has arrived, and {name_of(model)} "
                f"gives none; pass one, as in --spike {name}=0.5 or Observe(..., spike=({name!r}, 0.5)), or give the "
                f"model a method spike() that returns jn.Threshold({name!r}, 0.5)"
            )
        first, last = (min(int(share * model.sites), model.sites - 1) for share in (self.begin, self.end))
        if abs(last - first) < 2:
            raise InputError("conduction needs begin and end at least two cells apart")
        return model, [first, (first + last) // 2, last]

    def _probes(self, orbit: Orbit) -> list[Crossings]:
        name, cells = orbit.reader.name.partition("[")[0], self._medium(orbit)[1]
        assert orbit.threshold
        return [Crossings(orbit.variable(f"{name}[{i}]"), orbit.threshold.level) for i in cells]

    def start(self, orbit: Orbit, point: Point) -> Arrivals:
        armed, no = tuple(probe.start(point) for probe in self._probes(orbit)), jnp.array(False)
        return Arrivals(armed, (real(jnp.inf),) * 3, no, ~armed[-1], no)

    def restart(self, orbit: Orbit, memory: Arrivals, point: Point) -> Arrivals:
        # The end of the transient counts, but finding a cycle is no reason to forget a pulse.
        times = tuple(jnp.where(memory.measuring, t, jnp.inf) for t in memory.times)
        began_above = jnp.where(memory.measuring, memory.began_above, ~memory.armed[-1])
        return Arrivals(memory.armed, times, jnp.array(True), began_above, memory.may_conduct & memory.measuring)

    def update(self, orbit: Orbit, memory: Arrivals, sight: Observation) -> Arrivals:
        return self.after(orbit, memory, sight.step)

    def after(self, orbit: Orbit, memory: Arrivals, step: Step) -> Arrivals:
        """The arrivals after one more step."""
        armed, times, earlier = [], [], real(-jnp.inf)
        for probe, was_armed, time in zip(self._probes(orbit), memory.armed, memory.times, strict=True):
            mark, is_armed = probe.update(was_armed, step)
            now = step.before.clock.t + mark.offset
            earlier = jnp.where(mark.happened & jnp.isinf(time) & (now >= earlier), now, time)
            armed.append(is_armed)
            times.append(earlier)
        # A pulse has reached the last probe, or has come from there to the first.
        may_conduct = memory.may_conduct | mark.happened | (memory.began_above & jnp.isfinite(times[0]))
        return memory._replace(armed=tuple(armed), times=tuple(times), may_conduct=may_conduct)

    def is_quiet(self, orbit: Orbit, point: Point) -> Array:
        """Whether every cell is below the threshold."""
        assert orbit.threshold and orbit.reader.place is not None
        return (point.state[orbit.reader.place] < orbit.threshold.level).all()

    def finish(self, orbit: Orbit, memory: Arrivals, window: Window) -> dict[str, Array]:
        (model, cells), arrived = self._medium(orbit), memory.is_complete
        times = [jnp.where(arrived, time, 0) for time in memory.times]
        speed, early, late = (
            ratio(abs(cells[j] - cells[i]) * model.spacing(), times[j] - times[i]) for i, j in ((0, 2), (0, 1), (1, 2))
        )
        steady = (abs(late - early) <= _UNSTEADY * speed) & (times[2] - times[0] > _SIMULTANEOUS * times[2])
        dead = ~arrived & ~memory.may_conduct & self.is_quiet(orbit, window.last)
        return {
            "speed": jnp.where(steady, speed, jnp.nan),
            "speed_error": jnp.where(steady, abs(late - early), jnp.nan),
            "conduction": jnp.where(steady, self.CONDUCTED, dead * self.FAILED).astype(jnp.int8),
        }

    def is_decided(self, orbit: Orbit, memory: Arrivals, window: Window) -> Array:
        return self.finish(orbit, memory, window)["conduction"] != self.UNDECIDED

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        length = self._medium(orbit)[0].length_unit
        unit = f"{length} {orbit.rate_unit}".strip() if length else ""
        return {
            "speed": Variable("conduction speed", units=unit),
            "speed_error": Variable("change of the speed along the way", units=unit, smooth=False),
            "conduction": Variable("conduction", flags=("undecided", "failed", "conducted")),
        }
