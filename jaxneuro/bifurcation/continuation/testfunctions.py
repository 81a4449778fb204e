"""Test functions: numbers that change sign at a bifurcation, from the eigenvalues or multipliers."""

import itertools

import numpy as np


def _product(factors: np.ndarray) -> float:
    """All factors but the smallest are squashed, so that huge multipliers neither overflow nor hide a zero."""
    sizes = np.hypot(1, abs(factors))
    return float(np.prod(factors / sizes).real * sizes.min()) if len(factors) else 1.0


def _pairs(spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pairs = np.array(list(itertools.combinations(spectrum, 2)), complex).reshape(-1, 2)
    return pairs[:, 0], pairs[:, 1]


def sign_of(kind: str, discrete: bool, spectrum: np.ndarray) -> float:
    if kind in ("hopf", "torus"):
        a, b = _pairs(spectrum)
        return _product(a + b if kind == "hopf" else a * b - 1)
    return _product(spectrum - {"fold": float(discrete), "doubling": -1, "superstable": 0}[kind])


def critical(kind: str, spectrum: np.ndarray) -> complex | None:
    """The upper eigenvalue of the pair that crosses at a Hopf or torus point, or None if that pair is real."""
    a, b = _pairs(spectrum)
    value = a[abs(a + b if kind == "hopf" else a * b - 1).argmin()]
    return complex(value.real, abs(value.imag)) if abs(value.imag) > 1e-7 * abs(spectrum).max() else None
