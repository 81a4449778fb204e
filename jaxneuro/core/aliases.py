"""The types that all packages share."""

from typing import Any, TypeAlias

from jax import Array

#: A real number that may be traced, and a truth value likewise.
Real: TypeAlias = float | Array
Flag: TypeAlias = bool | Array
#: Arrays in nested tuples, lists, dicts or modules whose shape the user chooses, such as a model's own state or a
#: measure's memory. Python's types cannot describe one. Anything of a known shape has a type of its own.
PyTree: TypeAlias = Any
