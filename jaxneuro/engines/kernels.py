"""The fused kernel of a lowered function: from this process's memory, from the disk, or newly compiled."""

import hashlib
from collections.abc import Sequence
from typing import Any

from ..core.compilation import Cache
from . import disk_cache, fused
from .fused.kernel import Layout, widest
from .fused.lowering import Source
from .fused.target import Target

_kernels = Cache()


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def for_cpu(lowered: Any, text: str, varying: Sequence[bool], most: int, lanes: int | None = None) -> fused.Native:
    """For up to `most` points at a time. `text` is that of the lowered function."""
    key = (digest(text), tuple(varying), lanes or (widest(most),), Target.host())

    def build() -> tuple[Source, Layout, bytes]:
        kernel = fused.Kernel(lowered.compiler_ir("stablehlo"), varying, lanes=lanes, most=most)
        return kernel.source, kernel.layout, kernel.code

    def load() -> fused.Native:
        source, layout, code = disk_cache.fetch(key, build)
        return fused.Native(source, layout, code=code)

    return _kernels.fetch(key, load)


def for_gpu(lowered: Any, text: str, varying: Sequence[bool], flush: bool) -> fused.Ptx:
    key = (digest(text), tuple(varying), "ptx", flush)
    return disk_cache.fetch(key, lambda: fused.to_ptx(lowered.compiler_ir("stablehlo"), varying, flush))
