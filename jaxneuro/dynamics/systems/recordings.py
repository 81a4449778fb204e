"""Recorded traces, and models that they drive."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...core import parameters
from ...core.aliases import PyTree, Real
from ...core.errors import InputError, check_number
from ...numerics.samples import even_samples, uneven_samples
from ...numerics.vectors import real
from .delays import Past, with_past
from .flows import Flow, Kick, Reset
from .maps import Map
from .space import Space
from .system import Defaults, System, declared_noise, noise_function

S = TypeVar("S", bound=System)
Samples = ArrayLike | Sequence[float]
#: Samples are evenly spaced if none is further from its place than this share of their interval.
_EVEN = 1e-7
#: The variable with which a driven map counts its steps.
_COUNT = "step count"


class Recording(eqx.Module):
    """A sampled signal, such as a recorded current, as a function of the time: `recording(t)`.

    Args:
        values: the samples.
        dt: the time between them, if they are evenly spaced from `start` on.
        times: otherwise, the time of each, rising.

    Samples are joined by straight lines, and beyond the ends it keeps the first or the last. A field that calls it has
    a step end at every sample, so none is passed over. `drive` adds one to a parameter of any model.
    """

    values: Array | np.ndarray
    #: None if the samples are evenly spaced.
    times: Array | np.ndarray | None
    start: float = eqx.field(static=True)
    end: float = eqx.field(static=True)

    def __init__(
        self, values: Samples, dt: float | None = None, *, times: Samples | None = None, start: float = 0.0
    ) -> None:
        self.values = _checked("values", values)
        if (dt is None) == (times is None) or (times is not None and start):
            raise InputError("a recording needs either dt, the time between its samples, or their times")
        check_number("dt", dt)
        check_number("start", abs(start), zero=True)
        own = start + (dt or 0) * np.arange(len(self.values)) if times is None else _checked("times", times)
        if len(own) != len(self.values):
            raise InputError(f"a recording has {len(own):,} times and {len(self.values):,} values")
        if (falls := np.flatnonzero(np.diff(own) <= 0)).size:
            raise InputError(f"the times of a recording must rise, but {own[falls[0] + 1]:g} follows {own[falls[0]]:g}")
        even, interval = np.linspace(own[0], own[-1], len(own), retstep=True)
        self.times = None if times is None or abs(own - even).max() <= _EVEN * interval else own
        self.start, self.end = float(own[0]), float(own[-1])

    def __call__(self, t: Real) -> Array:
        if jnp.ndim(t):
            return jax.vmap(self)(real(t))
        if self.times is not None:
            return uneven_samples(real(t), real(self.times), real(self.values))
        position = (real(t) - self.start) * ((len(self.values) - 1) / (self.end - self.start))
        return even_samples(position, real(self.values), True)


def _checked(name: str, given: Samples) -> np.ndarray:
    try:
        numbers = np.array(given)
        numbers = numbers.astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"the {name} of a recording must be real numbers") from None
    if numbers.ndim != 1 or len(numbers) < 2:
        raise InputError(f"the {name} of a recording must be one row of two or more, not of the shape {numbers.shape}")
    if (bad := np.flatnonzero(~np.isfinite(numbers))).size:
        raise InputError(f"the {name} of a recording must be finite, but number {bad[0]} is {numbers[bad[0]]}")
    return numbers


class _Input(eqx.Module):
    gain: Real
    recording: Recording


def drive(model: S, inputs: Mapping[str, Recording]) -> S:
    """The model with a recording added to each of these parameters, as in `drive(cell, {"I": recording})`.

    The parameter's own value stays as the holding level, and the new parameter `drive.I.gain`, which is 1, multiplies
    the recording. Both can be scanned. The model's own run becomes the time from 0 to the end of the recordings. For a
    map the time is the number of the step.
    """
    name = parameters.name_of(model)
    if not isinstance(model, Flow | Map):
        raise InputError(f"a recording can drive a flow or a map, and {name} is neither")
    is_table = isinstance(inputs, Mapping) and inputs and all(isinstance(own, Recording) for own in inputs.values())
    if not is_table:
        raise InputError("drive needs a recording for each parameter, as in {'I': jn.Recording(values, dt=0.1)}")
    if hasattr(model, "drive") or "drive" in vars(model):
        raise InputError(f"{name} already has something called drive; give all recordings in one call")
    own = {parameters.spelled(model, path): _Input(1.0, recording) for path, recording in sorted(inputs.items())}
    for path in own:
        parameters.single_number(model, path)
        if path.partition(".")[0] == "initial" or path in model.passive:
            raise InputError(f"{path} only sets where the orbit starts, so a recording in it would do nothing")
    if max(one.recording.end for one in own.values()) <= 0:
        raise InputError("the recordings end before t = 0, where the orbit starts")
    kind: type = type(model)
    other: S = object.__new__(_driven(kind, declared_noise(model, 1 + isinstance(model, Flow)) is not None))
    vars(other).update(vars(model), drive=own)
    return other


def _plain(model: PyTree, t: Real | None = None) -> PyTree:
    """The model that is driven, with its parameters as they are at the time t, or else without the recordings."""
    plain: PyTree = object.__new__(type(model).undriven)
    for key in vars(model).keys() - {"drive"}:
        object.__setattr__(plain, key, getattr(model, key))
    if t is None:
        return plain
    added = {path: own.gain * own.recording(t) for path, own in model.drive.items()}
    return parameters.assign(plain, {path: parameters.find(plain, path).value + x for path, x in added.items()})


def _defaults(model: PyTree) -> Defaults:
    end = max(own.recording.end for own in model.drive.values())
    duration = float(np.floor(end) + 1) if isinstance(model, Map) else end
    return dataclasses.replace(_plain(model).defaults, transient=0, duration=duration)


class _DrivenFlow:
    """The methods of a driven flow. Each calls that of the plain model."""

    def field(self: PyTree, t: Array, s: PyTree, past: Past | None = None) -> PyTree:
        return with_past(self, _plain(self, t).field, t, s, past)

    def amplitudes(self: PyTree, t: Array, s: PyTree, past: Past | None = None) -> PyTree:
        return with_past(self, noise_function(_plain(self, t), arguments=2), t, s, past)

    def events(self: PyTree) -> list[Reset | Kick]:
        def call(number: int, part: str, t: Array, s: PyTree, past: Past | None = None) -> PyTree:
            return with_past(self, getattr(_plain(self, t).events()[number], part), t, s, past)

        def driven(number: int, event: Reset | Kick) -> Reset | Kick:
            parts = ("when", "to") if isinstance(event, Reset) else ("to",)
            functions: dict[str, PyTree] = {part: functools.partial(call, number, part) for part in parts}
            return event._replace(**functions)

        return [driven(*pair) for pair in enumerate(_plain(self).events())]

    def auxiliary(self: PyTree, t: Array, s: PyTree) -> Mapping[str, Real]:
        return _plain(self, t).auxiliary(t, s)

    def drive_period(self) -> None:
        """A recording has none, whatever else drives the model."""


class _DrivenMap:
    """The methods of a driven map, whose state has the count of its steps at the end."""

    def starting_state(self: PyTree) -> PyTree:
        space = Space(_plain(self))
        return OrderedDict(
            zip((*space.names, _COUNT + "'" * (_COUNT in space.names)), (*space.initial, 0.0), strict=True)
        )

    def step(self: PyTree, s: PyTree) -> PyTree:
        return _in_parts(self, s, lambda plain, own: plain.step(own), list(s.values())[-1] + 1)

    def amplitudes(self: PyTree, s: PyTree) -> PyTree:
        return _in_parts(self, s, lambda plain, own: noise_function(plain, arguments=1)(own), 0.0)

    def fires(self: PyTree, s: PyTree) -> Real:
        plain, own = _apart(self, s)
        return plain.fires(own)

    def auxiliary(self: PyTree, t: Array, s: PyTree) -> Mapping[str, Real]:
        plain, own = _apart(self, s)
        return plain.auxiliary(t, own)


def _apart(model: PyTree, s: PyTree) -> tuple[PyTree, PyTree]:
    *parts, count = s.values()
    return _plain(model, count), Space(_plain(model)).pack(tuple(parts))


def _in_parts(model: PyTree, s: PyTree, function: Callable[[PyTree, PyTree], PyTree], last: Real) -> PyTree:
    """What a function of the plain map gives, a state or a list of them, with `last` for the count."""
    space, (plain, own) = Space(_plain(model)), _apart(model, s)

    def whole(state: PyTree) -> PyTree:
        pairs = zip(space.unpack(state, "step"), space.written_as_zero(state), strict=True)
        return OrderedDict(zip(s, (*(0.0 if is_zero else x for x, is_zero in pairs), last), strict=True))

    result = function(plain, own)
    return list(map(whole, result)) if isinstance(result, list) and not isinstance(own, list) else whole(result)


@functools.cache
def _driven(kind: type[System], has_amplitudes: bool) -> type:
    """A subclass, so that it is the same kind of model in every other way. It has the field `drive`."""
    methods = _DrivenMap if issubclass(kind, Map) else _DrivenFlow
    members = {name: value for name, value in vars(methods).items() if not name.startswith("_")}
    amplitudes = members.pop("amplitudes")
    members |= {"noise": amplitudes} if has_amplitudes else {}
    if issubclass(kind, Map):
        members |= {
            "counts_steps": True,
            "passive": property(lambda self: (*_plain(self).passive, *list(self.starting_state())[-1:])),
        }
        members.pop("fires" * (kind.fires is Map.fires), None)
    members |= {"__module__": __name__, "__qualname__": f"Driven{kind.__name__}", "undriven": kind, "loaded_from": None}
    members |= {
        "name": property(lambda self: f"driven {parameters.name_of(_plain(self))}"),
        "defaults": property(_defaults),
    }
    members |= {"__annotations__": {"drive": dict}, "drive": eqx.field(default_factory=dict)}
    maker: type = type(kind)
    return maker(kind.__name__, (kind,), members)
