"""The command `doctor`."""

import logging
import platform
import time
from importlib import metadata
from typing import Any

import numpy as np

from ..engines import Machine
from ..engines.fused.target import Target
from ..engines.machine import has_nvidia_card
from ..measures.lyapunov import Lyapunov
from ..measures.observe import Observe
from ..models import HopfNormalForm
from ..scanning import scan

_PACKAGES = "jaxneuro jax jaxlib equinox llvmlite numpy zarr xarray jax-cuda12-plugin cuda-bindings distributed"
_DT, _TRANSIENT, _DURATION = 0.05, 10, 40
#: The largest error of the exponent that passes, by precision.
_ALLOWED = {64: 1e-6, 32: 1e-3}


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def report() -> bool:
    """Prints the report, and returns whether every check passed."""
    logging.getLogger("jaxneuro").setLevel(logging.WARNING)
    machine = Machine.local()
    print(f"Python {platform.python_version()} on {platform.platform()}, {Target.host().cpu}")
    print(*(f"  {package} {_version(package)}" for package in _PACKAGES.split()), sep="\n")
    print(f"JAX runs on {machine}" + (f", with {machine.memory / 1e9:.0f} GB each" if machine.memory else ""))
    if machine.platform == "cpu" and has_nvidia_card():
        print("There is an NVIDIA card, which JAX is not using.")
    side = 64 if machine.platform == "cpu" else 512
    over: dict[str, Any] = {"mu": np.linspace(-1, -0.7, side), "omega": np.linspace(0.1, 0.5, side)}
    analysis = Observe(Lyapunov(), transient=_TRANSIENT, duration=_DURATION, solver="rk4", dt=_DT)
    print(f"\nThe exponent of a stable focus, which is exactly mu, at {side**2:,} points:\n")
    print("engine  bits  largest error  from the first  ns per point and step")
    first, healthy = None, True
    for engine, precision in ((engine, precision) for precision in (64, 32) for engine in ("xla", "fused")):
        try:
            for _ in range(2):  # the first time compiles
                began = time.perf_counter()
                result = scan(HopfNormalForm(), analysis, over, engine=engine, precision=precision, progress=False)
                pace = 1e9 * (time.perf_counter() - began) * _DT / (side**2 * (_TRANSIENT + _DURATION))
        except Exception as error:  # whatever went wrong is what the report is for
            print(f"{engine:6}  {precision:4}  FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}")
            healthy = False
            continue
        exponent = result["lyapunov"].values
        first = exponent if first is None else first
        wrong, apart = abs(exponent - over["mu"][:, None]).max(), abs(exponent - first).max()
        healthy &= (passed := bool(wrong < _ALLOWED[precision]))
        print(f"{engine:6}  {precision:4}  {wrong:13.1e}  {apart:14.1e}  {pace:21.2f}  {'ok' if passed else 'WRONG'}")
    print("\nAll is well." if healthy else "\nSomething is wrong. Please report it with this output.")
    return healthy
