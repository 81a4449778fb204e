"""Keeps compiled kernels between processes. Whatever goes wrong here costs only a compilation.

An entry is named by a digest of the whole program, its target, the compiler's own source and the libraries' versions,
so it cannot be stale. It holds machine code, so it is read only from a folder that no other user can write to.
"""

import hashlib
import os
import pickle
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import TypeVar

import platformdirs

T = TypeVar("T")
VARIABLE = "JAXNEURO_CACHE"
#: Several hundred kernels of the usual size. Those that were used longest ago go first.
_MOST_BYTES = 2**28
_ENTRY, _UNFINISHED = ".kernel", ".partial"
#: An entry begins with its SHA-256 checksum.
_DIGEST_BYTES = 32
#: The bits of a file's mode that let its group, or anyone, write to it.
_OTHERS_WRITE = 0o022


def folder() -> Path | None:
    """None if the cache is turned off, or its folder cannot be made or is not private."""
    if (setting := os.environ.get(VARIABLE, "")).lower() in ("off", "0"):
        return None
    try:
        path = (Path(setting).expanduser() if setting else platformdirs.user_cache_path("jaxneuro")) / "kernels"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # RuntimeError means that there is no home folder
        return None


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & _OTHERS_WRITE)


def _compiler() -> tuple[str, ...]:
    sources = sorted((Path(__file__).parent / "fused").rglob("*.py"))
    own = hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()
    return own, *(metadata.version(name) for name in ("jaxneuro", "jax", "jaxlib", "llvmlite", "numpy"))


#: Read now, since an upgrade may replace the files while this process runs.
_COMPILER = _compiler()


def fetch(key: tuple[object, ...], make: Callable[[], T]) -> T:
    """What `make` gives, or gave. The key's `repr` must tell it from every other."""
    if (place := folder()) is None:
        return make()
    if (content := _read(place / _name(key))) is not None:
        return pickle.loads(zlib.decompress(content))
    store(key, made := make())
    return made


def store(key: tuple[object, ...], value: object) -> None:
    if place := folder():
        with suppress(OSError):
            _write(place / _name(key), zlib.compress(pickle.dumps(value), zlib.Z_BEST_SPEED))
            _trim(place)


def _name(key: tuple[object, ...]) -> str:
    return hashlib.sha256(repr((_COMPILER, key)).encode()).hexdigest() + _ENTRY


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            checksum, content, status = file.read(_DIGEST_BYTES), file.read(), os.fstat(file.fileno())
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    return content if _is_private(status) and checksum == _checksum(path, content) else None


def _write(path: Path, content: bytes) -> None:
    """Others see the whole entry or none."""
    handle, name = tempfile.mkstemp(_UNFINISHED, dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(path, content) + content)
        Path(name).replace(path)
    finally:
        Path(name).unlink(missing_ok=True)


def _trim(place: Path) -> None:
    entries = []
    for path in place.iterdir():
        with suppress(FileNotFoundError):  # another process is trimming too
            entries += [(path.stat(), path)] if path.suffix in (_ENTRY, _UNFINISHED) else []
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (total := total + status.st_size) > _MOST_BYTES:
            path.unlink(missing_ok=True)
