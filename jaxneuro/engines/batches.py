"""Runs the batches that a user's own JAX program hands over: on the CPU, or on a card whose trial has passed."""

import logging
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from ..core.precision import is_double
from . import staging
from .compiling import Program, Staged
from .cuda import DriverError
from .fused import Unsupported
from .jaxprs import ClosedJaxpr
from .machine import Machine
from .runs import Arrays
from .trial import THREAD_SLOWDOWN, differing, timed, trial_points, tried

_log = logging.getLogger("jaxneuro")


class Batches:
    """A traced function of one point, and what has been compiled from it."""

    def __init__(self, traced: ClosedJaxpr) -> None:
        self.traced, self._double = traced, is_double()
        self._staged: dict[tuple[bool, ...], Staged | None] = {}
        #: By which inputs vary: whether the card has given the CPU's bits, once it has been tried.
        self._trusted: dict[tuple[bool, ...], bool] = {}

    def __repr__(self) -> str:
        return f"<{len(self.traced.in_avals)} inputs, {len(self.traced.out_avals)} outputs>"

    def runner(self, varying: tuple[bool, ...], batch: tuple[int, ...]) -> Callable[[Arrays], Arrays] | None:
        """A function that makes no use of JAX, so XLA may call it. None if the fused engine cannot do the work."""
        count, machine = math.prod(batch), Machine.local()
        with jax.enable_x64(self._double):
            if not count or not (host := self._program(varying, machine.host, count)):
                return None
            large = machine.platform == "cuda" and count > THREAD_SLOWDOWN * host.batch
            card = self._program(varying, machine, count) if large else None

        def run(args: Arrays) -> Arrays:
            pairs = list(zip(args, varying, strict=True))
            fixed = [x for x, own in pairs if not own]
            points = [x.reshape(count, *x.shape[len(batch) :]) for x, own in pairs if own]
            if card and varying not in self._trusted:
                self._trusted[varying] = _passes(card, host, fixed, points)
            program = card if card and self._trusted[varying] else host
            return [x.reshape(batch + x.shape[1:]) for x in program.bind(fixed).runner()(points, count, lambda n: None)]

        return run

    def _program(self, varying: tuple[bool, ...], machine: Machine, count: int) -> Program | None:
        if varying not in self._staged:
            order = sorted(range(len(varying)), key=varying.__getitem__)
            self._staged[varying] = Staged(staging.rearranged(self.traced, order), varying.count(False))
        if (staged := self._staged[varying]) is None:
            return None
        try:
            program = staged.program("fused", machine, count, [count] * sum(varying))
            # XLA may wait for ever if it is entered from a callback.
            for reason, _ in program.called_back:
                raise reason
            if isinstance(program.once, jax.stages.Compiled):
                raise Unsupported("the work that all points share")
        except Unsupported as reason:
            if machine.platform != "cpu":
                _log.warning("this batch runs on the CPU, since fused cannot compile %s for the GPU", reason)
                return None
            _log.warning("using the xla engine, since fused cannot compile %s", reason)
            self._staged[varying] = None
            return None
        return program


def _passes(card: Program, host: Program, fixed: Arrays, points: Sequence[np.ndarray]) -> bool:
    """Whether the card gives the CPU's bits at points from all over the batch."""
    places = np.linspace(0, len(points[0]) - 1, trial_points(card.machine)).astype(int)
    sample = [x[places] for x in points]
    expected = timed(host.bind(fixed), sample, len(places))
    try:
        got = tried(card.bind(fixed), sample, len(places), expected.seconds, insist=False)
        if any(differing(*pair).any() for pair in zip(got.outputs, expected.outputs, strict=True)):
            raise DriverError("it differs from the CPU's")
    except (DriverError, MemoryError) as reason:
        _log.warning("this batch runs on the CPU, since the fused kernel for the GPU failed: %s", reason)
        return False
    return True
