"""Poincaré and stroboscopic maps: flows that can be used wherever a map can."""

from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..core.aliases import Flag, PyTree, Real
from ..core.errors import InputError, check_number
from ..core.parameters import INLINE, name_of
from ..core.status import Status, fail
from ..numerics.vectors import real
from .integration.flow_stepper import FlowStepper
from .integration.map_stepper import MapStepper
from .integration.stepper import Point, Step
from .integration.tangents import renormalise
from .integration.trackers import spike_tracker
from .solvers.clock import Clock
from .systems.delays import refuse_delays
from .systems.flows import Flow, Reset
from .systems.maps import Map
from .systems.scales import Scales, Sizes
from .systems.space import Space
from .systems.system import Defaults, Solving, refuse_noise

#: A section map must close so many times more tightly than its flow. It can, since its returns are located as events,
#: to rounding, while a flow's maxima get only a few Newton steps. The factor is a round choice.
_CLOSER = 10

#: A variable and its level, or a function of the time and the state that is zero on the section.
Section = tuple[str, float] | Callable[[Array, PyTree], Real]


class SectionMap(Map):
    """The flow's parameters keep their names, and a step spikes as often as the flow does during it."""

    flow: Flow = eqx.field(metadata=INLINE)
    solving: Solving = eqx.field(static=True)

    defaults: ClassVar[Defaults] = Defaults(transient=200, duration=400)

    def __check_init__(self) -> None:
        if not isinstance(self.flow, Flow):
            raise InputError(f"{type(self).__name__} needs a flow, such as jn.models.Lorenz(), not {self.flow!r}")
        refuse_noise(self.flow, "section maps")
        refuse_delays(self.flow, "section maps")

    initial = property(lambda self: self.flow.initial)
    angles = property(lambda self: self.flow.angles)
    box = property(lambda self: self.flow.box)
    passive = property(lambda self: self.flow.passive)
    ignores_case = property(lambda self: getattr(self.flow, "ignores_case", False))
    bound = property(lambda self: self.flow.bound)
    labels = property(lambda self: self.flow.labels)
    name = property(lambda self: f"{type(self).__name__.lower()} map of {name_of(self.flow)}")

    def starting_state(self) -> PyTree:
        return self.flow.starting_state()

    def domain(self) -> dict[str, Flag]:
        return self.flow.domain()

    def auxiliary(self, t: Array, s: PyTree) -> Mapping[str, Real]:
        return self.flow.auxiliary(real(0), s)

    def step(self, s: PyTree) -> PyTree:
        """The next state, or NaN if the flow fails on the way. Differentiate it in forward mode."""
        stepper = SectionStepper(self, self.solving, 1)
        state, laps = stepper.space.wrap(stepper.space.unpack(s, "step"))
        step = stepper.advance(stepper.start()._replace(state=state, laps=laps), Clock.zero())
        whole = stepper.space.unwrap(step.after.state, step.after.laps)
        return stepper.space.pack(tuple(jnp.where(step.after.status == 0, x, jnp.nan) for x in whole))


