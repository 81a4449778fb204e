"""The input to which an oscillator responds, and the moment that counts as its phase 0."""

import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
from jax import Array

from ..core import parameters
from ..core.aliases import PyTree, Real
from ..core.errors import InputError, unknown
from ..dynamics.integration.flow_stepper import FlowStepper
from ..dynamics.integration.trackers import Maxima, Returns, spike_tracker
from ..dynamics.systems.flows import Flow, Kick, Reset
from ..dynamics.systems.space import Space
from ..dynamics.systems.system import Threshold, threshold_from

#: The names of a voltage, such as V, Vm, v_soma, V1 or cell.v, and not those of a volume or a velocity.
_VOLTAGE = re.compile(r"(.*\.)?v([msd]|soma|mem|olt|oltage|_.*)?\d*", re.IGNORECASE)
#: A crossing, the name of a variable for its maximum, or None for the model's spike.
Origin = Threshold | str | None
#: What a caller may give for it: a crossing may also be `(variable, level)`.
OriginLike = Origin | tuple[str, float]


class _Forced(Flow):
    """A flow with a constant added to the rate of one variable."""

    flow: Flow
    amount: Real
    place: int = eqx.field(static=True)

    defaults = property(lambda self: self.flow.defaults)
    angles = property(lambda self: self.flow.angles)
    bound = property(lambda self: self.flow.bound)

    def starting_state(self) -> PyTree:
        return self.flow.starting_state()

    def events(self) -> Sequence[Reset | Kick]:
        return self.flow.events()

    def field(self, t: Array, s: PyTree) -> PyTree:
        space = Space(self.flow)
        rate = space.unpack(self.flow.field(t, s), "field")
        return space.pack(tuple(x + self.amount if i == self.place else x for i, x in enumerate(rate)))


def spiking_variable(stepper: FlowStepper) -> str:
    """That of the model's threshold, or one that triggers its resets. Among several, a voltage, or else the first."""
    space, threshold = stepper.space, stepper.space.model.spike()
    names = [
        n for n, x, passive in zip(space.names, space.initial, space.passive, strict=True) if not (x.ndim or passive)
    ]
    if threshold and threshold.variable in names:
        return threshold.variable
    if stepper.fires and len(names) > 1:
        # The terms are the rates and then the resets' levels. Their inputs are the time and then the variables.
        levels = zip(stepper.equations.resets, stepper.equations.free_terms()[len(space.names) :], strict=False)
        read = {space.names[i - 1] for reset, level in levels if reset.spike for i in level.inputs if i}
        names = [name for name in names if name in read] or names
    if names[:1] == ["u"] and "v" in names:  # as in FitzHugh–Nagumo, whose v is the slow recovery and no voltage
        return "u"
    return next(filter(_VOLTAGE.fullmatch, names), names[0] if names else space.names[0])


def input_of(stepper: FlowStepper, name: str | None) -> str:
    """A state variable or a parameter. By default the variable that spikes."""
    space, model = stepper.space, stepper.equations.model
    scalars = [n for n, x in zip(space.names, space.initial, strict=True) if not x.ndim]
    numbers = [n for n, x in parameters.numbers(model).items() if not x.ndim and not n.startswith("initial")]
    if name is None:
        name = spiking_variable(stepper)
    if (name := parameters.spelled(model, name)) not in (*scalars, *numbers):
        raise unknown("input", name, [*scalars, *numbers], f" of {parameters.name_of(model)}")
    return name


def driven(model: Flow, name: str, amount: Real) -> Flow:
    """The model under a constant input: added to a parameter, or to the rate of a state variable."""
    if name in (names := Space(model).names):
        return _Forced(model, amount, names.index(name))
    return parameters.assign(model, {name: parameters.find(model, name).value + amount})


def origin_from(origin: OriginLike) -> Origin:
    """Also from text such as "V=-57.4"."""
    if origin is None or isinstance(origin, Threshold) or (isinstance(origin, str) and "=" not in origin):
        return origin
    try:
        return threshold_from(origin)
    except ValueError:
        raise InputError(
            f"origin must be a variable and a level, such as ('V', -57.4), or a variable's name, not {origin!r}"
        ) from None


def origin_tracker(stepper: FlowStepper, origin: Origin) -> Any:
    """What marks the candidates for phase 0. With no declared spike, the maxima of the variable that spikes.

    An angle has no maxima while it turns, so then its passages of the half turn are candidates too.
    """
    rule = origin or stepper.space.model.spike()
    if isinstance(rule, Threshold) or (rule is None and stepper.fires):
        return spike_tracker(stepper, rule)
    reader = stepper.space.reader(rule or spiking_variable(stepper))
    return Returns(stepper, reader) if reader.turn and rule is None else Maxima(stepper, reader)
