"""How full the lanes are in maps that run until they are decided, with the points pooled and without.

A scan's calls of its kernel are recorded, and replayed on other builds of it. To count, each loop adds up its active
lanes and all its lanes, weighted by its number of operations. The times are from builds that do not count.
"""

import logging
from typing import Any
from unittest import mock

import harness
import jax
import numpy as np

import jaxneuro as jn
from jaxneuro.engines import kernels
from jaxneuro.engines.fused import Kernel, Native, pooling
from jaxneuro.engines.fused.code.builder import INDEX
from jaxneuro.engines.fused.operations import control

MAPS = [
    (jn.models.HindmarshRose(), jn.Lyapunov(), {"I": (2, 4, 48), "b": (2.6, 3.2, 64)}),
    (jn.models.HodgkinHuxley(), jn.Spikes(), {"g_K": (25, 38, 48), "I": (0, 40, 48)}),
    (jn.models.Izhikevich(), jn.Spikes(), {"d": (1, 8, 128), "I": (0, 30, 128)}),
    (jn.models.IsochronalMap(), jn.Lyapunov(), {"delta": (0.01, 3, 256), "kappa": (0.26, 0.99, 256)}),
]
counts, take_trip = np.zeros(2, np.int64), control.take_trip


def counted_trip(scope: Any, body: Any, carried: Any, current: Any) -> None:
    b = scope.builder
    active = every = b.constant(b.lanes, INDEX)
    if not isinstance(scope.mask, bool):
        flags, mask = b.fresh("%v"), scope.mask.spread()
        b.lines.append(f"{flags} = bitcast {mask} to i{b.lanes}")
        active = b.intrinsic("ctpop", b.emit(f"zext i{b.lanes} {flags} to i64", INDEX, False))
    for i, amount in enumerate((active * len(body.ops), every * len(body.ops))):
        b.lines.append(f"store {b.emit(f'load i64, {counter(i)}', INDEX, False) + amount}, {counter(i)}")
    take_trip(scope, body, carried, current)


def counter(i: int) -> str:
    return f"ptr inttoptr (i64 {counts[i:].ctypes.data} to ptr)"


def row(model: jn.Model, measure: jn.Measure, ranges: dict) -> str:
    axes = {name: np.linspace(*own) for name, own in ranges.items()}
    with (
        mock.patch.object(kernels, "for_cpu", wraps=kernels.for_cpu) as builds,
        mock.patch.object(Native, "__call__", autospec=True, side_effect=Native.__call__) as runs,
    ):
        size = jn.scan(model, jn.Observe(measure), axes, progress=False, audit=False).status.size
    (function, varying, *_), used = builds.call_args.args, runs.call_args.args[0]
    calls = [call.args[1:3] for call in runs.call_args_list if call.args[0] is used]

    def replay(most: int, threads: int | None = None) -> Any:
        kernel = Kernel(function, varying, lanes=used.lanes, most=most)
        kernel.threads = threads
        return lambda: [kernel(*call) for call in calls]

    cells, builds = [], {"one vector at a time": used.lanes, "pooled": size}
    for most in builds.values():
        with (
            mock.patch.object(control, "take_trip", counted_trip),
            mock.patch.object(pooling, "take_trip", counted_trip),
        ):
            counts[:] = 0
            replay(most, threads=1)()
        cells.append(f"{counts[0] / counts[1]:.2f}")
    alone, pooled = harness.race({name: replay(most) for name, most in builds.items()}, lambda *_: None, 1).values()
    return f"| {model.name}, {type(measure).__name__} | {size:,} | {' | '.join(cells)} | {alone / pooled:.2f} |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    logging.getLogger("jaxneuro").setLevel(logging.ERROR)
    print(harness.machine())
    print("| map | points | full, one vector at a time | full, pooled | pooling's speed-up |\n|---|---|---|---|---|")
    for case in MAPS:
        print(row(*case), flush=True)
