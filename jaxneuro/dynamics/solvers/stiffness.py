"""The solver "auto": explicit steps, and linearly implicit ones for as long as they pay.

Each point decides for itself, as in LSODA. An explicit step estimates h·ρ, where ρ is the Jacobian's spectral radius,
from its last two stages (Hairer and Wanner, section IV.2). After many steps near the edge of the stability region the
point tries the implicit method, and keeps it while its steps are longer than the explicit ones by more than they cost.

An L-stable method also damps a mode that should grow. So the Jacobian's eigenvalues are looked at now and then, and the
implicit step resolves any that is unstable.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.hessenberg import spectrum
from ...numerics.linear import columns, stack, unstack
from ...numerics.vectors import Vector, choose, combination, length, minus, real, when
from . import RODAS4, TSIT5, Interpolant, Trial
from .method import Field

#: A dense Jacobian of more variables costs more than a stiff model is likely to save.
MOST_VARIABLES = 64
#: The h·ρ above which stability, and not accuracy, is taken to limit a step. tsit5 is stable up to 3.5.
_LIMITED = 1.5
#: The surplus of limited steps after which the implicit method is tried. It doubles after each try that did not pay.
_PATIENCE = 100
#: The surplus of short implicit steps after which the explicit method returns.
_TRIAL = 20
#: The eigenvalues are found at every so many attempts, which costs about as much as the steps between.
_LOOK_EVERY = 8
#: The h·|λ| that resolves an unstable mode: rodas4 then misses its growth by about 2e-5 in a step.
_RESOLVING = 0.5
#: A rough cost of an implicit step, in explicit ones: a fixed part, and one more for so many columns of the Jacobian.
_FIXED_COST, _COLUMNS_PER_STEP = 3, 2

#: A state or a tangent, and its time derivative.
WithRate = tuple[Vector, Vector]


class Stiffness(NamedTuple):
    implicit: Array
    #: The surplus of steps that speak for the other method.
    evidence: Array
    patience: Array
    #: The last explicit step, and whether an implicit one has been worth its cost since.
    explicit_step: Array
    paid: Array
    #: The longest implicit step that resolves every unstable mode.
    resolving: Array

    @classmethod
    def start(cls) -> "Stiffness":
        return cls(jnp.array(False), real(0), real(_PATIENCE), real(0), jnp.array(False), real(jnp.inf))

    @property
    def longest_step(self) -> Array:
        return jnp.where(self.implicit, self.resolving, jnp.inf)

    def after(self, accepted: Array, h: Array, limited: Array, dimension: int) -> "Stiffness":
        """The state of the detector after a step of length h."""
        pays = h > (_FIXED_COST + dimension / _COLUMNS_PER_STEP) * self.explicit_step
        against = jnp.where(self.implicit, ~pays, limited)
        evidence = jnp.where(accepted, jnp.maximum(self.evidence + jnp.where(against, 1, -1), 0), self.evidence)
        change = evidence >= jnp.where(self.implicit, _TRIAL, self.patience)
        implicit, evidence, gives_up = self.implicit ^ change, jnp.where(change, 0, evidence), change & self.implicit
        return self._replace(
            implicit=implicit,
            evidence=evidence,
            patience=jnp.where(gives_up, jnp.where(self.paid, _PATIENCE, 2 * self.patience), self.patience),
            explicit_step=jnp.where(self.implicit, self.explicit_step, h),
            paid=self.implicit & (self.paid | (accepted & pays)),
        )


def is_limited(trial: Trial, in_units: Callable[[Vector], Vector]) -> Array:
    """Whether stability limited a step of tsit5. Its last two stages are both at the end of the step."""
    stages, rows = trial.stages, TSIT5.rows
    apart = combination([a - b for a, b in zip(rows[-1], (*rows[-2], 0), strict=True)], stages)
    return length(in_units(minus(stages[-1], stages[-2]))) > _LIMITED * length(in_units(apart))


def implicit_trials(
    field: Field, t: Array, h: Array, starts: list[WithRate], units: Array, stiffness: Stiffness, attempts: Array
) -> tuple[list[Trial], Array]:
    """A step of rodas4 from each of `starts`, which are the state and then its tangents, and the new `resolving`.

    It works on stacked states and loops over the tangents, so that a model that is never stiff has little more to
    compile. The stages are padded to the number that tsit5 has.
    """
    start, *tangents = starts
    like = start[0]

    def scaled_field(t: Array, y: Array) -> Array:
        return stack(field(t, unstack(y * units, like))) / units

    def attempt(y: Array, rate: Array) -> tuple[Array, Array]:
        jacobian = columns(lambda y: scaled_field(t, y), y)
        return RODAS4.stacked_attempt(scaled_field, jacobian, t, y, rate, h), jacobian

    here = tuple(stack(part) / units for part in start)
    if tangents:
        directions = tuple(jnp.stack([stack(pair[i]) / units for pair in tangents]) for i in (0, 1))
        tables, changes, jacobians = lax.map(lambda d: jax.jvp(attempt, here, d, has_aux=True), directions)
        results, jacobian = [tables[0], *changes], jacobians[0]
    else:
        table, jacobian = attempt(*here)
        results = [table]

    def resolving() -> Array:
        values = spectrum(jacobian)
        return _RESOLVING / jnp.where(values.real > 0, abs(values), 0).max()

    def as_trial(table: Array) -> Trial:
        end, rate, error, *terms = (unstack(row * units, like) for row in table)
        padding = [tuple(map(jnp.zeros_like, like))] * (len(TSIT5.rows) + 1 - len(terms))
        return Trial(end, rate, RODAS4.slopes(terms), (error,), [*terms, *padding])

    return [as_trial(table) for table in results], when(attempts % _LOOK_EVERY == 0, resolving, stiffness.resolving)


def either_curve(implicit: Array, field: Field, t: Array, x: Vector, h: Array, stages: list[Vector]) -> Interpolant:
    explicit, other = TSIT5.curve(field, t, x, h, stages), RODAS4.curve(field, t, x, h, stages)
    return choose(implicit, other[: len(explicit)], explicit)
