"""The equilibrium or the cycle on which a run has settled, with its implicit derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...analyses.derivatives import Doubt, doubt_if
from ...core.precision import epsilon, is_double
from ...dynamics.integration.stepper import Point, Stepper
from ...numerics.eigen import eigenvalues, repeated
from ...numerics.implicit import only_derivative
from ...numerics.linear import as_rows, columns, invert, stack, unstack
from ...numerics.vectors import descending_order, real


class Settled:
    """Solves f(x) = 0 at rest, and otherwise Φ(x, T) = x, by Newton's method with the Jacobian at the run's end.

    That Jacobian is only nearly the one at the root. So a second step is taken, which makes the derivatives right
    to the square of the error, and whose size tells how near a bifurcation is.
    """

    def __init__(self, stepper: Stepper, point: Point, periodic: Array, period: Array, scale: Array) -> None:
        """`scale` is the size of each variable. Only the stepper's model has derivatives."""
        self.point, self.scale, self.size = point, scale, len(scale)
        x, t = stack(point.state), point.clock.t
        self.flows = stepper.velocity(t, point.state) is not None
        self.rests = ~periodic & self.flows
        period = jnp.where(periodic, period, 1)
        self.stepper = stepper.with_longest_step(period / 32)
        if self.flows:
            period = self._driven(x, period)
        matrix = lax.stop_gradient(self._linear(x, period))
        excess = matrix - jnp.eye(self.size) * ~self.rests
        # A free cycle has one more unknown, its period, and one more equation, that no step follows the flow.
        along = lax.stop_gradient(self._velocity(t, x) * period / scale) if self.flows else 0 * x
        self.free = periodic & (stepper.drive is None) & (abs(excess @ along).max() < 1e-2 * abs(along).max())
        along = jnp.where(self.free, along, 0)
        inverse = invert(jnp.block([[excess, along[:, None]], [along[None], real(~self.free)[None, None]]]))

        def improve(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            x, period = carry
            step = -inverse @ jnp.append(self._miss(x, period), 0)
            size = lax.stop_gradient(abs(step).max())
            step = jnp.where(size < 1e-2, step, 0)
            return (x + step[:-1] * scale, period * (1 + step[-1])), size

        (self.x, self.period), (first, second) = lax.scan(improve, (x, period), length=2)
        gain = jnp.where(self.rests, 1, abs(inverse).max())
        error_scale = (
            jnp.minimum(
                gain * lax.stop_gradient(stack(stepper.error_scales(unstack(scale, point.state))) / scale).max(), 1e-3
            )
            + 100 * epsilon()
        )
        near = first < 1e-3
        doubt = doubt_if(~periodic & ~near & jnp.isfinite(inverse).all(), Doubt.APERIODIC)
        singular = ~(gain < (1e7 if is_double() else 1e3)) | ~near | ~(second < 2e-3 * first + error_scale)
        self.doubt = doubt_if(singular, Doubt.BIFURCATION, doubt)
        if self.flows and stepper.drive is None:
            self.doubt = doubt_if(periodic & ~self.free & ~self._forced, Doubt.NOT_CONVERGED, self.doubt)
        self.period = jnp.where(self.doubt == 0, self.period, 0)
        #: A time in which an orbit at rest can hardly move, and that no explicit step finds too long.
        self.moment = 1 / jnp.maximum(abs(matrix).sum(axis=1).max(), 1e-30)

    def _velocity(self, t: Array, x: Array) -> Array:
        velocity: Any = self.stepper.velocity(t, unstack(x, self.point.state))
        return stack(velocity)

    def _driven(self, x: Array, period: Array) -> Array:
        """The period, with the derivative that the forcing gives it."""
        t, drive = self.point.clock.t, self.stepper.drive
        if drive is not None:
            return lax.stop_gradient(jnp.round(period / drive)) * drive
        # A forcing that has no declared period shows it in the field: f(t + T, x) = f(t, x).
        later, change = jax.jvp(lambda t: self._velocity(t, x) / self.scale, (t + period,), (real(1),))
        change = lax.stop_gradient(change)
        self._forced = abs(change).max() * period**2 > 1e-6
        miss = change @ (later - self._velocity(t, x) / self.scale)
        return period - only_derivative(jnp.where(self._forced, miss / jnp.where(self._forced, change @ change, 1), 0))

    def _image(self, x: Array, period: Array) -> Array:
        """The state after one period, or at rest the field."""
        start = self.stepper.moved(self.point, unstack(x, self.point.state))
        end = self.stepper.run_to(start, start.clock.after(jnp.where(self.rests, 0, period)))
        image = jnp.where(self.stepper.status(end) == 0, stack(end.state), jnp.nan)
        return jnp.where(self.rests, self._velocity(self.point.clock.t, x), image) if self.flows else image

    def _miss(self, x: Array, period: Array) -> Array:
        image, like = self._image(x, period), self.point.state
        gap = stack(self.stepper.space.difference(unstack(image, like), unstack(x, like)))
        return jnp.where(self.rests, image, gap) / self.scale

    def _linear(self, x: Array, period: Array) -> Array:
        return columns(lambda x: self._image(x, period), x) * self.scale[None] / self.scale[:, None]

    def start(self) -> Point:
        return self.stepper.moved(self.point, unstack(self.x, self.point.state))

    def exponents(self, count: int) -> tuple[Array, Array]:
        """The largest exponents, from eigenvalues or multipliers, and the doubt about the derivative of each."""
        # The largest exponent of a free cycle is zero, so that alone needs no multipliers.
        trivial = self.free & (count == 1)
        matrix = self._linear(self.x, jnp.where(trivial, 0, self.period))
        values = eigenvalues(as_rows(matrix))
        sizes = jnp.maximum(values.real**2 + values.imag**2, jnp.finfo(matrix.dtype).tiny)
        rates = jnp.where(self.rests, values.real, jnp.log(sizes) / (2 * jnp.where(self.period > 0, self.period, 1)))
        order = descending_order(lax.stop_gradient(rates))[:count]
        floor = epsilon() ** 0.55 * abs(matrix).max() if self.size > 1 else jnp.finfo(matrix.dtype).tiny ** 0.4
        doubts = doubt_if(~self.rests & (abs(values) <= floor), Doubt.NOT_CONVERGED)
        doubts = doubt_if(repeated(values), Doubt.BIFURCATION, doubts)[order]
        neutral = self.free & (jnp.arange(count) == 0)
        rates, doubts = jnp.where(neutral, 0, rates[order]), jnp.where(neutral, 0, doubts)
        # An orbit that started exactly on something unstable has neighbours that do not.
        return rates, jnp.where((rates >= 0) & ~neutral, int(Doubt.BIFURCATION), doubts)
