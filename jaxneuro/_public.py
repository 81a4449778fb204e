"""The public names. Everything else in the package may change."""

from . import models
from .core.analysis import Variable
from .core.errors import InputError
from .core.model import Model
from .core.status import Status
from .dynamics.flows import Flow, Kick, Reset, exprel
from .dynamics.maps import Map
from .dynamics.sections import Poincare, Stroboscopic
from .dynamics.switches import switch
from .dynamics.system import Defaults, Threshold
from .measures.attractors import attractors
from .measures.extrema import Extrema
from .measures.lyapunov import Lyapunov, Spectrum
from .measures.measure import Measure
from .measures.observe import Observe
from .measures.patterns import Locking, Signature
from .measures.period import Period, Rotation
from .measures.regime import Regime
from .measures.samples import Samples
from .measures.simulate import simulate
from .measures.spikes import Spikes
from .phase.waves import Waves
from .plotting import plot
from .scanning import scan

__all__ = [
    "Defaults",
    "Extrema",
    "Flow",
    "InputError",
    "Kick",
    "Locking",
    "Lyapunov",
    "Map",
    "Measure",
    "Model",
    "Observe",
    "Period",
    "Poincare",
    "Regime",
    "Reset",
    "Rotation",
    "Samples",
    "Signature",
    "Spectrum",
    "Spikes",
    "Status",
    "Stroboscopic",
    "Threshold",
    "Variable",
    "Waves",
    "attractors",
    "exprel",
    "models",
    "plot",
    "scan",
    "simulate",
    "switch",
]
