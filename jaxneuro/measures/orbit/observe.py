"""The `Observe` analysis."""

import copy
import logging
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...analyses.analysis import CARRIED, Analysis, Search, Stricter, Values, Variable
from ...analyses.derivatives import Doubt, Qualified, frozen
from ...core import parameters
from ...core.aliases import Flag
from ...core.errors import InputError, check_number, plain_float, plain_int, unknown
from ...core.model import Model
from ...core.precision import is_double
from ...dynamics.fields.stimulus import stimulus_of
from ...dynamics.integration.delays import DelayStepper
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.systems.current_step import CurrentStep
from ...dynamics.systems.delays import has_delays, refuse_delays
from ...dynamics.systems.system import Solving, System, Threshold, UsualTime, refuse_noise, threshold_from
from ...numerics.vectors import choose, real
from ..conduction import Conduction
from ..grazing import Grazing
from ..measure import Measure, Orbit, is_built_in
from ..noisy import under_noise
from ..probe import Probe
from ..regime import Regime, RerunRegime
from . import comparison, report, under_noise as noisy
from .carrying import carried_shape, continuing, handed_on
from .following import ON_CYCLE, Observed, Run
from .given_times import for_given_times
from .history import with_history
from .ladder import Ladder
from .one_step import seed_of, with_least_step
from .runs import finer_steps, keyed, plan_run, step_domain, step_inputs, steps_ceiling, with_step_inputs
from .sensitivity import on_attractor
from .settling import Effort, until_decided
from .spike_level import choose_spike
from .survey import Survey
from .tangent_doubts import may_blow_up
from .until_verdict import MOST_STEPS, until_verdict

#: The steps of a scan's first round, which most cycles and equilibria need no more than, for a flow and for a map.
_FIRST_ROUND = {True: 2**14, False: 2**11}
#: Each round allows this many times more. A point starts afresh in each, and the rounds that cut it short waste at
#: most 8/7 of the steps that it needs.
#: There are at most so many rounds, and each allows less than the budget divided by `_ROUND_DIVISOR`, or it would save
#: little.
_ROUND_GROWTH, _MOST_ROUNDS, _ROUND_DIVISOR = 8, 8, 2
#: The default budget is for up to so many variables. A larger model gets less in proportion, down to this share.
_SMALL_MODEL, _LEAST_BUDGET = 64, 0.02
#: `max_steps` is at least this many budgets, so that a point which overruns its budget ends unsettled and does not
#: fail.
_STEP_HEADROOM = 4
#: No error control covers the derivatives, so they get shorter steps: a tolerance of at most this in float64 and in
#: float32, and this many times the `max_steps`.
_DERIVATIVE_RTOL_64, _DERIVATIVE_RTOL_32, _DERIVATIVE_STEPS = 1e-10, 1e-6, 100
#: On the way to a blow-up, the derivative of a tangent loses about three more digits.
_BLOW_UP_RTOL = 1e-13
#: The input that is 1 if a map's run may end once its cycle repeats exactly. With 0, a scan can recognise the points
#: in a store that a release without that short cut began.
_SKIPS_REPEATS = "skips repeats"


class _Plan(NamedTuple):
    orbit: Orbit
    measures: tuple[Measure, ...]
    transient: float
    duration: float
    #: None unless each point runs until it is decided.
    budget: int | None


