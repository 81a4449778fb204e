"""One step of a differential equation."""

from .method import Interpolant, Method, Trial, interpolate
from .rosenbrock import RODAS4
from .tableaux import DOP853, EULER, HEUN, RK4, TSIT5

METHODS: dict[str, Method] = {"tsit5": TSIT5, "dop853": DOP853, "rk4": RK4, "rodas4": RODAS4}
METHODS |= {"euler": EULER, "heun": HEUN}
#: "auto" starts with tsit5, and changes to rodas4 where the model is stiff.
AUTO = "auto"
SOLVERS = (AUTO, *METHODS)

__all__ = ["AUTO", "METHODS", "RODAS4", "SOLVERS", "TSIT5", "Interpolant", "Method", "Trial", "interpolate"]
