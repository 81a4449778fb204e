"""Shares points among the cards, and launches the kernel again and again until all have finished."""

import math
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import NamedTuple

import numpy as np

from ..fused import DONE, Ptx
from ..runs import Arrays, Progress
from . import driver
from .driver import call

#: Two warps. A block keeps its registers until its slowest point ends, so small blocks waste least.
BLOCK = 64
#: How long a launch runs at the card's highest clock rate. At a lower rate it takes somewhat longer, which is still far
#: below the two seconds or more that a display's watchdog allows.
LAUNCH_SECONDS = 0.4
#: A launch takes this part of the free memory at most, since two chunks are in flight and JAX may want some.
_MEMORY_SHARE = 1 / 3
#: In a trial each launch is this much longer than the last, so a point pauses 14 times in the second half of its run.
_TRIAL_GROWTH = 1.05


class _Loaded(NamedTuple):
    function: object
    card: driver.Card
    #: The blocks that the card runs at once.
    resident: int


class CudaKernel:
    def __init__(self, ptx: Ptx, ordinals: Sequence[int] | None = None, is_on_trial: bool = False) -> None:
        """By default it uses all the cards that the process sees."""
        self.ptx, self.ordinals, self.is_on_trial = ptx, ordinals, is_on_trial
        #: Whether it has been run in another process without a fault.
        self.is_safe = False
        self._loaded: dict[int, _Loaded] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type["CudaKernel"], tuple[Ptx, Sequence[int] | None]]:
        return CudaKernel, (self.ptx, self.ordinals)

    def on_trial(self) -> "CudaKernel":
        """The same, but its launches start as short as can be, and every card gets an equal share."""
        other = CudaKernel(self.ptx, self.ordinals, is_on_trial=True)
        other._loaded, other._lock = self._loaded, self._lock
        return other

    def prepare(self) -> dict[int, _Loaded]:
        """Has the driver compile the PTX for each card."""
        return {ordinal: self._load(ordinal) for ordinal in self.ordinals or driver.ordinals()}

    def _load(self, ordinal: int) -> _Loaded:
        with self._lock, driver.current(ordinal):
            if ordinal not in self._loaded:
                card = driver.card(ordinal)
                module = call("cuModuleLoadData", self.ptx.text_for(card.capability).encode() + b"\0")
                function = call("cuModuleGetFunction", module, b"kernel")
                blocks = call("cuOccupancyMaxActiveBlocksPerMultiprocessor", function, BLOCK, 0)
                self._loaded[ordinal] = _Loaded(function, card, max(blocks, 1) * card.multiprocessors)
            return self._loaded[ordinal]

    def points_per_launch(self, free_bytes: int) -> int:
        return max(int(_MEMORY_SHARE * free_bytes) // (BLOCK * self.ptx.bytes_per_point), 1) * BLOCK

    def __call__(self, args: Sequence[np.ndarray], count: int, progress: Progress = lambda n: None) -> Arrays:
        """`progress` is called after every launch, and may raise to stop."""
        shared, cards = self.ptx.shared(args), self.prepare()
        layout = self.ptx.layout
        results = layout.results(layout.room(count), count)
        stopped, lock = threading.Event(), threading.Lock()

        def report(finished: int) -> None:
            if stopped.is_set():
                raise InterruptedError
            with lock:
                progress(finished)

        def work(ordinal: int, points: np.ndarray) -> None:
            with driver.current(ordinal):
                loaded, most = cards[ordinal], self.points_per_launch(call("cuMemGetInfo"))
                while len(points):
                    now = points[: BLOCK * math.ceil(len(points) / math.ceil(len(points) / most) / BLOCK)][:most]
                    own = [x[now] if var.varying else x for x, var in zip(args, layout.inputs, strict=True)]
                    try:
                        outputs = self._finish(loaded, shared, own, len(now), report)
                    except MemoryError:
                        if len(now) == 1:
                            raise
                        most = len(now) // 2
                        continue
                    for result, output in zip(results, outputs, strict=True):
                        result[now] = output
                    points = points[len(now) :]

        turns = np.repeat(self._deal([own.card for own in cards.values()], math.ceil(count / BLOCK)), BLOCK)[:count]
        with ThreadPoolExecutor(len(cards)) as pool:
            jobs = [pool.submit(work, ordinal, np.flatnonzero(turns == i)) for i, ordinal in enumerate(cards)]
            try:
                for job in as_completed(jobs):
                    job.result()
            finally:
                stopped.set()
        return results

    def _deal(self, cards: list[driver.Card], blocks: int) -> np.ndarray:
        """The card of each block. They take turns, since slow points lie together, and a faster card takes more."""
        double = self.ptx.text.count(".f64") > self.ptx.text.count(".f32")
        speeds = [c.multiprocessors * c.cycles_per_second / (c.float64_slowdown if double else 1) for c in cards]
        ends = np.arange(1, blocks + 1) / np.array([1 if self.is_on_trial else max(s, 1) for s in speeds])[:, None]
        return np.argsort(ends.ravel(), kind="stable")[:blocks] // blocks

    def _finish(
        self, loaded: _Loaded, shared: tuple[Arrays, Arrays], args: Arrays, count: int, progress: Progress
    ) -> Arrays:
        """Uploads the points, launches the kernel until none is paused, and downloads the outputs."""
        ptx, (numbers, arrays), blocks = self.ptx, shared, math.ceil(count / BLOCK)
        inputs, outputs = ptx.layout.arrays(args, count)
        inputs = [array for array, var in zip(inputs, ptx.layout.inputs, strict=True) if var.varying]
        places = np.where(np.arange(blocks * BLOCK) < count, 0, DONE).astype(np.int32)
        with driver.memory() as allocate:

            def upload(array: np.ndarray) -> int:
                address = allocate(array.nbytes)
                if array.nbytes:
                    call("cuMemcpyHtoD", address, array.ctypes.data, array.nbytes)
                return address

            def download(array: np.ndarray, address: int) -> None:
                if array.nbytes:  # on the default stream, a copy waits for the launch before it
                    call("cuMemcpyDtoH", array.ctypes.data, address, array.nbytes)

            state = [upload(places), allocate(math.ceil(count / ptx.layout.lanes) * ptx.scratch_bytes_per_warp)]
            targets = [allocate(array.nbytes) for array in outputs]
            addresses = [*map(upload, (*arrays, *inputs)), *targets, *map(upload, ptx.tables)]
            # The driver reads from each slot as many bytes as the parameter has.
            bits = [int.from_bytes(number.tobytes(), "little") for number in numbers]
            slots = np.array([count, 0, *state, *bits, *addresses], np.uint64)
            pointers = slots.ctypes.data + slots.itemsize * np.arange(len(slots), dtype=np.uint64)
            left, most_cycles = count, 0.0 if self.is_on_trial else math.inf
            while left:
                # Blocks that do not fit on the card wait for others, so they share the time.
                waves = math.ceil((places != DONE).reshape(blocks, BLOCK).any(axis=1).sum() / loaded.resident)
                slots[1] = int(min(LAUNCH_SECONDS * loaded.card.cycles_per_second / waves, most_cycles))
                most_cycles = most_cycles * _TRIAL_GROWTH + 1
                call("cuLaunchKernel", loaded.function, blocks, 1, 1, BLOCK, 1, 1, 0, 0, pointers.ctypes.data, 0)
                download(places, state[0])
                before, left = left, int((places != DONE).sum())
                progress(before - left)
            for array, address in zip(outputs, targets, strict=True):
                download(array, address)
        return ptx.layout.results(outputs, count)
