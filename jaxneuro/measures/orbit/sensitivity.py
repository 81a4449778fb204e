"""The derivatives of what `Observe` measures.

The run itself is never differentiated. It only finds the attractor, whose derivative is then implicit. Exponents
come from its eigenvalues. Every other measure is taken again over two cycles of it, and that is differentiated.
The values stay those of the run. A derivative is doubted unless the attractor gives the same value as the run did.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from ...analyses.analysis import Variable
from ...analyses.derivatives import Doubt, Qualified, doubt_if
from ...dynamics.integration.flow_stepper import FlowStepper
from ...dynamics.integration.stepper import Point, Stepper
from ...dynamics.systems.scales import flat
from ...numerics.implicit import only_derivative
from ...numerics.linear import stack, unstack
from ...numerics.vectors import choose, real
from ..lyapunov import Lyapunov, Spectrum
from ..measure import Block, Orbit, Window
from ..period import Period
from .cycles import CycleRule
from .dormant import undefined_if_woken
from .following import Observed, ObserverState, Run
from .settled import ImplicitAttractor
from .tangent_doubts import doubt_of_tangents

#: A value is that of the attractor if it is within this share of it, which is finer than a picture shows.
_AGREEMENT = 1e-3
#: The cycles that pass before the measuring: enough for each fold to forget, or for tangents to align.
#: A map gets whole cycles. Two are then measured, as bursts need.
_LEAD, _ALIGNING, _MAP_LEAD, _MEASURED = 1.5, 3.5, 4, 2
#: At rest, the fastest time scale divided by this stands in for the period, so that all those cycles take only a few
#: steps.
_REST_DIVISOR = 4
#: A run often ends exactly on a kick or a reset, so it goes on by this share of a period, far from any simple fraction.
_OFF_EVENT = 0.3711
#: A variable within this many error scales of zero gives no hint of its size, and is measured in its unit.
_NEGLIGIBLE = 1e3
#: The run's exponent may differ from the attractor's by this many standard errors, and this many e-foldings in all,
#: since its tangent was not aligned at the start.
_STANDARD_ERRORS, _END_EFFECT = 5, 10
#: A tangent has aligned once it has gained this many e-foldings on its neighbours, a factor of about a million.
_ALIGNED = 14
#: A share of each variable's size that is far above rounding, and is no round number.
_BESIDE = 0.0137
#: The last point, the observer there, and the point at which the block began.
_Carry = tuple[Point, ObserverState, Point]


def on_attractor(observed: Observed, values: dict[str, Array], orbit: Orbit, times: tuple[Array, Array]) -> Qualified:
    """The run and its values are those of a model without derivatives, and `orbit` has the same with them.

    A stimulus that does not repeat is measured between the `times`.
    """
    run, (window, observer, _) = observed.run, observed.measured
    point, stepper = window.last, run.stepper
    if stepper.velocity(point.clock.t, point.state) is not None:
        lead = jnp.where(window.periodic, _OFF_EVENT * window.period, 0)
        point, observer = stepper.follow(point, point.clock.after(lead), run.watch, observer)
    scale = _sizes(stepper, point, observer)
    attractor = ImplicitAttractor(orbit.stepper, point, window.periodic, window.period, scale)

    again, described = _measured_again(run, orbit, attractor, point, observer, window)
    doubts: dict[str, Array] = {}
    for name in sorted(again.keys() & described.keys()):
        value, other = values[name], again[name]
        if described[name].style == "cloud":  # samples come in another order
            nearest = jnp.argmin(jnp.nan_to_num(abs(value[:, None] - other[None]), nan=jnp.inf), axis=1)
            other = again[name] = other[nearest]
        allowed = _AGREEMENT * (abs(value) + _AGREEMENT * jnp.maximum(scale.max(), 1))
        doubts[name] = doubt_if(~(abs(value - other) <= allowed), Doubt.NOT_CONVERGED)

    counts = [m.tangents(orbit) for m in run.measures if isinstance(m, Lyapunov | Spectrum)]
    of_tangents: Array | int = 0
    if counts or "transverse" in doubts:
        of_tangents = doubt_of_tangents(stepper, point, jnp.where(window.periodic, window.period, 0))
    if "transverse" in doubts:
        doubts["transverse"] = jnp.where(of_tangents == 0, doubts["transverse"], of_tangents)
    if counts:
        rates, unsure = attractor.exponents(max(counts))
        for name in sorted({"lyapunov", "spectrum"} & values.keys()):
            value = jnp.atleast_1d(values[name])
            own, doubt = rates[: len(value)], unsure[: len(value)]
            allowed = _STANDARD_ERRORS * jnp.atleast_1d(values[f"{name}_error"]) + _AGREEMENT * abs(value)
            allowed += _END_EFFECT / window.elapsed
            doubt = doubt_if(~(abs(own - value) <= allowed), Doubt.NOT_CONVERGED, doubt)
            if name == "spectrum":
                # A multiplier that rounding hides lies far below its neighbours, so its tangent aligns at once.
                gaps = _gaps(value, stepper.dimension) * attractor.period * _ALIGNING
                aligned = (doubt == Doubt.NOT_CONVERGED) & (jnp.minimum(gaps[:-1], gaps[1:]) > _ALIGNED)
                aligned &= doubts[name] == 0
                own, doubt = jnp.where(aligned, again[name], own), jnp.where(aligned, 0, doubt)
            neutral = attractor.neutral(len(value))[0]
            doubt = jnp.where((of_tangents == 0) | neutral, doubt, of_tangents)
            again[name], doubts[name] = own.reshape(values[name].shape), doubt.reshape(values[name].shape)
    doubts = {name: jnp.where(attractor.doubt == 0, doubt, attractor.doubt) for name, doubt in doubts.items()}
    undefined = attractor.undefined
    if isinstance(flow := orbit.stepper, FlowStepper) and not flow.neutral:
        # A kick may leave the state itself alone, so it is tried beside that.
        beside = flow.space.spread(unstack(stack(point.state) + _BESIDE * scale, point.state))
        undefined += undefined_if_woken(flow, beside, *times, attractor.rests)
    return values | {name: values[name] + only_derivative(again[name] + undefined) for name in doubts}, doubts


def _sizes(stepper: Stepper, point: Point, observer: ObserverState) -> Array:
    """The size of each variable: a full turn, or else its value, its start and its swing together."""
    sizes = zip(point.state, stepper.space.initial, observer.cycle.excursion, stepper.space.turns, strict=True)
    scale = stack(tuple(jnp.full_like(x, turn) if turn else abs(x) + abs(x0) + e for x, x0, e, turn in sizes))
    error_scale = stack(stepper.error_scales(tuple(map(jnp.zeros_like, point.state))))
    return jnp.where(scale > _NEGLIGIBLE * error_scale, scale, flat(stepper.units, point.state))


def _gaps(exponents: Array, dimension: int) -> Array:
    """The gaps above, between and below sorted exponents. The last is 0 if the next exponent is not known."""
    top, bottom = real([jnp.inf]), jnp.where(len(exponents) < dimension, exponents[-1:], -jnp.inf)
    return -jnp.diff(jnp.concatenate([top, exponents, bottom]))


def _measured_again(
    run: Run, orbit: Orbit, attractor: ImplicitAttractor, point: Point, observer: ObserverState, window: Window
) -> tuple[dict[str, Array], dict[str, Variable]]:
    """The smooth variables over whole cycles of the attractor, and their descriptions."""
    smooth = [{n: v for n, v in m.variables(orbit).items() if v.is_smooth} for m in run.measures]
    described = {name: variable for own in smooth for name, variable in own.items()}
    chosen = [i for i, m in enumerate(run.measures) if smooth[i] and not isinstance(m, Lyapunov | Period)]
    known = {"period": attractor.period} if any(isinstance(m, Period) for m in run.measures) else {}
    if not chosen:
        return known, described
    stepper, measures = attractor.stepper, tuple(run.measures[i] for i in chosen)
    orbit, count = replace(orbit, stepper=stepper, implicit=True), max(measure.tangents(orbit) for measure in measures)
    # If the returns of a proof have stood in the window, they stand here.
    condition = None if window.exponents is None else real(0)
    short = Run(measures, orbit, CycleRule(run.finder.rule.tolerance, run.finder.longest, condition=condition))
    start = stepper.with_tangents(attractor.start(), [tangent.vector for tangent in point.frame[:count]])
    span = jnp.where(attractor.rests & (attractor.doubt == 0), attractor.moment / _REST_DIVISOR, attractor.period)
    lead = (_ALIGNING if count else _LEAD) if attractor.flows else _MAP_LEAD

    def block(carry: _Carry, number: Array) -> tuple[_Carry, None]:
        first, observer, _ = carry
        until = first.clock.after(span * jnp.where(number < 0, lead, _MEASURED))
        last, observer = stepper.follow(first, until, short.watch, observer)
        ended, fresh = short.end_block(observer, Block(number, first, last))
        return (last, observer._replace(memories=choose(number < 0, fresh, ended)), first), None

    memories = tuple(observer.memories[i] for i in chosen)
    observer = observer._replace(memories=memories, spikes=observer.spikes if short.spikes else None)
    (last, observer, first), _ = lax.scan(block, (start, observer, start), real([-1, 0]))
    again = Window(first, last, window.periodic, attractor.period, proved=attractor.doubt == 0)
    return short.values(again, observer) | known, described
