"""Engines turn a function of one point into a fast function of many. They know only functions and arrays."""

from .compiling import ENGINES, Cache, Program, compile_points

__all__ = ["ENGINES", "Cache", "Program", "compile_points"]
