"""Engines turn a function of one point into a fast function of many. They know only functions and arrays."""

from ..core.compilation import single_point_compilers
from .compiling import ENGINES, Program, compile_points
from .single import compile_single

single_point_compilers.append(compile_single)

__all__ = ["ENGINES", "Program", "compile_points"]
