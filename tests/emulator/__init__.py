"""NVIDIA cards that exist only as a stand-in driver, which executes the real PTX on the CPU.

`translate` turns PTX into C, `libcuda.c` is the driver, and `toolkit` asks NVIDIA's assembler about registers.
"""

import ctypes
import dataclasses
import functools
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax

from jaxneuro.engines import Machine, compiling, cuda
from jaxneuro.scanning import points

from .translate import COUNTS

HERE = Path(__file__).parent
#: Two small cards with a slow clock, so that a few hundred points make several waves and many pauses.
SMALL = {"cards": 2, "multiprocessors": 1, "kilohertz": 100, "megabytes": 1000, "float64_slowdown": 2, "major": 8}


def missing():
    """Why there can be no emulated card here, if so."""
    if sys.platform != "linux" or not shutil.which("gcc") or not importlib.util.find_spec("cuda"):
        return "the emulator needs Linux, gcc and cuda-bindings"
    return "the real driver is loaded" if jax.default_backend() != "cpu" else None


@functools.cache
def _driver():
    folder = tempfile.TemporaryDirectory()
    library = Path(folder.name, "libcuda.so.1")
    flags = ["-O2", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"]
    subprocess.run(["gcc", *flags, HERE / "libcuda.c", "-o", library, "-ldl", "-lpthread"], check=True)
    return ctypes.CDLL(library, ctypes.RTLD_GLOBAL), folder


class Cards:
    """What the driver has seen in this process since the last `reset`."""

    _NUMBERS = ("launches", "longest_launch", "most_threads", "cards_used")

    def __init__(self, library):
        self._library = library
        self._counts = (ctypes.c_uint64 * len(COUNTS)).in_dll(library, "counts")
        self.reset()

    def __getattr__(self, name):
        return (ctypes.c_int if name == "fault" else ctypes.c_uint64).in_dll(self._library, name).value

    @property
    def executed(self):
        return dict(zip(COUNTS, self._counts, strict=True))

    def reset(self):
        self._counts[:] = [0] * len(COUNTS)
        ctypes.c_int.in_dll(self._library, "fault").value = 0
        for name in self._NUMBERS:
            ctypes.c_uint64.in_dll(self._library, name).value = 0


@contextmanager
def emulated(**settings):
    """Scans inside take this machine to have the cards. `libcuda.c` lists the settings. `xla` still runs on the CPU."""
    library, folder = _driver()
    settings = SMALL | {"folder": folder.name} | settings
    environment = {f"EMULATOR_{name.upper()}": str(value) for name, value in settings.items()} | {
        "EMULATOR_TRANSLATE": shlex.join([sys.executable, "-I", "-S", str(HERE / "translate.py")]),
        "LD_LIBRARY_PATH": os.pathsep.join(filter(None, [folder.name, os.environ.get("LD_LIBRARY_PATH")])),
    }
    with mock.patch.dict(os.environ, environment):
        card = cuda.card(0)
        machine = dataclasses.replace(
            Machine.local(), platform="cuda", kind=card.name, devices=settings["cards"], memory=card.memory * 3 // 4,
            card=card,
        )  # fmt: skip
        try:
            with mock.patch.object(Machine, "local", lambda: machine):
                yield Cards(library)
        finally:
            _forget_kernels(machine)


def _forget_kernels(machine):
    """The next cards may differ, and must load their own."""
    caches = [function.staged._programs for function in points._traces.values() if "staged" in vars(function)]
    for cache in (*caches, compiling._kernels):
        for key in [key for key in cache if machine in key or (isinstance(key[0], tuple) and machine in key[0])]:
            del cache[key]
