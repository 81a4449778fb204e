"""The input to which an oscillator responds, and the moment that counts as its phase 0."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
from jax import Array

from ..core import parameters
from ..core.aliases import PyTree, Real
from ..core.errors import InputError, unknown
from ..dynamics.integration.stepper import Stepper
from ..dynamics.integration.trackers import Maxima, spike_tracker
from ..dynamics.systems.flows import Flow, Kick, Reset
from ..dynamics.systems.space import Space
from ..dynamics.systems.system import Threshold, threshold_from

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


def input_of(model: Flow, name: str | None) -> str:
    """A state variable or a parameter. By default the variable that spikes, or else the first."""
    space, threshold = Space(model), model.spike()
    scalars = [n for n, x in zip(space.names, space.initial, strict=True) if not x.ndim]
    numbers = [n for n, x in parameters.numbers(model).items() if not x.ndim and not n.startswith("initial")]
    if name is None:
        name = threshold.variable if threshold and threshold.variable in scalars else space.names[0]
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


def origin_tracker(stepper: Stepper, origin: Origin) -> Any:
    """What marks the candidates for phase 0. A model with no spikes has the maxima of its first variable."""
    rule = origin or stepper.space.model.spike()
    if isinstance(rule, Threshold) or (rule is None and stepper.fires):
        return spike_tracker(stepper, rule)
    return Maxima(stepper, stepper.space.reader(rule))
