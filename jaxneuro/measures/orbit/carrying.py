"""How the end of one run becomes the start of another, whose clock begins at zero again."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...analyses.analysis import CARRIED
from ...core.precision import is_double
from ...dynamics.fields.stimulus import stimulus_of
from ...dynamics.integration.delays import DelayStepper
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.integration.stepper import Point, Stepper
from ...dynamics.systems.maps import Map
from ...dynamics.systems.scales import flat, uneven
from ...numerics.linear import stack, unstack
from ...numerics.vectors import real

#: A carried state is moved by this share of the variables' sizes if any of them stands still, in float64 and in
#: float32. That is far above the solver's error, so an instability must amplify it. Near a fold or a subcritical Hopf
#: point it moves the end of a branch by only about its square.
_NUDGE = 1e-4, 1e-3
#: Otherwise it is moved by this, which is within the default tolerance, so that it lies in no invariant subspace.
_BLUR = 1e-9, 1e-6
#: The size of a variable that is at zero, as a share of its typical one.
_NEAR_ZERO = 0.01
#: A time within this share of a period after a beat of the drive is on that beat, but for rounding.
_ON_BEAT = 1e-6


def carried_shape(stepper: Stepper) -> jax.ShapeDtypeStruct:
    """The state, and after it any past."""
    past = stepper.packed_size() if isinstance(stepper, DelayStepper) else 0
    return jax.ShapeDtypeStruct((stepper.space.dimension + past,), jnp.result_type(float))


def continuing(stepper: Stepper, inputs: Mapping[str, Array]) -> Stepper:
    """The stepper, starting from the carried state if there is one. Passive variables are settings, and start anew."""
    if CARRIED not in inputs:
        return stepper
    like, carried = stepper.space.initial, inputs[CARRIED]
    if isinstance(stepper, DelayStepper):
        carried, past = jnp.split(carried, [stepper.space.dimension])
        stepper = stepper.carrying(past, ~jnp.isnan(carried).any())
    passive = np.repeat(stepper.space.passive, [x.size for x in like])
    state = jnp.where(passive, stack(like), carried)
    nudged = state + lax.stop_gradient(_nudge(stepper, state, passive))
    return stepper.starting_at(unstack(jnp.where(jnp.isnan(carried).any(), stack(like), nudged), like))


def _nudge(stepper: Stepper, state: Array, passive: np.ndarray) -> Array:
    """A small move that takes a state off an equilibrium, in case that has become unstable.

    It lies in the range of the Jacobian, so a sum that the equations conserve, as of a channel's states, stays exact.
    Only a variable that is all but zero is moved otherwise: to the side that it started on, as a population must be.
    """
    space, model = stepper.space, stepper.space.model
    # A size that was estimated from the equations may be far too large, so the state's own magnitude comes first.
    typical = jnp.minimum(flat(stepper.scales.sizes, space.initial), flat(stepper.units, space.initial))
    sizes = jnp.maximum(abs(state), _NEAR_ZERO * typical)

    def change(y: Array) -> Array:
        x = unstack(y, space.initial)
        if isinstance(model, Map):
            return stack(space.difference(space.unpack(model.step(space.pack(x)), "step"), x))
        return stack(stepper.velocity(real(0), x) or ())

    # Unequal weights, so that alike cells are moved apart.
    weights = real(~passive * (1 + uneven(len(passive)))) * sizes
    rate, direction = jax.jvp(change, (state,), (weights,))
    direction = jnp.where(passive, 0, direction)
    direction /= abs(direction / sizes).max()
    large, small = (shares[not is_double()] for shares in (_NUDGE, _BLUR))
    side = jnp.where(stack(space.initial) < 0, -1, 1)
    direction = jnp.where(abs(state) < large * abs(direction), side * abs(direction), direction)
    moved = change(state + large * direction)
    is_still = (abs(rate) < abs(moved - rate)).any()
    return jnp.where(jnp.isfinite(moved + direction).all(), jnp.where(is_still, large, small) * direction, 0)


def handed_on(stepper: Stepper, end: Point, window: Array) -> Array:
    """The state with which the orbit would go on from `end` if the time were zero. `window` is the planned run.

    A driven flow first runs on to the next beat, since the same state at another phase may lie in another basin.
    A variable that notes the time of an event is counted from the new zero.
    """
    if not isinstance(stepper, FlowStepper):
        return stack(end.state)
    end, equations = end._replace(frame=()), stepper.equations
    if not stepper.neutral:
        period = (stepper.stimulus or stimulus_of(equations, window)).period
        beats = end.clock.t / jnp.where(period > 0, period, jnp.inf)
        end = stepper.run_to(end, end.clock.after(jnp.maximum(jnp.ceil(beats - _ON_BEAT) - beats, 0) * period))
    state, t = stack(end.state), end.clock.t
    is_stamp = jnp.zeros(len(state), bool)
    for event in equations.events:
        is_stamp |= stack(jax.jvp(lambda t, own=event: equations.jump(own, t, end.state), (t,), (real(1),))[1]) == 1
    state = jnp.where(is_stamp, state - t, state)
    return jnp.concatenate([state, end.memory.past.packed(end.clock)]) if isinstance(stepper, DelayStepper) else state
