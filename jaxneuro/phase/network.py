"""A line of any oscillators."""

from typing import Self

import equinox as eqx

from ..core import parameters
from ..core.aliases import Flag
from ..core.errors import InputError
from ..core.model import source_of
from ..core.parameters import INLINE, name_of
from ..dynamics.systems.flows import Flow
from .fourier import FourierInteraction, check_modes, interaction_of
from .inputs import Origin, OriginLike, origin_from
from .measured import MeasuredResponse
from .synapses import AlphaSynapse, Synapse
from .waves import WaveModel


class Network(WaveModel):
    """Travelling waves on a line of weakly coupled neurons of any kind. Use it with `Waves`.

    Args:
        neuron: a `Flow` that oscillates, or a `MeasuredResponse`.
        synapse: by default `AlphaSynapse(20)`.
        beta, c: the wave's phase gradient, and the conduction speed in lengths per period.
        input, origin: where the synapse acts, and the moment at which a neuron's synapses fire, as for `PhaseResponse`.
            They fire at every such moment in a cycle, as at each spike of a burst.
        modes: the number of Fourier modes. `Waves` warns if they are too few.

    The parameters of the neuron and the synapse keep their names, so `I` and `alpha` can be set and scanned. One
    whose name is taken gets a prefix, as in `neuron.c`.
    """

    beta: float
    c: float
    modes: int = eqx.field(static=True)
    synapse: AlphaSynapse | Synapse = eqx.field(metadata=INLINE)
    neuron: Flow | MeasuredResponse = eqx.field(metadata=INLINE)
    input: str | None = eqx.field(static=True)
    origin: Origin = eqx.field(static=True)

    name = property(lambda self: f"network of {name_of(self.neuron)}")
    ignores_case = property(lambda self: getattr(self.neuron, "ignores_case", False))
    loaded_from = property(lambda self: source_of(self.neuron))
    labels = property(lambda self: {k: v for k, v in self.neuron.labels.items() if k not in ("beta", "c", "alpha")})

    def __init__(
        self,
        neuron: Flow | MeasuredResponse,
        synapse: AlphaSynapse | Synapse | None = None,
        *,
        beta: float = 0.0,
        c: float = 5.0,
        input: str | None = None,
        origin: OriginLike = None,
        modes: int = 64,
    ) -> None:
        self.beta, self.c, self.modes, self.input, self.origin = beta, c, modes, input, origin_from(origin)
        self.neuron, self.synapse = neuron, AlphaSynapse() if synapse is None else synapse

    def __check_init__(self) -> None:
        check_modes(self.modes)
        if not isinstance(self.neuron, Flow | MeasuredResponse):
            raise InputError(f"a network's neuron must be a flow or a MeasuredResponse, not {self.neuron!r}")
        if not isinstance(self.synapse, AlphaSynapse | Synapse):
            raise InputError("the synapse must be jn.AlphaSynapse(alpha) or jn.Synapse(kernel, duration)")
        if isinstance(self.neuron, MeasuredResponse) and (self.input or self.origin):
            raise InputError("a measured response has its own input and origin")

    def domain(self) -> dict[str, Flag]:
        return super().domain() | self.synapse.domain() | self.neuron.domain()

    noise_is_off = property(lambda self: getattr(self.neuron, "noise_is_off", False))

    def without_noise(self) -> Self:
        return (
            parameters.assign(self, {"neuron": self.neuron.without_noise()}) if isinstance(self.neuron, Flow) else self
        )

    def truncated(self) -> bool:
        return True

    def interaction(self) -> FourierInteraction:
        return interaction_of(self.neuron, self.synapse, int(self.modes), self.input, origin_from(self.origin))
