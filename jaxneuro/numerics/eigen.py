"""Eigenvalues of a small real matrix by the shifted QR algorithm, with no call to LAPACK.

Givens rotations reduce the matrix to Hessenberg form. Explicit QR steps with Wilkinson's shift, in complex arithmetic,
then make it triangular. The matrix is scaled so that its largest entry is 1, and the thresholds are relative to that.

Use this module for eigenvalues that are results: it has derivatives, and is the faster for a few variables. Each entry
is a scalar of its own, so the program grows with the cube of the size. For a test inside another loop, which needs no
derivative and a short program, use `hessenberg`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.precision import epsilon
from .linear import Matrix
from .pairs import Pair
from .vectors import choose, largest, real, total

Rows = list[list[Pair]]
#: Rounding splits a defective double eigenvalue by about √ε. Two that are within so many √ε count as one.
_COINCIDENT = 30
#: A few sweeps for each eigenvalue are usual, so the limit only ends an iteration that has failed.
_MOST_SWEEPS_EACH = 40
#: Wilkinson's shift can stagnate, as on a cyclic permutation, so every so many sweeps it is displaced. The slope of
#: the displacement in the complex plane is arbitrary, and only has to break the symmetry.
_EXCEPTIONAL, _EXCEPTIONAL_SLOPE = 10, 0.7
#: Complex arithmetic leaves rounding in the imaginary part of a real eigenvalue: some ε, or √ε of its size if it is
#: a double one. An imaginary part within these multiples of the two is set to zero.
_SIMPLE_ROUNDING, _DOUBLE_ROUNDING = 100, 10
#: Inverse iteration shifts by so many ε beside the eigenvalue, so that rounding leaves the matrix invertible.
_OFFSET = 30


def eigenvalues(matrix: Matrix) -> Array:
    """In no particular order. NaN if they were not found.

    Above 8 variables, or for a state with arrays, it does call LAPACK, which on a GPU needs the `xla` engine.
    """
    if not isinstance(matrix, list):
        return jnp.linalg.eigvals(jnp.nan_to_num(matrix)) + 0 * matrix.sum()
    return matrix[0][0][None].astype(complex) if len(matrix) == 1 else _by_qr(matrix)


def repeated(values: Array) -> Array:
    """For each eigenvalue, whether another is so close that neither has a derivative of its own."""
    return (abs(values[:, None] - values[None]) <= _COINCIDENT * epsilon() ** 0.5 * abs(values)[:, None]).sum(
        axis=1
    ) > 1


@jax.custom_jvp
def _by_qr(matrix: list[list[Array]]) -> Array:
    n, size = len(matrix), largest(abs(a) for row in matrix for a in row)
    size = jnp.where(size > 0, size, 1)
    rows = _hessenberg([[Pair(a / size, real(0)) for a in row] for row in matrix])
    rows, _ = lax.while_loop(
        lambda state: (_subdiagonal(state[0]) > 0) & (state[1] < _MOST_SWEEPS_EACH * n),
        lambda state: (_sweep(*state), state[1] + 1),
        (_deflated(rows), 0),
    )
    size = jnp.where(_subdiagonal(rows) == 0, size, jnp.nan)
    reals, imaginaries = jnp.stack([rows[i][i].real for i in range(n)]), jnp.stack([rows[i][i].imag for i in range(n)])
    rounding = _SIMPLE_ROUNDING * epsilon() + _DOUBLE_ROUNDING * epsilon() ** 0.5 * abs(reals)
    return lax.complex(reals * size, jnp.where(abs(imaginaries) > rounding, imaginaries, 0) * size)


@_by_qr.defjvp
def _by_qr_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    """dλ = tr(P dA), with the projector P found by inverse iteration. The QR steps stop too early for a derivative."""
    values, (matrix, change) = _by_qr(*primals), (jnp.array(rows) for rows in (*primals, *tangents))
    n, size = len(matrix), jnp.maximum(abs(matrix).max(), jnp.finfo(matrix.dtype).tiny)

    def projector(value: Array) -> Array:
        inverse = jnp.linalg.inv((matrix - value * jnp.eye(n)) / size - _OFFSET * epsilon() * jnp.eye(n)) * epsilon()
        square = inverse @ inverse
        return square / jnp.trace(square)

    moves = (lax.map(projector, values) * change.T[None]).sum(axis=(1, 2))
    return values, jnp.where(values.imag == 0, moves.real, moves)


def _size(z: Pair) -> Array:
    return abs(z.real) + abs(z.imag)


def _rotation(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    """c and s of the Givens rotation that turns (a, b) into (r, 0)."""
    square, idle = a.real**2 + a.imag**2 + b.real**2 + b.imag**2, _size(b) == 0
    idle |= square == 0
    factor = lax.rsqrt(jnp.where(idle, 1, square))
    return choose(idle, (Pair(real(1), real(0)), Pair(real(0), real(0))), (a * factor, b * factor))


def _rotate_rows(rows: Rows, i: int, first: int, c: Pair, s: Pair) -> None:
    """Rows i and i + 1, from the column `first`, whose lower element becomes zero."""
    for j in range(first, len(rows)):
        a, b = rows[i][j], rows[i + 1][j]
        rows[i][j], rows[i + 1][j] = c.conjugate() * a + s.conjugate() * b, c * b - s * a
    rows[i + 1][first] = Pair(real(0), real(0))


def _rotate_columns(rows: Rows, j: int, c: Pair, s: Pair) -> None:
    for row in rows:
        row[j], row[j + 1] = row[j] * c + row[j + 1] * s, row[j + 1] * c.conjugate() - row[j] * s.conjugate()


def _hessenberg(rows: Rows) -> Rows:
    for j in range(len(rows) - 2):
        for i in reversed(range(j + 1, len(rows) - 1)):
            c, s = _rotation(rows[i][j], rows[i + 1][j])
            _rotate_rows(rows, i, j, c, s)
            _rotate_columns(rows, i, c, s)
    return rows


def _deflated(rows: Rows) -> Rows:
    """With zeros on the subdiagonal where an entry is negligible beside its neighbours on the diagonal."""
    for i in range(1, len(rows)):
        small = _size(rows[i][i - 1]) <= epsilon() * (_size(rows[i][i]) + _size(rows[i - 1][i - 1]) + epsilon())
        rows[i][i - 1] = choose(small, Pair(real(0), real(0)), rows[i][i - 1])
    return rows


def _subdiagonal(rows: Rows) -> Array:
    """Its 1-norm, which is zero once the matrix is triangular."""
    return total(_size(rows[i][i - 1]) for i in range(1, len(rows)))


def _sweep(rows: Rows, count: Array | int) -> Rows:
    """One QR step: H − σ = QR, and then RQ + σ."""
    n, corner = len(rows), [rows[0][0], rows[0][1], rows[1][0], rows[1][1]]
    for i in range(2, n):
        block = [rows[i - 1][i - 1], rows[i - 1][i], rows[i][i - 1], rows[i][i]]
        corner = choose(_size(rows[i][i - 1]) > 0, block, corner)
    # Wilkinson's shift: the eigenvalue of the last unreduced 2 × 2 block that is nearer its corner.
    a, b, c, d = corner
    half = (a - d) * 0.5
    root = (half * half + b * c).root()
    divisor = choose(_size(half + root) > _size(half - root), half + root, half - root)
    shift = choose(_size(divisor) > epsilon() ** 2, d - b * c / divisor, d)
    exceptional = count % _EXCEPTIONAL == _EXCEPTIONAL - 1
    shift = choose(exceptional, shift + Pair(_size(c), _EXCEPTIONAL_SLOPE * _size(c)), shift)

    rows, rotations = [[z - shift if i == j else z for j, z in enumerate(row)] for i, row in enumerate(rows)], []
    for i in range(n - 1):
        rotations.append(_rotation(rows[i][i], rows[i + 1][i]))
        _rotate_rows(rows, i, i, *rotations[-1])
    for j, rotation in enumerate(rotations):
        _rotate_columns(rows[: j + 2], j, *rotation)
    return _deflated([[z + shift if i == j else z for j, z in enumerate(row)] for i, row in enumerate(rows)])
