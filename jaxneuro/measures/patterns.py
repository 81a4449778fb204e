"""Firing patterns: locking to a drive, and mixed modes."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from ..analyses.analysis import Variable
from ..core.errors import InputError
from ..core.parameters import name_of
from ..dynamics.integration.stepper import Point
from ..dynamics.integration.trackers import Climb, Maxima, value_at_mark
from ..numerics.vectors import choose, real, when
from .measure import Measure, Observation, Orbit, PerCycle, Window, ratio

#: The most groups in a signature. The memory has a fixed size, and each group is carried through every step.
_GROUPS = 8
#: Groups are ordered by L times this plus s: by L first, as long as a group has fewer small maxima than this.
_RADIX = 4096


class Locking(Measure):
    """`locking`: the spikes per period of the drive, which for a map is one step.

    On a locked orbit it is exactly `locking_spikes` over `locking_periods`, the whole numbers p and q of
    p:q locking, not reduced: a doubled 1:2 orbit is 2:4. Elsewhere those two are NaN.
    """

    counts_spikes: ClassVar[bool] = True

    def start(self, orbit: Orbit, point: Point) -> tuple[PerCycle, Array]:
        return PerCycle.start(), real(0)

    def restart(self, orbit: Orbit, memory: tuple[PerCycle, Array], point: Point) -> tuple[PerCycle, Array]:
        return memory[0], real(0)

    def spikes_counted(self, memory: tuple[PerCycle, Array]) -> Array:
        return memory[1]

    def update(self, orbit: Orbit, memory: tuple[PerCycle, Array], sight: Observation) -> tuple[PerCycle, Array]:
        spike = sight.spike
        assert spike
        return memory[0].update(spike, sight), memory[1] + jnp.where(spike.happened, real(spike.times), 0)

    def finish(self, orbit: Orbit, memory: tuple[PerCycle, Array], window: Window) -> dict[str, Array]:
        drive, blank = orbit.stepper.drive, jnp.where(window.periodic, 0, jnp.nan)
        assert drive is not None
        p, q = memory[0].last, jnp.round(window.period / drive)
        locking = jnp.where(window.periodic, ratio(p, q), memory[1] * drive / window.elapsed)
        return {"locking": locking, "locking_spikes": p + blank, "locking_periods": q + blank}

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        if orbit.stepper.drive is None:
            raise InputError(
                f"locking needs a drive, and {name_of(orbit.stepper.space.model)} has no drive_period and no Kick"
            )
        return {
            "locking": Variable("spikes per period of the drive"),
            "locking_spikes": Variable("spikes in a locked cycle", "p", style="count"),
            "locking_periods": Variable("periods of the drive in a locked cycle", "q", style="count"),
        }


class _Word(NamedTuple):
    climb: Climb
    #: The large and small maxima of the group in progress, and of the last finished ones, newest first.
    current: tuple[Array, Array]
    finished: tuple[tuple[Array, Array], ...]
    large: PerCycle
    small: PerCycle
    groups: PerCycle


class Signature(Measure):
    """The mixed-mode signature L^s of a periodic orbit: L large maxima, then s small ones, and so on.

    `small_peaks` and `large_peaks` are the totals in one period. `signature_large` and `signature_small`
    hold L and s along `group`, from the least group on, and are NaN beyond the last group or if there are
    more than 8. `Signature.text` spells them out. A maximum is large if it passes the spike threshold.
    All are NaN unless the orbit is periodic.
    """

    needs_cycles: ClassVar[bool] = True
    needs_level: ClassVar[bool] = True

    def start(self, orbit: Orbit, point: Point) -> _Word:
        empty, count = (real(0), real(0)), PerCycle.start()
        return _Word(Maxima(orbit.stepper, orbit.reader).start(point), empty, (empty,) * _GROUPS, count, count, count)

    def restart(self, orbit: Orbit, memory: _Word, point: Point) -> _Word:
        return memory

    def update(self, orbit: Orbit, memory: _Word, sight: Observation) -> _Word:
        assert orbit.threshold
        peak, climb = Maxima(orbit.stepper, orbit.reader).update(memory.climb, sight.step)
        level, height = orbit.threshold.level, value_at_mark(orbit.reader, sight.step, peak)
        high = height >= level - orbit.stepper.error_scale(real(level), orbit.reader.place)
        (large, small), word = memory.current, memory._replace(climb=climb)
        opens = high & (small > 0)

        def note() -> _Word:
            opened = (real(1), real(0)), (word.current, *word.finished[:-1])
            current, finished = choose(opens, opened, ((large + high, small + ~high), word.finished))
            marks = (peak._replace(happened=peak.happened & flag) for flag in (high, ~high, opens))
            counts = (count.update(mark, sight) for count, mark in zip(word[3:], marks, strict=True))
            return _Word(climb, *choose(peak.happened, (current, finished), word[1:3]), *counts)

        return when(peak.happened | sight.closed, note, word)

    def finish(self, orbit: Orbit, memory: _Word, window: Window) -> dict[str, Array]:
        blank, index = jnp.where(window.periodic, 0, jnp.nan), jnp.arange(_GROUPS)
        large, small, groups = memory.large.last, memory.small.last, memory.groups.last.astype(int)
        table = jnp.where(groups > 0, jnp.array(memory.finished), jnp.array([large, small])[None])
        count = jnp.clip(groups, 1, _GROUPS)
        # Row r is the word read from its r-th group on. The least of them is the signature.
        words = table[(count - 1 - index[:, None] - index[None]) % count]
        keys, least = words[..., 0] * _RADIX + words[..., 1], index < count
        for place in range(_GROUPS):
            least &= keys[:, place] == jnp.where(least, keys[:, place], jnp.inf).min()
        word = jnp.where(((index < count) & (groups <= _GROUPS))[:, None], words[jnp.argmax(least)], jnp.nan) + blank
        return {
            "small_peaks": small + blank,
            "large_peaks": large + blank,
            "signature_large": word[:, 0],
            "signature_small": word[:, 1],
        }

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        if orbit.threshold is None:
            raise InputError(
                "signature needs a level that large maxima pass, as in --spike v=0 or Observe(..., spike=('v', 0))"
            )
        return {
            "small_peaks": Variable("small maxima in one period", style="count"),
            "large_peaks": Variable("large maxima in one period", style="count"),
            "signature_large": Variable("large maxima in a group", "L", dims=("group",), style="count"),
            "signature_small": Variable("small maxima in a group", "s", dims=("group",), style="count"),
        }

    @staticmethod
    def text(point: xr.Dataset | Mapping[str, Array]) -> str:
        """The signature of one point of a result, such as "1^4 1^5". It is empty if there is none."""
        pairs = zip(np.ravel(point["signature_large"]), np.ravel(point["signature_small"]), strict=True)
        return " ".join(f"{large:.0f}^{small:.0f}" for large, small in pairs if np.isfinite(large))
