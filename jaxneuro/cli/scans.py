"""The commands `run` and `scan`."""

import itertools
import logging
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..analyses.analysis import Analysis
from ..core import parameters
from ..core.compilation import remembering
from ..core.errors import InputError
from ..core.outputs import check_new_file
from ..core.precision import using
from ..core.text import resolve, value_of
from ..files.loading import model_named
from ..files.options import OVERLAYS, SCANNING, SHAPING
from ..files.recorded import read_recorded
from ..files.request import Request
from ..files.sweep import find_sweep, read_sweep, shipped
from ..measures.orbit.observe import Observe
from ..plotting.plot import check_limits, plot
from ..plotting.selection import point_in_words
from ..plotting.trials import mean_of
from ..scanning import estimate, scan
from ..scanning.audit import AUDIT_KEY, Audit
from ..scanning.cluster import connected
from ..scanning.gradients import FLAG
from ..scanning.layout import storable
from ..scanning.limits import check_disk
from ..scanning.ownership import check_destination
from ..scanning.plan import adapted, checked_grid
from ..scanning.store import open_store
from . import catalogue
from .pictures import PICTURES, save, stem

_log = logging.getLogger("jaxneuro")
#: A scan writes this into its picture, so that it may later replace its own picture and no other.
_SIGNATURE = "jaxneuro scan"
#: Matplotlib writes a PNG's text before its pixels, so the signature lies within this many bytes.
_HEADER_BYTES = 512
#: Exact values are worked out one by one, at so many points along each axis, which gives smooth contours.
_CONTOUR_POINTS = 40


def run(sweep: Path, **arguments: Any) -> None:
    out = arguments.pop("out", None)
    if sweep.is_dir() and (sweep.name not in shipped() or (sweep / "zarr.json").exists()):
        _scan(read_recorded(open_store(sweep), sweep), out or sweep, True, **arguments)
    else:
        sweep = find_sweep(sweep)
        _scan(read_sweep(sweep), out or Path(f"{sweep.stem}.zarr"), bool(out), **arguments)


def scan_model(model: str, **arguments: Any) -> None:
    request, out = Request(model_named(model)), arguments.pop("out", None)
    request.build({name: arguments.pop(name) for name in SHAPING if name in arguments})
    _scan(request, out or Path(f"{parameters.name_of(request.model).replace(' ', '-')}.zarr"), bool(out), **arguments)


def _override(
    request: Request, values: list[str], measure: Sequence[str] = (), option: Sequence[str] = (), **settings: object
) -> None:
    """Applies the command line to a request, and drops the parts of its picture that no longer fit."""
    axes = list(request.over)
    request.build({name: settings.pop(name) for name in SHAPING if name in settings})
    request.assign(values)
    if measure:
        request.measure(measure)
    if measure or "derivative" in settings:
        request.picture = {}
    if list(request.over) != axes:
        request.picture = {key: value for key, value in request.picture.items() if key not in (*OVERLAYS, "contours")}
    for word in option:
        path, equals, text = word.partition("=")
        if not equals:
            raise InputError(f"expected an option such as samples.count=200, not {word!r}")
        request.set_option(path, value_of(text))
    # A step asked for here replaces the file's tolerance, and the other way round.
    if not {"dt", "rtol"}.isdisjoint(settings):
        request.settings = {k: v for k, v in request.settings.items() if k not in ("dt", "rtol", "atol")}
    request.settings |= settings
    request.place_points()


def _drawn(request: Request, analysis: Analysis) -> list[str]:
    """The variables of the picture, if there is one."""
    with using(64):
        described = analysis.variables(request.model)
        if isinstance(analysis, Observe):
            _log.info("%s", catalogue.run_in_words(request.model, analysis))
    by, picture = request.pick(SCANNING).get("derivatives", []), request.picture
    slopes = {f"d_{name}_d_{path}": own for name, own in described.items() if own.is_smooth for path in by}
    asked = picture.get("variable", next(iter(slopes or described)))
    described = {storable(name): own for name, own in (described | slopes).items()}
    known = [*described, "status", *[FLAG] * bool(by)]
    asked = asked if isinstance(asked, list) else [asked]
    names = [resolve("variable", storable(str(name)), known) for name in asked]
    check_limits(picture.get("limits"))
    if "contours" in picture and not callable(getattr(request.model, str(picture["contours"]), None)):
        raise InputError(
            f"contours must name a method of the model that gives exact values, not {picture['contours']!r}"
        )
    for kind, count in (("curves", 2), ("branch", 1), ("contours", 2)):
        if kind in picture and not len(request.over) == len(request.axes) == count:
            raise InputError(f"[{kind}] needs a scan over {count} of the parameters")
    return names if request.over or all(name in described and described[name].ticks for name in names) else []


