"""Engines turn a function of one point into a fast function of many. They know only functions and arrays."""

from ..core.compilation import embedders, single_point_compilers
from .compiling import ENGINES, Bound, Program, Staged, burst_for
from .cuda import DriverError
from .embedding import embed
from .fused import Unsupported
from .machine import Machine
from .single import compile_single
from .subgrids import Run

single_point_compilers.append(compile_single)
embedders.append(embed)

__all__ = ["ENGINES", "Bound", "DriverError", "Machine", "Program", "Run", "Staged", "Unsupported", "burst_for"]
