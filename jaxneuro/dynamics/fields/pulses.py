"""Keeps adaptive steps from jumping over a pulse.

Error control sees only what its stages sample, and a cell at rest takes long steps. But a pulse is built from
functions that do something only near one value of their argument: tanh and exp near 0, a comparison where its sides
meet. The traced field gives each such argument as a function of the time, and a step may go only as far as a parabola
through it stays clear of that value.

A recording or a table has a corner at each sample. Every step ends at the next of those, fixed and noisy ones too.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.precision import epsilon
from ...numerics.vectors import real
from .terms import Term, below, evaluate

#: These change only where their argument is of the order of 1.
_SATURATING = {"tanh", "logistic", "erf", "erfc", "exp", "exp2", "expm1", "cosh", "sinh", "atan"}
#: These have a corner or a jump where their argument, or the difference of their two, is zero.
_CORNERS = {"lt", "le", "gt", "ge", "max", "min", "abs", "sign"}
_STAIRS = {"floor", "ceil", "round", "rem"}
_WAVES = {"sin", "cos"}
#: What happens inside these cannot be read.
_OPAQUE = {"while", "scan", "cond", "gather", "dynamic_slice", "pure_callback"}
#: The functions of `numerics.samples`.
_EVEN, _UNEVEN = "_smooth_even_samples", "_smooth_uneven_samples"
#: A sample counts as reached within this share of an interval, or within so many roundings of the time.
_REACHED, _REACHED_ROUNDINGS = 1e-7, 8
#: From this power on, a sine's peaks are too narrow for eight steps in a period.
_SHARP_POWER = 16
#: The width of the region in which a saturating function acts.
_ACTIVE = 2.0
#: A step ends this share beyond a corner, so that its last stage sees the other side.
_OVERSHOOT = 1e-6
#: The phase that a step may cover of a sine: an eighth of its period, as for a declared drive.
_PHASE_STEP = math.pi / 4


class Pulses:
    def __init__(self, outputs: Sequence[Term], drive_is_declared: bool) -> None:
        """Steps follow a declared drive already, so its sines are left out."""
        timed = [term for term in below(outputs) if term.timed and term.operands]
        self.landmarks = [t for t in timed if _kind(t) and not (drive_is_declared and t.name in _WAVES)]
        #: Whether anything but a sine shapes the forcing, and whether something does that steps cannot follow.
        self.shaped = any(term.name not in _WAVES for term in self.landmarks)
        self.hidden = any(term.name in _OPAQUE for term in timed)
        self.sampled = [term for term in timed if term.name in (_EVEN, _UNEVEN)]

    @property
    def samples(self) -> int:
        return sum(getattr(term.equation.invars[1].aval, "size", 0) for term in self.sampled if term.equation)

    def next_sample(self, t: Array, others: Sequence[Array]) -> Array:
        """The time until any of the `sampled` signals has one, or infinity."""

        def operands(t: Array) -> list[list[Array]]:
            values = evaluate([operand for term in self.sampled for operand in term.operands[:2]], [t, *others])
            return [[real(values[operand]) for operand in term.operands[:2]] for term in self.sampled]

        waits, (values, slopes) = [], jax.jvp(operands, (t,), (real(1),))
        for term, (u, table), (slope, _) in zip(self.sampled, values, slopes, strict=True):
            blur = _REACHED_ROUNDINGS * epsilon() * jnp.maximum(abs(u), abs(t * slope))
            if term.name == _EVEN:
                u = jnp.where(slope < 0, len(table) - 1 - u, u)
                index = jnp.maximum(jnp.floor(u + jnp.maximum(blur, _REACHED)) + 1, 0)
                distance = index - u
            else:
                index = jnp.searchsorted(table, u + jnp.sign(slope) * blur) - (slope < 0)
                distance = abs(table[jnp.clip(index, 0, len(table) - 1)] - u)
            is_ahead = (index >= 0) & (index < len(table)) & (abs(slope) > 0) & (distance > 0)
            waits.append(jnp.where(is_ahead, distance / abs(slope), jnp.inf))
        return lax.stop_gradient(functools.reduce(jnp.minimum, waits))

    def longest_step(self, t: Array, others: Sequence[Array]) -> Array:
        """`others` are the inputs after the time, which are held."""

        def arguments(t: Array) -> list[Array]:
            values = evaluate([operand for term in self.landmarks for operand in term.operands], [t, *others])
            return [_argument(term, [real(values[x].real) for x in term.operands]) for term in self.landmarks]

        def with_slopes(t: Array) -> tuple[list[Array], list[Array]]:
            return jax.jvp(arguments, (t,), (real(1),))

        (values, slopes), (_, bends) = jax.jvp(with_slopes, (t,), (real(1),))
        limits = [_limit(_kind(term), *own) for term, *own in zip(self.landmarks, values, slopes, bends, strict=True)]
        return lax.stop_gradient(functools.reduce(jnp.minimum, [jnp.where(h >= 0, h, jnp.inf).min() for h in limits]))


def _kind(term: Term) -> str:
    for kind, names in (("saturating", _SATURATING), ("corner", _CORNERS), ("stair", _STAIRS), ("wave", _WAVES)):
        if term.name in names:
            return kind
    if term.name == "pow" or abs(term.power) >= _SHARP_POWER:
        return "saturating"
    return "pole" if term.power < 0 or (term.name == "div" and term.operands[1].timed) else ""


def _argument(term: Term, operands: list[Array]) -> Array:
    """The number near whose zero the term acts, or for a stair near whose whole values. A power uⁿ acts at |u| = 1."""
    if term.name in ("pow", "integer_pow") and _kind(term) == "saturating":
        return (abs(operands[0]) - 1) * (operands[1] if term.name == "pow" else term.power)
    if term.name == "div":
        return operands[1]
    if term.name == "rem":
        return operands[0] / operands[1]
    return operands[0] - operands[1] if len(operands) == 2 else operands[0] + 0.5 * (term.name == "round")


def _limit(kind: str, u: Array, slope: Array, bend: Array) -> Array:
    """The longest step for an argument u with these two time derivatives.

    It ends just beyond a corner or a stair, and goes at most halfway to a pole or to where a saturating function acts.
    """
    if kind == "wave":
        return _PHASE_STEP / abs(slope)
    if kind == "stair":
        return (1 + _OVERSHOOT) * jnp.where(slope > 0, jnp.floor(u) + 1 - u, u - jnp.ceil(u) + 1) / abs(slope)
    closing, curving = jnp.where(u > 0, -slope, slope), jnp.maximum(jnp.where(u > 0, -bend, bend), 0)
    if kind == "corner":
        return (1 + _OVERSHOOT) * _time_to_cover(abs(u), closing, curving)
    if kind == "pole":
        return _time_to_cover(abs(u) / 2, closing, curving)
    active = abs(u) < _ACTIVE
    closing, curving = jnp.where(active, abs(slope), closing), jnp.where(active, abs(bend), curving)
    return _time_to_cover(jnp.maximum(abs(u), _ACTIVE) / 2, closing, curving)


def _time_to_cover(distance: Array, speed: Array, acceleration: Array) -> Array:
    """The positive root, in whichever form does not cancel. Infinite or NaN if there is none."""
    root = jnp.sqrt(speed**2 + 2 * acceleration * distance)
    return jnp.where(speed > 0, 2 * distance / (speed + root), (root - speed) / acceleration)
