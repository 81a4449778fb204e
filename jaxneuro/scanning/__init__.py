"""Applies an analysis over a grid, chunk by chunk. Nothing here knows of dynamics."""

from .scan import scan

__all__ = ["scan"]
