"""Choosing float64 or float32 for one call, without touching JAX's global setting."""

import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import jax.numpy as jnp

from .errors import InputError

_chosen = ContextVar("precision_chosen", default=False)


@contextmanager
def using(precision: int) -> Iterator[None]:
    if precision not in (32, 64):
        raise InputError(f"precision must be 64 or 32, not {precision!r}")
    token = _chosen.set(True)
    try:
        # By default a GPU multiplies float32 matrices with 10 bits of each significand.
        with jax.enable_x64(precision == 64), jax.default_matmul_precision("highest"):
            yield
    finally:
        _chosen.reset(token)


def is_double() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def warn_if_float32_by_accident() -> None:
    if not is_double() and not _chosen.get():
        _warn_once()


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        "this analysis runs in float32, JAX's default. For float64, as in jaxneuro.scan, call it under "
        "`with jax.enable_x64(True):` or set jax.config.update('jax_enable_x64', True).",
        stacklevel=4,
    )
