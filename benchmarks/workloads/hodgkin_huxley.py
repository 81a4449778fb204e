"""The Hodgkin–Huxley firing rate, per ms: 100 ms discarded and 200 kept.

First at equal work, with RK4 steps of 0.025 ms. Then at equal error. The peers time
their first and last spike by straight lines.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import peers
from contest import Contest, Side, flat, has, ours, scanned

import jaxneuro as jn

TRANSIENT, DURATION, DT, LEVEL = 100, 200, 0.025, -30.0
START = tuple(jn.models.HodgkinHuxley().initial)


def rates_with(exp: Any) -> Any:
    def rates(s: Any, I: Any, g_K: Any) -> Any:
        V, m, h, n = s
        return (
            I - 0.3 * (V + 54.402) - g_K * n**4 * (V + 77) - 120 * m**3 * h * (V - 50),
            0.1 * (V + 40) / (1 - exp(-0.1 * (V + 40))) * (1 - m) - 4 * exp(-0.0556 * (V + 65)) * m,
            0.07 * exp(-0.05 * (V + 65)) * (1 - h) - h / (1 + exp(-0.1 * (V + 35))),
            0.01 * (V + 55) / (1 - exp(-0.1 * (V + 55))) * (1 - n) - 0.125 * exp(-0.0125 * (V + 65)) * n,
        )

    return rates


@peers.batched
def with_jax(I: Any, g_K: Any) -> Any:
    def step(i: Any, carry: Any) -> Any:
        s, count, first, last = carry
        new = peers.rk4(lambda s: rates_with(jnp.exp)(s, I, g_K), s, DT)
        fires, t = (
            (s[0] < LEVEL) & (new[0] >= LEVEL) & (i * DT > TRANSIENT),
            (i + (LEVEL - s[0]) / (new[0] - s[0])) * DT,
        )
        return new, count + fires, jnp.where(fires & (count == 0), t, first), jnp.where(fires, t, last)

    _, count, first, last = jax.lax.fori_loop(0, round((TRANSIENT + DURATION) / DT), step, (START, 0, 0.0, 0.0))
    return jnp.where(count > 1, (count - 1) / (last - first), 0)


_rates = numba.njit(rates_with(math.exp), fastmath=True, error_model="numpy")


@numba.njit(fastmath=True)
def _moved(s: Any, h: float, k: Any) -> Any:
    return s[0] + h * k[0], s[1] + h * k[1], s[2] + h * k[2], s[3] + h * k[3]


@numba.njit(parallel=True, fastmath=True)
def with_numba(Is: Any, g_Ks: Any, dt: float) -> Any:
    result = np.zeros(Is.size)
    for j in numba.prange(Is.size):
        s, count, first, last, I, g = START, 0, 0.0, 0.0, Is[j], g_Ks[j]
        for i in range(round((TRANSIENT + DURATION) / dt)):
            k1 = _rates(s, I, g)
            k2 = _rates(_moved(s, dt / 2, k1), I, g)
            k3 = _rates(_moved(s, dt / 2, k2), I, g)
            new = _moved(s, dt / 6, _moved(_moved(_moved(k1, 2.0, k2), 2.0, k3), 1.0, _rates(_moved(s, dt, k3), I, g)))
            if s[0] < LEVEL <= new[0] and i * dt > TRANSIENT:
                last, count = (i + (LEVEL - s[0]) / (new[0] - s[0])) * dt, count + 1
                first = last if count == 1 else first
            s = new
        if count > 1:
            result[j] = (count - 1) / (last - first)
    return result


@functools.cache
def _diffrax() -> Any:
    import diffrax

    def rate(I: Any, g_K: Any, tolerance: Any) -> Any:
        term, t = (
            diffrax.ODETerm(lambda t, s, _: jnp.array(rates_with(jnp.exp)(s, I, g_K))),
            jnp.linspace(TRANSIENT, TRANSIENT + DURATION, 2001),
        )
        V = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, t[-1], 0.01, jnp.array(START),
            saveat=diffrax.SaveAt(ts=t, fn=lambda t, s, _: s[0]),
            stepsize_controller=diffrax.PIDController(tolerance, 1e-3 * tolerance), max_steps=30_000,
            adjoint=diffrax.ForwardMode(), throw=False,
        ).ys  # fmt: skip
        fires, times = (V[:-1] < LEVEL) & (V[1:] >= LEVEL), t[:-1] + (LEVEL - V[:-1]) / jnp.diff(V) * jnp.diff(t)
        span = jnp.where(fires, times, 0).max() - jnp.where(fires, times, jnp.inf).min()
        return jnp.where(fires.sum() > 1, (fires.sum() - 1) / span, 0)

    return peers.batched(rate, shared=1)


@functools.cache
def _brian(count: int, dt: float) -> Any:
    import brian2

    name = f"cells_{count}_{round(1e4 * dt)}"
    program = peers.Brian(name)
    equations = """
        dV/dt = (I - 0.3*(V + 54.402) - g_K*n**4*(V + 77) - 120*m**3*h*(V - 50))/ms : 1
        dm/dt = (0.1*(V + 40)/(1 - exp(-0.1*(V + 40)))*(1 - m) - 4*exp(-0.0556*(V + 65))*m)/ms : 1
        dh/dt = (0.07*exp(-0.05*(V + 65))*(1 - h) - h/(1 + exp(-0.1*(V + 35))))/ms : 1
        dn/dt = (0.01*(V + 55)/(1 - exp(-0.1*(V + 55)))*(1 - n) - 0.125*exp(-0.0125*(V + 65))*n)/ms : 1
    """ + "\n".join(f"{own} : 1" for own in ("I", "g_K", "before", "passes", "first", "last"))
    timing = f"""
        last = t/ms + ({LEVEL} - before)/(V - before)*dt/ms
        first += int(passes == 0)*last
        passes += 1
    """
    fires = f"V >= {LEVEL} and before < {LEVEL} and t > {TRANSIENT}*ms"
    cells = brian2.NeuronGroup(count, equations, "rk4", threshold=fires, reset=timing, dt=dt * brian2.ms, name=name)
    cells.run_regularly("before = V", when="start")
    cells.V, cells.m, cells.h, cells.n = map(float, START)
    program.build(cells, TRANSIENT + DURATION)
    return program, cells


def with_brian(Is: Any, g_Ks: Any, dt: float) -> Any:
    program, cells = _brian(len(Is), dt)
    program.run({cells.I: Is, cells.g_K: g_Ks})
    spikes, first, last = (np.array(getattr(cells, own)[:]) for own in ("passes", "first", "last"))
    return np.where(spikes > 1, (spikes - 1) / np.where(spikes > 1, last - first, 1), 0)


def contests(scale: float) -> list[Contest]:
    model, side = jn.models.HodgkinHuxley(), 8 * round(6 * scale**0.5)
    axes = {"I": np.linspace(10, 40, side), "g_K": np.linspace(25, 38, side)}

    def observe(**solving: Any) -> Any:
        return jn.Observe(jn.Spikes(), transient=TRANSIENT, duration=DURATION, **solving)

    fixed = observe(solver="rk4", dt=DT)
    equal_work = [
        *ours(model, fixed, "rate"),
        Side("plain JAX", flat(with_jax), thin=2),
        Side("Numba", flat(with_numba, DT), thin=4),
        Side("jaxneuro, float32", scanned(model, fixed, "rate", precision=32), allowed=1e-4),
    ]
    tolerances = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
    equal_error = [
        Side("jaxneuro: tsit5", scanned(model, observe(rtol=x), "rate"), setting=f"rtol {x:g}") for x in tolerances
    ]
    for x in tolerances[:-1]:
        run = scanned(model, observe(rtol=x, on_cycle="stop"), "rate")
        equal_error.append(Side("jaxneuro, stopping early: tsit5", run, setting=f"rtol {x:g}"))
    equal_error.append(Side("jaxneuro, no options", scanned(model, jn.Observe(jn.Spikes()), "rate")))
    equal_error += [Side("Brian2: rk4", flat(with_brian, dt), 2, f"dt {dt}") for dt in (0.0625, 0.05) * has("brian2")]
    equal_error += [Side("diffrax: Tsit5", flat(_diffrax(), x), 6, f"rtol {x:g}") for x in tolerances * has("diffrax")]
    tight = functools.cache(lambda: flat(with_numba, 0.005)(axes))
    return [
        Contest("Hodgkin–Huxley rate, RK4", axes, lambda _: tight(), equal_work, allowed=1e-6),
        Contest("Hodgkin–Huxley rate to 1e-5", axes, lambda _: tight(), equal_error, allowed=1e-5),
    ]
