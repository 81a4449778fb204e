"""Shares points among the cards, and launches the kernel again and again until all have finished."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import NamedTuple

import numpy as np

from ..fused import DONE, Ptx
from . import driver
from .driver import call

#: Two warps. A block keeps its registers until its slowest point ends, so small blocks waste least.
BLOCK = 64
#: At the card's highest clock rate, which leaves a slower one under half a second. A watchdog allows two or more.
LAUNCH_SECONDS = 0.4
#: A launch takes this part of the free memory at most, since two chunks are in flight and JAX may want some.
_MEMORY_SHARE = 1 / 3
Progress = Callable[[int], object]


class _Loaded(NamedTuple):
    function: object
    card: driver.Card
    #: The blocks that the card runs at once.
    resident: int


class CudaKernel:
    """It uses all the cards that the process sees."""

    def __init__(self, ptx: Ptx) -> None:
        self.ptx = ptx
        #: Whether it has been run in another process without a fault.
        self.is_safe = False
        self._loaded: dict[int, _Loaded] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type["CudaKernel"], tuple[Ptx]]:
        return CudaKernel, (self.ptx,)

    def prepare(self) -> None:
        """Has the driver compile the PTX for each card."""
        for ordinal in driver.ordinals():
            with driver.current(ordinal):
                self._load(ordinal)

    def _load(self, ordinal: int) -> _Loaded:
        with self._lock:
            if ordinal not in self._loaded:
                card = driver.card(ordinal)
                module = call("cuModuleLoadData", self.ptx.text_for(card.capability).encode() + b"\0")
                function = call("cuModuleGetFunction", module, b"kernel")
                blocks = call("cuOccupancyMaxActiveBlocksPerMultiprocessor", function, BLOCK, 0)
                self._loaded[ordinal] = _Loaded(function, card, max(blocks, 1) * card.multiprocessors)
            return self._loaded[ordinal]

    def points_per_launch(self, free_bytes: int) -> int:
        return max(int(_MEMORY_SHARE * free_bytes) // (BLOCK * self.ptx.bytes_per_point), 1) * BLOCK

    def __call__(self, args: Sequence[np.ndarray], count: int, progress: Progress = lambda n: None) -> list[np.ndarray]:
        """`progress` is called after every launch, and may raise to stop."""
        shared, ordinals = self.ptx.shared(args), driver.ordinals()[: math.ceil(count / BLOCK)]
        results = [np.empty((count, *var.shape), var.dtype) for var in self.ptx.layout.outputs]
        stopped, lock = threading.Event(), threading.Lock()

        def report(finished: int) -> None:
            if stopped.is_set():
                raise InterruptedError
            with lock:
                progress(finished)

        def work(ordinal: int, points: np.ndarray) -> None:
            with driver.current(ordinal):
                loaded, most = self._load(ordinal), self.points_per_launch(call("cuMemGetInfo"))
                while len(points):
                    now = points[: BLOCK * math.ceil(len(points) / math.ceil(len(points) / most) / BLOCK)][:most]
                    own = [x[now] if var.varying else x for x, var in zip(args, self.ptx.layout.inputs, strict=True)]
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

        # Blocks are dealt out in turn, since slow points lie together in a grid.
        turns = np.arange(count) // BLOCK % len(ordinals)
        with ThreadPoolExecutor(len(ordinals)) as pool:
            jobs = [pool.submit(work, ordinal, np.flatnonzero(turns == i)) for i, ordinal in enumerate(ordinals)]
            try:
                for job in as_completed(jobs):
                    job.result()
            finally:
                stopped.set()
        return results

    def _finish(
        self, loaded: _Loaded, shared: tuple[list[np.ndarray], list[np.ndarray]], args: Sequence[np.ndarray],
        count: int, progress: Progress,
    ) -> list[np.ndarray]:  # fmt: skip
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
            pointers = slots.ctypes.data + 8 * np.arange(len(slots), dtype=np.uint64)
            left = count
            while left:
                # Blocks that do not fit on the card wait for others, so they share the time.
                waves = math.ceil((places != DONE).reshape(blocks, BLOCK).any(axis=1).sum() / loaded.resident)
                slots[1] = int(LAUNCH_SECONDS * loaded.card.cycles_per_second / waves)
                call("cuLaunchKernel", loaded.function, blocks, 1, 1, BLOCK, 1, 1, 0, 0, pointers.ctypes.data, 0)
                download(places, state[0])
                before, left = left, int((places != DONE).sum())
                progress(before - left)
            for array, address in zip(outputs, targets, strict=True):
                download(array, address)
        return ptx.layout.results(outputs, count)
