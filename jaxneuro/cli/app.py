"""The commands and their arguments. JAX is imported only once a command runs, so that help is instant."""

import atexit
import gc
import logging
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ..core.errors import InputError, in_users_code

app = typer.Typer(
    help="Scan the parameter space of a neuron model.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ModelName = Annotated[str, Argument(metavar="MODEL", help="A name from `jaxneuro models`, cell.ode or cells.py:Class.")]
Values = Annotated[
    list[str] | None,
    Argument(metavar="[NAME=VALUE]...", help="name=a fixes a value, name=a,b,c is a list, name=a:b:n has n points."),
]
Measure = Annotated[list[str] | None, Option(metavar="A,B", help="What to measure, such as lyapunov,period,spikes.")]
Options = Annotated[
    list[str] | None, Option(metavar="M.NAME=VALUE", help="An option of a measure, as in samples.count=200.")
]
Derivative = Annotated[list[str] | None, Option(metavar="NAME", help="Add the derivatives by this parameter.")]
Transient = Annotated[float | None, Option(metavar="T", help="The time, or steps, discarded first.")]
Duration = Annotated[float | None, Option(metavar="T", help="The time, or steps, measured.")]
Spike = Annotated[str | None, Option(metavar="NAME=LEVEL", help="The variable and level that make a spike.")]
Solver = Annotated[str | None, Option(metavar="NAME", help="For flows: auto, tsit5, dop853, rk4 or rodas4.")]
Dt = Annotated[float | None, Option(metavar="T", help="A fixed step; with --rtol, the longest step.")]
Rtol = Annotated[float | None, Option(metavar="X", help="The relative tolerance of adaptive steps.")]
Atol = Annotated[float | None, Option(metavar="X", help="The absolute tolerance of adaptive steps.")]
MaxSteps = Annotated[int | None, Option(metavar="N", help="The steps after which a point is given up.")]
Engine = Annotated[
    str | None, Option(metavar="auto|fused|xla", help="By default fused, wherever it can compile the analysis.")
]
Precision = Annotated[int | None, Option(metavar="64|32", help="The bits of a float. By default 64.")]
Chunk = Annotated[int | None, Option(metavar="N", help="The most points computed and written at a time.")]
Store = Annotated[Path | None, Option(metavar="DIR.zarr", help="The store. By default it is named after the request.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler, whose workers do the scan.")]
DryRun = Annotated[bool, Option("--dry-run", help="Print the points, the size and an estimated time, and stop.")]
OnCycle = Annotated[str | None, Option(metavar="whole|stop|ignore", help="What to do when an orbit is periodic.")]
Budget = Annotated[int | None, Option(metavar="N", help="With no times given, the steps a point may take to settle.")]
Audit = Annotated[bool | None, Option("--audit/--no-audit", help="Whether a sample is run again more strictly.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier output.")]


def _version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"jaxneuro {metadata.version('jaxneuro')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    pass


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


@app.command()
def run(
    sweep: Annotated[Path, Argument(metavar="SWEEP", help="A .toml file, a name from `jaxneuro sweeps`, or a store.")],
    values: Values = None, measure: Measure = None,
    option: Options = None, transient: Transient = None, duration: Duration = None, spike: Spike = None,
    solver: Solver = None, dt: Dt = None, rtol: Rtol = None, atol: Atol = None, max_steps: MaxSteps = None,
    engine: Engine = None, precision: Precision = None, chunk: Chunk = None, out: Store = None,
    derivative: Derivative = None, scheduler: Scheduler = None, dry_run: DryRun = False,
    on_cycle: OnCycle = None, budget: Budget = None, audit: Audit = None, overwrite: Overwrite = False,
) -> None:  # fmt: skip
    """Run a sweep file into a store and a picture. Values and options override the file's."""
    given = _given(locals())
    from . import scans

    scans.run(**given)


@app.command()
def scan(
    model: ModelName, values: Values = None, measure: Measure = None,
    option: Options = None, transient: Transient = None, duration: Duration = None, spike: Spike = None,
    solver: Solver = None, dt: Dt = None, rtol: Rtol = None, atol: Atol = None, max_steps: MaxSteps = None,
    engine: Engine = None, precision: Precision = None, chunk: Chunk = None, out: Store = None,
    derivative: Derivative = None, scheduler: Scheduler = None, dry_run: DryRun = False,
    on_cycle: OnCycle = None, budget: Budget = None, audit: Audit = None, overwrite: Overwrite = False,
) -> None:  # fmt: skip
    """Scan a model over a grid, into a store and a picture.

    \b
    jaxneuro scan isochronal-map delta=0.01:3:500 kappa=0.25:0.99:500 --measure lyapunov,period
    """
    given = _given(locals())
    from . import scans

    scans.scan_model(**given)


@app.command()
def simulate(
    model: ModelName, values: Values = None, duration: Duration = None, transient: Transient = None,
    every: Annotated[float | None, Option(metavar="T", help="The time between rows.")] = None,
    solver: Solver = None, dt: Dt = None, rtol: Rtol = None, atol: Atol = None, max_steps: MaxSteps = None,
    precision: Precision = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="A .csv or a picture. By default, the screen.")] = None,
    overwrite: Overwrite = False,
) -> None:  # fmt: skip
    """Write one orbit as CSV: t, then the states."""
    given = _given(locals())
    from . import commands

    commands.simulate_model(**given)


