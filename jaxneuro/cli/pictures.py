"""Naming and saving the pictures that the commands draw."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError
from ..core.outputs import check_new_file, whole_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".pdf", ".svg")


def stem(store: Path) -> Path:
    """The path of a store without `.zarr`, after which its pictures are named."""
    store = store.resolve() if store.name in ("", "..") else store
    return store.with_suffix("") if store.suffix == ".zarr" else store


def check_picture(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in PICTURES:
        raise InputError(f"--out must end in one of {', '.join(PICTURES)}, not {path.name!r}")
    check_new_file(path, overwrite)


def save(figure: "Figure", path: Path, metadata: dict[str, str] | None = None) -> None:
    import matplotlib.pyplot as plt

    with whole_file(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), metadata=metadata)
    plt.close(figure)
    print(path)
