"""The field's standard ensemble: Lorenz from (1, 0, 0), with ρ from 0 to 21, for 1000 steps of RK4."""

import functools
from typing import Any

import jax
import numba
import numpy as np
import peers
from contest import Contest, Side, flat, has, ours, scanned

import jaxneuro as jn

DT, STEPS, START = 0.001, 1000, (1.0, 0.0, 0.0)


def rates(s: Any, rho: Any) -> Any:
    x, y, z = s
    return 10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z


@peers.batched
def with_jax(rho: Any) -> Any:
    return jax.lax.fori_loop(0, STEPS, lambda _, s: peers.rk4(lambda s: rates(s, rho), s, DT), START)[0]


_rates = numba.njit(rates, fastmath=True)


@numba.njit(fastmath=True)
def _moved(s: Any, h: float, k: Any) -> Any:
    return s[0] + h * k[0], s[1] + h * k[1], s[2] + h * k[2]


@numba.njit(parallel=True, fastmath=True)
def with_numba(rhos: Any) -> Any:
    ends = np.empty(rhos.size)
    for i in numba.prange(rhos.size):
        s, rho = START, rhos[i]
        for _ in range(STEPS):
            k1 = _rates(s, rho)
            k2 = _rates(_moved(s, DT / 2, k1), rho)
            k3 = _rates(_moved(s, DT / 2, k2), rho)
            s = _moved(s, DT / 6, _moved(_moved(_moved(k1, 2.0, k2), 2.0, k3), 1.0, _rates(_moved(s, DT, k3), rho)))
        ends[i] = s[0]
    return ends


@functools.cache
def _system() -> Any:
    from pynamicalsys import ContinuousDynamicalSystem

    system = ContinuousDynamicalSystem(model="lorenz system")
    system.integrator("rk4", time_step=DT)
    return system


def with_pynamicalsys(rhos: Any) -> Any:
    return np.array([_system().evolve_system(START, STEPS * DT, parameters=[10, rho, 8 / 3])[0] for rho in rhos])


def contests(scale: float) -> list[Contest]:
    model, analysis = jn.models.Lorenz().replace(initial=START), jn.FinalState(STEPS * DT, solver="rk4", dt=DT)
    sides = [
        *ours(model, analysis, "x"),
        *(Side(f"vectorised C: {w} wide", flat(peers.in_c("lorenz", w, DT, STEPS, *START))) for w in peers.WIDTHS),
        Side("plain JAX", flat(with_jax), thin=4),
        Side("Numba", flat(with_numba), thin=8),
        *[Side("pynamicalsys", flat(peers.in_processes(with_pynamicalsys)), 512, allowed=0.1)] * has("pynamicalsys"),
        Side("jaxneuro, float32", scanned(model, analysis, "x", precision=32), allowed=1e-3),
    ]
    axes = {"rho": np.linspace(0, 21, round(2**20 * scale))}
    return [Contest("Lorenz ensemble, RK4", axes, flat(with_numba), sides, allowed=1e-10, quantile=1)]
