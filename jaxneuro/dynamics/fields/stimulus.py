"""How the equations depend on the time at one parameter point: not at all, periodically, or once.

This is abstract interpretation of the traced field. Each term is described as slope·t plus a function with some
period, or else as irregular. A factor that is zero removes the dependence. Nothing is sampled, so no pulse is too
narrow to be noticed, and whatever is not understood counts as irregular.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.aliases import Flag, Real
from ...core.precision import epsilon
from ...numerics.vectors import choose, real, some
from .equations import Equations
from .terms import Term, below, evaluate

#: Two periods have a common one if their ratio is a fraction whose smaller term is at most this.
_MOST_HARMONICS = 12
#: A kick whose first comes this much sooner than its second is meant to happen once.
_ONCE = 1e-3
#: The roundings within which a ratio of periods is whole, and within which a difference is zero. A period has been
#: through several operations, a difference through few.
_RATIO_ROUNDINGS, _ZERO_ROUNDINGS = 100, 8
#: The period of a term that has none, as most do. Being known while tracing, it adds nothing to the program.
_NO_PERIOD = cast(Array, np.float32(0))
_COMPARISONS = {"lt", "le", "gt", "ge"}
_SAME = {"convert_element_type", "copy", "copy_p", "stop_gradient"}
_STAIRS = {"floor", "ceil", "round", "_smooth_floor", "_smooth_located_floor"}
#: The period of each in its argument.
_WAVES = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}


class Stimulus(NamedTuple):
    #: The least period that the field and the kicks have in common, or 0 if there is none.
    period: Array
    #: When the last of the kicks starts.
    onset: Array
    #: Whether the field is constant in time throughout the window, and whether it would change later.
    idle: Array
    late: Array
    #: Whether it is on and does not repeat, so that the model's own window is the experiment.
    once: Array

    @property
    def is_protocol(self) -> Array:
        """Whether a longer window would measure another experiment."""
        return self.once | self.late


class _Form(NamedTuple):
    """slope·t plus a function of this period (0 for a constant), unless it is irregular."""

    slope: Array
    period: Array
    irregular: Array
    #: Whether it is zero in every state, and whether it changes after the window.
    zero: Array
    late: Array
    #: Whether half a period changes its sign, so that its square has half the period.
    odd: Array
    #: Whether a comparison in it changes its value once, inside the window.
    switched: Array

    @property
    def constant(self) -> Array:
        return (self.slope == 0) & (self.period == 0) & ~self.irregular


def _constant(zero: Flag = False, late: Flag = False) -> _Form:
    no = jnp.array(False)
    return _Form(real(0), _NO_PERIOD, no, jnp.asarray(zero), jnp.asarray(late), no, no)


def _common(a: Array, b: Array) -> Array:
    """The least common multiple of two periods, of which 0 is none. NaN if they have none."""
    if a is b or a is _NO_PERIOD or b is _NO_PERIOD:
        return b if a is _NO_PERIOD else a
    long, short = jnp.maximum(a, b), jnp.minimum(a, b)
    multiples = long * jnp.arange(1, _MOST_HARMONICS + 1)
    counts = multiples / jnp.where(short > 0, short, 1)
    whole = abs(counts - jnp.round(counts)) <= _RATIO_ROUNDINGS * epsilon() * counts
    least = jnp.where(whole, multiples, jnp.inf).min()
    return jnp.where(short == 0, long, jnp.where(jnp.isfinite(least), least, jnp.nan))


def _joined(forms: Sequence[_Form], slope: Array | None = None, period: Array | None = None) -> _Form:
    """The form of an arbitrary function of these forms, which may add a `period` of its own.

    An operand that grows with the time makes it irregular, unless the caller has worked out the result's `slope`.
    """
    common = functools.reduce(_common, [form.period for form in forms] + ([] if period is None else [period]))
    irregular = jnp.isnan(common) | jnp.array([f.irregular | ((f.slope != 0) & (slope is None)) for f in forms]).any()
    late, switched = (jnp.array(flags).any() for flags in zip(*((f.late, f.switched) for f in forms), strict=True))
    return _constant(late=late)._replace(
        slope=real(0) if slope is None else slope, period=common, irregular=irregular, switched=switched
    )


class _Reading:
    def __init__(self, outputs: Sequence[Term], state: Sequence[Array], start: Real, window: Array) -> None:
        """The window runs from `start` to the time `window`."""
        self.start, self.middle, self.window = start, (start + window) / 2, window
        self.values = evaluate(outputs, [self.middle, *state])
        self.forms: dict[Term, _Form] = {}
        self.zeros: dict[Term, Flag] = {}
        for term in below(outputs):
            if not term.timed:
                self.zeros[term] = self._vanishes(term)
                continue
            form = self._form(term) if term.operands else _constant()._replace(slope=real(1))
            vanishes = not term.has_state and form.constant & (self.values[term] == 0).all()
            self.forms[term] = form._replace(zero=form.zero | vanishes)

    def _vanishes(self, term: Term) -> Flag:
        if not term.has_state:
            return jnp.all(self.values[term] == 0)
        factors = term.operands[: {"mul": 2, "div": 1, "neg": 1}.get(term.name, 0)]
        return some(self.zeros[factor] for factor in factors)

    def of(self, term: Term) -> _Form:
        return self.forms[term] if term.timed else _constant(self.zeros[term])

    def _number(self, term: Term) -> Array:
        """Its value if that is one number that neither the state nor the time changes, otherwise NaN."""
        if term.has_state or jnp.ndim(self.values[term]) or jnp.iscomplexobj(self.values[term]):
            return real(jnp.nan)
        return jnp.where(self.of(term).constant, real(self.values[term]), jnp.nan)

    def _form(self, term: Term) -> _Form:
        name, forms = term.name, [self.of(operand) for operand in term.operands]
        first = forms[0]
        if name in _SAME and (term.operands[0].has_state or jnp.result_type(self.values[term]).kind != "i"):
            return first
        if name == "neg":
            return first._replace(slope=-first.slope)
        if name in ("add", "sub", "add_any"):
            return self._sum(forms, -1 if name == "sub" else 1)
        if name in ("mul", "div", "and"):
            return self._product(term, forms)
        if name in _WAVES or name in _STAIRS or name in ("rem", "_smooth_remainder"):
            return self._periodic(term, first)
        if name in _COMPARISONS and not term.has_state and not jnp.ndim(self.values[term]):
            return self._comparison(term, forms)
        if name == "select_n" and len(forms) == 3:
            chooser, low, high = map(self._number, term.operands)
            chosen = choose(chooser == 1, forms[2], forms[1])
            either = choose(low == high, _constant(), _joined(forms))._replace(zero=forms[1].zero & forms[2].zero)
            return choose(jnp.isnan(chooser), either, chosen._replace(late=chosen.late | first.late))
        joined = _joined([form for form, operand in zip(forms, term.operands, strict=True) if operand.timed])
        even = name in ("abs", "square", "cosh") or term.power % 2 == 0
        return joined._replace(period=jnp.where(first.odd, joined.period / 2, joined.period)) if even else joined

    def _sum(self, forms: list[_Form], sign: int) -> _Form:
        a, b = forms
        slope = a.slope + sign * b.slope
        slope = jnp.where(abs(slope) <= _ZERO_ROUNDINGS * epsilon() * abs(a.slope), 0, slope)  # as in t − T·floor(t/T)
        return _joined(forms, slope)._replace(zero=a.zero & b.zero, odd=(a.odd & b.zero) | (a.zero & b.odd))

    def _product(self, term: Term, forms: list[_Form]) -> _Form:
        a, b = forms
        left, right = map(self._number, term.operands)
        form = _joined(forms)
        if all(operand.timed for operand in term.operands):
            square = a.odd & b.odd & (a.period == b.period)
            form = form._replace(period=jnp.where(square, form.period / 2, form.period))
        scalings = [(a, 1 / right)] if term.name == "div" else [(a, right), (b, left)]
        for own, factor in scalings:
            form = choose(jnp.isfinite(factor), own._replace(slope=own.slope * factor, late=form.late), form)
        for own, _ in scalings:  # a factor that is zero for good wins over one that is zero only for now
            form = choose(own.zero & (form.late | ~form.zero), _constant(True, own.late), form)
        return form

    def _periodic(self, term: Term, first: _Form) -> _Form:
        length = abs(self._number(term.operands[1])) if "rem" in term.name else _WAVES.get(term.name, 1.0)
        moving = first.slope != 0
        own = jnp.where(moving, length / jnp.where(moving, abs(first.slope), 1), 0)
        form = _joined([first], first.slope if term.name in _STAIRS else real(0), own)
        if "rem" in term.name:
            form = choose(self.of(term.operands[1]).constant, form, _joined([first, self.of(term.operands[1])]))
        return form._replace(odd=moving & (first.period == 0) & (term.name in ("sin", "cos")))

    def _comparison(self, term: Term, forms: list[_Form]) -> _Form:
        """A comparison that keeps its value throughout the window is a constant."""
        level, (a, b) = self._sum(forms, -1), (real(self.values[operand]) for operand in term.operands)
        straight = (level.slope != 0) & (level.period == 0) & ~level.irregular
        crossing = self.middle - (a - b) / jnp.where(straight, level.slope, 1)
        early = crossing <= self.start + _ZERO_ROUNDINGS * epsilon() * self.window
        outside = straight & (early | (crossing > self.window))
        constant = _constant(late=level.late | (crossing > self.window))
        return choose(outside, constant, _joined([level])._replace(switched=level.switched | straight))


def _form_of(equations: Equations, start: Real, window: Array) -> _Form:
    if not (outputs := equations.timed_terms()):
        return _constant()
    return _joined([_constant(), *map(_Reading(outputs, equations.space.initial, start, window).of, outputs)])


def timing_of(equations: Equations, start: Array, end: Array) -> tuple[Array, Array]:
    """The period of the equations between two times, which is 0 if they are constant, and whether they have none."""
    form = _form_of(equations, start, end)
    return jnp.where(form.irregular, 0, real(form.period)), form.irregular


def outlook(equations: Equations, start: Array, end: Array) -> tuple[Array, Array]:
    """Whether the equations vary between two times, and whether something in them is switched after that."""
    form = _form_of(equations, start, end)
    return ~form.constant, form.late


def stimulus_of(equations: Equations, window: Array) -> Stimulus:
    """`window` is the end of the model's own run. A declared drive is believed, unless it is switched on or off."""
    form, declared = _form_of(equations, 0, window), equations.model.drive_period() is not None
    period, onset, once = real(form.period), real(0), form.irregular | (form.late & ~form.constant)
    if declared:
        period, once = real(0), form.switched | form.late
    for first, every in equations.timers:
        period, onset = _common(period, every), jnp.maximum(onset, first)
        once |= (first > 0) & (first < _ONCE * every) & (every > window)
    once |= jnp.isnan(period)
    idle = form.constant & (not declared)
    # Only the field and the thresholds can be held at one time, so a later change of a jump keeps the window too.
    once |= form.late & equations.has_timed_jumps
    return lax.stop_gradient(Stimulus(jnp.where(once, real(0), period), onset, idle, idle & form.late, once))
