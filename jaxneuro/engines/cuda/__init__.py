"""Runs the fused engine's PTX on NVIDIA GPUs, through NVIDIA's own bindings. It has never run on hardware."""

from .driver import Card, DriverError, card, ordinals
from .launcher import CudaKernel

__all__ = ["Card", "CudaKernel", "DriverError", "card", "ordinals"]
