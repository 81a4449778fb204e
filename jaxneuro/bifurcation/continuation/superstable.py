"""Finds the superstable orbits of a map of one variable, however narrow their windows.

Every window of stability has one at its heart, so they seed all the other curves. Along a line in the
plane, they are where the orbit of a turning point of the map comes back to it.
"""

from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..solutions.equilibria import short_way
from ..solutions.orbits import Orbits
from .corrector import Solution, correct
from .family import Family
from .problems import CycleProblem
from .starts import unless_collapsed

#: The lines along each parameter. They lie just off the middles of their strips, to avoid round values.
_LINES, _LINE_OFFSET = 9, 0.493
#: Each line is cut into pieces, over which a turning point moves little. It is found once for each on a grid of
#: states. More points would resolve closer pairs of roots, at a proportional cost.
_PIECES, _POINTS_IN_PIECE, _STATES = 200, 201, 2001
#: From that grid, a few Newton steps bring the slope at a smooth turning point far below this.
_NEWTON_STEPS, _FLAT = 6, 1e-8
#: The corrector's reach and tolerance. These orbits are only seeds, and are corrected again when their curve is traced.
_REACH, _TOLERANCE = 0.05, 1e-9


def _with_derivative(function: Callable[[Array, Array], Array], x: Array, p: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda x: function(x, p), (x,), (jnp.ones(()),))


def superstable_orbits(family: Family, periods: Sequence[int]) -> Iterator[Solution]:
    """Those on nine lines along each parameter, with the turning point as first node."""

    def step(x: Array, p: Array) -> Array:
        return Orbits(family.at(p), family.solving).step((x,))[0]

    def slope(x: Array, p: Array) -> Array:
        return _with_derivative(step, x, p)[1]

    def critical_orbit(x: Array, p: Array) -> Array:
        """The orbit of the turning point near x, or NaN if there is none, as at a discontinuity."""
        x = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: x - jnp.divide(*_with_derivative(slope, x, p)), x)
        x = jnp.where(abs(slope(x, p)) < _FLAT, x, jnp.nan)
        return jax.lax.scan(lambda x, _: (step(x, p), x), x, length=max(periods) + 1)[1]

    slopes, critical_orbits = jax.jit(jax.vmap(slope, (0, None))), jax.jit(jax.vmap(critical_orbit, (None, 0)))
    states = family.centre[0] + family.scale[0] * np.linspace(-1, 1, _STATES) / (2 if family.turns[0] else 1)
    for moving, line, piece in np.ndindex(2, _LINES, _PIECES):
        shares = np.full((_POINTS_IN_PIECE, 2), (line + _LINE_OFFSET) / _LINES)
        shares[:, moving] = (piece + np.linspace(0, 1, _POINTS_IN_PIECE)) / _PIECES
        places = family.low + shares * family.width
        slope_at = np.asarray(slopes(states, places[_POINTS_IN_PIECE // 2]))
        for turning in states[np.flatnonzero(np.sign(slope_at[1:]) * np.sign(slope_at[:-1]) < 0)]:
            orbits = np.asarray(critical_orbits(turning, places))
            for period in periods:
                misses = short_way(orbits[:, period] - orbits[:, 0], family.turns)
                for i in np.flatnonzero(misses[1:] * misses[:-1] < 0):
                    cycle = CycleProblem(family, period, period, condition="superstable")
                    u = np.concatenate([orbits[i, :period], places[i]])
                    # A change of sign at a discontinuity is no root, and Newton's method does not converge there.
                    solution = correct(cycle, u, np.eye(len(u))[-1 - moving], _REACH, tolerance=_TOLERANCE)
                    if solution := unless_collapsed(solution):
                        yield solution._replace(kind="superstable")
