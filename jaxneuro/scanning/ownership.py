"""Which folders a scan may write to, and one writer at a time."""

import errno
import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from ..core.errors import InputError
from ..core.outputs import check_writable
from .layout import FORMAT_KEY

LOCK = ".lock"
_log = logging.getLogger("jaxneuro")


def read_root(path: Path) -> dict[str, Any]:
    """The metadata of a zarr group, if the path is one."""
    try:
        root = json.loads((path / "zarr.json").read_bytes())
        return {**root, "attributes": dict(root["attributes"])}
    except (OSError, ValueError, KeyError, TypeError):
        return {"attributes": {}}


def is_litter(entry: Path) -> bool:
    """Our lock, a file that zarr had not finished writing, or one that a Mac's file browser leaves."""
    return entry.name in (LOCK, ".DS_Store") or (entry.name.startswith("zarr.") and entry.suffix == ".partial")


def check_destination(path: Path, overwrite: bool) -> None:
    """Refuse a destination that would lose something."""
    check_writable(path)
    if not os.path.lexists(path) or (path.is_dir() and all(map(is_litter, path.iterdir()))):
        return
    root = read_root(path)
    if root["attributes"].get(FORMAT_KEY) is None:
        raise InputError(f"{path} exists and is not a jaxneuro store, so it is never replaced; choose another name")
    if not overwrite and root.get("consolidated_metadata"):
        return
    ours = root["attributes"].get("arrays", [])
    for entry in path.iterdir():
        inside = [inner for inner in entry.iterdir() if inner.name != "c"] if entry.name in ours else [entry]
        for stranger in inside:
            if stranger.name != "zarr.json" and not is_litter(stranger):
                raise InputError(
                    f"{path} holds {stranger.relative_to(path)}, which jaxneuro did not write; move it out first"
                )


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system drops the lock when its process ends. Without `flock` it is a file, which a killed run leaves."""
    path.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path / LOCK, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another run is writing {path}; wait for it, or choose another name. If that run was killed, "
            f"delete {path / LOCK}"
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        _log.warning("the file system of %s has no locks, so take care that no other run writes it", path)
    try:
        yield
        with suppress(OSError):  # zarr warns of a file that it does not know
            (path / LOCK).unlink()
    finally:
        lock.release()
