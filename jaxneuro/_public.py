"""The public names. Everything else in the package may change.

`import name as name` marks a name as exported for type checkers. `jaxneuro.__all__` lists whatever is imported here.
"""

from . import models as models
from .analyses.analysis import Variable as Variable
from .analyses.derivatives import Doubt as Doubt
from .bifurcation.cascade import cascade as cascade, sharkovsky as sharkovsky
from .bifurcation.diagram import branch as branch
from .bifurcation.fast_slow import (
    canard as canard,
    relaxation_period as relaxation_period,
    theta_reduction as theta_reduction,
)
from .bifurcation.geometry import cobweb as cobweb, portrait as portrait
from .bifurcation.plane import curves as curves
from .bifurcation.solutions.equilibria import equilibria as equilibria
from .bifurcation.solutions.equilibrium import Equilibrium as Equilibrium
from .bifurcation.solutions.locate import Bifurcation as Bifurcation
from .bifurcation.solutions.periodic import PeriodicOrbit as PeriodicOrbit
from .core.errors import InputError as InputError
from .core.model import Model as Model
from .core.status import Status as Status
from .dynamics.sections import Poincare as Poincare, Stroboscopic as Stroboscopic
from .dynamics.systems.current_step import CurrentStep as CurrentStep
from .dynamics.systems.delays import DelayFlow as DelayFlow
from .dynamics.systems.flows import Flow as Flow, Kick as Kick, Reset as Reset, exprel as exprel
from .dynamics.systems.maps import Map as Map
from .dynamics.systems.media import Medium as Medium
from .dynamics.systems.pairs import GapCoupled as GapCoupled
from .dynamics.systems.recordings import Recording as Recording, drive as drive
from .dynamics.systems.switches import switch as switch
from .dynamics.systems.system import Defaults as Defaults, Threshold as Threshold
from .explorer import explore as explore
from .files.export import export as export
from .files.loading import load as load
from .files.points import Points as Points
from .files.recordings import read_recording as read_recording
from .files.responses import read_response as read_response
from .fitting.tuning import tune as tune
from .measures.attractors import attractors as attractors
from .measures.clamp.response import Response as Response
from .measures.clamp.rheobase import Rheobase as Rheobase
from .measures.conduction import Conduction as Conduction
from .measures.extrema import Extrema as Extrema
from .measures.lyapunov import Lyapunov as Lyapunov, Spectrum as Spectrum
from .measures.measure import Measure as Measure
from .measures.orbit.final import FinalState as FinalState
from .measures.orbit.observe import Observe as Observe
from .measures.patterns import Locking as Locking, Signature as Signature
from .measures.period import Period as Period, Rotation as Rotation
from .measures.regime import Regime as Regime
from .measures.samples import Samples as Samples
from .measures.simulate import simulate as simulate
from .measures.spikes import Spikes as Spikes
from .measures.transverse import Transverse as Transverse
from .models.ions import nernst_planck_flux as nernst_planck_flux, nernst_potential as nernst_potential
from .phase.isochrons import AsymptoticPhase as AsymptoticPhase, isochrons as isochrons
from .phase.measured import MeasuredResponse as MeasuredResponse
from .phase.network import Network as Network
from .phase.response import PhaseResponse as PhaseResponse
from .phase.ring import ring as ring
from .phase.synapses import AlphaSynapse as AlphaSynapse, Synapse as Synapse
from .phase.synchrony import CriticalSpeed as CriticalSpeed
from .phase.waves import Waves as Waves
from .plotting import plot as plot
from .scanning import estimate as estimate, scan as scan
from .scanning.sobol import sample as sample
