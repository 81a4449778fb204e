"""What one derivative adds to the time of a map."""

import argparse
from typing import Any

import harness
import numpy as np

import jaxneuro as jn
from jaxneuro import models

#: name: the model, the analysis, the two ranges, the points along each, and the parameter
MAPS: dict[str, Any] = {
    "isochronal exponent": (
        models.IsochronalMap(),
        jn.Observe(jn.Lyapunov(), transient=300, duration=400),
        {"delta": (0.01, 3), "kappa": (0.25, 0.99)},
        500,
        "kappa",
    ),
    "Hodgkin–Huxley rate": (models.HodgkinHuxley(), jn.Observe(jn.Spikes()), {"I": (0, 40), "g_K": (20, 40)}, 40, "I"),
    "Izhikevich exponent and rate": (
        models.Izhikevich(),
        jn.Observe(jn.Lyapunov(), jn.Spikes()),
        {"I": (0, 20), "d": (2, 8)},
        48,
        "I",
    ),
    "Morris–Lecar equilibrium": (
        models.MorrisLecar(),
        jn.Equilibrium(),
        {"I": (-0.3, 0.2), "g_Ca": (0.5, 1.6)},
        500,
        "I",
    ),
    "Hodgkin–Huxley waves": (models.HodgkinHuxleyWaves(), jn.Waves(), {"beta": (0, 1), "c": (0.1, 12)}, 400, "alpha"),
}


def ratio(name: str, rounds: int) -> tuple[float, float]:
    model, analysis, spans, side, by = MAPS[name]
    over = {axis: np.linspace(*span, side) for axis, span in spans.items()}
    plain = jn.scan(model, analysis, over, progress=False, audit=False)
    first = next(iter(plain.data_vars))

    def check(side: str, result: Any) -> None:
        np.testing.assert_allclose(result[first], plain[first], rtol=1e-9, atol=1e-12)

    sides = {
        "alone": lambda: jn.scan(model, analysis, over, progress=False, audit=False),
        "with": lambda: jn.scan(model, analysis, over, derivatives=[by], progress=False, audit=False),
    }
    seconds = harness.race(sides, check, rounds)
    return seconds["alone"], seconds["with"] / seconds["alone"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    print(harness.machine(), "\n\n| map | seconds alone | time with one derivative, relative |\n|---|---|---|")
    for name in MAPS:
        print("| {} | {:.2f} | {:.2f} |".format(name, *ratio(name, rounds)), flush=True)
