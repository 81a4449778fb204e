"""Flows that read their own past, or whose resets act after a delay."""

import inspect
from collections.abc import Callable
from typing import ClassVar

from jax import Array
from jax.core import Tracer

from ...core.aliases import Flag, PyTree, Real
from ...core.errors import InputError
from ...core.parameters import name_of
from ...numerics.vectors import real
from .flows import Flow, Reset
from .space import Space

#: From a delay to the state that long ago.
Past = Callable[[Real], PyTree]


class DelayFlow(Flow):
    """A delay differential equation. Its `field` takes a third argument: `past(tau)` is the state at t − tau.

        def field(self, t, s, past):
            return self.State(self.r * s.x * (1 - past(self.tau).x))

    A delay may depend on the parameters, but not on the time or the state, and may be 0. There may be several. The
    `when` and `to` of an event, and `noise`, are given `past` too if they have an argument of that name.
    """

    reads_past: ClassVar[bool] = True

    def history(self, t: Array) -> PyTree:
        """The state at a time t < 0. The orbit starts from `initial` at t = 0, whatever this gives there."""
        return self.starting_state()


def with_past(model: Flow, function: Callable[..., PyTree], t: Array, s: PyTree, past: Past | None) -> PyTree:
    """One of the model's functions of the time and the state, which is given the past if it asks for that."""
    if not model.reads_past:
        return function(t, s)
    if "past" in inspect.signature(function).parameters:
        return function(t, s, past=past)
    return function(t, s, past) if _needed(function) > 2 else function(t, s)


def _needed(function: Callable[..., PyTree]) -> int:
    arguments = inspect.signature(function).parameters.values()
    return sum(own.default is own.empty and own.kind <= own.POSITIONAL_OR_KEYWORD for own in arguments)


def delayed_resets(model: Flow) -> list[Reset]:
    events = model.events()
    listed = events if isinstance(events, tuple | list) else ()  # `Equations` says what is wrong with anything else
    return [event for event in listed if isinstance(event, Reset) and event.delay is not None]


def has_delays(model: object) -> bool:
    if not isinstance(model, Flow):
        return False
    if not model.reads_past and _needed(type(model).field) > 3:
        raise InputError(
            f"the field of {name_of(model)} takes more than t and s; for the past, make it a jn.DelayFlow and not a "
            "jn.Flow"
        )
    if isinstance(model, DelayFlow) and not inspect.signature(model.history).parameters:
        raise InputError(f"the history of {name_of(model)} must take the time: write history(self, t)")
    return model.reads_past or bool(delayed_resets(model))


def refuse_delays(model: object, what: str) -> None:
    """`what` begins a sentence, and is a plural."""
    if has_delays(model):
        raise InputError(
            f"{what} do not work with the delays of {name_of(model)}; the measures of Observe, FinalState, "
            "Equilibrium and simulate do"
        )


def delay_domain(model: object) -> dict[str, Flag]:
    """The conditions on the delays of the field and the resets, for a refusal before anything runs."""
    if not has_delays(model):
        return {}
    assert isinstance(model, Flow)
    delays, space = [reset.delay for reset in delayed_resets(model) if reset.delay is not None], Space(model)
    state = space.pack(space.initial)

    def past(delay: Real) -> PyTree:
        delays.append(delay)
        return state

    with_past(model, model.field, real(0), state, past)
    known = [float(real(delay).min()) for delay in delays if not isinstance(real(delay), Tracer)]
    return {f"delays of at least 0, not {delay:g}": delay >= 0 for delay in known}
