"""Random numbers that a model's equations draw themselves, as XPPAUT's `ran` and `normal` do.

They are no white noise. A stepper says which key and which moment they belong to. Without one, each is its mean.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jax import Array

from ...numerics import random
from ...numerics.vectors import real

#: The second word of a counter is a channel. Those of the white noise lie below the first, those of the field's draws
#: between the two, and those of events above.
IN_FIELD, IN_EVENTS = 2**30, 2**31
_source: ContextVar[tuple[random.Words, Array, Array] | None] = ContextVar("draws", default=None)


@contextmanager
def drawing(key: random.Words, moment: Array, first_channel: Array | int) -> Iterator[None]:
    token = _source.set((key, random.word(moment), random.word(first_channel)))
    try:
        yield
    finally:
        _source.reset(token)


def draw(kind: str, number: int) -> Array:
    """The "uniform" or standard "normal" number with this number."""
    if (source := _source.get()) is None:
        return real(0.5 if kind == "uniform" else 0)
    key, counter = source[0], (source[1], source[2] + random.word(number))
    return random.uniform(key, counter) if kind == "uniform" else random.block(key, counter).first


@contextmanager
def apart(copy: int) -> Iterator[None]:
    """Gives the second copy of a cell other numbers than the first."""
    source = _source.get()
    token = _source.set((random.threefry(source[0], (1, 2**32 - 1)), *source[1:]) if source and copy else source)
    try:
        yield
    finally:
        _source.reset(token)
