"""Checks on a file or folder that is about to be written."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError


def check_writable(path: Path) -> None:
    """Refuse a path that cannot be made. Missing folders above it are fine."""
    above = next(parent for parent in (*path.absolute().parents, Path(path.anchor)) if os.path.lexists(parent))
    if not above.is_dir():
        raise InputError(f"cannot write {path}: {above} is not a folder")
    if not os.access(path if path.exists() else above, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied")


def check_new_file(path: Path, overwrite: bool) -> None:
    check_writable(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder, so it is never replaced; choose another name")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; to replace it, pass --overwrite")


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Gives another name to write to. The file gets its own only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
