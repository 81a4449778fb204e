"""Engines turn a function of one point into a fast function of many. They know only functions and arrays."""

from ..core.compilation import single_point_compilers
from .agreement import disagreement
from .compiling import ENGINES, Bound, Program, burst_for, compile_points
from .machine import Machine
from .single import compile_single
from .staging import working_bytes
from .subgrids import Run

single_point_compilers.append(compile_single)

__all__ = [
    "ENGINES",
    "Bound",
    "Machine",
    "Program",
    "Run",
    "burst_for",
    "compile_points",
    "disagreement",
    "working_bytes",
]
