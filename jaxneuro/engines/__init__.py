"""Engines turn a function of one point into a fast function of many. They know only functions and arrays."""

from .compiling import ENGINES, Bound, Program, Staged, burst_for
from .cuda import DriverError
from .embedding import embed
from .fused import Unsupported
from .machine import Machine
from .single import compiled
from .subgrids import Run

__all__ = [
    "ENGINES",
    "Bound",
    "DriverError",
    "Machine",
    "Program",
    "Run",
    "Staged",
    "Unsupported",
    "burst_for",
    "compiled",
    "embed",
]
