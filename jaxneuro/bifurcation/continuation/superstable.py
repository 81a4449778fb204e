"""Finds the superstable orbits of a map of one variable, however narrow their windows.

Every window of stability has one at its heart, so they seed all the other curves. Along a line in the
plane, they are where the orbit of a turning point of the map comes back to it.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..solutions.equilibria import short_way
from ..solutions.orbits import Orbits
from .corrector import Solution, correct
from .family import Family
from .problems import Loop
from .starts import genuine

_LINES, _PIECES, _POINTS_IN_PIECE, _STATES = 9, 200, 201, 2001


def superstable_orbits(family: Family, periods: Sequence[int]) -> Iterator[Solution]:
    """Those on nine lines along each parameter, with the turning point as first node."""

    def step(x: Any, p: Any) -> Any:
        return Orbits(family.at(p), family.solving).step((x,))[0]

    def slope(x: Any, p: Any) -> Any:
        return jax.jvp(lambda x: step(x, p), (x,), (jnp.ones(()),))[1]

    def trail(x: Any, p: Any) -> Any:
        """The orbit of the turning point near x, or NaN if there is none, as at a discontinuity."""
        x = jax.lax.fori_loop(
            0, 6, lambda _, x: x - jnp.divide(*jax.jvp(lambda x: slope(x, p), (x,), (jnp.ones(()),))), x
        )
        x = jnp.where(abs(slope(x, p)) < 1e-8, x, jnp.nan)
        return jax.lax.scan(lambda x, _: (step(x, p), x), x, length=max(periods) + 1)[1]

    slopes, trails = jax.jit(jax.vmap(slope, (0, None))), jax.jit(jax.vmap(trail, (None, 0)))
    states = family.centre[0] + family.scale[0] * np.linspace(-1, 1, _STATES) / (2 if family.turns[0] else 1)
    for moving, line, piece in np.ndindex(2, _LINES, _PIECES):
        shares = np.full((_POINTS_IN_PIECE, 2), (line + 0.493) / _LINES)
        shares[:, moving] = (piece + np.linspace(0, 1, _POINTS_IN_PIECE)) / _PIECES
        places = family.low + shares * (family.high - family.low)
        signs = np.asarray(slopes(states, places[_POINTS_IN_PIECE // 2]))
        for turning in states[np.flatnonzero(np.sign(signs[1:]) * np.sign(signs[:-1]) < 0)]:
            orbits = np.asarray(trails(turning, places))
            for period in periods:
                misses = short_way(orbits[:, period] - orbits[:, 0], family.turns)
                for i in np.flatnonzero(misses[1:] * misses[:-1] < 0):
                    loop = Loop(family, period, period, condition="superstable")
                    u = np.concatenate([orbits[i, :period], places[i]])
                    # A change of sign at a discontinuity is no root, and Newton's method does not converge there.
                    solution = genuine(correct(loop, u, np.eye(len(u))[-1 - moving], reach=0.05, tolerance=1e-9))
                    yield from [solution._replace(kind="superstable")] if solution else []
