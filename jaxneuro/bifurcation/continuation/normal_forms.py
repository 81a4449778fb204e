"""The coefficient of the normal form at a Hopf point."""

import itertools

import numpy as np

from .corrector import Solution
from .testfunctions import critical

#: A coefficient below this share of the terms that cancel in it is rounding error, as in a conservative system.
_ROUNDING = 1e-11


def hopf_vectors(solution: Solution) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The frequency ω, the Jacobian J, and q and p with Jq = iωq, pJ = iωp, |q| = 1 and p·q = 1."""
    family, value = solution.problem.family, critical("hopf", solution.spectrum)
    assert value
    jacobian = family.motion(solution.u)[1][:, : family.size]
    values, vectors = np.linalg.eig(jacobian)
    index = abs(values - value).argmin()
    return value.imag, jacobian, vectors[:, index], np.linalg.pinv(vectors, rtol=0)[index]


def _forms(solution: Solution, *triples: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
    """For each triple of complex vectors, the field's second derivative on the first two, and its third on all."""
    choices = list(itertools.product((0, 1), repeat=3))
    rows = [
        np.concatenate([solution.u, *((v.real, v.imag)[part] for v, part in zip(triple, parts, strict=True))])
        for triple in triples
        for parts in choices
    ]
    derivatives = np.reshape(solution.problem.family.multilinear(np.array(rows)), (2, len(triples), len(choices), -1))
    weights = np.array([[1j ** (a + b) * (not c), 1j ** (a + b + c)] for a, b, c in choices])
    return np.einsum("co,otcn->otn", weights, derivatives)


def first_lyapunov_coefficient(solution: Solution) -> float:
    """Negative at a supercritical Hopf point, positive at a subcritical one. It is NaN where J is singular,
    or where the pair that crosses cannot be told from other eigenvalues.

    ℓ₁ = Re p·[C(q, q, q̄) − 2B(q, J⁻¹B(q, q̄)) + B(q̄, (2iω − J)⁻¹B(q, q))] / 2ω, where B and C are the field's second
    and third derivatives. Here p is a row vector, so it is not conjugated.
    """
    if critical("hopf", solution.spectrum) is None:
        return np.nan
    omega, jacobian, q, p = hopf_vectors(solution)
    (square, modulus), (cubic, _) = _forms(solution, (q, q, q.conj()), (q, q.conj(), q))
    try:
        mean = np.linalg.solve(jacobian, modulus)
        harmonic = np.linalg.solve(2j * omega * np.eye(len(q)) - jacobian, square)
    except np.linalg.LinAlgError:
        return np.nan
    terms = np.array([cubic, *_forms(solution, (q, -2 * mean, q), (q.conj(), harmonic, q))[0]]) * p
    total = terms.sum().real
    return 0.0 if abs(total) < _ROUNDING * abs(terms).sum() else float(total / (2 * omega))
