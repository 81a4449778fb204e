"""How long the command takes to start: its help, the first chunk of a shipped sweep, small scans and large models."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness

COMMAND = [sys.executable, "-m", "jaxneuro"]
SWEEPS = ("isochronal-lyapunov", "mckean-waves", "hindmarsh-rose-lyapunov", "hodgkin-huxley-waves")
SMALL_SCANS = (
    "run isochronal-lyapunov delta=0.1:{}:20 kappa=0.1:1:20",
    "scan hodgkin-huxley I=0:{}0:20 --measure spikes",
)
LIBRARIES = "equinox, jax, llvmlite.binding, matplotlib.pyplot, typer, xarray, zarr"


def seconds_for(*command: str, cache: str = "off") -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, env=os.environ | {"JAXNEURO_CACHE": cache}, check=True, capture_output=True)
        return time.perf_counter() - began


def small_scans() -> None:
    """Each is run with an empty cache, and then with other values, by turns with the imports alone."""
    print("\n| scan | first (s) | repeated (s) | its imports (s) | median ratio |\n|---|---|---|---|---|")
    for words in SMALL_SCANS:
        with tempfile.TemporaryDirectory() as cache:
            first, rounds = seconds_for(*COMMAND, *words.format(1).split(), cache=cache), []
            for n in range(2, 9):
                again = seconds_for(*COMMAND, *words.format(n).split(), cache=cache)
                imports = seconds_for(sys.executable, "-c", f"import {LIBRARIES}")
                rounds.append((again, imports, again / imports))
        again, imports, ratio = map(statistics.median, zip(*rounds, strict=True))
        print(f"| `{words.format(1)}` | {first:.1f} | {again:.1f} | {imports:.1f} | {ratio:.2f} |", flush=True)


def ring(cells: int) -> str:
    """FitzHugh–Nagumo cells, written with arrays."""
    last, cell = cells - 1, "v{0}'=v{0}-v{0}^3/3-w{0}+i+d*(v{1}-2*v{0}+v{2})"
    inner = cell.format("[j]", "[j-1]", "[j+1]").replace("[j]", f"[1..{last - 1}]", 1)
    rest = [f"w[0..{last}]'=0.08*(v[j]+0.7-0.8*w[j])", "par i=0.5,d=0.1", "init v0=1", "@ total=200"]
    return "\n".join([cell.format(0, last, 1), inner, cell.format(last, last - 1, 0), *rest])


def axon(compartments: int) -> str:
    """Hodgkin–Huxley's equations, written out for each compartment, with a pulse into the first."""
    lines = [
        "am(v)=0.1*(v+40)/(1-exp(-(v+40)/10))", "bm(v)=4*exp(-(v+65)/18)", "ah(v)=0.07*exp(-(v+65)/20)",
        "bh(v)=1/(1+exp(-(v+35)/10))", "an(v)=0.01*(v+55)/(1-exp(-(v+55)/10))", "bn(v)=0.125*exp(-(v+65)/80)",
        "par gna=120,gk=36,gl=0.3,gc=0.5", "pulse=15*heav(t-5)*heav(60-t)", "@ total=100,dt=0.02",
    ]  # fmt: skip
    for i in range(compartments):
        axial = f"gc*(v{max(i - 1, 0)}-2*v{i}+v{min(i + 1, compartments - 1)}){'+pulse' * (i == 0)}"
        lines.append(f"v{i}'={axial}-gna*m{i}^3*h{i}*(v{i}-50)-gk*n{i}^4*(v{i}+77)-gl*(v{i}+54.4)")
        lines += [f"{x}{i}'=a{x}(v{i})*(1-{x}{i})-b{x}(v{i})*{x}{i}" for x in "mhn"]
        lines.append(f"init v{i}=-65,m{i}=0.05,h{i}=0.6,n{i}=0.32")
    return "\n".join(lines)


def large_models() -> None:
    print("\n| model | command | seconds, with an empty cache |\n|---|---|---|")
    for name, text, words in (
        ("a ring of 50 cells", ring(50), "scan {} i=0.3:1:8 --measure spikes"),
        ("the same", ring(50), "scan {} i=0.3:1:8 --measure spikes --transient 200 --duration 200"),
        ("an axon of 332 equations", axon(83), "simulate {}"),
    ):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "model.ode")).write_text(text)
            seconds = seconds_for(*COMMAND, *(word.format(path) for word in words.split()))
        print(f"| {name} | `{words.format(path.name)}` | {seconds:.1f} |", flush=True)


def to_first_chunk(sweep: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began, chunks = time.perf_counter(), Path(folder, f"{sweep}.zarr", "status", "c")
        process = subprocess.Popen([*COMMAND, "run", sweep], cwd=folder, stderr=subprocess.DEVNULL)
        while not chunks.exists():
            assert process.poll() is None, f"{sweep} ended without a chunk"
            time.sleep(0.02)
        seconds = time.perf_counter() - began
        process.kill()
        process.wait()
    return seconds


if __name__ == "__main__":
    compileall.compile_dir(Path(__file__).parents[1] / "jaxneuro", quiet=1)  # as pip does, unless it is editable
    print(harness.machine(), "\n\n| until | seconds, median of 3 |\n|---|---|")
    print(f"| `--help` | {statistics.median(seconds_for(*COMMAND, '--help') for _ in range(3)):.2f} |")
    for sweep in SWEEPS:
        seconds = statistics.median(to_first_chunk(sweep) for _ in range(3))
        print(f"| the first chunk of `{sweep}` | {seconds:.1f} |", flush=True)
    small_scans()
    large_models()
