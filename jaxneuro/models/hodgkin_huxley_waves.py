"""A line of Hodgkin–Huxley neurons."""

from typing import ClassVar

import equinox as eqx

from ..core.aliases import Flag
from ..core.parameters import INLINE
from ..dynamics.systems.system import Threshold
from ..phase.fourier import FourierInteraction, check_modes, interaction_of
from ..phase.synapses import AlphaSynapse
from ..phase.waves import WaveModel
from .hodgkin_huxley import HodgkinHuxley


class HodgkinHuxleyWaves(WaveModel):
    """Travelling waves of Hodgkin–Huxley neurons, coupled by the synaptic current α² t exp(−αt), with α per ms.

    Use it with `Waves`. The neuron is `HodgkinHuxley` at I = 20, and its parameters keep their names. Its synapses
    fire as V rises through `release`, where its phase response peaks. Synchrony is stable above c = 3.5206 at
    α = 20, and above 6.7276 at α = 1. Source: Denman-Johnson and Coombes (2003).
    """

    beta: float = 0.0
    c: float = 5.0
    alpha: float = 20.0
    release: float = -57.4
    modes: int = eqx.field(static=True, default=32)
    neuron: HodgkinHuxley = eqx.field(default=HodgkinHuxley(I=20.0), metadata=INLINE)

    name: ClassVar[str] = "hodgkin-huxley-waves"
    labels: ClassVar[dict[str, str]] = HodgkinHuxley.labels

    def __check_init__(self) -> None:
        check_modes(self.modes)

    def domain(self) -> dict[str, Flag]:
        return super().domain() | AlphaSynapse(self.alpha).domain() | self.neuron.domain()

    def truncated(self) -> bool:
        return True

    def interaction(self) -> FourierInteraction:
        return interaction_of(self.neuron, AlphaSynapse(self.alpha), self.modes, "I", Threshold("V", self.release))
