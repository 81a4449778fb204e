"""Travelling waves on a line of weakly coupled oscillators, and their stability.

A perturbation exp(ipx + λt) of the wave obeys the dispersion relation λ(p), which has one term for the neighbours on
each side. The wave is stable if S(p) = Re λ(p)·(1 + p²)/p² is negative for all p. S is even in p, and has a peak or a
trough wherever p resonates with a mode of H. Its global maximum is found by stepping along p, finely across the
resonances, with parabolic interpolation at each local maximum. Where S has a known ceiling, the search ends once that
is below the best value so far.
"""

import abc
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..analyses.analysis import Analysis, Variable
from ..core import parameters
from ..core.aliases import Flag
from ..core.errors import InputError
from ..core.model import Model, domain_status
from ..core.status import Status, conclude, fail
from ..numerics.vectors import choose, lowered, raised, real
from .interaction import Curve, Interaction

#: Resonances are about 1 wide in p. A step is this share of that width, or of the distance to the nearest resonance.
_STEP = 0.25
#: The search goes on for this many widths beyond the last resonance. Further out, S is near its limit S(∞).
_TAIL_WIDTHS = 8
#: This limit ends a search through very many resonances, as with a very fast synapse, with the status step limit.
_MAX_STEPS = 100_000
#: The ceiling costs as much as three samples, so it is looked at only after so many.
_SAMPLES_PER_LOOK = 16
#: Keeps a division finite where a slope is 0, and all its resonances lie at p = 0.
_MIN_SPACING = 1e-9
#: The best maximum is refined by this many parabolas, each narrower by this factor. S is flat there, so its error is
#: the square of that in p, and few are needed.
_REFINEMENTS, _NARROWING = 2, 0.1
#: The largest `truncation` that needs no warning. It is a round choice, which trades false alarms against verdicts
#: that the missing modes would change.
_MAX_TRUNCATION = 0.02


class WaveModel(Model):
    """The wave θ = Ω̃t + βx on a line of oscillators, coupled by exp(−|y|)/2 with the delay |y|/c.

    Phases are in cycles, `beta` is in cycles per unit length and `c` in lengths per period.
    """

    beta: eqx.AbstractVar[float]
    c: eqx.AbstractVar[float]

    shown: ClassVar[tuple[str, ...]] = ("alpha", "beta", "c")

    @abc.abstractmethod
    def interaction(self) -> Interaction: ...

    def domain(self) -> dict[str, Flag]:
        return {"c > 0": self.c > 0}

    def truncated(self) -> bool:
        """Whether its interaction is a finite series."""
        return False

    def slopes(self) -> tuple[Array, Array]:
        """The phase difference per unit length to the right and to the left, delay included."""
        return real(self.beta - 1 / self.c), real(-self.beta - 1 / self.c)

    def dispersion(self, p: ArrayLike) -> Array:
        """λ(p): the complex growth rate, per unit coupling, of a perturbation with the wavenumber p."""
        right, left = map(self.interaction().side, self.slopes())
        both = jax.vmap(lambda p: right.change(p) + left.change(-p))(real(p).ravel())
        return lax.complex(both.real, both.imag).reshape(real(p).shape) / 2


def need_network(model: Model) -> None:
    if not isinstance(model, WaveModel):
        raise InputError(
            f"waves need a network such as mckean-waves, and {parameters.name_of(model)} is not one; "
            "make one of a neuron with jn.Network(neuron), or network:NAME on the command line"
        )


def truncation_variables(model: WaveModel) -> dict[str, Variable]:
    need_network(model)
    warning = "the Fourier series has not converged (see `truncation`), so verdicts may be wrong: raise `modes`"
    described = Variable("last modes of $H'$ over the strongest", alarm=(_MAX_TRUNCATION, warning))
    return {"truncation": described} if model.truncated() else {}


class Waves(Analysis):
    """`stable`, `growth` and `frequency` of the travelling wave of a model such as `McKeanWaves`.

    Re λ(p) vanishes like p², so `growth` is the largest value of S(p) = Re λ(p)·(1 + p²)/p² over
    0 ≤ p ≤ ∞, and the wave is stable where that is negative. `frequency` is Ω̃ at unit coupling:
    Ω̃ − Ω is the shift per unit strength, so Ω̃ itself may be negative.

    S is sampled across its resonances at p = 2πk·|±β − 1/c|, and its maxima are refined. Where H is a
    finite series, `truncation` is the strongest of the last modes of H' over the strongest of all, and there is a
    warning if it exceeds 0.02.
    """

    forward_mode: ClassVar[bool] = True

    def variables(self, model: WaveModel) -> dict[str, Variable]:
        return {
            "stable": Variable("stability of the wave", flags=("unstable", "stable")),
            "growth": Variable("largest scaled growth rate", r"\max_p S(p)", style="signed"),
            "frequency": Variable("frequency of the wave", r"\tilde\Omega"),
            **truncation_variables(model),
        }

    def evaluate(self, model: WaveModel) -> dict[str, Array]:
        self.variables(model)
        interaction, slopes = model.interaction(), model.slopes()
        status = fail(domain_status(model), interaction.failure() != 0, interaction.failure())
        growth, _, status = highest_growth(interaction, slopes, status)
        frequency = interaction.frequency + sum(interaction.side(slope).mean for slope in slopes) / 2
        values = {"stable": real(growth < 0), "growth": growth, "frequency": frequency}
        values |= {"truncation": interaction.truncation()} if model.truncated() else {}
        return conclude(values, fail(status, ~jnp.isfinite(frequency), Status.UNDEFINED))


