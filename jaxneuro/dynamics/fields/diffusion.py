"""The noise of a model: which source drives which variable, and how strongly."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.aliases import PyTree
from ...core.errors import InputError
from ...core.parameters import name_of
from ...numerics import random
from ...numerics.vectors import Vector, real, total
from ..systems.delays import with_past
from ..systems.flows import Flow, Guard, Reset
from ..systems.space import Space
from ..systems.switches import Held, Sides
from ..systems.system import noise_function
from .equations import Equations
from .terms import below

CALCULI = ("ito", "stratonovich")


class _Entry(NamedTuple):
    """An amplitude that is not written as a plain 0."""

    place: int
    #: Its source if that is shared. Otherwise the first of as many as the variable has elements.
    source: int
    is_shared: bool


class Sources:
    """The shape of what a model's `noise` returns. *Amplitudes* are its values, one array for each entry."""

    def __init__(self, space: Space, noise: Callable[[PyTree], PyTree]) -> None:
        self.space, self.entries, self.count = space, list[_Entry](), 0
        jax.eval_shape(lambda x: self._note(noise(space.pack(x))), space.initial)
        #: The parts of the state that white noise drives.
        self.places = sorted({entry.place for entry in self.entries})

    def _is_shared(self, noise: PyTree) -> bool:
        is_state = isinstance(self.space.pack(self.space.initial), list) and noise and not isinstance(noise[0], list)
        return isinstance(noise, list) and not is_state

    def _note(self, noise: PyTree) -> None:
        is_shared = self._is_shared(noise)
        for state in noise if is_shared else [noise]:
            parts = self.space.unpack(state, "noise")
            for place in np.flatnonzero(~np.array(self.space.written_as_zero(state))).tolist():
                self.entries.append(_Entry(place, self.count, is_shared))
                self.count += 0 if is_shared else parts[place].size
            self.count += is_shared

    def amplitudes(self, noise: PyTree) -> Vector:
        if not self._is_shared(noise):
            parts = self.space.unpack(noise, "noise")
            return tuple(parts[entry.place] for entry in self.entries)
        states = [self.space.unpack(state, "noise") for state in noise]
        return tuple(states[entry.source][entry.place] for entry in self.entries)

    def draw(self, key: random.Words, moment: Array, channel: Array, coins: int) -> tuple[Array, Array]:
        """A standard normal number for each source, and so many uniform ones, from `channels(coins)` on `channel`."""
        count = self.channels(coins)
        first, second, coin = random.block(key, (moment, channel + (jnp.arange(count, dtype=jnp.uint32))))
        return (first if self.count <= count else jnp.concatenate([first, second])), coin

    def channels(self, coins: int) -> int:
        return max((self.count + 1) // 2, coins, 1)

    def moved(self, x: Vector, amplitudes: Vector, increments: Array) -> Vector:
        """x + g ΔW."""
        parts = list(x)
        for (place, source, is_shared), g in zip(self.entries, amplitudes, strict=True):
            own = increments[source] if is_shared else increments[source : source + g.size].reshape(g.shape)
            parts[place] = parts[place] + g * own
        return tuple(parts)

    def gradient(self, function: Guard, t: Array, x: Vector, places: Sequence[int]) -> dict[int, Array]:
        """By those of the places that white noise drives."""

        def of(parts: dict[int, Array]) -> Array:
            return function(t, tuple(parts.get(i, part) for i, part in enumerate(x)))

        driven = {place: x[place] for place in places if place in self.places}
        return jax.grad(of)(driven) if driven else {}

    def variance(self, gradient: dict[int, Array], amplitudes: Vector) -> Array:
        """The variance in a unit of time of a function of the state with this gradient."""
        by_source: dict[int, list[Array]] = {}
        for (place, source, is_shared), g in zip(self.entries, amplitudes, strict=True):
            if place in gradient:
                term = gradient[place] * g
                by_source.setdefault(source, []).append(term.sum() if is_shared else term)
        return total([(total(terms) ** 2).sum() for terms in by_source.values()] or [real(0)])


class NoisyEquations(Equations):
    """The amplitudes are evaluated with the field, so that a `switch` in them is an event too."""

    def __init__(self, model: Flow, section: Reset | None = None, held: Array | None = None) -> None:
        super().__init__(model, section, held)
        self._noise = noise_function(model, arguments=2)
        self.sources = Sources(self.space, lambda s: with_past(model, self._noise, real(0), s, lambda delay: s))

    def _besides(self, t: Array, x: Vector) -> dict[int, Array]:
        amplitudes = self.sources.amplitudes(self._call("noise", self._noise, self._time(t), t, x))
        return {-1 - i: g for i, g in enumerate(amplitudes)}

    def with_amplitudes(self, t: Array, x: Vector, sides: Held) -> tuple[Vector, Vector]:
        """The field and the amplitudes. It is traced at each call, since the model's own draws may differ."""
        rate, _, others = self._evaluate(t, x, sides or None)
        return rate, tuple(others[-1 - i] for i in range(len(self.sources.entries)))

    def _places(self, inputs: frozenset[int]) -> list[int]:
        return [i for i in range(len(self.space.names)) if 1 + i in inputs]

    @functools.cached_property
    def _amplitude_places(self) -> set[int]:
        sides: Sides = (jnp.array(True),) * self.switches
        terms = self._terms(lambda t, x: self.with_amplitudes(t, x, sides)[1])
        return {place for term in terms for place in self._places(term.inputs)}

    @functools.cached_property
    def terms(self) -> int:
        """How many operations on the state the field, the noise and the guards take, counting each element."""
        return sum(term.has_state for term in below(self.held_terms())) * max(x.size for x in self.space.initial)

    @property
    def is_multiplicative(self) -> bool:
        """Whether an amplitude depends on a variable that white noise drives. Only then do the calculi differ."""
        return not self._amplitude_places.isdisjoint(self.sources.places)

    @functools.cached_property
    def rough_places(self) -> list[list[int]]:
        """For each guard, the parts of the state that it reads and that white noise drives."""
        terms, count = self.held_terms(), len(self.resets) + self.switches
        own = (self._places(term.inputs) for term in terms[len(terms) - count :])
        return [[place for place in places if place in self.sources.places] for places in own]

    @functools.cached_property
    def timed_guards(self) -> list[int]:
        """Those that move with the time and that no white noise drives. A whole pulse of one may lie within a step."""
        terms = self.held_terms()[-len(self.rough_places) :]
        return [i for i, places in enumerate(self.rough_places) if terms[i].timed and not places]

    def is_stratonovich(self) -> bool:
        model, calculus = self.model, self.model.calculus
        spelled = str(calculus).lower().replace("ô", "o").replace("ō", "o")
        if calculus is not None and spelled not in CALCULI:
            raise InputError(f"the calculus of {name_of(model)} must be 'ito' or 'stratonovich', not {calculus!r}")
        if calculus is None and self.is_multiplicative:
            raise InputError(
                f"the noise of {name_of(model)} depends on a noisy variable, so its Itô and Stratonovich solutions "
                "differ; give the class the attribute calculus = 'ito' or calculus = 'stratonovich'"
            )
        return spelled == "stratonovich" and self.is_multiplicative

    def why_no_tangents(self) -> str | None:
        """A saltation matrix needs a neighbour to lag in proportion to its distance, and to get the same noise."""
        names, resets, count = self.space.names, len(self.resets), len(self.space.names)
        for i, places in enumerate(self.rough_places):
            if places:
                return (
                    f"white noise drives {names[places[0]]}, on which a {'reset' if i < resets else 'switch'} depends"
                )
        jumps = self.free_terms(jumps=True)[count + resets :][: resets * count]
        for k, term in enumerate(jumps):
            place, is_kept = k % count, term.name == "input" and term.detail == 1 + k % count
            is_shifted = term.name in ("add", "sub") and term.operands[0].name == "input" and 1 + place in term.inputs
            if not is_kept and (place in self._amplitude_places or (place in self.sources.places and not is_shifted)):
                return f"a reset changes {names[place]}, and with it the effect of the noise"
        if self._is_switched():
            return "a switch in the state turns the noise on and off"
        return None

    def _is_switched(self) -> bool:
        """Whether an amplitude reads the side of a switch, and some switch depends on the state."""
        held = self.held_terms()
        moves = any(self._places(term.inputs) for term in held[len(held) - self.switches :]) if self.switches else False
        first = 1 + len(self.space.names)
        amplitudes = held[len(self.space.names) + self.switches :][: len(self.sources.entries)]
        return moves and any(max(term.inputs, default=0) >= first for term in amplitudes)
