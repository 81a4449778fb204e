"""Runs a point until its answer is decided.

Read it in this order: `epochs` (the rule), `search` (following the orbit with nothing measured), then `rest` and
`shooting`, which prove an attractor by Newton's method, in the `coordinates` that they share. Last come `verdict`,
which judges a window, and `averages`, which says whether it was long enough.
"""

from .epochs import Effort, first_time, until_decided
from .search import TIME_GROWTH

__all__ = ["TIME_GROWTH", "Effort", "first_time", "until_decided"]
