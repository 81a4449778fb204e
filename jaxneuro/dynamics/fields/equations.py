"""A flow as functions of flat states, which is how the solver sees it."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from ...core.aliases import PyTree, Real
from ...core.compilation import part_of
from ...core.errors import InputError
from ...core.parameters import name_of
from ...core.renaming import renamed
from ...numerics.vectors import Vector, real
from ..systems.delays import refuse_delays
from ..systems.flows import Flow, Guard, Kick, Reset
from ..systems.scales import magnitudes
from ..systems.space import Space
from ..systems.switches import Held, Sides, with_sides
from . import bundles
from .bundles import Evaluate, Evaluation
from .inspection import Findings, inspect, may_have_kinks
from .terms import Term, below, read_terms


def _traced_once(compiled: Evaluate) -> Evaluate:
    """No sides, `()`, and free sides, None, mean the same without switches. Passing both as None saves a trace."""
    return lambda t, x, sides: compiled(t, x, sides or None)


class Equations:
    # A user's `Measure` may reach this under the name that it was released with.
    gauges = renamed("guards")
    #: For each part of a tangent, a rate of decay that the state does not have, or None if that part stays zero.
    damping: tuple[Real | None, ...] = ()
    #: Whether the class can take delays, and how many of the first resets only send one off: see `DelayEquations`.
    takes_delays, triggers = False, 0

    def __init__(self, model: Flow, section: Reset | None = None, held: Array | None = None) -> None:
        """Where `held` is not NaN, the field and the thresholds see that time in place of the true one."""
        self.model, self.space, self.held = model, Space(model), held
        events = model.events()
        is_list = isinstance(events, tuple | list) and not isinstance(events, Reset | Kick)
        if not (is_list and all(isinstance(event, Reset | Kick) for event in events)):
            raise InputError(f"{name_of(model)}.events must return a list of Reset and Kick")
        if not self.takes_delays:
            refuse_delays(model, "analyses that take a state for the whole of an orbit's past")
        #: The section, if there is one, is the first reset. It changes nothing, and ends the run.
        self.section = section is not None
        self.resets = [event for event in (section, *events) if isinstance(event, Reset)]
        self.kicks = [event for event in events if isinstance(event, Kick)]
        self.events: list[Reset | Kick] = [*self.resets, *self.kicks]
        declared = model.drive_period()
        #: (first, every) of each clock: that of a declared drive, then the kicks'. The first marks the beats.
        self.timers = [(real(k.first), real(k.every)) for k in self.kicks]
        self.timers[:0] = [] if declared is None else [(real(declared), real(declared))]
        self._function = self._evaluate  # one object, so that JAX traces it once for all its uses
        #: The same as `evaluate`, in the form in which the model has it, which is what is inspected.
        self.as_written = self.evaluate = _traced_once(jax.jit(self._function))
        #: Only the levels, of the switches and of the resets that hold one.
        self.levels = part_of(self.as_written, lambda results: results[1:])

    def bundled(self, apart: Sequence[str]) -> "Equations":
        """The same with its plain scalars in one array, if there are many."""
        if len(members := bundles.candidates(self.space, apart)) < bundles.FEWEST:
            return self
        sums = self.sums()  # these may be left out when states are compared, so each needs a place of its own
        return self.in_bundle([i for i in members if not sums[i]])

    def in_bundle(self, members: list[int]) -> "Equations":
        if len(members) < 2:
            return self
        other, space = copy.copy(self), bundles.Bundled(self.space, members)

        def as_written(t: Array, x: Vector, sides: Held) -> Evaluation:
            rate, switches, resets = self.evaluate(t, space.spread(x), sides)
            return space.gather(rate), switches, resets

        other.space, other.as_written = space, as_written
        other.evaluate = _traced_once(jax.jit(functools.partial(space.rerolled, self._function)))
        other.levels = part_of(as_written, lambda results: results[1:])
        return other

    @functools.cached_property
    def holding(self) -> list[int]:
        """The resets whose `when` has a switch in it."""

        def levels(reset: Reset, t: Array, x: Vector) -> tuple[Array, ...]:
            return with_sides(lambda: self._level(reset, t, x), None)[1]

        start = real(0), self.space.initial
        return [i for i, reset in enumerate(self.resets) if jax.eval_shape(functools.partial(levels, reset), *start)]

    def _time(self, t: Array) -> Array:
        return t if self.held is None else jnp.where(jnp.isnan(self.held), t, self.held)

    def _call(self, key: Hashable, function: Callable[..., PyTree], seen: Array, t: Array, x: Vector) -> PyTree:
        """One of the model's functions, which `key` names, at the time t. It is told that the time is `seen`."""
        return function(seen, self.space.pack(x))

    def _level(self, reset: Reset, t: Array, x: Vector) -> Array:
        level = self._call(id(reset.when), reset.when, self._time(t), t, x)
        if np.ndim(level) or jnp.result_type(level) == jnp.bool_:
            raise InputError("the `when` of a Reset must give one number that rises through zero, such as s.v - 30")
        return real(level)

    def _evaluate(self, t: Array, x: Vector, sides: Held) -> Evaluation:
        holding = self.holding

        def both() -> tuple[PyTree, dict[int, Array]]:
            rate = self._call("field", self.model.field, self._time(t), t, x)
            levels = {i: self._level(self.resets[i], t, x) for i in holding}
            return rate, levels | self._besides(t, x)

        (rate, resets), levels = with_sides(both, sides)
        return self.space.unpack(rate, "field"), levels, resets

    def _besides(self, t: Array, x: Vector) -> dict[int, Array]:
        """Further values that may hold switches. They go with the resets' levels, by negative numbers."""
        return {}

    def field(self, t: Array, x: Vector, sides: Sides) -> Vector:
        return self.evaluate(t, x, sides)[0]

    def tangent_rate(self, t: Array, x: Vector, sides: Sides, v: Vector) -> Vector:
        return self._damped(jax.jvp(lambda x: self.field(t, x, sides), (x,), (v,))[1], v)

    def _damped(self, rate: Vector, v: Vector) -> Vector:
        parts = zip(rate, v, self.damping, strict=False)
        return tuple(jnp.zeros_like(a) if own is None else a - own * b for a, b, own in parts) or rate

    def sides(self, t: Array, x: Vector) -> Sides:
        return tuple(level > 0 for level in self.levels(t, x, None)[0])

    def settled(self, t: Array, x: Vector, choose: Callable[[int, Array], Array]) -> Sides:
        """The sides that `choose(number, level)` gives. Each level sees the sides that were chosen before it."""
        sides: list[Array] = []

        def note(number: int, level: Array) -> Array:
            sides.append(choose(number, level))
            return sides[-1]

        self._evaluate(t, x, note)
        return tuple(sides)

    @functools.cached_property
    def switches(self) -> int:
        return len(jax.eval_shape(self.sides, real(0), self.space.initial))

    @functools.cached_property
    def _traced(self) -> ClosedJaxpr:
        def everything(t: Array, x: Vector, sides: Sides) -> tuple[Evaluation, list[Array]]:
            return self.as_written(t, x, sides), [guard(t, x) for guard in self.guards(sides)[self.section :]]

        return jax.make_jaxpr(everything)(real(0), self.space.initial, (jnp.array(True),) * self.switches)

    @functools.cached_property
    def findings(self) -> Findings:
        return inspect(self._traced.jaxpr, len(self.space.initial))

    @functools.cached_property
    def may_have_kinks(self) -> bool:
        """Whether the field's Jacobian may jump elsewhere than at a switch."""
        return may_have_kinks(self.held_terms()[: len(self.space.initial)])

    @functools.cached_property
    def shared(self) -> list[int]:
        """The resets whose guard picks the largest or the least of several variables, and so may serve many cells."""

        def picks(term: Term) -> bool:
            is_pair = term.name in ("max", "min") and all(operand.has_state for operand in term.operands)
            return is_pair or (term.has_state and term.name in ("reduce_max", "reduce_min", "argmax", "argmin"))

        own = range(self.section + self.triggers, len(self.resets))
        levels = self.held_terms()[-len(self.resets) - self.switches + self.section :] if own else []
        return [i for i in own if any(map(picks, below([levels[i - self.section]])))]

    def held_terms(self) -> list[Term]:
        """The field and all levels, as functions of the time, the state and the sides of the switches."""
        return read_terms(self._traced)

    def free_terms(self, jumps: bool = False) -> list[Term]:
        """The field, the levels of the resets and perhaps each event's new state, with switches as comparisons."""

        def everything(t: Array, x: Vector) -> tuple[Vector, list[Array], list[Vector]]:
            levels = [guard(t, x) for guard in self.guards(())]
            return self.as_written(t, x, None)[0], levels, [self.jump(event, t, x) for event in self.events if jumps]

        return self._terms(everything)

    def _terms(self, function: Callable[[Array, Vector], object]) -> list[Term]:
        return read_terms(jax.make_jaxpr(function)(real(0), self.space.initial))

    @functools.cached_property
    def has_timed_jumps(self) -> bool:
        """Whether what a kick does depends on the time. A reset that reads it is only noting when it fired."""
        terms = self._terms(lambda t, x: [self.jump(kick, t, x) for kick in self.kicks]) if self.kicks else []
        return any(term.timed for term in terms)

    @property
    def has_thresholds(self) -> bool:
        """Whether any reset depends on the state, and not on the time alone."""
        return any(term.has_state for term in self.free_terms()[len(self.space.names) :])

    def clocks(self) -> list[bool]:
        """For each variable, whether it runs by itself, whatever the state."""
        terms, count = self.free_terms(jumps=True), len(self.space.names)
        jumps = terms[count + len(self.resets) :]
        return [
            not terms[i].has_state and all(term.inputs <= {0, 1 + i} for term in jumps[i::count]) for i in range(count)
        ]

    def timed_terms(self) -> list[Term]:
        """Those of the field, the thresholds and the kicks that depend on the time."""
        if not (self.findings.timed or self.has_timed_jumps):
            return []
        terms, count = self.free_terms(jumps=self.has_timed_jumps), len(self.space.names)
        del terms[count + len(self.resets) : count + len(self.resets) * (1 + count)]
        return [term for term in terms if term.timed]

    def sums(self) -> list[bool]:
        """For each variable, whether it only adds up the others, as a clock, a charge or a count of spikes does."""
        terms, count = self.free_terms(jumps=True), len(self.space.names)
        smooth, jumped = terms[: count + len(self.resets)], terms[count + len(self.resets) :]
        used = {i for term in smooth for i in term.inputs}
        used |= {i for k, term in enumerate(jumped) for i in term.inputs if i != 1 + k % count}
        # One that an event sets afresh, like a timer, does repeat with the orbit.
        used |= {1 + k % count for k, term in enumerate(jumped) if 1 + k % count not in term.inputs}
        return [1 + i not in used and not self.space.turns[i] for i in range(count)]

    def event_sizes(self) -> Array:
        """For each variable, the largest value that an event gives it or needs of it, judged from the start."""
        t, x = real(0), self.space.initial
        sizes = [magnitudes(self.space, self.jump(event, t, x)) for event in self.events]
        for guard in self.guards(())[self.section :]:
            level, gradient = jax.value_and_grad(guard, 1)(t, x)
            slopes = magnitudes(self.space, gradient)
            # A level that mixes variables may hardly depend on one of them, which then says nothing of its size.
            sizes.append(jnp.where((slopes > 0) & ((slopes > 0).sum() == 1), abs(level) / slopes.max(), 0))
        return functools.reduce(jnp.maximum, sizes, jnp.zeros(len(self.space.whole.names)))

    def guards(self, sides: Sides) -> list[Guard]:
        """For each reset and then each switch, the number whose rise through zero is the event."""

        def of_reset(i: int, t: Array, x: Vector) -> Array:
            return self.levels(t, x, sides or None)[1][i] if i in self.holding else self._level(self.resets[i], t, x)

        def of_switch(i: int, t: Array, x: Vector) -> Array:
            level = self.levels(t, x, sides)[0][i]
            return jnp.where(sides[i], -level, level)

        resets = [functools.partial(of_reset, i) for i in range(len(self.resets))]
        return [*resets, *(functools.partial(of_switch, i) for i in range(len(sides)))]

    def jump(self, event: Reset | Kick, t: Array, x: Vector) -> Vector:
        state = self._call(id(event.to), event.to, t, t, x)
        return self.space.unpack(state, f"events: the `to` of a {type(event).__name__}")
