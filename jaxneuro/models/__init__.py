"""The built-in models. On the command line each goes by its `name`."""

from ..core.model import Model
from .chaotic_flows import HindmarshRose, Lorenz
from .circle_maps import CircleMap, RadialClock
from .classic_maps import FitzHughNagumoMap, Henon, Logistic
from .delayed import DelayCoupledFitzHughNagumo, MackeyGlass
from .fitzhugh_nagumo import BonhoefferVanDerPol, Cortical, FitzHughNagumo, FitzHughNagumoGeneral, VanDerPol
from .hodgkin_huxley import HodgkinHuxley, HodgkinHuxley1952, ReducedHodgkinHuxley
from .hodgkin_huxley_waves import HodgkinHuxleyWaves
from .integrate_and_fire import ForcedIntegrateAndFire, IntegrateAndFire, Izhikevich
from .isochronal import IsochronalMap
from .mckean import KickedMcKean, McKean
from .mckean_waves import McKeanWaves
from .media import CoupledMapLattice, FitzHughNagumoMedium, HodgkinHuxleyCable
from .morris_lecar import MorrisLecar
from .noisy import NoisyFitzHughNagumo, NoisyIntegrateAndFire
from .normal_forms import HopfNormalForm, RadialIsochrons, SaddleNodeNormalForm, SpiralIsochrons
from .subthreshold import RescaledSubthresholdFHN, SubthresholdFHN
from .theta import AtollBurster, ThetaNeuron
from .wilson_cowan import WilsonCowan

__all__ = [
    "AtollBurster",
    "BonhoefferVanDerPol",
    "CircleMap",
    "Cortical",
    "CoupledMapLattice",
    "DelayCoupledFitzHughNagumo",
    "FitzHughNagumo",
    "FitzHughNagumoGeneral",
    "FitzHughNagumoMap",
    "FitzHughNagumoMedium",
    "ForcedIntegrateAndFire",
    "Henon",
    "HindmarshRose",
    "HodgkinHuxley",
    "HodgkinHuxley1952",
    "HodgkinHuxleyCable",
    "HodgkinHuxleyWaves",
    "HopfNormalForm",
    "IntegrateAndFire",
    "IsochronalMap",
    "Izhikevich",
    "KickedMcKean",
    "Logistic",
    "Lorenz",
    "MackeyGlass",
    "McKean",
    "McKeanWaves",
    "MorrisLecar",
    "NoisyFitzHughNagumo",
    "NoisyIntegrateAndFire",
    "RadialClock",
    "RadialIsochrons",
    "ReducedHodgkinHuxley",
    "RescaledSubthresholdFHN",
    "SaddleNodeNormalForm",
    "SpiralIsochrons",
    "SubthresholdFHN",
    "ThetaNeuron",
    "VanDerPol",
    "WilsonCowan",
]

#: Each built-in model's class, by name; and those without noise, which all have regimes and exponents.
BY_NAME: dict[str, type[Model]] = {globals()[name].name: globals()[name] for name in __all__}
BUILT_IN = {name: kind for name, kind in BY_NAME.items() if not name.startswith("noisy-")}
