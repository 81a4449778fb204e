"""The orbit of one point of a result, and its picture."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..core.model import Model
from ..core.precision import using
from ..dynamics.systems.current_step import CurrentStep
from ..dynamics.systems.maps import Map
from ..dynamics.systems.system import System
from ..files.recorded import Record, noise_options, solver_options
from ..measures.orbit.report import STIMULI
from ..measures.simulate import simulate
from ..phase.waves import WaveModel
from ..plotting.plot import plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: An orbit is drawn over at most so many spikes, unless two periods hold more.
_SHOWN_SPIKES = 100
#: The steps of a map that can be told apart in a panel, and the samples of a flow, which must resolve each spike.
_SHOWN_STEPS, _SAMPLES = 100, 10_000
#: The wavenumbers at which a dispersion relation is drawn: from, to and count.
_WAVENUMBERS = (0, 20, 400)
#: Its times are rounded to so many digits of its length, since they are printed in a command.
_TIME_DIGITS = 3
#: These digits keep a product of decimals, and drop its rounding error.
_CLEAN_DIGITS = 15
_ONCE = STIMULI.index("once")
#: The arguments of `simulate`.
Options = dict[str, Any]


def _end_of_run(model: System, point: xr.Dataset) -> tuple[float, float]:
    """The transient and the duration that show the end of a run which went on until it was decided."""
    end, own = float(point.get("run_time", np.nan)), model.defaults
    if not end > 0 or point.get("stimulus", 0) == _ONCE:
        return own.transient, own.duration
    if isinstance(model, Map):
        return end, min(own.duration, _SHOWN_STEPS)
    shown = min(end / 2, _SHOWN_SPIKES / rate) if (rate := float(point.get("rate", 0))) > 0 else end / 2
    shown = max(shown, 2 * float(np.nan_to_num(point.get("period", 0))))
    digits = _TIME_DIGITS - math.ceil(math.log10(shown))
    return round(max(end - shown, 0), digits), round(shown, digits)


def _times(model: System, transient: float, duration: float, dt: float | None) -> Options:
    """A map shows its last steps. A row ends a step, so rows lie a whole number of fixed steps apart."""
    if isinstance(model, Map):
        times = {"transient": transient + max(duration - _SHOWN_STEPS, 0), "duration": min(duration, _SHOWN_STEPS)}
    elif dt:
        every = dt * max(round(duration / _SAMPLES / dt), 1)
        times = {"transient": dt * round(transient / dt), "duration": max(duration, every), "every": every}
    else:
        times = {"transient": transient, "duration": duration, "every": duration / _SAMPLES}
    return {name: float(f"{time:.{_CLEAN_DIGITS}g}") for name, time in times.items() if time}


def orbit_options(model: Model, record: Record, point: xr.Dataset) -> Options:
    """Those that show what the scan measured at this point."""
    settings = record["settings"] | solver_options(record["settings"])
    options = {key: settings[key] for key in ("solver", "dt", "rtol", "atol") if settings.get(key)}
    cell = model.cell if isinstance(model, CurrentStep) else model
    if "step_share" in settings and isinstance(cell, System) and cell.defaults.foreign and point.get("dt", 0) > 0:
        options["dt"] = float(point["dt"])  # under noise the scan chose this step, and `simulate` would take the file's
    if isinstance(model, System):
        transient, duration = settings.get("transient") or 0, settings.get("duration") or model.defaults.duration
        transient, duration = _end_of_run(model, point) if "budget" in settings else (transient, duration)
        if "until" in settings and point.get("run_time", 0) > 0:
            duration = float(point["run_time"])
        options |= _times(model, transient, duration, None if "rtol" in options else options.get("dt"))
    options |= {"seed": seed} if (seed := noise_options(record).get("seed")) else {}
    return options | {"spike": tuple(settings["spike"].values()) if settings.get("spike") else True}


def orbit_of(model: Any, options: Options) -> xr.Dataset:
    """For a network it is the dispersion relation. The attribute `watched` names the variable of the spikes."""
    if isinstance(model, WaveModel):
        with using(64):
            p = np.linspace(*_WAVENUMBERS)
            return xr.Dataset({"growth": ("p", np.real(model.dispersion(p)))}, {"p": p})
    orbit, cell = simulate(model, **options), model.cell if isinstance(model, CurrentStep) else model
    threshold = cell.spike() if options["spike"] is True else options["spike"]
    return orbit.assign_attrs(watched=threshold[0]) if threshold and threshold[0] in orbit else orbit


def draw_orbit(ax: "Axes", orbit: xr.Dataset) -> None:
    if "t" in orbit.dims:
        plot(orbit, orbit.attrs.get("watched"), ax=ax)
        ax.set_title("")
    else:
        ax.plot(orbit["p"], orbit["growth"], linewidth=1)
        ax.axhline(0, color="0.5", linewidth=0.6)
        ax.set(xlabel="wavenumber $p$", ylabel=r"Re $\lambda(p)$")
