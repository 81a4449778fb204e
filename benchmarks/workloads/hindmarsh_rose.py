"""The largest exponent of Hindmarsh–Rose, from one start and one tangent, with the tangent throughout.

First at equal work, 20 000 steps of RK4. Then at equal error, over 500 time units, each side with its own methods.
Last the exponent of the attractor itself, for which C has runs of several lengths. jaxneuro runs with no options,
and with several tolerances and budgets.
"""

import copy
import functools
import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import peers
from contest import Contest, Side, flat, has, ours, scanned

import jaxneuro as jn
from jaxneuro.dynamics.integration.tangents import directions

DT, STEPS, SHORT = 0.05, 20_000, 500.0
with jax.enable_x64(True):
    START = (-1.0, -5.0, 3.0, *map(float, directions((jnp.zeros(()),) * 3, 1)[0]))


def rates(s: Any, I: Any, b: Any) -> Any:
    x, y, z, dx, dy, dz = s
    return (
        y + x * x * (b - x) - z + I, 1 - 5 * x * x - y, 0.006 * (4 * (x + 1.6) - z),
        dy + x * (2 * b - 3 * x) * dx - dz, -10 * x * dx - dy, 0.006 * (4 * dx - dz),
    )  # fmt: skip


@peers.batched
def with_jax(I: Any, b: Any) -> Any:
    def block(_: Any, carry: Any) -> Any:
        s = jax.lax.fori_loop(0, 100, lambda _, s: peers.rk4(lambda s: rates(s, I, b), s, DT), carry[0])
        size = jnp.sqrt(sum(part**2 for part in s[3:]))
        return (*s[:3], *(part / size for part in s[3:])), carry[1] + jnp.log(size)

    return jax.lax.fori_loop(0, STEPS // 100, block, (START, 0.0))[1] / (STEPS * DT)


_rates = numba.njit(rates, fastmath=True)


@numba.njit(fastmath=True)
def _moved(s: Any, h: float, k: Any) -> Any:
    return s[0] + h * k[0], s[1] + h * k[1], s[2] + h * k[2], s[3] + h * k[3], s[4] + h * k[4], s[5] + h * k[5]


@numba.njit(parallel=True, fastmath=True)
def with_numba(Is: Any, bs: Any) -> Any:
    exponents = np.empty(Is.size)
    for i in numba.prange(Is.size):
        s, total, I, b = START, 0.0, Is[i], bs[i]
        for _ in range(STEPS // 100):
            for _ in range(100):
                k1 = _rates(s, I, b)
                k2 = _rates(_moved(s, DT / 2, k1), I, b)
                k3 = _rates(_moved(s, DT / 2, k2), I, b)
                s = _moved(
                    s, DT / 6, _moved(_moved(_moved(k1, 2.0, k2), 2.0, k3), 1.0, _rates(_moved(s, DT, k3), I, b))
                )
            size = math.sqrt(s[3] ** 2 + s[4] ** 2 + s[5] ** 2)
            s, total = (s[0], s[1], s[2], s[3] / size, s[4] / size, s[5] / size), total + math.log(size)
        exponents[i] = total / (STEPS * DT)
    return exponents


@functools.cache
def _system() -> Any:
    from pynamicalsys import ContinuousDynamicalSystem

    @numba.njit
    def field(t: Any, u: Any, p: Any) -> Any:
        return np.array(_rates((u[0], u[1], u[2], 0.0, 0.0, 0.0), p[0], p[1])[:3])

    @numba.njit
    def jacobian(t: Any, u: Any, p: Any) -> Any:
        return np.array([[u[0] * (2 * p[1] - 3 * u[0]), 1.0, -1.0], [-10 * u[0], -1.0, 0.0], [0.024, 0.0, -0.006]])

    system = ContinuousDynamicalSystem(None, field, jacobian, system_dimension=3, number_of_parameters=2)
    system.integrator("rk4", time_step=DT)
    return system


def with_pynamicalsys(Is: Any, bs: Any) -> Any:
    run = functools.partial(_system().lyapunov, START[:3], STEPS * DT, num_exponents=1)
    return np.ravel([run(parameters=[I, b]) for I, b in zip(Is, bs, strict=True)])


@functools.cache
def _diffrax(solver: str) -> Any:
    import diffrax

    def exponent(I: Any, b: Any, tolerance: Any) -> Any:
        term, control = (
            diffrax.ODETerm(lambda t, s, _: jnp.array(rates(s, I, b))),
            diffrax.PIDController(tolerance, 1e-3 * tolerance),
        )
        options = {
            "stepsize_controller": control,
            "max_steps": 30_000,
            "throw": False,
            "adjoint": diffrax.ForwardMode(),
        }
        end = diffrax.diffeqsolve(term, getattr(diffrax, solver)(), 0, SHORT, None, jnp.array(START), **options).ys[0]
        return jnp.log(jnp.linalg.norm(end[3:])) / SHORT

    return peers.batched(exponent, shared=1)


@functools.cache
def _heyoka(tolerance: float) -> Any:
    import heyoka

    s, width = heyoka.make_vars("x", "y", "z", "dx", "dy", "dz"), heyoka.recommended_simd_size()
    equations = list(zip(s, rates(s, heyoka.par[0], heyoka.par[1]), strict=True))
    first = heyoka.taylor_adaptive_batch(equations, np.zeros((6, width)), tol=tolerance, fast_math=True)
    return [copy.deepcopy(first) for _ in range(peers.CORES)]


def with_heyoka(Is: Any, bs: Any, tolerance: float) -> Any:
    """Batch mode, with one integrator for each thread."""
    integrators = _heyoka(tolerance)
    width = integrators[0].batch_size
    exponents, starts = np.empty(len(Is)), iter(range(0, len(Is), width))

    def work(integrator: Any) -> None:
        for start in starts:
            points = np.minimum(np.arange(start, start + width), len(Is) - 1)
            integrator.set_time(0.0)
            integrator.state[:], integrator.pars[:] = np.array(START)[:, None], [Is[points], bs[points]]
            integrator.propagate_until(SHORT)
            exponents[points] = np.log(np.linalg.norm(integrator.state[3:], axis=0)) / SHORT

    with ThreadPoolExecutor(len(integrators)) as pool:
        list(pool.map(work, integrators))
    return exponents


def contests(scale: float) -> list[Contest]:
    model, side = jn.models.HindmarshRose(), 8 * round(12 * scale**0.5)
    axes = {"I": np.linspace(2, 4, side), "b": np.linspace(2.6, 3.2, side)}

    def observe(duration: float, **solving: Any) -> Any:
        return jn.Observe(jn.Lyapunov(), transient=0, duration=duration, **solving)

    # On a cycle, jaxneuro drops the transient and runs on to whole cycles. pynamicalsys draws its own tangent.
    rk4 = {"solver": "rk4", "dt": DT}
    fixed = observe(STEPS * DT, **rk4)
    all_three = jn.Observe(jn.Lyapunov(), jn.Spikes(), jn.Regime(), transient=0, duration=STEPS * DT, **rk4)
    equal_work = [
        *ours(model, fixed, "lyapunov"),
        *(
            Side(f"vectorised C: {w} wide", flat(peers.in_c("hindmarsh_rose", w, DT, STEPS, *START)))
            for w in peers.WIDTHS
        ),
        Side("plain JAX", flat(with_jax), thin=2),
        Side("Numba", flat(with_numba), thin=2),
        *[Side("pynamicalsys", flat(peers.in_processes(with_pynamicalsys)), side // 2, allowed=0.02)]
        * has("pynamicalsys"),
        Side("jaxneuro, cycles ignored", scanned(model, observe(STEPS * DT, on_cycle="ignore", **rk4), "lyapunov")),
        Side("jaxneuro, with spikes and regime", scanned(model, all_three, "lyapunov")),
        Side("jaxneuro, float32", scanned(model, fixed, "lyapunov", precision=32), allowed=0.02),
    ]
    equal_error = [
        Side("jaxneuro: rk4", scanned(model, observe(SHORT, solver="rk4", dt=dt), "lyapunov"), setting=f"dt {dt}")
        for dt in (0.125, 0.0625, 0.03125)
    ]
    for solver, tolerances in (("tsit5", (1e-3, 1e-4, 1e-5, 1e-6)), ("dop853", (1e-2, 1e-3, 1e-4, 1e-5))):
        for rtol in tolerances:
            run = scanned(model, observe(SHORT, solver=solver, rtol=rtol), "lyapunov")
            equal_error.append(Side(f"jaxneuro: {solver}", run, setting=f"rtol {rtol:g}"))
    # This is the peers' own quantity: the exponent over exactly that time, whether or not there is a cycle.
    for dt in (0.125, 0.0625, 0.03125):
        run = scanned(model, observe(SHORT, solver="rk4", dt=dt, on_cycle="ignore"), "lyapunov")
        equal_error.append(Side("jaxneuro, cycles ignored: rk4", run, setting=f"dt {dt}"))
    for rtol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        run = scanned(model, observe(SHORT, rtol=rtol, on_cycle="ignore"), "lyapunov")
        equal_error.append(Side("jaxneuro, cycles ignored: tsit5", run, setting=f"rtol {rtol:g}"))
    for solver in ("Tsit5", "Dopri8") * has("diffrax"):
        for tol in (3e-2, 1e-2, 1e-3, 1e-4, 1e-5):
            equal_error.append(Side(f"diffrax: {solver}", flat(_diffrax(solver), tol), 8, f"rtol {tol:g}"))
    for tol in (1e-1, 1e-2, 1e-3, 1e-4, 1e-6) * has("heyoka"):
        equal_error.append(Side("heyoka", flat(with_heyoka, tol), setting=f"tol {tol:g}"))
    tight = flat(peers.in_c("hindmarsh_rose", 8, 0.002, round(SHORT / 0.002), *START))
    return [
        Contest("Hindmarsh–Rose exponent, RK4", axes, flat(with_numba), equal_work, allowed=1e-7, quantile=0.2),
        Contest("Hindmarsh–Rose exponent to 1e-4", axes, tight, equal_error, allowed=1e-4, quantile=0.9),
        decided(model, 8 * round(6 * scale**0.5)),
    ]


def decided(model: jn.Model, side: int) -> Contest:
    """The reference's own standard error in chaos is a quarter of what is allowed."""

    def in_c(dt: float, duration: float) -> Any:
        return flat(peers.in_c("hindmarsh_rose", 16, dt, round(duration / dt), *START))

    axes = {"I": np.linspace(2, 4, side), "b": np.linspace(2.6, 3.2, side)}
    sides = [Side("jaxneuro", scanned(model, jn.Observe(jn.Lyapunov()), "lyapunov"))]
    for rtol, budget in itertools.product((1e-5, 1e-6), (30_000, 100_000, 300_000, 1_000_000)):
        run = scanned(model, jn.Observe(jn.Lyapunov(), rtol=rtol, budget=budget), "lyapunov")
        sides.append(Side(f"jaxneuro, with settings: rtol {rtol:g}", run, setting=f"budget {budget}"))
    for dt in (0.125, 0.0625):
        sides += [Side(f"vectorised C: dt {dt}", in_c(dt, t), setting=f"to {t}") for t in (4000, 16_000, 64_000)]
    return Contest("Hindmarsh–Rose, decided, to 1e-3", axes, in_c(0.04, 200_000), sides, allowed=1e-3, quantile=0.99)
