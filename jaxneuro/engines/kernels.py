"""The fused kernel of a function: from this process's memory, from the disk, or newly compiled."""

import os
from collections.abc import Sequence

from ..core.compilation import Cache
from ..core.errors import unknown
from . import disk_cache, fused
from .fused.kernel import FEW_POINTS, Code, Layout
from .fused.lanes import halves_registers, widest
from .fused.lowering import Source
from .fused.target import Target

VARIABLE, _WHEN = "JAXNEURO_OPTIMISE", ("now", "later")
_kernels = Cache()


def _starts_with_draft() -> bool:
    if (when := os.environ.get(VARIABLE) or "now") not in _WHEN:
        raise unknown(f"value of {VARIABLE}", when, _WHEN)
    return when == "later"


def for_cpu(function: fused.Translation, varying: Sequence[bool], most: int, lanes: int | None = None) -> fused.Native:
    """For up to `most` points at a time. A narrow kernel is replaced once many points come, and then serves few too."""
    target = Target.host()
    key = (function.digest, tuple(varying), lanes or (widest(most), halves_registers(most, target)), target)
    draft, built = _starts_with_draft() and most <= FEW_POINTS, list[fused.Native]()

    def is_outgrown(layout: Layout) -> bool:
        return layout.is_narrow and most > FEW_POINTS

    def build() -> tuple[Source, Layout, Code]:
        built.append(kernel := fused.Kernel(function, varying, lanes=lanes, most=most, draft=draft))
        return kernel.source, kernel.layout, kernel.code

    def load() -> fused.Native:
        source, layout, code = disk_cache.fetch(key, build)
        if is_outgrown(layout):
            source, layout, code = build()
            disk_cache.store(key, (source, layout, code))
        if not built:
            built.append(fused.Native(source, layout, code=code))
            built[0].connect(function)
        built[0].keep = lambda better: disk_cache.store(key, (source, layout, better))
        return built[0]

    held = (key, function if function.callbacks else None)
    if held in _kernels and is_outgrown(_kernels[held].layout):
        del _kernels[held]
    kernel = _kernels.fetch(held, load)
    if not draft:
        kernel.optimise()
    return kernel


def for_gpu(function: fused.Translation, varying: Sequence[bool], flush: bool) -> fused.Ptx:
    key = (function.digest, tuple(varying), "ptx", flush)
    return disk_cache.fetch(key, lambda: fused.to_ptx(function, varying, flush))
