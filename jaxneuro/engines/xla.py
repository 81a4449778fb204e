"""The engine that runs everything on every JAX device: `jit(vmap(point))`."""

import logging
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..core.compilation import with_xla
from ..core.errors import InputError
from ..core.precision import is_double
from .machine import Machine

#: On a CPU, a batch of this size keeps XLA's intermediate arrays in cache.
_CPU_BATCH = 2048


class Batched:
    """A function of one point, compiled for a fixed batch on each device. Shorter batches are padded."""

    def __init__(
        self, function: Callable[..., Sequence[Any]], specs: Sequence[Any], varying: Sequence[bool], most: int,
        machine: Machine,
    ) -> None:  # fmt: skip
        self.specs, self.varying, self.platform, self.double = list(specs), list(varying), machine.platform, is_double()
        on_cpu = machine.platform == "cpu"
        self.size = min(most, _CPU_BATCH) if on_cpu else math.ceil(most / machine.devices)
        # On a GPU, arithmetic on shared numbers alone would be kernels of its own, launched at every step.
        self.wide = [
            v or (not on_cpu and not s.shape and s.dtype.kind == "f") for s, v in zip(specs, varying, strict=True)
        ]

        def batched(*args: Any) -> Sequence[Any]:
            size = next((len(arg) for arg, wide in zip(args, self.wide, strict=True) if wide), self.size)
            return jax.vmap(function, [0 if wide else None for wide in self.wide], axis_size=size)(*args)

        self._function: Callable[..., Any] = batched
        self._compiled: dict[tuple[Any, int], Any] = {}
        self._lock = threading.Lock()

    def _arguments(self, size: int, device: Any = None) -> list[Any]:
        place = device and jax.sharding.NamedSharding(jax.sharding.Mesh([device], "one"), jax.sharding.PartitionSpec())
        pairs = zip(self.specs, self.wide, strict=True)
        return [jax.ShapeDtypeStruct((size,) * wide + s.shape, s.dtype, sharding=place) for s, wide in pairs]

    def compiled(self, device: Any, size: int) -> Any:
        with self._lock, jax.enable_x64(self.double):
            if (device, size) not in self._compiled:
                lowered = jax.jit(self._function).lower(*self._arguments(size, device))
                self._compiled[device, size] = with_xla(lowered, device.platform)
            return self._compiled[device, size]

    def prepare(self) -> None:
        self.compiled(jax.local_devices()[0], self.size)

    def export(self) -> Any:
        """The batch as a program that needs none of the user's Python code."""
        try:
            with jax.enable_x64(self.double):
                return jax.export.export(jax.jit(self._function), platforms=[self.platform])(
                    *self._arguments(self.size)
                )
        except (NotImplementedError, ValueError) as error:
            raise InputError(
                f"the analysis cannot be sent to another process, as with a host callback: {error}"
            ) from None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": bytes(self.export().serialize()), "_compiled": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        exported = jax.export.deserialize(bytearray(state["_function"]))
        vars(self).update(state, _function=exported.call, _lock=threading.Lock(), _fixed=True)

    def _batch(self, args: Sequence[Any], start: int, stop: int, device: Any) -> list[np.ndarray]:
        size = self.size
        if stop - start <= size:
            points = np.minimum(np.arange(start, start + size), stop - 1)
            triples = zip(args, self.varying, self.wide, strict=True)
            batch = [arg[points] if v else np.full(size, arg) if wide else arg for arg, v, wide in triples]
            try:
                with jax.enable_x64(self.double):
                    return [np.asarray(x)[: stop - start] for x in self.compiled(device, size)(*batch)]
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if size == 1 or hasattr(self, "_fixed"):
                    raise MemoryError(f"{size:,} points do not fit in the memory of {device}") from error
                self.size = min(self.size, (size + 1) // 2)
                logging.getLogger("jaxneuro").warning(
                    "out of device memory; going on with %s points at a time", f"{self.size:,}"
                )
        middle = (start + stop + 1) // 2
        halves = (
            self._batch(args, start, middle, device),
            self._batch(args, middle, stop, device) if stop > middle else None,
        )
        return [np.concatenate(pieces) for pieces in zip(*filter(None, halves), strict=True)]

    def __call__(self, args: Sequence[Any], count: int, progress: Callable[[int], object]) -> list[np.ndarray]:
        """Each device takes the next batch when it is free, so none waits for the slowest point of another."""
        size, parts = self.size, dict[int, list[np.ndarray]]()
        starts, devices = iter(range(0, count, size)), jax.local_devices()[: math.ceil(count / size)]

        def work(device: Any) -> None:
            for start in starts:
                parts[start] = self._batch(args, start, min(start + size, count), device)
                progress(min(size, count - start))

        if len(devices) == 1:
            work(devices[0])
        else:
            with ThreadPoolExecutor(len(devices)) as pool:
                list(pool.map(work, devices))
        return [np.concatenate(pieces) for pieces in zip(*(parts[start] for start in sorted(parts)), strict=True)]
