"""A map or a flow as the functions that the searches need: its fixed-point residual, and a shooting segment."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.aliases import Real
from ...core.errors import InputError, unknown
from ...core.model import Model
from ...core.parameters import name_of
from ...dynamics.integration.delays import DelayStepper
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.sections import Poincare
from ...dynamics.steppers import make_stepper
from ...dynamics.systems.delays import has_delays, refuse_delays
from ...dynamics.systems.flows import Flow
from ...dynamics.systems.maps import Map
from ...dynamics.systems.scales import Scales, Sizes, flat, unit_for
from ...dynamics.systems.space import Space
from ...dynamics.systems.system import Solving, refuse_noise
from ...measures.orbit.tangent_doubts import doubt_of_tangents, may_doubt_tangents
from ...numerics.linear import Matrix
from ...numerics.vectors import Vector, every, real

Box = Mapping[str, tuple[float, float]]
#: The solver's defaults depend on the length of the run. A segment counts as part of one that is between these many
#: times as long, so that they suit its own time scale.
_LEAST_HORIZON, _GREATEST_HORIZON = 20, 1e4
#: The boxes of a search over the sizes. The second is for a start that is small beside the equilibria, and the last for
#: a search that has found none.
_WIDENINGS = (1, 50, 5e4)
SEARCH_BOXES = len(_WIDENINGS)
#: The solver's tolerance in float64 and in float32, a hundredth of Newton's so that its errors do not stall that
#: method. So tight a tolerance needs many steps.
_RTOL_DOUBLE, _RTOL_SINGLE, _MAX_STEPS = 1e-11, 1e-6, 200_000
#: A whole period takes at least so many steps, so that a smooth stretch does not carry one over a brief event.
STEPS_PER_PERIOD = 32
#: A start often lies on a reset, where the orbit is not smooth. It is moved on by this share of the period, which is no
#: simple fraction, so that it does not land on another of several evenly spaced resets.
OFF_RESET = 0.37
_DEFAULT_SOLVING = Solving()


def precise(solving: Solving) -> Solving:
    """A search needs tighter steps than a simulation does."""
    tight = _RTOL_DOUBLE if jnp.result_type(float) == jnp.float64 else _RTOL_SINGLE
    rtol = solving.rtol or (None if solving.dt else tight)
    return Solving(solving.solver or "dop853", solving.dt, rtol, solving.atol, solving.max_steps or _MAX_STEPS)


class Bounds(NamedTuple):
    low: Vector
    high: Vector

    @property
    def widths(self) -> Vector:
        return tuple(b - a for a, b in zip(self.low, self.high, strict=True))


def checked_box(space: Space, box: Box | None) -> dict[str, tuple[float, float]]:
    for name, span in (box or {}).items():
        if name not in space.names:
            raise unknown("variable", name, space.names, f" of {name_of(space.model)}")
        if np.shape(span) != (2,) or not np.isfinite(span).all() or span[0] >= span[1]:
            raise InputError(f"the box for {name} must be two finite numbers, the lower first, not {span!r}")
    return {name: (float(low), float(high)) for name, (low, high) in (box or {}).items()}


class Orbits:
    def __init__(
        self, model: Model, solving: Solving = _DEFAULT_SOLVING, scales: Scales | None = None, delays: bool = False
    ) -> None:
        """`scales` spares working them out again for a model that differs only a little from another.

        With `delays`, a flow that has them is accepted. It then serves only to find equilibria.
        """
        if not isinstance(model, Map | Flow):
            raise InputError(f"{name_of(model)} is neither a map nor a flow, so it has no equilibria or cycles")
        refuse_noise(model, "equilibria, periodic orbits, their continuation and their phase response")
        self.model, self.space, self.discrete = model, Space(model), isinstance(model, Map)
        self.flow: FlowStepper | None = None
        if not delays:
            refuse_delays(model, "periodic orbits, continuation, phase response, portraits and the list of equilibria")
        if isinstance(model, Flow) and has_delays(model):
            self.flow = DelayStepper(model, solving, model.defaults.duration)
        elif isinstance(model, Flow):
            self.flow = FlowStepper(model, precise(solving), model.defaults.duration, scales=scales)
        self._stepper = self.flow or make_stepper(model, solving, 1)  # a map refuses the settings of a solver
        #: The period of a flow's drive, if it has one.
        self.drive = self.flow.drive if self.flow else None
        self.autonomous = bool(self.flow and self.flow.neutral)
        self.resets = self.flow.equations.resets if self.flow else []
        self.kicked = bool(self.flow and self.flow.equations.kicks)
        #: A Poincaré map keeps the flow's whole state, so one of its multipliers is a meaningless zero.
        self.redundant = isinstance(model, Poincare)

    @functools.cached_property
    def scales(self) -> Scales:
        return self._stepper.scales

    def unboxed(self, box: Box | None = None) -> list[bool]:
        """For each variable, whether nobody has given its range."""
        known = {*self.model.box, *(box or {}), *self.model.angles}
        return [name not in known for name in self.space.names]

    def bounds(self, box: Box | None = None, sizes: Sizes | None = None) -> Bounds:
        """The box that was given, else the model's own, else a full turn, else twice its size either side of the start.

        Unless `sizes` are given, a variable of ordinary size counts as having the size 1.
        """
        known, ends = {**self.model.box, **checked_box(self.space, box)}, []
        for i, (name, x, turn) in enumerate(zip(self.space.names, self.space.initial, self.space.turns, strict=True)):
            low: Real
            high: Real
            if name in known or turn:
                low, high = known.get(name, (0, turn or 0))
            else:
                own, x = self.scales.sizes[i], lax.stop_gradient(x)
                reach = 2 * jnp.maximum(abs(x), jnp.where(unit_for(own) == 1, 1, own) if sizes is None else sizes[i])
                low, high = x - reach, x + reach
            ends.append((jnp.broadcast_to(real(low), x.shape), jnp.broadcast_to(real(high), x.shape)))
        return Bounds(*zip(*ends, strict=True))

    def search_box(self, box: Box | None, number: int | Array) -> Bounds:
        """One of the boxes of a search: that of each variable's own size, or a wider one."""
        if not any(self.unboxed(box)):
            return self.bounds(box)
        factor = real(_WIDENINGS)[jnp.asarray(number).astype(int)]
        return self.bounds(box, tuple(factor * size for size in self.scales.sizes))

    def balanced(self, matrix: Matrix) -> Matrix:
        """A Jacobian in the variables' units. It has the same eigenvalues, which rounding would otherwise swamp."""
        units = tuple(map(unit_for, self.scales.sizes))
        if all(isinstance(unit, float) and unit == 1 for unit in units):
            return matrix
        each = flat(units, self.space.initial)
        if not isinstance(matrix, list):
            return matrix * each[None] / each[:, None]
        return [[a * (each[j] / each[i]) for j, a in enumerate(row)] for i, row in enumerate(matrix)]

    def rate(self, t: Real, x: Vector) -> Vector:
        assert self.flow
        return self.flow.velocity(real(t), x)

    def step(self, x: Vector) -> Vector:
        assert isinstance(self.model, Map)
        return self.space.unpack(self.model.step(self.space.pack(x)), "step")

    def motion(self, x: Vector, period: int = 1) -> Vector:
        """The field of a flow, or the image under `period` steps of a map."""
        if not self.discrete:
            return self.rate(0, x)
        return self.step(x) if period == 1 else lax.fori_loop(0, period, lambda _, x: self.step(x), x)

    def residual(self, x: Vector, period: int = 1) -> Vector:
        """What vanishes at an equilibrium, or on a cycle of a map."""
        return self.space.difference(self.motion(x, period), x) if self.discrete else self.motion(x)

    def need_equilibria(self) -> None:
        if not self.discrete and not self.autonomous:
            advice = "look for its periodic orbits, or the fixed points of its Stroboscopic map"
            advice = "take the input out of its equations, or measure its regime" if has_delays(self.model) else advice
            raise InputError(f"{name_of(self.model)} depends on the time, so it has no equilibria; {advice}")

    def reachable(self, x: Vector) -> Array:
        """A zero of the field beyond a reset's threshold is no equilibrium, nor is one that the model disowns."""
        guards = self.flow.equations.guards(()) if self.flow else []
        return every([jnp.asarray(self.model.admits(self.space.pack(x))), *(guard(real(0), x) < 0 for guard in guards)])

    def stepper_for(self, span: Any, longest: Real | None) -> FlowStepper:
        """For segments of about `span`. The model's own duration says nothing of its time scale if it is far off."""
        assert self.flow
        span = lax.stop_gradient(jnp.where(span > 0, real(span), 1))
        horizon = jnp.clip(self.flow.control.horizon, _LEAST_HORIZON * span, _GREATEST_HORIZON * span)
        return self.flow.with_numbers(horizon=horizon).with_longest_step(longest)

    def segment(self, x: Vector, t: Real, span: Any, longest: Real | None = None) -> Vector:
        """The state of a flow `span` after it was x at the time t, with its angles unreduced. NaN if it fails."""
        stepper = self.stepper_for(span, longest)
        start = stepper.start(x, t)
        end = stepper.keeping_time(start.clock.t).run_to(start, start.clock.after(span))
        good = (stepper.status(end) == 0) & (span > 0)
        return tuple(jnp.where(good, part, jnp.nan) for part in self.space.unwrap(end.state, end.laps))

    def doubt_of_tangents(self, x: Vector, t: Real, period: Array) -> Array | int:
        """For the cycle through x at the time t."""
        if not may_doubt_tangents(self._stepper):
            return 0
        if self.flow is None:
            return doubt_of_tangents(self._stepper, self._stepper.start()._replace(state=x), period)
        stepper = self.stepper_for(period, period / STEPS_PER_PERIOD)
        return doubt_of_tangents(stepper, stepper.start(x, t), period)
