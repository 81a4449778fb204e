"""Calls into the CUDA driver, and what it says of a card."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

#: A multiprocessor has 65 536 registers, so it holds this many threads of a lean kernel, and half as many of any other.
_THREADS_PER_MULTIPROCESSOR = 512
#: Room for a card's name, which is as much as CUDA's runtime gives it.
_NAME_BYTES = 256


class DriverError(OSError):
    """The driver or its bindings are missing, or refused a call."""


def _bindings() -> ModuleType:
    try:
        from cuda.bindings import driver
    except ImportError:
        raise DriverError(
            'NVIDIA\'s bindings are missing: pip install ".[cuda13]", or ".[cuda12]" if JAX was installed for CUDA 12'
        ) from None
    return driver


def call(name: str, *args: object) -> Any:
    """Each function of the driver returns an error code, then its results. This gives the first of those."""
    function = getattr(_bindings(), name)
    try:
        error, *results = function(*args)
    except RuntimeError as missing:  # the bindings found no driver, or no such function in it
        raise DriverError(f"{name} failed: {missing}") from None
    if error.name == "CUDA_ERROR_OUT_OF_MEMORY":
        raise MemoryError("the GPU is out of memory")
    if error.name != "CUDA_SUCCESS":
        raise DriverError(f"{name} failed with {error.name}")
    return results[0] if results else None


@dataclass(frozen=True)
class Card:
    name: str
    capability: tuple[int, int]
    multiprocessors: int
    #: The highest clock rate.
    cycles_per_second: float
    #: How many times as fast it multiplies in float32 as in float64.
    float64_slowdown: int
    memory: int
    #: Whether a launch that takes some seconds is ended, as when the card drives a display.
    has_watchdog: bool
    #: The newest CUDA that the driver supports.
    cuda: tuple[int, int]

    @property
    def threads(self) -> int:
        """The number of threads that keeps it busy."""
        return self.multiprocessors * _THREADS_PER_MULTIPROCESSOR

    def __str__(self) -> str:
        return (
            f"{self.name}, compute capability {self.capability[0]}.{self.capability[1]}, {self.multiprocessors} "
            f"multiprocessors at {self.cycles_per_second / 1e9:.2f} GHz, {self.memory / 2**30:.0f} GiB, float64 at "
            f"1/{self.float64_slowdown} of float32{', with a watchdog' * self.has_watchdog}"
        )


def ordinals() -> range:
    call("cuInit", 0)
    return range(call("cuDeviceGetCount"))


def card(ordinal: int) -> Card:
    """It makes no context, so it takes none of the card's memory."""
    call("cuInit", 0)
    device, version = call("cuDeviceGet", ordinal), call("cuDriverGetVersion")

    def attribute(name: str) -> int:
        key = getattr(_bindings().CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return int(call("cuDeviceGetAttribute", key, device))

    # The driver gives the clock rate in kHz, and its version as 1000 major + 10 minor.
    return Card(
        call("cuDeviceGetName", _NAME_BYTES, device).partition(b"\0")[0].decode(),
        (attribute("COMPUTE_CAPABILITY_MAJOR"), attribute("COMPUTE_CAPABILITY_MINOR")),
        attribute("MULTIPROCESSOR_COUNT"),
        1e3 * attribute("CLOCK_RATE"),
        attribute("SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO"),
        int(call("cuDeviceTotalMem", device)),
        bool(attribute("KERNEL_EXEC_TIMEOUT")),
        (version // 1000, version % 1000 // 10),
    )


@functools.cache
def _context(ordinal: int) -> object:
    call("cuInit", 0)
    return call("cuDevicePrimaryCtxRetain", call("cuDeviceGet", ordinal))


@contextmanager
def current(ordinal: int) -> Iterator[None]:
    """Makes a card current in this thread, in the context that JAX uses too, and then puts back what was."""
    call("cuCtxPushCurrent", _context(ordinal))
    try:
        yield
    finally:
        _bindings().cuCtxPopCurrent()


@contextmanager
def memory() -> Iterator[Callable[[int], int]]:
    """Yields a function from a size to an address on the current card. All are freed afterwards."""
    held: list[int] = []

    def allocate(size: int) -> int:
        held.append(int(call("cuMemAlloc", max(size, 1))))
        return held[-1]

    try:
        yield allocate
    finally:
        for address in held:
            _bindings().cuMemFree(address)
