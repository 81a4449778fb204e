"""What one window says of the orbit, in the light of the search that came before it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....core.aliases import Flag
from ....numerics.vectors import every
from ...extrema import Extrema
from ...measure import Measure, Orbit, Window
from ...regime import Box, Regime
from ..following import Measured
from . import averages
from .search import Search, SearchResult

#: A cycle that was not proved must keep its range to this share over a whole window, or it is a slow spiral.
_NO_DRIFT = 0.01
#: If a proof could have been tried, its returns must also stay within so many closing tolerances. Beside a fold of
#: cycles, as at the edge of locking, an orbit closes at each turn and yet slips through.
_NO_SLIP = 10


class Verdict(NamedTuple):
    #: The window, which is no longer periodic if its cycle drifts.
    window: Window
    regime: Array
    #: Whether it is a rest or a cycle that settles the point.
    regular: Array
    returns: Array
    #: How many times as long the window would have to be for its averages, in chaos or on a torus.
    shortfall: Array


class Judge:
    def __init__(self, measures: tuple[Measure, ...], search: Search, once: Flag) -> None:
        """One of the measures is a `Regime`. `once` says that the window is that of a stimulus that does not repeat."""
        self.measures, self.search, self.once = measures, search, once
        self.place, self.regime = next((i, m) for i, m in enumerate(measures) if isinstance(m, Regime))

    def verdict(self, result: SearchResult, orbit: Orbit, measured: Measured, spent: Array) -> Verdict:
        stands = result.attractor.proved | self.once | self._stays(orbit, measured)
        window = measured.window._replace(periodic=measured.window.periodic & stands)
        regime, regular = self._classified(result, orbit, measured._replace(window=window))
        returns = measured.observer.memories[self.place].returns
        return Verdict(window, regime, regular, returns, self._shortfall(orbit, measured, returns, regime, spent))

    def _stays(self, orbit: Orbit, measured: Measured) -> Array:
        """Whether a cycle keeps its range, and its returns their place."""
        memory, stepper = measured.observer.memories[self.place], orbit.stepper
        stays = self.regime.is_steady(orbit, memory, measured.window, _NO_DRIFT)
        if not self.search.can_shoot or stepper.fixed_step is not None:  # fixed steps jitter
            return stays
        first, widths = measured.evidence.anchor, memory.early.join(memory.late).widths
        moves = stepper.space.difference(measured.observer.cycle.anchor, first)
        parts = stepper.compared(zip(moves, map(stepper.return_scale, first, widths, range(len(first))), strict=True))
        allowed = _NO_SLIP * (self.search.tolerance or stepper.tolerance)
        return stays & every(abs(move) <= allowed * scale for move, scale in parts)

    def _classified(self, result: SearchResult, orbit: Orbit, measured: Measured) -> tuple[Array, Array]:
        window, memory, proved = measured.window, measured.observer.memories[self.place], result.attractor.proved

        def is_still(box: Box) -> Array:
            return self.regime.is_still(orbit, memory._replace(final=box), window)

        regime, history = self.regime.classify(orbit, memory, window), result.history
        # An orbit that only stopped during the window has yet to be searched, and its measures hold the transient.
        first, last = history.point.state, window.last.state
        rests = is_still(Box(first, first).join(Box(last, last))) & jnp.isinf(history.longest_step)
        regular = (regime == Regime.REST) & (proved | rests)
        regular |= (regime == Regime.PERIODIC) & (proved | (result.unproved & ~result.repels))
        # A still state whose tangent is not defined, as at the root of a square root, has nothing more to show.
        regular |= is_still(memory.final) & jnp.isnan(measured.evidence.growth.exponent())
        # Stillness between two pulses, or before the first kick, is no rest: it must last for the whole window.
        if orbit.stepper.stimulus is not None:
            whole = is_still(memory.early.join(memory.late))
            regime = jnp.where((regime == Regime.REST) & ~whole & ~proved, Regime.UNDECIDED, regime)
            regular &= (regime != Regime.UNDECIDED) | whole
        return regime, regular

    def _shortfall(self, orbit: Orbit, measured: Measured, returns: Array, regime: Array, spent: Array) -> Array:
        (window, observer, evidence), is_clocked = measured, jnp.logical_not(self.search.free)
        fed = zip(self.measures, observer.memories, strict=True)
        ranges = [measure.ranges(orbit, memory) for measure, memory in fed if type(measure) is Extrema]
        # The error falls as the square root of the time in chaos, and as the time on a torus.
        in_chaos = averages.in_chaos(evidence, returns / window.elapsed, is_clocked, spent) ** 2
        on_torus = averages.on_torus(evidence, jnp.concatenate(ranges) if ranges else None, spent)
        return jnp.where(regime == Regime.CHAOTIC, in_chaos, on_torus)
