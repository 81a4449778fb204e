"""Reads XPPAUT's .ode files. Nothing in them reaches `eval` or `exec`.

Read it in this order: `lines`, `expressions`, `statements` (the syntax), with `problems` and `neighbours`;
`graph`, `options`, `noise`, `delays`, `meaning`; then `limits`, `functions`, `evaluation` and `model`.
"""

from .model import read_ode

__all__ = ["read_ode"]
