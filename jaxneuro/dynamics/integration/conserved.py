"""The weighted sums of variables that a flow conserves, such as that of a channel's states.

Each makes the attractor one of a family, and so singular. Which member the orbit reaches is fixed by the sum's value at
the start, and that equation makes it regular again. A sum is conserved if its weights are orthogonal to the field and
to every jump, wherever and whenever those are sampled. So a bifurcation, at which only the Jacobian is singular, is
never taken for one, and neither is a nonlinear invariant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ...core import parameters
from ...core.parameters import Numbers
from ...core.precision import epsilon
from ...numerics.dependence import relations
from ...numerics.linear import stack, unstack
from ...numerics.vectors import Vector, real, some
from ..fields.equations import Equations
from ..fields.terms import read_terms
from .flow_stepper import FlowStepper

#: The samples beyond one for each variable, since a term may be off at some of them.
_SPARE_SAMPLES = 8
#: Each variable is sampled within this share of its value, so that it keeps its sign and the field's terms do not
#: cancel, and up to the second share of its size above that, in case it is zero.
_SPREAD, _LIFT = 0.1, 0.01
#: A sum's rate is zero within this many roundings of its terms.
_ROUNDINGS = 200


class Conserved(NamedTuple):
    #: The weights of each sum in a row, for variables over their sizes. The other rows are zero.
    weights: Array
    #: For each row, whether it holds a sum. A variable that never changes has its own row.
    is_sum: Array
    #: The state at the start, and each variable's size.
    start: Array
    scale: Array
    #: Zero, with the derivative NaN by a parameter that would break the conservation, as a leak of 0 does.
    broken: Array

    def excess(self, x: Array) -> Array:
        """A vector that vanishes where each sum has its first value. Taken from a residual, it makes that regular."""
        return self.weights.T @ (self.weights @ ((x - self.start) / self.scale))

    def jacobian(self) -> Array:
        """That of `excess`, by the variables over their sizes."""
        return lax.stop_gradient(self.weights.T @ self.weights)

    def keeps(self, changes: Array) -> Array:
        """Whether none of these changes of the state, one to a row, changes a sum."""
        shares = changes / self.scale[None]
        return abs(shares @ self.weights.T).max() <= epsilon() ** 0.5 * abs(shares).max()


def conserved_sums(flow: FlowStepper, state: Vector, time: Array, scale: Array, idle: np.ndarray) -> Conserved:
    """Those that still have their first value in this state, at this time. The `idle` variables take no part."""
    start, x = stack(flow.space.initial), stack(state)
    count = len(x) + _SPARE_SAMPLES
    draws = real(np.random.default_rng(0).random((count, 2 * len(x) + 2 + len(flow.equations.events))))

    def motion(draw: Array) -> Array:
        spread, lift, (back, when), shares = jnp.split(draw, [len(x), 2 * len(x), 2 * len(x) + 2])
        near = (x + back * (start - x)) * (1 + _SPREAD * (2 * spread - 1)) + _LIFT * lift * scale
        near, t = lax.stop_gradient((near, when * time))
        total = _normalised(stack(flow.velocity(t, unstack(near, state))) / scale)
        for share, event in zip(shares, flow.equations.events, strict=True):
            total += share * (stack(flow.equations.jump(event, t, unstack(near, state))) - near) / scale
        return jnp.where(idle, 0, total)

    samples = lax.map(motion, draws).T
    weights, is_sum = relations(samples, _ROUNDINGS)
    moved = abs(weights @ jnp.where(idle, 0, (x - start) / scale))
    is_sum &= ~idle & (moved <= epsilon() ** 0.5)
    weights = jnp.where(is_sum[:, None] & ~idle[None], weights, 0)
    takes_part = flow.space.spread(unstack(abs(weights).max(axis=0) > epsilon() ** 0.5, state))
    broken = _undefined_if_broken(weights, samples) + _undefined_if_off(flow, [part.any() for part in takes_part])
    return Conserved(weights, is_sum, start, scale, broken)


def _undefined_if_off(flow: FlowStepper, takes_part: list[Array]) -> Array:
    """Zero, with the derivative NaN by a parameter that is 0 and that enters the equation of a variable in a sum.

    Its term may act only in the transient, as a brief pulse does, where no sample would see it.
    """
    values = parameters.numbers(flow.equations.model)
    skeleton, paths = parameters.assign(flow.equations.model, dict.fromkeys(values)), sorted(values)

    def changes(t: Array, x: Vector, values: Numbers) -> list[Vector]:
        equations = Equations(parameters.assign(skeleton, values))
        return [equations.evaluate(t, x, None)[0], *(equations.jump(event, t, x) for event in equations.events)]

    whole, count = flow.space.whole.initial, len(takes_part)
    terms = read_terms(jax.make_jaxpr(changes)(real(0), whole, values))
    # The inputs are the time, the variables and the parameters. The terms go round the variables.
    entered = {
        path: {k % count for k, term in enumerate(terms) if 1 + count + i in term.inputs}
        for i, path in enumerate(paths)
    }

    @jax.custom_jvp
    def zero(values: Numbers, takes_part: list[Array]) -> Array:
        return real(0)

    def rule(primals: tuple[Numbers, list[Array]], tangents: tuple[Numbers, object]) -> tuple[Array, Array]:
        (values, takes_part), dots = primals, tangents[0]
        is_off = some(
            jnp.any((values[path] == 0) & (dots[path] != 0)) & some(takes_part[i] for i in sorted(places))
            for path, places in entered.items()
            if places and not isinstance(dots[path], SymbolicZero) and jnp.result_type(values[path]).kind == "f"
        )
        return real(0), jnp.where(is_off, jnp.nan, real(0))

    zero.defjvp(rule, symbolic_zeros=True)
    return zero(values, takes_part)


def _normalised(rate: Array) -> Array:
    size = lax.stop_gradient(abs(rate).max())
    return rate / jnp.where(size > 0, size, 1)


@jax.custom_jvp
def _undefined_if_broken(weights: Array, samples: Array) -> Array:
    return real(0)


@_undefined_if_broken.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The derivative of each sum's rate must cancel, as the rate does."""
    (weights, samples), (new_weights, new_samples) = primals, tangents
    change = abs(new_weights @ samples + weights @ new_samples).max(axis=1)
    sizes = abs(samples).max(axis=1)
    terms = abs(weights) @ sizes * (abs(new_samples).max(axis=1) / jnp.where(sizes > 0, sizes, jnp.inf)).max()
    return real(0), jnp.where((change > epsilon() ** 0.5 * terms).any(), jnp.nan, real(0))