def _overlay(request: Request, result: xr.Dataset) -> object:
    if "curves" in request.picture:
        from ..bifurcation.plane import curves  # SciPy comes with these, and most scans do without it

        return curves(request.model, result, **request.picture["curves"])
    if "branch" in request.picture:
        from ..bifurcation.diagram import branch

        spans = {name: (float(values.min()), float(values.max())) for name, values in request.axes.items()}
        return branch(request.model, spans, **request.picture["branch"])
    return _exact_values(request, result) if "contours" in request.picture else None


def _exact_values(request: Request, result: xr.Dataset) -> xr.Dataset:
    """What the model's method gives on a coarser grid over the same plane."""
    axes = {
        name: x[np.unique(np.linspace(0, len(x) - 1, _CONTOUR_POINTS).astype(int))] for name, x in request.axes.items()
    }
    places = (dict(zip(axes, map(float, values), strict=True)) for values in itertools.product(*axes.values()))
    rows = [getattr(request.model.replace(place), request.picture["contours"])() for place in places]
    dims, shape = result["status"].dims[:2], [len(x) for x in axes.values()]
    values = {name: (dims, np.reshape([row[name] for row in rows], shape)) for name in rows[0]}
    return xr.Dataset(
        values, dict(zip(dims, axes.values(), strict=True)), {"title": request.picture["contours"].capitalize()}
    )


@remembering()
def _scan(request: Request, out: Path, named: bool, overwrite: bool, dry_run: bool = False, **changes: Any) -> None:
    """Unless the store was `named`, one point with no picture is only printed."""
    began, out, scheduler = time.perf_counter(), out.expanduser(), changes.pop("scheduler", None)
    _override(request, **changes)
    analysis, options = request.analysis(), request.pick(SCANNING)
    if isinstance(analysis, Observe):
        with using(options.get("precision", 64)):
            checked_grid(request.model, analysis, request.over, options.get("carry"))
            analysis = adapted(
                request.model, analysis, request.over, options.get("engine", "auto"), options.get("common_noise", False)
            )
    names = _drawn(request, analysis)
    if dry_run:
        options.pop("audit", None)
        print(needs := estimate(request.model, analysis, request.over, **options))
        check_disk(out, needs.bytes)
        return
    if not named and not names:
        print(*point_in_words(mean_of(scan(request.model, analysis, {}, **options))), sep="\n")
        return
    if out.suffix.lower() in (*PICTURES, ".csv"):
        raise InputError(f"--out names a store, such as {out.stem}.zarr; the picture is written beside it")
    picture = Path(f"{stem(out)}.png")
    check_destination(out, overwrite)
    if names:
        check_new_file(picture, overwrite or (out.exists() and _is_our_picture(picture)))
    try:
        with connected(scheduler) as client, _without_audit_line():
            result = scan(request.model, analysis, request.over, out=out, overwrite=overwrite, client=client, **options)
    except (KeyboardInterrupt, OSError):
        if (out / "status").exists():
            again = "the same command without --overwrite" if overwrite else "the same command"
            print(f"{out} keeps the chunks that were finished, and {again} carries on", file=sys.stderr)
        raise
    print(f"{out}: {_summary(result, time.perf_counter() - began)}")
    if names:
        figure = plot(result, names, limits=request.picture.get("limits"), overlay=_overlay(request, result))
        save(figure, picture, {"Software": _SIGNATURE})
    if not request.over:
        print(*point_in_words(mean_of(result)), sep="\n")


def _summary(result: xr.Dataset, seconds: float) -> str:
    points = result["status"].size
    line = f"{points:,} point{'s' * (points != 1)} in {seconds:.1f} s on the {result.attrs['engine']} engine"
    if AUDIT_KEY in result.attrs and (audit := Audit.from_json(result.attrs[AUDIT_KEY])).points:
        line += f"; {audit if audit.moved else f'audit: all {audit.points} sampled points agree'}"
    return line


@contextmanager
def _without_audit_line() -> Iterator[None]:
    """The closing line gives the audit, so the screen need not show it twice."""
    screens = [handler for handler in logging.getLogger().handlers if type(handler) is logging.StreamHandler]

    def is_not_audit(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith("audit:")

    for screen in screens:
        screen.addFilter(is_not_audit)
    try:
        yield
    finally:
        for screen in screens:
            screen.removeFilter(is_not_audit)


def _is_our_picture(path: Path) -> bool:
    """Whether a scan drew it, and nothing has saved it since."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f"Software\0{_SIGNATURE}".encode() in file.read(_HEADER_BYTES)
