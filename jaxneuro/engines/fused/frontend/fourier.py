"""StableHLO's Fourier transforms in JAX, by the mixed-radix method of Cooley and Tukey."""

import jax.numpy as jnp
import numpy as np
from jax import Array

#: A prime length is transformed by its matrix, which at this size has a megabyte.
_LARGEST_PRIME = 257
#: Splitting a length up to this saves nothing.
_DIRECT = 8


def _smallest_factor(n: int) -> int:
    return next((p for p in range(2, n) if n % p == 0), n)


def is_smooth(n: int) -> bool:
    return n <= _LARGEST_PRIME or ((p := _smallest_factor(n)) <= _LARGEST_PRIME and is_smooth(n // p))


def _roots(rows: int, columns: int, n: int, dtype: np.dtype) -> np.ndarray:
    """exp(−2πi·jk/n). Whole quarter turns are taken out first, so that they are exact."""
    quarters, rest = np.divmod(4 * (np.outer(np.arange(rows), np.arange(columns)) % n), n)
    return (np.array([1, -1j, -1, 1j])[quarters] * np.exp(-0.5j * np.pi * rest / n)).astype(dtype)


def _along_last(x: Array) -> Array:
    *batch, n = x.shape
    # Radix 4 comes first, since its roots of unity are exact and it halves the number of passes.
    p = 4 if n % 4 == 0 else _smallest_factor(n)
    if n <= _DIRECT or p == n:
        return x @ _roots(n, n, n, x.dtype)
    parts = _along_last(x.reshape(*batch, n // p, p).swapaxes(-1, -2))
    turned = parts * jnp.broadcast_to(_roots(p, n // p, n, x.dtype), parts.shape)
    return (turned.swapaxes(-1, -2) @ _roots(p, p, p, x.dtype)).swapaxes(-1, -2).reshape(x.shape)


def _along(x: Array, axis: int, inverse: bool) -> Array:
    x = x.swapaxes(axis, -1)
    return (_along_last(x.conj()).conj() * (1 / x.shape[-1]) if inverse else _along_last(x)).swapaxes(axis, -1)


def transform(kind: str, lengths: tuple[int, ...], x: Array) -> Array:
    """Over the last axes. `kind` is FFT, IFFT, RFFT or IRFFT."""
    n, inverse = lengths[-1], kind.startswith("I")
    x = x.astype(jnp.result_type(x, jnp.complex64))
    for axis in range(-len(lengths), -1):
        x = _along(x, axis, inverse)
    if kind == "IRFFT":
        return _along(jnp.concatenate([x, x[..., (n - 1) // 2 : 0 : -1].conj()], axis=-1), -1, True).real
    return _along(x, -1, inverse)[..., : n // 2 + 1 if kind == "RFFT" else n]
