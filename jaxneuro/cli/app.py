"""The commands and their arguments. JAX is imported only once a command runs, so that help is instant."""

import atexit
import functools
import gc
import inspect
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..core.errors import InputError, in_users_code
from ..files.options import OPTIONS, taken_by

#: The allocations between two searches for garbage. Importing and tracing make most of a million objects, and
#: little garbage.
_GC_THRESHOLD = 1_000_000
#: The shell's exit code for Ctrl-C, which Typer returns too.
_INTERRUPTED = 130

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
Range = Annotated[list[str], Argument(metavar="NAME=FROM:TO [NAME=VALUE]...", help="One range, and fixed values.")]
Beneath = Annotated[str | None, Argument(metavar="[VARIABLE]", help="What to draw beneath them.")]
Store = Annotated[Path, Argument(metavar="DIR.zarr")]
Picture = Annotated[Path | None, Option(metavar="FILE", help="The picture. A CSV table is written beside it.")]
Csv = Annotated[Path | None, Option(metavar="FILE", help="A .csv or a picture. By default, the screen.")]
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


def _parameter(name: str) -> inspect.Parameter:
    """An option of the table as Typer reads it. It is None unless it is given."""
    kind, _, metavar, text = OPTIONS[name]
    flag = Option(metavar, help=text) if kind is bool else Option(metavar=metavar, help=text)
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, flag])


def _with_options(names: tuple[str, ...]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Adds options of the table to a command, before its own keywords. Its `**options` gets those that are given."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def call(**arguments: object) -> None:
            command(**{name: value for name, value in arguments.items() if value is not None})

        *own, _ = inspect.signature(command).parameters.values()
        listed = sorted([*map(_parameter, names), *own], key=lambda parameter: parameter.kind)
        vars(call)["__signature__"] = inspect.Signature(listed)
        return call

    return decorate


@app.command()
@_with_options(taken_by("run", "model", "Observe", "scan"))
def run(
    sweep: Annotated[Path, Argument(metavar="SWEEP", help="A .toml file, a name from `jaxneuro sweeps`, or a store.")],
    values: Values = None,
    *,
    overwrite: Overwrite = False,
    **options: object,
) -> None:
    """Run a sweep file into a store and a picture. Values and options override the file's."""
    from . import scans

    scans.run(sweep, values=values or [], overwrite=overwrite, **options)


@app.command()
@_with_options(taken_by("run", "model", "Observe", "scan"))
def scan(model: ModelName, values: Values = None, *, overwrite: Overwrite = False, **options: object) -> None:
    """Scan a model over a grid, into a store and a picture.

    \b
    jaxneuro scan isochronal-map delta=0.01:3:500 kappa=0.25:0.99:500 --measure lyapunov,period
    """
    from . import scans

    scans.scan_model(model, values=values or [], overwrite=overwrite, **options)


@app.command()
@_with_options(taken_by("simulate", "model", first=("duration",)))
def simulate(
    model: ModelName, values: Values = None, *, out: Csv = None, overwrite: Overwrite = False, **options: object
) -> None:
    """Write one orbit as CSV: t, then the states."""
    from . import commands

    commands.simulate_model(model, values or [], out, overwrite, **options)


@app.command()
def plot(
    store: Store,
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


@app.command()
@_with_options((*taken_by("branch", first=("variable", "doublings")), "noise"))
def branch(
    model: ModelName, values: Range, *, out: Picture = None, overwrite: Overwrite = False, **options: object
) -> None:
    """Draw the bifurcation diagram in one parameter, and list its bifurcations.

    \b
    jaxneuro branch hodgkin-huxley I=0:200
    """
    from . import bifurcations

    bifurcations.branch_model(model, values, out, overwrite, **options)


@app.command()
@_with_options(taken_by("curves"))
def curves(
    store: Store, variable: Beneath = None, *, out: Picture = None, overwrite: Overwrite = False, **options: object
) -> None:
    """Find the bifurcation curves of a scan over two parameters, and draw them on it."""
    from . import bifurcations

    bifurcations.curves_on_store(store, variable, out, overwrite, **options)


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
    store: Store,
    variable: Annotated[str | None, Argument(metavar="[VARIABLE]")] = None,
    serve: Annotated[bool, Option("--serve", help="Serve a page for a browser, even if there is a screen.")] = False,
    port: Annotated[int | None, Option(metavar="N", help="The page's port. By default 8642, if that is free.")] = None,
) -> None:
    """Open a store in a window or a browser: click a point to see its orbit, and drag to scan a part again."""
    from . import exploring

    exploring.explore_store(store, variable, serve, port)


@app.command()
def export(
    store: Store,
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
        gc.set_threshold(_GC_THRESHOLD)
        atexit.register(gc.freeze)  # Python's last search for garbage would take half a second
    # JAX would take three quarters of each card at once, which starves a display, a notebook or the fused kernel.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("JAXNEURO_OPTIMISE", "later")  # a command has no later call that would repay it
    logging.basicConfig(format="%(message)s")
    logging.getLogger("jaxneuro").setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        with in_users_code():
            code = app(args or ["--help"], prog_name="jaxneuro", standalone_mode=False)
        problem = "interrupted" if code == _INTERRUPTED else None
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