@app.command()
def plot(
    store: Annotated[Path, Argument(metavar="DIR.zarr")],
    words: Annotated[
        list[str] | None,
        Argument(metavar="[VARIABLE] [AXIS=VALUE]...", help="What to draw, and where to cut other axes."),
    ] = None,
    limits: Annotated[str | None, Option(metavar="LOW:HIGH", help="The range of the colours.")] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A .png, .pdf or .svg. By default DIR-VARIABLE.png.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw a variable of a store."""
    from . import commands

    commands.plot_store(store, words or [], limits, out, overwrite)


Periods = Annotated[str | None, Option(metavar="P,Q", help="The periods of the orbits, in steps or drive periods.")]
Cycles = Annotated[bool | None, Option("--cycles/--no-cycles", help="Whether to follow periodic orbits.")]
Picture = Annotated[Path | None, Option(metavar="FILE", help="The picture. A CSV table is written beside it.")]


@app.command()
def branch(
    model: ModelName,
    values: Annotated[list[str], Argument(metavar="NAME=FROM:TO [NAME=VALUE]...", help="One range, and fixed values.")],
    variable: Annotated[str | None, Option(metavar="NAME", help="The variable on the vertical axis.")] = None,
    doublings: Annotated[int | None, Option(metavar="N", help="The doublings in a row to follow; 2.")] = None,
    periods: Periods = None, cycles: Cycles = None, solver: Solver = None, dt: Dt = None, rtol: Rtol = None,
    atol: Atol = None, max_steps: MaxSteps = None, out: Picture = None, overwrite: Overwrite = False,
) -> None:  # fmt: skip
    """Draw the bifurcation diagram in one parameter, and list its bifurcations.

    \b
    jaxneuro branch hodgkin-huxley I=0:200
    """
    given = _given(locals())
    from . import bifurcations

    bifurcations.branch_model(**given)


@app.command()
def curves(
    store: Annotated[Path, Argument(metavar="DIR.zarr")],
    variable: Annotated[str | None, Argument(metavar="[VARIABLE]", help="What to draw beneath them.")] = None,
    kinds: Annotated[str | None, Option(metavar="A,B", help="Of fold,hopf,doubling,torus,superstable,border.")] = None,
    periods: Periods = None, cycles: Cycles = None, solver: Solver = None, dt: Dt = None, rtol: Rtol = None,
    atol: Atol = None, max_steps: MaxSteps = None, out: Picture = None, overwrite: Overwrite = False,
) -> None:  # fmt: skip
    """Find the bifurcation curves of a scan over two parameters, and draw them on it."""
    given = _given(locals())
    from . import bifurcations

    bifurcations.curves_on_store(**given)


@app.command()
def models(name: Annotated[str | None, Argument(metavar="[MODEL]")] = None) -> None:
    """List the built-in models, or describe one of them or a file's."""
    from . import catalogue

    print(catalogue.describe(name) if name else catalogue.overview())


@app.command()
def sweeps(name: Annotated[str | None, Argument(metavar="[NAME]")] = None) -> None:
    """List the sweeps that come with jaxneuro, or print one to start your own from."""
    from . import catalogue

    print(catalogue.sweeps(name))


@app.command()
def explore(
    store: Annotated[Path, Argument(metavar="DIR.zarr")],
    variable: Annotated[str | None, Argument(metavar="[VARIABLE]")] = None,
) -> None:
    """Open a store in a window: click a point to see its orbit, and drag to scan a part again."""
    from . import commands

    commands.explore_store(store, variable)


@app.command()
def export(
    store: Annotated[Path, Argument(metavar="DIR.zarr")],
    out: Annotated[Path, Argument(metavar="FILE", help="A .csv or .nc file.")],
    overwrite: Overwrite = False,
) -> None:
    """Write a store as CSV or NetCDF."""
    from ..files.export import export

    export(store, out, overwrite=overwrite)
    print(out)


@app.command()
def doctor(
    benchmark: Annotated[bool, Option("--benchmark", help="Also time two maps, and write a report to share.")] = False,
) -> None:
    """Report versions and devices, and try each engine and precision."""
    from . import checkup

    raise typer.Exit(0 if checkup.report(benchmark) else 1)


def main(args: list[str] | None = None) -> None:
    """Exits with 0, or with one line on standard error: 2 for bad input, 1 for a system error, 130 for Ctrl-C."""
    if args is None:
        args = sys.argv[1:]
        atexit.register(gc.freeze)  # Python's last search for garbage would take half a second
    # JAX would take three quarters of each card at once, which starves a display, a notebook or the fused kernel.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("JAXNEURO_OPTIMISE", "later")  # a command has no later call that would repay it
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
    logging.basicConfig(format="%(message)s")
    logging.getLogger("jaxneuro").setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        with in_users_code():
            code = app(args or ["--help"], prog_name="jaxneuro", standalone_mode=False)
        problem = "interrupted" if code == 130 else None
    except InputError as error:
        code, problem = 2, str(error)
    except typer.TyperException as error:
        code, problem = 2, error.format_message()
    except OSError as error:
        code, problem = 1, ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
    except MemoryError as error:
        code, problem = 1, f"out of memory: {error}; try a smaller --chunk"
    if problem:
        print(f"jaxneuro: {' '.join(problem.split())}", file=sys.stderr)
    sys.exit(code or 0)
