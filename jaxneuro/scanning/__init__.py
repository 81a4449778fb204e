"""Applies an analysis over a grid, chunk by chunk. Nothing here knows of dynamics."""

from .estimate import estimate
from .scan import scan

__all__ = ["estimate", "scan"]
