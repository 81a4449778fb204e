"""Events in a step of a noisy flow.

Given its ends, the path of a guard that white noise drives is a Brownian bridge. If the ends are a and b below zero,
and s is the step's variance, it has crossed with the probability exp(−2ab/s). Without that test a leaky cell's rate is
low by the order of √h. The time of a crossing is drawn from its exact law, which without noise is linear interpolation.

A step holds the sides of its switches. It is cut at one whose level is smooth, such as a timer's. A level that white
noise drives crosses zero without end, so there the side only changes between steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.aliases import Flag
from ...core.precision import epsilon
from ...numerics import random
from ...numerics.vectors import Vector, choose, lowered, minus, moved, real, scaled, some, total
from ..solvers.dense_output import DenseOutput, value_and_slope
from ..systems.draws import IN_EVENTS, drawing
from ..systems.flows import Guard
from .events import Modes
from .flow_memory import Memory
from .noisy_setup import NoisySetup
from .shared_resets import Avalanche, avalanche, jump_of

#: Switches cut a step only into so many pieces, and so many more for each of them. An orbit that slides along one then
#: zigzags with the step.
_SWITCH_PIECES, _PIECES_PER_SWITCH = 4, 2
#: An event's draws have so many channels, and each piece of a step has its own.
_EVENT_CHANNELS = 2**16


class Path(NamedTuple):
    """A step before any event is found in it."""

    t: Array
    h: Array
    start: Vector
    end: Vector
    #: The field and the amplitudes at the start.
    rate: Vector
    amplitudes: Vector
    #: The uniform numbers for the bridges.
    coins: Array
    #: The start and the end of each tangent.
    tangents: list[tuple[Vector, Vector]]

    def straight(self) -> DenseOutput:
        change = minus(self.end, self.start)
        slope = scaled(1 / jnp.where(self.h > 0, self.h, 1), change)
        return DenseOutput(self.t, self.h, self.start, self.end, (slope, slope), lambda: (self.start, change))


def between(start: Vector, end: Vector, share: Array) -> Vector:
    return tuple(jnp.where(share > 0, a + share * (b - a), a) for a, b in zip(start, end, strict=True))


class Ending(NamedTuple):
    #: The share of the step that was taken, and whether that is less than all of it.
    share: Array
    cut: Flag
    #: Whether the state jumped, the state before and after that, and the spikes among the resets.
    jumped: Flag
    before: Vector
    state: Vector
    spikes: Array
    tangents: list[Vector]
    modes: Modes
    #: For each delayed reset, whether it has been sent off.
    sent: tuple[Array, ...]

    @classmethod
    def plain(cls, stepper: NoisySetup, path: Path, modes: Modes) -> "Ending":
        no, t = jnp.array(False), path.t + path.h
        guards = zip(stepper.equations.guards(modes.sides), modes.armed, strict=False)
        modes = modes._replace(armed=tuple(armed | (guard(t, path.end) < 0) for guard, armed in guards))
        tangents = [end for _, end in path.tangents]
        return cls(real(1), no, no, path.end, path.end, real(0), tangents, modes, (no,) * stepper.equations.triggers)


class _Bridge(NamedTuple):
    """A guard over one step: its distances below zero at both ends, and the variance that noise gives it."""

    first: Array
    last: Array
    variance: Array | None

    def crosses(self, surprise: Array) -> Array:
        """One comparison serves for the ends too, since the product is negative if only the last is beyond zero."""
        margin = self.last if self.variance is None else self.first * self.last - surprise * (self.variance / 2)
        return lowered(margin, self.first) <= 0

    def share(self, luck: random.Block) -> Array:
        """Where it first reaches zero. The ratio of the times before and after that has an inverse Gaussian law, which
        is drawn by the method of Michael, Schucany and Haas."""
        a, b = jnp.maximum(self.first, 0), abs(self.last)
        if self.variance is not None:
            y = luck.first**2 * self.variance / (2 * jnp.where(a > 0, a, 1))
            root = b + y + jnp.sqrt(y * (y + 2 * b))
            b = jnp.where(luck.coin * (root + b) <= root, root, b * b / jnp.where(root > 0, root, 1))
        return jnp.where(a > 0, a / (a + b), 0)


def _bridges(stepper: NoisySetup, path: Path, modes: Modes) -> list[_Bridge]:
    equations, bridges = stepper.equations, []
    for guard, places in zip(equations.guards(modes.sides), equations.rough_places, strict=True):
        gradient = equations.sources.gradient(guard, path.t, path.start, places)
        variance = path.h * equations.sources.variance(gradient, path.amplitudes) if places else None
        bridges.append(_Bridge(-guard(path.t, path.start), -guard(path.t + path.h, path.end), variance))
    return lax.stop_gradient(bridges)


def _crossed(stepper: NoisySetup, path: Path, modes: Modes, bridges: list[_Bridge], surprises: Array) -> list[Array]:
    own = (surprises[stepper.coin_of(i)] for i in range(len(modes.armed)))
    resets = [armed & bridge.crosses(next(own)) for bridge, armed in zip(bridges, modes.armed, strict=False)]
    return [*resets, *(bridge.last < 0 for bridge in bridges[len(resets) :])]


def suspected(stepper: NoisySetup, path: Path, modes: Modes) -> Flag:
    """Whether the step may hold an event. It errs towards yes."""
    guards = stepper.equations.guards(modes.sides)
    armed: list[Flag] = [*modes.armed, *(True for _ in modes.sides)]
    humps = (armed[i] & path.straight().has_hump(guards[i]) for i in stepper.equations.timed_guards)
    return some(
        [*_crossed(stepper, path, modes, _bridges(stepper, path, modes), random.most_surprise(path.coins)), *humps]
    )


def resolve(stepper: NoisySetup, path: Path, memory: Memory, kicks_due: list[Array]) -> Ending:
    """Cuts the step at its first event, jumps, and settles the modes."""
    equations, modes, pacing, resets = stepper.equations, memory.modes, memory.pacing, len(stepper.equations.resets)
    assert pacing
    bridges, guards = _bridges(stepper, path, modes), equations.guards(modes.sides)
    crossed = _crossed(stepper, path, modes, bridges, random.surprise(path.coins))
    luck = random.block(stepper.key, (pacing.number, stepper.channel(pacing.piece) - random.word(1)))
    may_cut = pacing.piece < _SWITCH_PIECES + _PIECES_PER_SWITCH * equations.switches
    shares = []
    for i, (bridge, flag) in enumerate(zip(bridges, crossed, strict=True)):
        is_located = i < resets or (may_cut if bridge.variance is None else may_cut & (bridge.variance == 0))
        share = bridge.share(luck)
        if i in equations.timed_guards:
            dense = path.straight()
            highest, share = lax.stop_gradient(dense.rise(guards[i], dense.curve(), exact=True))
            flag |= (highest > 0) & (modes.armed[i] if i < resets else may_cut)
        shares.append(jnp.where(flag, choose(is_located, jnp.clip(share, 0, 1), real(1)), jnp.inf))
    share = functools.reduce(jnp.minimum, shares, real(1))
    found = [own <= share + epsilon() ** 0.5 for own in shares]
    cut, t, sources = share < 1, path.t + share * path.h, equations.sources
    # Without the bridge's own swing, each event would take variance from every noisy variable.
    spare = stepper.channel(pacing.piece) + random.word(sources.channels(stepper.coins))
    swing = jnp.sqrt(share * (1 - share) * path.h) * sources.draw(stepper.key, pacing.number, spare, 0)[0]
    before = sources.moved(between(path.start, path.end, share), path.amplitudes, swing)
    for i in stepper.rough[: stepper.coins]:
        before = choose(found[i], _on_surface(stepper, guards[i], t, before, equations.rough_places[i]), before)
    kicked = [due & ~cut for due in kicks_due]

    def jump(t: Array, x: Vector) -> tuple[Vector, dict[int, Avalanche]]:
        first, avalanches = x, {}
        with drawing(stepper.key, pacing.number, random.word(IN_EVENTS) + pacing.piece * random.word(_EVENT_CHANNELS)):
            for i, happens in enumerate((*found[:resets], *kicked)):
                x = jump_of(equations, i, guards, t, x, happens)
            for i in equations.shared:
                avalanches[i] = avalanche(equations, equations.resets[i], guards[i], t, (first, x), found[i])
                x = avalanches[i].state
        return x, avalanches

    (state, avalanches), jumped = jump(t, before), jnp.asarray(some([*found[:resets], *kicked]))
    sides = tuple(side ^ flag for side, flag in zip(modes.sides, found[resets:], strict=True))
    sides = choose(jumped, equations.sides(t, state), sides) if sides and equations.events else sides
    armed = []
    for guard, old, fired, bridge in zip(equations.guards(sides), modes.armed, found, bridges, strict=False):
        # A reset that leaves the state on its surface waits until the orbit has been below that again.
        is_clear = guard(t, state) < -jnp.where(fired, abs(guard(t, before)) + epsilon() ** 0.5 * abs(bridge.first), 0)
        armed.append(is_clear | (old & ~fired))
    for i, own in avalanches.items():
        armed[i] |= own.passed_on
    counts = [*enumerate(map(real, found[:resets])), *((i, own.followers) for i, own in avalanches.items())]
    spikes = total([real(0), *(count for i, count in counts if equations.resets[i].spike)])

    def across(v: Vector) -> Vector:
        """The saltation matrix, with the drift alone: neighbours get the same noise while one lags."""
        earlier, later = equations.field(t, before, modes.sides), equations.field(t, state, sides)
        delay = real(0)
        for guard, flag in zip(guards, found, strict=True):
            offset, slope = (
                jax.jvp(functools.partial(guard, t), (before,), (v,))[1],
                value_and_slope(guard, t, before, earlier)[1],
            )
            delay = jnp.where(flag & (slope > 0), -offset / jnp.where(slope > 0, slope, 1), delay)
        return moved(jax.jvp(jump, (t, before), (delay, moved(v, delay, earlier)), has_aux=True)[1], -delay, later)

    tangents = [across(between(*pair, share)) for pair in path.tangents]
    sent = tuple(found[: equations.triggers])
    return Ending(share, cut, jumped, before, state, spikes, tangents, Modes(sides, tuple(armed)), sent)


def _on_surface(stepper: NoisySetup, guard: Guard, t: Array, x: Vector, places: list[int]) -> Vector:
    """At the time that was drawn, the bridge is at zero, although a free one is not."""
    gradient = stepper.equations.sources.gradient(guard, t, x, places)
    square = total((part * part).sum() for part in gradient.values())
    distance = jnp.where(square > 0, -guard(t, x) / square, 0)
    return tuple(part + distance * gradient[i] if i in gradient else part for i, part in enumerate(x))
