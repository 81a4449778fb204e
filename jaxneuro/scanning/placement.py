"""Chooses the engine and the device for a scan, and trusts a GPU kernel only once it has given the CPU's bits."""

import functools
import logging
from typing import NamedTuple

import numpy as np

from ..core.precision import is_double
from ..engines import DriverError, Program, Unsupported
from ..engines.trial import THREAD_SLOWDOWN, Timed, differing, timed, trial_points, tried
from ..engines.xla import can_use_cpu
from .layout import storable
from .plan import Call, Plan, here
from .store import Memory, Store

#: A card takes at least this long to start: a process for the trial, a context, and the driver's compiler.
_START_SECONDS = 5
#: XLA takes 10 to 30 s to compile for a GPU, and its kernels' launches are slower than a CPU's steps for so few points.
_FEW_FOR_XLA = 256
#: The points that are compared again after the scan. Each is read from the store by itself, in a few milliseconds.
_CONFIRMED = 48
#: On a full card four warps share each scheduler, so a batch takes about this many times as long as the trial.
_CROWDING = 4
#: Cards for computing are half as fast in float64. Desktop cards are 32 or 64 times slower.
_WEAK_FLOAT64 = 16
#: A sample that takes so many seconds is long enough to time, and short enough to throw away.
_SAMPLE_SECONDS = 0.1
_log = logging.getLogger("jaxneuro")


class Placed(NamedTuple):
    program: Program
    #: What one batch is expected to take, if the trial showed it.
    batch_seconds: float | None = None


def place(plan: Plan, call: Call = here) -> Placed:
    """`call` runs a function where the devices are. A scan that is sent to a cluster never stays on its CPUs."""
    may_stay = plan.engine == "auto" and call is here
    machine, host = plan.machine, plan.on_host()
    if host and host.called_back and call is not here:  # a worker has none of the user's code
        reason = host.called_back[0][0]
        plan.give_up_fused(f"fused cannot compile {reason}", f"the fused engine cannot compile {reason}")
        host = None
    if host is None:
        if may_stay and machine.platform != "cpu" and plan.lines.size <= _FEW_FOR_XLA and can_use_cpu():
            plan.machine = machine.host
            return _staying(plan.compile("xla"))
        return Placed(plan.compile("xla"))
    if machine.platform == "cpu" or (machine.platform != "cuda" and plan.engine == "fused"):
        return Placed(host)
    at_once = min(plan.grid.size, plan.chunk or plan.grid.size) // plan.grid.per_line
    if may_stay and at_once <= THREAD_SLOWDOWN * host.batch:
        return _staying(host)
    places = plan.lines.scattered(trial_points(machine))
    expected: Timed = call(timed, plan.bind(host), plan.lines.at(places), len(places))
    if may_stay and _is_quick(plan, host, expected.seconds / len(places)):
        return _staying(host)
    if machine.platform == "cuda":
        try:
            return _proven(plan, places, expected, call)
        except (DriverError, MemoryError, Unsupported) as reason:
            words = f"the fused kernel for the GPU {'cannot compile' if isinstance(reason, Unsupported) else 'failed:'}"
            plan.give_up_fused(f"{words} {reason}", f"{words} {reason}")
    plan.engine = "xla"
    return Placed(plan.compile("xla"))


def _is_quick(plan: Plan, host: Program, first_guess: float) -> bool:
    """Whether the CPU would finish before a card had started.

    `first_guess` is the seconds for each point of a sample so small that overheads may be most of it.
    """
    size = plan.lines.size
    if first_guess * size < _START_SECONDS:
        return True
    count = min(int(_SAMPLE_SECONDS / first_guess), size)
    if count < host.batch or host.chosen:
        return False
    return timed(plan.bind(host), plan.lines.sample(count), count).seconds / count * size < _START_SECONDS


def _staying(host: Program) -> Placed:
    _log.info("this scan stays on the CPU, which will be done sooner; to use the GPU, name an engine")
    return Placed(host)


def _proven(plan: Plan, places: np.ndarray, expected: Timed, call: Call) -> Placed:
    """The GPU's kernel, if it gives the CPU's bits on a sample. Otherwise this raises `DriverError`.

    A GPU keeps subnormal float64 numbers, which the CPU flushes to zero. So if the sample differs, a slower kernel that
    flushes them is tried too.
    """
    for flush in (False, True)[: 1 + is_double()]:
        program, sample = plan.compile("fused", flush=flush), plan.lines.at(places)
        got: Timed = call(tried, plan.bind(program), sample, len(places), expected.seconds, plan.engine == "fused")
        wrong = np.array([differing(*pair) for pair in zip(got.outputs, expected.outputs, strict=True)])
        if not wrong.any():
            if call is here:  # while it is still possible to turn to xla
                plan.bind(program).prepare()
            if is_double() and (card := plan.machine.card) and card.float64_slowdown >= _WEAK_FLOAT64:
                _advise_float32(card.name, card.float64_slowdown)
            return Placed(program, _CROWDING * got.seconds)
    output, point = np.argwhere(wrong)[0]
    where = ", ".join(f"{name} = {x[point]:.10g}" for name, x in zip(plan.lines.parameters, sample, strict=False))
    raise DriverError(
        f"it differs from the CPU's at {wrong.any(axis=0).sum()} of {len(places)} points, as in "
        f"{list(plan.function.outputs)[output]}{where and ' at '}{where} (please report this with the output of "
        "`jaxneuro doctor`)"
    )


def confirm(plan: Plan, sink: Memory | Store, call: Call) -> None:
    """Compares some of what a full card has made with the CPU's values. The trial had the card to itself."""
    places = plan.grid.scattered(_CONFIRMED)
    wrong, index = np.zeros(len(places), bool), tuple(places.T)
    for name, expected in plan.at(places, call).items():
        if (array := sink.arrays.get(storable(name))) is not None and index and expected.size:
            stored = array[index] if isinstance(array, np.ndarray) else np.array([array[tuple(own)] for own in places])
            wrong |= differing(stored, expected)
    if wrong.any():
        _log.warning(
            f"the GPU's result differs from the CPU's at {wrong.sum()} of {len(places)} sampled points, although its "
            "trial did not; do not trust it, and please report this with the output of `jaxneuro doctor`"
        )


@functools.cache
def _advise_float32(name: str, slowdown: int) -> None:
    _log.warning(
        f"{name} does arithmetic {int(slowdown)} times as fast in float32, so --precision 32 may be far faster; "
        "the audit then checks a sample in float64"
    )
