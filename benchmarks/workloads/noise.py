"""The rate of the leaky neuron under white noise over (μ, σ), by the same number of Euler steps on every side.

Numba and plain JAX make the Brownian-bridge test too. diffrax and Brian2 do not have it, which spares them work.
"""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import peers
from contest import Contest, Side, flat, has, scanned

import jaxneuro as jn

DT, DURATION = 0.01, 200.0
STEPS = round(DURATION / DT)


@numba.njit(fastmath=True, inline="always")
def _rate(mu: float, sigma: float, source: Any) -> float:
    spread, v, spikes = sigma * math.sqrt(DT), 0.0, 0
    for _ in range(STEPS):
        new = v + DT * (mu - v) + spread * source.standard_normal()
        odds = 2 * (1 - v) * (1 - new) / (spread * spread)
        if new >= 1 or (odds < 12 and source.random() < math.exp(-odds)):
            new, spikes = 0.0, spikes + 1
        v = new
    return spikes / DURATION


@numba.njit(parallel=True, fastmath=True)
def with_numba(mus: Any, sigmas: Any) -> Any:
    rates = np.empty(mus.size)
    for i in numba.prange(mus.size):
        rates[i] = _rate(mus[i], sigmas[i], np.random)
    return rates


@numba.njit(nogil=True, fastmath=True)
def _rates(mus: Any, sigmas: Any, generator: Any) -> Any:
    return np.array([_rate(mus[i], sigmas[i], generator) for i in range(mus.size)])


def with_ziggurat(mus: Any, sigmas: Any) -> Any:
    """NumPy's fastest generator cannot be used under `prange`, so each core gets a thread and a generator by hand."""
    generators = [np.random.Generator(np.random.SFC64(i)) for i in range(peers.CORES)]
    with ThreadPoolExecutor(peers.CORES) as pool:
        parts = (np.array_split(x, peers.CORES) for x in (mus, sigmas))
        return np.concatenate(list(pool.map(_rates, *parts, generators)))


@jax.jit
def with_jax(mus: Any, sigmas: Any) -> Any:
    def step(i: Any, carry: Any) -> Any:
        (v, spikes), keys = carry, jax.random.split(jax.random.fold_in(jax.random.key(0), i))
        new = v + DT * (mus - v) + sigmas * math.sqrt(DT) * jax.random.normal(keys[0], v.shape, jnp.float32)
        chance = jnp.exp(-2 * (1 - v) * (1 - new) / (sigmas**2 * DT))
        fires = jax.random.uniform(keys[1], v.shape, jnp.float32) < chance
        return jnp.where(fires, 0, new), spikes + fires

    return jax.lax.fori_loop(0, STEPS, step, (0 * mus, 0 * mus))[1] / DURATION


@functools.cache
def _diffrax() -> Any:
    """Its solver is stepped by hand, with its cheapest Brownian path, which beats a solve for each spike."""
    import diffrax

    def rate(mu: Any, sigma: Any, number: Any) -> Any:
        path = diffrax.UnsafeBrownianPath((), jax.random.key(number))
        drift, noise = diffrax.ODETerm(lambda t, v, _: mu - v), diffrax.ControlTerm(lambda t, v, _: sigma, path)

        def step(i: Any, carry: Any) -> Any:
            terms = diffrax.MultiTerm(drift, noise)
            v = diffrax.Euler().step(terms, i * DT, (i + 1) * DT, carry[0], None, None, False)[0]
            return jnp.where(v >= 1, 0, v), carry[1] + (v >= 1)

        return jax.lax.fori_loop(0, STEPS, step, (0 * mu, 0 * mu))[1] / DURATION

    batched = peers.batched(rate)
    return lambda mus, sigmas: batched(mus, sigmas, np.arange(len(mus)))


@functools.cache
def _brian(count: int) -> Any:
    import brian2

    name = f"leaky_{count}"
    program = peers.Brian(name)
    equations = "dv/dt = (mu - v)/ms + sigma*xi*ms**-0.5 : 1\nmu : 1\nsigma : 1\npasses : 1"
    options = {"threshold": "v >= 1", "reset": "v = 0\npasses += 1", "dt": DT * brian2.ms, "name": name}
    cells = brian2.NeuronGroup(count, equations, "euler", **options)
    program.build(cells, DURATION)
    return program, cells


def with_brian(mus: Any, sigmas: Any) -> Any:
    program, cells = _brian(len(mus))
    program.run({cells.mu: mus, cells.sigma: sigmas})
    return np.array(cells.passes[:]) / DURATION


def siegert(mus: Any, sigmas: Any) -> Any:
    cells = (jn.models.NoisyIntegrateAndFire(mu, sigma) for mu, sigma in zip(mus, sigmas, strict=True))
    return np.array([cell.siegert()["rate"] for cell in cells])


def contests(scale: float) -> list[Contest]:
    model, side = jn.models.NoisyIntegrateAndFire(), 8 * round(12 * scale**0.5)

    def observe(**solving: Any) -> Any:
        return jn.Observe(jn.Spikes(), transient=0, duration=DURATION, dt=DT, **solving)

    sides = [
        Side("jaxneuro", scanned(model, observe(solver="euler"), "rate")),
        Side("jaxneuro, Heun's method", scanned(model, observe(), "rate")),
        Side("jaxneuro, float32", scanned(model, observe(solver="euler"), "rate", precision=32)),
        Side("Numba", flat(with_numba), thin=2),
        Side("Numba, with a ziggurat in each thread", flat(with_ziggurat), thin=2),
        Side("plain JAX", flat(with_jax), thin=2),
        *[Side("diffrax", lambda axes: flat(_diffrax())(axes), thin=4, allowed=0.2)] * has("diffrax"),
        *[Side("Brian2", flat(with_brian), thin=2, allowed=0.2)] * has("brian2"),
    ]
    axes = {"mu": np.linspace(0, 2, side), "sigma": np.linspace(0.05, 1, side)}
    # The error is that of counting some tens of spikes.
    return [Contest("Leaky neuron under noise, Euler", axes, flat(siegert), sides, allowed=0.1)]
