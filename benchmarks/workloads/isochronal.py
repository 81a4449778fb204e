"""The Lyapunov map of the kicked McKean neuron: `scan` against the loops one would write by hand.

All sides discard 300 kicks without a tangent, keep 400, work in float64 and may use every core. The
hand-written sides know the map's slope in closed form; jaxneuro gets it by differentiation, and also
looks for a period and estimates its error.
"""

import argparse
import math
import os
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numba
import numpy as np

import jaxneuro as jn

TRANSIENT, DURATION = 300, 400
EPS, BETA, KAPPA_REST = 0.2, 1.5, 0.25
PHI = 4**EPS * 0.5625


def jax_step(tau: Any, delta: Any, kappa: Any) -> tuple[Any, Any]:
    x = tau + delta
    u = PHI * jnp.exp(-BETA * x)
    kc = KAPPA_REST + 2 * u / BETA
    fires = kappa >= kc
    near = jnp.where(fires, kappa < (1 + kc) / 2, kappa > kc / 2)
    between = jnp.where(fires, 1 - kc, -kc)
    distance = jnp.where(near, between**2 / (4 * abs(kappa - kc)), jnp.where(fires, abs(1 - kappa), kappa))
    slope = jnp.where(fires, -u / (1 - u), 1) + jnp.where(near, 2 * EPS * u * (1 / (kappa - kc) - 2 / between), 0)
    return jnp.where(fires, jnp.log((1 - PHI) / (1 - u)) / BETA, x) - EPS * jnp.log(distance), slope


@jax.jit
@jax.vmap
def jax_exponent(delta: Any, kappa: Any) -> Any:
    def keep(carry: Any, _: None) -> Any:
        tau, slope = jax_step(carry[0], delta, kappa)
        return (tau, carry[1] + jnp.log(jnp.maximum(abs(slope), 1e-300))), None

    tau = jax.lax.scan(lambda tau, _: (jax_step(tau, delta, kappa)[0], None), 0.1, length=TRANSIENT)[0]
    return jax.lax.scan(keep, (tau, 0.0), length=DURATION)[0][1] / DURATION


@numba.njit(parallel=True, error_model="numpy")
def numba_exponent(deltas: Any, kappas: Any) -> Any:
    exponents = np.empty(deltas.size)
    for i in numba.prange(deltas.size):
        delta, kappa, tau, total = deltas[i], kappas[i], 0.1, 0.0
        for n in range(TRANSIENT + DURATION):
            x = tau + delta
            u = PHI * math.exp(-BETA * x)
            kc = KAPPA_REST + 2 * u / BETA
            if kappa <= kc / 2:
                tau, slope = x - EPS * math.log(kappa), 1.0
            elif kappa < kc:
                tau = x - EPS * math.log(kc**2 / (4 * (kc - kappa)))
                slope = 1 + 2 * EPS * u * (2 / kc - 1 / (kc - kappa))
            else:
                tau, slope = math.log((1 - PHI) / (1 - u)) / BETA, -u / (1 - u)
                if kappa < (1 + kc) / 2:
                    tau -= EPS * math.log((1 - kc) ** 2 / (4 * (kappa - kc)))
                    slope += 2 * EPS * u * (1 / (kappa - kc) - 2 / (1 - kc))
                else:
                    tau -= EPS * math.log(abs(1 - kappa))
            if n >= TRANSIENT:
                total += math.log(max(abs(slope), 1e-300))
        exponents[i] = total / DURATION
    return exponents


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="points along each axis")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    over = {"delta": np.linspace(0.01, 3, args.side), "kappa": np.linspace(0.25, 0.99, args.side)}
    deltas, kappas = (mesh.ravel() for mesh in np.meshgrid(*over.values(), indexing="ij"))
    model = jn.models.IsochronalMap(eps=EPS)

    def scan(engine: str = "fused", *more: jn.Measure) -> Any:
        analysis = jn.Observe(jn.Lyapunov(), *more, transient=TRANSIENT, duration=DURATION)
        return jn.scan(model, analysis, over, engine=engine, progress=False)["lyapunov"].values.ravel()

    def scan_on_one_core() -> Any:
        with harness.one_core():
            return scan()

    reference = numba_exponent(deltas, kappas)

    def check(name: str, exponents: Any) -> None:
        # Chaotic orbits part ways, and jaxneuro ends on whole cycles, so single points differ a little.
        difference = abs(np.asarray(exponents) - reference)
        assert np.median(difference) < 1e-9, name
        assert np.quantile(difference, 0.99) < 0.1, name

    sides = {
        "fused": scan,
        "fused, with period and spikes": lambda: scan("fused", jn.Period(), jn.Spikes()),
        **({"fused, one core": scan_on_one_core} if hasattr(os, "sched_setaffinity") else {}),
        "xla": lambda: scan("xla"),
        "jit(vmap(scan))": lambda: jax_exponent(deltas, kappas).block_until_ready(),
        "parallel Numba": lambda: numba_exponent(deltas, kappas),
    }
    print(harness.machine("numba"), f"{deltas.size:,} points", sep="\n", end="\n\n")
    harness.report(harness.race(sides, check, args.rounds), deltas.size * (TRANSIENT + DURATION))


if __name__ == "__main__":
    main()
