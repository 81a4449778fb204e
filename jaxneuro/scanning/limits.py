"""Refuses a result that cannot fit."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from ..core.errors import InputError

#: A result may take this share of the memory. The rest is left for the chunks in progress and for other programs.
_MEMORY_SHARE = 0.8


def in_words(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:  # what three digits would round to 1000 takes the next unit
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} EB"


def _memory() -> float:
    """What this process may use, also inside a container or a batch job."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else float("inf")]
    groups = Path("/proc/self/cgroup")
    own = Path(groups.read_text().rpartition("::/")[2].strip()) if groups.exists() else Path()
    for group in (own, *own.parents):
        with suppress(OSError, ValueError):
            limits.append(int((Path("/sys/fs/cgroup") / group / "memory.max").read_text()))
    return min(limits)


def check_memory(needed: int) -> None:
    if needed > _MEMORY_SHARE * (memory := _memory()):
        raise InputError(
            f"the result needs {in_words(needed)}, more than the memory of {in_words(memory)} can spare; "
            "give out= to write a store"
        )


def check_disk(path: Path, needed: int) -> None:
    """What the store already takes counts as free, since it is either kept or replaced."""
    free = shutil.disk_usage(next(p for p in (path, *path.absolute().parents) if p.exists())).free
    if needed > free and needed > (free := free + sum(f.stat().st_size for f in path.rglob("*") if f.is_file())):
        raise InputError(
            f"the result needs up to {in_words(needed)}, and the disk of {path} has room for {in_words(free)}; "
            "use fewer points or measures, precision 32, or another disk"
        )
