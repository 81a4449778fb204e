"""A Rosenbrock (linearly implicit) method, for stiff models.

It has the transformed form of Hairer and Wanner, section IV.7, which needs one factorisation for each step and no
product with the Jacobian. Its order rests on the exact Jacobian, which comes from automatic differentiation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.linear import invert, jacobian, solver_for
from ...numerics.vectors import Vector, combination, moved, real, scaled
from .method import Field, Interpolant, Method, Row, Trial, padded


@dataclass(frozen=True)
class Rosenbrock(Method):
    """Stage i solves (1 − γhJ) u = γ(h f(t + node·h, x + Σ a u) + Σ c u + drift·h² ∂f/∂t).

    The method is stiffly accurate: its last stage is both the final correction and the error estimate.
    """

    order: int
    error_order: int
    gamma: float
    a: tuple[Row, ...]
    c: tuple[Row, ...]
    nodes: Row
    #: The weights of ∂f/∂t, which the book calls γᵢ.
    drifts: Row
    #: The weights of the terms that the dense output adds to a straight line.
    path: tuple[Row, ...]

    implicit: ClassVar[bool] = True

    def attempt(self, field: Field, t: Array, x: Vector, rate: Vector, h: Array, estimate: bool) -> Trial:
        solve = solver_for(jacobian(lambda y: field(t, y), x), x, shift=1, factor=-self.gamma * h)
        drift = jax.jvp(lambda time: field(time, x), (t,), (jnp.ones_like(t),))[1]
        # The stages are kept divided by h, so that a step of length zero is no special case.
        stages: list[Vector] = []
        for a, c, node, weight in zip(((), *self.a), ((), *self.c), self.nodes, self.drifts, strict=True):
            here = field(t + node * h, moved(x, h, combination(a, stages))) if a else rate
            right = combination((1, *c), (here, *stages))
            stages.append(solve(scaled(self.gamma, moved(right, weight * h, drift) if weight else right)))
        terms = [combination(row, stages) for row in ((*self.a[-1], 1), *self.path)]
        end = moved(x, h, terms[0])
        return Trial(end, field(t + h, end), self.slopes(terms), (scaled(h, stages[-1]),) if estimate else (), terms)

    def slopes(self, terms: list[Vector]) -> tuple[Vector, Vector]:
        return combination((1, 1), terms), combination((1, -1, -1), terms)

    def stacked_attempt(
        self, field: Callable[[Array, Array], Array], jacobian: Array, t: Array, x: Array, rate: Array, h: Array
    ) -> Array:
        """The same step on one array, as a loop in which the field stands once.

        Its rows are the end, the field there, the error, and the terms of the path.
        """
        count = len(self.nodes)
        inverse = invert(jnp.eye(len(x)) - self.gamma * h * jacobian) * self.gamma
        drift = h * jax.jvp(lambda time: field(time, x), (t,), (jnp.ones_like(t),))[1]
        solution = (*self.a[-1], 1)
        a, c = padded((*self.a, solution), count), padded(((), *self.c), count)
        nodes, drifts = real((*self.nodes[1:], 1)), real(self.drifts)

        def stage(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            stages, _, here = state
            stages = stages.at[i].set(inverse @ (here + c[i] @ stages + drifts[i] * drift))
            point = x + h * (a[i] @ stages)
            return stages, point, field(t + nodes[i] * h, point)

        stages, end, onward = lax.fori_loop(0, count, stage, (jnp.zeros((count, len(x))), x, rate))
        return jnp.concatenate(
            [jnp.stack([end, onward, h * stages[-1]]), padded((solution, *self.path), count) @ stages]
        )

    def curve(self, field: Field, t: Array, x: Vector, h: Array, stages: list[Vector]) -> Interpolant:
        return (x, *(scaled(h, term) for term in stages))


_SOLUTION = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)

#: Hairer and Wanner's RODAS: order 4, L-stable, with an interpolant of order 3.
RODAS4 = Rosenbrock(
    order=4,
    error_order=4,
    gamma=0.25,
    a=(
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _SOLUTION,
        (*_SOLUTION, 1),
    ),
    c=(
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    ),
    nodes=(0, 0.386, 0.21, 0.63, 1, 1),
    drifts=(0.25, -0.1043, 0.1035, -0.0362, 0, 0),
    path=(
        (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662),
        (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872),
    ),
)
