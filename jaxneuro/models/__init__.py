"""The built-in models. On the command line each goes by its `name`."""

from ..core.model import Model
from .circle_maps import CircleMap, RadialClock
from .classic_maps import FitzHughNagumoMap, Henon, Logistic
from .isochronal import IsochronalMap
from .mckean_waves import McKeanWaves

__all__ = [
    "CircleMap",
    "FitzHughNagumoMap",
    "Henon",
    "IsochronalMap",
    "Logistic",
    "McKeanWaves",
    "RadialClock",
]

#: Each built-in model's class, by name.
BUILT_IN: dict[str, type[Model]] = {globals()[name].name: globals()[name] for name in __all__}
