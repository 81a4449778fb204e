"""Launches the fused kernel on NVIDIA GPUs, through NVIDIA's own bindings. It has never run on hardware."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...core.errors import InputError
from .kernel import Lowered
from .ptx import MOST_LOCAL_BYTES, to_ptx

_THREADS_PER_BLOCK = 128


def _driver() -> Any:
    try:
        from cuda.bindings import driver
    except ImportError:
        raise InputError('the fused engine on a GPU needs NVIDIA\'s bindings: pip install ".[cuda]"') from None
    return driver


def _call(name: str, *args: Any) -> Any:
    """Each function of the driver returns an error code, then its results."""
    error, *results = getattr(_driver(), name)(*args)
    if error.name == "CUDA_ERROR_OUT_OF_MEMORY":
        raise MemoryError("the GPU is out of memory")
    if error.name != "CUDA_SUCCESS":
        raise OSError(f"{name} failed with {error.name}")
    return results[0] if results else None


class CudaKernel(Lowered):
    def __init__(self, module: Any, varying: Sequence[bool], devices: int) -> None:
        super().__init__(module, varying, lanes=1)
        self.ptx, self.devices = to_ptx(self.source), devices
        self._loaded: dict[int, tuple[Any, Any]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        return CudaKernel, (self.text, self.varying, self.devices)

    def _enter(self, number: int) -> Any:
        """Makes a device current in this thread, in the context that JAX uses too. Returns the kernel there."""
        with self._lock:
            if number not in self._loaded:
                _call("cuInit", 0)
                context = _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", number))
                _call("cuCtxSetCurrent", context)
                module = _call("cuModuleLoadData", self.ptx.encode() + b"\0")
                self._loaded[number] = context, _call("cuModuleGetFunction", module, b"kernel")
        _call("cuCtxSetCurrent", self._loaded[number][0])
        return self._loaded[number][1]

    def _launch(self, args: Sequence[np.ndarray], count: int, device: int) -> list[np.ndarray]:
        function, (inputs, outputs) = self._enter(device), self.arrays(args, count)
        with _memory() as allocate:

            def upload(array: np.ndarray) -> int:
                address = allocate(array.nbytes)
                _call("cuMemcpyHtoD", address, array.ctypes.data, array.nbytes)
                return address

            results = [allocate(array.nbytes) for array in outputs]
            table = np.array([*map(upload, inputs), *results, *map(upload, self.source.tables)], np.uint64)
            spilled = self.source.scratch_bytes * (self.source.scratch_bytes > MOST_LOCAL_BYTES)
            values = np.array([upload(table), count, allocate(count * spilled)], np.uint64)
            pointers = np.array([values.ctypes.data + 8 * i for i in range(3)], np.uint64)
            blocks = math.ceil(count / _THREADS_PER_BLOCK)
            _call("cuLaunchKernel", function, blocks, 1, 1, _THREADS_PER_BLOCK, 1, 1, 0, 0, pointers.ctypes.data, 0)
            for array, address in zip(outputs, results, strict=True):  # on the default stream, a copy waits its turn
                _call("cuMemcpyDtoH", array.ctypes.data, address, array.nbytes)
        return self.results(outputs, count)

    def __call__(
        self, args: Sequence[np.ndarray], count: int, progress: Callable[[int], object] = lambda n: None
    ) -> list[np.ndarray]:
        def run(points: np.ndarray, device: int) -> list[list[np.ndarray]]:
            try:
                own = [arg[points] if v else arg for arg, v in zip(args, self.varying, strict=True)]
                outputs = self._launch(own, len(points), device)
            except MemoryError:
                if len(points) == 1:
                    raise
                return [part for half in np.array_split(points, 2) for part in run(half, device)]
            progress(len(points))
            return [outputs]

        shares = np.array_split(np.arange(count), min(self.devices, count))
        with ThreadPoolExecutor(len(shares)) as pool:
            parts = [part for own in pool.map(run, shares, range(len(shares))) for part in own]
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


@contextmanager
def _memory() -> Iterator[Callable[[int], int]]:
    held: list[int] = []

    def allocate(size: int) -> int:
        held.append(int(_call("cuMemAlloc", max(size, 1))))
        return held[-1]

    try:
        yield allocate
    finally:
        for address in held:
            _driver().cuMemFree(address)
