"""The exponent of the chaotic Izhikevich neuron over 100 ms, at equal error.

The hand-written sides take RK4 steps, find each reset by Newton's method on a partial step, and know its saltation.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import peers
from contest import Contest, Side, flat, has, scanned

import jaxneuro as jn
from jaxneuro.dynamics.integration.tangents import directions

A, B, C, DURATION = 0.2, 2.0, -56.0, 100.0
with jax.enable_x64(True):
    START = (-56.0, -112.0, *map(float, directions((jnp.zeros(()),) * 2, 1)[0]))


def rates(s: Any, I: Any) -> Any:
    v, u, dv, du = s
    return 0.04 * v * v + 5 * v + 140 - u + I, A * (B * v - u), (0.08 * v + 5) * dv - du, A * (B * dv - du)


def reset(s: Any, I: Any, d: Any) -> Any:
    delay = -s[2] / (0.04 * s[0] ** 2 + 5 * s[0] + 140 - s[1] + I)
    u, du = s[1] + d, s[3] + delay * A * (B * s[0] - s[1])
    return C + 0 * u, u, -delay * (0.04 * C * C + 5 * C + 140 - u + I), du - delay * A * (B * C - u)


def with_jax(I: Any, d: Any, dt: Any) -> Any:
    def step(_: Any, s: Any) -> Any:
        advance = functools.partial(peers.rk4, lambda s: rates(s, I))
        new = advance(s, dt)
        h = dt * (30 - s[0]) / (new[0] - s[0])
        there = advance(s, h)
        h += (late := (30 - there[0]) / rates(there, I)[0])
        fired = advance(reset(advance(there, late), I, d), dt - h)
        return jax.tree.map(lambda a, b: jnp.where(new[0] >= 30, a, b), fired, new)

    end = jax.lax.fori_loop(0, jnp.round(DURATION / dt).astype(int), step, START)
    return jnp.log(jnp.hypot(end[2], end[3])) / DURATION


_rates, _reset = numba.njit(rates, fastmath=True), numba.njit(reset, fastmath=True)


@numba.njit(fastmath=True)
def _moved(s: Any, h: float, k: Any) -> Any:
    return s[0] + h * k[0], s[1] + h * k[1], s[2] + h * k[2], s[3] + h * k[3]


@numba.njit(fastmath=True)
def _advance(s: Any, I: float, dt: float) -> Any:
    k1 = _rates(s, I)
    k2 = _rates(_moved(s, dt / 2, k1), I)
    k3 = _rates(_moved(s, dt / 2, k2), I)
    return _moved(s, dt / 6, _moved(_moved(_moved(k1, 2.0, k2), 2.0, k3), 1.0, _rates(_moved(s, dt, k3), I)))


@numba.njit(parallel=True, fastmath=True)
def with_numba(Is: Any, ds: Any, dt: float) -> Any:
    exponents = np.empty(Is.size)
    for i in numba.prange(Is.size):
        s, I = START, Is[i]
        for _ in range(round(DURATION / dt)):
            new = _advance(s, I, dt)
            if new[0] >= 30:
                h = dt * (30 - s[0]) / (new[0] - s[0])
                there = _advance(s, I, h)
                late = (30 - there[0]) / _rates(there, I)[0]
                new = _advance(_reset(_advance(there, I, late), I, ds[i]), I, dt - h - late)
            s = new
        exponents[i] = math.log(math.hypot(s[2], s[3])) / DURATION
    return exponents


@functools.cache
def _diffrax() -> Any:
    import diffrax
    import optimistix

    def exponent(I: Any, d: Any, tolerance: Any) -> Any:
        def to_next_spike(carry: Any) -> Any:
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, s, _: jnp.array(rates(s, I))), diffrax.Tsit5(),
                carry[0], DURATION, None, carry[1],
                event=diffrax.Event(lambda t, y, args, **_: y[0] - 30, optimistix.Newton(1e-9, 1e-9)), throw=False,
                stepsize_controller=diffrax.PIDController(tolerance, 1e-3 * tolerance), adjoint=diffrax.ForwardMode(),
            )  # fmt: skip
            [t], [s] = solution.ts, solution.ys
            return t, jnp.where(solution.event_mask, jnp.array(reset(s, I, d)), s)

        end = jax.lax.while_loop(lambda carry: carry[0] < DURATION, to_next_spike, (0.0, jnp.array(START)))[1]
        return jnp.log(jnp.linalg.norm(end[2:])) / DURATION

    return peers.batched(exponent, shared=1)


def contests(scale: float) -> list[Contest]:
    model, side = jn.models.Izhikevich(a=A, b=B, c=C).replace(initial=START[:2]), 8 * round(24 * scale**0.5)
    plain, steps, tolerances = (
        peers.batched(with_jax, shared=1),
        (0.05, 0.025, 0.0125, 0.00625),
        (1e-4, 1e-5, 1e-6, 1e-7, 1e-8),
    )

    def observed(**solving: Any) -> Any:
        return scanned(model, jn.Observe(jn.Lyapunov(), transient=0, duration=DURATION, **solving), "lyapunov")

    sides = [Side("jaxneuro: rk4", observed(solver="rk4", dt=dt), 4, f"dt {dt}") for dt in steps]
    sides += [Side("jaxneuro: tsit5", observed(rtol=x), setting=f"rtol {x:g}") for x in tolerances]
    sides += [Side("plain JAX", flat(plain, dt), 16, f"dt {dt}") for dt in steps]
    sides += [Side("Numba", flat(with_numba, dt), 4, f"dt {dt}") for dt in steps]
    sides += [Side("diffrax: Tsit5", flat(_diffrax(), x), 48, f"rtol {x:g}") for x in tolerances * has("diffrax")]
    axes = {"I": np.linspace(-100, -98, side), "d": np.linspace(-17, -15, side)}
    return [Contest("Izhikevich exponent to 1e-4", axes, flat(with_numba, 0.002), sides, allowed=1e-4, quantile=0.9)]
