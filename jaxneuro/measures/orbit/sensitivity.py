"""The derivatives of what `Observe` measures.

The run itself is never differentiated. It only finds the attractor, whose derivative is then implicit. Exponents
come from its eigenvalues. Every other measure is taken again over two cycles of it, and that is differentiated.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...analyses.derivatives import Doubt, Qualified, doubt_if
from ...dynamics.integration.stepper import Point
from ...dynamics.systems.scales import flat
from ...numerics.implicit import only_derivative
from ...numerics.linear import stack
from ...numerics.vectors import choose, real
from ..lyapunov import Lyapunov, Spectrum
from ..measure import Block, Orbit, Window
from ..period import Period
from .following import Observed, ObserverState, Run
from .settled import Settled

#: A value is that of the attractor if it is within this share of it.
_AGREEMENT = 1e-3
#: The cycles that pass before the measuring: enough for each fold to forget, or for tangents to align.
_LEAD, _ALIGNING = 1.5, 3.5


def on_attractor(observed: Observed, values: dict[str, Array], orbit: Orbit) -> Qualified:
    """The run and its values are those of a model without derivatives, and `orbit` has the same with them."""
    run, (window, seen, _) = observed.run, observed.stretch
    point, stepper = window.last, run.stepper
    if stepper.velocity(point.clock.t, point.state) is not None:  # a run often ends exactly on a kick or a reset
        lead = jnp.where(window.periodic, 0.3711 * window.period, 0)
        point, seen = stepper.follow(point, point.clock.after(lead), run.watch, seen)
    sizes = zip(point.state, stepper.space.initial, seen.cycle.excursion, stepper.space.turns, strict=True)
    scale = stack(tuple(jnp.full_like(x, turn) if turn else abs(x) + abs(x0) + e for x, x0, e, turn in sizes))
    # A variable that has come to rest at zero gives no hint of its size.
    error_scale = stack(stepper.error_scales(tuple(map(jnp.zeros_like, point.state))))
    scale = jnp.where(scale > 1e3 * error_scale, scale, flat(stepper.units, point.state))
    settled = Settled(orbit.stepper, point, window.periodic, window.period, scale)

    again, described = _measured_again(run, orbit, settled, point, seen, window)
    doubts: dict[str, Any] = {}
    for name in sorted(again.keys() & described.keys()):
        value, other = values[name], again[name]
        if described[name].style == "cloud":  # samples come in another order
            nearest = jnp.argmin(jnp.nan_to_num(abs(value[:, None] - other[None]), nan=jnp.inf), axis=1)
            other = again[name] = other[nearest]
        allowed = _AGREEMENT * (abs(value) + _AGREEMENT * jnp.maximum(scale.max(), 1))
        doubts[name] = doubt_if(~(abs(value - other) <= allowed), Doubt.NOT_CONVERGED)

    counts = [m.tangents(orbit) for m in run.measures if isinstance(m, Lyapunov | Spectrum)]
    if counts:
        rates, unsure = settled.exponents(max(counts))
        for name in sorted({"lyapunov", "spectrum"} & values.keys()):
            value = jnp.atleast_1d(values[name])
            own, doubt = rates[: len(value)], unsure[: len(value)]
            allowed = 5 * jnp.atleast_1d(values[f"{name}_error"]) + _AGREEMENT * abs(value) + 10 / window.elapsed
            doubt = doubt_if(~(abs(own - value) <= allowed), Doubt.NOT_CONVERGED, doubt)
            if name == "spectrum":
                # A multiplier that rounding hides lies far below its neighbours, so its tangent aligns at once.
                edges = jnp.concatenate(
                    [real([jnp.inf]), value, jnp.where(len(value) < stepper.dimension, value[-1:], -jnp.inf)]
                )
                gaps = -jnp.diff(edges) * settled.period * _ALIGNING
                aligned = (doubt == Doubt.NOT_CONVERGED) & (jnp.minimum(gaps[:-1], gaps[1:]) > 14) & (doubts[name] == 0)
                own, doubt = jnp.where(aligned, again[name], own), jnp.where(aligned, 0, doubt)
            again[name], doubts[name] = own.reshape(values[name].shape), doubt.reshape(values[name].shape)
    doubts = {name: jnp.where(settled.doubt == 0, doubt, settled.doubt) for name, doubt in doubts.items()}
    return values | {name: values[name] + only_derivative(again[name]) for name in doubts}, doubts


def _measured_again(
    run: Run, orbit: Orbit, settled: Settled, point: Point, seen: ObserverState, window: Window
) -> tuple[dict[str, Array], dict[str, Any]]:
    """The smooth variables over whole cycles of the attractor, and their descriptions."""
    smooth = [{n: v for n, v in m.variables(orbit).items() if v.is_smooth} for m in run.measures]
    described = {name: variable for own in smooth for name, variable in own.items()}
    chosen = [i for i, m in enumerate(run.measures) if smooth[i] and not isinstance(m, Lyapunov | Period)]
    known = {"period": settled.period} if any(isinstance(m, Period) for m in run.measures) else {}
    if not chosen:
        return known, described
    stepper, measures = settled.stepper, tuple(run.measures[i] for i in chosen)
    orbit, count = replace(orbit, stepper=stepper), max(measure.tangents(orbit) for measure in measures)
    short = Run(measures, orbit, like=run)
    start = stepper.with_tangents(settled.start(), [tangent.vector for tangent in point.frame[:count]])
    span = jnp.where(settled.rests & (settled.doubt == 0), settled.moment / 4, settled.period)
    lead = (_ALIGNING if count else _LEAD) if settled.flows else 4

    def block(
        carry: tuple[Point, ObserverState, Point], number: Array
    ) -> tuple[tuple[Point, ObserverState, Point], None]:
        first, seen, _ = carry
        until = first.clock.after(span * jnp.where(number < 0, lead, 2))
        last, seen = stepper.follow(first, until, short.watch, seen)
        ended, fresh = short.end_block(seen, Block(number, first, last))
        return (last, seen._replace(memories=choose(number < 0, fresh, ended)), first), None

    seen = seen._replace(memories=tuple(seen.memories[i] for i in chosen), spikes=seen.spikes if short.spikes else None)
    (last, seen, first), _ = lax.scan(block, (start, seen, start), real([-1, 0]))
    return short.values(Window(first, last, window.periodic, settled.period), seen) | known, described
