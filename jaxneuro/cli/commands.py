"""What the commands do."""

import csv
import logging
import math
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core import parameters
from ..core.errors import InputError
from ..core.outputs import check_new_file, whole_file
from ..core.precision import using
from ..files.loading import model_named
from ..files.recorded import read_recorded
from ..files.request import SCANNING, Request
from ..files.sweep import read_sweep
from ..files.text import resolve, value_of
from ..measures.observe import Observe
from ..measures.simulate import simulate
from ..plotting.plot import check_limits, plot
from ..scanning import estimate, scan
from ..scanning.cluster import connected
from ..scanning.gradients import FLAG
from ..scanning.limits import check_disk
from ..scanning.ownership import check_destination
from ..scanning.store import open_store
from . import catalogue

_log = logging.getLogger("jaxneuro")
_PICTURES = (".png", ".pdf", ".svg")
_SIGNATURE = "jaxneuro scan"


def run(sweep: Path, out: Path | None = None, **arguments: Any) -> None:
    if sweep.is_dir():
        _scan(read_recorded(sweep), stem(sweep).name, out or sweep, **arguments)
    else:
        _scan(read_sweep(sweep), sweep.stem, out, **arguments)


def scan_model(model: str, out: Path | None = None, **arguments: Any) -> None:
    request = Request(model_named(model))
    _scan(request, parameters.name_of(request.model).replace(" ", "-"), out, **arguments)


def _scan(
    request: Request,
    name: str,
    out: Path | None,
    overwrite: bool,
    dry_run: bool,
    scheduler: str | None = None,
    values: Any = (),
    measure: Any = None,
    option: Any = (),
    **settings: Any,
) -> None:
    began = time.perf_counter()
    request.assign(values)
    if measure:
        request.measure(measure)
        request.picture = {}
    if "derivative" in settings:
        request.picture = {}
    for word in option:
        path, equals, text = word.partition("=")
        if not equals:
            raise InputError(f"expected an option such as samples.count=200, not {word!r}")
        request.set_option(path, value_of(text))
    # A step asked for here replaces the file's tolerance, and the other way round.
    if not {"dt", "rtol"}.isdisjoint(settings):
        request.settings = {k: v for k, v in request.settings.items() if k not in ("dt", "rtol", "atol")}
    request.settings |= settings
    analysis = request.analysis()
    with using(64):
        described = analysis.variables(request.model)
        if isinstance(analysis, Observe):
            _log.info("%s", catalogue.run_in_words(request.model, analysis))
    names = [*described, "status"]
    by = request.pick(SCANNING).get("derivatives", [])
    slopes = {f"d_{name}_d_{path}": own for name, own in described.items() if own.is_smooth for path in by}
    first = next(iter(slopes), names[0])
    described, names = described | slopes, [*names, *slopes, *[FLAG] * bool(by)]
    variable = resolve("variable", request.picture.get("variable", first), names)
    check_limits(request.picture.get("limits"))
    drawn = bool(request.over or (variable in described and described[variable].ticks))
    if dry_run:
        needs = estimate(request.model, analysis, request.over, **request.pick(SCANNING))
        print(needs)
        check_disk((out or Path(f"{name}.zarr")).expanduser(), needs.bytes)
        return
    if out is None and not drawn:
        _print_point(scan(request.model, analysis, {}, **request.pick(SCANNING)))
        return
    out = (out or Path(f"{name}.zarr")).expanduser()
    if out.suffix.lower() in (*_PICTURES, ".csv"):
        raise InputError(f"--out names a store, such as {out.stem}.zarr; the picture is written beside it")
    picture = Path(f"{stem(out)}.png")
    check_destination(out, overwrite)
    if drawn:
        check_new_file(picture, overwrite or (out.exists() and _is_our_picture(picture)))
    try:
        with connected(scheduler) as client:
            options = {"out": out, "overwrite": overwrite, "client": client, **request.pick(SCANNING)}
            result = scan(request.model, analysis, request.over, **options)
    except (KeyboardInterrupt, OSError):
        if (out / "status").exists():
            again = "the same command without --overwrite" if overwrite else "the same command"
            print(f"{out} keeps the chunks that were finished, and {again} carries on", file=sys.stderr)
        raise
    points, seconds = math.prod(result["status"].shape), time.perf_counter() - began
    print(f"{out}: {points:,} point{'s' * (points != 1)} in {seconds:.1f} s on the {result.attrs['engine']} engine")
    if drawn:
        save(plot(result, variable, limits=request.picture.get("limits")), picture, {"Software": _SIGNATURE})
    if not request.over:
        _print_point(result)


def _is_our_picture(path: Path) -> bool:
    """Whether a scan drew it, and nothing has saved it since."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f"Software\0{_SIGNATURE}".encode() in file.read(512)


def _print_point(result: xr.Dataset) -> None:
    for name, value in result.data_vars.items():
        if not any(value[dim].attrs.get("continuous") for dim in value.dims):
            print(f"{name} = {_in_words(value)}")


def _in_words(value: xr.DataArray) -> str:
    if "flag_meanings" in value.attrs and np.isfinite(value):
        return f"{int(value)} ({value.attrs['flag_meanings'].split()[int(value)]})"
    return ", ".join(f"{x:.10g}" for x in np.ravel(value))


def stem(store: Path) -> Path:
    store = store.resolve() if store.name in ("", "..") else store
    return store.with_suffix("") if store.suffix == ".zarr" else store


def check_picture(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"--out must end in one of {', '.join(_PICTURES)}, not {path.name!r}")
    check_new_file(path, overwrite)


def save(figure: Any, path: Path, metadata: dict[str, str] | None = None) -> None:
    import matplotlib.pyplot as plt

    with whole_file(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), metadata=metadata)
    plt.close(figure)
    print(path)


def plot_store(store: Path, words: list[str], limits: str | None, out: Path | None, overwrite: bool) -> None:
    result = open_store(store)
    names, asked = [str(name) for name in result.data_vars], [word for word in words if "=" not in word]
    if len(asked) > 1:
        raise InputError(f"plot draws one variable at a time, not {' and '.join(asked)}")
    variable = resolve("variable", asked[0], names) if asked else names[0]
    cuts = (word.split("=", 1) for word in words if "=" in word)
    at = {resolve("axis", name, map(str, result.dims)): value_of(text) for name, text in cuts}
    out = (out or Path(f"{stem(store)}-{variable}.png")).expanduser()
    check_picture(out, overwrite)
    span: Any = limits and tuple(map(value_of, limits.split(":")))
    save(plot(result, variable, at=at, limits=span), out)


def simulate_model(model: str, overwrite: bool, values: Any = (), out: Path | None = None, **settings: Any) -> None:
    request = Request(model_named(model))
    request.assign(values)
    if request.over:
        raise InputError(
            f"simulate follows one orbit, so {next(iter(request.over))} takes one value; for more, use scan"
        )
    if out:
        check_new_file(out := out.expanduser(), overwrite)
    orbit = simulate(request.model, **settings)
    if out and out.suffix.lower() in _PICTURES:
        save(plot(orbit), out)
        return
    columns = {"t": orbit["t"].values}
    for name in orbit.attrs["states"]:
        rows = orbit[name].values
        columns |= (
            {name: rows} if rows.ndim == 1 else {f"{name}[{i}]": x for i, x in enumerate(rows.reshape(len(rows), -1).T)}
        )
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
    with out.open("w", newline="", encoding="utf-8") if out else nullcontext(sys.stdout) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([f"{t:.15g}", *row] for t, *row in zip(*columns.values(), strict=True))
    if out:
        print(f"{out}: {orbit.sizes['t']:,} rows")
