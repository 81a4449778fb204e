"""The fused kernel of a function: from this process's memory, from the disk, or newly compiled."""

from collections.abc import Sequence

from ..core.compilation import Cache
from . import disk_cache, fused
from .fused.kernel import Layout, widest
from .fused.lowering import Source
from .fused.target import Target

_kernels = Cache()


def for_cpu(function: fused.Translation, varying: Sequence[bool], most: int, lanes: int | None = None) -> fused.Native:
    """For up to `most` points at a time."""
    key = (function.digest, tuple(varying), lanes or (widest(most),), Target.host())
    built: list[fused.Native] = []

    def build() -> tuple[Source, Layout, bytes]:
        built.append(kernel := fused.Kernel(function, varying, lanes=lanes, most=most))
        return kernel.source, kernel.layout, kernel.code

    def load() -> fused.Native:
        source, layout, code = disk_cache.fetch(key, build)
        if not built:
            built.append(fused.Native(source, layout, code=code))
            built[0].connect(function)
        return built[0]

    return _kernels.fetch((key, function if function.callbacks else None), load)


def for_gpu(function: fused.Translation, varying: Sequence[bool], flush: bool) -> fused.Ptx:
    key = (function.digest, tuple(varying), "ptx", flush)
    return disk_cache.fetch(key, lambda: fused.to_ptx(function, varying, flush))
