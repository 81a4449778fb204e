"""Lyapunov exponents, with errors from the scatter between blocks.

The stepper carries orthogonal tangent vectors along the orbit (Benettin's method). An exponent is the logarithm of a
tangent's growth over the time, and its standard error comes from treating the blocks as independent (batch means).
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..analyses.analysis import Variable
from ..core.errors import InputError, check_number, plain_int
from ..dynamics.integration.stepper import Point
from ..numerics.vectors import descending_order, real
from .measure import Block, Measure, Orbit, Window, ratio

#: A block is empty if one cycle outlasts it, but for the rounding of the period. One that is shorter than this share of
#: the mean block is not counted.
_EMPTY_BLOCK = 1e-3


class Growth(NamedTuple):
    """Sums over blocks, from which follow the mean rate at which something grows, and its standard error.

    Each block's growth is summed as its `excess` over a `guess`, the first block's rate. Sums of plain squares would
    cancel where the blocks are nearly alike.
    """

    guess: Array
    blocks: Array
    time: Array
    time_squared: Array
    excess: Array
    excess_squared: Array
    product: Array

    @classmethod
    def start(cls, zeros: Array | None = None) -> "Growth":
        """With an array of `zeros`, it follows as many things."""
        zero = real(0)
        each = zero if zeros is None else zeros
        return cls(each, zero, zero, zero, each, each, each)

    def add(self, block: Block, which: int) -> "Growth":
        stretch = block.last.frame[which].stretch() - block.first.frame[which].stretch()
        return self.including(stretch, block.last.clock.since(block.first.clock))

    def including(self, stretch: Array, time: Array) -> "Growth":
        guess = jnp.where((self.blocks == 0) & (time > 0), ratio(stretch, time), self.guess)
        excess = stretch - guess * time
        counts = time > _EMPTY_BLOCK * self.time / jnp.maximum(self.blocks, 1)
        parts = (counts, time, time**2, excess, excess**2, excess * time)
        return Growth(guess, *(old + new for old, new in zip(self[1:], parts, strict=True)))

    def exponent(self) -> Array:
        return self.guess + ratio(self.excess, self.time)

    def error(self) -> Array:
        """The standard error of a ratio of sums."""
        shift = ratio(self.excess, self.time)
        scatter = self.excess_squared - 2 * shift * self.product + shift**2 * self.time_squared
        spread = jnp.where(scatter > 0, jnp.sqrt(jnp.where(scatter > 0, scatter, 1)), 0)
        return ratio(spread * jnp.sqrt(ratio(self.blocks, self.blocks - 1)), self.time)


class Lyapunov(Measure):
    """`lyapunov`: the largest Lyapunov exponent, per step or unit time, and `lyapunov_error`.

    A tangent vector is carried along the orbit, and corrected at resets and switches. The error is the
    standard error of the mean over the blocks, usually 16. It says nothing of a transient that was too short, or of
    a solver's step that was too long. A step that wipes the tangent out counts as ln 1e-300. On an equilibrium or a
    cycle that the run has proved, the exponent comes from the eigenvalues or multipliers, and its error is 0.
    """

    def tangents(self, orbit: Orbit) -> int:
        return 1

    def ignores_repeats(self, orbit: Orbit) -> bool:
        return True

    def start(self, orbit: Orbit, point: Point) -> Growth:
        return Growth.start()

    def end_block(self, orbit: Orbit, memory: Growth, block: Block) -> Growth:
        return memory.add(block, 0)

    def finish(self, orbit: Orbit, memory: Growth, window: Window) -> dict[str, Array]:
        exponent, error = window.known_or(memory.exponent()[None], memory.error()[None])
        return {"lyapunov": exponent[0], "lyapunov_error": error[0]}

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        return {
            "lyapunov": Variable("Lyapunov exponent", r"\lambda", orbit.rate_unit, style="signed"),
            "lyapunov_error": Variable("standard error of the Lyapunov exponent", units=orbit.rate_unit, smooth=False),
        }


class Spectrum(Measure):
    """`spectrum`: the Lyapunov exponents along `exponent`, largest first, and `spectrum_error`.

    Args:
        count: how many. By default all, or with delays a few more than there are variables.

    The tangents are kept orthogonal by Gram–Schmidt at each step. Rounding hides a direction that one
    step shrinks 1e16 times more than the first (1e7 in float32): its exponent is then an upper bound. With delays,
    one that is too negative to resolve, or that the equations do not have, is −∞.
    """

    count: int | None = eqx.field(static=True, default=None, converter=plain_int)

    def __check_init__(self) -> None:
        check_number("count", self.count, whole=True)

    def tangents(self, orbit: Orbit) -> int:
        most = orbit.stepper.most_exponents
        if self.count is not None and self.count > most:
            has = "has only" if orbit.stepper.longest_delay is None else "of a model with delays is computed for up to"
            raise InputError(f"the spectrum {has} {most} exponents, not {self.count}")
        return int(self.count or orbit.stepper.dimension)

    def ignores_repeats(self, orbit: Orbit) -> bool:
        return True

    def start(self, orbit: Orbit, point: Point) -> tuple[Growth, ...]:
        return (Growth.start(),) * self.tangents(orbit)

    def end_block(self, orbit: Orbit, memory: tuple[Growth, ...], block: Block) -> tuple[Growth, ...]:
        return tuple(growth.add(block, which) for which, growth in enumerate(memory))

    def finish(self, orbit: Orbit, memory: tuple[Growth, ...], window: Window) -> dict[str, Array]:
        exponents, errors = jnp.stack([g.exponent() for g in memory]), jnp.stack([g.error() for g in memory])
        if (least := orbit.stepper.least_exponent(window.first, window.last)) is not None:
            is_lost = (exponents < least) & (jnp.arange(len(exponents)) > 0)
            exponents, errors = jnp.where(is_lost, -jnp.inf, exponents), jnp.where(is_lost, 0, errors)
        order = descending_order(exponents)  # equal exponents come out in either order
        return dict(zip(("spectrum", "spectrum_error"), window.known_or(exponents[order], errors[order]), strict=True))

    def variables(self, orbit: Orbit) -> dict[str, Variable]:
        unit, dims = orbit.rate_unit, ("exponent",)
        return {
            "spectrum": Variable("Lyapunov exponent", r"\lambda", unit, dims, "signed"),
            "spectrum_error": Variable("standard error of the Lyapunov exponent", "", unit, dims, smooth=False),
        }
