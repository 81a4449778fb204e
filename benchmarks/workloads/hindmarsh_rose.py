"""The largest exponent of Hindmarsh–Rose by RK4 with its tangent: `scan` against plain JAX.

Both sides take the same 20 000 steps of 0.05 in float64, with the tangent throughout, and may use every
core. Plain JAX is run with the state as separate scalars and as one stacked vector, since both are
common. jaxneuro also watches for failure and for a cycle, and estimates its error.
"""

import argparse
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np

import jaxneuro as jn
from jaxneuro.dynamics.tangents import directions

DT, STEPS = 0.05, 20_000
START = (-1.0, -5.0, 3.0)


def plain(stacked: bool) -> Any:
    pack: Any = jnp.array if stacked else tuple

    def exponent(I: Any, b: Any) -> Any:
        def field(s: Any) -> Any:
            x, y, z = s
            return pack([y - x**3 + b * x**2 - z + I, 1 - 5 * x**2 - y, 0.006 * (4 * (x + 1.6) - z)])

        def rk4(s: Any) -> Any:
            k1 = field(s)
            k2 = field(jax.tree.map(lambda x, k: x + DT / 2 * k, s, k1))
            k3 = field(jax.tree.map(lambda x, k: x + DT / 2 * k, s, k2))
            k4 = field(jax.tree.map(lambda x, k: x + DT * k, s, k3))
            return jax.tree.map(lambda x, p, q, r, t: x + DT / 6 * (p + 2 * q + 2 * r + t), s, k1, k2, k3, k4)

        def step(carry: Any, _: None) -> Any:
            s, v = jax.jvp(rk4, (carry[0],), (carry[1],))
            size = jnp.sqrt(sum(jnp.sum(part**2) for part in jax.tree.leaves(v)))
            return (s, jax.tree.map(lambda part: part / size, v), carry[2] + jnp.log(size)), None

        start = tuple(map(jnp.array, START))
        first = pack(start), pack(directions(start, 1)[0]), 0.0
        return jax.lax.scan(step, first, length=STEPS)[0][2] / (STEPS * DT)

    return jax.jit(jax.vmap(exponent))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128, help="points along each axis")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    over = {"I": np.linspace(2, 4, args.side), "b": np.linspace(2.6, 3.2, args.side)}
    points = [mesh.ravel() for mesh in np.meshgrid(*over.values(), indexing="ij")]
    analysis = jn.Observe(jn.Lyapunov(), transient=0, duration=STEPS * DT, solver="rk4", dt=DT)
    scalars, stacked = plain(False), plain(True)
    reference = np.asarray(scalars(*points))

    def check(name: str, exponents: Any) -> None:
        # Where it finds a cycle, jaxneuro drops the transient and runs on to a whole number of cycles.
        difference = abs(np.asarray(exponents) - reference)
        assert np.quantile(difference, 0.2) < 1e-9, name
        assert difference.max() < 0.03, name

    sides = {
        "fused": lambda: jn.scan(jn.models.HindmarshRose(), analysis, over, progress=False)["lyapunov"].values.ravel(),
        "jit(vmap(scan)), scalars": lambda: scalars(*points).block_until_ready(),
        "jit(vmap(scan)), stacked": lambda: stacked(*points).block_until_ready(),
    }
    print(harness.machine(), f"{reference.size:,} points", sep="\n", end="\n\n")
    harness.report(harness.race(sides, check, args.rounds), reference.size * STEPS)


if __name__ == "__main__":
    main()
