"""The devices that a program will run on."""

import functools
import logging
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path

import jax

from . import cuda
from .fused import cores

#: NVIDIA's PCI vendor number, and the PCI class of display controllers.
_NVIDIA, _DISPLAY = "0x10de", "0x03"
#: About what a large card runs at once.
_USUAL_THREADS = 2**16


@dataclass(frozen=True)
class Machine:
    #: "cpu", "cuda", or another of JAX's platforms.
    platform: str
    kind: str
    devices: int
    cores: int
    #: The bytes that one device offers, if it says.
    memory: int | None
    versions: tuple[str, ...]
    #: The first NVIDIA card, if JAX uses it and its driver can be called.
    card: cuda.Card | None = None
    #: The driver's numbers of the cards that JAX uses, unless that is all of them.
    ordinals: tuple[int, ...] | None = None

    @classmethod
    def local(cls) -> "Machine":
        devices = jax.local_devices()
        platform = jax.export.default_export_platform()
        limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in devices]
        if platform == "cpu":
            _warn_of_idle_card()
        card, ordinals = None, None
        if platform == "cuda":
            with suppress(cuda.DriverError):  # the kernel's trial says why
                used = tuple(device.local_hardware_id for device in devices)
                card, ordinals = cuda.card(used[0]), used if len(used) < len(cuda.ordinals()) else None
        memory = min(limits) or None
        return cls(platform, devices[0].device_kind, len(devices), cores(), memory, _versions(), card, ordinals)

    @property
    def host(self) -> "Machine":
        """Its CPU alone."""
        if self.platform == "cpu":
            return self
        return replace(self, platform="cpu", kind="cpu", devices=1, memory=None, card=None, ordinals=None)

    @property
    def threads(self) -> int:
        """The number of threads that keeps all its accelerators busy."""
        return self.devices * (self.card.threads if self.card else _USUAL_THREADS)

    def __str__(self) -> str:
        if self.platform == "cpu" and self.devices == 1:
            return f"the CPU, with {self.cores} core{'s' * (self.cores > 1)}"
        return f"{self.devices} × {self.kind}"


@functools.cache
def _versions() -> tuple[str, ...]:
    return tuple(f"{name} {metadata.version(name)}" for name in ("jaxneuro", "jax", "jaxlib", "llvmlite"))


def has_nvidia_card(root: Path = Path("/")) -> bool:
    """On Linux, also under Windows, and whether or not a driver is loaded."""
    if (root / "dev/nvidia0").exists() or (root / "usr/lib/wsl/lib/libcuda.so.1").exists():
        return True
    try:
        return any(
            (card / "vendor").read_text().strip() == _NVIDIA and (card / "class").read_text().startswith(_DISPLAY)
            for card in (root / "sys/bus/pci/devices").glob("*")
        )
    except OSError:
        return False


def _cpu_on_purpose() -> bool:
    return jax.config.values["jax_platforms"] == "cpu" or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")


def why_on_cpu() -> str:
    """What to do about a card that JAX does not use."""
    if _cpu_on_purpose():
        return "JAX_PLATFORMS or CUDA_VISIBLE_DEVICES hides it"
    return (
        'Install the extra with pip install ".[cuda13]" (or ".[cuda12]" for a driver older than 580 or a card older '
        "than Turing), and check the driver with nvidia-smi. On Windows, use WSL2"
    )


@functools.cache
def _warn_of_idle_card() -> None:
    if not _cpu_on_purpose() and has_nvidia_card():
        logging.getLogger("jaxneuro").warning(
            "there is an NVIDIA card, but JAX runs on the CPU. %s. To use the CPU on purpose, set JAX_PLATFORMS=cpu",
            why_on_cpu(),
        )
