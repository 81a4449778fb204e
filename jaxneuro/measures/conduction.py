"""The speed at which a pulse or a front travels along a medium."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..analyses.analysis import Variable
from ..core.errors import InputError
from ..core.parameters import name_of
from ..dynamics.integration.stepper import Point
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


class _Arrivals(NamedTuple):
    armed: tuple[Array, ...]
    #: When the pulse reached each probe. Infinite until it has.
    times: tuple[Array, ...]
    measuring: Array


class Conduction(Measure):
    """`speed`, `speed_error` and the verdict `conduction` of the first pulse or front along a medium.

    Args:
        begin, end: the stretch that is timed, as shares of the medium's length. The pulse must pass `begin` first.

    The pulse arrives where the spike variable rises through its threshold. `conduction` is 0 undecided, 1 failed
    or 2 conducted. It has failed if it never arrived and no cell is still above the threshold. It is undecided
    if some cell is, so that a longer duration may tell, or if the pulse had no steady speed, as when the whole
    medium fires at once. `speed_error` is the difference between the speeds over the two halves of the stretch;
    it says nothing of the error of the grid, which shows when `sites` is doubled.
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
        if not isinstance(model, Medium) or orbit.threshold is None or orbit.reader.place is None:
            raise InputError(
                f"conduction needs a medium, such as hodgkin-huxley-cable, with a spike threshold on one of its "
                f"states, and {name_of(model)} is not one"
            )
        first, last = (min(int(share * model.sites), model.sites - 1) for share in (self.begin, self.end))
        if abs(last - first) < 2:
            raise InputError("conduction needs begin and end at least two cells apart")
        return model, [first, (first + last) // 2, last]

    def _probes(self, orbit: Orbit) -> list[Crossings]:
        assert orbit.threshold
        name = orbit.reader.name.partition("[")[0]
        return [Crossings(orbit.variable(f"{name}[{i}]"), orbit.threshold.level) for i in self._medium(orbit)[1]]

    def start(self, orbit: Orbit, point: Point) -> _Arrivals:
        return _Arrivals(tuple(p.start(point) for p in self._probes(orbit)), (real(jnp.inf),) * 3, jnp.array(False))

    def restart(self, orbit: Orbit, memory: _Arrivals, point: Point) -> _Arrivals:
        # The end of the transient counts, but finding a cycle is no reason to forget a pulse.
        times = tuple(jnp.where(memory.measuring, t, jnp.inf) for t in memory.times)
        return _Arrivals(memory.armed, times, jnp.array(True))

    def update(self, orbit: Orbit, memory: _Arrivals, sight: Observation) -> _Arrivals:
        step, armed, times, earlier = sight.step, [], [], real(-jnp.inf)
        for probe, was_armed, time in zip(self._probes(orbit), memory.armed, memory.times, strict=True):
            mark, is_armed = probe.update(was_armed, step)
            now = step.before.clock.t + mark.offset
            earlier = jnp.where(mark.happened & jnp.isinf(time) & (now >= earlier), now, time)
            armed.append(is_armed)
            times.append(earlier)
        return _Arrivals(tuple(armed), tuple(times), memory.measuring)

    def finish(self, orbit: Orbit, memory: _Arrivals, window: Window) -> dict[str, Array]:
        assert orbit.threshold and orbit.reader.place is not None
        (model, cells), arrived = self._medium(orbit), jnp.isfinite(memory.times[2])
        times = [jnp.where(arrived, time, 0) for time in memory.times]
        speed, early, late = (
            ratio(abs(cells[j] - cells[i]) * model.spacing(), times[j] - times[i]) for i, j in ((0, 2), (0, 1), (1, 2))
        )
        steady = (abs(late - early) <= _UNSTEADY * speed) & (times[2] - times[0] > _SIMULTANEOUS * times[2])
        dead = ~arrived & (window.last.state[orbit.reader.place] < orbit.threshold.level).all()
        return {
            "speed": jnp.where(steady, speed, jnp.nan),
            "speed_error": jnp.where(steady, abs(late - early), jnp.nan),
            "conduction": jnp.where(steady, self.CONDUCTED, dead * self.FAILED).astype(jnp.int8),
        }

    def is_decided(self, orbit: Orbit, memory: _Arrivals, window: Window) -> Array:
        return self.finish(orbit, memory, window)["conduction"] != self.UNDECIDED

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        length = self._medium(orbit)[0].length_unit
        unit = f"{length} {orbit.rate_unit}".strip() if length else ""
        return {
            "speed": Variable("conduction speed", units=unit),
            "speed_error": Variable("change of the speed along the way", units=unit, smooth=False),
            "conduction": Variable("conduction", flags=("undecided", "failed", "conducted")),
        }
