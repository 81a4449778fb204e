"""The asymptotic phase of a state, and its level curves."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

import contourpy
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax

from ..analyses.analysis import Analysis, Variable
from ..analyses.derivatives import by_forward_mode
from ..core import parameters
from ..core.errors import InputError, check_number, plain_float
from ..core.model import Model
from ..core.status import conclude
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Solving
from .cycle import Cycle, Oscillator
from .inputs import Origin, OriginLike, input_of, origin_from

#: Only the period, the origin and one adjoint of the cycle are used, so a few segments are enough.
_SEGMENTS = 16
#: The offset from an isochron also changes sign half a cycle away, where it wraps. Contours are drawn only where it is
#: below this, which is midway between the two.
_MAX_OFFSET = 0.25


class AsymptoticPhase(Analysis):
    """`phase`: that of the point on the cycle with which the orbit from `initial` ends up in step, in cycles.

    Args:
        origin: what counts as phase 0, as for `PhaseResponse`.
        start: `{variable: value}`, a state that leads to the cycle. By default, the class's own `initial`.
        transient, duration, solver, rtol: as for `PhaseResponse`.

    Scan it over two initial values, and `isochrons` gives its level curves. The cycle is found once for the whole
    plane. The phase is NaN where the orbit goes elsewhere, or needs more than 2000 periods to arrive.
    """

    origin: Origin = eqx.field(static=True)
    start: tuple[tuple[str, float], ...] = eqx.field(static=True)
    transient: float | None = eqx.field(static=True, converter=plain_float)
    duration: float | None = eqx.field(static=True, converter=plain_float)
    solving: Solving = eqx.field(static=True)

    forward_mode: ClassVar[bool] = True

    def __init__(
        self,
        *,
        origin: OriginLike = None,
        start: Mapping[str, float] | None = None,
        transient: float | None = None,
        duration: float | None = None,
        solver: str | None = None,
        rtol: float | None = None,
    ) -> None:
        if not isinstance(start, Mapping | None):
            raise InputError(f"start must map variables to values, as in {{'v': 0.5}}, not {start!r}")
        self.origin, self.start = origin_from(origin), tuple(dict(start or {}).items())
        self.transient, self.duration, self.solving = transient, duration, Solving(solver, rtol=rtol)

    def _at_start(self, model: Model) -> Model:
        """The model with a starting state that owes nothing to its own, which may be scanned."""
        default = next((field.default for field in dataclasses.fields(model) if field.name == "initial"), None)
        own = {} if default is dataclasses.MISSING else parameters.numbers({"initial": default})
        known = own | {f"initial.{parameters.spelled(model, name)}": value for name, value in self.start}
        for path in parameters.numbers(model):
            if path.split(".")[0] == "initial" and path not in known:
                raise InputError(f"{path} has no default, so give a start that leads to the cycle")
        return parameters.replace(model, known)

    def variables(self, model: Model) -> dict[str, Variable]:
        # Both calls are made for their checks.
        Oscillator(model, self.origin, self.solving)
        self._at_start(model)
        return {"phase": Variable("asymptotic phase", r"\Phi", "cycles", style="cyclic")}

    def evaluate(self, model: Model) -> dict[str, Array]:
        self.variables(model)

        def find(model: Flow) -> Cycle:
            oscillator = Oscillator(model, self.origin, self.solving)
            return oscillator.cycle(
                input_of(oscillator.stepper, None), _SEGMENTS, None, (self.transient, self.duration)
            )

        def phase(both: tuple[Model, Cycle]) -> dict[str, Array]:
            oscillator = Oscillator(both[0], self.origin, self.solving)
            found = oscillator.phase_of(oscillator.space.initial, both[1])
            # A phase just below 0 is raised to it, and keeps its derivative.
            return conclude({"phase": found - lax.stop_gradient(jnp.minimum(found, 0))}, both[1].status.astype(int))

        return by_forward_mode(phase, (model, by_forward_mode(find, self._at_start(model))))


def isochrons(result: xr.Dataset | xr.DataArray, count: int = 10) -> dict[float, list[np.ndarray]]:
    """The isochrons at `count` even phases, from a scan of `AsymptoticPhase` over two axes.

    Each phase has a list of lines, and each line has one row for each point, with the axes as its columns. They
    are interpolated on the grid, and left out where the phase changes by more than a quarter cycle in one cell.
    """
    check_number("count", count, whole=True)
    phase = result.get("phase") if isinstance(result, xr.Dataset) else result
    if not isinstance(phase, xr.DataArray) or phase.ndim != 2 or min(phase.shape) < 2:
        raise InputError("isochrons needs a scan of AsymptoticPhase over two axes")
    x, y = (phase[dim].values for dim in phase.dims)

    def contours(level: float) -> list[np.ndarray]:
        offset = (phase.values.T - level + 0.5) % 1 - 0.5
        near = np.ma.array(offset, mask=~(abs(offset) < _MAX_OFFSET))
        return [np.asarray(line) for line in contourpy.contour_generator(x, y, near).lines(0)]

    return {float(level): contours(level) for level in np.arange(count) / count}
