"""The stepper of a flow with noise. Its set-up is in `noisy_setup`, and one step is in `noisy_advance`."""

from collections.abc import Callable
from typing import TypeVar

from jax import Array

from ...core.aliases import Flag, Real
from ...core.errors import InputError
from ...core.loops import repeat, steps_go_on
from ...core.parameters import name_of
from ...core.status import Status
from ...numerics import random
from ...numerics.vectors import Vector, real
from ..solvers.clock import Clock
from ..systems.system import NOISE_OFF
from .flow_memory import Pacing
from .noisy_advance import advance
from .noisy_setup import NoisySetup
from .noisy_stretches import quiet_stretch
from .stepper import Point, Step
from .tangents import Tangent

T = TypeVar("T")


class NoisyStepper(NoisySetup):
    def start(self, state: Vector | None = None, t: Real | None = None) -> Point:
        point, h, zero = super().start(state, t), self.first_step(), random.word(0)
        pacing = Pacing(zero, zero, h, h, h, self.first_sizes(h) if self.chooses_step else ())
        return point._replace(memory=point.memory._replace(pacing=pacing))

    def step_length(self, point: Point) -> Array:
        return point.memory.pacing.h

    def relaxed(self, point: Point) -> Point:
        """A transient may have needed a shorter step than the rest will. Draws keep theirs, to stay on their grid."""
        if self.equations.model.draws_every:
            return point
        pacing = point.memory.pacing
        return point._replace(memory=point.memory._replace(pacing=pacing._replace(h=pacing.first)))

    def check_tangents(self) -> None:
        if reason := self.equations.why_no_tangents():
            raise InputError(
                f"{name_of(self.space.model)} has no Lyapunov exponent under noise: {reason}, so the usual correction "
                f"there would show a false chaos; let the noise arrive through a filtered current, or {NOISE_OFF}"
            )

    def with_tangents(self, point: Point, vectors: list[Vector]) -> Point:
        return point._replace(frame=tuple(Tangent(vector, (), real(0)) for vector in vectors))

    def across_the_flow(self, point: Point) -> tuple[Tangent, ...]:
        return point.frame

    @property
    def has_stretches(self) -> bool:
        return False

    def failures(self, point: Point) -> list[tuple[Flag, Status]]:
        return [failure for failure in super().failures(point) if failure[1] != Status.CHATTER]

    def _fold(
        self, point: Point, until: Clock, watch: Callable[[T, Step], T], seen: T, going: Callable[[Point, T], Array]
    ) -> tuple[Point, T]:
        """Each trip is a stretch and then one step of any kind. So it may be `done` for some steps before it stops."""

        def go(carry: tuple[Point, T]) -> tuple[Point, T]:
            point, seen = quiet_stretch(self, carry[0], until, watch, carry[1])
            step = self.advance(point._replace(status=self.status(point)), until)
            return step.after, watch(seen, step)

        return repeat(lambda carry: steps_go_on(going(*carry)), go, (point, seen))

    def advance(self, point: Point, until: Clock) -> Step:
        return advance(self, point, until)
