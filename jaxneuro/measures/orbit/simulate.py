"""The orbit itself."""

import logging
import math

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax

from ...analyses.calls import compiled, kept
from ...core import parameters
from ...core.errors import InputError, check_number
from ...core.labels import label_for, title_for
from ...core.model import check_domain
from ...core.precision import using
from ...core.status import Status
from ...dynamics.integration.stepper import Point
from ...dynamics.solvers.clock import Clock
from ...dynamics.systems.flows import Flow
from ...dynamics.systems.maps import Map
from ...dynamics.systems.media import Medium
from ...dynamics.systems.system import Solving, System
from ...numerics.vectors import real
from .runs import plan_run, step_domain

_log = logging.getLogger("jaxneuro")
#: The most numbers in a result, which are 2 GB in float64.
_MOST_VALUES = 2**28
#: The fewest rows by default: enough to draw each spike of a long run, and for a medium, to draw a space-time picture.
_ROWS, _MEDIUM_ROWS = 1e4, 200
#: A duration that is a whole number of rows, but for this relative rounding, gets its last row.
_ROUNDING = 1e-12


def simulate(
    model: System,
    *,
    duration: float | None = None,
    transient: float = 0,
    every: float | None = None,
    solver: str | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    precision: int = 64,
) -> xr.Dataset:
    """The orbit, as a Dataset along `t` with the state variables and the auxiliary ones.

    Args:
        duration: the time, or number of steps, that is recorded. By default, the model's own.
        transient: the time that is skipped first.
        every: the time between rows. By default one step of a map or of a fixed-step solver, and
            otherwise a round number that gives 10 000 rows or more. A cable or other medium gets 200 or more.

    The other arguments are those of `Observe` and `scan`. A row at the time of a kick shows the state
    before it. If the orbit fails, its rows are NaN from there on, and the attribute `status` says why.
    """
    check_number("transient", transient, zero=True)
    check_number("duration", duration)
    check_number("every", every, whole=isinstance(model, Map))
    if solver is None and isinstance(model, Flow) and model.defaults.foreign:  # one orbit is run as its file says
        solver = model.defaults.adaptive_solver if rtol else model.defaults.solver
    solving = Solving(solver, dt, rtol, atol, max_steps)
    with using(precision):
        stepper, transient, duration = plan_run(model, transient, duration, solving, apart=())
        check_domain(model, more=lambda model: step_domain(model, solving))
        fixed = 1 if isinstance(model, Map) else None if "rtol" in stepper.settings() else stepper.settings()["dt"]
        if isinstance(model, Medium) and not isinstance(model, Map):
            every = every or 10.0 ** math.floor(math.log10(duration / _MEDIUM_ROWS))
        spacing = float(every or fixed or 10.0 ** math.floor(math.log10(duration / _ROWS)))
        rows = math.floor(duration / spacing * (1 + _ROUNDING)) + 1
        if rows * stepper.space.dimension > _MOST_VALUES:
            raise InputError(f"{rows:,} rows are too many to hold; record fewer with a larger `every`")
        times = transient + spacing * np.arange(rows)
        values = parameters.numbers(model)
        skeleton = parameters.assign(model, dict.fromkeys(values))

        def record(values: dict[str, Array], clocks: Clock) -> tuple[dict[str, Array], Array]:
            stepper = plan_run(parameters.assign(skeleton, values), transient, duration, solving, apart=())[0]

            def row(point: Point, time: Clock) -> tuple[Point, tuple[dict[str, Array], Array]]:
                point = stepper.run_to(point, time)
                status, space = stepper.status(point), stepper.space
                auxiliary = space.auxiliary(point.clock.t, point.state)
                named = {**auxiliary, **dict(zip(space.whole.names, space.spread(point.state), strict=True))}
                return point, (jax.tree.map(lambda x: jnp.where(status == 0, x, jnp.nan), named), status)

            return lax.scan(row, stepper.start(), clocks)[1]

        rounded = real(times)
        clocks = Clock(rounded, real(times - np.asarray(rounded)))
        code = ("simulate", solving, transient, duration, rows)
        function = kept(code, skeleton, values, lambda: compiled(record, values, clocks))
        columns, statuses = jax.device_get(function(values, clocks))
    if "t" in columns:
        raise InputError("t is the time, so no variable can have that name")
    status = Status(int(statuses[-1]))
    if status:
        _log.warning("the orbit failed by t = %g (%s); its later values are NaN", times[statuses != 0][0], status.words)
    return _dataset(model, stepper.space.whole.names, times, columns, status)


def _dataset(
    model: System, names: list[str], times: np.ndarray, columns: dict[str, np.ndarray], status: Status
) -> xr.Dataset:
    unit = f" ({model.time_unit})" if model.time_unit else ""
    coords = {"t": ("t", times.astype(int), {"label": "step"})}
    if not isinstance(model, Map):
        coords = {"t": ("t", times, {"label": f"$t${unit}"})}
    if isinstance(model, Medium):
        coords["x"] = ("x", (np.arange(model.sites) + 0.5) * float(model.spacing()), {"label": label_for(model, "x")})

    def dims(name: str) -> tuple[str, ...]:
        if isinstance(model, Medium) and columns[name].shape[1:] == (model.sites,):
            return "t", "x"
        return "t", *(f"{name}_{i}" for i in range(columns[name].ndim - 1))

    return xr.Dataset(
        {n: (dims(n), columns[n], {"label": label_for(model, n)}) for n in dict.fromkeys([*names, *columns])},
        coords,
        {"model": parameters.name_of(model), "title": title_for(model), "status": int(status), "states": names},
    )
