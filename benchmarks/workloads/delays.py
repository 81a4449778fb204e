"""A map of the Mackey–Glass equation's largest exponent, at equal error, against JiTCDDE.

Both sides discard 2000 time units and measure 20 000, which in chaos leaves a scatter of about 5e-4. Each runs at
several tolerances, and the reference is a run fifty times as long. JiTCDDE is compiled once, with τ and β as control
parameters, in one process for each core, and is called only every 500 time units. Its time is in units of τ, since
with a delay that is itself a control parameter its exponents came out several times too large.
"""

import functools
import multiprocessing
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from contest import Contest, Side, flat, has, scanned

import jaxneuro as jn

TRANSIENT, DURATION, INTERVAL, LONGEST = 2000, 20_000, 500, 30.0


@functools.cache
def _compiled() -> Any:
    import symengine
    from jitcdde import jitcdde_lyap, t, y

    os.chdir(tempfile.mkdtemp())  # setuptools, which builds its module, would read this folder's project
    warnings.simplefilter("ignore")
    tau, beta = symengine.symbols("tau beta")
    field = [tau * (beta * y(0, t - 1) / (1 + y(0, t - 1) ** 10) - 0.1 * y(0))]
    peer = jitcdde_lyap(field, n_lyap=1, control_pars=[tau, beta], verbose=False)
    peer.compile_C()
    return peer


def _exponent(tau: float, beta: float, rtol: float) -> float:
    peer = _compiled()
    peer.purge_past()
    peer.constant_past([1.2])
    peer.set_parameters(tau, beta)
    peer.set_integration_parameters(rtol=rtol, atol=1e-3 * rtol, first_step=0.01, max_step=1)
    peer.step_on_discontinuities()
    results = [peer.integrate(time / tau)[1:] for time in range(INTERVAL, TRANSIENT + DURATION + 1, INTERVAL)]
    exponents, weights = zip(*results[TRANSIENT // INTERVAL :], strict=True)
    return float(np.average(np.ravel(exponents), weights=weights) / tau)


@functools.cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn"), _compiled)


def with_jitcdde(tau: np.ndarray, beta: np.ndarray, rtol: float) -> list[float]:
    return list(_pool().map(_exponent, tau, beta, [rtol] * len(tau), chunksize=4))


def contests(scale: float) -> list[Contest]:
    model, side = jn.models.MackeyGlass(), 8 * round(4 * scale**0.5)

    def observed(duration: float = DURATION, **solving: Any) -> Any:
        return scanned(model, jn.Observe(jn.Lyapunov(), transient=TRANSIENT, duration=duration, **solving), "lyapunov")

    sides = [Side("jaxneuro: tsit5", observed(rtol=x), setting=f"rtol {x:g}") for x in (1e-2, 1e-3, 1e-4, 1e-5)]
    sides += [Side("jaxneuro: rk4", observed(solver="rk4", dt=dt), setting=f"dt {dt}") for dt in (4, 2, 1)]
    sides += [Side("jaxneuro, at its default tolerance", observed())]
    tolerances = (1e-1, 1e-2, 1e-3, 1e-4) * has("jitcdde")
    sides += [Side("JiTCDDE", flat(with_jitcdde, x), 8, f"rtol {x:g}") for x in tolerances]
    axes = {"tau": np.linspace(10, LONGEST, side), "beta": np.linspace(0.18, 0.3, side)}
    reference = observed(50 * DURATION, rtol=1e-7)
    return [Contest("Mackey–Glass exponent to 1e-3", axes, reference, sides, allowed=1e-3, quantile=0.9)]
