"""The engine that runs everything on every JAX device: `jit(vmap(point))`."""

import logging
import math
import re
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..core.compilation import inlined, with_xla
from ..core.errors import InputError
from ..core.precision import is_double
from .jaxprs import ClosedJaxpr, as_function, placed_on, specs_of
from .machine import Machine
from .runs import Arrays, Progress, joined

#: On a CPU, a batch of this size keeps XLA's intermediate arrays in cache.
_CPU_BATCH = 2048
#: An accelerator is not yet full with so many points, so padding a batch up to this costs little.
SMALL_BATCH = 2**15
_Function = Callable[..., Sequence[jax.Array]]


def can_use_cpu() -> bool:
    """JAX_PLATFORMS may leave the CPU out."""
    platforms = jax.config.values["jax_platforms"]
    return not platforms or "cpu" in platforms.split(",")


def batch_size(most: int, machine: Machine) -> int:
    """For each device. A small one is a power of two, so that grids of about one size are compiled once."""
    if machine.platform == "cpu":
        return min(most, _CPU_BATCH)
    share = math.ceil(most / machine.devices)
    return share if share > SMALL_BATCH else 2 ** math.ceil(math.log2(share))


class Batched:
    """A function of one point, compiled for a fixed batch on each device. Shorter batches are padded."""

    def __init__(self, traced: ClosedJaxpr, varying: Sequence[bool], size: int, machine: Machine) -> None:
        function, specs = as_function(traced), specs_of(traced)
        self.specs, self.varying, self.platform, self.double = specs, list(varying), machine.platform, is_double()
        self.size, on_cpu = size, machine.platform == "cpu"
        # On a GPU, arithmetic on shared numbers alone would be kernels of its own, launched at every step. So
        # shared floats are repeated for each point. An argument is `wide` if it has the batch axis, for either reason.
        self.wide = [
            v or (not on_cpu and not s.shape and s.dtype.kind == "f") for s, v in zip(specs, varying, strict=True)
        ]

        def batched(*args: jax.Array) -> Sequence[jax.Array]:
            size = next((len(arg) for arg, wide in zip(args, self.wide, strict=True) if wide), self.size)
            return jax.vmap(function, [0 if wide else None for wide in self.wide], axis_size=size)(*args)

        self._function: _Function = batched
        self._compiled: dict[tuple[jax.Device, int], _Function] = {}
        self._locks: dict[jax.Device, threading.Lock] = {}

    def _devices(self) -> list[jax.Device]:
        return jax.local_devices(backend="cpu" if self.platform == "cpu" else None)

    def _arguments(self, size: int, device: jax.Device | None = None) -> list[jax.ShapeDtypeStruct]:
        place, pairs = placed_on(device) if device else None, zip(self.specs, self.wide, strict=True)
        return [jax.ShapeDtypeStruct((size,) * wide + s.shape, s.dtype, sharding=place) for s, wide in pairs]

    def compiled(self, device: jax.Device, size: int) -> _Function:
        with self._locks.setdefault(device, threading.Lock()), jax.enable_x64(self.double), inlined():
            if (device, size) not in self._compiled:
                lowered = jax.jit(self._function).lower(*self._arguments(size, device))
                self._compiled[device, size] = with_xla(lowered, device.platform)
            return self._compiled[device, size]

    def prepare(self) -> None:
        """Compiles for all devices at once."""
        first, *others = self._devices()
        with ThreadPoolExecutor() as pool:
            jobs = [pool.submit(self.compiled, device, self.size) for device in others]
            self.compiled(first, self.size)
            for job in jobs:
                job.result()

    def export(self) -> Any:
        """The batch as a program that needs none of the user's Python code.

        JAX refuses calls of libraries, such as cuSOLVER, whose form may change. A cluster has one version throughout.
        """
        function, arguments = jax.jit(self._function), self._arguments(self.size)
        try:
            with jax.enable_x64(self.double), inlined():
                text = function.trace(*arguments).lower(lowering_platforms=(self.platform,)).as_text()
                targets = {name for name in re.findall(r"custom_call @\"?([\w$.]+)", text) if "callback" not in name}
                checks = [jax.export.DisabledSafetyCheck.custom_call(name) for name in sorted(targets)]
                return jax.export.export(function, platforms=[self.platform], disabled_checks=checks)(*arguments)
        except (NotImplementedError, ValueError) as error:
            raise InputError(
                f"the analysis cannot be sent to another process, as with a host callback: {error}"
            ) from None
        except SystemError as error:  # JAX asks the library for its version
            raise InputError(
                f"the analysis needs a library for {self.platform} that this process lacks; install the same extra "
                f"here as on the workers: {error}"
            ) from None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_function": bytes(self.export().serialize()), "_compiled": {}, "_locks": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        exported = jax.export.deserialize(bytearray(state["_function"]))
        vars(self).update(state, _function=exported.call, _fixed=True)

    def _batch(self, args: Sequence[np.ndarray], start: int, stop: int, device: jax.Device) -> Arrays:
        """The outputs at these points. If the device runs out of memory, the batch is halved from then on."""
        size = self.size
        if stop - start <= size:
            points = np.minimum(np.arange(start, start + size), stop - 1)
            triples = zip(args, self.varying, self.wide, strict=True)
            batch = [arg[points] if v else np.full(size, arg) if wide else arg for arg, v, wide in triples]
            try:
                with jax.enable_x64(self.double):
                    # Reading a result whose memory could not be allocated would abort the process; waiting raises.
                    outputs = jax.block_until_ready(self.compiled(device, size)(*batch))
                    return [np.asarray(x)[: stop - start] for x in outputs]
            except (jax.errors.JaxRuntimeError, ValueError) as error:  # after the first call, JAX raises ValueError
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if size == 1 or hasattr(self, "_fixed"):
                    raise MemoryError(f"{size:,} points do not fit in the memory of {device}") from error
                self.size = min(self.size, (size + 1) // 2)
                logging.getLogger("jaxneuro").warning(
                    "out of device memory; going on with %s points at a time", f"{self.size:,}"
                )
        middle = (start + stop + 1) // 2
        halves = (start, middle), (middle, stop)
        return joined(self._batch(args, first, last, device) for first, last in halves if first < last)

    def __call__(self, args: Sequence[np.ndarray], count: int, progress: Progress) -> Arrays:
        """Each device takes the next batch when it is free, so none waits for the slowest point of another."""
        size, parts = self.size, dict[int, Arrays]()
        starts, devices = iter(range(0, count, size)), self._devices()[: math.ceil(count / size)]

        def work(device: jax.Device) -> None:
            for start in starts:
                parts[start] = self._batch(args, start, min(start + size, count), device)
                progress(min(size, count - start))

        if len(devices) == 1:
            work(devices[0])
        else:
            with ThreadPoolExecutor(len(devices)) as pool:
                list(pool.map(work, devices))
        return joined(parts[start] for start in sorted(parts))
