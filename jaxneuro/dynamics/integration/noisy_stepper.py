"""The stepper of a flow with noise. Its set-up is in `noisy_setup`, and one step is in `noisy_advance`."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag, Real
from ...core.errors import InputError
from ...core.loops import repeat, steps_go_on
from ...core.parameters import name_of
from ...core.precision import epsilon
from ...core.status import Status
from ...numerics import random
from ...numerics.hessenberg import spectrum
from ...numerics.linear import columns, stack, unstack
from ...numerics.vectors import Vector, choose, lowered, real
from ..solvers.clock import Clock
from ..systems.scales import flat
from ..systems.system import NOISE_OFF
from .flow_memory import Pacing
from .noisy_advance import advance
from .noisy_setup import NoisySetup
from .noisy_stretches import quiet_stretch
from .stepper import Point, Step
from .tangents import Tangent

T = TypeVar("T")
#: A chosen step is first reviewed after so many, and then whenever their number has doubled.
_FIRST_REVIEW = 256
#: Beside a field of more terms the bookkeeping costs little, and a stretch would double the time to compile.
_MOST_TERMS = 400
#: A mode rings if its damping ratio ζ is below this. Heun's method takes (ωh)³/8 from that ratio, which may be the
#: second number times ζ. That is strict, since ζ beside a focus only roughly tells that at it.
_RINGING, _DAMPING_LOST = 0.1, 1e-3
#: No run is long enough to measure a ratio that is far below this.
_LEAST_DAMPING = 1e-3
#: The modes of a larger model would cost too much to find.
_MOST_MODES = 64


class NoisyStepper(NoisySetup):
    def start(self, state: Vector | None = None, t: Real | None = None) -> Point:
        point, h, zero = super().start(state, t), self.first_step(), random.word(0)
        pacing = Pacing(
            zero, zero, h, h, h, random.word(_FIRST_REVIEW), h, self.first_sizes(h) if self.chooses_step else ()
        )
        return point._replace(memory=point.memory._replace(pacing=pacing))

    def step_length(self, point: Point) -> Array:
        return lowered(point.memory.pacing.h, point.memory.pacing.earlier)

    def _reviewed(self, point: Point) -> Point:
        """A transient may have needed a shorter step than the rest will, so a chosen one goes back to its first length,
        and to that grid."""
        if not self.chooses_step:
            return point
        pacing = point.memory.pacing
        share = jnp.ceil(point.clock.t / pacing.first) - point.clock.t / pacing.first
        left = lax.stop_gradient(jnp.where(share * pacing.first > pacing.h / 2, share, 1) * pacing.first)
        left = jnp.where(pacing.h < pacing.first, left, pacing.left)
        anew = pacing._replace(h=pacing.first, left=left, review=pacing.number * random.word(2), earlier=pacing.h)
        return point._replace(memory=point.memory._replace(pacing=choose(pacing.number >= pacing.review, anew, pacing)))

    def resolving_resonance(self, point: Point) -> Point:
        """The point with a chosen step that is short enough, from now on, for a weakly damped mode where it is.

        Weak noise keeps an orbit so near its focus that no step ever errs by a share of a variable's size. But the
        variance and the exponent there are set by the damping alone.
        """
        is_judged = self.chooses_step and self.control.solver == "heun" and self.longest_delay is None
        if not (is_judged and 1 < self.space.dimension <= _MOST_MODES):
            return point
        pacing, x, sizes = point.memory.pacing, point.state, flat(self.scales.sizes, point.state)
        jacobian = columns(lambda y: stack(self.velocity(point.clock.t, unstack(y, x))), stack(x))
        values = spectrum(jacobian * sizes[None] / sizes[:, None])
        rings = abs(values.real) < _RINGING * abs(values)
        speeds = jnp.where(rings, abs(values), 1)
        angles = jnp.cbrt(8 * _DAMPING_LOST * jnp.maximum(abs(values.real) / speeds, _LEAST_DAMPING))
        longest = self.step_share * jnp.where(rings, angles / speeds, jnp.inf).min()
        first = pacing.first * 0.5 ** jnp.maximum(jnp.ceil(jnp.log2(pacing.first / longest)), 0)
        h = lowered(pacing.h, first)
        left = pacing.left - h * jnp.maximum(jnp.ceil(pacing.left / h - epsilon() ** 0.5) - 1, 0)
        shorter = choose(first < pacing.first, pacing._replace(first=first, h=h, left=left), pacing)
        return point._replace(memory=point.memory._replace(pacing=lax.stop_gradient(shorter)))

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
            point, seen = self._reviewed(carry[0]), carry[1]
            if self.equations.terms <= _MOST_TERMS and not self.is_sampled:
                point, seen = quiet_stretch(self, point, until, watch, seen)
                point = point._replace(status=self.status(point))
            step = self.advance(point, until)
            return step.after, watch(seen, step)

        return repeat(lambda carry: steps_go_on(going(*carry)), go, (point, seen))

    def advance(self, point: Point, until: Clock) -> Step:
        return advance(self, point, until)