class Poincare(SectionMap):
    """The map from one crossing of a section to the next, for a flow that does not depend on the time.

    Args:
        section: `(variable, level)`, or a function `(t, s) -> number` that is zero on the section.
        direction: 1 for crossings upwards, -1 for downwards.
        within: the longest time that a return may take. By default, the flow's own duration.

    The other arguments are those of `Observe`. The state is the flow's whole state, so the map has one
    exponent fewer than variables. An orbit that does not return has the status not converged.
    """

    section: Section = eqx.field(static=True)
    direction: int = eqx.field(static=True)
    within: float = eqx.field(static=True)

    def __init__(
        self,
        flow: Flow,
        section: Section,
        *,
        direction: int = 1,
        within: float | None = None,
        solver: str | None = None,
        dt: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        check_number("within", within)
        if direction not in (1, -1):
            raise InputError(f"direction must be 1 or -1, not {direction!r}")
        is_level = isinstance(section, tuple) and len(section) == 2 and isinstance(section[0], str)
        if not (callable(section) or is_level):
            raise InputError(
                f"section must be a variable and a level, such as ('z', 27), or a function, not {section!r}"
            )
        self.flow, self.section, self.direction = flow, section, direction
        self.within = within or getattr(flow, "defaults", self.defaults).duration
        self.solving = Solving(solver, dt, rtol, atol, max_steps)

    def level(self, t: Array, s: PyTree) -> Real:
        """The number that rises through zero at each crossing."""
        if callable(self.section):
            return self.direction * self.section(t, s)
        space = Space(self.flow)
        reader = space.reader(self.section[0])
        offset = reader.read(t, space.unpack(s, "field")) - self.section[1]
        return self.direction * (offset if reader.turn is None else jnp.sin(2 * jnp.pi * offset / reader.turn))


class Stroboscopic(SectionMap):
    """The map over one period of a driven flow, from t = 0. The state is taken just before any kick.

    The flow must have a `drive_period` or a `Kick`. The other arguments are those of `Observe`.
    """

    def __init__(
        self,
        flow: Flow,
        *,
        solver: str | None = None,
        dt: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.flow, self.solving = flow, Solving(solver, dt, rtol, atol, max_steps)


class SectionStepper(MapStepper):
    """Each step runs the flow from t = 0, with the tangents under its error control."""

    can_rest = is_memoryless = False
    #: Each step is a return of the flow, of a few hundred steps of its own.
    budget = 20_000

    def __init__(self, model: SectionMap, solving: Solving, horizon: float) -> None:
        flow, section, self.within = model.flow, None, None
        if isinstance(model, Poincare):
            section, self.within = Reset(model.level, lambda t, s: s, spike=False, at_start=False), model.within
        self.inner = FlowStepper(flow, solving, self.within or flow.defaults.duration, section)
        super().__init__(model, horizon)
        if section is None and self.inner.drive is None:
            raise InputError(f"{name_of(flow)} has no drive_period and no Kick, so it has no stroboscopic map")
        if section is not None and not self.inner.neutral:
            raise InputError(
                f"{name_of(flow)} depends on the time, so a section of its state is no map; use Stroboscopic"
            )
        rule = flow.spike()
        self.fires = rule is not None or self.inner.fires
        self.spikes = spike_tracker(self.inner, rule) if self.fires else None
        self.can_shoot = section is None
        self._follow(self.inner)

    def _follow(self, inner: FlowStepper) -> Self:
        self.inner, self.tolerance, self.accuracy = inner, inner.tolerance / _CLOSER, inner.accuracy
        return self

    def find_scales(self) -> Scales:
        return Scales(self.inner.scales.sizes, 0.0)

    def resized(self, sizes: Sizes) -> Self:
        return super().resized(sizes)._follow(self.inner.resized(sizes))

    def with_numbers(self, **numbers: Real) -> Self:
        own = {name: number for name, number in numbers.items() if name != "horizon"}
        return self._with()._follow(self.inner.with_numbers(**own))

    @property
    def dimension(self) -> int:
        return super().dimension - (self.within is not None)

    @property
    def span(self) -> Real:
        """The time of one step, or for a Poincaré map the most."""
        span = self.within or self.inner.drive
        assert span is not None
        return span

    def settings(self) -> dict[str, str | Real]:
        return self.inner.settings()

    def start(self) -> Point:
        return super().start()._replace(memory=self.spikes.start(self.inner.start()) if self.spikes else None)

    def advance(self, point: Point, until: Clock) -> Step:
        inner, sectioned = self.inner, self.within is not None
        start = inner.start(point.state)
        # On a Poincaré section the flow's own direction leads the frame, which keeps the others across it.
        along = [inner.in_units(start.memory.rate)] * (sectioned and bool(point.frame))
        start = inner.with_tangents(start, along + [t.vector for t in point.frame])
        start = start._replace(frame=renormalise(start.frame))

        def count(seen: tuple[Array, PyTree], step: Step) -> tuple[Array, PyTree]:
            if self.spikes is None:
                return seen
            mark, armed = self.spikes.update(seen[1], step)
            return seen[0] + jnp.where(mark.happened, real(mark.times), 0), armed

        finish, seen = start.clock.after(real(self.span)), (real(0), point.memory)
        inner = inner if sectioned else inner.keeping_time(start.clock.t)
        end, (spikes, armed) = inner.follow(start, finish, count, seen, lambda p: p.memory.on_section)
        status = fail(inner.status(end), sectioned & ~end.memory.on_section, Status.NOT_CONVERGED)
        pairs = zip(point.frame, end.frame[len(end.frame) - len(point.frame) :], strict=True)
        frame = tuple(new._replace(rate=(), doublings=old.doublings + new.doublings) for old, new in pairs)
        after = point._replace(frame=frame, status=fail(point.status, status != 0, status), memory=armed)
        return self.arrive(point, self.space.unwrap(end.state, end.laps), after, spikes)
