"""Runs a point until its answer is decided.

Read it in this order: `epochs` (the rule), `search` (following the orbit with nothing measured), then `rest` and
`shooting`, which prove an attractor by Newton's method, in the `coordinates` that they share.
"""

from .epochs import Effort, until_decided

__all__ = ["Effort", "until_decided"]
