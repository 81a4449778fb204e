"""What the stepper of a noisy flow is set up with: its method, its key, and the choice of its step.

Control of each step's error would bias the noise. So unless the caller gives a step, it starts as a share of the time
scale at the start, and is halved whenever it would err too much, as in the first spike, and then stays so. It starts
afresh only each time that the count of steps has doubled. That makes a few dozen changes in a whole run, and a halved
step gets the same normal numbers.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.errors import InputError
from ...core.parameters import name_of
from ...numerics import random
from ...numerics.linear import stack, unstack
from ...numerics.vectors import Vector, largest, real, smallest
from ..fields.diffusion import NoisyEquations
from ..fields.equations import Equations
from ..fields.stimulus import stimulus_of
from ..solvers import AUTO
from ..solvers.control import StepControl
from ..solvers.dense_output import value_and_slope
from ..systems.draws import IN_FIELD, drawing
from ..systems.flows import Flow
from ..systems.scales import declared_sizes, flat, magnitudes, uneven
from ..systems.switches import Sides
from ..systems.system import NOISE_OFF, Solving
from . import blow_up
from .flow_stepper import FlowStepper

SOLVERS = ("heun", "euler")
#: The first step, as a share of the noisy time scale. Heun's method then errs by 0.05 % in the rate or the variance
#: of a linear decay. Euler's would by 2.5 %, so it gets a step that is shorter by the second number.
_FIRST_STEP, _EULER_DIVISOR = 0.05, 10
#: The fewest steps between two resets, as judged by the first few of them, which stand for a whole network.
_STEPS_PER_INTERVAL, _RESETS_JUDGED = 10, 4
#: Modes that noise does not drive mostly follow the others, so the first step may be this much less fine for them.
_OTHER_MODES = 0.25
#: The fewest steps in a period of the drive, and in the model's own run if the time enters otherwise or nothing moves.
_STEPS_PER_PERIOD, _STEPS_PER_RUN = 100, 1000
#: The share of the size at which a variable is felt by another, below which its own errors do not matter.
_FELT = 0.1
#: Products with the Jacobian, whose growth gives its largest eigenvalue whatever the variables' sizes.
_POWERS = 8
#: Steps are counted in one word of the counter, and with the pieces that events cut off, in a signed integer.
MOST_STEPS = 2**30


class NoisySetup(FlowStepper):
    equations: NoisyEquations
    is_noisy, kind_of_equations = True, NoisyEquations

    def __init__(self, model: Flow, solving: Solving, horizon: float) -> None:
        super().__init__(model, replace(solving, apart=None), horizon)
        self.is_stratonovich = self.equations.is_stratonovich()
        self.explosive = bool(self.equations.resets) and blow_up.is_possible(self.equations.held_terms())
        #: The guards that white noise drives. Each has a uniform number for the Brownian bridge.
        self.rough = [i for i, places in enumerate(self.equations.rough_places) if places]
        self.coins = sum(i < len(self.equations.resets) for i in self.rough)

    def _settled(self, asked: Solving, horizon: float) -> StepControl:
        model, own = self.space.model, self.space.model.defaults
        if asked.rtol or asked.atol or asked.solver not in (None, AUTO, *SOLVERS):
            wrong = "rtol" if asked.rtol else "atol" if asked.atol else f"the solver {asked.solver}"
            raise InputError(
                f"{name_of(model)} has noise, so it takes fixed steps of heun or euler, and not {wrong}; give dt or "
                f"nothing, or {NOISE_OFF}"
            )
        # A file's own steps are taken only if a solver is named, as without noise.
        follows = asked.solver in SOLVERS if own.foreign else own.solver in (None, *SOLVERS)
        solver = asked.solver if asked.solver in SOLVERS else own.solver if follows and own.solver else "heun"
        dt = asked.dt or (own.dt if follows and own.rtol is None else None)
        if dt and horizon / dt > MOST_STEPS / 2:
            raise InputError(f"a run with noise has at most {MOST_STEPS // 2:,} steps, not {horizon / dt:,.0f}")
        most = int(min(asked.max_steps or MOST_STEPS, MOST_STEPS))
        return StepControl(str(solver), dt, None, None, most, horizon, step_share=None if dt else 1.0)

    def _use_equations(self, equations: Equations) -> None:
        super()._use_equations(equations)
        assert isinstance(equations, NoisyEquations)
        every = equations.model.draws_every

        @jax.jit
        def evaluate(key: random.Words, middle: Array, t: Array, x: Vector, sides: Sides) -> tuple[Vector, Vector]:
            """The field and the amplitudes, with the model's own draws as they are in the `middle` of the step."""
            with drawing(key, (middle / (every or 1)).astype(jnp.int32), IN_FIELD):
                return equations.with_amplitudes(t, x, sides)

        self.evaluate = evaluate

    def coin_of(self, reset: int) -> int:
        return self.rough.index(reset) if reset in self.rough else 0

    def channel(self, piece: Array) -> Array:
        """The first for the noise of this piece of a step.

        The one before it is for the time of a crossing, and those after the noise are for the state at that time.
        """
        return piece * random.word(2 * self.equations.sources.channels(self.coins) + 1) + random.word(1)

    @property
    def chooses_step(self) -> bool:
        return self.control.dt is None

    @property
    def step_share(self) -> Array:
        return real(1 if self.control.step_share is None else self.control.step_share)

    def first_step(self) -> Array:
        if self.control.dt is not None:
            return real(self.control.dt)
        model, share = self.space.model, self.step_share
        own, rate = real(model.defaults.duration / _STEPS_PER_RUN), self._rate()
        h = jnp.where(rate > 0, _FIRST_STEP / rate, own) / (_EULER_DIVISOR if self.control.solver == "euler" else 1)
        h = jnp.minimum(h, self._shortest_interval() / _STEPS_PER_INTERVAL)
        if not self.neutral:
            period = (self.stimulus or stimulus_of(self.equations, real(self.control.horizon))).period
            h = jnp.minimum(h, jnp.where(period > 0, period / _STEPS_PER_PERIOD, own))
        if every := self.equations.model.draws_every:  # no step may straddle two draws
            return lax.stop_gradient(share * every / jnp.exp2(jnp.maximum(jnp.ceil(jnp.log2(every / h)), 0)))
        return lax.stop_gradient(share * _round(h))

    def _shortest_interval(self) -> Array:
        """How soon the drift just after the resets would reach a threshold again."""
        equations, t, x = self.equations, real(0), self.space.initial
        for reset in equations.resets:
            x = equations.jump(reset, t, x)
        ends = [value_and_slope(guard, t, x, self.velocity(t, x)) for guard in equations.guards(())[:_RESETS_JUDGED]]
        pairs = zip(ends, equations.resets, strict=False)
        times = (
            jnp.where((level < 0) & (slope > 0), -level / slope, jnp.inf) for (level, slope), own in pairs if own.spike
        )
        return smallest([jnp.inf, *times])

    def _rate(self) -> Array:
        """The fastest of the variables that noise drives and of the angles, or else a share of the fastest of all."""
        x, t = self.space.initial, real(0)
        sizes = flat(self.scales.sizes, x)

        def largest_rate(included: Array) -> Array:
            def push(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                direction, growth, _ = carry
                image = jax.jvp(functools.partial(self.velocity, t), (x,), (unstack(direction * sizes, x),))[1]
                image = jnp.where(included, stack(image) / sizes, 0)
                size = abs(image).max()
                return image / jnp.where(size > 0, size, 1), size, growth

            weights = included * real(1 + uneven(len(sizes))) / 2
            # The mean of the last two, since a rotation alternates between them.
            _, last, before = lax.fori_loop(0, _POWERS, push, (weights, real(0), real(0)))
            return jnp.nan_to_num(jnp.sqrt(last * before), posinf=0)

        noisy = np.repeat([i in self.equations.sources.places for i in range(len(x))], [part.size for part in x])
        own, fastest = lax.map(largest_rate, jnp.array([noisy, np.ones_like(noisy)]))
        pairs = zip(self.velocity(t, x), self.space.turns, strict=True)
        turning = (2 * jnp.pi / turn * abs(speed) for speed, turn in pairs if turn)
        # Where the Jacobian vanishes, the time in which a variable covers its size stands in.
        return largest([own, _OTHER_MODES * fastest, *turning, jnp.where(fastest > 0, 0, real(self.scales.rate))])

    def first_sizes(self, h: Array) -> Vector:
        """By which errors are judged. Unless it is an angle, a variable is as large as noise makes it in a time scale.

        One that starts at zero, such as a synapse, may seem far smaller than it will be. It gets a share of the size at
        which it would move another variable, up to 1.
        """
        x, sources, scale = self.space.initial, self.equations.sources, h / _FIRST_STEP
        amplitudes = tuple(map(abs, self.equations.with_amplitudes(real(0), x, None)[1]))
        spread = sources.moved(tuple(map(jnp.zeros_like, x)), amplitudes, jnp.full(max(sources.count, 1), scale**0.5))
        sizes = jnp.fmax(real(self.scales.sizes), magnitudes(self.space, spread))
        sizes = jnp.minimum(sizes, real([turn or jnp.inf for turn in self.space.turns]))

        def felt(j: Array) -> Array:
            direction = tuple(jnp.full_like(part, i == j) for i, part in enumerate(x))
            change = magnitudes(self.space, jax.jvp(functools.partial(self.velocity, real(0)), (x,), (direction,))[1])
            return 1 / jnp.maximum(scale * jnp.where(jnp.arange(len(x)) == j, 0, change / sizes).max(), 1)

        is_unknown = (magnitudes(self.space, x) == 0) & np.array([size is None for size in declared_sizes(self.space)])
        is_unknown &= ~np.isin(np.arange(len(x)), sources.places)
        floors = jnp.where(is_unknown, _FELT * lax.map(felt, jnp.arange(len(x))), 0)
        return tuple(lax.stop_gradient(jnp.maximum(sizes, floors)))


def _round(h: Array) -> Array:
    """Down to 1, 2 or 5 times a power of ten, so that round times fall on steps. Rounding error does not count."""
    decade = 10.0 ** jnp.floor(jnp.log10(h) + 1e-4)
    return decade * jnp.where(h > 4.999 * decade, 5, jnp.where(h > 1.999 * decade, 2, 1))
