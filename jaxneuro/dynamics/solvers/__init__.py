"""One step of a differential equation: the methods, their dense output, and the step-size controller."""

from .method import Interpolant, Method, Trial, interpolate
from .rosenbrock import RODAS4
from .tableaux import METHODS, TSIT5

#: "auto" starts with tsit5, and changes to rodas4 where the model is stiff.
AUTO = "auto"
SOLVERS = (AUTO, *METHODS)

__all__ = ["AUTO", "METHODS", "RODAS4", "SOLVERS", "TSIT5", "Interpolant", "Method", "Trial", "interpolate"]
