"""A stimulus that a parameter would wake, as an amplitude of 0 does, or would put out of step with another.

The attractor is then of another kind on either side of the point, so what is measured has no derivative by that
parameter that the attractor itself could give. Its derivatives by other parameters stand.

A periodic stimulus may also be on and yet vanish at an equilibrium, as a conductance does at its reversal potential.
Almost any parameter would then wake it, so there are no derivatives at all.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import parameters
from ...core.parameters import Numbers
from ...dynamics.fields.equations import Equations
from ...dynamics.fields.stimulus import timing_of
from ...dynamics.integration.flow_stepper import FlowStepper
from ...numerics.vectors import Vector, every, real, some

#: A parameter is tried this much larger, as a share of itself, or of 1 if it is 0. That is far above the rounding of
#: float32, and moves a period by far less than `_OTHER_PERIOD` of it, which is far less than a harmonic would.
_NUDGE, _OTHER_PERIOD = 1e-4, 0.1


def undefined_if_woken(flow: FlowStepper, state: Vector, start: Array, end: Array, rests: Array) -> Array:
    """Zero, with the derivative NaN where the stimulus between these times would wake. Kicks are tried at `state`."""
    model, is_declared = flow.equations.model, flow.drive is not None
    values = parameters.numbers(model)
    skeleton = parameters.assign(model, dict.fromkeys(values))

    def kind(values: Numbers, state: Vector, start: Array, end: Array) -> tuple[Array, list[Array]]:
        """The period, whether there is none, and whether each kick does anything."""
        equations = Equations(parameters.assign(skeleton, values))
        period, irregular = timing_of(equations, start, end)
        kicked = (equations.jump(kick, end, state) for kick in equations.kicks)
        return period, [irregular, *(~every(a == b for a, b in zip(x, state, strict=True)) for x in kicked)]

    @jax.custom_jvp
    def zero(values: Numbers, *others: object) -> Array:
        return real(0)

    @zero.defjvp
    def _(primals: tuple[Numbers, Array, Vector, Array, Array], tangents: tuple[Numbers, ...]) -> tuple[Array, Array]:
        (values, rests, state, start, end), dots = primals, tangents[0]
        nudged: Numbers = {path: _nudged(x, dots[path]) for path, x in values.items()}
        (period, flags), (new_period, new_flags) = (kind(own, state, start, end) for own in (values, nudged))
        changes = abs(new_period - period) > _OTHER_PERIOD * period
        changes |= some(a != b for a, b in zip(flags, new_flags, strict=True))
        is_on = (period > 0) | some(flags[1:])
        # A cycle of a declared drive keeps its period whatever the amplitudes are.
        return real(0), jnp.where(jnp.where(rests, changes | is_on, changes & (not is_declared)), jnp.nan, real(0))

    return zero(values, rests, state, start, end)


def _nudged(x: Array | np.ndarray, direction: Array | np.ndarray) -> Array | np.ndarray:
    if jnp.result_type(x).kind != "f":
        return x
    return x + _NUDGE * direction * jnp.where((x == 0) | jnp.isinf(x), 1, jnp.abs(x))
