"""The `PhaseResponse` analysis: the adjoint method for a weak input, and the direct method for a finite kick."""

import math
from functools import partial
from numbers import Real

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..analyses.analysis import Search, Variable
from ..analyses.derivatives import Qualified
from ..core.errors import InputError, check_number, plain_float
from ..core.labels import label_for
from ..core.status import conclude
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Solving
from ..numerics.linear import unstack
from .cycle import Cycle, Oscillator
from .inputs import Origin, OriginLike, input_of, origin_from

#: Fewer phases do not outline a curve. The upper limit bounds the memory, since each phase keeps a Jacobian.
_MIN_POINTS, _MAX_POINTS = 8, 2**16
#: Where the response touches zero, its error has both signs. A second lobe must exceed this many closure tolerances.
_LOBE_TOLERANCES = 100


class PhaseResponse(Search):
    """The phase response curve of a limit cycle: `response` along `phase`, with its `type` and the `period`.

    The phase θ is in cycles, and a weak input X(t) gives θ' = 1/period + response(θ)·X, so an advance is positive.

    Args:
        input: a state variable, to whose rate X is added: the response is then in cycles per unit of that
            variable. Or a parameter such as "I", to which X is added. By default the variable that spikes.
        origin: what counts as phase 0: `(variable, level)` for an upward crossing, or a variable's name for its
            maximum. By default the model's spike, or if it declares none, the maximum of the variable that spikes (for
            an angle, the half turn). In a burst it is the one after the longest gap.
        kick: a finite jump of the variable, in place of the adjoint. `shift` is then the change of the asymptotic
            phase, between −1/2 and 1/2, and `response` is that over the kick. Both are NaN where the kick throws
            the orbit off the cycle for good.
        points: the number of phases.
        period: a guess, with `initial` on the cycle. Without it the model runs until it settles, as in
            `Observe`, for `transient` and `duration`.
        solver, rtol: by default the model's solver at a tolerance of 1e-11.

    `type` is 1 if the response has one sign and 2 if it has both; `lobes` is the area of the smaller sign over that of
    the larger. `response_mean` is the derivative of the frequency by a constant input. At a reset, the value is
    the one just after it. A model that does not oscillate has the status no cycle, and one whose cycle never
    passes the origin has the status not converged.
    """

    input: str | None = eqx.field(static=True)
    origin: Origin = eqx.field(static=True)
    kick: float | None = eqx.field(static=True, converter=plain_float)
    points: int = eqx.field(static=True)
    period: float | None = eqx.field(static=True, converter=plain_float)
    transient: float | None = eqx.field(static=True, converter=plain_float)
    duration: float | None = eqx.field(static=True, converter=plain_float)
    solving: Solving = eqx.field(static=True)

    def __init__(
        self,
        input: str | None = None,
        *,
        origin: OriginLike = None,
        kick: float | None = None,
        points: int = 256,
        period: float | None = None,
        transient: float | None = None,
        duration: float | None = None,
        solver: str | None = None,
        rtol: float | None = None,
    ) -> None:
        check_number("points", points, whole=True)
        check_number("period", period)
        if not _MIN_POINTS <= points <= _MAX_POINTS:
            raise InputError(f"points must lie between {_MIN_POINTS} and {_MAX_POINTS}, not {points}")
        if kick is not None and not (isinstance(kick, Real) and math.isfinite(kick) and kick):
            raise InputError(f"kick must be a finite number other than 0, not {kick!r}")
        self.input, self.origin, self.kick, self.points = input, origin_from(origin), kick, int(points)
        self.period, self.transient, self.duration = period, transient, duration
        self.solving = Solving(solver, rtol=rtol)

    def variables(self, model: Flow) -> dict[str, Variable]:
        stepper = Oscillator(model, self.origin, self.solving).stepper
        names, name = stepper.space.names, input_of(stepper, self.input)
        if self.kick and name not in names:
            raise InputError(
                f"a kick moves a state variable, and {name} is a parameter; choose from {', '.join(names)}"
            )
        symbol, _, unit = label_for(model, name).removesuffix(")").partition(" (")
        per = f"cycles per {unit if unit and name in names else 'unit'}"
        ticks = tuple(np.arange(self.points) / self.points)
        curve = partial(Variable, dims=("phase",), style="signed", ticks=ticks, ticks_label=r"phase $\theta$ (cycles)")
        return {
            "response": curve(f"phase response to {symbol}", units=per),
            **({"shift": curve(f"phase shift after a kick of {self.kick:g}", units="cycles")} if self.kick else {}),
            "response_mean": Variable("mean phase response", units=per, style="signed"),
            "type": Variable("type of the phase response", flags=("none", "type_I", "type_II")),
            "lobes": Variable("smaller lobe of the response over the larger"),
            "period": Variable("period", "T", model.time_unit),
        }

    def qualified(self, model: Flow) -> Qualified:
        oscillator = Oscillator(model, self.origin, self.solving)
        name = input_of(oscillator.stepper, self.input)
        cycle = oscillator.cycle(name, self.points, self.period, (self.transient, self.duration))
        values, means = {"response": cycle.response}, cycle.means
        if self.kick:
            values["shift"] = self._shifts(oscillator, cycle, oscillator.space.names.index(name), self.kick)
            values["response"] = means = values["shift"] / self.kick
        up, down = (jnp.where(sign * means > 0, sign * means, 0).sum() for sign in (1, -1))
        lobes = jnp.minimum(up, down) / jnp.maximum(up, down)
        kind = jnp.where(jnp.isnan(lobes), 0, 1 + (lobes > _LOBE_TOLERANCES * oscillator.tolerance)).astype(jnp.int8)
        values |= {"response_mean": means.mean(), "type": kind, "lobes": lobes, "period": cycle.period}
        return conclude(values, cycle.status), {}

    def _shifts(self, oscillator: Oscillator, cycle: Cycle, place: int, kick: float) -> Array:
        def kicked(state: Array) -> Array:
            x = unstack(state, oscillator.space.initial)
            return oscillator.phase_of(oscillator.kicked(x, place, kick), cycle)

        shift = lax.map(kicked, cycle.states) - (jnp.arange(self.points) / self.points + oscillator.lag)
        return shift - jnp.round(shift)
