"""The command `doctor`."""

import logging
import platform
import time
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import numpy as np
import xarray as xr

from ..analyses.analysis import Analysis
from ..core.model import Model
from ..core.outputs import check_new_file, whole_file
from ..engines import DriverError, Machine, cuda
from ..engines.fused.target import Target
from ..engines.machine import has_nvidia_card, why_on_cpu
from ..files.sweep import find_sweep, read_sweep
from ..measures.lyapunov import Lyapunov
from ..measures.orbit.observe import Observe
from ..models import HopfNormalForm
from ..scanning import estimate, scan
from ..scanning.grid import Axes

_PACKAGES = "jaxneuro jax jaxlib equinox llvmlite numpy zarr xarray distributed"
_PACKAGES += " jax-cuda12-plugin jax-cuda13-plugin cuda-bindings"
#: The run whose answer is known. RK4's error at this step is below what is allowed in 64 bits.
_DT, _TRANSIENT, _DURATION = 0.05, 10, 40
#: The points along each axis of its grid. A GPU needs many more than a CPU before its time per point means anything.
_CPU_SIDE, _GPU_SIDE = 64, 512
#: The largest error of the exponent that passes, by precision. It allows for the solver's error and for rounding.
_ALLOWED = {64: 1e-6, 32: 1e-3}
_WAYS = [(engine, precision) for precision in (64, 32) for engine in ("xla", "fused")]
#: The maps that are timed. Their grids are thinned where one would take longer than so many seconds.
_HEADLINES, _SECONDS = ("isochronal-lyapunov", "mckean-waves"), 5
REPORT, _TITLE = Path("jaxneuro-report.txt"), "jaxneuro doctor --benchmark"
#: A line of the report, and whether it shows that all is well.
_Line = tuple[str, bool]


def report(benchmark: bool = False) -> bool:
    """Prints the report, and returns whether every check passed."""
    logging.getLogger("jaxneuro").setLevel(logging.ERROR)
    if benchmark:
        check_new_file(REPORT, REPORT.is_file() and REPORT.read_bytes().startswith(_TITLE.encode()))
    lines, healthy = [_TITLE, ""], True
    for line, passed in _checks(benchmark):
        print(line, flush=True)
        lines.append(line)
        healthy &= passed
    verdict = "All is well." if healthy else "Something is wrong. If the above does not say why, please report it."
    print(f"\n{verdict}")
    if benchmark:
        with whole_file(REPORT) as partial:
            partial.write_text("\n".join([*lines, "", verdict, ""]), encoding="utf-8")
        print(f"This is in {REPORT}, to paste into a bug report.")
    return healthy


def _checks(benchmark: bool) -> Iterator[_Line]:
    yield from _versions()
    try:
        machine = Machine.local()
    except Exception as error:  # as when JAX's plugin and the driver do not match
        yield _failure("Starting JAX", error)
        yield from _cards() if has_nvidia_card() else ()
        return
    yield f"JAX runs on {machine}" + (f", with {machine.memory / 1e9:.0f} GB each" if machine.memory else ""), True
    if machine.platform == "cuda" or has_nvidia_card():
        yield from _cards()
        if machine.platform != "cuda":
            yield f"FAILED: there is an NVIDIA card, which JAX is not using. {why_on_cpu()}.", False
    yield from _known_answer(machine)
    yield from _timings() if benchmark else ()


def _versions() -> Iterator[_Line]:
    yield f"Python {platform.python_version()} on {platform.platform()}, {Target.host().cpu}", True
    for package in _PACKAGES.split():
        try:
            yield f"  {package} {metadata.version(package)}", True
        except metadata.PackageNotFoundError:
            yield f"  {package} not installed", True


def _cards() -> Iterator[_Line]:
    kernel_module = Path("/proc/driver/nvidia/version")
    if kernel_module.exists():
        yield " ".join(kernel_module.read_text().partition("\n")[0].split()), True
    try:
        cards = [cuda.card(ordinal) for ordinal in cuda.ordinals()]
    except DriverError as error:
        yield f"The NVIDIA driver cannot be asked: {error}", False
    else:
        for number, card in enumerate(cards):
            yield f"  card {number}: {card}; the driver supports CUDA {card.cuda[0]}.{card.cuda[1]}", True


def _failure(start: str, error: Exception) -> _Line:
    return f"{start}  FAILED: {type(error).__name__}: {' '.join(str(error).split())[:400]}", False


def _known_answer(machine: Machine) -> Iterator[_Line]:
    side = _CPU_SIDE if machine.platform == "cpu" else _GPU_SIDE
    over = {"mu": np.linspace(-1, -0.7, side), "omega": np.linspace(0.1, 0.5, side)}
    analysis, first = Observe(Lyapunov(), transient=_TRANSIENT, duration=_DURATION, solver="rk4", dt=_DT), None
    yield f"\nThe exponent of a stable focus, which is exactly mu, at {side**2:,} points:\n", True
    yield "engine  bits  largest error  from the first  ns per point and step", True
    for engine, precision in _WAYS:
        try:
            result, seconds = _second_scan(HopfNormalForm(), analysis, over, engine, precision)
        except Exception as error:  # whatever went wrong is what the report is for
            yield _failure(f"{engine:6}  {precision:4}", error)
            continue
        exponent, cost = result["lyapunov"].values, 1e9 * seconds * _DT / (side**2 * (_TRANSIENT + _DURATION))
        first = exponent if first is None else first
        wrong, apart = abs(exponent - over["mu"][:, None]).max(), abs(exponent - first).max()
        passed = bool(wrong < _ALLOWED[precision])
        verdict = "ok" if passed else "WRONG"
        yield f"{engine:6}  {precision:4}  {wrong:13.1e}  {apart:14.1e}  {cost:21.2f}  {verdict}", passed


def _second_scan(model: Model, analysis: Analysis, over: Axes, engine: str, precision: int) -> tuple[xr.Dataset, float]:
    """The result and its seconds. It is run twice, so that the time leaves out compiling."""
    for _ in range(2):
        began = time.perf_counter()
        result = scan(model, analysis, over, engine=engine, precision=precision, progress=False, audit=False)
    return result, time.perf_counter() - began


def _timings() -> Iterator[_Line]:
    thinning = f"A grid is thinned if it would take over {_SECONDS} s."
    yield f"\nTwo maps, into memory and without compiling. {thinning}\n", True
    yield "sweep                engine  bits     points  seconds  µs per point", True
    for name in _HEADLINES:
        request = read_sweep(find_sweep(Path(name)))
        model, analysis = request.model, request.analysis()
        for engine, precision in _WAYS:
            start = f"{name:19}  {engine:6}  {precision:4}"
            try:
                whole = estimate(model, analysis, request.over, engine=engine, precision=precision).seconds
                stride = int(np.ceil((whole / _SECONDS) ** (1 / len(request.over))))
                over = {axis: values[::stride] for axis, values in request.axes.items()}
                result, seconds = _second_scan(model, analysis, over, engine, precision)
            except Exception as error:
                yield _failure(start, error)
                continue
            points = result["status"].size
            yield f"{start}  {points:9,}  {seconds:7.2f}  {1e6 * seconds / points:12.3f}", True
