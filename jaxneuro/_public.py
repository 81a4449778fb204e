"""The public names. Everything else in the package may change."""

from . import models
from .bifurcation.cascade import cascade, sharkovsky
from .bifurcation.census import equilibria
from .bifurcation.diagram import branch
from .bifurcation.equilibrium import Equilibrium
from .bifurcation.fast_slow import canard, relaxation_period, theta_reduction
from .bifurcation.geometry import cobweb, portrait
from .bifurcation.locate import Bifurcation
from .bifurcation.periodic import PeriodicOrbit
from .bifurcation.plane import curves
from .core.analysis import Variable
from .core.derivatives import Doubt
from .core.errors import InputError
from .core.model import Model
from .core.status import Status
from .core.tuning import tune
from .dynamics.flows import Flow, Kick, Reset, exprel
from .dynamics.maps import Map
from .dynamics.media import Medium
from .dynamics.sections import Poincare, Stroboscopic
from .dynamics.switches import switch
from .dynamics.system import Defaults, Threshold
from .explorer import explore
from .files.export import export
from .files.loading import load
from .files.responses import read_response
from .measures.attractors import attractors
from .measures.conduction import Conduction
from .measures.extrema import Extrema
from .measures.final import FinalState
from .measures.lyapunov import Lyapunov, Spectrum
from .measures.measure import Measure
from .measures.observe import Observe
from .measures.patterns import Locking, Signature
from .measures.period import Period, Rotation
from .measures.regime import Regime
from .measures.samples import Samples
from .measures.simulate import simulate
from .measures.spikes import Spikes
from .models.ions import nernst_planck_flux, nernst_potential
from .phase.isochrons import AsymptoticPhase, isochrons
from .phase.measured import MeasuredResponse
from .phase.network import Network
from .phase.response import PhaseResponse
from .phase.ring import ring
from .phase.synapses import AlphaSynapse, Synapse
from .phase.synchrony import CriticalSpeed
from .phase.waves import Waves
from .plotting import plot
from .scanning import estimate, scan

__all__ = [
    "AlphaSynapse",
    "AsymptoticPhase",
    "Bifurcation",
    "Conduction",
    "CriticalSpeed",
    "Defaults",
    "Doubt",
    "Equilibrium",
    "Extrema",
    "FinalState",
    "Flow",
    "InputError",
    "Kick",
    "Locking",
    "Lyapunov",
    "Map",
    "Measure",
    "MeasuredResponse",
    "Medium",
    "Model",
    "Network",
    "Observe",
    "Period",
    "PeriodicOrbit",
    "PhaseResponse",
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
    "Synapse",
    "Threshold",
    "Variable",
    "Waves",
    "attractors",
    "branch",
    "canard",
    "cascade",
    "cobweb",
    "curves",
    "equilibria",
    "estimate",
    "explore",
    "export",
    "exprel",
    "isochrons",
    "load",
    "models",
    "nernst_planck_flux",
    "nernst_potential",
    "plot",
    "portrait",
    "read_response",
    "relaxation_period",
    "ring",
    "scan",
    "sharkovsky",
    "simulate",
    "switch",
    "theta_reduction",
    "tune",
]
