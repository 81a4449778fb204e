"""Executes each shipped sweep's real PTX on the CPU, at a few points, and counts its instructions. No GPU is involved.

It needs the `test` extra, Linux and gcc. The limits that it prints are calculated from the counts, not measured.
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

import argparse
import json
import logging
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

import jaxneuro as jn
from jaxneuro.core.precision import using
from jaxneuro.engines import Machine
from jaxneuro.engines.cuda import CudaKernel
from jaxneuro.engines.trial import differing
from jaxneuro.files.request import Request
from jaxneuro.files.sweep import find_sweep, read_sweep, shipped
from jaxneuro.scanning.chunks import local_chunk
from jaxneuro.scanning.grid import Axes
from jaxneuro.scanning.placement import Placed, place
from jaxneuro.scanning.plan import Plan
from jaxneuro.scanning.sobol import sample

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from emulator import emulated
from emulator.toolkit import assemble

#: Like an RTX 4090, but with a clock so slow that a point pauses after 400 000 instructions.
CARD = {
    "cards": 1,
    "multiprocessors": 128,
    "kilohertz": 1000,
    "megabytes": 24 * 1024,
    "float64_slowdown": 64,
    "major": 8,
}
#: From the published figures: multiprocessors × clock, and the lanes of each for float64, for float32 and for all.
RATES = {
    "V100": (80 * 1.53e9, 32, 64, 128),
    "A100": (108 * 1.41e9, 32, 64, 128),
    "RTX 4090": (128 * 2.52e9, 2, 128, 128),
}
#: `ptxas` writes a correctly rounded division or root as about so many arithmetic instructions.
SLOW = 9
POINTS = 64


def widened(request: Request) -> Axes:
    """The same ranges, with a million points."""
    if request.ranges:
        return sample(request.ranges, 10**6)
    count = round(10 ** (6 / len(request.over)))
    return {name: np.linspace(x.min(), x.max(), count) for name, x in request.axes.items()}


def limit(executed: dict[str, float], card: str) -> float:
    """The microseconds for each point that the busiest unit needs, if every thread of a warp is always at work."""
    clocks, *lanes = RATES[card]
    work = [executed[f"fp{n}"] + SLOW * (executed[f"divisions{n}"] + executed[f"roots{n}"]) for n in (64, 32)]
    slow = sum(count for name, count in executed.items() if name.startswith(("divisions", "roots")))
    work.append(sum(executed.values()) + (SLOW - 1) * slow)
    return 1e6 * max(count / width for count, width in zip(work, lanes, strict=True)) / clocks


def row(name: str, precision: int) -> dict[str, Any]:
    request = read_sweep(find_sweep(Path(name)))
    with using(precision), emulated(**CARD) as cards:
        machine = Machine.local()
        plan = Plan(request.model, request.analysis(), widened(request), (), "auto", None, machine)
        picked = place(plan).program
        on_gpu = isinstance(picked.kernels[-1], CudaKernel)
        program, places = picked if on_gpu else plan.compile("fused"), plan.grid.scattered(POINTS)
        expected = plan.at(places)
        cards.reset()
        got = plan.at(places, program=program)
        executed = {kind: count / POINTS for kind, count in cards.executed.items()}
        # The emulator's time says nothing of a card's, so this is the chunk of points that are quick, and the least.
        chunks = [local_chunk(plan, Placed(program, seconds), True) for seconds in (1e-3, 1e3)]
    kernel = program.kernels[-1]
    fitting = min(kernel.points_per_launch(machine.card.memory), program.handed_points)
    launches = [min(math.prod(plan.grid.chunk_shape(chunk)), fitting) for chunk in chunks]
    assembled = assemble(kernel.ptx.text)
    return {
        "sweep": Path(name).stem,
        "engine": picked.engine,
        "device": "gpu" if picked.machine.platform == "cuda" else "cpu",
        "precision": precision,
        "same_bits": not any(differing(got[output], expected[output]).any() for output in got),
        "points_per_launch": launches[0],
        "points_per_launch_if_slow": launches[1],
        "registers": assembled.registers,
        "spilled_bytes": assembled.spilled_bytes,
        "spills_in_hot_loops": assembled.spills_in_hot_loops,
        "scratch_bytes": kernel.ptx.scratch_bytes_per_warp // 32,
        "uncoalesced_accesses": executed["uncoalesced_accesses"],
        "executed_instructions": sum(executed.values()),
        "executed": executed,
        "limit_microseconds": {card: limit(executed, card) for card in RATES},
    }


def lorenz() -> str:
    """The ensemble that DiffEqGPU.jl was timed on: 1000 fixed steps of Tsit5 in float32."""
    steps, over = 1000, {"rho": np.linspace(0, 21, POINTS)}
    model, analysis = jn.models.Lorenz().replace(initial=(1.0, 0, 0)), jn.FinalState(1.0, solver="tsit5", dt=1 / steps)
    with emulated(**CARD) as cards:
        jn.scan(model, analysis, over, engine="fused", precision=32, audit=False)
        each = {kind: count / POINTS / steps for kind, count in cards.executed.items()}
    rates = ", ".join(f"{1e6 / limit(each, card):.1e} on {card}" for card in RATES)
    return f"A Lorenz step is {sum(each.values()):.0f} instructions, so the most steps in a second are {rates}."


def cells(one: dict[str, Any]) -> list[str]:
    executed, bits = one["executed"], one["precision"]
    counts = [one[key] for key in ("points_per_launch", "registers", "spills_in_hot_loops", "scratch_bytes")]
    counts += [one["executed_instructions"], executed[f"divisions{bits}"], executed["uncoalesced_accesses"]]
    limits = [f"{limit:.2g}" for limit in one["limit_microseconds"].values()]
    return [f"`{one['sweep']}`", "yes" if one["same_bits"] else "NO", *(f"{count:,.0f}" for count in counts), *limits]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweeps", nargs="*", help="names or files; by default all that are shipped")
    parser.add_argument("--json", action="store_true", help="print one object on each line")
    parser.add_argument("--precision", type=int, default=64, choices=(64, 32))
    options = parser.parse_args()
    logging.getLogger("jaxneuro").addFilter(lambda record: "float32" not in record.getMessage())
    if not options.json:
        heads = ["sweep", "same bits", "points in a launch", "registers", "spills in hot loops", "scratch (bytes)"]
        heads += ["instructions", "divisions", "uncoalesced", *(f"{card} (µs)" for card in RATES)]
        print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for sweep in options.sweeps or shipped():
        one = row(sweep, options.precision)
        print(json.dumps(one) if options.json else f"| {' | '.join(cells(one))} |", flush=True)
    if not options.json:
        print(f"\n{lorenz()}")
