"""The equations of a flow with delays.

By themselves they take the past to equal the present. That is exact at an equilibrium, and serves for all that is read
off the equations: their scales, their stimulus and what depends on what. A step uses a copy that is `reading` the past.

A delayed reset is split in two. Its *trigger* is a reset that changes nothing, and its *arrival* is a kick whose times
a queue supplies.
"""

import copy
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from ...core.aliases import Flag, PyTree, Real
from ...core.compilation import part_of
from ...core.errors import InputError
from ...core.parameters import name_of
from ...numerics.characteristic import Linearised
from ...numerics.linear import columns
from ...numerics.vectors import Vector, real, some
from ..systems.delays import has_delays, with_past
from ..systems.flows import Flow, Kick, Reset
from ..systems.switches import Held, Sides
from .bundles import Evaluation
from .diffusion import NoisyEquations
from .equations import Equations
from .terms import Term, below, evaluate, read_terms

#: The state at each delay, and the function that gives those for a time and a present state.
Delayed = tuple[Vector, ...]
Recall = Callable[[Array, Vector], Delayed]


class DelayEquations(Equations):
    takes_delays = True
    #: What gives the past of the state, and that of a tangent.
    recall: Recall | None = None
    recall_tangent: Recall | None = None
    origin: Array | None = None
    #: While the delays are sought: the function and the delay of each call of `past`.
    _asked: list[tuple[Hashable, Array]] | None = None

    def __init__(self, model: Flow, section: Reset | None = None, held: Array | None = None) -> None:
        super().__init__(model, section, held)
        late, prompt = ([r for r in self.resets if (r.delay is not None) == flag] for flag in (True, False))
        counts = not any(reset.spike for reset in prompt)
        self.triggers, self.arrivals = len(late), [Kick(self._checked(reset.delay), reset.to) for reset in late]
        #: The triggers come first, so that they see a state that an undelayed reset is about to change.
        self.resets = [*(Reset(r.when, _unchanged, r.spike and counts, r.at_start) for r in late), *prompt]
        self.events = [*self.resets, *self.kicks, *self.arrivals]
        #: The distinct delays, and for each of the model's functions the number of the one that each call asks for.
        self.delays, self._numbers = self._find_delays()
        #: The places in the state whose past is read, and for each delay whether anything depends on what it gives.
        self.recorded, self.felt = self._find_uses()
        self._given = jax.jit(self._evaluate_given)
        self._levels_given = part_of(self._given, lambda results: results[1:])

    def _checked(self, delay: Real | None) -> Array:
        if delay is None or np.ndim(delay):
            raise InputError(f"a delay of {name_of(self.model)} must be one number; ask for each delay separately")
        return real(delay)

    def _call(self, key: Hashable, function: Callable[..., PyTree], seen: Array, t: Array, x: Vector) -> PyTree:
        numbers: Iterator[int] = iter(self._numbers.get(key, ()) if self.recall else ())
        delayed = functools.cache(lambda: self.recall(t, x) if self.recall else ())

        def past(delay: Real) -> PyTree:
            if self._asked is not None:
                self._asked.append((key, self._checked(delay)))
            return self.space.pack(delayed()[next(numbers)] if self.recall else x)

        if self.recall and key in self._numbers:
            delayed()  # here, and not inside a compiled function of the model's that calls `past`
        return with_past(self.model, function, seen, self.space.pack(x), past)

    def _everything(self, t: Array, x: Vector) -> PyTree:
        """Calls each of the model's functions once."""
        levels = {id(reset.when): reset for reset in self.resets}.values()
        jumps = {id(event.to): event for event in self.events}.values()
        rate = self._call("field", self.model.field, t, t, x)
        return rate, [self._level(r, t, x) for r in levels], [self.jump(e, t, x) for e in jumps], self._besides(t, x)

    def _find_delays(self) -> tuple[list[Array], dict[Hashable, list[int]]]:
        asked = list[tuple[Hashable, Array]]()

        def delays(t: Array, x: Vector) -> list[Array]:
            self._with(_asked=asked)._everything(t, x)
            return [delay for _, delay in asked]

        terms = self._terms(delays)
        if any(term.inputs for term in terms):
            what = "the state" if any(term.has_state for term in terms) else "the time"
            raise InputError(f"a delay of {name_of(self.model)} depends on {what}; only constant delays are supported")
        forms, numbers = forms_of(terms), dict[Hashable, list[int]]()
        distinct = dict(zip(forms, terms, strict=True))
        for (key, _), form in zip(asked, forms, strict=True):
            numbers.setdefault(key, []).append(list(distinct).index(form))
        values = evaluate(list(distinct.values()), [])
        return [real(values[term]) for term in distinct.values()], numbers

    def _find_uses(self) -> tuple[list[int], list[Flag]]:
        x, count = self.space.initial, len(self.space.initial)

        def everything(t: Array, x: Vector, delayed: Delayed) -> PyTree:
            return self._with(recall=lambda t, x: delayed)._everything(t, x)

        terms = read_terms(jax.make_jaxpr(everything)(real(0), x, (x,) * len(self.delays)))
        firsts = [1 + count * (1 + k) for k in range(len(self.delays))]
        used = {(i - 1) % count for term in terms for i in term.inputs if i > count}
        return sorted(used), [_is_felt(terms, frozenset(range(first, first + count))) for first in firsts]

    def _with(self, **attributes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def _evaluate_given(self, t: Array, x: Vector, sides: Held, delayed: Delayed) -> Evaluation:
        return self._with(recall=lambda t, x: delayed)._evaluate(t, x, sides)

    def field_given(self, t: Array, x: Vector, sides: Held, delayed: Delayed) -> Vector:
        return self._given(t, x, sides or None, delayed)[0]

    def reading(self, recall: Recall, of_tangent: Recall | None = None, origin: Array | None = None) -> Self:
        """A copy that reads the past. With an `origin`, its `field` and both functions count the time from there."""

        def using(function: Callable[..., PyTree]) -> Callable[[Array, Vector, Held], PyTree]:
            return lambda t, x, sides: function(t if origin is None else origin + t, x, sides or None, recall(t, x))

        functions = {"evaluate": using(self._given), "levels": using(self._levels_given)}
        return self._with(recall=recall, recall_tangent=of_tangent, origin=origin, **functions)

    def tangent_rate(self, t: Array, x: Vector, sides: Sides, v: Vector) -> Vector:
        if not (self.recall and self.recall_tangent):
            return super().tangent_rate(t, x, sides, v)
        now = t if self.origin is None else self.origin + t
        primals, tangents = (x, self.recall(t, x)), (v, self.recall_tangent(t, v))
        return self._damped(jax.jvp(lambda x, past: self.field_given(now, x, sides, past), primals, tangents)[1], v)

    def linearised(
        self, t: Array, sides: Held, x: Vector, displaced: Callable[[Array], Vector], of: Callable[[Vector], Array]
    ) -> Linearised:
        """At the constant state x, in coordinates y for which `displaced(y)` is the state and `of(rate)` their rate."""
        zero, count = jnp.zeros_like(of(x)), len(self.delays)

        def rate(ys: Array) -> Array:
            present, *delayed = map(displaced, jnp.split(ys, 1 + count))
            return of(self.field_given(t, present, sides, tuple(delayed)))

        instant, *delayed = jnp.split(columns(rate, jnp.tile(zero, 1 + count)), 1 + count, axis=1)
        return Linearised(instant, jnp.stack(delayed or [0 * instant]), real(self.delays or [0.0]))

    def bundled(self, apart: object) -> Self:
        return self

    def history(self, t: Array) -> Vector:
        model: PyTree = self.model
        return self.space.unpack(model.history(t), "history") if model.reads_past else self.space.initial

    @property
    def has_constant_history(self) -> bool:
        terms = self._terms(lambda t, x: self.history(t))
        return not any(terms[place].timed for place in self.recorded)


class NoisyDelayEquations(DelayEquations, NoisyEquations):
    @functools.cached_property
    def twins(self) -> list[int]:
        """For each reset, the first that has the same guard."""
        forms = forms_of(self._terms(lambda t, x: [guard(t, x) for guard in self.guards(())]))
        return [forms.index(form) for form in forms]


def equations_of(model: Flow) -> Equations:
    return (DelayEquations if has_delays(model) else Equations)(model)


def _unchanged(t: Array, s: PyTree) -> PyTree:
    return s


def forms_of(terms: list[Term]) -> list[int]:
    """Numbers that are equal where two terms are the same operations on the same things."""
    known, numbers = dict[Hashable, int](), dict[Term, int]()
    for term in below(terms):
        own: Hashable = term.detail
        if term.name == "constant":
            own = id(own) if isinstance(own, Tracer) else np.asarray(own).tobytes()
        elif term.equation:
            own = own, str(term.equation.params)
        numbers[term] = known.setdefault((term.name, own, *(numbers[one] for one in term.operands)), len(known))
    return [numbers[term] for term in terms]


def _is_felt(outputs: list[Term], inputs: frozenset[int]) -> Flag:
    """Whether the outputs depend on these inputs otherwise than through a factor, such as a gain, that is zero."""

    def vanishes(term: Term) -> Flag:
        if not term.inputs:
            return jnp.all(evaluate([term], [])[term] == 0)
        return some(map(vanishes, term.operands[: {"mul": 2, "div": 1, "neg": 1}.get(term.name, 0)]))

    felt: dict[Term, Flag] = {}
    for term in (term for term in below(outputs) if term.inputs & inputs):
        through = some(felt.get(operand, False) for operand in term.operands) if term.operands else True
        zero = vanishes(term) if term.name == "mul" else False
        felt[term] = through if zero is False else through & ~jnp.asarray(zero)
    return some(felt.get(term, False) for term in outputs)