def _scaled_growth(bends: Curve) -> Curve:
    return lambda p: bends(p) * (1 + p * p) / 2


def growth_curve(interaction: Interaction, slopes: tuple[Array, Array], p: Array) -> Array:
    """The larger of S(p) and S(∞)."""
    right, left = map(interaction.side, slopes)
    finite = _scaled_growth(lambda p: right.bend(p) + left.bend(p))(p)
    return jnp.maximum(finite, -(right.level + left.level) / 2)


def highest_growth(interaction: Interaction, slopes: tuple[Array, Array], status: Array) -> tuple[Array, Array, Array]:
    """The largest S, the finite p at which S is largest, and the status."""
    # At a maximum, S does not depend on p to first order. So derivatives need not follow the search.
    frozen, fixed = lax.stop_gradient((interaction, slopes))
    spacings = [2 * math.pi * abs(slope) for slope in fixed]
    bends, ceiling = frozen.for_search(fixed)
    p, finished = _maximise(_scaled_growth(bends), ceiling, spacings, frozen.resonances(), status == 0)
    growth = growth_curve(interaction, slopes, p)
    return growth, p, fail(fail(status, ~jnp.isfinite(growth), Status.UNDEFINED), ~finished, Status.STEP_LIMIT)


class _Sample(NamedTuple):
    p: Array
    value: Array


class _Search(NamedTuple):
    previous: _Sample
    latest: _Sample
    best: _Sample
    #: The top of the parabola through a local maximum, to be tried next. Negative if there is none.
    vertex: Array
    steps: Array


def _vertex(a: _Sample, b: _Sample, c: _Sample) -> Array:
    """Where the parabola through three samples is highest. If it is not concave, the middle sample."""
    before, after = (b.value - a.value) / (b.p - a.p), (c.value - b.value) / (c.p - b.p)
    return jnp.where(before > after, (a.p + b.p + before * (c.p - a.p) / (before - after)) / 2, b.p)


def _maximise(
    function: Curve, ceiling: Curve | None, spacings: list[Array], count: Array, valid: Array
) -> tuple[Array, Array]:
    """Where an even function with `count` resonances at each spacing is highest, and whether the search ended."""
    end = _TAIL_WIDTHS + count * jnp.maximum(*spacings)
    densities = [1 / jnp.maximum(spacing, _MIN_SPACING) for spacing in spacings]

    def stride(p: Array) -> Array:
        nearest = [s * lowered(jnp.round(p * d), count) for s, d in zip(spacings, densities, strict=True)]
        return _STEP * raised(lowered(*(abs(p - q) for q in nearest)), 1)

    def go(search: _Search) -> _Search:
        previous, latest, best, vertex, steps = search
        refining = vertex >= 0
        p = jnp.where(refining, vertex, latest.p + stride(latest.p))
        new = _Sample(p, function(p))
        at_maximum = ~refining & (latest.value >= previous.value) & (latest.value > new.value)
        vertex = jnp.where(at_maximum, _vertex(previous, latest, new), -1)
        previous, latest = choose(refining, (previous, latest), (latest, new))
        return _Search(previous, latest, choose(new.value > best.value, new, best), vertex, steps + 1)

    def going(search: _Search) -> Array:
        return valid & ((search.latest.p < end) | (search.vertex >= 0)) & (search.steps < _MAX_STEPS)

    def go_and_look(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        assert ceiling
        quota = carry[0].steps + _SAMPLES_PER_LOOK
        search = lax.while_loop(lambda search: going(search) & (search.steps < quota), go, carry[0])
        beaten = (search.vertex < 0) & (ceiling(search.previous.p) <= search.best.value)
        return search, going(search) & ~beaten

    def refine(turn: Array, best: _Sample) -> _Sample:
        width = stride(best.p) * _NARROWING ** (turn + 1)
        left, right = (_Sample(p, function(p)) for p in (best.p - width, best.p + width))
        p = abs(_vertex(left, best, right))
        new = _Sample(p, function(p))
        return choose(new.value > best.value, new, best)

    unset = _Sample(real(-_STEP), real(-jnp.inf))
    search = _Search(unset, unset, unset, real(-1), real(0))
    if ceiling:
        search = lax.while_loop(lambda carry: carry[1], go_and_look, (search, going(search)))[0]
    else:
        search = lax.while_loop(going, go, search)
    return lax.fori_loop(0, _REFINEMENTS, refine, search.best).p, search.steps < _MAX_STEPS
