"""The public names. Everything else in the package may change."""

from . import models
from .analyses.analysis import Variable
from .analyses.derivatives import Doubt
from .bifurcation.cascade import cascade, sharkovsky
from .bifurcation.diagram import branch
from .bifurcation.fast_slow import canard, relaxation_period, theta_reduction
from .bifurcation.geometry import cobweb, portrait
from .bifurcation.plane import curves
from .bifurcation.solutions.equilibria import equilibria
from .bifurcation.solutions.equilibrium import Equilibrium
from .bifurcation.solutions.locate import Bifurcation
from .bifurcation.solutions.periodic import PeriodicOrbit
from .core.errors import InputError
from .core.model import Model
from .core.status import Status
from .dynamics.sections import Poincare, Stroboscopic
from .dynamics.systems.flows import Flow, Kick, Reset, exprel
from .dynamics.systems.maps import Map
from .dynamics.systems.media import Medium
from .dynamics.systems.switches import switch
from .dynamics.systems.system import Defaults, Threshold
from .explorer import explore
from .files.export import export
from .files.loading import load
from .files.responses import read_response
from .fitting.tuning import tune
from .measures.attractors import attractors
from .measures.conduction import Conduction
from .measures.extrema import Extrema
from .measures.lyapunov import Lyapunov, Spectrum
from .measures.measure import Measure
from .measures.orbit.final import FinalState
from .measures.orbit.observe import Observe
from .measures.orbit.simulate import simulate
from .measures.patterns import Locking, Signature
from .measures.period import Period, Rotation
from .measures.regime import Regime
from .measures.samples import Samples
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
