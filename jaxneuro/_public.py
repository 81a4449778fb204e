"""The public names. Everything else in the package may change."""

from . import models
from .core.analysis import Variable
from .core.errors import InputError
from .core.model import Model
from .core.status import Status
from .dynamics.maps import Map
from .dynamics.system import Defaults, Threshold
from .measures.lyapunov import Lyapunov, Spectrum
from .measures.measure import Measure
from .measures.observe import Observe
from .measures.period import Period, Rotation
from .measures.samples import Samples
from .measures.simulate import simulate
from .measures.spikes import Spikes
from .phase.waves import Waves
from .plotting import plot
from .scanning import scan

__all__ = [
    "Defaults",
    "InputError",
    "Lyapunov",
    "Map",
    "Measure",
    "Model",
    "Observe",
    "Period",
    "Rotation",
    "Samples",
    "Spectrum",
    "Spikes",
    "Status",
    "Threshold",
    "Variable",
    "Waves",
    "models",
    "plot",
    "scan",
    "simulate",
]
