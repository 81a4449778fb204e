"""The `Observe` analysis."""

from collections import Counter
from dataclasses import replace
from typing import Any

import equinox as eqx
from jax import Array

from ..core import parameters
from ..core.analysis import Search, Variable
from ..core.derivatives import Doubt, Qualified, frozen
from ..core.errors import InputError, check_number, unknown
from ..core.precision import is_double
from ..dynamics.system import Solving, Threshold
from .following import ON_CYCLE, Run
from .measure import Measure, Orbit
from .runs import plan_run, step_domain, threshold_from
from .sensitivity import on_attractor


class Observe(Search):
    """An analysis that follows one orbit and feeds every measure from it.

    Args:
        measures: such as `Lyapunov()`, `Period()` and `Spikes()`.
        transient: the time (for a map, the number of steps) that is discarded first.
        duration: the time that is then measured. Both default to the model's own.
        spike: `(variable, level)` or a `Threshold`, in place of the model's own idea of a spike.
        solver: for a flow, "tsit5", "dop853", "rk4" or, if it is stiff, "rodas4".
        dt: a fixed step. Together with `rtol`, the longest adaptive step.
        rtol, atol: the tolerances of adaptive steps.
        max_steps: the steps after which a point is given up.
        on_cycle: what is done if the orbit proves periodic. With "whole", all that came before counts as
            transient, and the run ends on a whole number of cycles, so it may be somewhat longer than asked. With
            "stop", cycles are sought from the start, and the run ends soon after one is found. With "ignore", none is
            sought, and exactly the duration is measured.
    """

    measures: tuple[Measure, ...]
    transient: float | None = eqx.field(static=True)
    duration: float | None = eqx.field(static=True)
    spike: Threshold | None = eqx.field(static=True)
    solving: Solving = eqx.field(static=True)
    on_cycle: str = eqx.field(static=True)

    def __init__(
        self,
        *measures: Measure,
        transient: float | None = None,
        duration: float | None = None,
        spike: Threshold | tuple[str, float] | None = None,
        solver: str | None = None,
        dt: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        on_cycle: str = "whole",
    ) -> None:
        if not measures or not all(isinstance(measure, Measure) for measure in measures):
            raise InputError(f"Observe takes one or more measures, such as jn.Lyapunov(), not {measures!r}")
        check_number("transient", transient, zero=True)
        check_number("duration", duration)
        if on_cycle not in ON_CYCLE:
            raise unknown("on_cycle", on_cycle, ON_CYCLE)
        if on_cycle == "ignore" and (needy := [type(m).__name__ for m in measures if m.needs_cycles]):
            raise InputError(f"{needy[0]} needs to find cycles, so they cannot be ignored")
        self.on_cycle = on_cycle
        self.measures, self.transient, self.duration = measures, transient, duration
        self.spike, self.solving = threshold_from(spike), Solving(solver, dt, rtol, atol, max_steps)

    def _orbit(self, model: Any) -> tuple[Orbit, float, float]:
        stepper, transient, duration = plan_run(model, self.transient, self.duration, self.solving)
        threshold = self.spike or model.spike()
        return (Orbit(stepper, stepper.space.reader(threshold and threshold.variable), threshold), transient, duration)

    def variables(self, model: Any) -> dict[str, Variable]:
        orbit = self._orbit(model)[0]
        described = [item for measure in self.measures for item in measure.variables(orbit).items()]
        for name, count in Counter(name for name, _ in described).items():
            if count > 1:
                raise InputError(f"two measures both give {name}; keep one of them")
        return dict(described)

    def domain(self, model: Any) -> dict[str, Any]:
        return step_domain(model, self.solving)

    def settings(self, model: Any) -> dict[str, Any]:
        orbit, transient, duration = self._orbit(model)
        measures = {
            type(m).__name__: {k: leaf.value for k, leaf in parameters.leaves(m).items()} for m in self.measures
        }
        asked: dict[str, Any] = {"spike": self.spike._asdict()} if self.spike else {}
        asked |= {} if self.on_cycle == "whole" else {"on_cycle": self.on_cycle}
        return {"measures": measures, "transient": transient, "duration": duration, **asked, **orbit.stepper.settings()}

    def values(self, model: Any) -> dict[str, Array]:
        run = Run(self.measures, *self._orbit(model), on_cycle=self.on_cycle)
        return run.values(*run.follow())

    def qualified(self, model: Any) -> Qualified:
        orbit, transient, duration = self._orbit(model)
        if passing := [name for m in self.measures if m.passing for name in m.variables(orbit)]:
            return self.values(model), {
                name: int(Doubt.APERIODIC) for name in self.variables(model) if name not in passing
            }
        if self.on_cycle == "ignore":
            raise InputError("derivatives are those of the cycle that an orbit settles on, so cycles cannot be ignored")
        settings = orbit.stepper.settings()
        if "rtol" in settings:  # no error control covers the derivatives, so they get shorter steps
            rtol = min(settings["rtol"], 1e-10 if is_double() else 1e-6)
            finer = Solving(
                settings["solver"],
                settings.get("dt"),
                rtol,
                settings["atol"] * rtol / settings["rtol"],
                100 * settings["max_steps"],
            )
            orbit = replace(orbit, stepper=model.stepper(finer, transient + duration))
        return on_attractor(Run(self.measures, *self._orbit(frozen(model)), on_cycle=self.on_cycle), orbit)
