"""Explicit Runge–Kutta methods: one step function for every tableau.

Every method is written in the form "first same as last": the field at the end of a step is one of its stages, and is
stage 0 of the next. With the field known at both ends, Hermite's cubic is a dense output that costs nothing more.
"""

import functools
import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.vectors import Vector, choose, combination, length, moved, real, scaled
from .method import Field, Interpolant, Method, Row, Trial

#: A node is the sum of its row, rounded to so many decimals that the coefficients' own rounding drops out.
_NODE_DECIMALS = 14
#: Below this order, the last stage may land in a blow-up that the earlier stages missed. An end slope of so many
#: times the secant is taken for that: a step that resolves the orbit has a ratio near 1.
_LOW_ORDER, _EXPLODED = 3, 1e3
#: The values of h·λ at which stability is tested, as for `arange`: well beyond the interval of any tableau here, and
#: as finely as a message prints the result. The amplification may exceed 1 by rounding.
_STABILITY_GRID, _STABILITY_ROUNDING = (0, 20, 1e-4), 1e-12


def _factored(row: Row, stages: list[Vector]) -> tuple[float, Vector]:
    """A weighted sum as its first weight and the rest. Taken out, that weight saves a product for each variable."""
    lead = next(weight for weight in row if weight)
    return lead, combination([weight / lead for weight in row], stages)


@dataclass(frozen=True)
class RungeKutta(Method):
    order: int
    error_order: int
    #: The weights that give stage 1, 2, …; stage 0 is the field at the start.
    rows: tuple[Row, ...]
    #: The stage that lies at the end of the step. Its row is the solution's weights.
    last: int
    errors: tuple[Row, ...]
    #: The weights of the terms that the interpolant adds to Hermite's cubic.
    bubbles: tuple[Row, ...] = ()
    #: Whether the stages are taken in a loop, in which the field stands once.
    rolled: bool = False

    def _extend(self, field: Field, t: Array, x: Vector, h: Array, stages: list[Vector], count: int) -> None:
        """Append to `stages` until there are `count`."""
        for row in self.rows[len(stages) - 1 : count - 1]:
            stages.append(field(t + round(math.fsum(row), _NODE_DECIMALS) * h, self._point(x, h, row, stages)))

    def _point(self, x: Vector, h: Array, row: Row, stages: list[Vector]) -> Vector:
        lead, direction = _factored(row, stages)
        return moved(x, h * lead, direction)

    def _written_out(self, field: Field, t: Array, x: Vector, rate: Vector, h: Array) -> tuple[Vector, list[Vector]]:
        """The end of the step, and the stages up to the one there."""
        stages = [rate]
        self._extend(field, t, x, h, stages, self.last)
        end = self._point(x, h, self.rows[self.last - 1], stages)
        return end, [*stages, field(t + h, end)]

    def _in_a_loop(self, field: Field, t: Array, x: Vector, rate: Vector, h: Array) -> tuple[Vector, list[Vector]]:
        rows = self.rows[: self.last]
        nodes = real([round(math.fsum(row), _NODE_DECIMALS) for row in rows])

        def stages(tables: Vector, count: int) -> list[Vector]:
            return [rate, *(tuple(table[i] for table in tables) for i in range(count - 1))]

        def point_for(row: Row, tables: Vector) -> Vector:
            return moved(x, h, combination(row, stages(tables, len(row))))

        def stage(i: Array, tables: Vector) -> Vector:
            # A branch for each stage reads only the rows that it needs, which halves the traffic through memory.
            point = lax.switch(i, [functools.partial(point_for, row, tables) for row in rows])
            rates = zip(tables, field(t + nodes[i] * h, point), strict=True)
            return tuple(lax.dynamic_update_index_in_dim(table, new, i, 0) for table, new in rates)

        empty = tuple(jnp.zeros((self.last, *part.shape), part.dtype) for part in rate)
        tables = lax.fori_loop(0, self.last, stage, empty)
        return point_for(rows[-1], tables), stages(tables, self.last + 1)

    def attempt(self, field: Field, t: Array, x: Vector, rate: Vector, h: Array, estimate: bool) -> Trial:
        end, stages = (self._in_a_loop if self.rolled else self._written_out)(field, t, x, rate, h)
        errors = self.errors if estimate else ()
        self._extend(field, t, x, h, stages, max(map(len, errors), default=1))
        estimates = tuple(scaled(h, combination(row, stages)) for row in errors)
        onward = stages[self.last]
        if self.order < _LOW_ORDER:
            # A step may overshoot a threshold into a field that explodes. Its path is then taken as straight.
            secant = combination(self.rows[self.last - 1], stages)
            stages[self.last] = choose(length(onward) < _EXPLODED * length(secant), onward, secant)
        return Trial(end, onward, (rate, stages[self.last]), estimates, stages)

    def curve(self, field: Field, t: Array, x: Vector, h: Array, stages: list[Vector]) -> Interpolant:
        stages = list(stages)
        self._extend(field, t, x, h, stages, max(map(len, self.bubbles), default=1))
        ends = (scaled(*_factored(self.rows[self.last - 1], stages)), stages[0], stages[self.last])
        cubic = (ends[0], combination((-1, 1), ends), combination((2, -1, -1), ends))
        return (x, *(scaled(h, term) for term in (*cubic, *(combination(row, stages) for row in self.bubbles))))

    def reach(self) -> float:
        products = np.arange(*_STABILITY_GRID)
        values = [np.ones_like(products)]
        for row in self.rows[: self.last]:
            values.append(1 - products * sum(weight * value for weight, value in zip(row, values, strict=True)))
        return float(products[np.argmax(abs(values[-1]) > 1 + _STABILITY_ROUNDING) - 1])

    def error(self, sizes: list[Array]) -> Array:
        if len(sizes) == 1:
            return sizes[0]
        fifth, third = sizes  # DOP853's formula, which combines two estimates of low order into one of order 8
        return jnp.where(fifth == 0, 0, fifth / jnp.sqrt(1 + 0.01 * (third / fifth) ** 2))
