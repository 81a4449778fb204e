"""What the audit costs, what the rounds save, and how long a run that chooses its own times takes to compile."""

import logging
import time

import harness
import numpy as np

import jaxneuro as jn
from jaxneuro.files.sweep import read_sweep, shipped


class InOnePiece(jn.Observe):
    def rounds(self, model: jn.Model) -> list[dict[str, float]]:
        return []


def ratio(title: str, sides: dict) -> None:
    (first, a), (second, b) = harness.race(sides, lambda name, result: None, rounds=3).items()
    print(f"| {title} | {first}: {a:.2f} s | {second}: {b:.2f} s | {b / a:.2f} |", flush=True)


def first_call(**options: object) -> float:
    began = time.perf_counter()
    analysis = jn.Observe(jn.Spikes(), jn.Lyapunov(), **options)
    jn.scan(jn.models.HodgkinHuxley(), analysis, {"I": [0.0, 10.0]}, progress=False)
    return time.perf_counter() - began


if __name__ == "__main__":
    logging.getLogger("jaxneuro").setLevel(logging.ERROR)
    print(harness.machine())
    sweep = read_sweep(shipped()["isochronal-lyapunov"])
    request = sweep.model, sweep.analysis(), sweep.over
    ratio(
        "the million-point isochronal map",
        {"alone": lambda: jn.scan(*request, audit=False), "audited": lambda: jn.scan(*request)},
    )
    model, plane = jn.models.HindmarshRose(), {"b": np.linspace(2.6, 3.2, 32), "I": np.linspace(2, 4, 64)}
    ratio(
        "a decided map of Hindmarsh–Rose",
        {
            "in rounds": lambda: jn.scan(model, jn.Observe(jn.Lyapunov()), plane, audit=False),
            "in one piece": lambda: jn.scan(model, InOnePiece(jn.Lyapunov()), plane, audit=False),
        },
    )
    for options in ({"transient": 400}, {}, {"solver": "auto"}):
        print(f"Hodgkin–Huxley's first scan with {options}: {first_call(**options):.1f} s")
