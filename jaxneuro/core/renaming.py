"""Keeps the released name of an attribute that a user's `Measure` can reach."""

import operator


def renamed(present: str) -> property:
    """An earlier name for the attribute `present`, which follows a subclass's own version of that."""
    return property(operator.attrgetter(present))
