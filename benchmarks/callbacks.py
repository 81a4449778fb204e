"""A field with an operation that fused cannot compile: what calling back costs, against `xla` and a plain `vmap`."""

import logging
from typing import NamedTuple

import harness
import jax
import jax.numpy as jnp
import numpy as np
import peers

import jaxneuro as jn

DT, STEPS, STIFFNESSES = 0.01, 1000, np.linspace(1, 2, 1024)


class State(NamedTuple):
    x: float
    y: float


def rates(s: State, a: float) -> tuple:
    """Van der Pol's oscillator, with the least eigenvalue of a matrix as its spring."""
    x, y = s
    return y, (1 - x**2) * y - x * jnp.linalg.eigvalsh(jnp.array([[a, 0.1 * x], [0.1 * x, 3.0]]))[0]


class Oscillator(jn.Flow):
    a: float = 1.0
    initial: State = State(1.0, 0.0)

    def field(self, t: float, s: State) -> State:
        return State(*rates(s, self.a))


@jax.jit
@jax.vmap
def plain(a: float) -> jax.Array:
    return jax.lax.fori_loop(0, STEPS, lambda _, s: peers.rk4(lambda s: rates(s, a), s, DT), (1.0, 0.0))[0]


def scanned(engine: str) -> np.ndarray:
    analysis = jn.FinalState(DT * STEPS, solver="rk4", dt=DT)
    return jn.scan(Oscillator(), analysis, {"a": STIFFNESSES}, engine=engine, audit=False).x.values


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    logging.getLogger("jaxneuro").setLevel(logging.ERROR)
    sides = {"plain": lambda: np.asarray(plain(STIFFNESSES)), **{e: lambda e=e: scanned(e) for e in ("fused", "xla")}}
    expected = sides["plain"]()
    seconds = harness.race(sides, lambda name, got: np.testing.assert_allclose(got, expected, atol=1e-9), 3)
    print(harness.machine(), "\n\n| engine | over a plain `jit(vmap)` |\n|---|---|")
    for engine in ("fused", "xla"):
        print(f"| `{engine}` | {seconds[engine] / seconds['plain']:.2f} |")
