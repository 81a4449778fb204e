"""The stepper of a map."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from ...core.aliases import Real
from ...core.errors import InputError
from ...core.model import domain_status
from ...core.precision import is_double
from ...numerics import random
from ...numerics.vectors import Vector, real
from ..fields.diffusion import Sources
from ..solvers.clock import Clock
from ..systems.draws import IN_FIELD, drawing
from ..systems.maps import Map
from ..systems.scales import Scales, of_map
from ..systems.space import Reader, Space
from ..systems.system import noise_of
from .stepper import Mark, Point, Step, Stepper
from .tangents import Tangent, renormalise

#: `tolerance` and `accuracy`, in float64 and in float32. A map's only error is rounding. The tolerance lies well above
#: that, since a weakly attracting cycle amplifies it.
_DOUBLE, _SINGLE = (1e-9, 1e-13), (2e-5, 2e-7)
#: The clock is a float. From here on, float32 has no bits left for a fraction of a step.
_MOST_SINGLE_STEPS = 2**23


@dataclass
class MapStep(Step):
    #: None for a map that declares no spikes.
    spikes: Array | None
    #: The new state before its angles were reduced.
    unreduced: Vector

    def _values(self, reader: Reader) -> tuple[Array, Array]:
        return reader.read(self.before.clock.t, self.before.state), reader.read(self.after.clock.t, self.after.state)

    def fired(self) -> Mark:
        assert self.spikes is not None
        return Mark(self.spikes > 0, real(1), self.after.state, self.spikes)

    def crossing(self, reader: Reader, level: Real, rearm: Real, armed: Array) -> tuple[Mark, Array]:
        value = reader.read(self.after.clock.t, self.unreduced)
        crossed = armed & (value >= level)
        return Mark(crossed, real(1), self.after.state), (armed & ~crossed) | (value < rearm)

    def peak(self, reader: Reader, rising: Array, above: Real) -> tuple[Mark, Array]:
        old, new = self._values(reader)
        mark = Mark(rising & (new < old) & (old > above), real(0), self.before.state)
        return mark, (new > old) | (rising & (new == old))

    def beat(self) -> Mark:
        return Mark(True, real(1), self.after.state)

    def integral(self, reader: Reader) -> Array:
        return self._values(reader)[1]


class MapStepper(Stepper):
    drive, neutral, closes_at_rest, is_memoryless = 1, 0, True, True
    #: Six period doublings. More would find longer cycles, but the search would need a longer orbit.
    longest = 64
    #: Each step of a map is a return, so this allows a few times as many returns as a flow's budget does.
    budget = 200_000

    def __init__(self, model: Map, horizon: float) -> None:
        self.model, self.space = model, Space(model)
        self.fires = type(model).fires is not Map.fires
        self.tolerance, self.accuracy = _DOUBLE if is_double() else _SINGLE
        if not is_double() and horizon > _MOST_SINGLE_STEPS:
            raise InputError(f"float32 cannot count {horizon:,.0f} steps; use precision 64")
        self._keep_scales()

    def find_scales(self) -> Scales:
        return of_map(self.space, self._step)

    def _step(self, x: Vector) -> Vector:
        return self.space.unpack(self.model.step(self.space.pack(x)), "step")

    def _step_from(self, point: Point) -> Callable[[Vector], Vector]:
        return self._step

    def hides_turns(self, place: int) -> bool:
        jaxpr = jax.make_jaxpr(self._step)(self.space.initial).jaxpr
        last = [eqn for eqn in jaxpr.eqns if jaxpr.outvars[place] in eqn.outvars]
        return any(eqn.primitive.name == "rem" or eqn.params.get("name") in ("remainder", "fmod") for eqn in last)

    def start(self) -> Point:
        state, laps = self.space.wrap(self.first_state or self.space.initial)
        return Point(Clock.zero(whole=True), state, laps, (), domain_status(self.model), None)

    def with_tangents(self, point: Point, vectors: list[Vector]) -> Point:
        return point._replace(frame=tuple(Tangent(vector, (), real(0)) for vector in vectors))

    def advance(self, point: Point, until: Clock) -> Step:
        step = self._step_from(point)
        pushed = (jax.jvp(step, (point.state,), (self.from_units(t.vector),))[1] for t in point.frame)
        frame = tuple(t._replace(vector=self.in_units(v)) for t, v in zip(point.frame, pushed, strict=True))
        spikes = real(self.model.fires(self.space.pack(point.state))) if self.fires else None
        return self.arrive(point, step(point.state), point._replace(frame=renormalise(frame)), spikes)

    def arrive(self, before: Point, unreduced: Vector, after: Point, spikes: Array | None) -> Step:
        state, laps = self.space.wrap(unreduced, before.laps)
        after = after._replace(clock=before.clock.after(1), state=state, laps=laps)
        return MapStep(before, after, 1, spikes, unreduced)

    def error_scale(self, value: Array, place: int | None = None) -> Array:
        return self.tolerance * jnp.maximum(abs(value), self.unit(place))

    def return_scale(self, value: Array, excursion: Array, place: int | None = None) -> Array:
        return jnp.maximum(abs(value), self.unit(place))


class NoisyMapStepper(MapStepper):
    is_noisy, is_memoryless = True, False
    #: As for a flow, since only the errors of averages decide a run.
    budget = 5_000_000

    def __init__(self, model: Map, horizon: float) -> None:
        super().__init__(model, horizon)
        self.sources = Sources(self.space, functools.partial(noise_of, model))
        self.budget = self.budget if is_double() else _MOST_SINGLE_STEPS // 4

    def _step_from(self, point: Point) -> Callable[[Vector], Vector]:
        number = point.clock.t.astype(jnp.int32)
        normals = self.sources.draw(self.key, number, random.word(0), 0)[0]

        def step(x: Vector) -> Vector:
            with drawing(self.key, number, IN_FIELD):
                amplitudes = self.sources.amplitudes(noise_of(self.model, self.space.pack(x)))
                return self.sources.moved(self._step(x), amplitudes, normals)

        return step