class Observe(Search):
    """An analysis that follows one orbit and feeds every measure from it.

    With neither time given, the orbit runs until its answer is decided. Every result has `settled`, which is 1 if
    the transient was over, and `run_time`, the time or the steps for which the orbit was followed.

    Args:
        measures: such as `Lyapunov()`, `Period()` and `Spikes()`.
        transient: the time (for a map, the number of steps) that is discarded first.
        duration: the time that is then measured. If only one of the two is given, the other is the model's own.
        budget: with no times given, about how many steps a point may take before it is left unsettled. By default
            5 000 000 for a flow, and 200 000 for a map.
        spike: `(variable, level)`, "v=-20" or a `Threshold`, in place of the model's own idea of a spike. If neither
            gives one, it is chosen from what the model does.
        solver: for a flow, "tsit5", "dop853", "rk4", "rodas4" if it is stiff, or "auto", which finds that out.
        dt: a fixed step. Together with `rtol`, the longest adaptive step.
        rtol, atol: the tolerances of adaptive steps. By default `atol` follows each variable's own scale.
        max_steps: the steps after which a point fails.
        on_cycle: what is done if the orbit proves periodic within given times. With "whole", all that came before
            counts as transient, and the run ends on a whole number of cycles, so it may be somewhat longer than
            asked. With "stop", cycles are sought from the start, and the run ends soon after one is found. With
            "ignore", none is sought, and exactly the duration is measured. With either, times that are not given
            are the model's own.
        history: for a model with delays, the steps in one delay that a point has room to remember. By default a sample
            of the points shows how many are needed.
    """

    measures: tuple[Measure, ...]
    transient: float | None = eqx.field(static=True, converter=plain_float)
    duration: float | None = eqx.field(static=True, converter=plain_float)
    spike: Threshold | None = eqx.field(static=True)
    solving: Solving = eqx.field(static=True)
    on_cycle: str = eqx.field(static=True)
    budget: int | None = eqx.field(static=True, converter=plain_int)

    def __init__(
        self,
        *measures: Measure,
        transient: float | None = None,
        duration: float | None = None,
        spike: Threshold | tuple[str, float] | str | None = None,
        solver: str | None = None,
        dt: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        on_cycle: str = "whole",
        budget: int | None = None,
        history: int | None = None,
    ) -> None:
        if not measures or not all(isinstance(measure, Measure) for measure in measures):
            raise InputError(f"Observe takes one or more measures, such as jn.Lyapunov(), not {measures!r}")
        check_number("transient", transient, zero=True)
        check_number("duration", duration)
        check_number("budget", budget, whole=True)
        if on_cycle not in ON_CYCLE:
            raise unknown("on_cycle", on_cycle, ON_CYCLE)
        if on_cycle == "ignore" and (needy := [type(m).__name__ for m in measures if m.needs_cycles]):
            raise InputError(f"{needy[0]} needs to find cycles, so they cannot be ignored")
        apart = [type(m).__name__.lower() for m in measures if isinstance(m, Probe) and not m.is_sociable]
        if apart and len(apart) < len(measures):
            raise InputError(
                f"{apart[0]} does an experiment of its own, which other measures cannot share; run them apart"
            )
        if any(m.passing for m in measures if isinstance(m, Probe)) and (transient, duration) != (None, None):
            raise InputError("the start and end of a response are its times, so it takes no transient or duration")
        self.on_cycle, self.budget = on_cycle, budget and int(budget)
        self.measures, self.transient, self.duration = measures, transient, duration
        self.spike, self.solving = threshold_from(spike), Solving(solver, dt, rtol, atol, max_steps, history=history)
        if budget and not self._chooses_times:
            raise InputError(
                "a budget is for a run that goes on until it is decided, so it cannot be combined with a transient, "
                "a duration, on_cycle or conduction"
            )

    @property
    def _chooses_times(self) -> bool:
        given = self.transient is not None or self.duration is not None
        return not given and self.on_cycle == "whole" and not any(m.passing for m in self.measures)

    @property
    def _reads_level(self) -> bool:
        return any(m.counts_spikes or m.needs_level for m in self.measures)

    @property
    def _probes(self) -> list[Probe]:
        return [measure for measure in self.measures if isinstance(measure, Probe)]

    def followed(self, model: Model) -> Model:
        """The model whose orbit is followed. For a probe it is the cell inside."""
        return [model, *(probe.followed(model) for probe in self._probes)][-1]

    @property
    def _own_window(self) -> tuple[float, float] | None:
        return next(filter(None, (probe.own_window() for probe in self._probes)), None)

    @property
    def _times_pulse(self) -> bool:
        return any(isinstance(measure, Conduction) for measure in self.measures)

    def _times(self, model: Model) -> tuple[float | None, float | None]:
        """The usual transient would discard the pulse that is to be timed."""
        is_usual = self.transient is None and isinstance(model, System) and type(model.defaults.transient) is UsualTime
        return self._own_window or (0 if is_usual and self._times_pulse else self.transient, self.duration)

    def _awaits_pulse(self, plan: _Plan) -> bool:
        """Whether the run lasts until a pulse has its verdict. Under noise or with delays, rest is not recognised."""
        stepper, model = plan.orbit.stepper, plan.orbit.stepper.space.model
        if not self._times_pulse or stepper.is_noisy or has_delays(model) or model.counts_steps:
            return False
        is_usual = all(type(time) is UsualTime for time in (model.defaults.transient, model.defaults.duration))
        return is_usual and self.transient is None and self.duration is None

    def _apart(self, asked: Model) -> tuple[str, ...] | None:
        """The variables that are named. A measure of the user's may read any by its place, so then none is bundled."""
        if not isinstance(model := self.followed(asked), System) or not all(map(is_built_in, self.measures)):
            return None
        threshold = self.spike or model.spike()
        named = [threshold and threshold.variable, *(value for m in self.measures for value in vars(m).values())]
        named += [name for probe in self._probes for name in probe.names(asked)]
        return tuple(name for name in named if isinstance(name, str))

    def _plan(self, asked: Model) -> _Plan:
        model = self.followed(asked)
        stepper, transient, duration = plan_run(model, *self._times(model), self.solving, self._apart(asked))
        assert isinstance(model, System)
        threshold = self.spike or model.spike()
        orbit = Orbit(stepper, stepper.space.reader(threshold and threshold.variable), threshold, asked)
        if isinstance(stepper, DelayStepper):
            read = [m.tangents(orbit) for m in self.measures if not isinstance(m, Regime)]
            orbit = replace(orbit, stepper=stepper.resolving(max(read, default=0)))
        is_own = all(probe.is_sociable for probe in self._probes)  # whether the run's spikes are the ones measured
        watches = threshold and self._reads_level and not orbit.reader.turn and is_own
        smooth = stepper.neutral and not stepper.jumps
        peaks_found = bool(smooth and orbit.reader.place is not None and self.on_cycle != "ignore")
        budget = None
        if self._chooses_times and not model.counts_steps:
            share = min(max(_SMALL_MODEL / stepper.space.dimension, _LEAST_BUDGET), 1)
            budget = self.budget or round(stepper.budget * share)
        if stepper.is_noisy:
            return _Plan(orbit, tuple(under_noise(m, orbit) for m in self.measures), transient, duration, budget)
        measures = (RerunRegime.in_place_of(measure, orbit) for measure in self.measures)
        return _Plan(orbit, (*measures, *[Grazing(peaks_found)] * bool(watches)), transient, duration, budget)

    def variables(self, model: Model) -> dict[str, Variable]:
        plan = self._plan(model)
        described = [item for measure in plan.measures for item in measure.variables(plan.orbit).items()]
        described += report.variables(plan.orbit, plan.budget, self.fed is not None, self._times_pulse).items()
        for name, count in Counter(name for name, _ in described).items():
            if count > 1 and name not in report.NAMES:
                raise InputError(f"two measures both give {name}; keep one of them")
        # Where a user's measure gives a name that `report` gives too, the measure keeps it.
        return {name: next(v for own, v in described if own == name) for name, _ in described}

    def domain(self, model: Model) -> dict[str, Flag]:
        return step_domain(self.followed(model), self.solving)

    def _step_settings(self, plan: _Plan) -> dict[str, Any]:
        settings = plan.orbit.stepper.settings()
        budget = MOST_STEPS if self._awaits_pulse(plan) else plan.budget
        if budget and isinstance(plan.orbit.stepper, FlowStepper) and not self.solving.max_steps:
            settings["max_steps"] = min(max(settings["max_steps"], _STEP_HEADROOM * budget), steps_ceiling())
        return settings

    def settings(self, model: Model) -> dict[str, Any]:
        plan = self._plan(model)
        measures = {
            type(m).__name__: m.options() if isinstance(m, Probe) else parameters.by_path(m) for m in self.measures
        }
        # With a budget, the two times are only the first guesses.
        settings = {"measures": measures, "transient": plan.transient, "duration": plan.duration}
        settings = {"measures": measures} if self._own_window else settings
        settings = {"measures": measures, "until": "verdict"} if self._awaits_pulse(plan) else settings
        settings |= {"budget": plan.budget} if plan.budget else {}
        settings |= {"spike": self.spike._asdict()} if self.spike else {}
        settings |= {} if self.on_cycle == "whole" else {"on_cycle": self.on_cycle}
        return settings | self._step_settings(plan)

    def _inputs(self, plan: _Plan) -> dict[str, float]:
        steps = {name: float(self._step_settings(plan)[name]) for name in step_inputs(plan.orbit.stepper)}
        effort = {"budget": float(plan.budget), "allowance": math.inf} if plan.budget else {}
        effort |= {_SKIPS_REPEATS: 1.0} if self._may_skip_repeats(plan) else {}
        return {"transient": plan.transient, "duration": plan.duration, "patience": 1.0, **effort, **steps}

    def _may_skip_repeats(self, plan: _Plan) -> bool:
        """For a map with given times. A spike variable that is auxiliary may read the time."""
        orbit, stepper = plan.orbit, plan.orbit.stepper
        if plan.budget or not stepper.closes_at_rest or stepper.is_noisy or self.on_cycle == "ignore":
            return False
        return orbit.reader.place is not None and all(
            is_built_in(m) and m.ignores_repeats(orbit) for m in plan.measures
        )

    def as_released(self, model: Model) -> list[dict[str, float]]:
        return [{_SKIPS_REPEATS: 0.0}] if _SKIPS_REPEATS in self.inputs(model) else []

    def inputs(self, model: Model) -> dict[str, float]:
        return self._inputs(self._plan(model))

    def carried(self, model: Model) -> jax.ShapeDtypeStruct:
        if passing := [type(measure).__name__.lower() for measure in self.measures if measure.passing]:
            raise InputError(f"{passing[0]} measures what follows the model's own start, so it cannot carry a state")
        return carried_shape(self._plan(model).orbit.stepper)

    def rounds(self, model: Model) -> list[dict[str, float]]:
        plan = self._plan(model)
        if plan.orbit.stepper.is_noisy:  # no point ends much sooner than the others
            return []
        first = _FIRST_ROUND[isinstance(plan.orbit.stepper, FlowStepper)]
        allowances = (float(first * _ROUND_GROWTH**i) for i in range(_MOST_ROUNDS))
        return [{"allowance": steps} for steps in allowances if _ROUND_DIVISOR * steps < (plan.budget or 0)]

    def stricter(self, model: Model) -> list[Stricter]:
        inputs = self.inputs(model)
        finer = finer_steps(inputs, self.seed(model) is not None)
        more = {name: value for way in finer for name, value in way.inputs.items() if name == "max_steps"}
        if "budget" in inputs:
            longer = more | {"budget": 2 * inputs["budget"], "patience": 2.0}
            return [*finer, Stricter("twice the time", "a larger --budget, or give a long --transient", longer)]
        # The window of a stimulus or of a travelling pulse is the experiment, and another would measure another thing.
        if any(m.passing for m in self.measures) or (isinstance(model, System) and model.counts_steps):
            return finer
        advice = "a longer --transient and --duration, or neither, so that each point runs until it is decided"
        return [*finer, Stricter("twice the time", advice, more | {"patience": 2.0})]

    def disagreements(self, first: Values, second: Values, names: list[str]) -> dict[str, np.ndarray]:
        return (noisy if "noisy" in first else comparison).disagreements(first, second, names)

    def seed(self, model: Model) -> int | None:
        return seed_of(self.followed(model))

    def with_one_step(self, model: Model, trial: Callable[[Analysis], Values]) -> Self:
        return with_least_step(self, self.solving, self.followed(model), trial)

    def adapted(self, model: Model, trial: Callable[[Analysis], Values]) -> Self:
        cell = self.followed(model)
        if has_delays(cell) and not self.solving.history:
            plan = self._plan(model)
            time = None if plan.budget or self._probes else plan.transient + plan.duration
            judged = bool(plan.budget) and not plan.orbit.stepper.is_noisy  # a tangent then decides the run
            tangents = max(judged, *(measure.tangents(plan.orbit) for measure in plan.measures))
            return with_history(self, self.solving, plan.orbit.stepper, time, tangents, trial).adapted(model, trial)
        if self.spike or not self._reads_level or not isinstance(cell, System):
            return self
        if (guess := cell.spike()) and not cell.guesses_spike:
            return self
        plan = self._plan(model)
        if plan.orbit.reader.turn if guess else plan.orbit.stepper.fires:
            return self
        if isinstance(model, CurrentStep):
            sample = Ladder.as_points(trial(Ladder(Survey(None, None, self.solving, keeps_times=False))))
        else:
            times = self._times(cell)
            sample = trial(Survey(*times, self.solving, keeps_times=plan.budget is None, inside=cell is not model))
        spike = choose_spike(plan.orbit.stepper.space, guess, sample, cell.has_noise())
        if spike is None:  # every point fails, whatever a spike is
            spike = Threshold(plan.orbit.reader.name, 0.0)
        logging.getLogger("jaxneuro").info(
            "from what the model does, a spike is %s rising through %g; to repeat or change that, pass --spike %s=%g",
            *spike[:2] * 2,
        )
        other = copy.copy(self)
        object.__setattr__(other, "spike", spike)
        return other

    def _observe(self, model: Model) -> tuple[Observed, dict[str, Array], dict[str, Array]]:
        """The run, its values, and the inputs."""
        plan = self._plan(model)
        inputs = self.fed or {name: real(value) for name, value in self._inputs(plan).items()}
        transient, duration, stepper = inputs["transient"], inputs["duration"], plan.orbit.stepper
        if self.fed and not plan.budget:
            once: Flag = False
            if isinstance(stepper, FlowStepper) and not stepper.neutral:
                once = stimulus_of(stepper.equations, transient + duration).is_protocol
            transient, duration = (choose(once, time, time * inputs["patience"]) for time in (transient, duration))
        orbit = replace(
            plan.orbit,
            stepper=continuing(keyed(with_step_inputs(stepper, inputs, transient + duration), inputs), inputs),
        )
        if self._own_window:
            run = Run(plan.measures, orbit)
            observed = Observed(run, run.blank(orbit.stepper.start()), jnp.array(True))
        elif self._awaits_pulse(plan):
            observed = until_verdict(plan.measures, orbit, duration, self.on_cycle)
        elif plan.budget:
            decide = noisy.until_decided if stepper.is_noisy else until_decided
            observed = decide(plan.measures, orbit, Effort(*(inputs[name] for name in Effort._fields)))
        elif stepper.is_noisy:
            observed = noisy.for_given_times(plan.measures, orbit, transient, duration, plan.transient > 0)
        else:
            skips_repeats = _SKIPS_REPEATS in inputs and inputs[_SKIPS_REPEATS] > 0
            observed = for_given_times(
                plan.measures, orbit, transient, duration, self.on_cycle, plan.transient > 0, skips_repeats
            )
        own = {name for measure in plan.measures for name in measure.variables(orbit)}
        more = {name: value for name, value in report.values(observed, self.fed is not None).items() if name not in own}
        if CARRIED in inputs:
            more[CARRIED] = handed_on(observed.run.stepper, observed.measured.window.last, transient + duration)
        return observed, observed.run.values(observed.measured.window, observed.measured.observer, more), inputs

    def values(self, model: Model) -> dict[str, Array]:
        return self._observe(model)[1]

    def qualified(self, model: Model) -> Qualified:
        orbit = self._plan(model).orbit
        refuse_noise(orbit.stepper.space.model, "derivatives, which are those of an equilibrium or a cycle,")
        refuse_delays(orbit.stepper.space.model, "derivatives of what Observe measures")
        if passing := [name for m in self.measures if m.passing for name in m.variables(orbit)]:
            smooth = [name for name, variable in self.variables(model).items() if variable.is_smooth]
            return self.values(model), {name: int(Doubt.APERIODIC) for name in smooth if name not in passing}
        if self.on_cycle == "ignore":
            raise InputError("derivatives are those of the cycle that an orbit settles on, so cycles cannot be ignored")
        observed, values, inputs = self._observe(frozen(model))
        if "rtol" in inputs:
            rtol = _BLOW_UP_RTOL if may_blow_up(orbit.stepper) else _DERIVATIVE_RTOL_64
            share = jnp.minimum((rtol if is_double() else _DERIVATIVE_RTOL_32) / inputs["rtol"], 1)
            inputs = inputs | {name: share * inputs[name] for name in ("rtol", "atol") if name in inputs}
            inputs["max_steps"] = jnp.minimum(_DERIVATIVE_STEPS * inputs["max_steps"], float(steps_ceiling()))
        horizon = observed.measured.window.last.clock.t
        stepper = with_step_inputs(orbit.stepper, inputs, horizon).like(observed.run.stepper)
        times = inputs["transient"], inputs["transient"] + inputs["duration"]
        return on_attractor(observed, values, replace(orbit, stepper=stepper), times)


Probe.observed_by = Observe
