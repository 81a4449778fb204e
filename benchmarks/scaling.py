"""How a scan's time grows with its points, its cores and its model's variables."""

import logging
from collections.abc import Callable
from typing import Any

import harness
import jax.numpy as jnp
import numpy as np

import jaxneuro as jn

STEPS, DT = 4000, 0.05


class Ring(jn.Flow):
    """Hindmarsh–Rose cells, with gap junctions between neighbours."""

    initial: tuple
    I: float = 3.25

    def field(self, t: Any, s: Any) -> Any:
        x, y, z = s
        gaps = 0.1 * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x)
        return y + x * x * (3 - x) - z + self.I + gaps, 1 - 5 * x * x - y, 0.006 * (4 * (x + 1.6) - z)


def scan(model: jn.Model, analysis: jn.Observe, over: dict[str, np.ndarray]) -> Callable[[], Any]:
    return lambda: jn.scan(model, analysis, over, progress=False, audit=False)


def isochronal(points: int, **times: int) -> Callable[[], Any]:
    over = {"delta": np.linspace(0.01, 3, points // 1000), "kappa": np.linspace(0.26, 0.99, 1000)}
    return scan(jn.models.IsochronalMap(), jn.Observe(jn.Lyapunov(), **times), over)


def ring(cells: int, points: int) -> Callable[[], Any]:
    model = Ring((np.linspace(-1, 1, cells), np.full(cells, -5.0), np.full(cells, 3.0)))
    analysis = jn.Observe(jn.Lyapunov(), transient=0, duration=STEPS * DT, solver="rk4", dt=DT)
    return scan(model, analysis, {"I": np.linspace(2, 4, points)})


def on_one_core(run: Callable[[], Any]) -> Callable[[], Any]:
    def restricted() -> Any:
        with harness.one_core():
            return run()

    return restricted


def check(name: str, result: Any) -> None:
    assert (result.status == 0).mean() > 0.99, name


if __name__ == "__main__":
    logging.getLogger("jaxneuro").setLevel(logging.ERROR)
    print(harness.machine())
    times, sizes = {"transient": 300, "duration": 400}, (10**5, 10**6, 10**7)
    seconds = harness.race({str(size): isochronal(size, **times) for size in sizes}, check, rounds=1)
    for size, taken in zip(sizes, seconds.values(), strict=True):
        print(f"| isochronal exponent, {size:,} points | {1e6 * taken / size:.2f} µs per point |")
    for title, run in (("with given times", isochronal(500_000, **times)), ("decided", isochronal(100_000))):
        one, every = harness.race({"one": on_one_core(run), "all": run}, check, rounds=3).values()
        print(f"| the same {title}, on one core over all | {one / every:.2f} |")
    rings = {1: 16_384, 10: 1024, 100: 128}
    seconds = harness.race({str(cells): ring(cells, points) for cells, points in rings.items()}, check, rounds=3)
    for (cells, points), taken in zip(rings.items(), seconds.values(), strict=True):
        each = 1e9 * taken / (points * STEPS * 3 * cells)
        print(f"| a ring of {3 * cells} variables | {each:.2f} ns for each point, step and variable |")
